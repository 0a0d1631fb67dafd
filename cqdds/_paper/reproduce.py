"""Run the paper's experiment again, and write the report of `cqdds reproduce`.

Part 1 repeats the paper's protocol and sets each result beside the published one. Part 2
compares the same methods with equal budgets, on functions whose minima are shifted.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from cqdds import benchmarks, plots
from cqdds._analysis.table import Table
from cqdds._api.minimize import minimize
from cqdds._base.wording import in_words
from cqdds._methods import catalogue
from cqdds._methods.rules import StopRules
from cqdds._methods.settings import PAPER_ITERATIONS, Settings
from cqdds._paper import experiment, tables
from cqdds._report.figures import add_panels
from cqdds._report.page import Page
from cqdds._report.provenance import add_ending
from cqdds._report.study import add_precision, add_rank_figure, add_study
from cqdds._storage.trial import EVALUATIONS_PER_VARIABLE
from cqdds._study.cell import Cell, Plan
from cqdds._study.entries import problems_by_name
from cqdds._study.results import Results
from cqdds._study.run import run_plan


@dataclass(frozen=True)
class Scope:
    """How much to run. C-QDDS always has the paper's 30 trials on all 23 functions."""

    functions: Sequence[str] = tuple(f"F{number}" for number in range(1, 24))
    rival_trials: int = experiment.TRIALS
    shifted_trials: int = experiment.TRIALS
    evaluations_per_variable: int = EVALUATIONS_PER_VARIABLE


QUICK = Scope(("F1", "F5", "F9", "F21"), 3, 7, 200)


def reproduce(
    folder: Path, scope: Scope, seed: int, workers: Any, progress: bool
) -> tuple[Path, list[str]]:
    """Write the report. Return its path and its main findings."""
    title = "C-QDDS, reproduced" if scope == Scope() else "C-QDDS, reproduced in brief"
    page = Page(folder, title)
    paper = run_plan(_paper_plan(scope, seed), workers, progress)
    verdicts = tables.verdicts(paper)
    # This process only waits for its workers, so it writes part 1 while they run part 2.
    with ThreadPoolExecutor(1) as writer:
        written = writer.submit(_add_paper_part, page, paper, verdicts, scope)
        if workers == 1:
            written.result()
        shifted = run_plan(_shifted_plan(scope, seed), workers, progress)
        shifted.to_csv(folder / "shifted-trials.csv")
        written.result()
    _add_shifted_part(page, shifted, scope)
    agreement = _agreement(verdicts)
    ranks = {row["method"]: row["friedman_rank"] for row in shifted.ranks()}
    with page.opening(_conclusion(agreement, ranks, len(shifted.functions))):
        add_rank_figure(page, shifted, "shifted-")
        page.text(
            "This is the experiment of Sengupta, Basak and Peters, “Chaotic Quantum "
            "Double Delta Swarm Algorithm using Chebyshev Maps”, run again. The "
            "published figures are theirs."
        )
    add_ending(page, _run_facts(scope, seed), [*paper.trials, *shifted.trials], level=2)
    order = ", ".join(f"{m} {ranks[m]:.1f}" for m in sorted(ranks, key=ranks.__getitem__))
    return page.write(), [
        f"Means that agree with the paper's: {agreement[0]} for C-QDDS, and "
        f"{agreement[1]} for its rivals.",
        f"Mean ranks with the minima moved and equal budgets: {order}.",
    ]


def _agreement(verdicts: Table) -> tuple[str, str]:
    """How many means agree with the paper's: C-QDDS's, and its rivals'."""

    def share(is_cqdds: bool) -> str:
        rows = [row for row in verdicts if (row["method"] == "cqdds") == is_cqdds]
        return f"{sum(row['verdict'] == 'agrees' for row in rows)} of {len(rows)}"

    return share(is_cqdds=True), share(is_cqdds=False)


def _conclusion(
    agreement: tuple[str, str], ranks: dict[str, float], functions: int
) -> list[str]:
    def ordinal(method: str) -> str:
        number = 1 + sum(rank < ranks[method] for rank in ranks.values())
        return {1: "1st", 2: "2nd", 3: "3rd"}.get(number, f"{number}th")

    leaders = [method for method in ranks if ordinal(method) == "1st"]
    remark = ", which is not from the paper" if leaders == ["adaptive"] else ""
    return [
        "In the reading that comes closest, C-QDDS's means agree with the paper's on "
        f"{agreement[0]} functions, and its rivals' in {agreement[1]} cases.",
        f"With equal budgets and the minima of {functions} functions moved, that reading "
        f"ranks {ordinal('cqdds')} of {len(ranks)} methods, the algorithm as printed "
        f"{ordinal('cqdds-printed')}, and random search {ordinal('random')}.",
        f"The best mean rank there is that of {in_words(leaders)}{remark}.",
    ]


