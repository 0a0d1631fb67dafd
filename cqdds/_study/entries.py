"""The problems and methods of a study, from the many forms that users give them in."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np

from cqdds import benchmarks
from cqdds._engine.evaluation import Objective
from cqdds._methods import catalogue
from cqdds._methods.settings import Settings
from cqdds._problem.benchmark import SUITES, Benchmark
from cqdds._problem.space import Space

# Called as method(objective, bounds, budget, rng).
StudyMethod: TypeAlias = Settings | Callable[..., Any]
Entry = TypeVar("Entry")


@dataclass(frozen=True)
class Problem:
    fun: Any
    space: Space

    @property
    def is_benchmark(self) -> bool:
        return isinstance(self.fun, Benchmark)

    @property
    def minimum(self) -> float | None:
        return self.fun.minimum if self.is_benchmark else None

    def definition(self) -> dict[str, Any]:
        what = list(self.fun._arguments) if self.is_benchmark else "the user's own"
        limits = np.array([self.space.low, self.space.high], "<f8")
        return {"function": what, "bounds": hashlib.sha256(limits.tobytes()).hexdigest()}


def method_definition(method: StudyMethod) -> dict[str, Any]:
    if not isinstance(method, Settings):
        return {"method": "the user's own"}
    return {"method": method._name(), **vars(method)}


def problems_by_name(given: Any) -> dict[str, Problem]:
    if isinstance(given, str) and given in SUITES:
        given = benchmarks.suite(given)
    elif isinstance(given, str | Benchmark):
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
        return item.name, Problem(item, Space(item.bounds))
    if not isinstance(item, tuple | list) or len(item) != 2:
        raise TypeError(
            "a problem must be a benchmark, its name, or a pair (function, bounds); "
            f"got {item!r}"
        )
    fun, space = item[0], Space(item[1])
    Objective(fun).check(space)
    return _name_of(fun), Problem(fun, space)


def _method(item: Any) -> tuple[str, StudyMethod]:
    if isinstance(item, type) and issubclass(item, Settings):
        item = item()
    if callable(item):
        return _name_of(item), item
    settings = catalogue.resolve(item)
    return settings._name(), settings


def _name_of(function: Any) -> str:
    if isinstance(function, Benchmark):
        return function.name
    return str(getattr(function, "__name__", type(function).__name__))
