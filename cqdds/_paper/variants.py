"""Variants of C-QDDS, which test the paper's claims, its constants and its proposals.

A variant's label is that of the reading that it changes, followed by the changed settings
as the command line writes them: "cqdds:k=50" or "cqdds-fitted:theta=0".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cqdds import plots, stats
from cqdds._analysis.analysis import SIGNIFICANCE
from cqdds._analysis.table import Figures, Table
from cqdds._methods.settings import CQDDS, OTHER_MAPS, Settings
from cqdds._paper import drawings, experiment
from cqdds._paper.experiment import FITTED, PRINTED
from cqdds._report.by_problem import add_pivot, verdict_entry
from cqdds._report.figures import add_panels
from cqdds._report.page import Page
from cqdds._study.results import Results

# The two readings of Algorithm 1: their labels, and how an answer for each begins.
READINGS = {PRINTED: "As printed", FITTED: "In the fitted reading"}
# The 97.5% quantile of the normal distribution, for 95% intervals.
_Z = 1.96


class Variant(NamedTuple):
    reading: str  # PRINTED or FITTED
    changes: dict[str, Any]

    @property
    def label(self) -> str:
        if self.changes == {"weights": "uniform"}:
            return self.reading.replace("cqdds", "qdds")
        default = CQDDS()
        changed = [f"{k}={v}" for k, v in self.changes.items() if v != vars(default)[k]]
        return f"{self.reading}:{','.join(changed)}" if changed else self.reading

    def settings(self, function: str) -> Settings:
        reading: Any = experiment.settings_of(self.reading, function)
        changed: Settings = replace(reading, **self.changes)
        return changed


class Claim(NamedTuple):
    """That one part of the algorithm helps. It is tested by running without that part."""

    question: str
    part: str
    without_it: dict[str, Any]


CLAIMS = (
    Claim("Does the Chebyshev map beat plain QDDS?", "map", {"weights": "uniform"}),
    Claim("Does the δ update help at all?", "update", {"theta": 0}),
)
# For each constant: the label of its axis, and the values that are tried.
SWEEPS: dict[str, tuple[str, tuple[float, ...]]] = {
    "k": ("wave number k", (0.005, 0.05, 0.5, 5, 50)),
    "theta": ("step size θ", (-0.1, -0.001, 0, 0.001, 0.1, 1)),
    "nu": ("final learning rate ν", (0, 0.3, 0.6, 1)),
    "movers": ("movers in each iteration", (1, 2, 5, 10, 50)),
}
ABLATIONS = [Variant(r, claim.without_it) for claim in CLAIMS for r in READINGS]
SWEPT = [
    Variant(reading, {field: value})
    for field, (_, values) in SWEEPS.items()
    for value in values
    for reading in READINGS
]
PROPOSALS = [
    *(Variant(PRINTED, {"weights": w}) for w in (*OTHER_MAPS, "sorted", "uniform")),
    Variant(PRINTED, {"update": "random-walk"}),
    # A step moves r by up to θ ln 2 / 2k, which is 0.07 θ. This suits the wider boxes.
    Variant(PRINTED, {"update": "random-walk", "theta": 100}),
]


class Ratio(NamedTuple):
    """A ratio of errors, with the ends of its 95% interval."""

    value: float
    low: float
    high: float

    def in_words(self) -> str:
        if self.low <= 1 <= self.high:
            return "its errors overall do not differ significantly"
        return f"its errors overall are {self.value:.2f} times as large"


def error_ratio(
    results: Results, method: str, other: str, functions: Sequence[str]
) -> Ratio:
    """The geometric mean of the method's errors over that of the other's.

    Each function has equal weight. The interval covers the randomness of the trials on
    these functions, and says nothing about other functions.
    """
    if method == other:
        return Ratio(1, 1, 1)
    mean = variance = 0.0
    for function in functions:
        for sign, name in (1, method), (-1, other):
            errors = results._grid.errors(function, name)
            logs = np.log(np.maximum(errors, plots._ERROR_FLOOR))
            mean += sign * logs.mean() / len(functions)
            variance += logs.var(ddof=1) / len(logs) / len(functions) ** 2
    margin = _Z * math.sqrt(variance)
    return Ratio(math.exp(mean), math.exp(mean - margin), math.exp(mean + margin))


@dataclass(frozen=True)
class Comparison:
    """One method against another, on every function of some results."""

    verdicts: dict[str, tuple[str, float]]  # by function, with the corrected p-value
    ratio: Ratio

    def count(self, verdict: str) -> int:
        return sum(own == verdict for own, _ in self.verdicts.values())

    @property
    def answer(self) -> str:
        """Whether the method is better: yes only if the counts and the ratio agree."""
        wins_more_often = self.count("better") > self.count("worse")
        has_lower_errors = self.ratio.high < 1
        if wins_more_often and has_lower_errors:
            return "on balance, yes" if self.count("worse") else "yes"
        if wins_more_often or has_lower_errors:
            return "in part"
        return "on balance, no" if self.count("better") else "no"


def compare(results: Results, method: str, other: str) -> Comparison:
    """Rank-sum tests on each function, with Holm's correction over the functions."""
    functions = results.functions
    tests = [
        stats.rank_sum(results.costs(f, method), results.costs(f, other))
        for f in functions
    ]
    corrected = stats.holm([test.pvalue for test in tests]).tolist()
    verdicts = {}
    for function, test, p in zip(functions, tests, corrected, strict=True):
        verdict = "better" if test.statistic < 0 else "worse"
        verdicts[function] = (verdict if p < SIGNIFICANCE else "no difference"), p
    return Comparison(verdicts, error_ratio(results, method, other, functions))