def _run_facts(scope: Scope, seed: int) -> list[tuple[str, str]]:
    budget = (
        f"{PAPER_ITERATIONS:,} iterations in part 1, and "
        f"{scope.evaluations_per_variable:,} evaluations a variable in part 2"
    )
    trials = f"{experiment.TRIALS} of each method on each function"
    if scope != Scope():
        trials = (
            f"{experiment.TRIALS} of C-QDDS on every function. On "
            f"{', '.join(scope.functions)}, {scope.rival_trials} of each rival, and "
            f"{scope.shifted_trials} of each method in part 2"
        )
    return [("Seed", str(seed)), ("Budget", budget), ("Trials", trials)]


def _paper_plan(scope: Scope, seed: int) -> Plan:
    plan, rules = [], StopRules(maxiter=PAPER_ITERATIONS)
    for name, problem in problems_by_name("paper").items():
        for method in experiment.METHODS if name in scope.functions else ["cqdds"]:
            settings = experiment.paper_settings(method, name)
            count = experiment.TRIALS if method == "cqdds" else scope.rival_trials
            plan.append((Cell(name, method, problem, settings, rules, seed), count))
    return plan


def _shifted_plan(scope: Scope, seed: int) -> Plan:
    cells = []
    for name, problem in problems_by_name("shifted").items():
        methods: dict[str, Settings] = {
            "adaptive": catalogue.METHODS["adaptive"],
            "cqdds": experiment.paper_settings("cqdds", name),
            "cqdds-printed": catalogue.METHODS["cqdds"],
        }
        methods |= {m: catalogue.METHODS[m] for m in (*experiment.METHODS[1:], "random")}
        rules = StopRules(maxfev=scope.evaluations_per_variable * problem.space.dim)
        if name in scope.functions:
            cells += [Cell(name, m, problem, methods[m], rules, seed) for m in methods]
    return [(cell, scope.shifted_trials) for cell in cells]


def _add_paper_part(page: Page, results: Results, verdicts: Table, scope: Scope) -> None:
    columns = ("function", "method", "mean", "best", "std", "nfev")
    rows = ([row[column] for column in columns] for row in verdicts)
    Table(columns, rows).to_csv(page.folder / "summary.csv")
    results.to_csv(page.folder / "trials.csv")
    page.heading("Part 1: the paper's experiment", level=2)
    tables.add_agreement(page, verdicts)
    page.heading("Figures 1-3: the double well and the Chebyshev weights")
    figures = [plots.double_well, plots.chebyshev_weights, plots.chebyshev_histogram]
    add_panels(page, "well", figures, legend=False)

    drawn = [benchmarks.get(name, suite="paper") for name in scope.functions]
    page.heading("Table 9: the functions")
    page.text("The first two variables, with any others held at the minimum.")
    surfaces = [partial(plots.surface, function) for function in drawn]
    add_panels(page, "surface", surfaces, legend=False, projection="3d")
    tables.add_cost_tables(page, verdicts)
    tables.add_outcome_tables(page, results)
    tables.add_test_tables(page, results)
    page.heading("Table 18: precision")
    add_precision(page, results, scope.functions)

    page.heading("Table 19: trajectories")
    page.text(
        "The best point of C-QDDS's first trial, in the first two variables. On F1-F13 "
        "the agents start in [0, 1], so the whole path lies close to the origin."
    )
    paths = []
    for function in drawn:
        cell = results._cells[function.name, "cqdds"]
        method = experiment.paper_settings("cqdds", function.name)
        run = minimize(function, method=method, rng=cell.seed(0), history=True)
        paths.append(partial(plots.trajectory, function, run))
    add_panels(page, "trajectory", paths)


def _add_shifted_part(page: Page, results: Results, scope: Scope) -> None:
    page.heading("Part 2: equal budgets, with the minima moved", level=2)
    page.text(
        "C-QDDS is drawn to the origin, where eight of the paper's functions have their "
        "minima. Here each minimum is elsewhere, and every method gets "
        f"{scope.evaluations_per_variable:,} evaluations for each variable. The rivals "
        "have their standard settings. “cqdds” is the reading of part 1, and "
        "“cqdds-printed” is Algorithm 1 as printed. The adaptive method is not "
        "the paper's."
    )
    comparison = results.compare("adaptive")
    add_study(page, results, comparison, "adaptive", "shifted-", scope.functions)
