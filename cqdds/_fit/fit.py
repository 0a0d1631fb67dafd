"""`fit`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from cqdds._fit import arguments, messages
from cqdds._fit.data import checked_curve
from cqdds._fit.likelihood import Likelihood, check_counts
from cqdds._fit.parameters import NamedModel, Parameters
from cqdds._fit.priors import priors_of
from cqdds._fit.problems import NamedProblem
from cqdds._fit.result import Fit
from cqdds._fit.solution import Solution
from cqdds._fit.solve import solve
from cqdds._fit.stage import Budget
from cqdds._fit.trace.jit import attempt, solve_on_tape


def fit(
    model: Callable[..., Any],
    x: Any,
    y: ArrayLike,
    *,
    start: Mapping[str, float | None] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    fixed: Mapping[str, float] | None = None,
    priors: Mapping[str, tuple[float, float]] | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    likelihood: Literal["normal", "poisson"] = "normal",
    check_finite: bool | None = None,
    nan_policy: Literal["raise", "omit"] | None = None,
    jit: bool | None = False,
    **options: Any,
) -> Fit:
    """Fit `model(x, ...)` to `y`, with parameters that are known by their names.

    It runs the search of `curve_fit`, and `sigma`, `absolute_sigma`, `check_finite` and
    `nan_policy` work as they do there. A misspelt name, or a value outside its bounds,
    is refused before the model is called.

    Args:
        model: A function whose signature names the parameters. `model(x, **p)` takes
            their names from `start`, `bounds`, `fixed` and `priors`. `model(x, *p)` takes
            them from `start`, in its order. A numeric default is a start, unless it lies
            outside the bounds. An argument whose default is None is a parameter if any of
            those dicts names it. Other defaults, and arguments that `functools.partial`
            binds, are left alone.
        x: The first argument of the model.
        y: The values to fit. A masked point has no weight, but stays in the `x` that the
            model gets. A complex value, such as an impedance, counts as two residuals,
            which share its `sigma`.
        start: Starting guesses for any of the parameters. None means no guess.
        bounds: `(low, high)` for any of them. None means no limit.
        fixed: Values at which parameters are held, whatever their start.
        priors: `(mean, deviation)` of a Gaussian prior for any of them. Each adds the
            residual (value - mean) / deviation, and its mean serves as a start. Priors
            cannot be combined with a robust `loss`.
        likelihood: With "poisson", `y` holds counts and the model gives their
            expectations. The search may then use half of `maxfev`, `maxiter` or
            `maxtime`, and the descents on the likelihood that follow it use the rest.
        jit: True compiles the model, which pays if the fit needs a wide search. If it
            cannot be compiled, a `ValueError` names the obstacle. None compiles it if it
            can, and otherwise calls it as it is.
        **options: The other keywords of `curve_fit`, such as `loss`, `maxfev` or
            `method`. `constraints` and `jac` see all the parameters, in the order of
            the result's `params`. Without `rng`, a call gives the same answer each time.

    Returns:
        A `Fit`, even if it failed.

    Warns:
        OptimizeWarning: If the fit failed or may not be the best, or a parameter is not
            determined.

    Example:
        >>> import numpy as np
        >>> import cqdds
        >>> def decay(t, height, rate, floor):
        ...     return height * np.exp(-rate * t) + floor
        >>> t, y = [0, 1, 2, 3, 4], [5.1, 2.9, 1.9, 1.1, 0.7]
        >>> result = cqdds.fit(decay, t, y, fixed={"floor": 0})
        >>> round(result.params["rate"], 2), round(result.errors["rate"], 2)
        (0.51, 0.02)
    """
    named = NamedModel(model, start, bounds, fixed, priors)
    arguments.check_names(fit, model, options)
    limits = Parameters(named, start, bounds, fixed)[()]
    data = checked_curve(x, y, sigma, check_finite, nan_policy)
    is_complex = np.iscomplexobj(data.y)
    noise = Likelihood.checked(likelihood, sigma, absolute_sigma, is_complex, options)
    if noise.is_poisson:
        check_counts(y, data)
    parsed = arguments.parse_for_model(options, len(named.names))
    objective, rules, running, supplied = parsed
    if running.rng is None:
        running = running._replace(rng=0)
    checked = priors_of(priors, named.names, limits, objective.loss)
    limits = limits if checked is None else checked.as_starts(limits)
    problem = NamedProblem(named, data, limits, noise, objective, checked)
    budget = Budget(rules)

    def solve_with(function: Callable[..., Any]) -> Solution:
        return solve(problem.for_solver(supplied, function), budget, running)

    solution, obstacle = attempt(
        jit, partial(solve_on_tape, named, data, limits, solve_with)
    )

    if running.verbose:
        messages.print_summary(solution, budget.evaluations)
    message = messages.message_of(solution)
    warnings = messages.warnings_of(solution, named.names, "start")
    messages.warn_of(warnings if solution.success else [f"The fit failed. {message}"])
    problem = problem.solved_by(solution)
    return Fit(problem, solution, message, warnings, obstacle, budget.evaluations)
