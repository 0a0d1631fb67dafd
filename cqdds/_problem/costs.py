"""Validating and converting what a user's function returns: costs, or arrays."""

import math
import reprlib
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from cqdds._base import checks
from cqdds._base.checks import Floats

_EPSILON = float(np.finfo(float).eps)


class Derivatives(NamedTuple):
    """The user's derivatives at one point, with a column for each of their variables.

    Row 0 is the gradient of the cost, and row 1 + i is that of the outcome's value i. A
    row that is not known is NaN, or is left out if no known row follows it.
    """

    rows: Floats
    epsilon: float = _EPSILON  # the machine epsilon of the type in which they were given
    failure: str = ""  # describes an exception that was tolerated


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
    derivatives: Derivatives | None = None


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
        advice += ". For a cost and its gradient, give jac=True"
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


def as_jacobian(name: str, value: Any, point: Floats, size: int) -> tuple[Floats, float]:
    """Return a new (size, n) array of derivatives, and the epsilon of the given type.

    It may be given as a sparse matrix or a `LinearOperator`. A single row or column may
    be given as a vector, and a gradient as a column.
    """
    dim, epsilon = len(point), _EPSILON
    if type(value) is np.ndarray and value.dtype == float:
        matrix = np.array(value, order="C")
    else:
        if hasattr(value, "toarray"):
            value = value.toarray()
        elif hasattr(value, "matmat"):
            value = value.matmat(np.eye(value.shape[1]))
        try:
            matrix, kind = as_array(name, value), np.asarray(value).dtype
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"{name} must be an array of real numbers, got {reprlib.repr(value)} at "
                f"{shown_point(point)}"
            ) from error
        if kind.kind == "f":
            epsilon = max(epsilon, float(np.finfo(kind).eps))
    is_vector = 1 in (size, dim) and max(matrix.shape, default=1) == matrix.size
    if matrix.shape != (size, dim) and not (is_vector and matrix.size == size * dim):
        raise ValueError(
            f"{name} has shape {matrix.shape} at {shown_point(point)}, but it must be "
            f"{(dim,) if size == 1 else (size, dim)}"
        )
    return np.ascontiguousarray(matrix.reshape(size, dim)), epsilon


def as_value_and_gradient(value: Any, point: Floats) -> tuple[Any, Any]:
    """Unpack what an objective returns with `jac=True`. A failure needs no gradient."""
    if isinstance(value, tuple | list) and len(value) == 2:
        return value[0], value[1]
    if isinstance(value, float) and not math.isfinite(value):
        return value, None
    raise TypeError(
        f"with jac=True, fun must return (cost, gradient); got {reprlib.repr(value)} at "
        f"{shown_point(point)}"
    )


def as_gradients(value: Any, points: Floats) -> Any:
    """Transpose a vectorised objective's gradients, and keep their type."""
    columns = np.asarray(value)
    if columns.shape != points.T.shape:
        raise ValueError(
            f"the gradients have shape {columns.shape}; with vectorized=True it must be "
            f"{points.T.shape}"
        )
    return columns.T


def as_pair(value: Any, point: Floats) -> tuple[Any, Any]:
    """Unpack the (cost, values) of an objective with a `ReturnedConstraint`."""
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(
            "with a ReturnedConstraint, fun must return (cost, values); got "
            f"{reprlib.repr(value)} at {shown_point(point)}"
        )
    return value[0], value[1]