class Claims:
    """The paper's two claims, tested for both readings under the paper's protocol."""

    def __init__(self, results: Results) -> None:
        self._comparisons = {
            (claim.question, reading): compare(
                results, reading, Variant(reading, claim.without_it).label
            )
            for claim in CLAIMS
            for reading in READINGS
        }

    def answers(self) -> dict[str, list[str]]:
        """By question, a sentence for each reading."""
        return {
            claim.question: [self._answer(claim, reading) for reading in READINGS]
            for claim in CLAIMS
        }

    def _answer(self, claim: Claim, reading: str) -> str:
        own = self._comparisons[claim.question, reading]
        return (
            f"{READINGS[reading]}: {own.answer}. With the {claim.part}, C-QDDS is better "
            f"on {own.count('better')} of {len(own.verdicts)} functions and worse on "
            f"{own.count('worse')}, and {own.ratio.in_words()}."
        )

    def add_to(self, page: Page) -> None:
        page.heading("The Chebyshev map and the δ update")
        page.text(
            "Each reading is run with and without one part. Without the Chebyshev map, "
            "the weights are uniform, which is plain QDDS. Without the update, θ = 0, "
            "which turns off the gradient step in δ; the fitted reading still sets an "
            "in-band δ to 0. The functions and iterations are the paper's. "
            "“Better” means that the part helps."
        )
        columns = {
            f"{claim.part}, {reading}": self._comparisons[claim.question, reading]
            for claim in CLAIMS
            for reading in READINGS
        }
        _add_comparisons(page, "part and reading", columns, "claims")
        rows = [
            (function, title, *verdict)
            for title, comparison in columns.items()
            for function, verdict in comparison.verdicts.items()
        ]
        table = Table(("function", "method", "verdict", "p_holm"), rows)
        page.text("The verdict on each function, with its corrected p-value.")
        add_pivot(page, table, verdict_entry)
        page.export("claims-by-function", table)


def add_sensitivity(page: Page, results: Results, functions: Sequence[str]) -> None:
    page.heading("Sensitivity to k, θ, ν and the number of movers")
    page.text(
        "One constant is changed at a time. Each plot shows the geometric mean of the "
        f"errors on {len(functions)} of the paper's functions, relative to that with the "
        "paper's constants, in a 95% interval. Lower is better. Every run has the "
        "paper's 1,098 evaluations. The paper draws θ at random, with a standard "
        "deviation of 0.0005. So do these runs, except where θ is the constant varied."
    )
    painters, rows = [], []
    for reading in READINGS:
        for field, (name, values) in SWEEPS.items():
            labels = [Variant(reading, {field: value}).label for value in values]
            ratios = [error_ratio(results, label, reading, functions) for label in labels]
            rows += [(reading, field, v, *r) for v, r in zip(values, ratios, strict=True)]
            painters.append(partial(drawings.sensitivity, reading, name, values, ratios))
    add_panels(page, "sensitivity", painters, legend=False)
    columns = ("reading", "setting", "value", "error_ratio", "low", "high")
    page.export("sensitivity", Table(columns, rows))


def add_proposals(page: Page, results: Results) -> None:
    page.heading("The paper's proposals")
    page.text(
        "Section 9 proposes other chaotic maps, and section 7 a random walk in δ. Each "
        "variant is compared with C-QDDS as printed, on the shifted functions and "
        "budgets of part 2. Random search and damped PSO are shown for scale. “Better” "
        "means that the variant beats C-QDDS."
    )
    labels = [*(variant.label for variant in PROPOSALS), "random", "pso-damped"]
    comparisons = {label: compare(results, label, PRINTED) for label in labels}
    by_ratio = sorted(comparisons.items(), key=lambda item: item[1].ratio.value)
    _add_comparisons(page, "method", dict(by_ratio), "proposals")


def _add_comparisons(
    page: Page, title: str, comparisons: dict[str, Comparison], file_name: str
) -> None:
    verdicts = ("better", "no difference", "worse")
    shown, saved = [], []
    for label, comparison in comparisons.items():
        counts, ratio = [comparison.count(v) for v in verdicts], comparison.ratio
        interval = Figures(f"{ratio.low:#.3g} to {ratio.high:#.3g}")
        shown.append((label, *counts, Figures(f"{ratio.value:#.3g}"), interval))
        saved.append((label, *counts, *ratio))
    page.grid((title, *verdicts, "error ratio", "95% interval"), shown, may_fold=False)
    page.notes(
        [
            f"The counts are of functions, by the rank-sum test at {SIGNIFICANCE} with "
            "Holm's correction over the functions. The ratio is of the geometric means "
            f"of the errors, each taken as at least {plots._ERROR_FLOOR:g}."
        ]
    )
    page.export(file_name, Table((title, *verdicts, "error_ratio", "low", "high"), saved))
