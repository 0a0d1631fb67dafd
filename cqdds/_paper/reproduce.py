"""Run the paper's experiment again, and write the report of `cqdds reproduce`.

Part 1 repeats the paper's protocol and sets each result beside the published one. Part 2
compares the same methods with equal budgets, on functions whose minima are shifted.
Part 3 tests the paper's claims, the sensitivity to its constants, and its proposals.
"""

from collections.abc import Collection, Sequence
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
from cqdds._methods.settings import PAPER_ITERATIONS
from cqdds._paper import drawings, experiment, tables, variants
from cqdds._paper.experiment import FITTED, LABELS, PRINTED
from cqdds._report.figures import add_figure, add_panels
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
    other_trials: int = experiment.TRIALS  # in part 2, and of part 3's other variants
    evaluations_per_variable: int = EVALUATIONS_PER_VARIABLE
    # Of each reading, with and without each part. The tables use the first 30.
    claim_trials: int = 200


QUICK = Scope(("F1", "F5", "F9", "F21"), 3, 7, 200, experiment.TRIALS)
# The methods of part 2. All but the fitted reading have their default settings.
_SHIFTED_METHODS = ("adaptive", PRINTED, FITTED, *experiment.METHODS[1:], "random")
# Those of 1,000 iterations with one mover. Variants get them however many agents move.
_PAPER_EVALUATIONS = 1098


def reproduce(
    folder: Path, scope: Scope, seed: int, workers: Any, progress: bool
) -> tuple[Path, list[str]]:
    """Write the report. Return its path and its main findings."""
    title = "C-QDDS, reproduced" if scope == Scope() else "C-QDDS, reproduced in brief"
    page = Page(folder, title)
    unshifted = run_plan(_paper_plan(scope, seed), workers, progress)
    paper = _only(unshifted, LABELS)
    verdicts = tables.verdicts(paper)
    # This process only waits for its workers, so it writes part 1 while they run part 2.
    with ThreadPoolExecutor(1) as writer:
        written = writer.submit(_add_paper_part, page, paper, verdicts, scope)
        if workers == 1:
            written.result()
        shifted_with_proposals = run_plan(_shifted_plan(scope, seed), workers, progress)
        shifted = _only(shifted_with_proposals, _SHIFTED_METHODS)
        shifted.to_csv(folder / "shifted-trials.csv")
        written.result()
    _add_shifted_part(page, shifted, scope)

    page.heading("Part 3: what each part of the algorithm does", level=2)
    claims = variants.Claims(unshifted)
    claims.add_to(page)
    variants.add_sensitivity(page, unshifted, scope.functions)
    variants.add_proposals(page, shifted_with_proposals)

    agreement = _agreement(verdicts)
    ranks = {row["method"]: row["friedman_rank"] for row in shifted.ranks()}
    with page.opening([agreement, *_ranking(ranks, len(shifted.functions))]):
        for question, answers in claims.answers().items():
            page.question(question, answers)
        page.text(
            "This is the experiment of Sengupta, Basak and Peters, “Chaotic Quantum "
            "Double Delta Swarm Algorithm using Chebyshev Maps”, run again. The "
            f"published figures are theirs. “{PRINTED}” is their Algorithm 1 as printed. "
            f"“{FITTED}” is the reading of it that comes closest to their tables."
        )
        add_rank_figure(page, shifted, "shifted-")
    add_ending(page, _run_facts(scope, seed), [*paper.trials, *shifted.trials], level=2)
    order = ", ".join(f"{m} {ranks[m]:.1f}" for m in sorted(ranks, key=ranks.__getitem__))
    return page.write(), [
        agreement,
        *("\n  ".join([question, *own]) for question, own in claims.answers().items()),
        f"Mean ranks with the minima moved and equal budgets: {order}.",
    ]


def _only(results: Results, methods: Collection[str]) -> Results:
    """The trials of these methods, up to the paper's number of them."""
    return Results(
        [
            t
            for t in results.trials
            if t.method in methods and t.trial < experiment.TRIALS
        ],
        [cell for cell in results._cells.values() if cell.method in methods],
    )


def _agreement(verdicts: Table) -> str:
    """A sentence on how many means agree with the paper's."""

    def share(*labels: str) -> str:
        rows = [row for row in verdicts if row["method"] in labels]
        return f"{sum(row['verdict'] == 'agrees' for row in rows)} of {len(rows)}"

    rivals = [label for label in LABELS if label not in (PRINTED, FITTED)]
    return (
        f"C-QDDS's means agree with the paper's on {share(PRINTED)} functions as printed "
        f"and on {share(FITTED)} in the fitted reading, and its rivals' agree in "
        f"{share(*rivals)} cases."
    )


