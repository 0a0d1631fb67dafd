"""One stage of a fit: a single run of the engine, read out as a `Solution`.

The run is that of `minimize`, with residuals in place of a cost. The compiled fit policy
chooses its descents and says when it is done. Afterwards the policy's preferred minimum
and the Jacobian there are read out, and `covariance` turns them into errors.
"""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cqdds._api.minimize import solve as run_to_end
from cqdds._base.checks import Floats, Seed
from cqdds._base.files import PathLike
from cqdds._base.functions import signature_of
from cqdds._base.status import Status
from cqdds._core.fitting import FitPolicy
from cqdds._core.schedule import Schedule
from cqdds._engine.drive import attach_result
from cqdds._engine.execution import Workers
from cqdds._engine.failures import is_model_failure
from cqdds._engine.result import Best, best_of, result_of
from cqdds._engine.run import Run
from cqdds._fit.covariance import Derivatives, add_errors
from cqdds._fit.flat import WrongShape
from cqdds._fit.messages import scipy_result
from cqdds._fit.priors import WithPriors
from cqdds._fit.problems import Problem
from cqdds._fit.residuals import FunctionResiduals, ModelResiduals
from cqdds._fit.solution import Findings, Solution, Termination
from cqdds._methods.rules import EvaluationMode, StopRules
from cqdds._methods.settings import Settings
from cqdds._problem.derivatives import NO_JAC, Jac
from cqdds._problem.losses import RobustLoss

# The relative error that is assumed for the user's own Jacobian, in machine epsilons.
_EXACT_JACOBIAN_ROUNDINGS = 45
# `verbose=2` prints a line whenever the cost has fallen by this factor.
_PRINTED_DECREASE = 0.9999
# A model is refused if this many first calls fail, all with the same wrong shape.
_ENOUGH_WRONG_SHAPES = 20


class Options(NamedTuple):
    """How the engine is run. These are the keywords of `least_squares`."""

    # The search.
    method: str | Settings = "adaptive"
    rng: Seed = None
    batch: int | None = None
    asynchronous: bool = False
    ftol: float = 0.0
    xtol: float = 0.0
    # How the model is called.
    vectorized: bool = False
    workers: Any = None
    timeout: float | None = None
    on_error: str | None = None
    # What follows the search.
    callback: Callable[..., Any] | None = None
    verbose: int = 0
    progress: bool = False
    history: bool = False
    checkpoint: PathLike | None = None

    def for_descent(self) -> "Options":
        """For one unobserved descent, which calls the model as the search did."""
        return Options(
            method="local",
            rng=0,
            ftol=self.ftol,
            xtol=self.xtol,
            vectorized=self.vectorized,
            workers=self.workers,
            timeout=self.timeout,
            on_error=self.on_error,
        )


class Budget:
    """The user's stopping rules, and what all stages so far have spent of them."""

    def __init__(self, rules: StopRules = StopRules()) -> None:  # noqa: B008 (frozen)
        self.rules = rules
        self.evaluations = self.iterations = 0
        self._began = time.monotonic()

    def for_search(self, share: float = 1.0) -> StopRules:
        """The rules of the first stage, which may use this share of each limit."""
        rules = self.rules  # a limit of None stays None
        if share == 1:
            return rules
        return StopRules(
            rules.maxfev and math.ceil(share * rules.maxfev),
            rules.maxiter and math.ceil(share * rules.maxiter),
            rules.maxtime and share * rules.maxtime,
            rules.target,
            rules.stall,
        )

    def for_descent(self, share: float = 1.0, reserve: int = 0) -> StopRules | None:
        """The rules of a later stage: a share of what is left, or None if nothing is.

        `reserve` evaluations are set aside first. A descent has no `target` or `stall`.
        """
        rules, elapsed = self.rules, time.monotonic() - self._began
        maxfev = rules.maxfev and math.ceil(
            share * (rules.maxfev - self.evaluations - reserve)
        )
        maxiter = rules.maxiter and math.ceil(share * (rules.maxiter - self.iterations))
        maxtime = rules.maxtime and share * (rules.maxtime - elapsed)
        if any(left is not None and left <= 0 for left in (maxfev, maxiter, maxtime)):
            return None
        return StopRules(maxfev, maxiter, maxtime)


