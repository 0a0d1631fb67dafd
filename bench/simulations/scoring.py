"""From the true costs of runs' answers to scores.

A run scores the share of eight targets that its answer reaches. They lie 10^-0.5,
10^-1, ..., 10^-4 of the way from the best known cost to the lower quartile of the costs
of random points (of the feasible ones, if there are constraints).
"""

import math
from functools import cache
from pathlib import Path

import numpy as np

from bench.quality.rows import read_rows

FOLDER = Path(__file__).parent / "stored"
REFERENCE = FOLDER / "reference.csv"
FRACTIONS = 10 ** (-0.5 * np.arange(1, 9))

# The true cost of each seed's answer, by the problem's name.
Answers = dict[str, list[float]]


@cache
def references() -> dict[str, tuple[float, float]]:
    """The best known cost and the lower quartile, by the problem's name."""
    rows = read_rows(REFERENCE)
    return {row["problem"]: (float(row["best"]), float(row["quartile"])) for row in rows}


def excess(name: str, cost: float) -> float:
    """0 at the best known cost, and 1 at the lower quartile."""
    best, quartile = references()[name]
    return (cost - best) / (quartile - best)


def score(name: str, cost: float) -> float:
    return float(np.mean(excess(name, cost) <= FRACTIONS))


def mean_and_error(answers: Answers) -> tuple[float, float]:
    """The mean score, and its standard error over seeds with the problems held fixed."""
    scores = [[score(name, cost) for cost in costs] for name, costs in answers.items()]
    variances = [
        np.var(row, ddof=1) / len(row) if len(row) > 1 else math.nan for row in scores
    ]
    mean = np.mean([np.mean(row) for row in scores])
    return float(mean), math.sqrt(sum(variances)) / len(scores)
