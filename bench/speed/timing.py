"""Side-by-side timing on a machine whose speed drifts."""

import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import cqdds

# Does some work, and returns how many units (evaluations, roots) that was.
Job = Callable[[], int]


class Ratio(NamedTuple):
    measure: str
    ours: str
    peer: str
    ratio: float
    goal: str = ""


def best_times(jobs: Mapping[str, Job], rounds: int = 9) -> dict[str, float]:
    """Seconds per unit: each job's best of several rounds, taken in turn."""
    best = dict.fromkeys(jobs, float("inf"))
    for _ in range(rounds):
        for name, job in jobs.items():
            began = time.perf_counter()
            units = job()
            best[name] = min(best[name], (time.perf_counter() - began) / units)
    return best


def ours(fun: object, bounds: object = None, repeats: int = 1, **options: object) -> Job:
    """Whole calls of `minimize`, checks and set-up included."""
    return lambda: sum(
        cqdds.minimize(fun, bounds, rng=seed, **options).nfev for seed in range(repeats)
    )


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if abs(seconds) >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-9:.3g} ns"


def ratio(measure: str, own: float, peer: float, peer_name: str, goal: str = "") -> Ratio:
    return Ratio(
        measure, duration(own), f"{duration(peer)} {peer_name}", own / peer, goal
    )
