"""BBOB and the CEC suites, whose functions come from optional packages."""

import re
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cqdds._base import checks, extras
from cqdds._base.checks import Floats
from cqdds._problem.problem import Problem

# The function, which takes one point or several rows; its least value; and its title.
Built: TypeAlias = tuple[Callable[[Floats], Any], float, str]

# By CEC's rules and COCO's, a run whose error is down to this has solved its problem.
SOLVED = 1e-8
# A dimension that all three suites define.
_DEFAULT_DIM = 10
# ioh takes the instance as a 32-bit integer.
_MAX_INSTANCE = 2**31 - 1
_guard_lock = threading.Lock()


def _bbob(number: int, dim: int, instance: int) -> Built:
    function = extras.require("ioh", "bbob").get_problem(number, instance, dim)
    return function, function.optimum.y, function.meta_data.name.lower()


def _cec(year: int, number: int, dim: int, instance: int) -> Built:
    minionpy = extras.require("minionpy", "cec")
    batched = getattr(minionpy, f"CEC{year}Functions")(number, dim)

    with _guard_lock:
        _guard_tables(minionpy.minionpycpp)

    def function(x: Floats) -> Any:
        return batched([x])[0] if x.ndim == 1 else batched(x.tolist())

    return function, batched.f_opt, f"f{number}"


@cache
def _guard_tables(compiled: Any) -> None:
    """Make minionpy read its shifts and rotations again whenever the year changes.

    It keeps one set of these tables for each thread, and replaces them only for another
    function number or dimension. With another year's tables it returns wrong values, or
    crashes. The user may call minionpy too, and nothing shows which tables it holds, so
    the check has to wrap the `__call__` of minionpy's own classes.
    """
    last_used = threading.local()
    # Calling this replaces the tables with those of a function that no suite has: the
    # one that CEC 2017 withdrew, in a dimension that no competition used.
    tiny = compiled.CEC2017Functions(2, 2)
    unguarded_2017 = compiled.CEC2017Functions.__call__

    def guard(year: type) -> None:
        unguarded = year.__call__

        def call(self: Any, *args: Any, **keywords: Any) -> Any:
            if getattr(last_used, "year", None) is not year:
                unguarded_2017(tiny, [[0.0, 0.0]])
                last_used.year = year
            return unguarded(self, *args, **keywords)

        year.__call__ = call  # type: ignore[method-assign]

    for name, year in vars(compiled).items():
        if re.fullmatch(r"CEC\d+Functions", name):
            guard(year)


@dataclass(frozen=True)
class Suite:
    """A suite whose functions come from another package."""

    build: Callable[[int, int, int], Built]  # from a number, dimension and instance
    numbers: Sequence[int]
    dims: Sequence[int]
    half_width: float  # of the box, which is centred on the origin
    has_instances: bool = False
    # The least cost of each function, so that a competition's result files can be read
    # without its package.
    minima: Mapping[int, float] = field(default_factory=dict)
    # The evaluations that the competition allowed, by dimension.
    budgets: Mapping[int, int] = field(default_factory=dict)


_MINIMA_2022 = (300, 400, 600, 800, 900, 1800, 2000, 2200, 2300, 2400, 2600, 2700)


# The suites that come from other packages.
OUTSIDE = {
    # Its rotations take a time that grows as the cube of the dimension.
    "bbob": Suite(_bbob, range(1, 25), range(2, 1001), 5, has_instances=True),
    # The organisers withdrew the second function as numerically unstable.
    "cec2017": Suite(
        partial(_cec, 2017),
        (1, *range(3, 31)),
        (10, 30, 50, 100),
        100,
        minima={number: 100.0 * number for number in range(1, 31)},
        budgets={dim: 10_000 * dim for dim in (10, 30, 50, 100)},
    ),
    "cec2022": Suite(
        partial(_cec, 2022),
        range(1, 13),
        (10, 20),
        100,
        minima=dict(enumerate(map(float, _MINIMA_2022), 1)),
        budgets={10: 200_000, 20: 1_000_000},
    ),
}
# Matches the names that `name_of` returns.
NAME = re.compile(rf"({'|'.join(OUTSIDE)})-f(\d+)(?:-i(\d+))?-d(\d+)")


def name_of(suite: str, number: int, dim: int | str, instance: int | str) -> str:
    which = f"-i{instance}" if OUTSIDE[suite].has_instances else ""
    return f"{suite}-f{number}{which}-d{dim}"


class SuiteFunction:
    """One instance of one function. It is built afresh in each process."""

    def __init__(self, suite: str, number: int, dim: int, instance: int) -> None:
        self._arguments, self._shape = (suite, number, dim, instance), (dim,)
        self.__name__ = name_of(suite, number, dim, instance)
        built = OUTSIDE[suite].build(number, dim, instance)
        self._compiled, self.minimum, self.title = built

    def __call__(self, x: ArrayLike) -> float:
        point = checks.floats("x", x)
        if point.shape != self._shape:  # the packages would answer NaN, or worse
            raise ValueError(
                f"{self.__name__} takes shape {self._shape}, got {point.shape}"
            )
        return float(self._compiled(point))

    def costs(self, points: Floats) -> Floats:
        """Return the cost of each row, which must have the right length."""
        return np.asarray(self._compiled(points), float)

    def __reduce__(self) -> tuple[Any, ...]:
        return SuiteFunction, self._arguments


class Member(Problem):
    """A suite's function in its box, with a `title` as the paper's functions have."""

    def __init__(self, suite: str, number: int, dim: int, instance: int) -> None:
        function = SuiteFunction(suite, number, dim, instance)
        half_width = OUTSIDE[suite].half_width
        bounds = [(-half_width, half_width)] * dim
        super().__init__(function, bounds, minimum=function.minimum)
        self.title = function.title


def members(
    suite: str, dim: int | None, instances: Any = None, function: object = None
) -> list[Member]:
    """Return each instance of one function, such as "f3", or of all the suite's."""
    table = OUTSIDE[suite]
    dim = _DEFAULT_DIM if dim is None else checks.count("dim", dim)
    if dim not in table.dims:
        *others, last = table.dims
        known = f"{others[0]} to" if len(others) > 9 else f"{str(others)[1:-1]} or"
        raise ValueError(f"{suite} is defined for {known} {last} variables; dim is {dim}")
    numbers = table.numbers
    if function is not None:
        names = {f"f{number}": number for number in numbers}
        key = f"f{str(function).lower().removeprefix('f')}"
        numbers = [names[checks.choice(f"a function of {suite}", key, names)]]
    chosen = _instances(suite, instances)
    return [Member(suite, number, dim, each) for number in numbers for each in chosen]


def _instances(suite: str, given: Any) -> list[int]:
    several = given if isinstance(given, Iterable) else [1 if given is None else given]
    chosen = [checks.count("instance", each, most=_MAX_INSTANCE) for each in several]
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"instance must list different numbers, got {given!r}")
    if chosen != [1] and not OUTSIDE[suite].has_instances:
        raise ValueError(f"{suite} has only one instance, but instance is {given!r}")
    return chosen
