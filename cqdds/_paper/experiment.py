"""The paper's experiment: its settings, its published results, and agreement."""

import csv
import math
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

from cqdds import benchmarks
from cqdds._base import checks
from cqdds._methods.rivals import ALO, DFA, FA, PSO, QPSO, SCA, WOA
from cqdds._methods.settings import CQDDS, Settings

# The paper's number of independent runs of each method on each function.
TRIALS = 30

# The settings that come closest to each column of Tables 10-12, in the paper's order.
_COLUMNS: dict[str, Settings] = {
    "cqdds": CQDDS(in_band="zero"),
    "sca": SCA(),
    "dfa": DFA(),
    "alo": ALO(),
    "woa": WOA(movers=1, lagged=True),
    "fa": FA(alpha=0.67, decay=1),
    "qpso": QPSO(movers=1),
    "pso-damped": PSO(movers=1, damping=0.95),
    "pso": PSO(movers=1, inertia=0),
}
METHODS = tuple(_COLUMNS)

# In the report, a name that the library knows always stands for the library's settings.
# So a column that is run with other settings has a label of its own.
PRINTED, FITTED = "cqdds", "cqdds-fitted"


class Label(NamedTuple):
    column: str  # of the paper's tables
    note: str  # on its settings, for the report


LABELS = {
    PRINTED: Label("cqdds", "Algorithm 1 as printed"),
    FITTED: Label(
        "cqdds", "an in-band δ becomes 0, and agents start in [0, 1] on F1-F13"
    ),
    "sca": Label("sca", "standard; all agents move"),
    "dfa": Label("dfa", "standard; all agents move"),
    "alo": Label("alo", "standard; all agents move; walks approximated by a pool"),
    "woa-fitted": Label("woa", "one agent moves, and is evaluated before its move"),
    "fa-fitted": Label("fa", "all agents move, with α = 0.67 that never decays"),
    "qpso-one-agent": Label("qpso", "standard constants; one agent moves"),
    "pso-damped-one-agent": Label("pso-damped", "standard constants; one agent moves"),
    "pso-fitted": Label("pso", "one agent moves, with no inertia"),
}


def paper_settings(method: str, function: str = "F1") -> Settings:
    """Return the settings that come closest to a method's results in the paper.

    Those results are Tables 10-12 of Sengupta, Basak and Peters, "Chaotic Quantum Double
    Delta Swarm Algorithm using Chebyshev Maps" (2019). The paper does not state all its
    settings, so those of "cqdds", "woa", "fa" and "pso" are fitted to its tables.

    Args:
        method: A column of the tables: "cqdds", "sca", "dfa", "alo", "woa", "fa", "qpso",
            "pso-damped" or "pso".
        function: The benchmark's name. Only C-QDDS depends on it: on F1-F13 its agents
            start in [0, 1], and otherwise anywhere in the box.

    Returns:
        A settings object, to give to `minimize` or `study` as a method.

    Example:
        >>> paper_settings("cqdds", "F1").start, paper_settings("cqdds", "F16").start
        ('unit', 'box')
    """
    if method == "cqdds" and int(benchmarks.get(function).name[1:]) <= 13:
        return CQDDS(in_band="zero", start="unit")
    return _COLUMNS[checks.choice("method", method, _COLUMNS)]


def settings_of(label: str, function: str) -> Settings:
    """The settings behind one of `LABELS`."""
    return CQDDS() if label == PRINTED else paper_settings(LABELS[label].column, function)


@dataclass(frozen=True)
class Published:
    """One cell of Tables 10-12, and C-QDDS against it in Tables 15-17."""

    mean: float
    best: float
    std: float
    t: float
    d: float
    g: float


@cache
def published() -> dict[tuple[str, str], Published]:
    """Sengupta, Basak and Peters's published figures, keyed by function and method."""
    with Path(__file__).with_name("paper-results.csv").open(newline="") as file:
        return {
            (row.pop("function"), row.pop("method")): Published(
                **{name: float(text or "nan") for name, text in row.items()}
            )
            for row in csv.DictReader(file)
        }


def agrees(
    function: str,
    method: str,
    mean: float,
    std: float,
    trials: int,
    best: float = -math.inf,
) -> bool:
    """Whether a mean is within three combined standard errors of the paper's.

    One huge cost can inflate our standard error until any mean passes. So our `best`
    trial must also be within three of the paper's standard deviations above its mean.
    """
    cell = published()[function, method]
    error = math.hypot(std / math.sqrt(trials), cell.std / math.sqrt(TRIALS))
    # Table 12 is rounded to four decimals.
    rounding = 5e-5 if int(function[1:]) > 13 else 0
    are_means_close = abs(mean - cell.mean) <= 3 * error + rounding
    return are_means_close and best <= cell.mean + 3 * cell.std + rounding
