"""The parts of a run that do not depend on its seed or its objective."""

from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import TypeVar

import numpy as np

from cqdds._base.checks import Floats
from cqdds._core.base import Box
from cqdds._core.engine import Variables
from cqdds._methods import searches
from cqdds._methods.rivals import RandomSearch
from cqdds._methods.rules import EvaluationMode, StopRules
from cqdds._methods.settings import Settings
from cqdds._methods.task import FitDescription, Task
from cqdds._problem.constraints import Constraints
from cqdds._problem.derivatives import NO_JAC, Differentiator, Jac, free_sparsity
from cqdds._problem.losses import RobustLoss
from cqdds._problem.reduction import box_alone
from cqdds._problem.returns import Cost, CostAndValues, Residuals
from cqdds._problem.space import Space

_T = TypeVar("_T")


class Plan:
    """A checked problem and method. It never changes, so runs may share it."""

    def __init__(
        self,
        space: Space,
        settings: Settings,
        rules: StopRules,
        mode: EvaluationMode,
        fit: FitDescription | None = None,
        constraints: Constraints | None = None,
        starts: Floats | None = None,
        loss: RobustLoss | None = None,
        is_ceiling: bool = False,
        jac: Jac = NO_JAC,
    ) -> None:
        """
        Args:
            fit: Given if the objective returns residuals, which `loss` then applies to.
            starts: The first points to evaluate, if those are not x0.
            is_ceiling: The method may end before the budget, as it would without one.
            jac: The objective's derivatives. The constraints carry their own.
        """
        self.loss, self.is_ceiling, self.fit = loss, is_ceiling, fit
        self.space, self.settings, self.rules = space, settings, rules
        self.constraints, self.mode = constraints, mode
        self.starts = space.starts if starts is None else starts
        self.returns = _returns(constraints, has_residuals=fit is not None)
        self.reduction = constraints.reduction if constraints else box_alone(space)
        self.budget = settings._with_default_budget(rules, len(self.reduction.free))
        self.is_asynchronous = mode.asynchronous and not self.reduction.is_one_point
        if self.reduction.is_one_point:  # every variable is fixed: evaluate that point
            settings = RandomSearch(max(1, len(self.starts)))
            self.budget = replace(rules, maxfev=1)
        self._task = self._new_task(settings)
        self.jac, self.differentiator = jac, None
        has_jac = jac.function is not None or (constraints and constraints.has_jac)
        if has_jac and _has_descents(settings, self._task):
            functions = constraints.functions if constraints else ()
            self.differentiator = Differentiator(jac, functions, fit is not None)
            self._task = self._task._replace(has_derivatives=True)
        self.sparsity = free_sparsity(jac.sparsity, space.dim, self.reduction)
        if self.sparsity is not None:
            self._task = self._task._replace(sparsity=self.sparsity)
        self.new_method = settings._factory(self._task)
        self.variables, self.limits = self._variables(), self.budget.driver_limits()

    def for_fit(
        self, starts: Floats, loss: RobustLoss | None, fit: FitDescription, jac: Jac
    ) -> "Plan":
        """A copy of a cached fit's plan, for other data and as many other starts.

        The plan must have no fixed variables and no constraints.
        """
        plan, space = _shallow_copy(self), _shallow_copy(self.space)
        plan.space, plan.loss, plan.fit = space, loss, fit
        plan.starts = space.starts = starts
        if self.differentiator is not None:
            plan.jac, plan.differentiator = jac, Differentiator(jac, has_residuals=True)
        plan._task = self._task._replace(
            starts=starts, loss=loss, fit=fit, guess=fit.guess(space)
        )
        # The adaptive method's factory binds the task as its first argument.
        factory = self.new_method
        assert isinstance(factory, partial)
        plan.new_method = partial(factory.func, plan._task, *factory.args[1:])
        return plan

    def with_starts(self, starts: Floats) -> "Plan":
        return Plan(
            self.space,
            self.settings,
            self.rules,
            self.mode,
            self.fit,
            self.constraints,
            starts,
            self.loss,
            self.is_ceiling,
            self.jac,
        )

    def _new_task(self, settings: Settings) -> Task:
        space, reduction, fit = self.space, self.reduction, self.fit
        are_all_free = len(reduction.free) == space.dim
        # In a fit, `stall` asks for a long search even without a budget.
        rules = self.budget if fit and self.rules.stall else self.rules
        return Task(
            Box(reduction.low, reduction.high),
            reduction.low,
            reduction.high,
            reach=space.reach,
            is_integer=space.is_integer
            if are_all_free
            else space.is_integer[reduction.free],
            is_categorical=space.is_categorical
            if are_all_free
            else space.is_categorical[reduction.free],
            starts=self.starts
            if are_all_free
            else self.starts.take(reduction.free, axis=1),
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
            fit=fit,
            loss=self.loss,
            guess=fit.guess(space)[reduction.free] if fit else None,
            stops_when_done=settings._stops_when_done(rules, self.is_ceiling),
            mode=self.mode,
        )

    def _variables(self) -> Variables | None:
        """The driver's map from the method's free variables to the user's."""
        space, reduction = self.space, self.reduction
        if self.starts is not space.starts and len(self.starts):
            pairs = np.column_stack([space.low, space.high])
            space = Space(pairs, space.is_integer, self.starts)
        # Inequalities shrink the method's box, and a start outside it must not move.
        if reduction.inequalities is not None and len(self.starts):
            return Variables(space, reduction)
        return reduction.variables(space)


def _has_descents(settings: Settings, task: Task) -> bool:
    """Whether the run includes descents, which alone can use derivatives."""
    return (
        settings._name() in ("adaptive", "local")
        and getattr(settings, "without", None) != "local"
        and not task.mode.noisy
        and searches.can_descend(task)
    )


def fit_without_data() -> FitDescription:
    """The description of a fit of which only a checkpoint is at hand.

    `Optimizer.load` opens such a file with no call of a fitting function to supply one.
    This is the only reference to the layer above, and it is resolved on first use.
    """
    description: FitDescription = import_module("cqdds._fit.curve").Curve()
    return description


def _shallow_copy(original: _T) -> _T:
    """`copy.copy` would be slower, since it checks a `Space` again."""
    duplicate = object.__new__(type(original))
    vars(duplicate).update(vars(original))
    return duplicate


def _returns(constraints: Constraints | None, has_residuals: bool) -> Cost:
    if constraints is None or constraints.returned is None:
        return Residuals() if has_residuals else Cost()
    if has_residuals:
        raise ValueError(
            "least_squares cannot take a ReturnedConstraint, since its function returns "
            "only residuals; use a NonlinearConstraint"
        )
    return CostAndValues()
