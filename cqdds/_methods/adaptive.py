"""Settings of the default method."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Literal

from cqdds._base import checks
from cqdds._core.schedule import Schedule
from cqdds._methods import searches
from cqdds._methods.rules import StopRules
from cqdds._methods.settings import PAPER_ITERATIONS, Settings
from cqdds._methods.task import Factory, NewPolicy, Task
from cqdds._methods.tuning import Tuning
from cqdds._problem.linear import MOST_VARIABLES


@dataclass(frozen=True)
class Adaptive(Settings):
    """The default method. It needs no tuning: its settings exist to study its parts.

    It shares one budget among quasi-Newton descents, CMA-ES (Hansen, arXiv:1604.00772),
    L-SHADE (Tanabe and Fukunaga) and a coordinate search. If the budget is small or the
    cost is inexact, it also uses a surrogate search: a local Gaussian process in a trust
    region. That saves evaluations, but takes far longer to choose each point.

    Attributes:
        steps: CMA-ES's steps: "well" (the double-well density) or "gaussian".
        weights: L-SHADE's weights: "chebyshev" or "plain".
        without: Searches to leave out: "local" (the descents), "line" (the coordinate
            search), "swarm" (L-SHADE), "survey" (CMA-ES with long steps), "hop" (CMA-ES
            about the best point), "well" (all of CMA-ES, with the surveys and hops), or
            "surrogate". Leaving out the last is faster for a very cheap function.

    Example:
        >>> import cqdds
        >>> method = cqdds.Adaptive(steps="gaussian")
        >>> sphere = cqdds.benchmarks.get("F1", dim=2)
        >>> result = cqdds.minimize(sphere, method=method, maxfev=500, rng=1)
        >>> result.fun < 1e-6
        True
    """

    steps: Literal["well", "gaussian"] = "well"
    weights: Literal["chebyshev", "plain"] = "chebyshev"
    without: str | None = None

    _REVISION = 5
    # An ablation is a subclass with other tables.
    _SEARCHES: ClassVar[tuple[searches.Row, ...]] = searches.SEARCHES
    _STRATEGIES: ClassVar[tuple[searches.Strategy, ...]] = searches.STRATEGIES
    _TUNING: ClassVar[dict[str, Any]] = Tuning()._asdict()
    _is_adaptive = True
    # An iteration is this many evaluations for each variable, because the searches'
    # generations vary too much in size to serve as one.
    _ITERATION_LENGTH: ClassVar[int] = 10

    def __post_init__(self) -> None:
        self._check("steps", checks.choice, ("well", "gaussian"))
        self._check("weights", checks.choice, ("chebyshev", "plain"))
        if self.without is not None:
            self._check("without", checks.choice, searches.GROUPS)

    def _name(self) -> str:
        return "adaptive"

    def _with_default_budget(self, rules: StopRules, dim: int) -> StopRules:
        if rules.has_budget:
            return rules
        return replace(rules, maxfev=PAPER_ITERATIONS * self._ITERATION_LENGTH * dim)

    def _horizon(self, rules: StopRules) -> int:
        return PAPER_ITERATIONS

    def _factory(self, task: Task) -> Factory:
        checks.count("the size of x0", task.starts.size, 0, checks.MAX_CELLS)
        batch = task.mode.batch or 0
        checks.count("batch × variables", batch * len(task.low), 0, checks.MAX_CELLS)
        new_policy = self._policy_for(task)
        if task.fit is not None:
            new_portfolio = None if isinstance(self, Local) else new_policy
            new_policy = task.fit.policy_for(task, new_portfolio)
        return partial(Schedule, task, self, new_policy)

    def _policy_for(self, task: Task) -> NewPolicy:
        rows = [row for row in self._SEARCHES if self.without not in row.groups]
        return searches.portfolio_for(task, rows, self._STRATEGIES)


@dataclass(frozen=True)
class Local(Adaptive):
    """`method="local"`: one of the default method's descents, and no other search."""

    def _name(self) -> str:
        return "local"

    def _stops_when_done(self, rules: StopRules, is_ceiling: bool) -> bool:
        return True

    def _policy_for(self, task: Task) -> NewPolicy:
        if task.mode.noisy or not searches.can_descend(task):
            raise ValueError(
                "method 'local' is one descent, which needs a cost without noise, a "
                f"variable that is no integer, and under constraints at most "
                f"{MOST_VARIABLES} variables; use method='adaptive'"
            )
        return searches.one_descent()


@dataclass(frozen=True)
class Surrogate(Adaptive):
    """`method="surrogate"`: the default method's surrogate search, and no other."""

    # Its model would take too long, and know too little, with more variables than this.
    _MOST_VARIABLES: ClassVar[int] = 50
    # With no budget it ends by itself, or else after this many evaluations per variable.
    _DEFAULT_BUDGET: ClassVar[int] = 300

    def __post_init__(self) -> None:
        if vars(self) != vars(Adaptive()):
            raise ValueError("method 'surrogate' has no settings")

    def _name(self) -> str:
        return "surrogate"

    def _with_default_budget(self, rules: StopRules, dim: int) -> StopRules:
        if rules.has_budget:
            return rules
        return replace(rules, maxfev=self._DEFAULT_BUDGET * dim)

    def _policy_for(self, task: Task) -> NewPolicy:
        if task.has_residuals:
            raise ValueError(
                "method 'surrogate' cannot handle residuals; use method='adaptive', or "
                "give the sum of their squares to minimize"
            )
        if len(task.low) > self._MOST_VARIABLES:
            raise ValueError(
                f"method 'surrogate' takes at most {self._MOST_VARIABLES} free "
                f"variables, and this problem has {len(task.low)}; use "
                "method='adaptive'"
            )
        return searches.surrogate_alone(task)
