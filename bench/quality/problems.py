"""The outside test problems, and one run on one of them."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bench.quality.meter import TARGETS, Finished, Tally
from cqdds._problem.suites import OUTSIDE

FUNCTIONS = {name: list(suite.numbers) for name, suite in OUTSIDE.items()}


@dataclass(frozen=True, order=True)
class Case:
    """One run. On the CEC suites, which have no instances, `instance` only seeds it."""

    suite: str
    dim: int
    evaluations_per_variable: int
    function: int
    instance: int

    @property
    def budget(self) -> int:
        return self.dim * self.evaluations_per_variable

    @property
    def bounds(self) -> list[tuple[float, float]]:
        reach = float(OUTSIDE[self.suite].half_width)
        return [(-reach, reach)] * self.dim

    def generator(self) -> np.random.Generator:
        return np.random.default_rng([self.dim, self.function, self.instance])

    def objective(self) -> tuple[Callable[[np.ndarray], float], float]:
        """Return the function and its least value."""
        return OUTSIDE[self.suite].build(self.function, self.dim, self.instance)[:2]


@dataclass(frozen=True)
class Outcome:
    """The final error, and the targets reached by each of `checkpoints`."""

    error: float
    reached: tuple[int, ...]


def checkpoints(case: Case) -> list[int]:
    """Evaluation counts from 10 n to the budget, four to a decade."""
    marks = (round(10 * case.dim * 10 ** (step / 4)) for step in range(40))
    return [mark for mark in marks if mark < case.budget] + [case.budget]


class Meter(Tally):
    """An objective that counts its calls and ends the run at the exact budget."""

    def __init__(self, case: Case) -> None:
        super().__init__(case.budget, TARGETS)
        self._function, self._least = case.objective()
        self.case = case

    def __call__(self, x: np.ndarray) -> float:
        cost = self._function(x)
        self.count(cost - self._least)
        return cost

    def outcome(self) -> Outcome:
        reached = tuple(map(self.reached, checkpoints(self.case)))
        return Outcome(max(self.error, TARGETS[-1]), reached)


Solver = Callable[[Meter, np.random.Generator], object]


def run(solver: Solver, case: Case) -> Outcome:
    """Run `solver`, restarting it whenever it stops with budget to spare."""
    meter, rng = Meter(case), case.generator()
    with contextlib.suppress(Finished):
        while meter.remaining:
            solver(meter, rng)
    return meter.outcome()
