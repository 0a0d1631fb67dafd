"""The optimiser's own time and memory, on a jittery cost that takes almost no time."""

import math
import time
from contextlib import suppress
from typing import Any

import numpy as np
import psutil

import cqdds
from bench.quality.meter import Finished
from bench.simulations import ours, peers, problems
from bench.simulations.parts import quietly
from bench.simulations.problem import Meter, Problem, generator
from cqdds._analysis.table import Table

SHORT_RUN = 300
# A long run is measured between these numbers of evaluations.
MARKS = (300, 1000, 2000, 4000, 8000)


class _TimedMeter(Meter):
    """Adds up the time that is spent in the cost."""

    seconds = 0.0

    def outputs(self, x: Any) -> np.ndarray:
        start = time.process_time()
        outputs = super().outputs(x)
        self.seconds += time.process_time() - start
        return outputs


def _own_time(solver: Any, problem: Problem, form: str, seed: int, *more: Any) -> float:
    meter = _TimedMeter(problem, form, SHORT_RUN, seed)
    start = time.process_time()
    with quietly(), suppress(Finished):
        solver(meter, generator(problem.name, seed), *more)
    return time.process_time() - start - meter.seconds


def short_runs(method: Any, tuning: bool, seeds: int) -> Table:
    rows = []
    for problem in problems.load("continuous", tuning):
        for form in ("exact", "jitter") if problem.dim == 10 else ():
            times = [
                (
                    _own_time(ours.serial, problem, form, seed, method),
                    _own_time(peers.cobyqa, problem, form, seed),
                )
                for seed in range(seeds)
            ]
            own, peer = np.median(times, axis=0).tolist()
            figures = (round(x, 3) for x in (own, peer, own / peer))
            rows.append((problem.name, form, *figures))
    title = f"10 variables, {SHORT_RUN} evaluations"
    return Table([title, "cost", "cqdds, s", "COBYQA, s", "ratio"], rows)


def long_run(method: Any) -> Table:
    """The cost keeps no history, so any growth in memory is the optimiser's."""
    weights, process = np.logspace(0, 2, 10), psutil.Process()
    readings: list[tuple[float, int]] = []
    count = 0

    def cost(x: np.ndarray) -> float:
        nonlocal count
        count += 1
        if count in MARKS:
            readings.append((time.process_time(), process.memory_info().rss))
        return (1 + weights @ (x - 0.3) ** 2) * (1 + 1e-3 * math.sin(1e9 * weights @ x))

    cqdds.minimize(cost, [(-1, 1)] * 10, method=method, maxfev=MARKS[-1], rng=0)
    rows = [
        (f"{first} to {last}", round(1e6 * seconds / (last - first)), round(grown / 1024))
        for first, last, (seconds, grown) in zip(
            MARKS, MARKS[1:], np.diff(readings, axis=0).tolist(), strict=False
        )
    ]
    return Table(["evaluations", "µs for each", "growth of memory, KiB"], rows)
