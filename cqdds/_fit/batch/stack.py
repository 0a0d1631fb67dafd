"""The curves of an array, which are read and checked a block at a time."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._fit import pickling
from cqdds._fit.batch.records import Ending
from cqdds._fit.data import Data, checked_curve
from cqdds._fit.parameters import Parameters, is_broadcast
from cqdds._problem.bounds import without_units

Indices = NDArray[np.intp]

# The number of values that are read at a time to apply nan_policy="raise".
_CELLS_IN_A_SCAN = 2**18


class Block(NamedTuple):
    """The data and starts of some curves, with a row for each."""

    y: np.ndarray  # 0 where a point is missing
    weights: Floats | None  # if the curves have their own
    is_missing: NDArray[np.bool_]
    starts: Floats

    def only(self, rows: NDArray[np.bool_]) -> "Block":
        weights = None if self.weights is None else self.weights[rows]
        return Block(self.y[rows], weights, self.is_missing[rows], self.starts[rows])


class Stack:
    """All the curves. `y` is not copied, so a memory-mapped file is never read whole.

    Attributes:
        shape: The shape of `y` without the axis along which the curves run.
        shared: The `x` and any weights that all curves have, with zeros for `y`.
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        sigma: Any,
        axis: int,
        check_finite: bool | None,
        nan_policy: str | None,
    ) -> None:
        y = _numbers("y", y, "biufc")
        if not y.ndim:
            raise ValueError("y must be an array of curves, but it is one number")
        axis = checks.count("axis", axis, -y.ndim, y.ndim - 1)
        self._y, self._sigma, size = np.moveaxis(y, axis, -1), None, y.shape[axis]
        self.shape: tuple[int, ...] = self._y.shape[:-1]
        self.count, self._nan_policy = math.prod(self.shape), nan_policy
        # A model may take the edges of bins, or an x of any other length.
        points = np.size(x) if _is_one_row(x) else size
        if points not in (size, size + 1) and points in y.shape:
            raise ValueError(
                f"x has {points} points, but y of shape {y.shape} has {size} along axis "
                f"{axis}. Give as `axis` the one along which each curve runs"
            )
        if np.ndim(sigma) > 1:
            sigma = _numbers("sigma", sigma, "biuf")
            if is_broadcast(sigma.shape, y.shape):
                self._sigma, sigma = (
                    np.moveaxis(_broadcast_with_mask(sigma, y.shape), axis, -1),
                    None,
                )
            elif sigma.shape != (size, size):
                raise ValueError(
                    f"sigma has shape {sigma.shape}; it must be one number, ({size},), "
                    f"a covariance ({size}, {size}), or broadcast to y's {y.shape}"
                )
        # Checking the points' indices in place of y shows which points x or sigma lacks.
        shared = checked_curve(x, np.arange(size), sigma, check_finite, nan_policy)
        kept = shared.y.astype(np.intp) if len(shared.y) < size else None
        self._share(shared.x, shared.weights, kept)
        if nan_policy == "raise":
            self._refuse_nan()

    def _share(self, x: Any, weights: Floats | None, kept: Indices | None) -> None:
        """`kept` holds the indices of the points that are used, unless all are."""
        self._kept = slice(None) if kept is None else kept
        size = self._y.shape[-1] if kept is None else len(kept)
        kind = complex if self._y.dtype.kind == "c" else float
        self.shared = Data(x, np.zeros(size, kind), weights)

    def state(self) -> pickling.State:
        return {
            "x": pickling.pack(self.shared.x),
            "weights": self.shared.weights,
            "y": pickling.split_mask(self._y),
            "sigma": None if self._sigma is None else pickling.split_mask(self._sigma),
            "kept": None if isinstance(self._kept, slice) else self._kept,
            "nan_policy": self._nan_policy,
        }

    @classmethod
    def from_state(cls, state: pickling.State) -> "Stack":
        self = object.__new__(cls)
        self._y = pickling.join_mask(state["y"])
        self._sigma = state["sigma"] and pickling.join_mask(state["sigma"])
        self._nan_policy = state["nan_policy"]
        self.shape = self._y.shape[:-1]
        self.count = math.prod(self.shape)
        self._share(pickling.unpack(state["x"], "x"), state["weights"], state["kept"])
        return self

    def _refuse_nan(self) -> None:
        length = max(1, _CELLS_IN_A_SCAN // len(self.shared.y))
        for first in range(0, self.count, length):
            index = self._index(np.arange(first, min(first + length, self.count)))
            y, is_missing = self._rows(self._y, index, self.shared.y.dtype)
            if (is_broken := ~(np.isfinite(y) | is_missing).all(axis=1)).any():
                where = [int(along[is_broken.argmax()]) for along in index]
                raise ValueError(f"the curve at {where} holds NaN or inf")

    def _index(self, curves: Indices) -> tuple[Indices, ...]:
        return np.unravel_index(curves, self.shape) if self.shape else (curves,)

    def read(
        self, curves: Indices, parameters: Parameters, is_poisson: bool
    ) -> tuple[Block, NDArray[np.uint8]]:
        """These curves, and the `Ending` of each: UNFINISHED if it can be fitted."""
        index = self._index(curves)
        y, is_missing = self._rows(self._y, index, self.shared.y.dtype)
        is_empty = (is_missing | np.isnan(y)).all(axis=1)
        weights, is_weightless = None, np.zeros(len(y), bool)
        if self._sigma is not None:
            sigma, lacks_sigma = self._rows(self._sigma, index, float)
            is_missing |= lacks_sigma
            sigma[is_missing] = np.inf
            is_weightless |= ~(abs(sigma) > 0).all(axis=1)
            with np.errstate(divide="ignore", over="ignore"):
                weights = 1 / sigma
        y[is_missing] = 0
        is_broken = ~np.isfinite(y).all(axis=1)
        starts = parameters.starts(index, len(curves))
        residuals = (~is_missing).sum(axis=1) * (2 if np.iscomplexobj(y) else 1)
        faults = {
            Ending.EMPTY: is_empty
            | (residuals < (~parameters.is_fixed).sum())
            | (is_poisson and ~y.any(axis=1)),
            Ending.NOT_FINITE: is_broken,
            Ending.NEGATIVE: is_poisson and (y < 0).any(axis=1),
            Ending.BAD_SIGMA: is_weightless,
            Ending.UNSET: np.isnan(starts[:, parameters.is_fixed]).any(axis=1),
        }
        endings = np.zeros(len(curves), np.uint8)
        # The first fault in the table is the one that is reported.
        for ending, is_so in reversed(faults.items()):
            endings[is_so] = ending
        return Block(y, weights, is_missing, starts), endings

    def _rows(
        self, array: np.ndarray, index: tuple[Indices, ...], kind: Any
    ) -> tuple[np.ndarray, NDArray[np.bool_]]:
        rows = (array if self.shape else array[None])[index][:, self._kept]
        values = np.array(np.ma.getdata(rows), kind, order="C", subok=False)
        is_missing = np.array(np.ma.getmaskarray(rows), order="C")
        if self._nan_policy == "omit":
            is_missing |= np.isnan(values)
        return values, is_missing


def curve_of(shared: Data, block: Block, row: int) -> Data:
    """One curve's data, without its missing points."""
    y, is_missing = block.y[row], block.is_missing[row]
    weights = shared.weights if block.weights is None else block.weights[row]
    if not is_missing.any():
        return Data(shared.x, y, weights)
    sigma = None
    if weights is not None:
        is_matrix = weights.ndim == 2
        sigma = np.linalg.inv(weights.T @ weights) if is_matrix else 1 / weights
    y = np.ma.array(y, mask=is_missing)
    if isinstance(shared.x, pickling.Unavailable):
        data = checked_curve(np.arange(len(y)), y, sigma, False, None)
        return data._replace(x=shared.x)
    return checked_curve(shared.x, y, sigma, check_finite=False, nan_policy=None)


def _numbers(name: str, value: Any, kinds: str) -> np.ndarray:
    """Without a copy, if it is an array of numbers already."""
    if not isinstance(value, np.ndarray) or hasattr(value, "unit"):
        value = np.ma.array(value) if _holds_masks(value) else without_units(name, value)
    array = value if np.ma.isMA(value) else np.asarray(value)
    return array if array.dtype.kind in kinds else checks.floats(name, array)


def _is_one_row(x: Any) -> bool:
    is_list = isinstance(x, list | tuple | range)
    return all(map(np.isscalar, x)) if is_list else getattr(x, "ndim", 0) == 1


def _holds_masks(value: Any) -> bool:
    return isinstance(value, list | tuple) and any(map(np.ma.isMA, value))


def _broadcast_with_mask(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    values = np.broadcast_to(np.ma.getdata(array), shape)
    if not np.ma.is_masked(array):
        return values
    return np.ma.array(values, mask=np.broadcast_to(np.ma.getmask(array), shape))
