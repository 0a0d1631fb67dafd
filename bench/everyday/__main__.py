"""`python -m bench.everyday`: default calls of `curve_fit`, beside SciPy's.

A fit is right within 1 in chi-square of the minimum beside the truth, and a wrong one
is silent if nothing warned or raised. Time is the median ratio of a whole call to
SciPy's from the good guess. Each cell is without / with drift.
"""

import argparse
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

import cqdds
from bench.everyday.cases import GUESSES, Case, make
from bench.everyday.families import REPORTED, TUNING
from cqdds._analysis.table import Table

_COLUMNS = ["Right", "Silently wrong", "Right but warned of", "Time"]
# A call that takes less is timed twice, since the first warms the caches.
_BRIEF = 0.005


class Figures(NamedTuple):
    is_right: bool
    is_silently_wrong: bool
    is_warned_though_right: bool
    time: float


def _call(fit: Callable[..., Any], case: Case, guess: str) -> tuple[float, bool, float]:
    """The cost reached, whether the user was warned or refused, and the seconds."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", optimize.OptimizeWarning)
        began = time.process_time()
        try:
            found = fit(case.model, case.x, case.y, case.guesses[guess], **case.options)
        except (RuntimeError, ValueError):
            return np.inf, True, time.process_time() - began
        seconds = time.process_time() - began
        return case.cost(found[0]), bool(caught), seconds


def _timed(fit: Callable[..., Any], case: Case, guess: str) -> tuple[float, bool, float]:
    first = _call(fit, case, guess)
    return _call(fit, case, guess) if first[2] < _BRIEF else first


def _cells(plain: list[Figures], drifting: list[Figures]) -> list[str]:
    halves = []
    for runs in np.array(plain), np.array(drifting):
        shares = [f"{share:.3f}" for share in runs[:, :3].mean(axis=0)]
        halves.append([*shares, f"{np.median(runs[:, 3]):.1f}"])
    return [" / ".join(pair) for pair in zip(*halves, strict=True)]


def _print(heads: list[str], runs: dict[Any, tuple[list[Figures], ...]]) -> None:
    rows = [(*key, *_cells(*halves)) for key, halves in runs.items()]
    print(Table([*heads, *_COLUMNS], rows).to_markdown())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--tuning", action="store_true", help="other families than those reported")
    add("--instances", type=int, default=8, metavar="N", help="of each family")
    add("--guess", choices=GUESSES, help="only this kind of guess")
    add("--family", default="", metavar="TEXT", help="only families so named")
    add("--detail", action="store_true", help="our figures for each family")
    options = parser.parse_args()
    families = TUNING if options.tuning else REPORTED
    names = [name for name in families if options.family in name]
    guesses = [options.guess] if options.guess else list(GUESSES)
    overall, by_family = (defaultdict(lambda: ([], [])) for _ in range(2))
    for name, instance, has_drift in product(names, range(options.instances), (0, 1)):
        case = make(name, families[name], instance, bool(has_drift))
        limit = case.highest_right_cost()
        yardstick = _timed(optimize.curve_fit, case, "good")[2]
        fits = {"SciPy": optimize.curve_fit}
        fits["cqdds"] = partial(cqdds.curve_fit, rng=instance)
        for guess, solver in product(guesses, fits):
            cost, is_told, seconds = _timed(fits[solver], case, guess)
            is_right = cost <= limit
            is_silent = not (is_right or is_told)
            run = Figures(is_right, is_silent, is_right and is_told, seconds / yardstick)
            overall[guess, solver][has_drift].append(run)
            if solver == "cqdds":
                by_family[name, guess][has_drift].append(run)
    _print(["Guess", "Solver"], overall)
    if options.detail:
        _print(["Family", "Guess"], by_family)


if __name__ == "__main__":
    main()
