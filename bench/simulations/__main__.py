"""Scores on slow, inexact simulations, beside the peers' stored runs.

Each cell is the mean share of eight targets that the true cost of a run's answer reaches,
with its standard error over seeds. Budgets are in evaluations, for n variables.
"""

import argparse
import math
import time
from itertools import product
from typing import Any

from bench.simulations import ours, problems, scoring, store, timing
from bench.simulations.parts import PARTS, Part, Row, quietly
from bench.simulations.problem import Meter, Problem, generator
from bench.simulations.scoring import Answers
from cqdds._analysis.table import Table

Cell = tuple[str, int]


def _answers(row: Row, cell: Cell, problem: Problem, seeds: int, method: Any) -> list:
    form, budget = cell
    costs = []
    for seed in range(seeds):
        meter = Meter(problem, form, row.factor * budget * problem.dim, seed)
        with quietly():
            answer = row.solver(meter, generator(problem.name, seed), method)
            costs.append(problem.true_cost(answer))
    if scoring.excess(problem.name, min(costs)) < -scoring.FRACTIONS[-1]:
        print(f"{problem.name}: {min(costs):.10g} is below the best known cost\n")
    return costs


def _text(answers: Answers, with_error: bool = True) -> str:
    if not answers:
        return ""
    mean, error = scoring.mean_and_error(answers)
    if not with_error:
        return f"{mean:.2f}"
    return f"{mean:.3f}" if math.isnan(error) else f"{mean:.3f} ± {error:.3f}"


def _report(name: str, part: Part, method: Any, options: argparse.Namespace) -> None:
    chosen = problems.load(part.family, options.tuning)
    chosen = [problem for problem in chosen if options.problem in problem.name]
    cells = [cell for cell in part.cells if options.form in (None, cell[0])]
    if not chosen or not cells:
        return
    seeds, start = options.seeds or part.seeds, time.process_time()
    table: dict[str, dict[Cell, Answers]] = {}
    for row, cell in product(part.rows, cells):
        table.setdefault(row.label, {})[cell] = {
            problem.name: _answers(row, cell, problem, seeds, method)
            for problem in chosen
        }
    seconds = time.process_time() - start
    for peer in () if options.ours_only else part.peers:
        stored = store.load(name, options.tuning, peer)
        table[peer] = {
            cell: {p.name: stored[cell][p.name] for p in chosen if p.name in stored[cell]}
            for cell in cells
            if cell in stored
        }
    headings = [f"{form}, {budget} n" for form, budget in cells]
    rows = [
        (label, *(_text(runs.get(cell, {})) for cell in cells))
        for label, runs in table.items()
    ]
    print(Table([name, *headings], rows).to_markdown())
    print(f"{len(chosen)} problems, {seeds} seeds, {seconds:.0f} s of CPU\n", flush=True)
    if options.detail:
        table.pop("random search", None)
        rows = [
            (p.name, p.dim, *(_side_by_side(table, cell, p.name) for cell in cells))
            for p in chosen
        ]
        print(Table([" / ".join(table), "n", *headings], rows).to_markdown(), flush=True)


def _side_by_side(table: dict[str, dict[Cell, Answers]], cell: Cell, name: str) -> str:
    found = [runs.get(cell, {}).get(name) for runs in table.values()]
    return " / ".join(_text({name: costs}, False) if costs else "-" for costs in found)


def main() -> None:
    names = [*PARTS, "time"]
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=", ".join(names))
    add("--tuning", action="store_true", help="other problems than those reported")
    add("--method", default="adaptive", metavar="NAME", help="our method")
    add("--seeds", type=int, metavar="N", help="our runs on each problem")
    add("--detail", action="store_true", help="also show each problem")
    add("--ours-only", action="store_true", help="leave out the peers' stored runs")
    add("--problem", default="", metavar="TEXT", help="only problems so named")
    add("--form", choices=("exact", "printed", "jitter"), help="only this form of cost")
    add("--set", nargs="+", default=[], metavar="NAME=VALUE", help="fields of Tuning")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(names):
        parser.error(f"no part {', '.join(unknown)}; choose from {', '.join(names)}")
    try:
        method = ours.method_with(options.method, options.set)
    except ValueError as error:
        parser.error(str(error))
    for name in options.parts or names:
        if name == "time":
            short = timing.short_runs(method, options.tuning, options.seeds or 3)
            print(short.to_markdown(), timing.long_run(method).to_markdown(), sep="\n")
        else:
            _report(name, PARTS[name], method, options)


if __name__ == "__main__":
    main()
