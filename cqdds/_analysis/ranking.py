"""The methods' ranks across the problems, and their wins, ties and losses."""

from typing import Any

import numpy as np

from cqdds import stats
from cqdds._analysis import analysis
from cqdds._analysis.analysis import METRICS, Grid
from cqdds._analysis.table import Table
from cqdds._base.checks import Floats
from cqdds._base.moments import median, merge_ties
from cqdds._base.wording import listed

OUTCOMES = ("wins", "ties", "losses")


def rank_table(grid: Grid) -> Table:
    """Rank the methods over the problems on which every method has a result."""
    columns = ["method", "friedman_rank"]
    columns += [f"{metric}_{name}" for metric in METRICS for name in (*OUTCOMES, "rank")]
    table = Table(columns, [])
    if functions := grid.complete_functions():
        figures = np.array([_figures(grid, function) for function in functions])
        values: list[Any] = [
            grid.methods,
            stats.friedman(median_ranks(grid)).ranks.tolist(),
        ]
        for index in range(len(METRICS)):
            counts = outcome_counts(figures[:, :, index])
            values += [*counts.tolist(), outcome_ranks(counts).mean(axis=0).tolist()]
        table = Table(columns, zip(*values, strict=True))
    table.notes = left_out_note(grid)
    return table


def _figures(grid: Grid, function: str) -> Floats:
    """Return each method's mean, best, deviation and median of the errors.

    A mean or a best that no other beats at their printed digits is set to the lowest.
    """
    figures = np.array(list(map(analysis.figures, _errors_with_ties(grid, function))))
    if grid.resolutions[function].between(*grid.methods):
        for column in figures.T[:2]:
            errors = dict(zip(grid.methods, column, strict=True))
            column[~grid.defeats(function, errors).any(axis=1)] = np.fmin.reduce(column)
    return figures


def _errors_with_ties(grid: Grid, function: str) -> list[Floats]:
    """Return each method's errors, with those that differ only by rounding made equal.

    Errors are compared because the first five digits of a cost may all be the minimum's.
    """
    samples = [grid.costs(function, method) for method in grid.methods]
    even = merge_ties(np.concatenate(samples), grid.unit(function))
    with np.errstate(over="ignore"):
        even -= grid.minimum(function) or 0
    return np.split(even, np.cumsum(list(map(len, samples)))[:-1])


def median_ranks(grid: Grid) -> Floats:
    """Rank the methods' median errors, in an array of (complete problems, methods).

    A rank is 1, plus 1 for each method that is better and 1/2 for each that ties.
    """
    rows = []
    for function in grid.complete_functions():
        errors = {
            method: median(grid.errors(function, method)) for method in grid.methods
        }
        loses = grid.defeats(function, errors)
        rows.append((len(errors) + 1 + loses.sum(axis=1) - loses.sum(axis=0)) / 2)
    return np.array(rows).reshape(len(rows), len(grid.methods))


def left_out(grid: Grid) -> dict[str, list[str]]:
    """The problems that ranks leave out, each with the methods that have no result."""
    lacking = {
        function: [m for m in grid.methods if not grid.finished(function, m)]
        for function in grid.functions
    }
    return {function: methods for function, methods in lacking.items() if methods}


def left_out_note(grid: Grid) -> tuple[str, ...]:
    by_cause: dict[str, list[str]] = {}
    for function, methods in left_out(grid).items():
        by_cause.setdefault(listed(methods), []).append(function)
    return tuple(
        f"Ranks leave out {listed(functions, None)}, for want of a result from {cause}."
        for cause, functions in by_cause.items()
    )


def outcome_counts(values: Floats) -> np.ndarray:
    """Table 13: how often each column is lowest alone, lowest with others, or neither.

    Values tie if they print alike, to five digits.
    """
    even = [merge_ties(row) for row in np.fmin(values, np.inf)]
    rounded = np.array([[float(f"{value:.5g}") for value in row] for row in even])
    is_lowest = rounded == rounded.min(axis=1, keepdims=True)
    is_alone = is_lowest.sum(axis=1, keepdims=True) == 1
    outcomes = [is_lowest & is_alone, is_lowest & ~is_alone, ~is_lowest]
    return np.asarray(np.sum(outcomes, axis=1))


def outcome_ranks(counts: np.ndarray) -> np.ndarray:
    """Table 14: dense ranks by most wins, most ties and fewest losses."""
    from scipy.stats import rankdata

    return np.asarray(rankdata(counts * np.array([[-1], [-1], [1]]), "dense", axis=1))
