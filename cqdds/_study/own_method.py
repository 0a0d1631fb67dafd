"""Running a user's own method, with its evaluations counted and its budget enforced."""

import math
import os
from array import array
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._storage.trial import MARKS
from cqdds._study.entries import Problem
from cqdds._study.generators import SeededGlobals

# Maps a point to (the point after clipping and rounding, its cost, its violation).
Evaluator: TypeAlias = Callable[[Floats], tuple[Floats, float, float]]


_IGNORED_CONSTRAINTS = (
    "never read objective.violation or objective.constraints, so it may have ignored the "
    "constraints. The objective returns the cost without a penalty, and only feasible "
    "points are scored"
)
_OTHER_PROCESS = (
    "the objective counts its evaluations, so it cannot be used in another process. Run "
    "the method in one process, and give study the workers"
)


class BudgetSpent(BaseException):
    """Raised to end a user's method. `except Exception` does not catch it."""


class Counted:
    """The objective that a user's method is given, which counts and scores its calls.

    It takes one point and returns its cost, or takes an array with a point in each row
    and returns an array of costs.

    Attributes:
        integrality: True for each integer variable; None if there is none.
        nfev: The number of points evaluated so far.
        budget: The most points that may be evaluated.
    """

    def __init__(
        self, evaluate: Evaluator, problem: Problem, budget: int, is_traced: bool
    ) -> None:
        self.integrality = problem.integrality
        self.budget, self.nfev = budget, 0
        self._constraints = problem.constraints
        self._violation: float | Floats = 0.0
        self._has_read_constraints = False
        self._was_stopped = False  # whether BudgetSpent has been raised
        self._process = os.getpid()
        self.best: Floats | None = None
        self.best_cost = self._best_violation = math.inf
        self._improvements = np.full(len(MARKS), np.inf)
        self._evaluate, self._dim = evaluate, problem.space.dim
        self._evaluate_rows = getattr(evaluate, "rows", partial(map, evaluate))
        self._steps = array("d") if is_traced else None
        # A trace keeps each point as one number: its dot product with these.
        self._weights = np.sqrt(np.arange(2, self._dim + 2))

    @property
    def constraints(self) -> tuple[Any, ...]:
        """The problem's constraints, in the form that it was given them."""
        self._has_read_constraints = True
        return self._constraints

    @property
    def violation(self) -> float | Floats:
        """How far the last call's point, or each of its rows, was from feasible."""
        self._has_read_constraints = True
        return self._violation

    def __call__(self, x: ArrayLike) -> Any:
        if self.nfev >= self.budget:
            self._stop()
        if os.getpid() != self._process:
            raise RuntimeError(_OTHER_PROCESS)
        points = checks.floats("x", x)
        has_shape = points.ndim in (1, 2) and points.shape[-1] == self._dim
        if not has_shape or np.isnan(points).any():
            raise ValueError(
                f"x must be one point of {self._dim} numbers, or have one in each row, "
                f"and no NaN; got shape {points.shape}: {x!r}"
            )
        if points.ndim == 2:
            return self._costs_of_rows(points)
        point, cost, self._violation = self._evaluate(points)
        self._record(point, cost, self._violation)
        return cost

    def __copy__(self) -> "Counted":
        return self

    def __deepcopy__(self, memo: object) -> "Counted":
        """Libraries such as pygmo copy their problem, but there is only one count."""
        return self

    def __reduce__(self) -> NoReturn:
        raise RuntimeError(_OTHER_PROCESS)

    def _stop(self) -> NoReturn:
        self._was_stopped = True
        raise BudgetSpent

    def _costs_of_rows(self, points: Floats) -> Floats:
        """Evaluate the rows in order. If the budget ends among them, stop the method."""
        affordable = points[: self.budget - self.nfev]
        costs, violations = [], []
        for point, cost, violation in (
            self._evaluate_rows(affordable) if len(points) else ()
        ):
            self._record(point, cost, violation)
            costs.append(cost)
            violations.append(violation)
        if len(affordable) < len(points):
            self._stop()
        self._violation = np.array(violations, float)
        return np.array(costs, float)

    def _record(self, point: Floats, cost: float, violation: float) -> None:
        """Count an evaluation, and keep it if it is the best by Deb's rules."""
        if self.nfev >= self.budget:  # another thread has spent the rest meanwhile
            self._stop()
        self.nfev += 1
        if self._steps is not None:
            self._steps.extend((float(point @ self._weights), cost, violation))
        score = math.inf if violation or math.isnan(cost) else cost
        is_better = (score, violation) < (self.best_cost, self._best_violation)
        if self.best is None or is_better:
            self.best = point.copy()
            self.best_cost, self._best_violation = score, violation
            self._improvements[MARKS.searchsorted(self.nfev)] = score

    def _traced_steps(self) -> Floats:
        """Return the evaluations so far, in the form of `Trace.steps`."""
        return np.array(self._steps or [], float).reshape(-1, 3)


def search(
    method: Callable[..., Any], objective: Counted, bounds: Floats, seed: int
) -> str | None:
    """Run the method until it returns or its budget is spent.

    Returns a warning about the method, or None.
    """
    rng: Any = np.random.default_rng(seed)
    rng.spawn(1)  # the first child is the noise's

    def state() -> object:
        return rng.bit_generator.state, rng.bit_generator.seed_seq.n_children_spawned

    before = state()
    with SeededGlobals(seed) as generators:
        try:
            method(objective, bounds, objective.budget, rng)
        except BudgetSpent:
            pass
        except (Exception, SystemExit, BaseExceptionGroup):
            # A compiled library may replace BudgetSpent with an error of its own.
            if not objective._was_stopped:
                raise
    cautions = [generators.caution(used_rng=state() != before)]
    if objective._constraints and not objective._has_read_constraints:
        cautions.append(_IGNORED_CONSTRAINTS)
    return ". It also ".join(filter(None, cautions)) or None


def noise(seed: int) -> np.random.Generator:
    """Return the generator of a noisy benchmark's noise in the trial with this seed."""
    return np.random.default_rng(seed).spawn(1)[0]
