"""Slow and fragile simulations. `python -m bench.speed.simulations` prints these rows."""

import heapq
import os
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.optimize import rosen

import cqdds
from bench.speed.timing import Ratio
from cqdds._analysis.table import Table
from cqdds._api.prepare import prepare
from cqdds._methods.rules import EvaluationMode, StopRules
from cqdds._problem import seeding
from cqdds._problem.costs import Outcome
from cqdds._problem.space import Space

_BOX = [(-5, 5)] * 6
_SOLVED = 1e-6
# Run times are log-normal.
_MEDIAN_SECONDS, _SIGMA = 0.03, 0.8
_SEEDS = 5
# A longer run, as after a local minimum, counts as endless. Only the median is used.
_MOST_SECONDS = 25


def sleeping_threads() -> Iterator[Ratio]:
    threads, rng, sleeps = 24, np.random.default_rng(0), []

    def simulate(x: np.ndarray) -> float:
        # What was asked for: oversleeping is not work.
        sleeps.append(seconds := _MEDIAN_SECONDS * rng.lognormal(0, _SIGMA))
        time.sleep(seconds)
        return float(rosen(x))

    with ThreadPoolExecutor(threads) as pool:
        began = time.perf_counter()
        result = cqdds.minimize(
            simulate, _BOX, maxfev=6000, workers=pool, asynchronous=True, rng=0
        )
        seconds = time.perf_counter() - began
    name, busy = "24 sleeping threads, Rosenbrock", sum(sleeps) / threads
    yield Ratio(
        f"{name}: busy",
        f"{busy:.3g} s",
        f"{seconds:.3g} s in all",
        busy / seconds,
    )
    yield _solved(name, result.fun)


def _solved(name: str, cost: float) -> Ratio:
    return Ratio(f"{name}: cost", f"{cost:.2g}", f"{_SOLVED:g}", cost / _SOLVED)


def _seconds_to_solve(workers: int, seed: int) -> float:
    """On a clock that jumps to the end of the next evaluation."""
    rng, now = np.random.default_rng(seed), 0.0
    # A run takes results by key, where an Optimizer would search its points for each.
    rules, mode = StopRules(10**6, target=_SOLVED), EvaluationMode(asynchronous=True)
    run = prepare(Space(_BOX), "adaptive", rules, seeding.words(seed), mode=mode)
    running: list[tuple[float, int, float]] = []
    while not run.done and now < _MOST_SECONDS:
        for key, x in run.ask(workers - len(running)).items():
            end = now + _MEDIAN_SECONDS * rng.lognormal(0, _SIGMA)
            heapq.heappush(running, (end, key, float(rosen(x))))
        now, key, cost = heapq.heappop(running)
        run.tell(key, Outcome(cost))
    return now if run.driver.incumbent[1] <= _SOLVED else np.inf


def simulated_clock() -> Iterator[Ratio]:
    medians = {
        workers: np.median([_seconds_to_solve(workers, seed) for seed in range(_SEEDS)])
        for workers in (2**power for power in range(9))
    }
    alone = medians.pop(1)
    for workers, seconds in medians.items():
        yield Ratio(
            "Simulated clock, Rosenbrock to 1e-6, one worker",
            f"{alone:.3g} s",
            f"{seconds:.3g} s with {workers}",
            alone / seconds,
        )


def fragile_bowl() -> Iterator[Ratio]:
    def simulate(x: np.ndarray) -> float:
        if x[0] > 2.5:
            raise ArithmeticError("the solver diverged")
        if x[1] > 2.5:
            time.sleep(600)
        if x[2] < -2.5:
            os._exit(1)
        return float(np.sum((x - [1.5, -2, 0.5]) ** 2))

    # One start in each region, so that every kind of failure is met.
    starts = [[4, 0, 0], [0, 4, 0], [0, 0, -4]]
    options = {"workers": 4, "timeout": 0.5, "on_error": "skip", "asynchronous": True}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        result = cqdds.minimize(simulate, _BOX[:3], x0=starts, maxfev=300, **options)
    yield _solved(f"Fragile bowl, {result.nfail} of {result.nfev} fail", result.fun)


def simulations() -> Iterator[Ratio]:
    yield from sleeping_threads()
    yield from simulated_clock()
    yield from fragile_bowl()


if __name__ == "__main__":
    rows = [row._replace(ratio=float(f"{row.ratio:.3g}")) for row in simulations()]
    print(Table(Ratio._fields, rows).to_markdown())
