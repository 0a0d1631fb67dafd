"""The model at many points at once, as far as it broadcasts rightly."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqdds._base.checks import Floats
from cqdds._engine.failures import is_model_failure
from cqdds._problem.costs import as_array

# A batch agrees with a plain call to within this many roundings of its largest value.
_AGREEMENT = 1000
# To test whether it is linear, a parameter moves by this share of its value.
_MOVE = 0.2
# It is, if its slope would change by under this share in a move that doubled the model.
_STRAIGHT = 1e-6

# The layers that one call gives, and its arguments.
_Batch = tuple[list[int], list[Floats]]


class Layout(IntEnum):
    """How a model is called. Each is tried until it gives a wrong answer."""

    # Parameters are columns, with the probes on a further axis in front. Linear ones are
    # probed apart, so that what they multiply is worked out once for them all.
    LAYERS = 0
    COLUMNS = 1
    PLAIN = 2


class BroadcastError(Exception):
    """Nothing that the model has returned in this layout can be trusted."""


class Calls:
    """Points are the columns of arrays, with a row for each of the model's parameters.

    Attributes:
        precision: The relative error of the model's values, by their type.
        is_linear: For each of the free parameters.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        x: Any,
        size: int,
        free: NDArray[np.intp],
        layout: Layout,
    ) -> None:
        self._function, self._x, self._size = function, x, size
        self._free, self._layout, self._checks = free, layout, 0
        self._has_raised = False
        self.precision = float(np.finfo(float).eps)
        self.is_linear = np.zeros(len(free), bool)

    def examine(self, point: Floats, low: Floats, high: Floats) -> None:
        """Find the parameters that are linear together: their changes simply add."""
        base = self._plain(point)
        together, expected = point.copy(), base
        for place, j in enumerate(self._free if np.isfinite(base).all() else ()):
            reach = _MOVE * (point[j] or 1.0)
            ends = np.clip([point[j] + reach, point[j] - reach], low[j], high[j])
            alone = point.copy()
            alone[j] = ends[abs(ends - point[j]).argmax()]
            change = self._plain(alone) - base
            together[j] += (alone[j] - point[j]) / 3
            bend = self._plain(together) - expected - change / 3
            miss, effect, whole = map(np.linalg.norm, (bend, change, base))
            self.is_linear[place] = miss < _STRAIGHT * effect**2 / max(whole, effect)
            if self.is_linear[place]:
                expected = expected + change / 3
            else:
                together[j] = point[j]

    def at(self, points: Floats) -> Floats:
        """A row of values for each point. It is NaN where the model raises."""
        return self._layers(points[:, None], [([0], list(points))])[0]

    def around(self, points: Floats, probes: Floats) -> list[Floats]:
        """With each free parameter in turn taken from `probes`, and then with none.

        Points that are all the same share one row.
        """
        if (points == points[:, :1]).all() and (probes == probes[:, :1]).all():
            points, probes = points[:, :1], probes[:, :1]
        dim = len(probes)
        layers = np.repeat(points[:, None], dim + 1, axis=1)
        layers[self._free, np.arange(dim)] = probes
        linear = [*np.flatnonzero(self.is_linear).tolist(), dim]
        batches = []
        for chosen in filter(None, [linear, np.flatnonzero(~self.is_linear).tolist()]):
            arguments = list(points)
            for j in self._free[[place for place in chosen if place < dim]]:
                arguments[j] = layers[j, chosen]
            batches.append((chosen, arguments))
        return self._layers(layers, batches)

    def _layers(self, layers: Floats, batches: list[_Batch]) -> list[Floats]:
        """`layers` holds all the points, and `batches` the same for calls in layers."""
        _, depth, count = layers.shape
        if self._layout == Layout.PLAIN or count < 2:
            return self._plainly(layers)
        curves: dict[int, Floats] = {}
        if self._layout == Layout.COLUMNS:
            batches = [(list(range(depth)), list(layers.reshape(len(layers), -1)))]
        try:
            for chosen, arguments in batches:
                found = self._batch(arguments, (len(chosen), count, self._size))
                curves.update(zip(chosen, found, strict=True))
        except Exception as error:
            if not is_model_failure(error):
                raise
            # One curve's parameters may be to blame.
            plain = self._plainly(layers)
            if not self._has_raised:
                raise BroadcastError from None
            return plain
        # Each time another point is checked, by steps of the golden ratio.
        self._checks += 1
        layer, row = divmod(int(self._checks * 0.618034 % 1 * depth * count), count)
        if not self._agree(curves[layer][row], self._plain(layers[:, layer, row])):
            raise BroadcastError
        return [curves[layer] for layer in range(depth)]

    def _batch(self, arguments: list[Floats], shape: tuple[int, ...]) -> Floats:
        """The model gets copies, since it may change them."""
        curves = self._function(self._x, *(a[..., None].copy() for a in arguments))
        if type(curves) is not np.ndarray or curves.dtype != float:
            curves = as_array("model", curves)
        whole = (*max((a.shape for a in arguments), key=len), self._size)
        if curves.shape != whole:
            curves = np.broadcast_to(curves, whole)
        return np.ascontiguousarray(curves).reshape(shape)

    def _agree(self, batched: Floats, plain: Floats) -> bool:
        if (batched == plain).all():
            return True
        tolerance = _AGREEMENT * self.precision * abs(plain).max()
        if not tolerance < np.inf:
            return not np.isfinite(batched).all()
        return bool(abs(batched - plain).max() <= tolerance)

    def _plainly(self, layers: Floats) -> list[Floats]:
        self._has_raised = False
        curves = [self._plain(point) for point in layers.reshape(len(layers), -1).T]
        return list(np.reshape(curves, (*layers.shape[1:], self._size)))

    def _plain(self, point: Floats) -> Floats:
        try:
            curve = self._function(self._x, *point)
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
