"""The three forms of an objective's return value, and how each is read."""

from typing import Any

import numpy as np

from cqdds._base.checks import Floats
from cqdds._core.engine import Interpreted, PairFunction, ValuesFunction
from cqdds._problem.costs import as_cost, as_costs, as_pair, as_rows, as_values


class Cost:
    """The objective returns a cost."""

    # The class through which the driver's compiled loop calls such a function.
    interpreted: type[Interpreted] = Interpreted

    def read(self, value: Any, point: Floats, size: int | None) -> tuple[float, Floats]:
        """Return the cost and the further values, which must number `size` if given."""
        return as_cost(value, point), np.empty(0)

    def read_columns(self, value: Any, points: Floats) -> tuple[Floats, Floats]:
        """Read a vectorised objective's result, giving one row for each point."""
        return as_costs(value, points), np.empty((len(points), 0))


class CostAndValues(Cost):
    """The objective returns (cost, values), for a `ReturnedConstraint`."""

    interpreted = PairFunction

    def read(self, value: Any, point: Floats, size: int | None) -> tuple[float, Floats]:
        cost, values = as_pair(value, point)
        return as_cost(cost, point), as_values("fun", values, point, size)

    def read_columns(self, value: Any, points: Floats) -> tuple[Floats, Floats]:
        costs, values = as_pair(value, points[0])
        return as_costs(costs, points), as_rows("fun", values, points, None)


class Residuals(Cost):
    """The objective returns residuals, from which the driver computes the cost."""

    interpreted = ValuesFunction

    def read(self, value: Any, point: Floats, size: int | None) -> tuple[float, Floats]:
        return 0.0, as_values("fun", value, point, size)

    def read_columns(self, value: Any, points: Floats) -> tuple[Floats, Floats]:
        return np.zeros(len(points)), as_rows("fun", value, points, None)
