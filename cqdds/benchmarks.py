"""Test problems with known minima: the paper's 23, BBOB, CEC and engineering designs."""

from collections.abc import Iterable
from typing import Any, Literal, overload

import numpy as np

from cqdds._base import checks as _checks
from cqdds._problem import suites as _suites
from cqdds._problem.benchmark import SUITES, Benchmark, is_scalable
from cqdds._problem.benchmark_table import CLASSIC
from cqdds._problem.engineering import DESIGNS as _DESIGNS
from cqdds._problem.engineering import Design as _Design
from cqdds._problem.problem import Problem

__all__ = ["Benchmark", "get", "suite"]

_NAMES = {name.lower(): name for name in CLASSIC} | {
    entry.title: name for name, entry in CLASSIC.items()
}
_DEFAULT_DIM = 30
_ALL_SUITES = (*SUITES, *_suites.OUTSIDE, "engineering")
# The suites whose members are `Problem` objects.
_Outside = Literal["bbob", "cec2017", "cec2022", "engineering"]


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
    """Return one test function.

    Args:
        name: Its number, such as ``"F9"``, or for the paper's functions its title, such
            as ``"rastrigin"``; or the name of an engineering design, such as
            ``"spring"``. Letter case does not matter.
        dim: The number of variables. F1-F13 take any, and have 30 unless given; F14-F23
            have a fixed number. BBOB takes 2 to 1,000, CEC 2017 takes 10, 30, 50 or 100,
            and CEC 2022 takes 10 or 20; all three have 10 unless given.
        shift: For the paper's functions, a seed that moves the minimum to a point in the
            central 80% of the box. F8 and F14-F23 may fall lower outside their box, so
            it moves with them.
        suite: The name of one of the suites that `suite` lists.
        instance: Which of a BBOB function's shifted and rotated forms; 1 unless given.

    Returns:
        A `Benchmark` for the paper's functions, and otherwise a `Problem`. Either can be
        called, and has ``bounds`` and ``minimum``. A problem of BBOB or CEC has a name
        such as ``bbob-f3-i1-d10``. A design also has its ``constraints`` and
        ``integrality``, a best known point ``argmin``, and its ``source``.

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
    if suite == "engineering" or (suite == "classic" and key in _DESIGNS):
        return _design(key, dim, shift)
    if key not in _NAMES:
        titles = ", ".join([*(entry.title for entry in CLASSIC.values()), *_DESIGNS])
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
    """Return all the functions of one suite.

    Args:
        name: One of these.

            - ``"classic"``: F1 to F23 of Yao, Liu and Lin (1999), in their usual forms.
            - ``"paper"``: the same, but as the paper's tables were computed: F6 has no
              floor, and one coefficient of F20 is 0.1415 in place of 0.1451.
            - ``"shifted"``: the classic forms with ``shift=0``, which moves each minimum.
            - ``"bbob"``: the 24 of Hansen, Finck, Ros and Auger (2009). It needs ``ioh``.
            - ``"cec2017"``: the 29 of Awad et al. (2016), whose f2 was withdrawn. It
              needs ``minionpy``.
            - ``"cec2022"``: the 12 of Kumar et al. (2021). It needs ``minionpy``.
            - ``"engineering"``: six design problems with constraints or integers:
              ``pressure-vessel``, ``welded-beam``, ``spring``, ``speed-reducer``,
              ``three-bar-truss`` and ``gear-train``.
        dim: As for `get`. Functions with a fixed number of variables keep it.
        instance: For BBOB, one instance or several, such as ``range(1, 6)``. Each is a
            problem of its own.

    Returns:
        A list of what `get` returns, which `study` takes as its problems.

    Example:
        >>> from cqdds import benchmarks
        >>> [function.title for function in benchmarks.suite("shifted", dim=5)[8:11]]
        ['rastrigin', 'ackley', 'griewank']
    """
    if _is_outside(name, instance):
        return _suites.members(name, dim, instance)
    if name == "engineering":
        return list(map(_Design, _DESIGNS))
    return [get(key, dim if is_scalable(key) else None, suite=name) for key in CLASSIC]


def _design(name: str, dim: int | None, shift: int | None) -> Problem:
    design = _Design(_checks.choice("an engineering design", name, _DESIGNS))
    if shift is not None:
        raise ValueError(f"shift is for the paper's functions, not for {name}")
    if dim is not None and _checks.count("dim", dim) != design.dim:
        raise ValueError(f"{name} always has {design.dim} variables, but dim is {dim}")
    return design


def _is_outside(suite: str, instance: object) -> bool:
    is_outside = _checks.choice("suite", suite, _ALL_SUITES) in _suites.OUTSIDE
    if instance is not None and not is_outside:
        advice = f"; shift moves the functions of {suite!r}" if suite in SUITES else ""
        raise ValueError(f"instance is for bbob{advice}")
    return is_outside
