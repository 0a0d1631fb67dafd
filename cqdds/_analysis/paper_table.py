"""The table for a paper: means, deviations and verdicts, with their totals."""

import math
from collections import Counter
from typing import Any

import numpy as np

from cqdds import stats
from cqdds._analysis.analysis import SIGNIFICANCE, TOO_FEW, Grid
from cqdds._analysis.ranking import left_out_note, median_ranks
from cqdds._analysis.table import Best, Figures, Table
from cqdds._base.moments import mean_and_std
from cqdds._base.wording import counted, listed

_MARKS = {"better": "+", "no difference": "≈", "worse": "−"}


def for_a_paper(grid: Grid, reference: str, tests: Table) -> Table:
    """A row for each problem and a column for each method, then totals."""
    verdicts = {(row["function"], row["method"]): row["verdict"] for row in tests}
    rows: list[list[Any]] = [[f, *_estimates(grid, f, verdicts)] for f in grid.functions]
    totals: list[list[Any]] = []
    if tests:
        tallies = Counter((row["method"], row["verdict"]) for row in tests)
        totals.append(["wins/ties/losses", *(_tally(tallies, m) for m in grid.methods)])
    if len(ranked := median_ranks(grid)) and len(grid.methods) > 1:
        ranks = stats.friedman(ranked).ranks
        cells = [(Best if r == ranks.min() else Figures)(f"{r:.2f}") for r in ranks]
        totals.append(["mean rank", *cells])
    # The rows are dicts, so the first title must differ from every method's name.
    corner = "function " if "function" in grid.methods else "function"
    table = Table([corner, *grid.methods], rows + totals)
    table._totals = len(totals)
    unknown = [f for f in grid.functions if grid.minimum(f) is None]
    measure = "error"
    if len(unknown) == len(grid.functions):
        measure = "cost"
    elif unknown:
        measure += f" (cost on {listed(unknown, None)}, with no known minimum)"
    legend = f"Mean ± standard deviation of the final {measure}; the lowest mean is bold."
    if any(verdict != TOO_FEW for verdict in verdicts.values()):
        legend += (
            f" By the rank-sum test at {SIGNIFICANCE}, with Holm's correction in each "
            f"row, {reference} wins (+), ties (≈) or loses (−)."
        )
    failed = sum(t.error is not None for cell in grid.cells.values() for t in cell)
    failures = [f"Left out: {counted(failed, 'failed trial')}."] if failed else []
    table.notes = (legend, *failures, *tests.notes, *left_out_note(grid))
    table.notes += grid.undercut_note(grid.functions)
    return table


def _estimates(
    grid: Grid, function: str, verdicts: dict[tuple[str, str], str]
) -> list[Figures | None]:
    """Return each method's cell for one problem: mean ± deviation, and a verdict mark."""
    cells: dict[str, Figures | None] = {
        method: Figures("failed") if (function, method) in grid.cells else None
        for method in grid.methods
    }
    moments = {
        method: mean_and_std(costs)
        for method in grid.methods
        if len(costs := grid.costs(function, method))
    }
    if moments:
        origin = grid.minimum(function) or 0
        means = {method: mean - origin for method, (mean, _) in moments.items()}
        is_beaten = grid.defeats(function, means).any(axis=1)
        are_best = ~is_beaten & (np.array(list(means.values())) < np.inf)
        for (method, (mean, std)), is_best in zip(moments.items(), are_best, strict=True):
            spread = "" if math.isnan(std) else f" ± {std:.1e}"
            mark = _MARKS.get(verdicts.get((function, method), ""), "")
            text = f"{mean - origin:.2e}{spread} {mark}".rstrip()
            cells[method] = Best(text) if is_best else Figures(text)
    return list(cells.values())


def _tally(tallies: Counter[tuple[str, str]], method: str) -> Figures | None:
    counts = [tallies[method, verdict] for verdict in _MARKS]
    if any(counts):
        return Figures("/".join(map(str, counts)))
    return Figures(TOO_FEW) if tallies[method, TOO_FEW] else None
