"""Constraints of the form low <= function(x, *args) <= high, and their evaluation."""

import math
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._base.functions import pickled_with_code
from cqdds._base.warn import warn
from cqdds._problem.costs import Outcome, as_rows, as_values


@dataclass(frozen=True)
class Function:
    """One constraint function with its limits.

    `name` identifies it in error messages. `size` is its number of values, which is None
    until it has been called once. `jac` gives its Jacobian, and takes the same `args`.
    """

    name: str
    function: Callable[..., Any]
    low: Any
    high: Any
    args: tuple[Any, ...] = ()
    is_vectorized: bool = False
    keep_feasible: Any = False
    size: int | None = None
    jac: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                f"{self.name}'s fun must be a function, got {self.function!r}"
            )
        if self.size is not None and np.size(self.keep_feasible) not in (1, self.size):
            raise ValueError(
                f"{self.name} has {self.size} values, but keep_feasible does not"
            )

    def read(self, value: Any, point: Floats, size: int | None) -> tuple[float, Floats]:
        """Validate a return value, as the driver's `ValuesFunction` requires."""
        return 0.0, as_values(self.name, value, point, size)

    def at(self, x: Floats) -> Floats:
        if self.is_vectorized:
            return np.ravel(self.values(x[None]))
        value = self.function(x.copy(), *self.args)
        if isinstance(value, float) and self.size == 1:
            return np.array([value])
        return as_values(self.name, value, x, self.size)

    def values(self, points: Floats) -> Floats:
        """Return the function's values, with one row for each point."""
        if self.is_vectorized:
            columns = self.function(points.T.copy(), *self.args)
            return as_rows(self.name, columns, points, self.size)
        return np.array([self.at(x) for x in points])

    def forbids(self, values: Floats) -> NDArray[np.bool_]:
        """Return which rows of values violate an inequality that has `keep_feasible`."""
        low, high = checked_limits(self.name, self.low, self.high, values.shape[1])
        is_met = (low <= values) & (values <= high)
        return np.asarray((~is_met & (low < high) & self.keep_feasible).any(axis=1))


class ConstraintFunctions:
    """The constraint functions that a worker evaluates. Even lambdas can be pickled.

    `guards` are linear constraints with `keep_feasible`. They can forbid a point, but add
    no values to its outcome.
    """

    def __init__(self, functions: Sequence[Function], guards: Sequence[Function]) -> None:
        self._functions, self._guards = tuple(functions), tuple(guards)
        self.must_be_kept = any(np.any(f.keep_feasible) for f in (*functions, *guards))

    @cached_property
    def pickled(self) -> bytes:
        return pickled_with_code(vars(self))

    def __getstate__(self) -> bytes:
        return self.pickled

    def __setstate__(self, pickled: bytes) -> None:
        vars(self).update(pickle.loads(pickled))

    def at(self, x: Floats) -> list[Floats]:
        """Each function's values."""
        return [part.at(x) for part in self._functions]

    def on_rows(self, points: Floats) -> list[Floats]:
        """Each function's values, with one row for each point."""
        return [part.values(points) for part in self._functions]

    def screened(self, points: Floats) -> list[Outcome]:
        """Return each point's constraint values, with a cost of inf or 0.

        The cost is inf if `keep_feasible` forbids calling the objective at that point.
        """
        blocks = self.on_rows(points)
        is_forbidden: NDArray[np.bool_] = np.zeros(len(points), bool)
        for part, block in zip(self._functions, blocks, strict=True):
            if np.any(part.keep_feasible):
                is_forbidden |= part.forbids(block)
        for part in self._guards:
            is_forbidden |= part.forbids(part.values(points))
        rows = np.concatenate([np.empty((len(points), 0)), *blocks], axis=1)
        return list(map(Outcome, np.where(is_forbidden, math.inf, 0.0).tolist(), rows))


def from_dict(name: str, item: Mapping[str, Any], vectorized: bool) -> Function:
    """Convert a constraint in SciPy's dict form: fun(x) = 0, or fun(x) >= 0."""
    kind = str(item.get("type")).lower()
    checks.choice(f"{name}['type']", kind, ("eq", "ineq"))
    for key in item.keys() - {"type", "fun", "jac", "args"}:
        warn(f"{name} has the key {key!r}, which is ignored")
    function: Any = item.get("fun")
    args = item.get("args", ())
    args = tuple(args) if np.iterable(args) else (args,)
    high, jac = 0 if kind == "eq" else np.inf, item.get("jac")
    return Function(
        name, function, 0, high, args, vectorized, jac=jac if callable(jac) else None
    )


def checked_limits(name: str, low: Any, high: Any, size: int) -> Floats:
    """Return the lower and upper limits as a (2, size) array, or raise if invalid."""
    sides = [checks.floats(f"{name}'s limits", side) for side in (low, high)]
    if any(side.size not in (1, size) for side in sides):
        raise ValueError(f"{name} has {size} values, but another number of limits")
    low, high = (np.broadcast_to(side.ravel(), size) for side in sides)
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise ValueError(f"{name} cannot be met: its limits are {low} and {high}")
    return np.array([low, high])
