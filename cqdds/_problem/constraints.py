"""SciPy's constraint forms, reduced to columns that should be = 0 or <= 0."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cqdds._base import checks
from cqdds._base.checks import Floats


@dataclass(frozen=True)
class _Constraint:
    name: str
    function: Callable[[Floats], Any]
    low: Any
    high: Any
    takes_batches: bool = False

    def values(self, points: Floats) -> Floats:
        """One row of values for each point."""
        if self.takes_batches:
            columns = self._checked(self.function(points.T.copy()))
            if columns.ndim > 2 or (columns.shape or (1,))[-1] != len(points) > 1:
                raise ValueError(
                    f"{self.name} returned shape {columns.shape}; with vectorized=True "
                    f"it must be (M, {len(points)})"
                )
            return columns.reshape(-1, len(points)).T
        return np.array([self._checked(self.function(x.copy())).ravel() for x in points])

    def _checked(self, value: Any) -> Floats:
        if value is None:
            raise TypeError(f"{self.name} returned None")
        return checks.floats(f"the value of {self.name}", value)


class Constraints:
    """All the constraints of a problem. Equalities come first among the columns."""

    def __init__(self, given: Any, some_point: Floats, vectorized: bool) -> None:
        self._parts = [
            _parse(f"constraints[{index}]", item, len(some_point), vectorized)
            for index, item in enumerate(as_list(given))
        ]
        # As in SciPy, one call shows how many values each function has.
        self._sizes = [part.values(some_point[None]).shape[1] for part in self._parts]
        limits = [_limits(*pair) for pair in zip(self._parts, self._sizes, strict=True)]
        low, high = np.concatenate(limits, axis=1)
        equal = (low == high).nonzero()[0]
        below = ((low < high) & np.isfinite(high)).nonzero()[0]
        above = ((low < high) & np.isfinite(low)).nonzero()[0]
        self._source = np.concatenate([equal, below, above])
        self._sign = np.repeat([1.0, -1.0], [len(equal) + len(below), len(above)])
        self.limits = np.concatenate([low[equal], high[below], low[above]])
        self.equalities = len(equal)

    def __call__(self, points: Floats) -> Floats:
        blocks = [part.values(points) for part in self._parts]
        for part, block, size in zip(self._parts, blocks, self._sizes, strict=True):
            if block.shape[1] != size:
                raise ValueError(
                    f"{part.name} returned {block.shape[1]} values at x = {points[0]}, "
                    f"but {size} before"
                )
        values = np.concatenate(blocks, axis=1).take(self._source, axis=1)
        return np.asarray(self._sign * (values - self.limits))


def as_list(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    if isinstance(constraints, Mapping | str) or not np.iterable(constraints):
        return [constraints]
    return list(constraints)


def _parse(name: str, item: Any, dim: int, vectorized: bool) -> _Constraint:
    from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

    if isinstance(item, NonlinearConstraint):
        return _Constraint(name, item.fun, item.lb, item.ub, vectorized)
    if isinstance(item, LinearConstraint):
        matrix: Any = item.A
        if matrix.shape[1] != dim:
            raise ValueError(
                f"{name} has {matrix.shape[1]} columns, but there are {dim} variables"
            )
        return _Constraint(name, lambda x: matrix @ x, item.lb, item.ub)
    if isinstance(item, Bounds):
        return _Constraint(name, lambda x: x, item.lb, item.ub)
    if isinstance(item, Mapping):
        kind = str(item.get("type")).lower()
        checks.choice(f"{name}['type']", kind, ("eq", "ineq"))
        function, args = item.get("fun"), item.get("args", ())
        if not callable(function):
            raise TypeError(f"{name}['fun'] must be a function, got {function!r}")
        high = 0 if kind == "eq" else np.inf
        return _Constraint(name, lambda x: function(x, *args), 0, high, vectorized)
    raise TypeError(
        f"{name} must be a LinearConstraint, a NonlinearConstraint or a dict with "
        f"'type' and 'fun', got {type(item).__name__}"
    )


def _limits(part: _Constraint, size: int) -> Floats:
    sides = [checks.floats(f"{part.name}'s limits", x) for x in (part.low, part.high)]
    if any(side.size not in (1, size) for side in sides):
        raise ValueError(f"{part.name} has {size} values, but another number of limits")
    low, high = (np.broadcast_to(side.ravel(), size) for side in sides)
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise ValueError(f"{part.name} cannot be met: its limits are {low} and {high}")
    return np.array([low, high])
