"""The source text of a call of `study`, which its report shows for reproduction."""

from collections.abc import Mapping
from typing import Any

from cqdds._methods.settings import Settings
from cqdds._problem.benchmark import Benchmark
from cqdds._problem.engineering import Design
from cqdds._problem.problem import name_of
from cqdds._problem.suites import OUTSIDE, Member


def source(problems: Any, methods: Any, options: Mapping[str, Any]) -> str:
    """Return the call as Python source.

    The user's own objects are written as their names, and options that are None are
    omitted.
    """
    arguments = [_source(problems), _source(methods)]
    arguments += [f"{k}={value!r}" for k, value in options.items() if value is not None]
    return "cqdds.study(\n" + "".join(f"    {each},\n" for each in arguments) + ")"


def _source(given: Any) -> str:
    if isinstance(given, str):
        return repr(given)
    if isinstance(given, Benchmark | Settings):
        text = f"cqdds.{given!r}"
        if callable(weights := getattr(given, "weights", None)):
            return text.replace(repr(weights), name_of(weights))
        return text
    if isinstance(given, type) and issubclass(given, Settings):
        return f"cqdds.{given.__name__}"
    if isinstance(given, Design):
        return f"cqdds.benchmarks.get({given.name!r})"
    if isinstance(given, Member):
        suite, number, dim, instance = given.fun._arguments
        which = f", instance={instance}" if OUTSIDE[suite].has_instances else ""
        return f"cqdds.benchmarks.get('f{number}', {dim}, suite={suite!r}{which})"
    if isinstance(given, Mapping):
        pairs = (f"{name!r}: {_item(item)}" for name, item in given.items())
        return f"{{{', '.join(pairs)}}}"
    if isinstance(given, list | tuple):
        return f"[{', '.join(map(_item, given))}]"
    return name_of(given)


def _item(given: Any) -> str:
    """Return the source of one element, which may be a (function, bounds) pair."""
    if isinstance(given, list | tuple):
        return f"({_source(given[0])}, bounds)"
    return _source(given)
