"""Validating and converting what a user's function returns: costs, or arrays."""

import math
import reprlib
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from cqdds._base import checks
from cqdds._base.checks import Floats


class Outcome(NamedTuple):
    """The result of one evaluation.

    `values` holds what the objective returned beside any cost, followed by the values of
    the constraint functions. For residuals, `cost` is a placeholder: the driver computes
    it, so that its bits are the same on every processor. `moved_to` is the point that
    the user evaluated, if that is not the one that was handed out.
    """

    cost: float
    values: Floats | None = None
    has_failed: bool = False
    moved_to: Floats | None = None


# The outcome of a failed evaluation.
FAILURE = Outcome(math.inf, None, has_failed=True)


class TooManyValues(ValueError):
    """A function returned more values than at an earlier point.

    It is the earlier result that may be wrong, by having been truncated.
    """


def shown_point(point: Floats) -> str:
    return f"x = {np.array2string(point, separator=', ', floatmode='unique')}"


def as_cost(value: Any, point: Floats) -> float:
    """Return a real scalar or a one-element array as a float."""
    item = value
    if not isinstance(item, Real | Decimal):
        try:
            item = np.asarray(value).item()
        except (TypeError, ValueError):
            item = None
        if isinstance(item, complex) and not item.imag:
            item = item.real
    if not isinstance(item, Real | Decimal):
        raise TypeError(
            f"a cost must be one real number, got {reprlib.repr(value)} "
            f"at {shown_point(point)}{_advice(value)}"
        )
    if np.ma.is_masked(value):
        return math.nan
    try:
        return float(item)
    except OverflowError:
        return -math.inf if item < 0 else math.inf


def _advice(value: Any) -> str:
    """Suggest what the user may have meant by a cost that is not a number."""
    try:
        shape = np.shape(value)
    except ValueError:
        shape = ()
    advice = ""
    if math.prod(shape) > 1:
        advice = f". It has shape {shape}: for residuals, use cqdds.least_squares"
    if isinstance(value, tuple) and len(value) == 2:
        advice += ". For a cost and constraints' values, give a ReturnedConstraint"
    return advice


def as_costs(values: Any, points: Floats) -> Floats:
    """Return one float for each row of `points`."""
    if hasattr(values, "columns"):  # iterating over a table would give its titles
        values = np.asarray(values)
    if type(values) is np.ndarray and values.dtype.kind in "biuf":
        if values.size == len(points) == max(values.shape, default=1):
            return values.astype(float).ravel()
        got = f"shape {values.shape}"
        if values.ndim == 2 and values.shape[1] == len(points):
            got += "; for residuals, use cqdds.least_squares"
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


def as_array(name: str, value: Any) -> Floats:
    """Return a new array of floats, of any shape, with NaN for masked elements."""
    if type(value) is np.ndarray and value.dtype == float:
        return value.copy()
    if value is None:
        raise TypeError(f"{name} returned None")
    if isinstance(value, list | tuple) and any(map(np.ma.is_masked, value)):
        return np.array([as_array(name, item) for item in value])
    array = checks.floats(f"the value of {name}", _real_if_possible(value))
    if np.ma.is_masked(value):
        array[np.ma.getmaskarray(value)] = np.nan
    return array


def _real_if_possible(value: Any) -> Any:
    """Drop an imaginary part that is zero throughout."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return value
    return array.real if array.dtype.kind == "c" and not array.imag.any() else value


def wrong_length(name: str, length: int, point: Floats, size: int) -> ValueError:
    kind = TooManyValues if length > size else ValueError
    return kind(
        f"{name} returned {length} values at {shown_point(point)}, but {size} before"
    )


def as_values(name: str, value: Any, point: Floats, size: int | None) -> Floats:
    """Return a flat array of floats, which must have `size` elements if that is given."""
    values = as_array(name, value).ravel()
    if size is not None and len(values) != size:
        raise wrong_length(name, len(values), point, size)
    return values


def as_rows(name: str, value: Any, points: Floats, size: int | None) -> Floats:
    """Transpose a vectorised function's result, to give one row for each point."""
    columns = as_array(name, value)
    is_one_each = len(points) <= 1 or columns.shape[-1:] == (len(points),)
    if columns.ndim > 2 or not is_one_each:
        raise ValueError(
            f"{name} returned shape {columns.shape}; with vectorized=True "
            f"it must be (M, {len(points)})"
        )
    rows = np.ascontiguousarray(columns.reshape(-1, len(points)).T)
    as_values(name, rows[0], points[0], size)
    return rows


def as_pair(value: Any, point: Floats) -> tuple[Any, Any]:
    """Unpack the (cost, values) of an objective with a `ReturnedConstraint`."""
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(
            "with a ReturnedConstraint, fun must return (cost, values); got "
            f"{reprlib.repr(value)} at {shown_point(point)}"
        )
    return value[0], value[1]
