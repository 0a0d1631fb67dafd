"""The test of whether a method does well only with the minimum near the box's centre.

Following Kudela (2022), the method runs on pairs of problems that differ only in where
the minimum lies: almost at the centre, or moved well away from it. Each pair gives

    loss = log10(error with the minimum moved / error with it central).

The verdict comes from the mean loss and its 95% confidence interval. The test's problems
and budget do not depend on the study's, so a verdict is a property of the method alone.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from cqdds._analysis.table import Table
from cqdds._methods.rules import StopRules
from cqdds._problem.benchmark import Placed
from cqdds._problem.space import Space
from cqdds._storage.store import PROBE
from cqdds._storage.trial import Trial
from cqdds._study.cell import Cell
from cqdds._study.entries import Problem, StudyMethod

# The number of variables of each test problem.
_DIM = 10
# The evaluations of each trial. A biased method's loss grows with the budget, while an
# unbiased method's stays constant. With half this budget their losses overlap.
_BUDGET = 2000
# The size of the shift, as `Placed` takes it. The central minimum is shifted slightly,
# because an unbiased method may happen to evaluate the exact centre.
_SHIFTS = {"central": 0.01, "moved": 1.0}


@dataclass(frozen=True)
class _Test:
    """One version of the test: its problems, and the thresholds of its verdict."""

    # Stored trials are identified by their problems' names, so a test with other problems
    # needs another prefix.
    prefix: str
    functions: tuple[str, ...]
    directions: int  # the number of random shift directions for each function
    # Smaller errors are raised to this. The error at the box's centre is larger, and for
    # a method that solves both problems, further digits would only add noise.
    solved: float
    # The largest ratio of errors that is not called a bias. Every method loses a little,
    # because more of the box is far from a moved minimum.
    harmless: float
    # For a verdict of bias, the ratio's whole confidence interval must be above this.
    least_bias: float
    caveat: str = ""  # appended to the verdict

    def name(self, function: str, direction: int, position: str) -> str:
        return f"{PROBE}{self.prefix}{function}-{direction}-{position}"

    def probes(self) -> dict[str, tuple[str, int, str]]:
        """Return the test's problems by name. Each central one precedes its moved one."""
        keys = product(self.functions, range(self.directions), _SHIFTS)
        return {self.name(*key): key for key in keys}


# Functions with narrow valleys are excluded. An unbiased method stalls in a valley, and
# its error then grows with the distance to the minimum, which would look like a bias.
_TEST = _Test("2/", ("F1", "F9", "F10", "F11"), 6, solved=1e-3, harmless=5, least_bias=3)
# The test whose trials stores of format version 2 hold. It is only read, never run.
_SHORT_TEST = _Test(
    "",
    ("F1", "F3", "F4", "F9", "F10", "F11"),
    4,
    solved=1e-8,
    harmless=3,
    least_bias=2,
    caveat=" These stored trials are short; test it again for a sharper verdict.",
)


def probes(methods: Mapping[str, StudyMethod], root_seed: int) -> list[Cell]:
    """Return the cells of the test. Each needs one trial."""
    cells, rules = [], StopRules(maxfev=_BUDGET)
    for name, (function, direction, position) in _TEST.probes().items():
        placed = Placed(function, _DIM, direction, _SHIFTS[position])
        problem = Problem(placed, Space(placed.bounds))
        cells += [
            Cell(name, method, problem, settings, rules, root_seed)
            for method, settings in methods.items()
        ]
    return cells


def verdicts(trials: Iterable[Trial]) -> Table:
    """Return a table with a row for each method that has all the trials of a test."""
    by_method: dict[str, dict[str, Trial]] = defaultdict(dict)
    for trial in trials:
        by_method[trial.method][trial.function] = trial
    rows = []
    for method, own in by_method.items():
        for test in (_TEST, _SHORT_TEST):
            if test.probes().keys() <= own.keys():
                rows.append(_row(method, test, [own[name] for name in test.probes()]))
                break
    return Table(("method", "loss", "low", "high", "biased", "verdict"), rows)


def _row(method: str, test: _Test, trials: list[Trial]) -> tuple[Any, ...]:
    if errors := [trial.error for trial in trials if trial.error]:
        verdict = (
            f"{method} could not be tested for centre bias: it failed with {errors[0]}."
        )
        return method, math.nan, math.nan, math.nan, False, verdict
    loss, low, high = _loss(test, trials)
    is_large = 10**loss > test.harmless
    is_sure = 10**low > test.least_bias
    unsettled = ", which is too uncertain to settle it"
    if is_large and is_sure:
        finding, remark = "is biased", ""
    elif is_large and low > 0:
        finding, remark = "may be biased", unsettled
    elif 10**high > test.harmless:
        finding, remark = "shows no bias", unsettled
    else:
        finding = "shows no bias"
        remark = f", and up to {test.harmless} is harmless" if low > 0 else ""
    verdict = (
        f"{method} {finding} towards the centre: with the minima moved away from it, "
        f"its errors are {_factor(loss)} times as large (95% interval {_factor(low)} "
        f"to {_factor(high)}){remark}.{test.caveat}"
    )
    return method, loss, low, high, is_large and is_sure, verdict


def _loss(test: _Test, trials: list[Trial]) -> tuple[float, float, float]:
    """Return the mean loss, and the ends of its 95% interval by Student's t."""
    from scipy.special import stdtrit

    decades = np.log10([max(trial.cost, test.solved) for trial in trials])
    losses = (decades[1::2] - decades[::2]).reshape(-1, test.directions)
    # The functions are fixed strata, so only the variance within each is sampling error.
    error = math.sqrt(losses.var(axis=1, ddof=1).mean() / losses.size)
    loss = float(losses.mean())
    freedom = losses.size - len(losses)
    margin = float(stdtrit(freedom, 0.975)) * error
    return loss, loss - margin, loss + margin


def _factor(decades: float) -> str:
    """Format 10**decades to two significant digits."""
    return f"{float(f'{10**decades:.2g}'):,g}"
