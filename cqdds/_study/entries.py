"""Parsing the `problems` and `methods` arguments of `study` into dicts by name."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import numpy as np

from cqdds import benchmarks
from cqdds._base.checks import Floats
from cqdds._methods import catalogue
from cqdds._methods.settings import Settings
from cqdds._problem import problem as public
from cqdds._problem.benchmark import Benchmark
from cqdds._problem.space import Space

# A built-in method's settings, or a user's method(objective, bounds, budget, rng).
StudyMethod: TypeAlias = Settings | Callable[..., Any]
Entry = TypeVar("Entry")


@dataclass(frozen=True)
class Problem:
    """A problem as trials need it. Pickles from 0.1.0 may lack the last fields."""

    fun: Any
    space: Space
    constraints: tuple[Any, ...] = ()
    given_minimum: float | None = None

    @property
    def is_benchmark(self) -> bool:
        return isinstance(self.fun, Benchmark)

    @property
    def bounds(self) -> Floats:
        return np.column_stack([self.space.low, self.space.high])

    @property
    def integrality(self) -> list[bool] | None:
        return self.space.is_integer.tolist() if self.space.is_integer.any() else None

    def nearest_to(self, x: Floats) -> Floats:
        """Return x clipped to the box, with its integer variables rounded."""
        if len(self.space.integers):
            x = np.where(self.space.is_integer, np.rint(x), x)
        return np.asarray(np.minimum(np.maximum(x, self.space.low), self.space.high))

    def arbitrary_point(self) -> Floats:
        """Return a fixed point with no special symmetry, from the golden-ratio sequence.

        Stores keep the constraints' values at this point, so its formula must never
        change.
        """
        low, high = self.bounds.T
        low = np.where(np.isfinite(low), low, np.minimum(high, 1) - 1)
        high = np.where(np.isfinite(high), high, low + 1)
        shares = np.arange(1, len(low) + 1) * (5**0.5 - 1) / 2 % 1
        x = low * (1 - shares) + high * shares
        return np.asarray(np.where(self.space.is_integer, np.rint(x), x))

    @cached_property
    def minimum(self) -> float | None:
        """The least cost, if it was given or is known for this benchmark in this box."""
        if self.given_minimum is not None or not self.is_benchmark:
            return self.given_minimum
        is_plain = not self.constraints and self.integrality is None
        return self.fun._minimum_within(self.bounds) if is_plain else None


def problems_by_name(given: Any) -> dict[str, Problem]:
    if isinstance(given, str) and given in benchmarks._ALL_SUITES:
        given = benchmarks.suite(given)
    elif isinstance(given, str | Benchmark | public.Problem):
        given = [given]
    return _by_name("problems", given, _problem)


def methods_by_name(given: Any) -> dict[str, StudyMethod]:
    if isinstance(given, str | Settings) or callable(given):
        given = [given]
    return _by_name("methods", given, _method)


def _by_name(
    kind: str, given: Any, parse: Callable[[Any], tuple[str, Entry]]
) -> dict[str, Entry]:
    if isinstance(given, Mapping):
        pairs = [(name, parse(item)[1]) for name, item in given.items()]
    elif isinstance(given, Iterable):
        pairs = [parse(item) for item in given]
    else:
        raise TypeError(f"{kind} must be a list, or a dict by name; got {given!r}")
    if not pairs:
        raise ValueError(f"{kind} is empty")
    entries: dict[str, Entry] = {}
    for name, entry in pairs:
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"each name in {kind} must be text, got {name!r}")
        if name in entries:
            raise ValueError(
                f"two {kind} are called {name!r}; give a dict, with a name for each"
            )
        entries[name] = entry
    return entries


def _problem(item: Any) -> tuple[str, Problem]:
    if isinstance(item, str):
        item = benchmarks.get(item)
    if isinstance(item, Benchmark):
        item = item, item.bounds
    if isinstance(item, tuple | list) and len(item) == 2:
        item = public.Problem(*item)
    if not isinstance(item, public.Problem):
        raise TypeError(
            "a problem must be a cqdds.Problem, a benchmark, its name, or a pair "
            f"in a list, as in [(function, bounds)]; got {item!r}"
        )
    space = Space(item.bounds, item.integrality, categorical=item.categorical)
    return item.name, Problem(item.fun, space, item.constraints, item.minimum)


def _method(item: Any) -> tuple[str, StudyMethod]:
    if isinstance(item, type) and issubclass(item, Settings):
        item = item()
    if callable(item):
        return public.name_of(item), item
    settings = catalogue.resolve(item)
    return settings._name(), settings
