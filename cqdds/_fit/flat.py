"""Any model and data in the one form that the solver takes: a row of real numbers.

A model may convolve, normalise or integrate over its grid. So it is always called on the
whole of `x`, and the missing points are taken out of what it returns.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cqdds._base.checks import Floats
from cqdds._fit.containers import predictors
from cqdds._fit.curve import Curve
from cqdds._fit.data import Data


class WrongShape(ValueError):
    """The model's values do not match the data."""


class FlatModel:
    """A model's values at the points that are kept, as a row of real numbers.

    Real parts come before imaginary ones. If the parameters are arrays whose last axis
    has length 1, there is such a row for each of their entries.
    """

    def __init__(self, model: Callable[..., Any], data: Data) -> None:
        self.model, self._shape = model, data.whole_shape
        self._kept = None if data.kept is None else np.flatnonzero(data.kept)
        self._is_complex = np.iscomplexobj(data.y)

    def __call__(self, x: Any, *values: Any) -> np.ndarray:
        shape, size = self._shape, math.prod(self._shape)
        if getattr(values[0], "ndim", 0):
            further_axes = (..., *[None] * (len(shape) - 1))
            curves = np.asarray(self.model(x, *(v[further_axes] for v in values)))
            batch = np.broadcast_shapes(*(v.shape[:-1] for v in values))
            curves = np.broadcast_to(curves, (*batch, *shape)).reshape(*batch, size)
        else:
            curves = in_shape(np.asarray(self.model(x, *values)), shape).reshape(size)
        if self._kept is not None:
            curves = curves.take(self._kept, axis=-1)
        return parts_of(curves) if self._is_complex else curves


def in_shape(curve: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A constant or a column will do, but nothing that broadcasts by accident."""
    if curve.shape == shape:
        return curve
    if curve.ndim == 0:
        return np.broadcast_to(curve, shape)
    size = math.prod(shape)
    lengths = tuple(length for length in shape if length != 1)
    if curve.size == size and curve.squeeze().shape in (lengths, (size,)):
        return curve.reshape(shape)
    raise WrongShape(f"model returned shape {curve.shape}, but y has shape {shape}")


def is_flat(data: Data) -> bool:
    """Whether the model's own values will do: they are real, and none is missing."""
    return data.kept is None and not np.iscomplexobj(data.y)


def flat_data(data: Data) -> Data:
    """The counterpart of a `FlatModel`'s values. `x` is now the abscissae of those, with
    a row for each independent variable, which only the search uses."""
    x, y, weights, kept = data
    places = Curve(predictors(x)[1], np.zeros(data.whole_shape)).places
    abscissae = np.reshape(places, (len(places), math.prod(data.whole_shape)))
    if kept is not None:
        abscissae = abscissae[:, kept.ravel()]
    if not np.iscomplexobj(y):
        return Data(abscissae, y.ravel(), weights)
    if weights is not None:
        twice = np.eye(2) if weights.ndim == 2 else np.ones(2)
        weights = np.asarray(np.kron(twice, weights), float)
    return Data(np.tile(abscissae, 2), parts_of(y.ravel()), weights)


def parts_of(values: np.ndarray) -> Floats:
    """The real parts and then the imaginary ones, along the last axis."""
    return np.concatenate([values.real, values.imag], axis=-1)
