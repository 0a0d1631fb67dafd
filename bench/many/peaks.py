"""`fit_many` beside a loop over SciPy, and `fit` beside lmfit.

The curves are Gaussian peaks of 64 points, 20 times as high as their noise. SciPy starts
within a tenth of each truth. A fit is right within 1 in chi-square of the minimum beside
the truth, which is found for a sample of the curves and for any that look wrong. Speed is
the ratio of processor time for each curve.
"""

import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import lmfit
import numpy as np
from lmfit.lineshapes import gaussian
from scipy import optimize

import cqdds

X = np.linspace(0, 10, 64)
NOISE = 0.05  # of a peak's height
FAIR_START = {"height": 1.5, "centre": 5.0, "width": 0.8, "level": 0.3}
# Each parameter's range.
NEAR = np.array([(1, 2), (4.5, 5.5), (0.6, 1.0), (0.1, 0.5)])
ANYWHERE = np.array([(1, 10), (0.5, 9.5), (0.2, 1.0), (0.1, 2.0)])
_LOOPED, _PIECE = 500, 20_000

Model = Callable[..., Any]


def peak(x: Any, height: Any, centre: Any, width: Any, level: Any) -> Any:
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + level


def peaks(ranges: np.ndarray, y: np.ndarray, seed: int) -> np.ndarray:
    """Fill `y`, and return the truths."""
    rng = np.random.default_rng(seed)
    truths = rng.uniform(*ranges.T, (len(y), 4))
    for first in range(0, len(y), _PIECE):
        part = truths[first : first + _PIECE].T[:, :, None]
        noise = rng.normal(0, NOISE, (part.shape[1], len(X))) * part[0]
        y[first : first + _PIECE] = peak(X, *part) + noise
    return truths


def seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.process_time()
    result = work()
    return time.process_time() - began, result


def by_area(x: Any, area: Any, centre: Any, width: Any, level: Any) -> Any:
    """lmfit's `gaussian` calls Python's `max`, and so does not broadcast."""
    return gaussian(x, area, centre, width) + level


def untraceable(x: Any, height: Any, centre: Any, width: Any, level: Any) -> Any:
    return peak(x, np.asarray(height), centre, width, level)


def _in_terms_of(model: Model, values: np.ndarray) -> np.ndarray:
    """The parameters of `peak`, as those of this model."""
    values = values.copy()
    if model is by_area:
        values[..., 0] *= np.sqrt(2 * np.pi) * values[..., 2]
    return values


def loop_seconds(y: np.ndarray, truths: np.ndarray, model: Model = peak) -> float:
    """For each curve."""
    misses = np.random.default_rng(0).uniform(-0.1, 0.1, (_LOOPED, 4))
    starts = truths[:_LOOPED] + misses * truths[:_LOOPED, [0, 2, 2, 3]]
    pairs = list(zip(np.array(y[:_LOOPED]), starts, strict=True))
    return seconds(lambda: [optimize.curve_fit(model, X, *p) for p in pairs])[0] / _LOOPED


def share_right(
    model: Model, fits: Any, y: np.ndarray, truths: np.ndarray, noises: np.ndarray
) -> float:
    """A fit looks wrong if it is four errors from the truth, or hardly finds a peak."""
    values = np.transpose(list(fits.params.values()))
    errors = np.transpose(list(fits.errors.values()))
    is_close = (abs(values - truths) < 4 * errors).all(axis=1)
    is_close &= errors[:, 1] < truths[:, 2]
    wrong = 0
    for i in np.union1d(np.flatnonzero(~is_close), np.arange(_LOOPED)):
        best = optimize.curve_fit(model, X, y[i], truths[i], maxfev=10_000)[0]
        ours, lowest = (((model(X, *p) - y[i]) ** 2).sum() for p in (values[i], best))
        wrong += not ours <= lowest + noises[i] ** 2
    return 1 - wrong / len(y)


def measure(
    model: Model, ranges: np.ndarray, start: Any, y: np.ndarray, rounds: int
) -> list[str]:
    truths, ratios = peaks(ranges, y, 1), []
    noises, truths = NOISE * truths[:, 0], _in_terms_of(model, truths)
    if start is not None:
        values = _in_terms_of(model, np.array(list(start.values())))
        start = dict(zip(model.__code__.co_varnames[1:], values, strict=False))
    for _ in range(rounds):
        before = loop_seconds(y, truths, model)
        ours = seconds(lambda: cqdds.fit_many(model, X, y, start=start))[0]
        ratios.append((before + loop_seconds(y, truths, model)) / 2 * len(y) / ours)
    tracemalloc.start()
    fits = cqdds.fit_many(model, X, y, start=start)
    results, most = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    right = share_right(model, fits, y, truths, noises)
    return [f"{right:.5f}", f"{np.median(ratios):.1f}", f"{(most - results) / 1e6:.0f}"]


WORKS = {
    "One fair start": (peak, NEAR, FAIR_START),
    "No start, anywhere": (peak, ANYWHERE, None),
    "lmfit's `gaussian`": (by_area, NEAR, FAIR_START),
    "Not traceable": (untraceable, NEAR, FAIR_START),
}


def single_row() -> list[str]:
    y = np.empty((200, len(X)))
    peaks(NEAR, y, 2)
    model, ratios = lmfit.Model(peak), []
    for curve in y:
        theirs = seconds(lambda c=curve: model.fit(c, x=X, **FAIR_START))[0]
        ours = seconds(lambda c=curve: cqdds.fit(peak, X, c, start=FAIR_START))[0]
        ratios.append(theirs / ours)
    return ["One fit, against lmfit", "1", "", f"{np.median(ratios):.1f}", ""]


def rows() -> list[list[str]]:
    y = np.empty((20_000, len(X)))
    many = [[name, f"{len(y):,}", *measure(*work, y, 7)] for name, work in WORKS.items()]
    return [*many, single_row()]


def million_rows() -> Iterator[list[str]]:
    with tempfile.TemporaryFile() as file:
        y = np.memmap(file, float, "w+", shape=(1_000_000, len(X)))
        for name, work in list(WORKS.items())[:2]:
            yield [name, f"{len(y):,}", *measure(*work, y, 1)]
