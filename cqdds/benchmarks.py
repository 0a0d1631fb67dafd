"""The paper's 23 test functions, compiled, in three suites."""

import numpy as np

from cqdds._base import checks as _checks
from cqdds._problem.benchmark import SUITES, Benchmark, is_scalable
from cqdds._problem.benchmark_table import CLASSIC

__all__ = ["Benchmark", "get", "suite"]

_NAMES = {name.lower(): name for name in CLASSIC} | {
    entry.title: name for name, entry in CLASSIC.items()
}
_DEFAULT_DIM = 30


def get(
    name: str, dim: int | None = None, shift: int | None = None, suite: str = "classic"
) -> Benchmark:
    """Return one function, by number ("F9") or by title ("rastrigin").

    Args:
        name: Letter case does not matter.
        dim: The number of variables of F1-F13; 30 unless given. The rest are fixed.
        shift: A seed that moves the minimum. The shifted suite's is 0 unless given.
        suite: "classic", "paper" (F6 and F20 as the paper computed them) or "shifted".
    """
    _checks.choice("suite", suite, SUITES)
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


def suite(name: str = "classic", dim: int | None = None) -> list[Benchmark]:
    """Return F1 to F23 of one suite. `dim` applies to F1-F13."""
    return [get(key, dim if is_scalable(key) else None, suite=name) for key in CLASSIC]
