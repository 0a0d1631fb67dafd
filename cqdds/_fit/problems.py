"""What is to be fitted. How it is searched, and for how long, is no part of it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cqdds._base.checks import Floats
from cqdds._fit.data import Data
from cqdds._fit.flat import in_shape
from cqdds._fit.likelihood import NORMAL, Likelihood, deviance_residuals
from cqdds._fit.parameters import Limits, NamedModel, default_start
from cqdds._fit.residuals import (
    Function,
    FunctionResiduals,
    ModelResiduals,
    residuals_of,
)
from cqdds._problem.costs import as_array


class Objective(NamedTuple):
    """The keywords that define the cost and the feasible set, as the user gave them."""

    loss: Any = "linear"
    f_scale: float = 1.0
    constraints: Any = ()
    integrality: Any = None


class Problem(NamedTuple):
    """A function of residuals, with all that the solver needs to know of it.

    Attributes:
        residuals: Under the Poisson likelihood, a model with the counts as its data.
        starts: A row for each starting point, or None.
        bounds: A (low, high) row for each parameter. Equal bounds fix it.
        unguessed: The indices of the parameters whose start is not the user's.
    """

    residuals: FunctionResiduals | ModelResiduals
    starts: Floats | None
    bounds: Floats
    objective: Objective
    likelihood: Likelihood = NORMAL[False]
    unguessed: Sequence[int] = ()

    def started_at(self, start: Floats) -> "Problem":
        return self._replace(starts=start[None].copy(), unguessed=())


class NamedProblem(NamedTuple):
    """The problem of `fit`: one curve, which may be complex, and named parameters."""

    model: NamedModel
    data: Data
    limits: Limits
    likelihood: Likelihood
    objective: Objective

    def for_solver(
        self, jac: Function | None = None, stand_in: Function | None = None
    ) -> Problem:
        """A `stand_in` is called in the model's place."""
        start, low, high = self.limits
        unguessed = np.flatnonzero(np.isnan(start)).tolist()
        starts = start[None].copy()
        for j in unguessed:
            starts[0, j] = default_start(low[j], high[j])
        residuals = residuals_of(stand_in or self.model, self.data, jac)
        bounds = np.column_stack([low, high])
        return Problem(
            residuals, starts, bounds, self.objective, self.likelihood, unguessed
        )

    def residuals_at(self, values: Floats) -> Floats:
        """Those that a `Solution` with these values would hold."""
        residuals = residuals_of(self.model, self.data)
        if self.likelihood.is_poisson:
            expected = expected_counts(residuals.f, residuals.data, values)
            return deviance_residuals(expected, self.data.y).ravel()
        return residuals(values)


def expected_counts(model: Function, data: Data, values: Any) -> Floats:
    """The model in the shape of the counts, unless the values are `vectorized`."""
    with np.errstate(all="ignore"):
        expected = as_array("model", model(data.x, *values))
    if np.ndim(values[0]):
        return expected
    return in_shape(expected, data.y.shape)
