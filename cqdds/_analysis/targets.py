"""Expected running times and empirical distributions, as COCO defines them.

A target is an error above the problem's minimum. See Hansen, Auger, Brockhoff and Tušar,
"Anytime performance assessment in blackbox optimization benchmarking" (2022).
"""

import math
from typing import NamedTuple

import numpy as np

from cqdds._analysis.analysis import Grid
from cqdds._analysis.table import Table
from cqdds._base.checks import Floats
from cqdds._base.wording import listed
from cqdds._storage.trial import MARKS, Trial

# COCO's 51 targets for an empirical distribution, from 1e-8 to 100.
ECDF_TARGETS = 10 ** (np.arange(-40, 11) / 5)
# The default targets of the table of running times.
TABLE_TARGETS = (1e1, 1e-1, 1e-3, 1e-5, 1e-8)
# The most checkpoints that a figure is drawn through.
_MOST_DRAWN = 60


class Distribution(NamedTuple):
    counts: Floats
    shares: dict[str, Floats]
    notes: tuple[str, ...]


def traced(grid: Grid, function: str, method: str) -> list[Trial]:
    """The finished trials that have a convergence curve."""
    return [t for t in grid.finished(function, method) if t._curve is not None]


def curve_of(trial: Trial) -> tuple[Floats, Floats]:
    """Return a trial's evaluation counts, and its best cost at each, to its end."""
    curve = np.empty(0) if trial._curve is None else trial._curve
    counts = MARKS[: len(curve)] if trial._counts is None else trial._counts
    return np.append(counts, trial.nfev or 1), np.append(curve, trial.cost)


def counts_for(trials: list[Trial]) -> Floats:
    """Return the evaluation counts at which to draw these trials' curves together.

    They are the trials' own checkpoints if all have some, thinned on a logarithmic scale,
    and otherwise the counts that studies use. They end with the longest trial.
    """
    longest = max(trial.nfev or 1 for trial in trials)
    checkpoints = [trial._counts for trial in trials if trial._counts is not None]
    counts = MARKS
    if len(checkpoints) == len(trials):
        counts = np.unique(np.concatenate(checkpoints))
        if len(counts) > _MOST_DRAWN:
            wanted = np.geomspace(counts[0], counts[-1], _MOST_DRAWN)
            counts = np.unique(counts[counts[:-1].searchsorted(wanted)])
    return np.append(counts[: counts.searchsorted(longest)], longest)


def curves(trials: list[Trial], counts: Floats) -> Floats:
    """Return each trial's best known cost at each count.

    It is infinite before a trial's first checkpoint, and constant after its end.
    """
    rows = [
        np.append(np.inf, costs)[own.searchsorted(counts, "right")]
        for own, costs in map(curve_of, trials)
    ]
    return np.array(rows)


def _errors(costs: Floats, origin: float) -> Floats:
    with np.errstate(over="ignore"):
        return costs - origin


def _origin(grid: Grid, function: str) -> float:
    """Return the cost that errors are measured from: the minimum, or the best found."""
    if (minimum := grid.minimum(function)) is not None:
        return minimum
    return min((t.cost for t in grid.on(function) if math.isfinite(t.cost)), default=0)


def _origin_note(grid: Grid, functions: list[str]) -> tuple[str, ...]:
    notes = grid.undercut_note(functions)
    if unknown := [f for f in functions if grid.minimum(f) is None]:
        notes += (
            f"No minimum is known for {listed(unknown)}, so targets are measured from "
            "the best cost of any trial.",
        )
    return notes


def running_times(grid: Grid, targets: Floats) -> Table:
    """Tabulate ERT: all trials' evaluations until the target or the end, per success."""
    rows = []
    for function in grid.functions:
        origin = _origin(grid, function)
        for method in grid.methods:
            if not (trials := traced(grid, function, method)):
                continue
            counts = np.unique(np.concatenate([curve_of(trial)[0] for trial in trials]))
            errors = _errors(curves(trials, counts), origin)
            budgets = np.array([trial.nfev or 1 for trial in trials])
            for target in targets.tolist():
                is_met = errors <= target
                hits = np.where(is_met[:, -1], counts[is_met.argmax(axis=1)], np.inf)
                reached = int(is_met[:, -1].sum())
                spent = float(np.minimum(hits, budgets).sum())
                ert = spent / reached if reached else math.inf
                rows.append((function, method, target, ert, reached, len(trials)))
    table = Table(("function", "method", "target", "ert", "reached", "trials"), rows)
    table.notes = _origin_note(grid, list(dict.fromkeys(row[0] for row in rows)))
    return table


def distribution(grid: Grid, functions: list[str]) -> Distribution | None:
    """The share of targets reached by each count. Problems weigh the same.

    It is None unless some problem has curves from every method that has any.
    """
    trials = {(f, m): traced(grid, f, m) for f in functions for m in grid.methods}
    methods = [m for m in grid.methods if any(trials[f, m] for f in functions)]
    shared = [f for f in functions if all(trials[f, m] for m in methods)]
    if not methods or not shared:
        return None
    counts = counts_for([t for f in shared for m in methods for t in trials[f, m]])
    shares = {method: np.zeros(len(counts)) for method in methods}
    for function in shared:
        origin = _origin(grid, function)
        for method in methods:
            errors = _errors(curves(trials[function, method], counts), origin)
            missed = ECDF_TARGETS.searchsorted(errors).mean(axis=0) / len(ECDF_TARGETS)
            shares[method] += (1 - missed) / len(shared)
    notes = _origin_note(grid, shared)
    absent = [f for f in functions if f not in shared]
    absent += [m for m in grid.methods if m not in methods]
    if absent:
        notes += (f"Left out, for want of convergence curves: {listed(absent)}.",)
    return Distribution(counts, shares, notes)