def run_stage(
    problem: Problem, rules: StopRules, budget: Budget, options: Options
) -> Solution:
    """Minimise the sum of squares or losses under `rules`, and charge it to `budget`."""
    residuals: FunctionResiduals | ModelResiduals | WithPriors = problem.residuals
    sparsity = problem.sparsity
    if problem.priors is not None:
        assert isinstance(residuals, ModelResiduals)
        residuals = WithPriors(residuals, problem.priors)
        sparsity = None if sparsity is None else residuals.pattern(sparsity)
    jac = NO_JAC
    if residuals.jac is not None or sparsity is not None:
        jac = Jac(residuals.jac and residuals.supplied_jacobian(), sparsity=sparsity)
    loss, f_scale, constraints, integrality = problem.objective
    monitor = _Monitor(problem, options)
    workers = Workers(
        1 if options.workers is None else options.workers,
        options.timeout,
        options.on_error,
        monitor.is_failed_evaluation,
    )
    function, args = residuals.objective()
    curve = residuals.curve(problem.unguessed)
    curve.ftol, curve.xtol = options.ftol, options.xtol
    # A global search visits parameters at which a model overflows.
    with monitor, np.errstate(all="ignore"):
        run = run_to_end(
            function,
            problem.bounds,
            method=options.method,
            args=args,
            x0=problem.starts,
            f0=None,
            rules=rules,
            rng=options.rng,
            constraints=constraints,
            integrality=integrality,
            mode=EvaluationMode(batch=options.batch, asynchronous=options.asynchronous),
            vectorized=options.vectorized,
            workers=workers,
            callback=monitor.callback(),
            progress=options.progress,
            history=options.history,
            checkpoint=options.checkpoint,
            jac=jac,
            fit=curve,
            has_strict_callback=True,
            loss=None if loss == "linear" else RobustLoss(loss, f_scale),
            # A fit ends when it has converged, unless `stall` asks for a longer search.
            is_ceiling=rules.stall is None,
            follow=monitor.follow,
        )
        solution, derivatives = _read_out(run, options.history)
        has_time = run.status != Status.MAXTIME
        has_jac = residuals.jac is not None and run.method.wrong_derivative < 0
        if has_jac and solution.cost < math.inf and has_time:
            exact = partial(residuals.jacobian, size=run.output_count)
            derivatives = _with_users_jac(
                exact, solution.values, derivatives, run, workers
            )
        is_absolute = problem.likelihood.is_absolute
        add_errors(solution, derivatives, run.plan, is_absolute, residuals.weightless)
    assert solution.termination is not None
    budget.evaluations += solution.termination.result["nfev"]
    budget.iterations += solution.termination.result["nit"]
    return solution


def _read_out(run: Run, with_history: bool) -> tuple[Solution, Derivatives | None]:
    """The solution so far, without its errors, and the Jacobian there if it is known."""
    best, residuals, derivatives, has_converged = _preferred_point(run)
    result, findings = result_of(run, with_history, best), _findings_of(run)
    has_converged = has_converged or _is_confirmed(run, findings)
    status = result["status"]
    if status == Status.RUNNING:  # the solution is for a callback, and not yet judged
        success = result["success"]
    else:
        success = result["success"] and has_converged and status != Status.CALLBACK
    solution = Solution(
        result["x"],
        result["fun"],
        residuals,
        success,
        result["xl"],
        result["funl"],
        termination=Termination(result, has_converged),
        findings=findings,
    )
    return solution, derivatives


def _preferred_point(run: Run) -> tuple[Best, Floats, Derivatives | None, bool]:
    """The point to return, its residuals and Jacobian, and whether its descent converged.

    This is the end of the descent that the fit policy prefers, which need not be the
    lowest point. If there is none yet, it is the engine's incumbent.
    """
    best, size = best_of(run), run.output_count or 0
    schedule = run.method if isinstance(run.method, Schedule) else None
    if schedule is None or (end := schedule.answer(best.cost, best.violation)) is None:
        values = run.driver.best_values if best.values is None else best.values
        # A run has no schedule if every parameter is fixed, and then it is finished.
        return best, values[:size].copy(), None, schedule is None
    # `outcome` holds the residuals, the nonlinear equalities and then the inequalities.
    # `slopes` holds their derivatives, with a row for each free parameter.
    point, cost, outcome, slopes, errors, has_converged = end
    x, free = run.reduction.expanded(run.space, point[None])[0], run.reduction.free
    equalities = run.constraints.columns(0).equalities if run.constraints else 0
    if run.constraints is None:
        best = Best(x.copy(), cost, 0.0, 0.0, None)
    elif cost != best.cost or (x != best.x).any():
        # This is not the incumbent, so its constraint violation is computed anew.
        misses = np.append(abs(outcome[size : size + equalities]), outcome[size:])
        best = Best(x, cost, best.violation, float(misses.max(initial=0.0)), None)
    derivatives = None
    # A column that the run had no budget to measure has an error of NaN.
    if not math.isnan(sum(errors.tolist())):
        if len(free) < run.space.dim:
            slopes = _scattered(slopes, free, run.space.dim)
            errors = _scattered(errors, free, run.space.dim)
        jacobian = slopes.T
        derivatives = Derivatives(jacobian[:size], errors, jacobian[size:][:equalities])
    return best, outcome[:size].copy(), derivatives, has_converged


