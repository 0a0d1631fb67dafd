"""One everyday fit, with and without `jit=True`, in multiples of SciPy's time.

SciPy always has the good guess, which is within 1% of the truth. Each figure is the
median over the families.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

import cqdds
from bench.everyday.cases import Family, make
from bench.many.peaks import seconds


def _least_seconds(work: Callable[[], Any]) -> float:
    return min(seconds(work)[0] for _ in range(3))


def rows(families: dict[str, Family]) -> list[list[str]]:
    ratios = []
    for name, family in families.items():
        case = make(name, family, 0, has_drift=False)
        data, guess = (case.model, case.x, case.y), 1.01 * case.truth
        scipy = _least_seconds(partial(optimize.curve_fit, *data, guess, maxfev=10_000))
        calls = [
            partial(cqdds.curve_fit, *data, start, jit=jit, rng=0)
            for start in (guess, None)
            for jit in (False, True)
        ]
        ratios.append([_least_seconds(call) / scipy for call in calls])
    medians = [f"{ratio:.1f}" for ratio in np.median(ratios, axis=0)]
    return [["A good guess", *medians[:2]], ["None", *medians[2:]]]
