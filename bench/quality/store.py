"""The peers' outcomes, one CSV file each. They do not depend on the machine.

`python -m bench.quality.store [PEER ...]` computes whatever rows are missing;
delete a file to regenerate it.
"""

import math
import sys
from dataclasses import astuple, fields, replace
from itertools import product
from pathlib import Path

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from bench.quality.problems import FUNCTIONS, Case, Outcome, Solver, checkpoints, run
from bench.quality.rows import appending, read_rows

FOLDER = Path(__file__).parent / "stored"
BBOB_DIMS = (3, 5, 10, 20)
BBOB_BUDGETS: tuple[int, ...] = (1000, 10000)
CEC_SUITES = ("cec2017", "cec2022")
TUNING_INSTANCES = range(1, 6)
REPORT_INSTANCES = range(6, 16)
# Run on half of the instances, and not on CEC 2022. None of them plans by the budget,
# so a short run is the start of a long one.
SLOW_PEERS = ("pycma-bipop", "scipy-de", "scipy-annealing")
_CASE_COLUMNS = [field.name for field in fields(Case)]


def cases(suite: str, dim: int, budget: int, instances: range) -> list[Case]:
    return [
        Case(suite, dim, budget, function, instance)
        for instance in instances
        for function in FUNCTIONS[suite]
    ]


def cec_cases(suite: str, instances: range) -> list[Case]:
    return cases(suite, 10, 5000, instances)


def _wanted(peer: str) -> list[Case]:
    half = REPORT_INSTANCES[:5]
    if peer in SLOW_PEERS:
        instances, budgets = half, BBOB_BUDGETS[1:]
        # With bounds, pycma is slower still.
        wanted = cec_cases("cec2017", half[:3] if peer == "pycma-bipop" else half)
    else:
        instances = half if peer == "minionpy-bipop" else REPORT_INSTANCES
        budgets = BBOB_BUDGETS
        wanted = [c for suite in CEC_SUITES for c in cec_cases(suite, REPORT_INSTANCES)]
    for dim, budget in product(BBOB_DIMS, budgets):
        wanted += cases("bbob", dim, budget, instances)
    return wanted


def stored_peers() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("*.csv"))


def load(peer: str) -> dict[Case, Outcome]:
    outcomes = _read(peer)
    if peer in SLOW_PEERS:
        for case, outcome in list(outcomes.items()):
            if case.suite != "bbob":
                continue
            short = replace(case, evaluations_per_variable=BBOB_BUDGETS[0])
            reached = outcome.reached[: len(checkpoints(short))]
            outcomes[short] = Outcome(math.nan, reached)
    return outcomes


def _read(peer: str) -> dict[Case, Outcome]:
    return {
        Case(row["suite"], *(int(row[name]) for name in _CASE_COLUMNS[1:])): Outcome(
            float(row["error"]), tuple(map(int, row["reached"].split()))
        )
        for row in read_rows(FOLDER / f"{peer}.csv")
    }


def complete(peer: str, solver: Solver) -> None:
    stored = load(peer)
    missing = [case for case in _wanted(peer) if case not in stored]
    with appending(FOLDER / f"{peer}.csv", [*_CASE_COLUMNS, "error", "reached"]) as write:
        for case in tqdm(missing, desc=peer):
            outcome = run(solver, case)
            reached = " ".join(map(str, outcome.reached))
            write([*astuple(case), f"{outcome.error:.6g}", reached])


if __name__ == "__main__":
    from bench.quality.peers import PEERS

    with threadpool_limits(1):
        for name in sys.argv[1:] or PEERS:
            complete(name, PEERS[name])
