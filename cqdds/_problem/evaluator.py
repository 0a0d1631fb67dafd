"""Evaluating the objective and the constraint functions together, from Python."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cqdds._base.checks import Floats
from cqdds._core.base import Stream
from cqdds._problem.constraint_function import ConstraintFunctions
from cqdds._problem.constraints import Constraints
from cqdds._problem.costs import Outcome, as_gradients, as_value_and_gradient
from cqdds._problem.derivatives import Differentiator, Request, point_of
from cqdds._problem.objectives import Objective, VectorizedObjective
from cqdds._problem.returns import Cost

_NO_VALUES = np.empty(0)


def functions_of(constraints: Constraints | None) -> ConstraintFunctions | None:
    """Return the constraint functions to evaluate at each point, or None if none."""
    if constraints is None or not (constraints.functions or constraints.guards):
        return None
    return ConstraintFunctions(constraints.functions, constraints.guards)


class Evaluator:
    """Maps points to outcomes. It can be pickled if the user's functions can.

    With `returns_gradient`, the objective returns (value, gradient). The gradient is
    dropped unless there is a `differentiator`, which also serves each `Request`.
    """

    def __init__(
        self,
        objective: Objective,
        returns: Cost,
        constraints: ConstraintFunctions | None,
        dim: int,
        noise: Stream,
        returns_gradient: bool = False,
        differentiator: Differentiator | None = None,
    ) -> None:
        self._returns_gradient, self._differentiator = returns_gradient, differentiator
        self._objective, self._returns = objective, returns
        self._function = objective.pointwise(dim, noise)
        self._constraints = constraints
        self._is_vectorized = isinstance(objective, VectorizedObjective)
        self._must_guard = constraints is not None and constraints.must_be_kept

    def __call__(self, x: Floats | Request) -> Outcome:
        if isinstance(x, Request):
            return self._answered(x, self(x.point))
        if self._is_vectorized or self._must_guard or self._returns_gradient:
            return self.on_rows(x[None])[0]
        cost, values = self._objective_at(x)
        if self._constraints is not None:
            values = np.concatenate([values, *self._constraints.at(x)])
        return Outcome(cost, values)

    def on_items(self, items: Sequence[Floats | Request]) -> list[Outcome]:
        """Return the outcomes of points and requests, from one vectorised call."""
        outcomes = self.on_rows(np.array([point_of(item) for item in items]))
        return list(map(self._answered, items, outcomes))

    def _answered(self, item: Floats | Request, outcome: Outcome) -> Outcome:
        if self._differentiator is None or not isinstance(item, Request):
            return outcome
        return self._differentiator.completed(outcome, item.point)

    def on_rows(self, points: Floats) -> list[Outcome]:
        """Return each point's outcome. The objective never sees a forbidden point."""
        if self._constraints is None:
            return self._objective_outcomes(points)
        if not self._must_guard:
            outcomes = self._objective_outcomes(points)
            blocks = [np.empty((len(points), 0)), *self._constraints.on_rows(points)]
            return list(map(joined, outcomes, np.concatenate(blocks, axis=1)))
        outcomes = self._constraints.screened(points)
        if allowed := [row for row, outcome in enumerate(outcomes) if not outcome.cost]:
            own = self._objective_outcomes(points[allowed])
            for row, outcome in zip(allowed, own, strict=True):
                outcomes[row] = joined(outcome, outcomes[row].values)
        return outcomes

    def arrays(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the costs, and a row of values for each. `keep_feasible` is ignored."""
        costs, rows = self._objective_on_rows(points)
        if self._constraints is not None:
            rows = np.concatenate([rows, *self._constraints.on_rows(points)], axis=1)
        return costs, rows

    def _objective_outcomes(self, points: Floats) -> list[Outcome]:
        """Return outcomes that lack the values of the constraint functions."""
        if not self._returns_gradient:
            costs, rows = self._objective_on_rows(points)
            return list(map(Outcome, costs.tolist(), rows))
        if not isinstance(self._objective, VectorizedObjective):
            return [self._outcome_with_gradient(x) for x in points]
        value, columns = as_value_and_gradient(self._objective.on_rows(points), points[0])
        costs, rows = self._returns.read_columns(value, points)
        outcomes = list(map(Outcome, costs.tolist(), rows))
        if self._differentiator is None:
            return outcomes
        gradients = as_gradients(columns, points)
        return list(map(self._with_gradient, outcomes, gradients, points))

    def _outcome_with_gradient(self, x: Floats) -> Outcome:
        returned = self._function(x.copy(), *self._objective.args)
        value, gradient = as_value_and_gradient(returned, x)
        outcome = Outcome(*self._returns.read(value, x, None))
        return self._with_gradient(outcome, gradient, x)

    def _with_gradient(self, outcome: Outcome, gradient: Any, x: Floats) -> Outcome:
        if self._differentiator is None or not math.isfinite(outcome.cost):
            return outcome
        return outcome._replace(derivatives=self._differentiator.returned(gradient, x))

    def _objective_at(self, x: Floats) -> tuple[float, Floats]:
        """Return the objective's cost and its further outputs."""
        value = self._function(x.copy(), *self._objective.args)
        if isinstance(value, float) and type(self._returns) is Cost:
            return float(value), _NO_VALUES
        return self._returns.read(value, x, None)

    def _objective_on_rows(self, points: Floats) -> tuple[Floats, Floats]:
        if isinstance(self._objective, VectorizedObjective):
            return self._returns.read_columns(self._objective.on_rows(points), points)
        costs, rows = zip(*[self._objective_at(x) for x in points], strict=True)
        return np.array(costs), np.array(rows)


def completed(
    outcomes: Sequence[Outcome], points: Floats, constraints: Constraints | None
) -> list[Outcome]:
    """Add the values of the constraints' functions to what the objective returned."""
    if constraints is None or not constraints.functions:
        return list(outcomes)
    rows = constraints.values(points)
    return [joined(*pair) for pair in zip(outcomes, rows, strict=True)]


def joined(outcome: Outcome, values: Floats | None) -> Outcome:
    """Append constraint values to an outcome, unless it is a failure."""
    if outcome.has_failed or values is None:
        return outcome
    outputs = () if outcome.values is None else outcome.values
    return outcome._replace(values=np.concatenate([outputs, values]))
