"""What may count as a cost."""

import math
import reprlib
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from cqdds._base.checks import Floats


def as_cost(value: Any, point: Floats) -> float:
    """Return a real scalar or a one-element array as a float."""
    item = value
    if not isinstance(item, Real | Decimal):
        try:
            item = np.asarray(value).item()
        except (TypeError, ValueError):
            item = None
    if not isinstance(item, Real | Decimal):
        raise TypeError(
            f"a cost must be one real number, got {reprlib.repr(value)} "
            f"at x = {np.array2string(point, separator=', ', floatmode='unique')}"
        )
    if np.ma.is_masked(value):
        return math.nan
    try:
        return float(item)
    except OverflowError:
        return -math.inf if item < 0 else math.inf


def as_costs(values: Any, points: Floats) -> Floats:
    """Return one float for each row of `points`."""
    if type(values) is np.ndarray and values.dtype.kind in "biuf":
        if values.size == len(points) == max(values.shape, default=1):
            return values.astype(float).ravel()
        got = f"shape {values.shape}"
    elif np.iterable(values) and not isinstance(values, str | bytes | dict | set):
        values = list(values)
        if len(values) == len(points):
            return np.array([as_cost(*pair) for pair in zip(values, points, strict=True)])
        got = str(len(values))
    elif len(points) == 1:
        return np.array([as_cost(values, points[0])])
    else:
        got = reprlib.repr(values)
    raise ValueError(f"expected {len(points)} costs, one for each point, got {got}")
