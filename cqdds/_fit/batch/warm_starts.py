"""Warm starts: the fits of earlier curves, as starts for the curves that resemble them.

Two curves resemble each other as far as they are correlated. That ignores their heights
and offsets, which are usually linear parameters that the first step of a descent finds.
"""

from typing import NamedTuple

import numpy as np

from cqdds._base.checks import Floats

# A fit is not stored if its curve has a higher correlation with that of a stored one.
_DUPLICATE_CORRELATION = 0.9995
# The most entries, which bounds the work of comparing a curve with them all.
_MAX_ENTRIES = 1024
# The most numbers in all the stored curves, which are sent to every worker.
_MAX_NUMBERS = 2**20
# There is room for this many entries, however long the curves are.
_MIN_ENTRIES = 8


class WarmStarts(NamedTuple):
    """An immutable table with a row for each entry."""

    values: Floats  # the fitted parameters
    shapes: Floats  # the model's curve for those, standardised

    @classmethod
    def empty(cls, dim: int, size: int) -> "WarmStarts":
        """For a model with `dim` parameters, and curves of `size` points."""
        return cls(np.empty((0, dim)), np.empty((0, size)))

    @property
    def capacity(self) -> int:
        return max(_MIN_ENTRIES, min(_MAX_ENTRIES, _MAX_NUMBERS // self.shapes.shape[1]))

    def correlations(self, y: Floats, first: int) -> Floats:
        """The correlation of each row of `y` with each entry from number `first` on."""
        return _standardised(y) @ self.shapes[first:].T

    def extended(self, values: Floats, curves: Floats) -> "WarmStarts":
        """A table with these fits added, but for duplicates, while there is room."""
        shapes = _standardised(curves)
        is_stored = (shapes @ self.shapes.T > _DUPLICATE_CORRELATION).any(axis=1)
        is_repeated = np.tril(shapes @ shapes.T > _DUPLICATE_CORRELATION, -1).any(axis=1)
        room = self.capacity - len(self.values)
        new = np.flatnonzero(~is_stored & ~is_repeated)[:room]
        return WarmStarts(
            np.concatenate([self.values, values[new]]),
            np.concatenate([self.shapes, shapes[new]]),
        )


def _standardised(curves: Floats) -> Floats:
    """Each row with a mean of 0 and a norm of 1. A constant row becomes all zeros."""
    centred = curves - np.einsum("ij->i", curves)[:, None] / curves.shape[1]
    if np.isnan(centred[:, 0]).any():  # as where a curve has no x
        is_unknown = np.isnan(curves)
        known = np.where(is_unknown, 0.0, curves)
        means = known.sum(axis=1) / (~is_unknown).sum(axis=1)
        centred = np.where(is_unknown, 0.0, known - means[:, None])
    norms = np.sqrt(np.einsum("ij,ij->i", centred, centred))
    centred /= norms[:, None]
    centred[~((norms > 0) & (norms < np.inf))] = 0.0
    return np.asarray(centred)
