"""All of a run that does not depend on its seed or its objective."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from cqdds._base.checks import Floats
from cqdds._core.base import Box
from cqdds._core.engine import Variables
from cqdds._methods import fits
from cqdds._methods.rivals import RandomSearch
from cqdds._methods.rules import EvaluationMode, StopRules
from cqdds._methods.settings import Settings
from cqdds._methods.task import Task
from cqdds._problem.constraints import Constraints
from cqdds._problem.curve import Curve
from cqdds._problem.losses import RobustLoss
from cqdds._problem.reduction import box_alone
from cqdds._problem.returns import Cost, CostAndValues, Residuals
from cqdds._problem.space import Space

_UNKNOWN_CURVE = Curve()
_T = TypeVar("_T")


class Plan:
    """A checked problem and method. It never changes, so runs may share it."""

    def __init__(
        self,
        space: Space,
        settings: Settings,
        rules: StopRules,
        mode: EvaluationMode,
        has_residuals: bool = False,
        constraints: Constraints | None = None,
        starts: Floats | None = None,
        loss: RobustLoss | None = None,
        is_ceiling: bool = False,
        curve: Curve | None = None,
    ) -> None:
        """`starts` are the first points to hand out, if those are not x0.

        If the budget `is_ceiling`, the method may end as it would without one.
        """
        self.loss, self.is_ceiling, self.curve = loss, is_ceiling, curve
        self.space, self.settings, self.rules = space, settings, rules
        self.constraints, self.mode = constraints, mode
        self.starts = space.starts if starts is None else starts
        self.returns = _returns(constraints, has_residuals)
        self.reduction = constraints.reduction if constraints else box_alone(space)
        self.budget = settings._with_default_budget(rules, len(self.reduction.free))
        self.is_asynchronous = mode.asynchronous and not self.reduction.is_one_point
        if self.reduction.is_one_point:
            settings = RandomSearch(max(1, len(self.starts)))
            self.budget = replace(rules, maxfev=1)
        self._task = self._new_task(settings, has_residuals)
        self.new_method = settings._factory(self._task)
        self.variables, self.limits = self._variables(), self.budget.driver_limits()

    def for_fit(
        self, starts: Floats, loss: RobustLoss | None, curve: Curve | None
    ) -> "Plan":
        """That of a fit with no fixed variable, for other data and as many starts."""
        plan, space = _shallow_copy(self), _shallow_copy(self.space)
        plan.space, plan.loss, plan.curve = space, loss, curve
        plan.starts = space.starts = starts
        curve = curve or _UNKNOWN_CURVE
        plan._task = self._task._replace(
            starts=starts, loss=loss, curve=curve, guess=curve.guess(space)
        )
        plan.new_method = fits.factory_like(self.new_method, plan._task)
        return plan

    def with_starts(self, starts: Floats) -> "Plan":
        return Plan(
            self.space,
            self.settings,
            self.rules,
            self.mode,
            isinstance(self.returns, Residuals),
            self.constraints,
            starts,
            self.loss,
            self.is_ceiling,
            self.curve,
        )

    def _new_task(self, settings: Settings, has_residuals: bool) -> Task:
        space, reduction, curve = self.space, self.reduction, self.curve or _UNKNOWN_CURVE
        is_whole = len(reduction.free) == space.dim
        # In a fit, `stall` asks for a long search even without a budget.
        rules = self.budget if has_residuals and self.rules.stall else self.rules
        return Task(
            Box(reduction.low, reduction.high),
            reduction.low,
            reduction.high,
            reach=space.reach,
            is_integer=space.is_integer if is_whole else space.is_integer[reduction.free],
            starts=self.starts if is_whole else self.starts.take(reduction.free, axis=1),
            rules=self.rules,
            budget=self.budget,
            horizon=settings._horizon(self.budget),
            inequalities=reduction.inequalities,
            has_constraints=bool(
                self.constraints and not self.constraints.are_all_linear
            ),
            has_linear_rows=bool(
                self.constraints and len(self.constraints.linear.matrix)
            ),
            has_residuals=has_residuals,
            loss=self.loss,
            curve=curve,
            guess=curve.guess(space)[reduction.free] if has_residuals else None,
            stops_when_done=settings._stops_when_done(rules, self.is_ceiling),
            mode=self.mode,
        )

    def _variables(self) -> Variables | None:
        space, reduction = self.space, self.reduction
        if self.starts is not space.starts and len(self.starts):
            pairs = np.column_stack([space.low, space.high])
            space = Space(pairs, space.is_integer, self.starts)
        # Inequalities shrink the method's box, and a start outside it must not move.
        if reduction.inequalities is not None and len(self.starts):
            return Variables(space, reduction)
        return reduction.variables(space)


def _shallow_copy(original: _T) -> _T:
    """`copy.copy` would check a space again."""
    twin = object.__new__(type(original))
    vars(twin).update(vars(original))
    return twin


def _returns(constraints: Constraints | None, has_residuals: bool) -> Cost:
    if constraints is None or constraints.returned is None:
        return Residuals() if has_residuals else Cost()
    if has_residuals:
        raise ValueError(
            "least_squares cannot take a ReturnedConstraint, since its function returns "
            "only residuals; use a NonlinearConstraint"
        )
    return CostAndValues()
