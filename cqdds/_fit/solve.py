"""The solver behind every kind of fit.

A fit has up to four stages. Each is one run of the engine, and all share one budget.

1. A global search of the sum of squares. Most fits have no other stage.
2. If the user guessed only some parameters, a descent from that guess, completed by the
   values that the search found.
3. For Poisson counts, descents on the deviance from the minima of the search.
4. For Poisson counts, the Jacobian that gives the Fisher information.

If there are priors and the size of the noise is unknown, further descents settle their
weight against the data.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cqdds._base.checks import Floats
from cqdds._core.fitting import highest_rival, is_preferred
from cqdds._fit import likelihood
from cqdds._fit.covariance import unknown_errors
from cqdds._fit.data import Data
from cqdds._fit.problems import Problem, expected_counts
from cqdds._fit.residuals import Function, ModelResiduals
from cqdds._fit.solution import Errors, MissingErrors, Solution, Termination
from cqdds._fit.stage import Budget, Options, run_stage

# In a Poisson fit, the share of the budget that the search may use.
_SEARCH_SHARE = 0.5
# The share of what is left that a descent on the deviance may use, so that there is some
# for the Fisher information.
_DESCENT_SHARE = 0.75
# The deviance is minimised from the search's best minimum, and up to this many others.
_MOST_OTHER_STARTS = 4
# The priors' weight is settled if a descent changes it by less than this share,
_SCALE_TOLERANCE = 0.005
# or after this many descents.
_MOST_RESCALINGS = 8
# A given sigma is contradicted if chi-square is this many deviations from its mean.
_CONTRADICTION = 3.0

_DEFAULTS = Options()

Search = Callable[[Problem, Budget, Options], Solution]


def solve(
    problem: Problem,
    budget: Budget,
    options: Options = _DEFAULTS,
    search: Search | None = None,
) -> Solution:
    """Find the best fit. A failure is returned, and nothing is printed or warned of.

    `search` takes the place of `solve_once` in a joint fit.
    """
    if problem.priors is None or problem.likelihood.is_absolute:
        return (search or solve_once)(problem, budget, options)
    return _solve_with_unknown_noise(problem, budget, options, search or solve_once)


def solve_once(problem: Problem, budget: Budget, options: Options) -> Solution:
    """The four stages, with any priors at their present weight."""
    if problem.likelihood.is_poisson:
        return _solve_counts(problem, budget, options)
    return _search(problem, budget, options)


def descend(problem: Problem) -> Solution:
    """Find the local minimum below the start. For counts it has no valid errors."""
    budget, options = Budget(), _DEFAULTS.for_descent()
    if not problem.likelihood.is_poisson:
        return run_stage(problem, budget.rules, budget, options)
    solution = _descend_on_deviance(problem, budget, options)
    assert solution is not None  # the budget has no limit
    return solution


def _solve_with_unknown_noise(
    problem: Problem, budget: Budget, options: Options, search: Search
) -> Solution:
    """A prior's residual has a variance of 1, so the data's must be known to weigh them.

    A given sigma is taken at its word unless the data's residuals contradict it.
    Otherwise their variance is estimated, and the fit repeated until that has settled.
    """
    priors, (_, data) = problem.priors, _model_and_data(problem)
    assert priors is not None
    is_trusted = data.weights is not None
    if not is_trusted:  # successive differences of white noise have twice its variance
        steps = np.diff(data.y.ravel())
        scale = math.sqrt(steps @ steps / (2 * max(len(steps), 1)))
        priors = priors._replace(scale=scale or 1.0)
    solution = search(problem._replace(priors=priors), budget, options)
    for _ in range(_MOST_RESCALINGS):
        residuals = solution.residuals[: data.y.size]
        # A prior's leverage is the share of a parameter that it determines, and not data.
        variance = float(problem.likelihood.unit(solution.chi2, solution.dof))
        if not (solution.success and 0 < variance < math.inf):
            break
        ratios = solution.stderr[priors.indices] * priors.scale / priors.deviations
        leverages = np.minimum(ratios**2 / variance, 1.0)
        dof = solution.dof - float((1 - leverages).sum())
        if dof < 0.5 or not (scale := math.sqrt(residuals @ residuals / dof)):
            break
        is_trusted &= abs(math.log(scale)) < _CONTRADICTION / math.sqrt(2 * dof)
        if is_trusted or abs(scale / priors.scale - 1) < _SCALE_TOLERANCE:
            break
        if (rules := budget.for_descent()) is None:
            return _out_of_budget(solution)
        priors = priors._replace(scale=scale)
        rescaled = problem._replace(priors=priors).started_at(solution.values)
        new = run_stage(rescaled, rules, budget, options.for_descent())
        ending = solution.termination if new.success else new.termination
        solution = replace(new, termination=ending, findings=solution.findings)
    return replace(solution, prior_scale=priors.scale)


def _search(
    problem: Problem, budget: Budget, options: Options, share: float = 1.0
) -> Solution:
    """Stages 1 and 2.

    Of two equally good minima we return the one below the user's guess, since
    the guess may say which peak is which. The search does that for a complete guess, but
    a partial guess can be followed only once the other parameters are known.
    """
    found = run_stage(problem, budget.for_search(share), budget, options)
    if not (found.success and _has_partial_guess(problem)):
        return found
    if (rules := budget.for_descent(share)) is None:
        return found
    assert problem.starts is not None
    start, unguessed = problem.starts[0].copy(), list(problem.unguessed)
    start[unguessed] = found.values[unguessed]
    guessed = run_stage(problem.started_at(start), rules, budget, options.for_descent())

    is_another_minimum = (abs(guessed.values - found.values) > found.stderr).any()
    variance = float(problem.likelihood.unit(found.chi2, found.dof))
    gain = (guessed.chi2 - found.chi2) / variance if variance else math.inf
    if not (guessed.success and is_another_minimum) or is_preferred(gain, True):
        return found
    return replace(
        guessed,
        minima=np.vstack([guessed.values, found.minima]),
        minimum_costs=np.append(guessed.cost, found.minimum_costs),
        termination=found.termination,
        findings=found.findings,
    )


def _has_partial_guess(problem: Problem) -> bool:
    """Whether the user gave a start for some of the free parameters, but not for all."""
    if not problem.unguessed:
        return False
    return any(
        low < high and j not in problem.unguessed
        for j, (low, high) in enumerate(problem.bounds.tolist())
    )


def _solve_counts(problem: Problem, budget: Budget, options: Options) -> Solution:
    """All four stages.

    The search is made on a sum of squares with nearly the deviance's minima, because it
    can solve for the parameters that are linear there, and in the deviance none are.
    """
    _, counts = _model_and_data(problem)
    values, weights = likelihood.normal_approximation(counts.y)
    normal = _with_data(problem, Data(counts.x, values, weights.ravel()))
    found = _search(normal, budget, options, _SEARCH_SHARE)
    if not math.isfinite(found.cost):
        return found

    # The cost is half of chi-square, and is compared with a variance of 1.
    is_rival = found.minimum_costs[1:] < highest_rival(found.cost, 1.0)
    starts = [found.values, *found.minima[1:][is_rival][:_MOST_OTHER_STARTS]]
    options, ends = options.for_descent(), []
    for start in starts:
        if end := _descend_on_deviance(problem.started_at(start), budget, options):
            ends.append(end)
    if not ends:
        return _out_of_budget(found)

    # The search chose the first start, so another must beat it by more than chance.
    best, lowest = ends[0], min(ends, key=lambda end: end.cost)
    if is_preferred(best.chi2 - lowest.chi2, True):
        best = lowest
    ends = [best, *(end for end in ends if end is not best)]
    errors = _fisher_errors(problem.started_at(best.values), budget, options)
    return replace(
        best,
        success=best.success and found.success,
        minima=np.array([end.values for end in ends]),
        minimum_costs=np.array([end.cost for end in ends]),
        errors=errors or _no_errors(best),
        termination=found.termination if best.success else best.termination,
        findings=found.findings,
    )


def _descend_on_deviance(
    problem: Problem, budget: Budget, options: Options
) -> Solution | None:
    """Stage 3, from one start, or None if no budget is left for it.

    It descends with ever lower floors on the variances (see `likelihood`), until no
    expectation is below a floor that could still fall.
    """
    model, counts = _model_and_data(problem)
    zeros, solution = Data(counts.x, 0 * counts.y, None), None
    stages = likelihood.falling_floors(counts.y)
    for floors in stages:
        # One evaluation is kept for the expectations at the end of the descent.
        if (rules := budget.for_descent(_DESCENT_SHARE, reserve=1)) is None:
            return solution and _out_of_budget(solution)
        roots = ModelResiduals(partial(_barrier_residuals, model, counts, floors), zeros)
        solution = run_stage(problem._replace(residuals=roots), rules, budget, options)
        if not math.isfinite(solution.cost):
            break
        expected = expected_counts(model, counts, solution.values)
        budget.evaluations += 1
        residuals = likelihood.deviance_residuals(expected, counts.y).ravel()
        if problem.priors is not None:
            residuals = np.append(residuals, problem.priors.residuals(solution.values))
        solution.residuals, solution.cost = residuals, float(0.5 * residuals @ residuals)
        if ((expected >= floors) | (floors == stages[-1])).all():
            break
        problem = problem.started_at(solution.values)
    return solution


def _fisher_errors(problem: Problem, budget: Budget, options: Options) -> Errors | None:
    """Stage 4, at the start of `problem`, or None if no budget is left for it.

    Take the expectations as both the data and their variances. Weighted least squares
    then has its minimum here, and its covariance inverts the Fisher information.
    """
    if (rules := budget.for_descent(reserve=1)) is None:
        return None
    assert problem.starts is not None
    model, counts = _model_and_data(problem)
    expected = expected_counts(model, counts, problem.starts[0])
    budget.evaluations += 1
    floors = likelihood.variance_floors(counts.y, counts.y.size)
    weights = likelihood.fisher_weights(expected, floors).ravel()
    weighted = _with_data(problem, Data(counts.x, np.array(expected), weights))
    if (priors := problem.priors) is not None:
        means = problem.starts[0][priors.indices]
        weighted = weighted._replace(priors=priors._replace(means=means))
    scored = run_stage(weighted, rules, budget, options)
    assert scored.errors is not None
    assert scored.optimality is not None
    # A bin's leverage is j C jᵀ, for its row j of the Jacobian and the covariance C.
    is_low = expected < floors
    rows = scored.optimality.jac[np.flatnonzero(is_low)]
    known = np.where(np.isfinite(scored.covariance), scored.covariance, 0.0)
    leverage = ((rows @ known) * rows).sum()
    return scored.errors._replace(
        is_at_zero_count=bool(leverage > likelihood.HIGH_LEVERAGE),
        has_impossible_count=bool((is_low & (counts.y > 0)).any()),
    )


def _barrier_residuals(
    model: Function, counts: Data, floors: Floats, x: Any, *values: Any
) -> Floats:
    expected = expected_counts(model, counts, values)
    return likelihood.barrier_residuals(expected, counts.y, floors)


def _model_and_data(problem: Problem) -> tuple[Function, Data]:
    assert isinstance(problem.residuals, ModelResiduals)
    return problem.residuals.f, problem.residuals.data


def _with_data(problem: Problem, data: Data) -> Problem:
    model, _ = _model_and_data(problem)
    return problem._replace(residuals=ModelResiduals(model, data, problem.residuals.jac))


def _no_errors(solution: Solution) -> Errors:
    return unknown_errors(len(solution.values), solution.dof, MissingErrors.NO_JACOBIAN)


def _out_of_budget(solution: Solution) -> Solution:
    """A fit has failed if the budget ends before a descent that it needs has begun."""
    assert solution.termination is not None
    termination = Termination(solution.termination.result, False, is_cut_short=True)
    errors = _no_errors(solution)
    return replace(solution, success=False, errors=errors, termination=termination)
