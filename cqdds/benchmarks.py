"""The paper's 23 test functions, compiled, in three suites; and BBOB and CEC."""

from collections.abc import Iterable
from typing import Any, Literal, overload

import numpy as np

from cqdds._base import checks as _checks
from cqdds._problem import suites as _suites
from cqdds._problem.benchmark import SUITES, Benchmark, is_scalable
from cqdds._problem.benchmark_table import CLASSIC
from cqdds._problem.problem import Problem

__all__ = ["Benchmark", "get", "suite"]

_NAMES = {name.lower(): name for name in CLASSIC} | {
    entry.title: name for name, entry in CLASSIC.items()
}
_DEFAULT_DIM = 30
_ALL_SUITES = (*SUITES, *_suites.OUTSIDE)
_Outside = Literal["bbob", "cec2017", "cec2022"]


@overload
def get(  # type: ignore[overload-overlap]
    name: str, dim: int | None = None, *, suite: _Outside, instance: int | None = None
) -> Problem: ...
@overload
def get(
    name: str,
    dim: int | None = None,
    shift: int | None = None,
    suite: str = "classic",
    *,
    instance: int | None = None,
) -> Benchmark: ...
def get(
    name: str,
    dim: int | None = None,
    shift: int | None = None,
    suite: str = "classic",
    *,
    instance: int | None = None,
) -> Benchmark | Problem:
    """Return one function, by number ("F9") or, of the paper's, by title ("rastrigin").

    Args:
        name: Letter case does not matter.
        dim: The number of variables of F1-F13; 30 unless given. The rest of the paper's
            are fixed. BBOB and CEC have 10 unless given.
        shift: A seed that moves the minimum of one of the paper's functions. The
            shifted suite's is 0 unless given.
        suite: As for `suite`.
        instance: Of a BBOB function; 1 unless given.

    Example:
        >>> from cqdds import benchmarks
        >>> benchmarks.get("rastrigin", dim=2)([0, 0])
        0.0
    """
    if _is_outside(suite, instance):
        if shift is not None:
            raise ValueError(f"shift is for the paper's functions, not for {suite}")
        if instance is not None:
            instance = _checks.count("instance", instance)
        return _suites.members(suite, dim, instance, name)[0]
    key = str(name).lower().replace("_", "-")
    if key not in _NAMES:
        titles = ", ".join(entry.title for entry in CLASSIC.values())
        raise ValueError(f"unknown benchmark {name!r}; use F1 to F23 or one of: {titles}")
    name = _NAMES[key]
    usual = _DEFAULT_DIM if is_scalable(name) else int(np.size(CLASSIC[name].argmin))
    least = 2 if name == "F5" else 1
    dim = (
        usual if dim is None else _checks.count("dim", dim, least, _checks.MAX_VARIABLES)
    )
    if dim != usual and not is_scalable(name):
        raise ValueError(f"{name} always has {usual} variables, but dim is {dim}")
    if shift is not None:
        shift = _checks.count("shift", shift, 0)
    elif suite == "shifted":
        shift = 0
    return Benchmark(name, dim, shift, suite)


@overload
def suite(  # type: ignore[overload-overlap]
    name: _Outside, dim: int | None = None, *, instance: int | Iterable[int] | None = None
) -> list[Problem]: ...
@overload
def suite(
    name: str = "classic",
    dim: int | None = None,
    *,
    instance: int | Iterable[int] | None = None,
) -> list[Benchmark]: ...
def suite(
    name: str = "classic",
    dim: int | None = None,
    *,
    instance: int | Iterable[int] | None = None,
) -> list[Any]:
    """Return the functions of one suite, each with its `bounds` and `minimum`.

    Args:
        name: F1 to F23 as "classic", "paper" (F6 and F20 as the paper computed them) or
            "shifted", all after Yao, Liu and Lin (1999); "bbob" (Hansen, Finck, Ros and
            Auger, 2009), which needs `ioh`; "cec2017" (Awad et al., 2016) or "cec2022"
            (Kumar et al., 2021), which need `minionpy`.
        dim: As for `get`.
        instance: One of BBOB's, or several, each then a problem; 1 unless given.

    Example:
        >>> from cqdds import benchmarks
        >>> [function.title for function in benchmarks.suite("shifted", dim=5)[8:11]]
        ['rastrigin', 'ackley', 'griewank']
    """
    if _is_outside(name, instance):
        return _suites.members(name, dim, instance)
    return [get(key, dim if is_scalable(key) else None, suite=name) for key in CLASSIC]


def _is_outside(suite: str, instance: object) -> bool:
    is_outside = _checks.choice("suite", suite, _ALL_SUITES) in _suites.OUTSIDE
    if instance is not None and not is_outside:
        raise ValueError(f"instance is for bbob; shift moves the functions of {suite!r}")
    return is_outside
