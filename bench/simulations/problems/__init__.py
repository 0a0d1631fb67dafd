"""Two disjoint sets of problems: `tuning` to choose constants, `reported` to quote.

Each has a module for each family, which lists its problems in `PROBLEMS`. The data of the
calibrations are synthetic: the model's output at chosen parameters, with seeded noise.
"""

from importlib import import_module

from bench.simulations.problem import Problem

FAMILIES = ("continuous", "mixed", "constrained")


def load(family: str, tuning: bool) -> list[Problem]:
    folder = "tuning" if tuning else "reported"
    return import_module(f"{__name__}.{folder}.{family}").PROBLEMS


def everything() -> list[Problem]:
    return [p for tuning in (True, False) for f in FAMILIES for p in load(f, tuning)]
