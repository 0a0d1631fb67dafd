"""Our counterparts of the paper's Tables 10-17, each beside the published figures."""

from collections import defaultdict
from dataclasses import asdict
from typing import Any

import numpy as np

from cqdds._analysis import analysis, ranking
from cqdds._analysis.analysis import METRICS
from cqdds._analysis.ranking import OUTCOMES
from cqdds._analysis.table import Table, shown
from cqdds._paper import experiment
from cqdds._paper.experiment import FITTED, LABELS, Published
from cqdds._report.by_problem import add_pivot, add_rank_sums
from cqdds._report.page import Entry, Page
from cqdds._study.results import Results

# By the paper's table number: its title, and the numbers of its functions.
_COST_TABLES = {
    10: ("unimodal functions", range(1, 8)),
    11: ("multimodal functions", range(8, 14)),
    12: ("functions of fixed size", range(14, 24)),
}
# By the paper's table number: the statistic, the title and a remark.
_TEST_TABLES = {
    15: ("t", "t-tests", "Coloured where ours is significant at 0.05."),
    16: ("d", "Cohen's d", ""),
    17: ("g", "Hedges' g", "The paper's values are d √(58/30), which is not Hedges' g."),
}
# The colour of a cell, by the verdict on our mean.
_TONES = {"agrees": "good", "lower": "other", "higher": "bad"}


def _published(function: str, label: str) -> Published:
    return experiment.published()[function, LABELS[label].column]


def verdicts(results: Results) -> Table:
    """Each cell of Tables 10-12, ours and the paper's, with a verdict on the mean."""
    rows = []
    for row in results.summary():
        key = function, label = row["function"], row["method"]
        paper = asdict(_published(function, label))
        verdict = "lower" if row["mean"] < paper["mean"] else "higher"
        ours = [row[name] for name in ("mean", "std", "trials", "best")]
        if experiment.agrees(function, LABELS[label].column, *ours):
            verdict = "agrees"
        pairs = [figures[metric] for metric in METRICS for figures in (row, paper)]
        rows.append((*key, *pairs, row["nfev"], row["trials"], verdict))
    columns = [name for metric in METRICS for name in (metric, f"paper_{metric}")]
    return Table(("function", "method", *columns, "nfev", "trials", "verdict"), rows)


def add_agreement(page: Page, cells: Table) -> None:
    """For each method, how many of its means agree with the paper's."""
    page.heading("Agreement and evaluations")
    page.text(
        "A mean agrees if it is within three combined standard errors of the paper's, "
        "and our best trial is at most three of the paper's deviations above its mean. "
        "That is a loose test on heavy-tailed results. The paper gives each method 1,000 "
        "iterations, which is not equal work. Fitted settings were chosen to match its "
        "tables, since it does not state them. A name that the library knows, such as "
        "“cqdds” or “sca”, always means the library's default settings."
    )
    rows = []
    for method, (_, note) in LABELS.items():
        own = [row for row in cells if row["method"] == method]
        agreeing = sum(row["verdict"] == "agrees" for row in own)
        counts = own[0]["nfev"], own[0]["trials"], agreeing, len(own)
        rows.append((method, *counts, note))
    columns = ("method", "evaluations", "trials", "agree", "of functions", "settings")
    page.grid(columns, rows)
    page.export("agreement", Table(columns, rows))


def add_cost_tables(page: Page, cells: Table) -> None:
    """Tables 10-12: the mean, best and standard deviation of the final costs."""
    for number, (title, span) in _COST_TABLES.items():
        page.heading(f"Table {number}: {title}")
        page.text("Our figure, with the paper's below it and the verdict on our mean.")
        own = [row for row in cells if int(row["function"][1:]) in span]
        by_function: dict[str, list[dict[str, Any]]] = defaultdict(list)
        for row in own:
            by_function[row["function"]].append(row)
        rows = [
            [
                function if metric == "mean" else "",
                metric,
                *(_cost_entry(r, metric) for r in runs),
            ]
            for function, runs in by_function.items()
            if len(runs) == len(LABELS)
            for metric in METRICS
        ]
        if rows:
            page.grid(["function", "", *LABELS], rows)
        if alone := [runs for runs in by_function.values() if len(runs) < len(LABELS)]:
            page.text("On these functions, only C-QDDS was run.")
            rows = [
                [
                    cells_of_reading[0]["method"] if metric == "mean" else "",
                    metric,
                    *(_cost_entry(r, metric) for r in cells_of_reading),
                ]
                for cells_of_reading in zip(*alone, strict=True)
                for metric in METRICS
            ]
            page.grid(["method", "", *(runs[0]["function"] for runs in alone)], rows)
        page.export(
            f"table-{number}", Table(cells.columns, [list(r.values()) for r in own])
        )