def _ranking(ranks: dict[str, float], functions: int) -> list[str]:
    """Two sentences on the ranks of part 2."""

    def ordinal(method: str) -> str:
        number = 1 + sum(rank < ranks[method] for rank in ranks.values())
        return {1: "1st", 2: "2nd", 3: "3rd"}.get(number, f"{number}th")

    best = [method for method in ranks if ordinal(method) == "1st"]
    remark = ", which is not from the paper" if best == ["adaptive"] else ""
    return [
        f"With equal budgets and the minima of {functions} functions moved, C-QDDS as "
        f"printed ranks {ordinal(PRINTED)} of {len(ranks)} methods, the fitted reading "
        f"{ordinal(FITTED)}, and random search {ordinal('random')}.",
        f"The best mean rank there is that of {in_words(best)}{remark}.",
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
            f"{scope.other_trials} of each method in parts 2 and 3"
        )
    trials += f". The two claims are tested with {scope.claim_trials} on every function"
    return [("Seed", str(seed)), ("Budget", budget), ("Trials", trials)]


def _paper_plan(scope: Scope, seed: int) -> Plan:
    """The trials on the paper's own functions, for parts 1 and 3."""
    plan: list[tuple[Cell, int]] = []
    by_iterations = StopRules(maxiter=PAPER_ITERATIONS)
    by_evaluations = StopRules(maxfev=_PAPER_EVALUATIONS)
    for name, problem in problems_by_name("paper").items():
        is_in_scope = name in scope.functions
        cells = {}
        for label in LABELS if is_in_scope else variants.READINGS:
            settings = experiment.settings_of(label, name)
            is_cqdds = label in variants.READINGS
            count = scope.claim_trials if is_cqdds else scope.rival_trials
            cells[label] = (
                Cell(name, label, problem, settings, by_iterations, seed),
                count,
            )
        others = [(variant, scope.claim_trials) for variant in variants.ABLATIONS]
        if is_in_scope:
            others += [(variant, scope.other_trials) for variant in variants.SWEPT]
        for variant, count in others:
            label, settings = variant.label, variant.settings(name)
            # A sweep passes through settings that are already planned.
            if label not in cells:
                cell = Cell(name, label, problem, settings, by_evaluations, seed)
                cells[label] = cell, count
        plan += cells.values()
    return plan


def _shifted_plan(scope: Scope, seed: int) -> Plan:
    """The trials on the shifted functions, for part 2 and the proposals."""
    cells = []
    for name, problem in problems_by_name("shifted").items():
        if name not in scope.functions:
            continue
        fitted = experiment.settings_of(FITTED, name)
        methods = {
            label: fitted if label == FITTED else catalogue.METHODS[label]
            for label in _SHIFTED_METHODS
        }
        methods |= {each.label: each.settings(name) for each in variants.PROPOSALS}
        rules = StopRules(maxfev=scope.evaluations_per_variable * problem.space.dim)
        cells += [Cell(name, m, problem, methods[m], rules, seed) for m in methods]
    return [(cell, scope.other_trials) for cell in cells]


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
    page.heading("Figure 4: the workflow")
    description = "The steps of C-QDDS, with their lines in Algorithm 1."
    add_figure(page, "workflow", description, drawings.workflow, 3.9, saves_pdf=False)

    drawn = [benchmarks.get(name, suite="paper") for name in scope.functions]
    page.heading("Table 9: the functions")
    page.text("The first two variables, with any others held at the minimum.")
    surfaces = [partial(plots.surface, function) for function in drawn]
    add_panels(page, "surface", surfaces, legend=False, projection="3d")
    tables.add_cost_tables(page, verdicts)
    # The remaining tables have one column for C-QDDS, which is the fitted reading.
    results = _only(results, [label for label in LABELS if label != PRINTED])
    tables.add_outcome_tables(page, results)
    tables.add_test_tables(page, results)
    page.heading("Table 18: precision")
    add_precision(page, results, scope.functions)

    page.heading("Table 19: trajectories")
    page.text(
        "The best point in the first trial of the fitted reading, in the first two "
        "variables. On F1-F13 its agents start in [0, 1], so the whole path lies close "
        "to the origin."
    )
    paths = []
    for function in drawn:
        cell = results._cells[function.name, FITTED]
        method = experiment.settings_of(FITTED, function.name)
        run = minimize(function, method=method, rng=cell.seed(0), history=True)
        paths.append(partial(plots.trajectory, function, run))
    add_panels(page, "trajectory", paths)


def _add_shifted_part(page: Page, results: Results, scope: Scope) -> None:
    page.heading("Part 2: equal budgets, with the minima moved", level=2)
    page.text(
        "As printed, C-QDDS is drawn to the centre of the box, and in the fitted reading "
        "to the origin. Eight of the paper's functions have their minima at a point that "
        "is both. Here each minimum is moved, and every method gets "
        f"{scope.evaluations_per_variable:,} evaluations for each variable. The rivals "
        "have their standard settings. The adaptive method is not the paper's."
    )
    comparison = results.compare("adaptive")
    add_study(page, results, comparison, "adaptive", "shifted-", scope.functions)
