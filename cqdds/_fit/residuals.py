"""The function of residuals that a fit minimises: the user's own, or a model less data.

Both kinds have the same interface. `objective()` gives the engine a function and its
further arguments, `curve()` says what is known of the data, and `jacobian()` calls the
user's `jac`, if there is one. `supplied_jacobian()` is that in the form that the engine
calls. They pickle if the user's functions and data do.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from cqdds._base.checks import Floats
from cqdds._base.functions import signature_of
from cqdds._core.fitting import CurveResiduals
from cqdds._fit.containers import predictors
from cqdds._fit.curve import Curve
from cqdds._fit.data import Data, first_nan
from cqdds._fit.flat import FlatModel, WrongShape, flat_data, is_flat
from cqdds._problem.costs import as_array

Function = Callable[..., Any]


class FunctionResiduals:
    """The residuals `fun(x, *args, **kwargs)` of `least_squares`."""

    weightless = 0  # the number of residuals that have no weight

    def __init__(
        self,
        fun: Function,
        jac: Function | None,
        args: Any,
        kwargs: Mapping[str, Any] | None,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be a function that returns residuals, got {fun!r}")
        if not isinstance(kwargs, Mapping | None):
            raise TypeError(f"kwargs must be a dict, got {type(kwargs).__name__}")
        self.fun, self.jac, self.kwargs = fun, jac, dict(kwargs or {})
        self.args = _unpacked(args, fun, self.kwargs)

    def __call__(self, x: Floats) -> Any:
        return self.fun(x, *self.args, **self.kwargs)

    def objective(self) -> tuple[Function, tuple[Any, ...]]:
        """Without keywords the engine calls `fun` directly, which is faster."""
        if self.kwargs:
            return FunctionResiduals(self.fun, None, self.args, self.kwargs), ()
        return self.fun, self.args

    def curve(self, unguessed: Sequence[int]) -> Curve:
        return Curve(unguessed=unguessed)

    def jacobian(self, x: Floats, size: int | None = None) -> Floats:
        """`size` is the number of residuals, if that is known."""
        assert self.jac is not None
        matrix = dense(self.jac(x, *self.args, **self.kwargs))
        return _checked_jacobian(matrix, size, len(x))

    def supplied_jacobian(self) -> Function:
        assert self.jac is not None
        return FunctionResiduals(self.jac, None, self.args, self.kwargs).objective()[0]

    def check_first(self, residuals: Floats, is_at_x0: bool) -> None:
        """Raise if the first residuals suggest NaN in the data, which no search mends."""
        is_nan = np.isnan(residuals)
        if not is_nan.any():
            return
        named = {f"args[{i}]": value for i, value in enumerate(self.args)}
        named |= {f"kwargs[{key!r}]": value for key, value in self.kwargs.items()}
        if where := next(filter(None, map(first_nan, named, named.values())), None):
            cause = f"{where} is NaN"
        elif is_at_x0 and not is_nan.all():
            cause = "there is NaN in the data, or x0 is outside the model's domain"
        else:
            return
        raise ValueError(
            "the residuals are not finite at the initial point (number "
            f"{is_nan.argmax()} is NaN): {cause}"
        )


class ModelResiduals(CurveResiduals):
    """The weighted differences `f(x, *parameters) - y`, for real data.

    The compiled base class handles the usual call, in which `f` returns an array of
    floats in the shape of `y`. It calls `_on_others` for parameters of any other form,
    `_residuals_of` for any other value of `f`, and `weighted` if there are weights.
    """

    def __init__(self, f: Function, data: Data, jac: Function | None = None) -> None:
        super().__init__(f, data.x, data.y, data.weights)
        self.jac = jac

    def __reduce__(self) -> tuple[Any, ...]:
        return ModelResiduals, (self.f, self.data, self.jac)

    @property
    def data(self) -> Data:
        return Data(self._x, self._y, self._weights)

    @property
    def weightless(self) -> int:
        """The number of points whose sigma is infinite, which tell nothing."""
        weights = self._weights
        is_diagonal = weights is not None and weights.ndim == 1
        return int(np.count_nonzero(weights == 0)) if is_diagonal else 0

    def objective(self) -> tuple[Function, tuple[Any, ...]]:
        """Workers do not get `jac` with it, so that need not pickle for their sake."""
        return self if self.jac is None else ModelResiduals(self.f, self.data), ()

    def curve(self, unguessed: Sequence[int]) -> Curve:
        is_floats = type(self._x) is np.ndarray and self._x.dtype == float
        x = self._x if is_floats else predictors(self._x)[1]
        return Curve(x, self._y, self._weights, unguessed)

    def jacobian(self, parameters: Floats, size: int | None = None) -> Floats:
        assert self.jac is not None
        given = self.jac(self._x, *parameters)
        matrix = _checked_jacobian(dense(given), self._y.size, len(parameters))
        # A descent reads the precision of a Jacobian from its type.
        is_single = getattr(given, "dtype", None) == np.float32
        return self.weighted(matrix).astype(
            np.float32 if is_single else float, copy=False
        )

    def supplied_jacobian(self) -> Function:
        return self.jacobian

    def check_first(self, residuals: Floats, is_at_x0: bool) -> None:
        """The data has been checked already, so any NaN is the model's own."""

    def weighted(self, rows: Floats) -> Floats:
        """Residuals or a Jacobian, with one row for each point, in units of sigma."""
        if self._weights is None:
            return rows
        if self._weights.ndim == 2:
            return self._weights @ rows
        return (rows.T * self._weights).T

    def _on_others(self, parameters: Floats) -> Floats:
        if parameters.ndim == 2:
            return self._on_columns(parameters)
        return self._residuals_of(self.f(self._x, *parameters))

    def _residuals_of(self, curve: Any) -> Floats:
        if type(curve) is not np.ndarray or curve.shape != self._y.shape:
            curve = self._in_shape_of_y(as_array("f", curve))
        return self.weighted((curve - self._y).ravel())

    def _in_shape_of_y(self, curve: Floats) -> Floats:
        """A constant or a column will do, but nothing that broadcasts by accident."""
        shape = self._y.shape
        if curve.ndim == 0 or shape == (1,):
            return curve
        if curve.squeeze().shape in (shape, (self._y.size,)):
            return curve.reshape(shape)
        raise WrongShape(f"f returned shape {curve.shape}, but ydata has shape {shape}")

    def _on_columns(self, columns: Floats) -> Floats:
        """With `vectorized=True`: a column of residuals for each column of parameters."""
        count, shape = columns.shape[1], self._y.shape
        parameters = columns.reshape(-1, count, *(1 for _ in shape))
        curves = as_array("f", self.f(self._x, *parameters))
        if curves.shape != (count, *shape):
            raise WrongShape(
                f"f returned shape {curves.shape}; with vectorized=True and parameters "
                f"of shape {parameters.shape[1:]} it must be {(count, *shape)}"
            )
        return self.weighted((curves - self._y).reshape(count, -1).T)