def _cost_entry(row: dict[str, Any], metric: str) -> Entry:
    published = shown(row[f"paper_{metric}"])
    if metric != "mean":
        return Entry(row[metric], published)
    return Entry(row[metric], f"{published}\n{row['verdict']}", _TONES[row["verdict"]])


def add_outcome_tables(page: Page, results: Results) -> None:
    """Tables 13 and 14: counts of wins, ties and losses, and the ranks by them."""
    functions = results._grid.complete_functions()
    ours = np.array(
        [
            [analysis.figures(results.costs(f, m)) for m in results.methods]
            for f in functions
        ]
    )
    published = np.array(
        [
            [[getattr(_published(f, m), k) for k in METRICS] for m in results.methods]
            for f in functions
        ]
    )
    counts, ranks = {}, {}
    for index, metric in enumerate(METRICS):
        both = [ranking.outcome_counts(x[:, :, index]) for x in (ours, published)]
        ranked = [ranking.outcome_ranks(side) for side in both]
        for position, outcome in enumerate(OUTCOMES):
            counts[metric, outcome] = [side[position].tolist() for side in both]
            ranks[metric, outcome] = [side[position].tolist() for side in ranked]
        ranks[metric, "average"] = [
            side.mean(axis=0).round(2).tolist() for side in ranked
        ]

    for number, title, table in (
        (13, "wins, ties and losses", counts),
        (14, "ranks by those counts", ranks),
    ):
        page.heading(f"Table {number}: {title}")
        page.text(
            f"Over {len(functions)} functions. Below ours is what the same rule gives on "
            "the paper's Tables 10-12; its own count differs in a few cells."
        )
        rows = [
            [*key, *(Entry(a, shown(b)) for a, b in zip(*sides, strict=True))]
            for key, sides in table.items()
        ]
        page.grid(["metric", "", *results.methods], rows)
        flat = [
            (*key, source, *side)
            for key, sides in table.items()
            for source, side in zip(("ours", "paper"), sides, strict=True)
        ]
        columns = ("metric", "outcome", "source", *results.methods)
        page.export(f"table-{number}", Table(columns, flat))


def add_test_tables(page: Page, results: Results) -> None:
    """Tables 15-17: t-tests and effect sizes. Rank-sum tests follow them."""
    comparison = results.compare(FITTED)
    for number, (name, title, remark) in _TEST_TABLES.items():
        rows = []
        for row in comparison:
            key = row["function"], row["method"]
            theirs = getattr(_published(*key), name)
            verdict = "same sign" if row[name] * theirs > 0 else "other sign"
            rows.append((*key, row[name], theirs, row["p"], verdict))
        table = Table(("function", "method", name, f"paper_{name}", "p", "verdict"), rows)
        page.heading(f"Table {number}: {title}")
        page.text(
            "The fitted reading of C-QDDS against each rival, with the paper's value "
            f"below ours. Negative favours C-QDDS. {remark}"
        )
        add_pivot(page, table, _test_entry)
        page.export(f"table-{number}", table)
    page.heading("Rank-sum tests")
    add_rank_sums(page, comparison, FITTED)
    page.export("tests", comparison)


def _test_entry(row: dict[str, Any]) -> Entry:
    _, _, ours, theirs, p, verdict = row.values()
    tone = ""
    if "t" in row and p < analysis.SIGNIFICANCE:
        tone = "good" if ours < 0 else "bad"
    return Entry(ours, f"{shown(theirs)}\n{verdict}", tone)
