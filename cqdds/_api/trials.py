"""The same run as `minimize`'s, in the forms that a study needs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cqdds._api.prepare import prepare
from cqdds._base.checks import Floats, Seed
from cqdds._engine.drive import drive
from cqdds._engine.evaluation import evaluator_for, in_this_process
from cqdds._engine.run import Run
from cqdds._methods.rules import StopRules
from cqdds._methods.settings import Settings
from cqdds._problem import seeding
from cqdds._problem.costs import as_cost
from cqdds._problem.objectives import objective_for
from cqdds._problem.space import Space

# A user's own method shows no slopes, from which an equality's units could be learnt.
_EQUALITY_TOLERANCE = 1e-8


def _trial_run(
    bounds: Any,
    method: str | Settings,
    *,
    rng: Seed = 0,
    maxfev: int | None = None,
    maxiter: int | None = None,
    constraints: Any = (),
    integrality: ArrayLike | None = None,
) -> Run:
    space, rules = Space(bounds, integrality), StopRules(maxfev, maxiter)
    return prepare(space, method, rules, seeding.words(rng), constraints=constraints)


def check_trial(fun: Any, bounds: Any, method: Settings, **options: Any) -> None:
    """Raise whatever would make `run_trial` fail before it starts."""
    options.pop("marks", None)
    objective_for(fun).check(_trial_run(bounds, method, **options).space)


def run_trial(
    fun: Any, bounds: Any, method: Settings, *, marks: Floats, **options: Any
) -> tuple[Floats, float, int, Floats]:
    """The best point, its cost, the evaluations, and the improvements by each mark."""
    run, improvements = _trial_run(bounds, method, **options), np.full(len(marks), np.inf)
    run.driver.keep_curve(marks, improvements)
    drive(run, in_this_process(run, objective_for(fun)))
    x, cost, violation = run.driver.incumbent
    return x, np.inf if violation else cost, run.driver.progress[0], improvements


def point_evaluator(
    fun: Any, bounds: Any, *, rng: Seed = None, **options: Any
) -> Callable[[Floats], tuple[Floats, float, float, Floats]]:
    """Gives a point as evaluated, its cost, its violation and its constraints' values."""
    run = _trial_run(bounds, "adaptive", rng=rng, **options)
    space, objective, constraints = run.space, objective_for(fun), run.constraints
    function = objective.pointwise(space.dim, run.noise)
    evaluator, no_values = evaluator_for(run, objective), np.empty(0)

    def evaluate(x: Floats) -> tuple[Floats, float, float, Floats]:
        if len(space.integers):
            x = np.where(space.is_integer, np.rint(x), x)
        x = np.minimum(np.maximum(x, space.low), space.high)
        if constraints is None:
            return x, as_cost(function(x.copy()), x), 0.0, no_values
        cost, values, _ = run.checked(x, evaluator(x))
        products = (constraints.linear.matrix * x).sum(axis=1)
        if values is None:
            return x, cost, np.inf, products
        columns, judged = constraints.columns(run.own_size or 0), values.copy()
        sources, limits = columns.sources, columns.limits
        is_met = abs(values[sources] - limits) <= _EQUALITY_TOLERANCE
        is_met[columns.equalities :] = False
        judged[sources[is_met]] = limits[is_met]
        violation = run.driver.appraise(x, 0.0, judged)[1]
        return x, cost, violation, np.concatenate([values, products])

    return evaluate
