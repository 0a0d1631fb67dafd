"""Running a user's own method, with its evaluations counted and its budget enforced."""

import math
from array import array
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._storage.trial import MARKS
from cqdds._study.entries import Problem
from cqdds._study.generators import SeededGlobals

# Maps a point to (the point after clipping and rounding, its cost, its violation).
Evaluator: TypeAlias = Callable[[Floats], tuple[Floats, float, float]]


class BudgetSpent(BaseException):
    """Raised to end a user's method. `except Exception` does not catch it."""


class Counted:
    """The objective as a user's method gets it, under the driver's rules.

    Attributes:
        constraints: The problem's, as it was given them.
        integrality: True for each integer variable; None if there is none.
        violation: How far the last point was from feasible; 0 if it was.
    """

    def __init__(
        self, evaluate: Evaluator, problem: Problem, budget: int, is_traced: bool
    ) -> None:
        self.constraints, self.integrality = problem.constraints, problem.integrality
        self.budget, self.nfev, self.violation = budget, 0, 0.0
        self.best: Floats | None = None
        self.best_cost = self._best_violation = math.inf
        self._improvements = np.full(len(MARKS), np.inf)
        self._evaluate, self._dim = evaluate, problem.space.dim
        self._steps = array("d") if is_traced else None
        self._weights = np.sqrt(np.arange(2, self._dim + 2))

    def __call__(self, x: ArrayLike) -> float:
        if self.nfev >= self.budget:
            raise BudgetSpent
        point = checks.floats("x", x)
        if point.shape != (self._dim,) or np.isnan(point).any():
            raise ValueError(f"x must be one point of {self._dim} numbers: {x!r}")
        point, cost, violation = self._evaluate(point)
        self.nfev += 1
        self.violation = violation
        if self._steps is not None:
            self._steps.extend((float(point @ self._weights), cost, violation))
        score = math.inf if violation else min(math.inf, cost)
        is_better = (score, violation) < (self.best_cost, self._best_violation)
        if self.best is None or is_better:
            self.best, self.best_cost, self._best_violation = point, score, violation
            self._improvements[MARKS.searchsorted(self.nfev)] = score
        return cost

    def _traced_steps(self) -> Floats:
        """Return the evaluations so far, in the form of `Trace.steps`."""
        return np.array(self._steps or [], float).reshape(-1, 3)


def search(
    method: Callable[..., Any], objective: Counted, bounds: Floats, seed: int
) -> str | None:
    """Run the method until it returns or its budget is spent.

    Returns the reason why the trial may not be repeatable, or None.
    """
    rng: Any = np.random.default_rng(seed)
    rng.spawn(1)  # the first child is the noise's

    def state() -> object:
        return rng.bit_generator.state, rng.bit_generator.seed_seq.n_children_spawned

    before = state()
    with SeededGlobals(seed) as generators, suppress(BudgetSpent):
        method(objective, bounds, objective.budget, rng)
    return generators.caution(used_rng=state() != before)


def noise(seed: int) -> np.random.Generator:
    """Return the generator of a noisy benchmark's noise in the trial with this seed."""
    return np.random.default_rng(seed).spawn(1)[0]
