"""BBOB's functions from `ioh`, and how they are scored in rounds and under noise."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import ioh
import numpy as np

from bench.quality.meter import TARGETS
from bench.work.ours import WORKERS
from bench.work.problem import Meter, Problem, box
from bench.work.sheet import Sheet, Solver, attempt

# Variables, the noise's deviation, evaluations per variable, and functions.
NOISE_REPORT = [(6, 0.3, 600, (1, 2, 6, 7, 8, 10, 13, 14, 17, 21))]
NOISE_TUNING = [
    (dim, deviation, budget, (3, 5, 9, 11, 12, 15, 18, 19, 20, 22))
    for dim, deviation, budget in ((3, 1.0, 300), (5, 0.1, 600), (10, 0.03, 1000))
]
LEAST_ERROR = 1e-4


def noiseless(
    dim: int, tuning: bool, functions: Iterable[int] = range(1, 25), count: int = 5
) -> list[Problem]:
    """`count` instances of each function: from the 1st to tune, the 6th to report."""
    first, problems = 1 if tuning else 6, []
    for instance in range(first, first + count):
        for number in functions:
            function = ioh.get_problem(number, instance, dim)
            name = f"f{number}#{instance}"
            problems.append(
                Problem(name, function, box(5, dim), function.optimum.y, TARGETS)
            )
    return problems


class RoundsSheet(Sheet):
    """Budgets are in rounds, in each of which every worker can evaluate one point."""

    @property
    def columns(self) -> list[str]:
        return [f"{budget} rounds" for budget in self.budgets]

    def unit(self, problem: Problem) -> int:
        return WORKERS


class _NoisyMeter(Meter):
    """Has no target to end a run, since what counts is the point returned."""

    def __init__(
        self, problem: Problem, budget: int, deviation: float, seed: int
    ) -> None:
        super().__init__(problem, budget)
        rng = np.random.default_rng([seed, *problem.name.encode()])
        self._noise = rng.normal(0, deviation, budget)

    def cost(self, x: np.ndarray) -> float:
        self.count(np.inf)
        return self.problem.function(x) + float(self._noise[self.remaining])


@dataclass(frozen=True, kw_only=True)
class NoiseSheet(Sheet):
    """A run's figures are the noiseless excess at its answer, and its reported cost less
    the true one, in deviations of the noise."""

    deviation: float

    @property
    def columns(self) -> list[str]:
        return ["true error", "bias"]

    def measure(
        self, solver: Solver, problem: Problem, seed: int, plans: bool
    ) -> tuple[float, ...]:
        budget = self.budgets[0] * self.unit(problem)
        answer = attempt(solver, _NoisyMeter(problem, budget, self.deviation, seed), seed)
        if answer is None:
            raise RuntimeError("the run went over its budget")
        true = problem.function(answer.x)
        error = max(true - problem.least, LEAST_ERROR)
        return error, (answer.fun - true) / self.deviation

    def summary(self, runs: Sequence[tuple[float, ...]]) -> list[float]:
        errors, biases = np.transpose(runs)
        return [float(np.exp(np.log(errors).mean())), float(biases.mean())]

    def detail(self, runs: Sequence[tuple[float, ...]]) -> str:
        return "{:.2g} / {:+.2f}".format(*self.summary(runs))
