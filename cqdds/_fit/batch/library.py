"""Answers that other curves have found, as starts for the curves that look like them."""

from typing import NamedTuple

import numpy as np

from cqdds._base.checks import Floats

# Two shapes that correlate as well as this are one.
_ALIKE = 0.9995
_MOST_ENTRIES, _MOST_CELLS = 1024, 2**20


class Library(NamedTuple):
    values: Floats  # a row of parameters for each entry
    shapes: Floats  # and its curve, as `shapes_of` gives it

    @classmethod
    def empty(cls, dim: int, size: int) -> "Library":
        return cls(np.empty((0, dim)), np.empty((0, size)))

    @property
    def capacity(self) -> int:
        return max(8, min(_MOST_ENTRIES, _MOST_CELLS // self.shapes.shape[1]))

    def likeness(self, y: Floats) -> Floats:
        """Each curve's correlation with each entry, whatever its height and level."""
        return shapes_of(y) @ self.shapes.T

    def extended(self, values: Floats, curves: Floats) -> "Library":
        """By those that are like no entry, nor one before them, while there is room."""
        shapes = shapes_of(curves)
        is_known = (shapes @ self.shapes.T > _ALIKE).any(axis=1)
        is_known |= np.tril(shapes @ shapes.T > _ALIKE, -1).any(axis=1)
        new = np.flatnonzero(~is_known)[: self.capacity - len(self.values)]
        return Library(
            np.concatenate([self.values, values[new]]),
            np.concatenate([self.shapes, shapes[new]]),
        )


def shapes_of(curves: Floats) -> Floats:
    """With a mean of 0 and a length of 1. A level line becomes all zeros."""
    centred = curves - curves.mean(axis=1, keepdims=True)
    lengths = np.sqrt(np.einsum("ij,ij->i", centred, centred))[:, None]
    return np.where((lengths > 0) & (lengths < np.inf), centred / lengths, 0.0)
