"""The report on any study: its costs, tests, ranks and plots."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from cqdds import plots
from cqdds._analysis import analysis
from cqdds._analysis.table import Table, shown
from cqdds._analysis.trial_set import TrialSet
from cqdds._report.figures import add_panels
from cqdds._report.page import Entry, Page

_TONES = {"better": "good", "worse": "bad", "no difference": ""}


def write_report(results: TrialSet, folder: Path, reference: str) -> Path:
    comparison = results.compare(reference)
    page = Page(folder, "A comparison of optimisers")
    page.text(
        f"{len(results.methods)} methods on {len(results.functions)} problems, "
        f"{len(results.trials)} trials in all. Lower costs are better."
    )
    add_failures(page, results)
    add_study(page, results, comparison, reference, "", results.functions)
    page.heading("Precision")
    add_precision(page, results, results.functions)
    results.to_csv(folder / "trials.csv")
    results.summary().to_csv(folder / "summary.csv")
    return page.write()


def add_failures(page: Page, results: TrialSet) -> None:
    counts = Counter((t.function, t.method, t.error or "") for t in results.failures)
    if counts:
        page.heading("Failed trials")
        page.text("These are left out of every figure below.")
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
    _add_ranks(page, results, prefix)
    summary = results.summary()
    page.heading("Final costs")
    page.text(
        "The median; below it the mean ± the deviation, and the best. The lowest "
        "median of each row is green."
    )
    add_pivot(page, summary, partial(_cost_entry, _lowest_medians(summary)))
    page.export(f"{prefix}costs", summary)
    if any(row["nfev"] for row in summary):
        page.heading("Evaluations spent")
        add_pivot(page, summary, lambda row: row["nfev"])
    if comparison:
        _add_tests(page, comparison, reference)
        page.export(f"{prefix}tests", comparison)
    with_curves = {trial.function for trial in results.trials if trial._curve is not None}
    if drawn := [function for function in drawn if function in with_curves]:
        page.heading("Convergence")
        page.text("The median best cost, in a band between the quartiles.")
        painters = [partial(plots.convergence, results, function) for function in drawn]
        add_panels(page, "Convergence bands", painters)


def add_precision(page: Page, results: TrialSet, drawn: Sequence[str]) -> None:
    page.text(
        "The share of trials within each tenth of that method's own range of costs. It "
        "shows how the trials spread, and does not compare the methods."
    )
    painters = [partial(plots.precision, results, function) for function in drawn]
    add_panels(page, "Precision curves", painters)


def add_pivot(page: Page, table: Table, entry: Callable[[dict[str, Any]], Any]) -> None:
    """One row for each function, one column for each method."""
    cells = {(row["function"], row["method"]): entry(row) for row in table}
    functions = dict.fromkeys(function for function, _ in cells)
    methods = dict.fromkeys(method for _, method in cells)
    rows = [[f, *(cells.get((f, method)) for method in methods)] for f in functions]
    page.grid(["function", *methods], rows)


def _add_ranks(page: Page, results: TrialSet, prefix: str) -> None:
    ranks = results.ranks()
    if not ranks or len(results.methods) < 2:
        return
    page.heading("Ranks")
    test = analysis.friedman(results._grid)
    page.text(
        f"Over the {len(results._grid.complete_functions())} problems that every method "
        "ran. The Friedman rank is the mean rank of a method's median cost. A win is the "
        "lowest mean, best or deviation, and a tie shares it to five digits."
        + ("" if math.isnan(test.pvalue) else f" Friedman's test: p = {test.pvalue:.2g}.")
    )
    rows = [
        [
            row["method"],
            round(row["friedman_rank"], 2),
            *(
                Entry(
                    " / ".join(str(row[f"{metric}_{name}"]) for name in analysis.OUTCOMES)
                )
                for metric in analysis.METRICS
            ),
        ]
        for row in sorted(ranks, key=lambda row: row["friedman_rank"])
    ]
    titles = [f"{metric}: win / tie / loss" for metric in analysis.METRICS]
    page.grid(["method", "Friedman rank", *titles], rows)
    page.export(f"{prefix}ranks", ranks)


def add_rank_sums(page: Page, comparison: Table, reference: str) -> None:
    page.text(
        f"Whether {reference} is better or worse by the rank-sum test at "
        f"{analysis.SIGNIFICANCE}, with Holm's correction within each row; below, that "
        "p-value."
    )
    add_pivot(
        page,
        comparison,
        lambda row: Entry(
            row["verdict"], f"p = {row['p_holm']:.2g}", _TONES[row["verdict"]]
        ),
    )


def _add_tests(page: Page, comparison: Table, reference: str) -> None:
    page.heading(f"{reference} against the others")
    add_rank_sums(page, comparison, reference)
    page.text(
        f"Student's t; below, Cohen's d and Hedges' g. Negative favours {reference}."
    )
    add_pivot(page, comparison, _effect_entry)


def _effect_entry(row: dict[str, Any]) -> Entry:
    if math.isnan(row["t"]):
        return Entry(None)
    return Entry(row["t"], f"d {row['d']:.3g}\ng {row['g']:.3g}")


def _lowest_medians(summary: Table) -> dict[str, float]:
    lowest: dict[str, float] = {}
    for row in summary:
        lowest[row["function"]] = min(
            lowest.get(row["function"], math.inf), row["median"]
        )
    return lowest


def _cost_entry(lowest: dict[str, float], row: dict[str, Any]) -> Entry:
    if not row["trials"]:
        return Entry("failed", tone="bad")
    spread = "" if math.isnan(row["std"]) else f"\n± {row['std']:.2g}"
    note = f"mean {row['mean']:.3g}{spread}\nbest {row['best']:.3g}"
    is_lowest = shown(row["median"]) == shown(lowest[row["function"]])
    return Entry(row["median"], note, "good" * is_lowest)
