"""A report's tables that have a row for each problem and a column for each method."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from cqdds._analysis import analysis, paper_table
from cqdds._analysis.analysis import SIGNIFICANCE, TOO_FEW
from cqdds._analysis.table import Figures, Table, shown
from cqdds._analysis.trial_set import TrialSet
from cqdds._base.wording import listed
from cqdds._report.page import Entry, Page

Row: TypeAlias = dict[str, Any]

# The colour of a cell, by its verdict.
TONES = {"better": "good", "worse": "bad"}


def add_pivot(page: Page, table: Sequence[Row], entry: Callable[[Row], Any]) -> None:
    """Show `entry(row)` for each row, in a grid of problems by methods."""
    cells = {(row["function"], row["method"]): entry(row) for row in table}
    functions = dict.fromkeys(function for function, _ in cells)
    methods = dict.fromkeys(method for _, method in cells)
    rows = [[f, *(cells.get((f, method)) for method in methods)] for f in functions]
    page.grid(["function", *methods], rows)


def add_tests(page: Page, comparison: Table, reference: str, prefix: str) -> None:
    if not comparison:
        return
    page.heading(f"{reference} against the others")
    add_rank_sums(page, comparison, reference)
    if sized := [row for row in comparison if not math.isnan(row["t"])]:
        page.text(
            f"Student's t; below, Cohen's d and Hedges' g. Negative favours {reference}."
        )
        add_pivot(page, sized, _effect_entry)
    page.export(f"{prefix}tests", comparison)


def add_rank_sums(page: Page, comparison: Table, reference: str) -> None:
    if all(row["verdict"] == TOO_FEW for row in comparison):
        page.text(" ".join(comparison.notes))
        return
    page.text(
        f"Whether {reference} is better or worse than each, by the rank-sum test at "
        f"{SIGNIFICANCE} with Holm's correction within each problem."
    )
    if len({row["function"] for row in comparison}) > 1:
        _add_tallies(page, comparison)
        page.text("The verdict on each problem, with its corrected p-value.")
    add_pivot(page, comparison, verdict_entry)
    page.notes(comparison.notes)


def _add_tallies(page: Page, comparison: Table) -> None:
    tallies = Counter((row["method"], row["verdict"]) for row in comparison)
    methods = dict.fromkeys(method for method, _ in tallies)
    verdicts = ["better", "no difference", "worse"]
    if any(verdict == TOO_FEW for _, verdict in tallies):
        verdicts.append(TOO_FEW)
    page.grid(
        ["count of problems", *methods],
        [[verdict, *(tallies[m, verdict] for m in methods)] for verdict in verdicts],
    )


def verdict_entry(row: Row) -> Entry:
    verdict = row["verdict"]
    return Entry(verdict, f"p = {row['p_holm']:.2g}", TONES.get(verdict, ""))


def _effect_entry(row: Row) -> Entry:
    return Entry(Figures(f"{row['t']:.3g}"), f"d {row['d']:.3g}\ng {row['g']:.3g}")


def add_errors(page: Page, results: TrialSet, prefix: str) -> None:
    """Show errors where the minimum is known, and costs where it is not.

    Costs near a large minimum can agree in all five printed digits, while errors differ.
    """
    grid = results._grid
    summary = analysis.summary(grid, of_errors=True)
    known = {f for f in results.functions if grid.minimum(f) is not None}
    if errors := [row for row in summary if row["function"] in known]:
        page.heading("Final errors")
        _add_medians(page, errors, "error above the minimum")
        page.notes(grid.undercut_note(results.functions))
        rows = [list(row.values()) for row in errors]
        page.export(f"{prefix}errors", Table(summary.columns, rows))
    if costs := [row for row in summary if row["function"] not in known]:
        page.heading("Final costs")
        _add_medians(page, costs, "cost, where no minimum is known")
    page.export(f"{prefix}costs", results.summary())
    _add_evaluations(page, [row for row in summary if row["nfev"]])


def _add_evaluations(page: Page, summary: Sequence[Row]) -> None:
    amounts = {(row["function"], row["nfev"]) for row in summary}
    if len(amounts) > len({function for function, _ in amounts}):
        page.heading("Evaluations spent")
        page.text("The methods did not all spend the same. These are means by trial.")
        add_pivot(page, summary, lambda row: row["nfev"])


def _add_medians(page: Page, rows: Sequence[Row], measure: str) -> None:
    page.text(
        f"The median {measure}; below it the mean ± the deviation, and the best. The "
        "lowest median of each row is green."
    )
    lowest: dict[str, float] = defaultdict(lambda: math.inf)
    for row in rows:
        lowest[row["function"]] = min(lowest[row["function"]], row["median"])

    def entry(row: Row) -> Entry:
        if not row["trials"]:
            return Entry("failed", tone="bad")
        spread = "" if math.isnan(row["std"]) else f"\n± {row['std']:.2g}"
        note = f"mean {row['mean']:.3g}{spread}\nbest {row['best']:.3g}"
        is_lowest = shown(row["median"]) == shown(lowest[row["function"]])
        return Entry(row["median"], note, "good" if is_lowest else "")

    add_pivot(page, rows, entry)


def add_paper_table(
    page: Page, results: TrialSet, comparison: Table, reference: str, prefix: str
) -> None:
    page.heading("The table for a paper")
    table = paper_table.for_a_paper(results._grid, reference, comparison)
    page.table(table)
    with page.folded("Show its LaTeX"):
        page.code(table.to_latex())
    page.export(f"{prefix}paper", table)


def add_running_times(page: Page, results: TrialSet, prefix: str) -> None:
    if not (times := results.running_times()):
        return
    page.heading("Expected running times")
    page.text(
        "The evaluations spent for each trial that brought the error down to the target, "
        "counting those of the trials that did not. Below is how many did. Each count is "
        "rounded up to the next point of its convergence curve, which in a study adds "
        "at most a third. The files have all five targets. The table has the hardest "
        "that half the methods reached, or else the easiest."
    )
    by_target: dict[str, dict[float, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in times:
        by_target[row["function"]][row["target"]].append(row)
    rows, unreached = [], []
    for function, own in by_target.items():
        # The targets that at least half of the methods reached.
        common = [t for t in own if 2 * _methods_that_reached(own[t]) >= len(own[t])]
        target = min(common, default=max(own))
        if _methods_that_reached(own[target]):
            heading = f"{function}, target {target:g}"
            rows += [row | {"function": heading} for row in own[target]]
        else:
            unreached.append(function)
    if rows:
        add_pivot(page, rows, _time_entry)
    if unreached:
        page.notes([f"No curve reaches any target on {listed(unreached)}."])
    page.notes(times.notes)
    page.export(f"{prefix}running-times", times)


def _methods_that_reached(rows: Sequence[Row]) -> int:
    return sum(row["reached"] > 0 for row in rows)


def _time_entry(row: Row) -> Entry:
    time = round(row["ert"]) if row["reached"] else "∞"
    return Entry(time, f"{row['reached']} of {row['trials']}")
