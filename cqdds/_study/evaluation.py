"""Evaluating a problem for a user's method.

The engine's own evaluator and measure of violation are used, so that a user's method and
a built-in one agree on which points are feasible.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from cqdds._api.prepare import prepare
from cqdds._base.checks import Floats, Seed
from cqdds._engine.in_process import evaluator_for
from cqdds._methods.rules import StopRules
from cqdds._problem import seeding
from cqdds._problem.constraints import Constraints
from cqdds._problem.costs import as_cost
from cqdds._problem.objectives import objective_for
from cqdds._problem.suites import SuiteFunction
from cqdds._study.entries import Problem

# An equality c(x) = b counts as met if |c(x) - b| <= min(R * largest residual seen, A).
# The default method uses the same rule until it has estimated the constraint's gradient.
_RELATIVE_TOLERANCE = 1e-10  # R
LOOSEST_TOLERANCE = 1e-8  # A


class PointEvaluator:
    """Maps a point to (the clipped and rounded point, its cost, its violation)."""

    def __init__(self, problem: Problem, noise: Seed = None) -> None:
        self._problem = problem
        objective = objective_for(problem.fun)
        self._run = run = prepare(
            problem.space,
            "adaptive",
            StopRules(),
            seeding.words(noise),
            constraints=problem.constraints,
        )
        self._cost = objective.pointwise(run.space.dim, run.noise)
        # For a compiled test function with no constraints, the costs of many rows.
        self._costs: Callable[[Floats], Floats] | None = None
        if run.constraints is None and isinstance(problem.fun, SuiteFunction):
            self._costs = problem.fun.costs
        elif run.constraints is None and problem.is_benchmark:
            compiled = problem.fun._compile(run.noise)
            self._cost, self._costs = compiled.cost_of, compiled.costs
        self._outcome = evaluator_for(run, objective)
        self._largest_residuals: Floats | float = 0.0

    def __call__(self, x: Floats) -> tuple[Floats, float, float]:
        run, x = self._run, self._problem.nearest_to(x)
        if run.constraints is None:
            return x, as_cost(self._cost(x.copy()), x), 0.0
        outcome = run.checked(x, self._outcome(x))
        cost, values = outcome.cost, outcome.values
        if values is None:
            return x, cost, math.inf
        return x, cost, run.driver.appraise(x, 0.0, self._met(values, run.constraints))[1]

    def rows(self, points: Floats) -> Iterator[tuple[Floats, float, float]]:
        """Evaluate each row. A user's function is called only as the results are read."""
        if self._costs is None:
            return map(self, points)
        points = np.ascontiguousarray(self._problem.nearest_to(points))
        costs = self._costs(points).tolist()
        return zip(points, costs, [0.0] * len(costs), strict=True)

    def _met(self, values: Floats, constraints: Constraints) -> Floats:
        """The values, with each equality that is within its tolerance made exact."""
        columns, met = constraints.columns(self._run.output_count or 0), values.copy()
        sources = columns.sources[: columns.equalities]
        limits = columns.limits[: columns.equalities]
        residuals = abs(values[sources] - limits)
        largest = np.fmax(self._largest_residuals, _finite(residuals))
        self._largest_residuals = largest
        is_near = (residuals > 0) & (residuals <= LOOSEST_TOLERANCE)
        if is_near.any():
            largest = np.fmax(largest, _finite(abs(self._far_values[sources] - limits)))
            is_near &= residuals <= _RELATIVE_TOLERANCE * largest
            met[sources[is_near]] = limits[is_near]
        return met

    @cached_property
    def _far_values(self) -> Floats:
        """The constraints' values at an arbitrary point, which give each equality's
        scale.

        A method that always satisfies an equality would never reveal that scale. Values
        that the objective itself returns are left as NaN, since they would cost an
        evaluation.
        """
        constraints, own = self._run.constraints, self._run.output_count or 0
        assert constraints is not None
        values = np.full(own + constraints.size, np.nan)
        with suppress(Exception), np.errstate(all="ignore"):
            values[own:] = constraints.values(self._problem.arbitrary_point()[None])[0]
        return values


def _finite(residuals: Floats) -> Floats:
    return np.where(residuals < math.inf, residuals, 0)
