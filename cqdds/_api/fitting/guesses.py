"""Where a curve's search starts, when the user has no guess."""

import math

import numpy as np

from cqdds._api.fitting.data import Data, predictors
from cqdds._base.checks import Floats

_GUESSES_FOR_EACH_PARAMETER, _MOST_GUESSES = 10, 200
_MOST_PREDICTORS = 3


def first_guesses(data: Data, pairs: Floats) -> Floats:
    """SciPy's start, and then mixtures of the sizes that the data shows.

    A parameter is mostly a height, a level, a place, a width or a rate. Nothing says
    which is which, but a peak at 650 is not found by steps from 1.
    """
    plain = np.array([_plain_start(*pair) for pair in pairs.tolist()])
    with np.errstate(all="ignore"):
        sizes = _sizes(data)
    # The seed is fixed, so that a checkpoint meets the same starts again.
    count = min(_GUESSES_FOR_EACH_PARAMETER * len(pairs), _MOST_GUESSES)
    shares = np.random.default_rng(0).random((len(pairs), count))
    columns = []
    for (low, high), start, row in zip(pairs, plain, shares, strict=True):
        choices = np.append(sizes[(low < sizes) & (sizes < high)], start)
        columns.append(choices[(row * len(choices)).astype(int)])
    rows = dict.fromkeys(map(tuple, [plain, *np.transpose(columns)]))
    return np.array(list(rows))


def _plain_start(low: float, high: float) -> float:
    if math.isfinite(low):
        return low / 2 + high / 2 if math.isfinite(high) else low + 1
    return high - 1 if math.isfinite(high) else 1.0


def _sizes(data: Data) -> Floats:
    y = data.y.ravel()
    level = np.partition(y, len(y) // 2)[len(y) // 2]
    extreme = abs(y - level).argmax()
    sizes = [level, y[extreme] - level]
    _, x = predictors(data.x)
    if x is not None and x.size and x.size % y.size == 0:
        is_table = x.ndim == 2 and len(x) == y.size
        for row in (x.T if is_table else x.reshape(-1, y.size))[:_MOST_PREDICTORS]:
            low, span = row.min(), np.ptp(row)
            places, widths = [row[extreme], low + span / 2], [span / 10, span / 3]
            sizes += [*places, *widths, 3 / span, 20 / span]
    return np.array([size for size in sizes if 0 < abs(size) < math.inf])
