"""From trials to tables of statistics."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np

from cqdds import stats
from cqdds._analysis.table import Table
from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._base.moments import mean_and_std, median
from cqdds._storage.trial import Trial

SIGNIFICANCE = 0.05
METRICS = ("mean", "best", "std")
OUTCOMES = ("wins", "ties", "losses")


class Grid:
    """Trials by problem and method."""

    def __init__(
        self, trials: Iterable[Trial], functions: Sequence[str], methods: Sequence[str]
    ) -> None:
        self.functions, self.methods = dict.fromkeys(functions), dict.fromkeys(methods)
        self.cells: dict[tuple[str, str], list[Trial]] = defaultdict(list)
        for trial in trials:
            self.cells[trial.function, trial.method].append(trial)

    def finished(self, function: str, method: str) -> list[Trial]:
        checks.choice("function", function, self.functions)
        checks.choice("method", method, self.methods)
        return [t for t in self.cells.get((function, method), ()) if t.error is None]

    def costs(self, function: str, method: str) -> Floats:
        return np.array([trial.cost for trial in self.finished(function, method)])

    def complete_functions(self) -> list[str]:
        """Those on which every method has a result."""
        return [
            f for f in self.functions if all(self.finished(f, m) for m in self.methods)
        ]


def summary(grid: Grid) -> Table:
    columns = ("function", "method", *METRICS, "median", "nfev", "trials", "failed")
    rows = []
    for function, method in product(grid.functions, grid.methods):
        if not (trials := grid.cells.get((function, method))):
            continue
        finished = grid.finished(function, method)
        spent = [trial.nfev for trial in finished if trial.nfev is not None]
        nfev = round(sum(spent) / len(spent)) if spent else None
        figures = _figures(grid.costs(function, method))
        failed = len(trials) - len(finished)
        rows.append((function, method, *figures, nfev, len(finished), failed))
    return Table(columns, rows)


def _figures(costs: Floats) -> tuple[float, float, float, float]:
    """Those of METRICS, then the median."""
    if not len(costs):
        return math.nan, math.nan, math.nan, math.nan
    mean, std = mean_and_std(costs)
    return mean, float(costs.min()), std, median(costs)


def comparison(grid: Grid, reference: str) -> Table:
    """Holm's correction is over the methods on one problem."""
    checks.choice("reference", reference, grid.methods)
    rows = []
    for function in grid.functions:
        ours = grid.costs(function, reference)
        others = {
            method: grid.costs(function, method)
            for method in grid.methods
            if method != reference and len(ours) and grid.finished(function, method)
        }
        tests = [stats.rank_sum(ours, theirs) for theirs in others.values()]
        corrected = stats.holm([test.pvalue for test in tests]).tolist() if tests else []
        for method, test, p in zip(others, tests, corrected, strict=True):
            side = "better" if test.statistic < 0 else "worse"
            verdict = side if p < SIGNIFICANCE else "no difference"
            moments = _moment_tests(ours, others[method])
            rows.append((function, method, *moments, test.pvalue, p, verdict))
    columns = ("function", "method", "t", "p", "d", "g", "p_ranks", "p_holm", "verdict")
    return Table(columns, rows)


def _moment_tests(a: Floats, b: Floats) -> tuple[float, ...]:
    if min(len(a), len(b)) < 2 or not np.isfinite([*a, *b]).all():
        return (math.nan,) * 4
    return *stats.t_test(a, b), stats.cohens_d(a, b), stats.hedges_g(a, b)


def standings(grid: Grid) -> Table:
    """Over the problems on which every method has a result."""
    columns = ["method", "friedman_rank"]
    columns += [f"{metric}_{name}" for metric in METRICS for name in (*OUTCOMES, "rank")]
    figures = figure_grid(grid)
    if not len(figures):
        return Table(columns, [])
    values: list[Any] = [grid.methods, friedman(grid).ranks.tolist()]
    for index in range(len(METRICS)):
        counts = outcome_counts(figures[:, :, index])
        values += [*counts.tolist(), outcome_ranks(counts).mean(axis=0).tolist()]
    return Table(columns, zip(*values, strict=True))


def figure_grid(grid: Grid) -> Floats:
    """Shape (complete problems, methods, METRICS and the median)."""
    functions = grid.complete_functions()
    figures = [_figures(grid.costs(f, m)) for f in functions for m in grid.methods]
    return np.array(figures).reshape(len(functions), len(grid.methods), 4)


def friedman(grid: Grid) -> stats.Ranking:
    """On each problem's medians."""
    return stats.friedman(np.fmin(figure_grid(grid)[:, :, -1], np.inf))


def outcome_counts(values: Floats) -> np.ndarray:
    """Table 13: how often each column is lowest alone, lowest with others, or neither.

    Values tie if they print alike, to five digits.
    """
    rounded = np.fmin(
        [[float(f"{value:.5g}") for value in row] for row in values], np.inf
    )
    is_lowest = rounded == rounded.min(axis=1, keepdims=True)
    is_alone = is_lowest.sum(axis=1, keepdims=True) == 1
    outcomes = [is_lowest & is_alone, is_lowest & ~is_alone, ~is_lowest]
    return np.asarray(np.sum(outcomes, axis=1))


def outcome_ranks(counts: np.ndarray) -> np.ndarray:
    """Table 14: dense ranks by most wins, most ties and fewest losses."""
    from scipy.stats import rankdata

    return np.asarray(rankdata(counts * np.array([[-1], [-1], [1]]), "dense", axis=1))
