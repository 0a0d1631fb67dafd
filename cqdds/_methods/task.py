"""A problem as a compiled method sees it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._core.base import Box, State
from cqdds._core.engine import Method
from cqdds._core.schedule import Policy
from cqdds._methods.rules import EvaluationMode, StopRules
from cqdds._problem.losses import RobustLoss
from cqdds._problem.reduction import Inequalities
from cqdds._problem.space import Space

# Makes the method of one run.
Factory: TypeAlias = Callable[[State], Method]
# Makes the policy that schedules the adaptive method's searches in one run.
NewPolicy: TypeAlias = Callable[..., Policy]


class FitDescription(Protocol):
    """What `cqdds._fit` supplies for an objective that returns residuals.

    The layers below it need no more than this. The fit policy gets the object back as
    `task.fit`, and reads what else it knows of the data.
    """

    size: int  # the number of residuals, or 0 if that is not known before a call
    has_guess: bool  # no part of the start was made up for the user

    def guess(self, space: Space) -> Floats:
        """The user's first start, with 0 for any variable that it lacks."""

    def policy_for(self, task: "Task", new_portfolio: NewPolicy | None) -> NewPolicy:
        """`new_portfolio` makes the general search, or is None for a single descent."""


class Task(NamedTuple):
    """A problem as a compiled method sees it: the free variables alone."""

    box: Box
    low: Floats
    high: Floats
    reach: float  # the largest absolute value of any bound
    is_integer: NDArray[np.bool_]
    is_categorical: NDArray[np.bool_]  # the integers whose values have no order
    starts: Floats
    rules: StopRules  # as the user gave them
    budget: StopRules  # the same, with the default budget if none was given
    horizon: int  # the number of iterations over which the paper's schedules run
    inequalities: Inequalities | None  # the linear ones
    has_constraints: bool  # it has nonlinear ones
    has_linear_rows: bool  # it has linear ones, whether equalities or inequalities
    fit: FitDescription | None  # None unless the objective returns residuals
    loss: RobustLoss | None  # of the residuals; None stands for their squares
    guess: Floats | None  # `fit.guess`, for the free variables
    stops_when_done: bool  # the method may end the run before a stopping rule does
    mode: EvaluationMode
    has_derivatives: bool = False  # the user supplies some; see `Method.is_supplied`
    # Which residuals (rows) may depend on which free variables, if the user has said.
    sparsity: NDArray[np.bool_] | None = None

    @property
    def has_residuals(self) -> bool:
        return self.fit is not None

    @property
    def population_limit(self) -> int:
        """The most points in a batch of one of the adaptive method's searches.

        It is 64 (n + 1), within 48 and 512. With very many variables it is lowered
        towards 48, so that a batch holds no more than 2¹⁷ numbers.
        """
        dim = len(self.low)
        return max(48, min(512, 64 * (dim + 1), 2**17 // dim))

    @property
    def reserve(self) -> int:
        """The evaluations of `maxfev` that a fit keeps for its final Jacobian.

        Forward differences need n evaluations, central ones 2 n, and adjusting their
        steps takes more. So 2% of the budget is kept, within n + 1 and 8 n + 2, but never
        more than half. What is left for the search never falls as `maxfev` grows.
        """
        dim, budget = len(self.low), self.budget.maxfev or checks.MAX_COUNT
        wanted = min(max(budget // 50 + 2, dim + 1), 8 * dim + 2)
        return max(0, min(wanted, budget // 2, budget - len(self.starts)))
