"""Reading constraints in any accepted form, and separating the linear ones."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cqdds._base.checks import Floats
from cqdds._problem import linear
from cqdds._problem.constraint_function import (
    ConstraintFunctions,
    Function,
    checked_limits,
    from_dict,
)
from cqdds._problem.space import OPEN_WIDTH, Space

# Wraps a function of one point so that it runs where the objective does, and returns None
# for a failed evaluation.
Caller: TypeAlias = Callable[[Callable[[Floats], Any]], Callable[[Floats], Any]]

# A function is called to learn its number of values. After this many failures, it is
# assumed to have one value for each of its limits.
_MOST_SIZING_CALLS = 20


@dataclass(frozen=True, eq=False)
class ReturnedConstraint:
    """Limits on values that the objective returns along with its cost.

    Use it when one simulation gives both. The objective then returns ``(cost, values)``,
    and a point is feasible if ``lb <= values <= ub``. A problem may have only one, beside
    any other constraints.

    Args:
        lb: The lower limit of each value, or one for all; ``-inf`` for none.
        ub: The upper limits; ``inf`` for none. Equal limits make an equality.

    Example:
        >>> import cqdds
        >>> def can(x):
        ...     radius, height = x
        ...     return radius * (radius + height), radius**2 * height
        >>> volume = cqdds.ReturnedConstraint(2, float("inf"))
        >>> cqdds.minimize(can, [(0, 9)] * 2, constraints=volume, rng=1).x.round(4)
        array([1., 2.])
    """

    lb: ArrayLike = -np.inf
    ub: ArrayLike = np.inf


class Columns(NamedTuple):
    """The constraints in standard form, c = sign * (values[source] - limit).

    The equalities, c = 0, come first, and then the inequalities, c <= 0. A value with two
    different finite limits gives two inequalities.
    """

    values: int  # the number of values that the functions return
    sources: NDArray[np.intp]
    signs: Floats
    limits: Floats
    equalities: int  # the number of equalities


class Constraints:
    """All the constraints of a problem.

    Attributes:
        returned: The `ReturnedConstraint` and its name, if there is one.
        functions: The constraints that are evaluated by calling a function.
        size: The total number of values that those functions return.
        linear: The linear constraints, as given.
        reduction: The free variables that remain when linear equalities are eliminated.
        must_be_kept: Whether any constraint has `keep_feasible`.
        has_jac: Whether the user gave any of the functions a `jac`.

    `caller` wraps the calls of the functions that are not part of a run's evaluations.
    """

    def __init__(
        self,
        given: Any,
        space: Space,
        vectorized: bool = False,
        caller: Caller | None = None,
    ) -> None:
        self.returned: tuple[str, ReturnedConstraint] | None = None
        self.functions: list[Function] = []
        # Linear constraints with keep_feasible, for the rare point that misses them.
        self.guards: list[Function] = []
        self.has_jac = False
        self._rows: list[tuple[Floats, Floats, Floats]] = []
        # Each constraint's limits, in the order given; None until its size is known.
        self._limits: dict[str, Floats | None] = {}
        for index, item in enumerate(as_list(given)):
            self._add(f"constraints[{index}]", item, space, vectorized)
        self.reduction, self.linear = linear.reduce(space, self._rows)
        functions = ConstraintFunctions(self.functions, self.guards)
        self.must_be_kept = functions.must_be_kept
        self._call: Callable[[Floats], Any] = functions.at
        if caller is not None and self.functions:
            self._call = caller(self._call)
        x, blocks = self._first_values(space)
        for index, (part, block) in enumerate(zip(self.functions, blocks, strict=True)):
            self._limits[part.name] = checked_limits(
                part.name, part.low, part.high, len(block)
            )
            self.functions[index] = replace(part, size=len(block))
        # A point and the values there, with which a checkpoint detects changed functions.
        self.witness = x, np.concatenate([np.empty(0), *blocks])
        self.size = len(self.witness[1])

    @property
    def are_all_linear(self) -> bool:
        return not (self.functions or self.returned)

    def values(self, points: Floats) -> Floats:
        """The functions' values, one row for each point; NaN for a skipped failure."""
        rows = np.full((len(points), self.size), np.nan)
        for row, x in zip(rows, points, strict=True):
            if blocks := self._call(x):
                pairs = zip(self.functions, blocks, strict=True)
                row[:] = np.concatenate([f.read(v, x, f.size)[1] for f, v in pairs])
        return rows

    def columns(self, returned: int) -> Columns:
        """Return the standard form, for `returned` values of the objective's.

        In an outcome, those values come before the values of the constraint functions.
        """
        limits = [self._limits[part.name] for part in self.functions]
        if self.returned is not None:
            name, item = self.returned
            limits.insert(0, checked_limits(name, item.lb, item.ub, returned))
        return _columns(limits)

    def signature(self) -> Floats:
        """Return the limits, in the order in which checkpoints store them."""
        return _columns(list(self._limits.values())).limits

    def _first_values(self, space: Space) -> tuple[Floats, list[Floats]]:
        """Return a point and each function's values there, which show their sizes."""
        first = self.reduction.some_point(space)
        for x in islice(_points_from(first, space), _MOST_SIZING_CALLS):
            if (blocks := self._call(x)) is not None:
                return x, blocks
        sizes = [max(np.size(part.low), np.size(part.high)) for part in self.functions]
        return first, [np.full(size, np.nan) for size in sizes]

    def _add(self, name: str, item: Any, space: Space, vectorized: bool) -> None:
        from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

        self._limits[name] = None
        keep = getattr(item, "keep_feasible", False)
        if isinstance(item, ReturnedConstraint):
            if self.returned is not None:
                raise ValueError(
                    f"{name} is a second ReturnedConstraint; give one, with limits for "
                    "each value"
                )
            size = max(np.size(item.lb), np.size(item.ub))
            self.returned = name, item
            self._limits[name] = checked_limits(name, item.lb, item.ub, size)
        elif isinstance(item, NonlinearConstraint):
            part = Function(name, item.fun, item.lb, item.ub, (), vectorized, keep)
            self._add_function(
                replace(part, jac=item.jac) if callable(item.jac) else part
            )
        elif isinstance(item, LinearConstraint):
            self._add_linear(name, item, space)
        elif isinstance(item, Bounds):
            part = Function(name, np.asarray, item.lb, item.ub, keep_feasible=keep)
            self.functions.append(replace(part, jac=_identity_matrix))
        elif isinstance(item, Mapping):
            self._add_function(from_dict(name, item, vectorized))
        else:
            raise TypeError(
                f"{name} must be a LinearConstraint, a NonlinearConstraint, a "
                f"ReturnedConstraint or a dict with 'type' and 'fun', got "
                f"{type(item).__name__}"
            )

    def _add_function(self, part: Function) -> None:
        self.functions.append(part)
        self.has_jac |= part.jac is not None

    def _add_linear(self, name: str, item: Any, space: Space) -> None:
        from scipy import sparse

        (rows, columns), dim = item.A.shape, space.dim
        if columns != dim:
            raise ValueError(
                f"{name} has {columns} columns, but there are {dim} variables"
            )
        # Unlike BLAS, a sparse product adds its terms in one order everywhere.
        matrix = sparse.csr_array(item.A, dtype=float)
        if not np.isfinite(matrix.data).all():
            raise ValueError(f"{name} has a coefficient that is not finite")
        used = matrix.indices[matrix.data != 0]
        for index in used[space.is_categorical[used]]:
            raise ValueError(
                f"{name} is linear in x[{index}], which is categorical, so its values "
                "have no order or size. Mark it in integrality instead, or exclude "
                "categories with a NonlinearConstraint"
            )
        low, high = self._limits[name] = checked_limits(name, item.lb, item.ub, rows)
        product = partial(sparse.csr_array.dot, matrix)
        part = Function(name, product, low, high, keep_feasible=item.keep_feasible)
        if dim > linear.MOST_VARIABLES:
            self.functions.append(part)
        elif rows:
            self._rows.append((matrix.toarray(), low, high))
            if np.any(item.keep_feasible):
                self.guards.append(part)


