"""`Problem`: an objective with its bounds, constraints and integer variables."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._problem import c_functions
from cqdds._problem.benchmark import Benchmark
from cqdds._problem.constraints import as_list
from cqdds._problem.space import Space


class Problem:
    """An objective with its bounds and constraints, for `study` and `minimize`.

    Calling a problem calls `fun`. Constraints that are passed to `minimize` are added to
    the problem's own, while bounds or integrality passed there replace the problem's.
    Each argument is kept as an attribute, with `bounds` as an array of shape (dim, 2).

    Args:
        fun: The objective, of any kind that `minimize` takes. If it is another
            `Problem`, its constraints and integrality are inherited. So is its minimum,
            unless the bounds, constraints or integrality change.
        bounds: A (low, high) pair for each variable, or ``scipy.optimize.Bounds``.
        name: Its name in a study's results and store; by default the function's name.
        minimum: The least cost, if it is known. A study measures errors from it.
        constraints: One constraint or several, as for `minimize`. A trial's cost is that
            of its best feasible point, or infinite if it found none.
        integrality: True for each variable that must be an integer.
        categorical: True for each variable that chooses among unordered alternatives, as
            for `minimize`. Such a variable is also an integer.

    Attributes:
        dim: The number of variables.

    Example:
        >>> import cqdds
        >>> teeth = cqdds.Problem(
        ...     lambda x: abs(x[0] - 17.2), [(12, 60)], name="gear", integrality=True
        ... )
        >>> cqdds.study(teeth, "random", 1, workers=1, progress=False).trials[0].x
        array([17.])
    """

    fun: Any
    minimum: float | None
    constraints: tuple[Any, ...]
    integrality: NDArray[np.bool_] | None
    categorical: NDArray[np.bool_] | None = None  # older pickles lack it

    def __init__(
        self,
        fun: Any,
        bounds: Any,
        *,
        name: str | None = None,
        minimum: float | None = None,
        constraints: Any = (),
        integrality: ArrayLike | None = None,
        categorical: ArrayLike | None = None,
    ) -> None:
        if not (callable(fun) or c_functions.is_native(fun)):
            raise TypeError(
                f"fun must be a function, a benchmark or a native function, got {fun!r}"
            )
        if name is not None and not (isinstance(name, str) and name.strip()):
            raise ValueError(f"name must be text, got {name!r}")
        if isinstance(fun, Problem) and integrality is None:
            integrality = fun.integrality
        if isinstance(fun, Problem) and categorical is None:
            categorical = fun.categorical
        space = Space(bounds, integrality, categorical=categorical)
        self.fun, self.name, self.dim = fun, name or name_of(fun), space.dim
        self.bounds: Floats = np.column_stack([space.low, space.high])
        self.minimum = None if minimum is None else checks.number("minimum", minimum)
        self.constraints = tuple(as_list(constraints))
        is_continuous = integrality is None and categorical is None
        self.integrality = None if is_continuous else space.is_integer
        self.categorical = None if categorical is None else space.is_categorical
        if isinstance(fun, Problem):
            self._inherit(fun)

    def _inherit(self, other: "Problem") -> None:
        """Take another problem's function and constraints, and its minimum if still
        valid.
        """
        is_unchanged = (
            not self.constraints
            and np.array_equal(self.bounds, other.bounds)
            and np.array_equal(np.array(self.integrality), np.array(other.integrality))
        )
        if self.minimum is None and is_unchanged:
            self.minimum = other.minimum
        self.fun, self.constraints = other.fun, other.constraints + self.constraints

    def __call__(self, x: ArrayLike, *args: Any) -> Any:
        if c_functions.is_native(self.fun):
            point = checks.floats("x", x)
            if point.shape != (self.dim,):
                raise ValueError(f"x must have shape ({self.dim},), got {point.shape}")
            return c_functions.compile_native(self.fun, self.dim).cost_of(point)
        return self.fun(np.asarray(x), *args)

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: {self.dim} variables>"


def name_of(function: Any) -> str:
    if isinstance(function, Benchmark | Problem):
        return function.name
    return str(getattr(function, "__name__", type(function).__name__))
