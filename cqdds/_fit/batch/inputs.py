"""From the arrays that `fit_many` is given to a `Stack`.

`x` and `sigma` may each be common to all curves, or hold a value for every point of `y`.
"""

import math
from typing import Any

import numpy as np

from cqdds._engine.failures import is_model_failure
from cqdds._fit.batch import labels
from cqdds._fit.batch.stack import Stack
from cqdds._fit.containers import as_numbers
from cqdds._fit.data import checked_curve
from cqdds._fit.parameters import NamedModel, Parameters, default_start, is_broadcast

# An `x` with more rows than this holds curves, and not independent variables.
_MOST_VARIABLES = 64
# The least eigenvalue of the correlations in a matrix that is taken for a covariance.
_LEAST_EIGENVALUE = 1e-12


class Inputs:
    """The layout of `y`, against which the other arguments are read."""

    def __init__(self, y: Any, axis: Any) -> None:
        self._given, self._y = y, as_numbers("y", _padded("y", y), "biufc")
        if not self._y.ndim:
            raise ValueError("y must be an array of curves, but it is one number")
        self._axes = labels.axes_of(axis, y, self._y.ndim)
        others = [axis for axis in range(self._y.ndim) if axis not in self._axes]
        self._labels = labels.labels_of(y, others)
        self.shape = tuple(self._y.shape[axis] for axis in others)
        self._curve_shape = tuple(self._y.shape[axis] for axis in self._axes)

    def by_curve(self, what: str, given: Any) -> Any:
        """A dict of starts or fixed values, with any labelled arrays aligned to `y`."""
        if not hasattr(given, "keys"):
            return given
        dims = self._labels.dims
        return {
            name: labels.aligned(f"{what}[{name!r}]", value, self._given, dims)
            for name, value in dict(given).items()
        }

    def stack(
        self,
        model: NamedModel,
        parameters: Parameters,
        x: Any,
        sigma: Any,
        check_finite: bool | None,
        nan_policy: str | None,
    ) -> Stack:
        size = math.prod(self._curve_shape)
        x, own_x = self._shared_or_own_x(x, model, parameters)
        sigma, own_sigma = self._shared_or_own_sigma(sigma)
        # With the points' indices in place of y, this shows which x or sigma lacks.
        indices = np.arange(size).reshape(self._curve_shape)
        shared = checked_curve(x, indices, sigma, check_finite, nan_policy)
        used = shared.y.astype(np.intp) if shared.y.size < size else None
        kind = complex if self._y.dtype.kind == "c" else float
        shared = shared._replace(y=np.zeros(shared.y.shape, kind))
        y = self._like_y(self._y)
        stack = Stack(y, own_sigma, own_x, shared, used, self._labels, nan_policy)
        if nan_policy == "raise":
            stack.refuse_nan()
        return stack

    def _like_y(self, array: np.ndarray) -> np.ndarray:
        """A view in the shape of `y`, with the curves' own axes moved to the end."""
        shape = (*array.shape[: -self._y.ndim], *self._y.shape)
        if array.shape != shape:
            values, mask = (
                np.broadcast_to(np.ma.getdata(array), shape),
                np.ma.getmask(array),
            )
            is_masked = np.ma.is_masked(array)
            array = (
                np.ma.array(values, mask=np.broadcast_to(mask, shape))
                if is_masked
                else values
            )
        axes = [axis - self._y.ndim for axis in self._axes]
        return np.moveaxis(array, axes, range(-len(axes), 0))

    def _by_name(self, what: str, value: Any) -> tuple[Any, bool]:
        """A labelled array aligned to one curve or to `y`, and whether to `y`."""
        if not (labels.is_labelled(value) and labels.is_labelled(self._given)):
            return value, False
        dims = self._given.dims
        along = tuple(dims[axis] for axis in self._axes)
        if set(value.dims) & set(dims) - set(along):
            return labels.aligned(what, value, self._given, dims), True
        if set(value.dims) <= set(along):
            value = labels.aligned(what, value, self._given, along)
            return np.broadcast_to(value, self._curve_shape), False
        return value.to_numpy(), False

    def _shared_or_own_x(
        self, x: Any, model: NamedModel, parameters: Parameters
    ) -> tuple[Any, np.ndarray | None]:
        """If the curves have their own, the points' indices stand in for a shared one."""
        x, is_own = self._by_name("x", _padded("x", x))
        if len(self._axes) > 1:
            if is_own:
                raise ValueError("curves along several axes must all have the same x")
            return x, None
        [size], ndim, shape = self._curve_shape, self._y.ndim, _shape_of(x)
        may_be_own = (
            len(shape) in (ndim, ndim + 1)
            and is_broadcast(shape[-ndim:], self._y.shape)
            and shape[self._axes[0] - ndim] == size
            and math.prod(shape[-ndim:]) > size
        )
        if is_own or may_be_own:
            own = self._like_y(as_numbers("x", x))
            is_long = math.prod(shape) > _MOST_VARIABLES * size
            if is_own or is_long or _takes_rows(model, parameters, x, own, ndim):
                return np.arange(size), own
        # A model may take the edges of bins, or an x of any other length.
        if (
            len(shape) == 1
            and shape[0] not in (size, size + 1)
            and shape[0] in self._y.shape
        ):
            raise ValueError(
                f"x has {shape[0]} points, but y of shape {self._y.shape} has {size} "
                f"along axis {self._axes[0]}. Give as `axis` the one along which each "
                "curve runs"
            )
        return x, None

    def _shared_or_own_sigma(self, sigma: Any) -> tuple[Any, np.ndarray | None]:
        if sigma is None:
            return None, None
        sigma, is_own = self._by_name("sigma", _padded("sigma", sigma))
        sigma, size = as_numbers("sigma", sigma), math.prod(self._curve_shape)
        is_square = sigma.shape == (size, size)
        is_for_one_curve = sigma.ndim < 2 or sigma.shape == self._curve_shape
        if not is_own and (is_for_one_curve or (is_square and _is_covariance(sigma))):
            return sigma, None
        if is_broadcast(sigma.shape, self._y.shape):
            return None, self._like_y(sigma)
        if not is_square:
            raise ValueError(
                f"sigma has shape {sigma.shape}; it must be one number, "
                f"{self._curve_shape}, a covariance ({size}, {size}), or broadcast to "
                f"y's {self._y.shape}"
            )
        return sigma, None


