"""The curves of an array, which are read and checked a block at a time."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqdds._base.checks import Floats
from cqdds._fit import pickling
from cqdds._fit.batch.labels import Labels
from cqdds._fit.batch.records import Ending
from cqdds._fit.data import Data, Mask
from cqdds._fit.parameters import Parameters

Indices = NDArray[np.intp]

# The number of values that are read at a time to apply nan_policy="raise".
_CELLS_IN_A_SCAN = 2**18


class Block(NamedTuple):
    """The data and starts of some curves, with a row for each."""

    y: np.ndarray  # 0 where a point is missing
    weights: Floats | None  # if the curves have their own
    is_missing: Mask
    starts: Floats
    # If the curves have their own: ([variables,] curves, points), NaN where unknown.
    x: Floats | None

    def only(self, rows: Mask) -> "Block":
        weights = None if self.weights is None else self.weights[rows]
        x = None if self.x is None else self.x[..., rows, :]
        return Block(self.y[rows], weights, self.is_missing[rows], self.starts[rows], x)


class Stack:
    """All the curves. `y` is not copied, so a memory-mapped file is never read whole.

    Attributes:
        y: The curves, with the axes along which they run last.
        sigma: In the shape of `y`, if the curves have their own.
        x: In the shape of `y`, after an axis for several variables, if they have theirs.
        shape: The shape of the other axes of `y`.
        shared: What all curves have in common, with zeros for its `y`.
        used: The points of a flattened curve that `shared` has, or None for all.
    """

    def __init__(
        self,
        y: np.ndarray,
        sigma: np.ndarray | None,
        x: np.ndarray | None,
        shared: Data,
        used: Indices | None,
        labels: Labels,
        nan_policy: str | None,
    ) -> None:
        self.y, self.sigma, self.x, self.shared, self.used = y, sigma, x, shared, used
        self.labels, self._nan_policy = labels, nan_policy
        self.shape: tuple[int, ...] = y.shape[: len(labels.dims)]
        self.count = math.prod(self.shape)

    def state(self) -> pickling.State:
        own = {"y": self.y, "sigma": self.sigma, "x": self.x}
        arrays = {
            k: None if v is None else pickling.split_mask(v) for k, v in own.items()
        }
        return {
            **arrays,
            "shared": pickling.data_state(self.shared),
            "used": self.used,
            "dims": pickling.pack(self.labels.dims),
            "coords": pickling.pack(self.labels.coords),
            "nan_policy": self._nan_policy,
        }

    @classmethod
    def from_state(cls, state: pickling.State) -> "Stack":
        y, sigma, x = (
            state[name] and pickling.join_mask(state[name])
            for name in ("y", "sigma", "x")
        )
        labels = Labels(*(pickling.unpack(state[k], "A label") for k in Labels._fields))
        shared = pickling.data_from(state["shared"])
        return cls(y, sigma, x, shared, state["used"], labels, state["nan_policy"])

    def refuse_nan(self) -> None:
        length = max(1, _CELLS_IN_A_SCAN // self.shared.y.size)
        for first in range(0, self.count, length):
            index = self._index(np.arange(first, min(first + length, self.count)))
            if (is_broken := self._points(index)[3]).any():
                where = [int(along[is_broken.argmax()]) for along in index]
                raise ValueError(f"the curve at {where} holds NaN or inf")

    def read(
        self, curves: Indices, parameters: Parameters, is_poisson: bool
    ) -> tuple[Block, NDArray[np.uint8]]:
        """These curves, and the `Ending` of each: UNFINISHED if it can be fitted."""
        index = self._index(curves)
        y, x, is_missing, is_broken = self._points(index)
        is_empty = is_missing[:, 0] | np.isnan(y[:, 0])
        is_empty[is_empty] = (is_missing[is_empty] | np.isnan(y[is_empty])).all(axis=1)
        weights, has_bad_sigma = None, np.zeros(len(y), bool)
        if self.sigma is not None:
            sigma, lacks_sigma = self._rows(self.sigma, index, float)
            is_missing |= self._used(lacks_sigma)
            sigma = np.where(is_missing, np.inf, self._used(sigma))
            has_bad_sigma |= ~(abs(sigma) > 0).all(axis=1)
            is_broken &= x is not None or ~(np.isfinite(y) | is_missing).all(axis=1)
            with np.errstate(divide="ignore", over="ignore"):
                weights = 1 / sigma
        if is_missing.any():
            y[is_missing] = 0
        starts = parameters.starts(index, len(curves))
        block = Block(y, weights, is_missing, starts, x)
        residuals = points_of(block, self.shared) * (2 if np.iscomplexobj(y) else 1)
        faults = {
            Ending.EMPTY: is_empty
            | (residuals < (~parameters.is_fixed).sum())
            | (is_poisson and ~y.any(axis=1)),
            Ending.NOT_FINITE: is_broken,
            Ending.NEGATIVE: is_poisson and (y < 0).any(axis=1),
            Ending.BAD_SIGMA: has_bad_sigma,
            Ending.UNSET: np.isnan(starts[:, parameters.is_fixed]).any(axis=1),
        }
        endings = np.zeros(len(curves), np.uint8)
        # The first fault in the table is the one that is reported.
        for ending, is_so in reversed(faults.items()):
            endings[is_so] = ending
        return block, endings

    def _index(self, curves: Indices) -> tuple[Indices, ...]:
        return np.unravel_index(curves, self.shape) if self.shape else (curves,)

    def _points(
        self, index: tuple[Indices, ...]
    ) -> tuple[np.ndarray, Floats | None, Mask, Mask]:
        """y, any own x, the missing points, and the curves with others not finite."""
        y, is_missing = map(self._used, self._rows(self.y, index, self.shared.y.dtype))
        is_finite, x = np.isfinite(y), None
        if self.x is not None:
            has_several = self.x.ndim > self.y.ndim
            variables = self.x if has_several else [self.x]
            pairs = [self._rows(variable, index, float) for variable in variables]
            is_unknown = np.asarray(np.any([gaps for _, gaps in pairs], axis=0))
            x = np.where(is_unknown, np.nan, [values for values, _ in pairs])
            is_missing |= self._used(is_unknown)
            is_finite &= self._used(np.asarray(np.isfinite(x).all(axis=0)))
            x = x if has_several else x[0]
        if is_finite.all():
            return y, x, is_missing, np.zeros(len(y), bool)
        return y, x, is_missing, ~(is_finite | is_missing).all(axis=1)

    def _rows(
        self, array: np.ndarray, index: tuple[Indices, ...], kind: Any
    ) -> tuple[np.ndarray, Mask]:
        """A copy of these curves, each as one row, and which entries are missing."""
        rows = (array if self.shape else array[None])[index]
        rows = rows.reshape(len(rows), math.prod(rows.shape[1:]))
        values = np.require(np.ma.getdata(rows), kind, ["C", "W", "E"])
        is_missing = np.require(np.ma.getmaskarray(rows), bool, ["C", "W", "E"])
        if self._nan_policy == "omit":
            is_missing |= np.isnan(values)
        return values, is_missing

    def _used(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.used is None else rows.take(self.used, axis=1)


def points_of(block: Block, shared: Data) -> Indices:
    """The number of each curve's points that have any weight."""
    has_weight = ~block.is_missing
    weights = shared.weights if block.weights is None else block.weights
    is_covariance = shared.weights is not None and shared.weights.ndim == 2
    if weights is not None and not is_covariance:
        has_weight &= weights != 0
    if has_weight.all():  # far quicker than counting
        return np.full(len(has_weight), has_weight.shape[1])
    return np.asarray(np.count_nonzero(has_weight, axis=1))


def curve_of(shared: Data, block: Block, row: int) -> Data:
    """One curve's data, as `fit` would have it."""
    weights = shared.weights if block.weights is None else block.weights[row]
    data = shared._replace(y=block.y[row].reshape(shared.y.shape), weights=weights)
    data = data.without(block.is_missing[row])
    if block.x is None:
        return data
    x = block.x[..., row, :]
    is_known = ~np.isnan(np.atleast_2d(x)).any(axis=0)
    if data.kept is None or data.kept[~is_known].any():
        return data._replace(x=x)
    kept = data.kept[is_known]
    return data._replace(x=x[..., is_known], kept=None if kept.all() else kept)
