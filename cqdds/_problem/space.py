"""The variables: their bounds, which are integers, and where to start."""

from collections.abc import Sized
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cqdds._base import checks
from cqdds._base.checks import MAX_AGENTS, MAX_VARIABLES, Floats
from cqdds._core.base.box import split_bounds


class Space:
    """Checked bounds. Methods see only the `free` variables, and see them as real."""

    def __init__(
        self, bounds: Any, integrality: ArrayLike | None = None, x0: Any = None
    ) -> None:
        starts = None if x0 is None else _as_rows(x0)
        pairs = _as_pairs(bounds, 1 if starts is None else starts.shape[1])
        self.dim = len(pairs)
        self.low, self.high, self.reach, faulty = split_bounds(pairs)
        if faulty is not None:
            self._refuse_bounds(faulty)
        self.starts = np.empty((0, self.dim)) if starts is None else starts
        if starts is not None:
            self._check_starts()
        self.is_integer = _as_mask(integrality, self.dim)
        self.integers = self.is_integer.nonzero()[0]
        if len(self.integers):
            self._snap_to_integers()
        self.free = (self.low < self.high).nonzero()[0]
        self.is_one_point = len(self.free) == 0
        if self.is_one_point:
            self.free = np.arange(1, dtype=np.intp)

    def __reduce__(self) -> tuple[Any, ...]:
        # Build afresh: unpickled arrays may be misaligned views of a message.
        pairs = np.column_stack([self.low, self.high])
        return Space, (pairs, self.is_integer, self.starts if len(self.starts) else None)

    def search_box(self) -> tuple[Floats, Floats]:
        """The free variables' bounds, widened so that each integer gets equal room."""
        low, high = self.low, self.high
        if len(self.integers):
            low, high = low - 0.5 * self.is_integer, high + 0.5 * self.is_integer
        return self.of_free(low), self.of_free(high)

    def of_free(self, values: NDArray[Any]) -> NDArray[Any]:
        """The columns of the free variables alone."""
        return values if len(self.free) == self.dim else values.take(self.free, axis=-1)

    def some_point(self) -> Floats:
        point: Floats = self.starts[0] if len(self.starts) else self.low
        if not len(self.starts):
            point = point + 0.5 * (self.high - self.low)
        return np.where(self.is_integer, np.rint(point), point)

    def _refuse_bounds(self, index: int) -> NoReturn:
        low, high = self.low[index], self.high[index]
        if not (np.isfinite(low) and np.isfinite(high)):
            fault = "both limits must be finite numbers"
        elif low > high:
            fault = "the lower limit is above the upper"
        else:
            fault = "its width overflows a float"
        raise ValueError(f"bounds[{index}] is ({low}, {high}): {fault}")

    def _check_starts(self) -> None:
        if self.starts.shape[1] != self.dim:
            raise ValueError(
                f"x0 has {self.starts.shape[1]} variables, but bounds has {self.dim}"
            )
        is_inside = (self.low <= self.starts) & (self.starts <= self.high)
        if not is_inside.all():
            row, index = np.argwhere(~is_inside)[0]
            place = f"{row}, {index}" if len(self.starts) > 1 else index
            raise ValueError(
                f"x0[{place}] is {self.starts[row, index]}, outside its bounds "
                f"({self.low[index]}, {self.high[index]})"
            )

    def _snap_to_integers(self) -> None:
        low = np.where(self.is_integer, np.ceil(self.low), self.low)
        high = np.where(self.is_integer, np.floor(self.high), self.high)
        if (low > high).any():
            index = (low > high).argmax()
            raise ValueError(
                f"bounds[{index}] is ({self.low[index]}, {self.high[index]}), which "
                "holds no integer, but integrality asks for one"
            )
        self.low, self.high = low, high
        rounded = np.where(self.is_integer, np.rint(self.starts), self.starts)
        self.starts = rounded.clip(low, high)


def _as_pairs(bounds: Any, default_dim: int) -> Floats:
    if bounds is None:
        raise ValueError("bounds are required: one (low, high) pair for each variable")
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        low, high = np.broadcast_arrays(np.atleast_1d(bounds.lb), bounds.ub)
        _check_dim(len(low))
        bounds = np.stack([low, high], axis=-1)
        if len(bounds) == 1:
            bounds = bounds.repeat(default_dim, axis=0)
    elif isinstance(bounds, zip):
        bounds = list(bounds)
    if isinstance(bounds, Sized):
        _check_dim(len(bounds))
    pairs = checks.floats("bounds", bounds)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            "bounds must be one (low, high) pair for each variable, "
            f"got shape {pairs.shape}"
        )
    return pairs


def _check_dim(dim: int) -> None:
    checks.count("the number of variables in bounds", dim, most=MAX_VARIABLES)


def _as_rows(x0: Any) -> Floats:
    rows = np.atleast_2d(checks.floats("x0", x0))
    if rows.ndim != 2:
        raise ValueError(f"x0 must be one point or one row each, got shape {rows.shape}")
    checks.count("the number of points in x0", len(rows), most=MAX_AGENTS)
    return rows


def _as_mask(integrality: ArrayLike | None, dim: int) -> np.ndarray:
    if integrality is None:
        return np.zeros(dim, bool)
    mask = checks.floats("integrality", integrality)
    if mask.shape not in ((), (1,), (dim,)) or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"integrality must be one true or false for each of the {dim} variables"
        )
    return np.broadcast_to(mask, dim).astype(bool)