def _identity_matrix(x: Floats) -> Floats:
    return np.eye(len(x))


def _points_from(first: Floats, space: Space) -> Iterator[Floats]:
    """Yield `first`, any further rows of x0, and then random points from a fixed seed."""
    yield first
    yield from space.starts[1:]
    low, high = space.finite_bounds()
    radius = np.where(high - low > OPEN_WIDTH, 1 + abs(first), np.inf)
    low, high = np.maximum(low, first - radius), np.minimum(high, first + radius)
    generator = np.random.default_rng(0)
    while True:
        x = generator.uniform(low, high)
        yield np.where(space.is_integer, np.rint(x), x).clip(space.low, space.high)


def as_list(constraints: Any) -> list[Any]:
    if isinstance(constraints, (list, tuple)):
        return list(constraints)
    if constraints is None:
        return []
    if isinstance(constraints, Mapping | str) or not np.iterable(constraints):
        return [constraints]
    return list(constraints)


def _columns(limits: list[Any]) -> Columns:
    low, high = np.concatenate([np.empty((2, 0)), *limits], axis=1)
    equal = (low == high).nonzero()[0]
    below = ((low < high) & np.isfinite(high)).nonzero()[0]
    above = ((low < high) & np.isfinite(low)).nonzero()[0]
    return Columns(
        len(low),
        np.concatenate([equal, below, above]),
        np.repeat([1.0, -1.0], [len(equal) + len(below), len(above)]),
        np.concatenate([low[equal], high[below], low[above]]),
        len(equal),
    )
