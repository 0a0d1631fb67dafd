"""A problem as a compiled method sees it."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._core.base import Box, State
from cqdds._core.engine import Method
from cqdds._methods.rules import EvaluationMode, StopRules
from cqdds._problem.curve import Curve
from cqdds._problem.losses import RobustLoss
from cqdds._problem.reduction import Inequalities

# Makes the method of one run.
Factory: TypeAlias = Callable[[State], Method]


class Task(NamedTuple):
    """A problem as a compiled method sees it: the free variables alone."""

    box: Box
    low: Floats
    high: Floats
    reach: float  # the largest size of any bound
    is_integer: NDArray[np.bool_]
    starts: Floats
    rules: StopRules  # as given
    budget: StopRules  # with the default budget, if none was
    horizon: int
    inequalities: Inequalities | None
    has_constraints: bool  # other than linear ones
    has_linear_rows: bool
    has_residuals: bool
    loss: RobustLoss | None
    curve: Curve
    guess: Floats | None  # of a fit: the user's first start, with 0 for what it lacks
    stops_when_done: bool  # the method may end the run before a stop rule does
    mode: EvaluationMode

    @property
    def population_limit(self) -> int:
        """The most points in a batch of one of the adaptive method's searches."""
        dim = len(self.low)
        return max(48, min(512, 64 * (dim + 1), 2**17 // dim))

    @property
    def reserve(self) -> int:
        """The evaluations of `maxfev` that a fit keeps for its last Jacobian.

        That needs one for each variable, is better with two, and takes more for an
        interval that does not suit. What is left never falls as `maxfev` grows.
        """
        dim, budget = len(self.low), self.budget.maxfev or checks.MAX_COUNT
        wanted = min(max(budget // 50 + 2, dim + 1), 8 * dim + 2)
        return max(0, min(wanted, budget // 2, budget - len(self.starts)))
