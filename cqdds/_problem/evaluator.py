"""From points to outcomes, in Python: an objective with its constraints' functions."""

import math
from collections.abc import Sequence

import numpy as np

from cqdds._base.checks import Floats
from cqdds._core.base.stream import Stream
from cqdds._problem.constraints import Constraints
from cqdds._problem.costs import Outcome
from cqdds._problem.objectives import Objective, VectorizedObjective
from cqdds._problem.returns import Cost


class Evaluator:
    """It pickles if the user's functions do, and so can be sent to workers."""

    def __init__(
        self,
        objective: Objective,
        returns: Cost,
        constraints: Constraints | None,
        dim: int,
        noise: Stream,
    ) -> None:
        self._objective, self._returns = objective, returns
        self._function = objective.pointwise(dim, noise)
        self._constraints = constraints
        self._must_guard = constraints is not None and constraints.must_be_kept

    def __call__(self, x: Floats) -> Outcome:
        return self.on_rows(x[None])[0]

    def on_rows(self, points: Floats) -> list[Outcome]:
        if self._constraints is None or not self._must_guard:
            return completed(self._own(points), points, self._constraints)
        values = self._constraints.values(points)
        is_allowed = ~self._constraints.forbid(points, values)
        own = iter(self._own(points[is_allowed]) if is_allowed.any() else ())
        return [
            _joined(next(own) if is_seen else Outcome(math.inf), row)
            for is_seen, row in zip(is_allowed, values, strict=True)
        ]

    def _own(self, points: Floats) -> list[Outcome]:
        """What the objective itself returns."""
        objective = self._objective
        if isinstance(objective, VectorizedObjective):
            columns = self._returns.read_columns(objective.on_rows(points), points)
            return [Outcome(*pair) for pair in zip(*columns, strict=True)]
        return [
            Outcome(
                *self._returns.read(self._function(x.copy(), *objective.args), x, None)
            )
            for x in points
        ]


def completed(
    outcomes: Sequence[Outcome], points: Floats, constraints: Constraints | None
) -> list[Outcome]:
    """Add the values of the constraints' functions to what the objective returned."""
    if constraints is None or not constraints.functions:
        return list(outcomes)
    rows = constraints.values(points)
    return [_joined(*pair) for pair in zip(outcomes, rows, strict=True)]


def _joined(outcome: Outcome, values: Floats) -> Outcome:
    if outcome.has_failed:
        return outcome
    own = () if outcome.values is None else outcome.values
    return Outcome(outcome.cost, np.concatenate([own, values]))