def _padded(name: str, value: Any) -> Any:
    """Rows of different lengths as one array, in which the shorter end in masks."""
    if not isinstance(value, list | tuple) or not value or np.isscalar(value[0]):
        return value
    shapes = set(map(_shape_of, value))
    if len(shapes) == 1 or any(len(shape) != 1 for shape in shapes):
        return value
    rows = [as_numbers(name, row, "biufc") for row in value]
    kind = np.result_type(float, *{row.dtype for row in rows})
    padded = np.ma.array(np.zeros((len(rows), max(shapes)[0]), kind), mask=True)
    for target, row in zip(padded, rows, strict=True):
        target[: len(row)] = row
    return padded


def _shape_of(value: Any) -> tuple[int, ...]:
    """That of an array or of nested lists of equal lengths, and otherwise ()."""
    if not isinstance(value, list | tuple | range):
        return tuple(getattr(value, "shape", ()))
    if all(map(np.isscalar, value)):
        return (len(value),)
    shapes = set(map(_shape_of, value))
    return (len(value), *shapes.pop()) if len(shapes) == 1 and () not in shapes else ()


def _takes_rows(
    model: NamedModel, parameters: Parameters, x: Any, own: np.ndarray, ndim: int
) -> bool:
    """Whether an `x` in the shape of `y` has a row for each curve.

    It may instead have a row for each independent variable, if those happen to be as
    many as the curves. Only the model can tell: it returns one curve for the right one.
    """
    first: Any = (0,) * (ndim - 1)
    start, low, high = parameters[first]
    values = np.where(np.isnan(start), list(map(default_start, low, high)), start)

    def gives_one_curve(argument: Any) -> bool:
        try:
            with np.errstate(all="ignore"):
                return bool(np.shape(model(argument, *values)) == own.shape[-1:])
        except Exception as error:
            if not is_model_failure(error):
                raise
            return False

    row = np.ma.filled(own[(..., *first, slice(None))].astype(float), np.nan)
    whole = np.ma.getdata(as_numbers("x", x)).astype(float)
    return gives_one_curve(row) and not gives_one_curve(whole)


def _is_covariance(matrix: np.ndarray) -> bool:
    """Whether it is symmetric and positive definite, as deviations never are by chance.

    This tells the two apart if there are as many curves as points.
    """
    matrix = np.ma.filled(matrix.astype(float), np.nan)
    if not (matrix.diagonal() > 0).all():
        return False
    deviations = np.sqrt(matrix.diagonal())
    with np.errstate(invalid="ignore"):
        correlations = matrix / deviations / deviations[:, None]
        is_symmetric = (abs(correlations - correlations.T) < 1e-6).all()
    return bool(is_symmetric and np.linalg.eigvalsh(correlations)[0] > _LEAST_EIGENVALUE)