def residuals_of(
    model: Function, data: Data, jac: Function | None = None
) -> ModelResiduals:
    """For any curve, which may be complex or have missing points."""
    if is_flat(data):
        return ModelResiduals(model, data, jac)
    flat_model = partial(_on_own_x, FlatModel(model, data), data.x)
    if jac is not None:
        jac = partial(_on_own_x, partial(_kept_rows, jac, data.kept), data.x)
    return ModelResiduals(flat_model, flat_data(data), jac)


def _on_own_x(function: Function, x: Any, abscissae: Floats, *values: Any) -> Any:
    return function(x, *values)


def _kept_rows(jac: Function, kept: Any, x: Any, *values: Any) -> Floats:
    matrix = _checked_jacobian(dense(jac(x, *values)), kept.size, len(values))
    return np.asarray(matrix[kept.ravel()])


def _unpacked(args: Any, fun: Function, kwargs: Mapping[str, Any]) -> tuple[Any, ...]:
    """A tuple or a list holds several arguments, and any other object is one.

    SciPy unpacks any collection, such as an array's rows. So do we, if `fun` needs more.
    """
    if isinstance(args, tuple | list):
        return tuple(args)
    if isinstance(args, Collection):
        try:
            signature_of(fun).bind(None, args, **kwargs)
        except TypeError:
            return tuple(args)
        except ValueError:  # it has no signature
            pass
    return (args,)


def transposed(jac: Function, *arguments: Any) -> Floats:
    """Call a `jac` that was written for SciPy's `col_deriv=True`."""
    return dense(jac(*arguments)).T


def dense(matrix: Any) -> Floats:
    """An array, also from a sparse matrix or a `LinearOperator`."""
    if type(matrix) is np.ndarray and matrix.dtype == bool:
        return matrix
    if hasattr(matrix, "toarray"):
        matrix = matrix.toarray()
    elif hasattr(matrix, "matmat"):
        matrix = matrix.matmat(np.eye(matrix.shape[1]))
    return as_array("jac", matrix)


def _checked_jacobian(matrix: Floats, rows: int | None, columns: int) -> Floats:
    """A Jacobian with a single row or column may be given as a vector."""
    shape = (matrix.size // columns if rows is None else rows, columns)
    if matrix.ndim < 2 and 1 in shape and matrix.size == shape[0] * shape[1]:
        return matrix.reshape(shape)
    if matrix.shape != shape:
        raise ValueError(f"jac returned shape {matrix.shape}, but it must be {shape}")
    return matrix
