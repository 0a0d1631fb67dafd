"""`python -m bench.fit_ablation [VARIANT ...] > bench/fit_ablation/table.md`."""

import argparse
import warnings
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import cqdds
from bench.everyday.cases import Case, make
from bench.everyday.families import TUNING
from bench.fit_ablation import hard
from bench.fit_ablation.variants import SHIPPED, VARIANTS
from cqdds._analysis.table import Table
from cqdds._fit.curve import Curve

_CAPTION = """\
Each cell has the number of wrong fits, the calls until the best fit is first met, and
all calls. The first row has geometric means, and the others their changes in percent. A
star marks a change beyond two standard errors. A fit that never meets the best is charged
three times its calls for that. The headings give the numbers of fits.
"""
_CHARGE_FOR_MISS = 3
_HARD_SEEDS = 3


class Job(NamedTuple):
    case: Case
    guess: str
    seed: int
    limit: float  # the highest sum of squares that is right


def _jobs(cases: list[Case], guesses: list[str]) -> list[Job]:
    return [
        Job(case, guess, seed, case.highest_right_cost())
        for seed, case in enumerate(cases)
        for guess in guesses
        if guess in case.guesses
    ]


def _columns() -> dict[str, list[Job]]:
    def everyday(count: int) -> list[Case]:
        """Even instances have drift."""
        families = TUNING.items()
        return [make(*family, i, i % 2 == 0) for family in families for i in range(count)]

    made = [case for seed in range(_HARD_SEEDS) for case in hard.cases(seed)]
    return {
        "good guess": _jobs(everyday(1) + made, ["good"]),
        "rough guess": _jobs(everyday(2), ["rough"]),
        "no guess": _jobs(everyday(4), ["none"]),
        "hard, rough or none": _jobs(made, ["rough", "none"]),
    }


def _figures(job: Job) -> tuple[bool, float, float]:
    """Whether the fit is wrong, and the logarithms of the two numbers of calls."""
    case = job.case
    data = case.model, case.x, case.y, case.guesses[job.guess]
    options = {"rng": job.seed, "full_output": True, "history": True, **case.options}
    try:
        result = cqdds.curve_fit(*data, **options)[2]
    except RuntimeError as error:
        result = vars(error)["cqdds_result"]
    hits = np.cumsum(result.searches.nfev)[2 * result.searches.fun <= job.limit]
    first = hits[0] if len(hits) else _CHARGE_FOR_MISS * result.nfev
    return not case.cost(result.x) <= job.limit, np.log(first), np.log(result.nfev)


def _run(values: dict[str, Any], columns: dict[str, list[Job]]) -> list[np.ndarray]:
    with mock.patch.dict(Curve.tuning, values):
        return [np.array([_figures(job) for job in jobs]) for jobs in columns.values()]


def _change(logs: np.ndarray) -> str:
    is_clear = abs(logs.mean()) > 2 * logs.std(ddof=1) / np.sqrt(len(logs))
    return f"{100 * np.expm1(logs.mean()):+.0f}" + "★" * bool(is_clear)


def _cell(figures: np.ndarray, shipped: np.ndarray) -> str:
    if figures is shipped:
        calls = [f"{mean:.0f}" for mean in np.exp(figures[:, 1:].mean(axis=0))]
    else:
        calls = [_change(logs) for logs in (figures - shipped).T[1:]]
    return " / ".join([f"{figures[:, 0].sum():.0f}", *calls])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variants", nargs="*", metavar="VARIANT", help="part of a name")
    words = parser.parse_args().variants or [""]
    names = [v for v in VARIANTS if v == SHIPPED or any(word in v for word in words)]
    warnings.simplefilter("ignore")
    columns = _columns()
    runs = {name: _run(VARIANTS[name], columns) for name in names}
    rows = [(name, *map(_cell, runs[name], runs[SHIPPED])) for name in names]
    headings = [f"{name} ({len(jobs)})" for name, jobs in columns.items()]
    print(_CAPTION)
    print(Table(["variant", *headings], rows).to_markdown())


if __name__ == "__main__":
    main()
