"""Evaluates the model at many points in one call, for as long as it broadcasts correctly.

A model that is written for single numbers often works unchanged on columns of parameters,
and sometimes returns wrong values for them without an error. So one point of every such
call is checked against a plain call. `confirmation` checks every curve's answer.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np

from cqdds._base.checks import Floats
from cqdds._core.fitting import is_linear
from cqdds._engine.failures import is_model_failure
from cqdds._fit.batch.compiled import ModelTapes
from cqdds._fit.batch.stack import Indices
from cqdds._problem.costs import as_array

# A batch must agree with a plain call to within this many roundings of its largest value.
_AGREEMENT = 1000
# To test whether it is linear, a parameter moves by this fraction of its value.
_MOVE = 0.2

# One call of the model: the indices of the layers that it gives, and its arguments.
_Batch = tuple[list[int], list[Floats]]


class Layout(IntEnum):
    """How a model is called. Each is used until it gives a wrong value, then the next.

    A Jacobian needs each curve's point and a probe for each free parameter. A *layer* is
    the same one of those for all the curves.
    """

    # Parameters have the shape (curves, 1), or (layers, curves, 1) if they are probed.
    # Linear ones are probed in a call of their own, in which NumPy computes the nonlinear
    # terms that they multiply once for all layers.
    LAYERS = 0
    # All parameters have the shape (layers × curves, 1).
    COLUMNS = 1
    # One call for each point, with single numbers.
    PLAIN = 2


class BroadcastError(Exception):
    """Nothing that the model has returned in this layout can be trusted."""


class Calls:
    """Calls of one model. An array of points has a row for each parameter.

    `rows` gives the curve of each point. It matters if there is `own_x`, which is as in a
    `Block`, and then takes the place of `x`. If there are `tapes`, they give the values
    wherever they can, and plain calls give the rest.

    Attributes:
        precision: The relative error of the model's values, by their type.
        is_linear: Whether the model is linear in each of the free parameters.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        x: Any,
        own_x: Floats | None,
        size: int,
        free: Indices,
        layout: Layout,
        tapes: ModelTapes | None,
    ) -> None:
        self._tapes = tapes
        self._knows_linear = tapes is not None
        self._function, self._x, self._own_x, self._size = function, x, own_x, size
        self._free, self._layout = free, layout
        self._checks = 0  # the number of batches that were compared with a plain call
        self._has_raised = False  # in the latest series of plain calls
        self.precision = float(np.finfo(float).eps)
        self.is_linear = np.zeros(len(free), bool) if tapes is None else tapes.is_linear

    def examine(self, row: int, point: Floats, low: Floats, high: Floats) -> None:
        """Find the parameters in which the model is jointly linear.

        Each is moved alone, and then by a third as much together with those found so far.
        It is linear if the effects of the separate moves add up to that of the joint one.
        """
        if self._knows_linear:
            return
        base = self.plain(row, point)
        together, expected = point.copy(), base
        for k, j in enumerate(self._free if np.isfinite(base).all() else ()):
            step = _MOVE * (point[j] or 1.0)
            ends = np.clip([point[j] + step, point[j] - step], low[j], high[j])
            alone = point.copy()  # it moves in the direction that the bounds allow more
            alone[j] = ends[abs(ends - point[j]).argmax()]
            change = self.plain(row, alone) - base
            together[j] += (alone[j] - point[j]) / 3
            error = self.plain(row, together) - expected - change / 3
            norms = (float(np.linalg.norm(each)) for each in (error, change, base))
            self.is_linear[k] = is_linear(*norms)
            if self.is_linear[k]:
                expected = expected + change / 3
            else:
                together[j] = point[j]
        # A poor point may hide them all, and the next is then examined too.
        self._knows_linear = bool(self.is_linear.any())

    def at(self, rows: Indices, points: Floats) -> Floats:
        """A row of values for each point. It is NaN where the model raises."""
        return self._layers(rows, points[:, None], [([0], list(points))])[0]

    def unchecked(self, rows: Indices, points: Floats) -> Floats | None:
        """The user's function on columns of parameters, or None if that raises."""
        try:
            return self._batch(self._x_of(rows), list(points), (len(rows), self._size))
        except Exception as error:
            if not is_model_failure(error):
                raise
            return None

    def around(self, rows: Indices, points: Floats, probes: Floats) -> list[Floats]:
        """The layers of a Jacobian: the model with each free parameter in turn taken from
        `probes`, and last at `points` themselves.

        If all the points are the same, each layer has a single row.
        """
        # The last point is tried first, since it nearly always settles the matter.
        may_be_same = self._own_x is None and probes[0, 0] == probes[0, -1]
        if may_be_same and all((a == a[:, :1]).all() for a in (points, probes)):
            rows, points, probes = rows[:1], points[:, :1], probes[:, :1]
        free = self._free.tolist()
        layers = points[:, None].repeat(len(free) + 1, axis=1)
        for k, j in enumerate(free):
            layers[j, k] = probes[k]
        # The unprobed layer, which is the last, shares the call of the linear parameters.
        is_linear, batches = [*self.is_linear.tolist(), True], []
        for kind in True, False:
            if chosen := [k for k, each in enumerate(is_linear) if each is kind]:
                arguments = list(points)
                for j in (free[k] for k in chosen if k < len(free)):
                    arguments[j] = layers[j].take(chosen, axis=0)
                batches.append((chosen, arguments))
        return self._layers(rows, layers, batches)

    def _layers(
        self, rows: Indices, layers: Floats, batches: list[_Batch]
    ) -> list[Floats]:
        """The model's values, as an array (curves, data points) for each layer.

        `layers` has the shape (parameters, layers, curves). `batches` holds the same
        points, arranged as the calls of `Layout.LAYERS`.
        """
        _, depth, count = layers.shape
        if self._tapes is not None:
            points, own = layers.reshape(len(layers), -1).T, np.tile(rows, depth)
            values, unserved = self._tapes.values(own, points)
            for i in unserved:
                values[i] = self.plain(own[i], points[i])
            return list(values.reshape(depth, count, self._size))
        if self._layout == Layout.PLAIN or count < 2:
            return self._plainly(rows, layers)
        curves: dict[int, Floats] = {}
        x = self._x_of(np.tile(rows, depth) if self._layout == Layout.COLUMNS else rows)
        if self._layout == Layout.COLUMNS:
            batches = [(list(range(depth)), list(layers.reshape(len(layers), -1)))]
        try:
            for chosen, arguments in batches:
                found = self._batch(x, arguments, (len(chosen), count, self._size))
                curves.update(zip(chosen, found, strict=True))
        except Exception as error:
            if not is_model_failure(error):
                raise
            # If a plain call raises too, one curve's parameters are to blame, and not the
            # layout.
            plain = self._plainly(rows, layers)
            if not self._has_raised:
                raise BroadcastError from None
            return plain
        # Steps of the golden ratio spread the checks evenly over layers and curves.
        self._checks += 1
        layer, i = divmod(int(self._checks * 0.618034 % 1 * depth * count), count)
        if not self._agree(curves[layer][i], self.plain(rows[i], layers[:, layer, i])):
            raise BroadcastError
        return [curves[layer] for layer in range(depth)]

    def _batch(self, x: Any, arguments: list[Floats], shape: tuple[int, ...]) -> Floats:
        """The model gets copies, since it may change them."""
        curves = self._function(x, *(a[..., None].copy() for a in arguments))
        if type(curves) is not np.ndarray or curves.dtype != float:
            curves = as_array("model", curves)
        whole = (*max((a.shape for a in arguments), key=len), self._size)
        if curves.shape != whole:
            curves = np.broadcast_to(curves, whole)
        return np.ascontiguousarray(curves).reshape(shape)

    def _agree(self, batched: Floats, plain: Floats) -> bool:
        if (batched == plain).all():
            return True
        is_finite = np.isfinite(plain)
        if self._own_x is None and not is_finite.all() and np.isfinite(batched).all():
            return False
        batched, plain = batched[is_finite], plain[is_finite]
        tolerance = _AGREEMENT * self.precision * abs(plain).max(initial=0.0)
        return bool((abs(batched - plain) <= tolerance).all())

    def _x_of(self, rows: Indices | int) -> Any:
        return self._x if self._own_x is None else self._own_x[..., rows, :]

    def _plainly(self, rows: Indices, layers: Floats) -> list[Floats]:
        self._has_raised = False
        points = layers.reshape(len(layers), -1).T
        curves = list(map(self.plain, rows.tolist() * layers.shape[1], points))
        return list(np.reshape(curves, (*layers.shape[1:], self._size)))

    def plain(self, row: int, point: Floats) -> Floats:
        """One call, with single numbers. It is NaN if the model raises."""
        try:
            curve = self._function(self._x_of(row), *point)
            if type(curve) is np.ndarray and curve.dtype == float and curve.ndim == 1:
                return curve.reshape(self._size).copy()
            if getattr(curve, "dtype", None) == np.float32:
                self.precision = float(np.finfo(np.float32).eps)
            curve = as_array("model", curve)
            return curve.reshape(self._size) if curve.ndim else np.full(self._size, curve)
        except Exception as error:
            if not is_model_failure(error):
                raise
            self._has_raised = True
            return np.full(self._size, np.nan)
