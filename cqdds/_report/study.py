"""The report on any study: its conclusion, and then its ranks, tests and plots."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from cqdds import plots
from cqdds._analysis import analysis, cec_score, ranking, targets
from cqdds._analysis.rank_tests import TOO_FEW_PROBLEMS
from cqdds._analysis.table import Figures, Table
from cqdds._analysis.trial_set import TrialSet
from cqdds._base.wording import counted
from cqdds._report import by_problem
from cqdds._report.conclusion import conclusion
from cqdds._report.figures import add_figure, add_panels
from cqdds._report.page import Entry, Page
from cqdds._report.provenance import add_study_ending


def write_report(results: TrialSet, folder: Path, reference: str) -> Path:
    comparison = results.compare(reference)
    page = Page(folder, "A comparison of optimisers")
    with page.opening(conclusion(results, reference, comparison)):
        _add_main_figure(page, results)
        page.notes(results.sources)
    _add_failures(page, results)
    add_study(page, results, comparison, reference, "", results.functions)
    page.heading("Precision")
    add_precision(page, results, results.functions)
    add_study_ending(page, results, reference)
    results.to_csv(folder / "trials.csv")
    results.summary().to_csv(folder / "summary.csv")
    return page.write()


def _add_main_figure(page: Page, results: TrialSet) -> None:
    """The ranks over all problems, or the trials of a single problem."""
    grid = results._grid
    complete = grid.complete_functions()
    if len(complete) > 1 and len(results.methods) > 1:
        add_rank_figure(page, results, "")
    elif functions := complete or [f for f in results.functions if grid.on(f)]:
        painter = partial(plots._final_errors, results, functions[0])
        description = "Each dot is a trial, and each bar a median. Lower is better."
        if grid.minimum(functions[0]) is not None:
            description += f" Errors are drawn no lower than {plots._ERROR_FLOOR:g}."
        add_figure(page, "trials", description, painter, _height_for(results))


def add_rank_figure(page: Page, results: TrialSet, prefix: str) -> None:
    problems = counted(len(results._grid.complete_functions()), "problem")
    description = (
        f"Mean ranks over {problems}; lower is better. A black bar joins any methods "
        f"that these problems do not set apart at {analysis.SIGNIFICANCE}."
    )
    painter = partial(plots.critical_difference, results)
    add_figure(page, f"{prefix}ranks", description, painter, _height_for(results))


def _height_for(results: TrialSet) -> float:
    return 1.3 + 0.25 * len(results.methods)


def _add_failures(page: Page, results: TrialSet) -> None:
    counts = Counter((t.function, t.method, t.error or "") for t in results.failures)
    if counts:
        page.heading("Failed trials")
        page.text("These are left out of every figure.")
        rows = [(*key, count) for key, count in counts.items()]
        page.grid(("function", "method", "error", "trials"), rows)


def add_study(
    page: Page,
    results: TrialSet,
    comparison: Table,
    reference: str,
    prefix: str,
    drawn: Sequence[str],
) -> None:
    """Add the body of a comparison: ranks, tests, errors, running times and curves.

    `prefix` starts the name of each saved file, and `drawn` names the problems to plot.
    """
    _add_ranks(page, results, prefix)
    _add_cec_score(page, results, prefix)
    by_problem.add_tests(page, comparison, reference, prefix)
    by_problem.add_errors(page, results, prefix)
    by_problem.add_paper_table(page, results, comparison, reference, prefix)
    _add_centre_bias(page, results, prefix)
    _add_targets(page, results, prefix)
    by_problem.add_running_times(page, results, prefix)
    with_curves = {trial.function for trial in results.trials if trial._curve is not None}
    if drawn := [function for function in drawn if function in with_curves]:
        page.heading("Convergence")
        page.text("The median of the best so far, in a band between the quartiles.")
        painters = [partial(plots.convergence, results, function) for function in drawn]
        add_panels(page, f"{prefix}convergence", painters)


def add_precision(page: Page, results: TrialSet, drawn: Sequence[str]) -> None:
    page.text(
        "The share of trials within each tenth of that method's own range of costs. It "
        "shows how the trials spread, and does not compare the methods."
    )
    painters = [partial(plots.precision, results, function) for function in drawn]
    add_panels(page, "precision", painters)


def _add_ranks(page: Page, results: TrialSet, prefix: str) -> None:
    if len(results.methods) < 2:
        return
    page.heading("Ranks")
    if not (ranks := results.ranks()):
        page.notes(ranks.notes)
        return
    page.text(
        "The Friedman rank is the mean rank of a method's median on each problem. A win "
        "is the lowest mean, best or deviation, and a tie shares it to five digits."
    )
    titles = [f"{metric}: win / tie / loss" for metric in analysis.METRICS]
    rows = sorted(ranks, key=lambda row: row["friedman_rank"])
    page.grid(["method", "Friedman rank", *titles], map(_rank_row, rows))
    page.export(f"{prefix}ranks", ranks)
    pairs = results.pairs()
    if pairs[0]["verdict"] != TOO_FEW_PROBLEMS:
        page.text("Each pair of methods, with the verdict on the first.")
        columns = ("method", "other", "difference in rank", "p", "verdict")
        page.grid(columns, map(_pair_row, pairs))
    page.notes(pairs.notes)
    page.export(f"{prefix}pairs", pairs)


def _rank_row(row: dict[str, Any]) -> list[Any]:
    outcomes = [
        " / ".join(str(row[f"{metric}_{name}"]) for name in ranking.OUTCOMES)
        for metric in analysis.METRICS
    ]
    return [row["method"], *map(Figures, [f"{row['friedman_rank']:.2f}", *outcomes])]


def _pair_row(row: dict[str, Any]) -> list[Any]:
    figures = Figures(f"{row['difference']:+.2f}"), Figures(f"{row['p_holm']:.2g}")
    verdict = Entry(row["verdict"], tone=by_problem.TONES.get(row["verdict"], ""))
    return [row["method"], row["other"], *figures, verdict]


def _add_cec_score(page: Page, results: TrialSet, prefix: str) -> None:
    if len(results.methods) < 2 or cec_score.default_year(results._grid) is None:
        return
    scores = results.cec_score()
    page.heading("The competition's score")
    page.table(scores)
    page.export(f"{prefix}cec-score", scores)


def _add_centre_bias(page: Page, results: TrialSet, prefix: str) -> None:
    if not (table := results.centre_bias):
        return
    page.heading("Centre bias")
    page.text(
        "A method that is drawn to the centre of the box looks better than it is on "
        "functions whose minima are there."
    )
    page.items([row["verdict"] for row in table])
    page.export(f"{prefix}centre-bias", table)


def _add_targets(page: Page, results: TrialSet, prefix: str) -> None:
    if (reached := targets.distribution(results._grid, list(results.functions))) is None:
        return
    page.heading("Targets reached (ECDF)")
    page.text(
        "The share of 51 errors, from 100 down to 1e-8, that a trial has reached by "
        "each count of evaluations, over all problems and trials."
    )
    description = "Targets reached; higher is better."
    add_figure(page, f"{prefix}ecdf", description, partial(plots.ecdf, results), 3.8)
    page.notes(reached.notes)
