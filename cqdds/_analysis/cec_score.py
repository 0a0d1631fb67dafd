"""The scores by which the CEC competitions ranked their entries. Higher is better.

**2017** (Awad, Ali, Liang, Qu and Suganthan, 2016). SE is the sum of a method's mean
errors over the problems, and SR the sum of the ranks of those means. Both weight the
dimensions 10, 30, 50 and 100 by 0.1, 0.2, 0.3 and 0.4. Then

    score = 50 min(SE) / SE + 50 min(SR) / SR.

**2022 and 2024** use the U-score (Price, Kumar and Suganthan, "Trial-based dominance for
comparing both the speed and accuracy of stochastic optimizers with standard
non-parametric tests", 2023). On each problem, trials that reach a target error are ranked
by how soon they do, ahead of the others, which are ranked by their final errors. A method
scores 1 for each pair of its trial and another method's that it wins, and 1/2 for a tie.
The target was 1e-8 in 2022. In 2024 it was the mean of all the final errors, as in the
organisers' code and published table, although their report says the median.
"""

import numpy as np

from cqdds._analysis import targets
from cqdds._analysis.analysis import Grid
from cqdds._analysis.competitions import COMPETITIONS, DIM_2024, WITHDRAWN, Task
from cqdds._analysis.table import Table
from cqdds._base.checks import Floats
from cqdds._base.moments import mean_and_std
from cqdds._base.wording import counted, listed
from cqdds._problem.suites import OUTSIDE, SOLVED
from cqdds._storage.trial import MARKS, Trial

# The dimensions that each competition scored.
YEARS = {2017: (10, 30, 50, 100), 2022: (10, 20), 2024: (DIM_2024,)}
# The weight of each dimension in 2017.
_WEIGHTS = {10: 0.1, 30: 0.2, 50: 0.3, 100: 0.4}


def default_year(grid: Grid) -> int | None:
    """Return the competition that can score these results, or None if none can.

    It is that of the entries, or else that of the suite. The rule of 2017 comes before
    that of 2024, because it needs only final errors.
    """
    years = [year for year in YEARS if _scored_problems(grid, year)]
    of_entries = {task.year for task in grid.tasks.values()}
    return min(of_entries.intersection(years) or years, default=None)


def score_table(grid: Grid, year: int | None) -> Table:
    """Score every method, on the competition's problems that all of them have run."""
    year = year or default_year(grid)
    if year is None or not (problems := _scored_problems(grid, year)):
        which = "CEC 2017, 2022 or 2024" if year is None else f"CEC {year}"
        raise ValueError(
            f"no problem of {which} has results from every method; choose methods with "
            "select, or load tables with the suite that their functions belong to"
        )
    table = (
        _score_2017(grid, problems) if year == 2017 else _u_score(grid, problems, year)
    )
    table.sort(key=lambda row: -row["score"])
    total = len(OUTSIDE[COMPETITIONS[year].suite].numbers) * len(YEARS[year])
    table.notes = (
        f"The score of CEC {year}, on {len(problems)} of its {total} problems. Higher is "
        "better, and each score depends on which other methods are compared.",
        *table.notes,
    )
    return table


def _scored_problems(grid: Grid, year: int) -> dict[str, Task]:
    suite = COMPETITIONS[year].suite
    return {
        function: task
        for function in grid.complete_functions()
        if (task := grid.tasks.get(function)) and grid.minimum(function) is not None
        if task.suite == suite and task.dim in YEARS[year]
        if (task.suite, task.number) != ("cec2017", WITHDRAWN)
    }


def _score_2017(grid: Grid, problems: dict[str, Task]) -> Table:
    from scipy.stats import rankdata

    means = np.array(
        [[mean_and_std(grid.errors(f, m))[0] for m in grid.methods] for f in problems]
    )
    weights = np.array([_WEIGHTS[task.dim] for task in problems.values()])
    by_error = _share_of_50(weights @ means)
    by_rank = _share_of_50(weights @ rankdata(means, axis=1))
    columns = grid.methods, *(v.tolist() for v in (by_error + by_rank, by_error, by_rank))
    return Table(
        ("method", "score", "error_score", "rank_score"), zip(*columns, strict=True)
    )


def _share_of_50(sums: Floats) -> Floats:
    """Return 50 min(sums) / sums, where the least sum scores 50 even if it is zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(sums == sums.min(), 50.0, 50 * sums.min() / sums)


def _u_score(grid: Grid, problems: dict[str, Task], year: int) -> Table:
    from scipy.stats import rankdata

    scores, untimed, coarse, uneven = [], [], [], []
    for function, task in problems.items():
        trials = grid.on(function)
        errors = [grid.errors(function, method) for method in grid.methods]
        finals = np.concatenate(errors)
        target = SOLVED
        if year == 2024 and np.isfinite(finals).any():
            target = max(SOLVED, float(finals[np.isfinite(finals)].mean()))
        times = _times(trials, (grid.minimum(function) or 0) + target)
        if times is None:
            untimed.append(function)
            times = np.full(len(trials), np.inf)
        elif any(trial._counts is None for trial in trials):
            # All are rounded up alike, so that finer checkpoints give no advantage.
            coarse.append(function)
            times = np.append(MARKS, np.inf)[MARKS.searchsorted(times)]
        is_early = times < COMPETITIONS[year].budgets[task.dim]
        ranks = np.empty(len(trials))
        ranks[is_early] = rankdata(times[is_early])
        ranks[~is_early] = is_early.sum() + rankdata(finals[~is_early])
        sizes = list(map(len, errors))
        if len(set(sizes)) > 1:
            uneven.append(function)
        scores.append(_wins(np.split(ranks, np.cumsum(sizes)[:-1])))
    totals = np.sum(scores, axis=0).tolist()
    rank_sums = rankdata(np.negative(scores), axis=1).sum(axis=0).tolist()
    table = Table(
        ("method", "score", "rank_sum"), zip(grid.methods, totals, rank_sums, strict=True)
    )
    remarks = {
        "some trials have no convergence curve, so only final errors count": untimed,
        "running times are compared at eight counts to a decade": coarse,
        "the numbers of trials differ, so wins are scaled to the smallest": uneven,
    }
    table.notes = tuple(
        f"On {counted(len(names), 'problem')} ({listed(names, 3)}), {remark}."
        for remark, names in remarks.items()
        if names
    )
    return table


def _times(trials: list[Trial], target_cost: float) -> Floats | None:
    """Return when each trial is first known to reach a cost; None without curves."""
    times = np.full(len(trials), np.inf)
    for index, trial in enumerate(trials):
        if trial.cost > target_cost:
            continue
        if trial._curve is None:
            return None
        counts, costs = targets.curve_of(trial)
        times[index] = counts[np.argmax(costs <= target_cost)]
    return times


def _wins(ranks: list[Floats]) -> list[float]:
    """Return each method's wins over the others' trials, where a lower rank wins."""
    pairs = min(map(len, ranks)) ** 2
    return [
        sum(
            float(np.sign(other - own[:, None]).sum() + own.size * other.size)
            * pairs
            / (2 * own.size * other.size)
            for other in ranks
            if other is not own
        )
        for own in ranks
    ]
