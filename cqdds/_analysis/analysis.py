"""Trials by problem and method, and the statistics of each problem."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import count, product
from typing import Any, NamedTuple

import numpy as np

from cqdds import stats
from cqdds._analysis.competitions import Task
from cqdds._analysis.table import Table
from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._base.moments import mean_and_std, median, merge_ties, merge_ties_between
from cqdds._base.wording import listed
from cqdds._problem import suites
from cqdds._storage.trial import Trial

# The significance level of every test.
SIGNIFICANCE = 0.05
# The statistics by which the paper's Tables 13-14 count wins, ties and losses.
METRICS = ("mean", "best", "std")
# The verdict when the samples are too small for any outcome to be significant.
TOO_FEW = "too few trials"
# The typical size of a BBOB or CEC minimum. An error is a cost minus that minimum, so it
# carries the rounding error of a number of this size.
_SUITE_SIZE = 1000


class Resolution(NamedTuple):
    """How finely the errors on one problem can be told apart."""

    # An error up to this counts as zero.
    solved: float = 0
    # Formats that apply to every method. Only pickles from before 0.4.0 have any.
    roundings: tuple[str, ...] = ()
    # (method, format) pairs: the format, such as ".5e", that its errors were printed in.
    formats: tuple[tuple[str, str], ...] = ()

    def between(self, *methods: str) -> tuple[str, ...]:
        """Return the formats to round to when these methods are compared."""
        own = {form for method, form in self.formats if method in methods}
        return tuple(sorted(own.union(self.roundings), reverse=True))


class Grid:
    """Trials by problem and method."""

    def __init__(
        self, trials: Iterable[Trial], functions: Sequence[str], methods: Sequence[str]
    ) -> None:
        self.functions, self.methods = dict.fromkeys(functions), dict.fromkeys(methods)
        self.cells: dict[tuple[str, str], list[Trial]] = defaultdict(list)
        for trial in trials:
            self.cells[trial.function, trial.method].append(trial)
        self.resolutions = {
            function: Resolution(suites.SOLVED if suites.NAME.fullmatch(function) else 0)
            for function in functions
        }
        # Which function of a suite each problem is, where that is known.
        self.tasks = {
            function: Task(name[1], int(name[2]), int(name[4]))
            for function in functions
            if (name := suites.NAME.fullmatch(function))
        }

    def finished(self, function: str, method: str) -> list[Trial]:
        checks.choice("function", function, self.functions)
        checks.choice("method", method, self.methods)
        return [t for t in self.cells.get((function, method), ()) if t.error is None]

    def costs(self, function: str, method: str, beside: str | None = None) -> Floats:
        """Return the final costs, with those of solved trials set to the minimum.

        For a comparison with the method `beside`, they are also rounded to the digits
        that both methods' files printed. No third method affects that.
        """
        costs = np.array([trial.cost for trial in self.finished(function, method)])
        resolution = self.resolutions[function]
        if not any(resolution) or (least := self.minimum(function)) is None:
            return costs
        if beside is not None and (forms := resolution.between(method, beside)):
            costs = _rounded(costs - least, forms) + least
        solved = resolution.solved
        is_solved = (least - solved <= costs) & (costs <= least + solved)
        return np.where(is_solved, least, costs)

    def defeats(self, function: str, errors: dict[str, float]) -> np.ndarray:
        """Return a matrix that is true where the row's method loses to the column's.

        `errors` has one figure for each method, such as its median error. Each pair is
        compared at the digits that both printed, so ties need not be transitive.
        """
        resolution, unit = self.resolutions[function], self.unit(function)
        least = self.minimum(function) or 0
        values = np.fmin(list(errors.values()), np.inf)
        formats = [[resolution.between(a, b) for b in errors] for a in errors]
        loses = np.zeros((len(errors), len(errors)), bool)
        for forms in {forms for row in formats for forms in row}:
            even = merge_ties(_rounded(values, forms), max(unit, abs(least)))
            is_used = np.array([[own == forms for own in row] for row in formats])
            loses |= is_used & (even[:, None] > even)
        return loses

    def errors(self, function: str, method: str) -> Floats:
        """Return the costs minus the minimum, or the costs if no minimum is known."""
        with np.errstate(over="ignore"):
            return self.costs(function, method) - (self.minimum(function) or 0)

    def on(self, function: str) -> list[Trial]:
        """Return every method's finished trials on one problem."""
        return [t for method in self.methods for t in self.finished(function, method)]

    def minimum(self, function: str) -> float | None:
        """The problem's least cost, where that is known."""
        trials = (t for method in self.methods for t in self.finished(function, method))
        return next((t._minimum for t in trials if t._minimum is not None), None)

    def unit(self, function: str) -> float:
        """Return the absolute scale that `merge_ties` uses for costs near zero.

        Costs tie if they differ by rounding error, relative to the larger of their size
        and this scale. The scale is 1, or the largest error of a first evaluation if that
        is smaller. With no known minimum it is 0, so that the tolerance is purely
        relative.
        """
        if (minimum := self.minimum(function)) is None:
            return 0
        if self.resolutions[function].solved:
            return _SUITE_SIZE
        starts = [t._curve[:1] for t in self.on(function) if t._curve is not None]
        costs = np.concatenate([[minimum], *starts])
        return min(1, float(costs[np.isfinite(costs)].max()) - minimum)

    def undercut_note(self, functions: Iterable[str]) -> tuple[str, ...]:
        """Return a note if any cost is below its problem's stated minimum."""
        undercut = [
            function
            for function in functions
            if (least := self.minimum(function)) is not None
            and min(t.cost for t in self.on(function)) < least - 1e-8 * max(1, abs(least))
        ]
        note = f"Some costs on {listed(undercut)} are below the stated minimum."
        return (note,) if undercut else ()

    def complete_functions(self) -> list[str]:
        """Return the problems on which every method has a finished trial."""
        return [
            f for f in self.functions if all(self.finished(f, m) for m in self.methods)
        ]


