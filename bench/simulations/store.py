"""The peers' runs, as the true cost of each answer. They do not depend on the machine.

`python -m bench.simulations.store [--tuning] [PART ...]` computes whatever rows are
missing; delete a file or some of its rows to regenerate them.
"""

import argparse
from contextlib import suppress
from itertools import product
from pathlib import Path

from bench.quality.meter import Finished
from bench.quality.rows import appending, read_rows
from bench.simulations import problems
from bench.simulations.parts import PARTS, quietly
from bench.simulations.peers import PEERS
from bench.simulations.problem import Meter, generator
from bench.simulations.scoring import FOLDER, Answers

COLUMNS = ["peer", "problem", "form", "seed", "costs"]


def _path(part: str, tuning: bool) -> Path:
    name = PARTS[part].stored_as or part
    return FOLDER / f"{name}{'-tuning' if tuning else ''}.csv"


def load(part: str, tuning: bool, peer: str) -> dict[tuple[str, int], Answers]:
    """A peer's answers, by the form of the cost and the budget."""
    cells: dict[tuple[str, int], Answers] = {}
    for row in read_rows(_path(part, tuning)):
        if row["peer"] == peer:
            costs = map(float, row["costs"].split())
            for budget, cost in zip(PARTS[part].budgets, costs, strict=True):
                answers = cells.setdefault((row["form"], budget), {})
                answers.setdefault(row["problem"], []).append(cost)
    return cells


def complete(name: str, tuning: bool) -> None:
    """No peer plans by its budget, so one run serves all the budgets."""
    part, path = PARTS[name], _path(name, tuning)
    stored = {tuple(row[column] for column in COLUMNS[:-1]) for row in read_rows(path)}
    chosen = problems.load(part.family, tuning)
    with appending(path, COLUMNS) as write:
        for seed, peer, problem, form in product(
            range(part.seeds), part.peers, chosen, part.forms
        ):
            key = (peer, problem.name, form, str(seed))
            if key in stored:
                continue
            budgets = [budget * problem.dim for budget in part.budgets]
            meter = Meter(problem, form, max(budgets), seed)
            with quietly(), suppress(Finished):
                PEERS[peer](meter, generator(problem.name, seed))
            costs = map(meter.true_cost_of_best_seen, budgets)
            write([*key, " ".join(f"{cost:.10g}" for cost in costs)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--tuning", action="store_true", help="the tuning problems")
    options = parser.parse_args()
    for name in options.parts or PARTS:
        if PARTS[name].peers:
            complete(name, options.tuning)


if __name__ == "__main__":
    main()
