"""`fit_joint`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from cqdds._fit import arguments, messages
from cqdds._fit.data import checked_curve
from cqdds._fit.joint import inputs
from cqdds._fit.joint.model import JointModel
from cqdds._fit.joint.result import JointFit
from cqdds._fit.joint.search import JointSearch, Verdict
from cqdds._fit.likelihood import Likelihood, check_counts
from cqdds._fit.parameters import Limits
from cqdds._fit.problems import NamedProblem
from cqdds._fit.solution import Solution
from cqdds._fit.solve import solve
from cqdds._fit.stage import Budget, Options
from cqdds._fit.trace.jit import attempt, compile_function, confirm

# A joint fit is many runs of the engine on different parameters, and these describe one.
_REFUSED = {
    *("callback", "checkpoint", "history", "progress", "maxiter", "target"),
    *("integrality", "jac_sparsity", "vectorized"),
}
# The most data sets that a message lists.
_MOST_LISTED = 8


def fit_joint(
    model: Callable[..., Any] | Sequence[Callable[..., Any]],
    x: Any,
    y: Any,
    *,
    shared: Iterable[str] = (),
    start: Mapping[str, ArrayLike | None] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    priors: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    likelihood: Literal["normal", "poisson"] = "normal",
    check_finite: bool | None = None,
    nan_policy: Literal["raise", "omit"] | None = None,
    jit: bool | None = False,
    **options: Any,
) -> JointFit:
    """Fit several data sets together, with some parameters in common.

    A parameter that is named in `shared` has one value for all the sets. Any other is
    *local*, and has a value for each set whose model takes it. `bounds`,
    `absolute_sigma`, `likelihood`, `check_finite`, `nan_policy` and `jit` are as in
    `fit`, and hold for all the sets.

    Args:
        model: One function for all the sets, or a list with one for each.
        x: One array for all the sets, or a list with one for each. If all have the same
            several independent variables, give `[x] * len(y)`.
        y: A list of data sets, of any lengths. The rows of an array will do.
        shared: The names of the shared parameters.
        start: Each value is one number. For a local parameter it may be a list with one
            for each set, in which None or NaN means no start.
        fixed: Likewise. A list can fix a parameter in only some of the sets, or give the
            model each set's known condition, such as its temperature.
        priors: A prior on a local parameter holds in each set. Its mean and deviation may
            be lists.
        sigma: As in `fit` for all the sets, or a list with an entry for each. Without it,
            all the sets are taken to be equally noisy.
        **options: Those of `fit`. `maxfev` limits the calls of each set's model.
            `constraints` see the parameters in the order of the result's `names`.
            A function as `jac` is refused, and so are `callback`, `checkpoint`,
            `history`, `progress`, `maxiter`, `target`, `integrality`, `jac_sparsity` and
            `vectorized`.

    Returns:
        A `JointFit`, even if it failed.

    Raises:
        ValueError: If there are more than 2,000 parameters in all, or their number times
            that of the residuals is more than 40 million.

    Warns:
        OptimizeWarning: If the fit failed, any set's may not be the best, or a parameter
            is not determined.

    Example:
        >>> import numpy as np
        >>> import cqdds
        >>> def decay(t, height, rate):
        ...     return height * np.exp(-rate * t)
        >>> t = [[0, 1, 2, 3, 4], [0, 2, 4]]
        >>> y = [[5.1, 2.9, 1.9, 1.1, 0.7], [2.0, 0.7, 0.3]]
        >>> joint = cqdds.fit_joint(decay, t, y, shared=["rate"])
        >>> round(joint.params["rate"], 2), joint.params["height"].round(1)
        (0.51, array([5.1, 2. ]))
    """
    values = inputs.sets_of(y)
    models = inputs.models_of(model, len(values), start, bounds, fixed, priors)
    arguments.check_names(fit_joint, models[0].function, options)
    for name, value in options.items():
        if (name in _REFUSED and value is not None and value is not False) or (
            name == "jac" and callable(value)
        ):
            raise TypeError(f"fit_joint cannot take {name}, which is for a single fit")
    names = inputs.shared_names(shared, models)
    each = inputs.x_for_each(x, values), values, inputs.sigma_for_each(sigma, values)
    sets = []
    for i, (own_x, own_y, own_sigma) in enumerate(zip(*each, strict=True)):
        with inputs.naming_set(i):
            sets.append(checked_curve(own_x, own_y, own_sigma, check_finite, nan_policy))
            if likelihood == "poisson":
                check_counts(own_y, sets[-1])
    is_complex = any(np.iscomplexobj(data.y) for data in sets)
    noise = Likelihood.checked(likelihood, sigma, absolute_sigma, is_complex, options)
    inputs.check_size(models, sets, names)
    joint = JointModel(models, sets, names)
    # A Jacobian takes as many calls of a set's model as that has parameters.
    most = max(len(own.names) for own in models)
    objective, rules, running, _ = arguments.parse_for_model(options, most)
    limits = inputs.limits_of(joint, start, bounds, fixed)
    checked = inputs.priors_of(joint, priors, limits, objective.loss)
    if checked is not None:
        limits = checked.as_starts(limits)
    problem = NamedProblem(joint, joint.data(), limits, noise, objective, checked)
    budget = Budget(rules)
    quiet = running._replace(rng=0 if running.rng is None else running.rng, verbose=0)
    (solution, search), obstacle = attempt(jit, partial(_solve, problem, budget, quiet))

    verdicts = search.verdicts(solution)
    message = _message_of(solution, verdicts, search)
    if running.verbose:
        print(f"{message}\n{budget.evaluations} evaluations, cost {solution.cost:.4e}.")
    warnings = messages.warnings_of(solution, joint.names, "start")
    poor = [i for i, verdict in enumerate(verdicts) if verdict.is_poor_fit]
    if poor and running.method != "local":
        warnings.insert(
            0,
            "This is probably not the best fit, or else the model does not suit the "
            f"data: much of {_listed(poor)} is left as a pattern in the residuals. Give "
            "a closer start or bounds, and check that the shared parameters really are "
            "the same.",
        )
    messages.warn_of(warnings if solution.success else [f"The fit failed. {message}"])
    problem = problem.solved_by(solution)
    return JointFit(problem, solution, message, warnings, obstacle, budget.evaluations)


def _solve(
    problem: NamedProblem, budget: Budget, options: Options, compiles: bool
) -> tuple[Solution, JointSearch]:
    """If it `compiles`, each set gets a stand-in, which its own model must confirm."""
    joint, stand_ins = problem.model, []
    assert isinstance(joint, JointModel)
    if compiles:
        for model, data, columns in zip(
            joint.models, joint.sets, joint.columns, strict=True
        ):
            limits = Limits(*(array[columns] for array in problem.limits))
            stand_ins.append(compile_function(model, data, limits))
        compiled = JointModel(joint.models, joint.sets, joint.shared, stand_ins)
        problem = problem._replace(model=compiled)
    search = JointSearch(problem)
    solution = solve(problem.for_solver(), budget, options, search.run)
    for function, data, columns in zip(
        stand_ins, joint.sets, joint.columns, strict=False
    ):
        confirm(function, data.x, replace(solution, values=solution.values[columns]))
    return solution, search


def _message_of(solution: Solution, verdicts: list[Verdict], search: JointSearch) -> str:
    if not solution.success:
        return messages.message_of(solution)
    if patterned := [i for i, verdict in enumerate(verdicts) if verdict.has_pattern]:
        text = f"the residuals show a pattern in {_listed(patterned)}"
        if search.has_searched and not search.is_cut_short:
            text += ", but a wider search found no better fit"
    else:
        text = "no data set's residuals show a pattern"
    if search.is_cut_short:
        text += ". The budget ended the wider search"
    return messages.message_of(solution, f"Converged: {text}.")


def _listed(sets: list[int]) -> str:
    text = ", ".join(map(str, sets[:_MOST_LISTED]))
    if len(sets) > _MOST_LISTED:
        text += f" and {len(sets) - _MOST_LISTED} more"
    return f"data set{'s' * (len(sets) > 1)} {text}"
