"""Whether the methods' ranks across the problems differ by more than chance."""

import math
from itertools import combinations
from typing import Any

import numpy as np

from cqdds import stats
from cqdds._analysis.analysis import SIGNIFICANCE, Grid
from cqdds._analysis.ranking import left_out_note, median_ranks
from cqdds._analysis.table import Table
from cqdds._base.checks import Floats
from cqdds._base.wording import counted

TOO_FEW_PROBLEMS = "too few problems"


def overall_test(grid: Grid) -> dict[str, Any]:
    """Return Friedman's and Iman and Davenport's tests of whether the methods differ.

    The statistics are NaN with fewer than three methods or two problems.
    """
    ranked = median_ranks(grid)
    values = [math.nan] * 4
    if len(ranked):
        values = [*stats.friedman(ranked)[1:], *stats.iman_davenport(ranked)]
    names = ("chi_square", "p_friedman", "f", "p_iman_davenport")
    return {"problems": len(ranked), **dict(zip(names, values, strict=True))}


def pairs(grid: Grid) -> Table:
    """Each pair's difference in mean rank, tested as in Demšar (2006), section 3.2.2."""
    columns = ("method", "other", "difference", "z", "p", "p_holm", "verdict")
    ranked, methods = median_ranks(grid), list(grid.methods)
    table = Table(columns, [])
    if len(ranked) and len(methods) > 1:
        ranks = stats.friedman(ranked).ranks
        first, second = np.array(list(combinations(range(len(methods)), 2))).T
        gaps = ranks[first] - ranks[second]
        z = gaps / _standard_error(*ranked.shape)
        p, least = _sign_test(ranked) if len(methods) == 2 else _z_tests(z, *ranked.shape)
        corrected = stats.holm(p)
        verdicts = np.select(
            [corrected >= SIGNIFICANCE, gaps < 0],
            ["no difference" if least < SIGNIFICANCE else TOO_FEW_PROBLEMS, "better"],
            "worse",
        )
        names = np.array(methods, object)
        values = names[first], names[second], gaps, z, p, corrected, verdicts
        table = Table(columns, zip(*(v.tolist() for v in values), strict=True))
        table.notes = _test_notes(grid, least >= SIGNIFICANCE)
    table.notes += left_out_note(grid)
    return table


def _standard_error(problems: int, methods: int) -> float:
    """Return the standard error of a difference of two mean ranks, under the null."""
    return math.sqrt(methods * (methods + 1) / (6 * problems))


def _z_tests(z: Floats, problems: int, methods: int) -> tuple[Floats, float]:
    """Return the p-values, and the smallest corrected one that any outcome could give."""
    from scipy.stats import norm

    largest = (methods - 1) / _standard_error(problems, methods)
    return 2 * norm.sf(abs(z)), 2 * norm.sf(largest) * len(z)


def _sign_test(ranked: Floats) -> tuple[Floats, float]:
    """Return the exact p-value for two methods, and the smallest possible one."""
    from scipy.stats import binom

    wins, losses = (
        (ranked[:, 0] < ranked[:, 1]).sum(),
        (ranked[:, 0] > ranked[:, 1]).sum(),
    )
    p = min(1, 2 * binom.cdf(min(wins, losses), wins + losses, 0.5))
    return np.array([p], float), 2 * 0.5 ** len(ranked)


def _test_notes(grid: Grid, is_too_few: bool) -> tuple[str, ...]:
    test = overall_test(grid)
    kind = "The sign test" if len(grid.methods) == 2 else "Holm-corrected z tests"
    notes = [
        f"{kind} on the ranks of the medians on {counted(test['problems'], 'problem')}."
    ]
    if not math.isnan(test["f"]):
        notes.append(
            f"Friedman: χ² = {test['chi_square']:.4g}, p = {test['p_friedman']:.2g}. "
            f"Iman-Davenport: F = {test['f']:.4g}, p = {test['p_iman_davenport']:.2g}."
        )
    if is_too_few:
        notes.append("Too few problems: no outcome could set two methods apart.")
    return tuple(notes)


def critical_difference(grid: Grid, tests: Table) -> float:
    """Return the difference in mean rank above which Holm's test separates a pair."""
    from scipy.stats import norm

    undecided = sum(row["p_holm"] >= SIGNIFICANCE for row in tests)
    error = _standard_error(len(grid.complete_functions()), len(grid.methods))
    return float(norm.isf(SIGNIFICANCE / 2 / max(undecided, 1))) * error