def _scattered(rows: Floats, indices: np.ndarray, count: int) -> Floats:
    """`count` rows, with the given ones at `indices` and zeros elsewhere."""
    whole = np.zeros((count, *rows.shape[1:]))
    whole[indices] = rows
    return whole


def _findings_of(run: Run) -> Findings | None:
    policy = getattr(run.method, "policy", None)
    if not isinstance(policy, FitPolicy) or (fields := policy.findings()) is None:
        return None
    findings = Findings(*fields)
    if findings.alias is None:
        return findings
    # The policy numbers only the free parameters.
    index, value = findings.alias
    return findings._replace(alias=(int(run.reduction.free[index]), value))


def _is_confirmed(run: Run, findings: Findings | None) -> bool:
    """Whether a point is accepted although its descent stalled, as one at a kink does."""
    if findings is not None and findings.is_repeated:
        return True
    if run.status not in (Status.CONVERGED, Status.STALL):
        return run.status in (Status.TARGET, Status.EXHAUSTED)
    if findings is None:
        return run.settings._name() != "local"
    return findings.evidence in ("root", "noise")


def _with_users_jac(
    jac: Callable[[Floats], Floats],
    x: Floats,
    measured: Derivatives | None,
    run: Run,
    workers: Workers,
) -> Derivatives | None:
    """The user's Jacobian in place of the descent's, beside the measured constraints'."""
    if measured is None and run.constraints and run.constraints.columns(0).equalities:
        return None
    with ExitStack() as stack:
        jacobian = workers.caller(jac, "jac", stack)(x.copy())
    errors = np.full(len(x), _EXACT_JACOBIAN_ROUNDINGS * np.finfo(jacobian.dtype).eps)
    if measured is None:
        return Derivatives(jacobian.astype(float), errors, np.empty((0, len(x))))
    return Derivatives(jacobian.astype(float), errors, measured.equalities)


class _Monitor:
    """Watches a run between its steps.

    It checks the first residuals and prints progress. It also gives the callback, and
    any exception that ends the run, a result with `cost` and the residuals.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._options = problem, options
        self._printed_cost = math.inf
        self._has_checked_first = False
        self._wrong_shapes: set[str] = set()
        self._run: Run | None = None

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if error is None or self._run is None:
            return
        self._run.halted = Status.RAISED
        attach_result(error, self._run)
        result = vars(error)["cqdds_result"] = self._so_far(self._options.history)
        result.update(success=False, status=-1)

    def follow(self, run: Run) -> Callable[[], None]:
        self._run = run
        self._has_checked_first = run.driver.has_result  # a resumed run is past that
        return partial(self._look_at, run)

    def is_failed_evaluation(self, error: BaseException) -> bool:
        """Whether the search goes on. An ODE solver that gives up returns too few values,
        so a wrong shape is a fault of the model only if it is always the same."""
        if isinstance(error, WrongShape) and (run := self._run) is not None:
            self._wrong_shapes.add(str(error))
            have_all_failed = run.failures >= max(
                _ENOUGH_WRONG_SHAPES, run.driver.progress[0]
            )
            if have_all_failed and len(self._wrong_shapes) == 1:
                return False
        return is_model_failure(error)

    def callback(self) -> Any:
        """The user's, wrapped if it takes SciPy's `intermediate_result`."""
        callback = self._options.callback
        if callback is None:
            return None
        try:
            names = set(signature_of(callback).parameters)
        except (TypeError, ValueError):
            return callback
        if names != {"intermediate_result"}:
            return callback
        return lambda intermediate_result: callback(intermediate_result=self._so_far())

    def _so_far(self, with_history: bool = False) -> Any:
        assert self._run is not None
        return scipy_result(_read_out(self._run, with_history)[0])

    def _look_at(self, run: Run) -> None:
        cost = run.driver.incumbent[1]
        if run.driver.has_result and not self._has_checked_first:
            self._has_checked_first = True
            if cost == math.inf:
                first = run.driver.best_values[: run.output_count]
                is_at_x0 = self._problem.starts is not None
                self._problem.residuals.check_first(first, is_at_x0)
        if self._options.verbose == 2 and cost < _PRINTED_DECREASE * self._printed_cost:
            self._printed_cost = cost
            print(f"{run.driver.progress[0]:>10} evaluations, cost {cost:.4e}")