def _rounded(errors: Floats, forms: Sequence[str]) -> Floats:
    for form in forms:
        errors = np.array([float(format(error, form)) for error in errors.tolist()])
    return errors


def summary(grid: Grid, of_errors: bool = False) -> Table:
    columns = ("function", "method", *METRICS, "median", "nfev", "trials", "failed")
    rows = []
    for function, method in product(grid.functions, grid.methods):
        if not (trials := grid.cells.get((function, method))):
            continue
        finished = grid.finished(function, method)
        spent = [trial.nfev for trial in finished if trial.nfev is not None]
        nfev = round(sum(spent) / len(spent)) if spent else None
        moments = figures((grid.errors if of_errors else grid.costs)(function, method))
        failed = len(trials) - len(finished)
        rows.append((function, method, *moments, nfev, len(finished), failed))
    return Table(columns, rows)


def figures(costs: Floats) -> tuple[float, float, float, float]:
    """Return the mean, the best, the standard deviation and the median."""
    if not len(costs):
        return math.nan, math.nan, math.nan, math.nan
    mean, std = mean_and_std(costs)
    return mean, float(costs.min()), std, median(costs)


def comparison(grid: Grid, reference: str) -> Table:
    """Test the reference against the others, with Holm's correction per problem."""
    checks.choice("reference", reference, grid.methods)
    rows = [row for f in grid.functions for row in _tests_on(grid, f, reference)]
    columns = ("function", "method", "t", "p", "d", "g", "p_ranks", "p_holm", "verdict")
    table = Table(columns, rows)
    if undecided := [row["function"] for row in table if row["verdict"] == TOO_FEW]:
        others = len(grid.methods) - 1
        needed = next(n for n in count(2) if others * _least_p(n, n) < SIGNIFICANCE)
        where = "" if len(undecided) == len(table) else f" on {listed(undecided)}"
        table.notes = (
            f"Too few trials{where}: no outcome could be significant. "
            f"With {others + 1} methods, each needs at least {needed}.",
        )
    return table


def _tests_on(grid: Grid, function: str, reference: str) -> Iterator[tuple[Any, ...]]:
    unit = grid.unit(function)
    others = [m for m in grid.methods if m != reference and grid.finished(function, m)]
    if not grid.finished(function, reference) or not others:
        return
    pairs = [
        merge_ties_between(
            grid.costs(function, reference, beside=other),
            grid.costs(function, other, beside=reference),
            unit,
        )
        for other in others
    ]
    tests = [stats.rank_sum(a, b) for a, b in pairs]
    least = [_least_p(len(a), len(b)) for a, b in pairs]
    # With ties the p-value is approximate, and may fall below any that is possible.
    raw = np.maximum([test.pvalue for test in tests], least).tolist()
    corrected, at_best = stats.holm(raw).tolist(), stats.holm(least)
    for at, method in enumerate(others):
        verdict = "no difference" if at_best[at] < SIGNIFICANCE else TOO_FEW
        if corrected[at] < SIGNIFICANCE:
            verdict = "better" if tests[at].statistic < 0 else "worse"
        moments = _moment_tests(*pairs[at])
        yield function, method, *moments, raw[at], corrected[at], verdict


def _least_p(m: int, n: int) -> float:
    """Return the smallest two-sided p-value of the rank-sum test: 2 / C(m + n, m)."""
    # For large samples it is negligible, and slow to compute.
    return 0.0 if min(m, n) > 500 else 2 / math.comb(m + n, m)


def _moment_tests(a: Floats, b: Floats) -> tuple[float, ...]:
    """Return t, its p-value, Cohen's d and Hedges' g, or NaN where they are undefined."""
    if min(len(a), len(b)) < 2 or not np.isfinite([*a, *b]).all():
        return (math.nan,) * 4
    return *stats.t_test(a, b), stats.cohens_d(a, b), stats.hedges_g(a, b)
