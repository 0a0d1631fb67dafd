"""`minimize`."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from cqdds._api.prepare import plain_fit_plan, plain_plan, prepare
from cqdds._base.checks import Seed
from cqdds._base.files import PathLike
from cqdds._base.warn import warn
from cqdds._engine import monitors
from cqdds._engine.drive import drive
from cqdds._engine.execution import Workers
from cqdds._engine.failures import is_out_of_range
from cqdds._engine.in_process import in_this_process
from cqdds._engine.result import result_of
from cqdds._engine.run import Run
from cqdds._methods.rules import EvaluationMode, StopRules
from cqdds._methods.settings import Settings
from cqdds._methods.task import FitDescription
from cqdds._problem import seeding
from cqdds._problem.benchmark import Benchmark
from cqdds._problem.constraints import as_list
from cqdds._problem.derivatives import NO_JAC, Jac, checked_jac
from cqdds._problem.losses import RobustLoss
from cqdds._problem.objectives import (
    BuiltInObjective,
    NativeObjective,
    VectorizedObjective,
    objective_for,
)
from cqdds._problem.problem import Problem
from cqdds._problem.space import Space
from cqdds._storage.checkpoint import Checkpoint

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def minimize(
    fun: Any,
    bounds: Any = None,
    *,
    method: str | Settings = "adaptive",
    args: Any = (),
    jac: Callable[..., Any] | bool | str | None = None,
    x0: ArrayLike | None = None,
    f0: ArrayLike | None = None,
    maxfev: int | None = None,
    maxiter: int | None = None,
    maxtime: float | None = None,
    target: float | None = None,
    stall: int | None = None,
    rng: Seed = None,
    seed: Seed = None,
    constraints: Any = (),
    integrality: ArrayLike | None = None,
    categorical: ArrayLike | None = None,
    noisy: bool = False,
    vectorized: bool = False,
    workers: Any = 1,
    batch: int | None = None,
    asynchronous: bool = False,
    timeout: float | None = None,
    on_error: Literal["raise", "skip"] | None = None,
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    history: bool = False,
    checkpoint: PathLike | None = None,
) -> "OptimizeResult":
    """Find the global minimum of `fun`.

    If you give a budget (`maxfev`, `maxiter` or `maxtime`), all of it is used. Without
    one, the default method stops when its searches agree on the best cost, or after
    10,000 n evaluations, for n variables.

    The paper's methods, such as "cqdds" and "pso", run 1,000 iterations by default, and
    the baselines, such as "de" and "cmaes", 10,000 n evaluations. Both kinds raise
    `ValueError` for infinite bounds, `noisy`, `batch` and `asynchronous`. They handle
    constraints by Deb's feasibility rules, and so may evaluate points that violate even
    a linear constraint.

    Args:
        fun: A function `fun(x, *args)`, a benchmark, a `Problem`, or a native function
            of the form `double (int, double *, void *)`. It may modify or keep `x`. It
            returns a real scalar or a one-element array. NaN and +inf count as the worst
            cost.
        bounds: A (low, high) pair for each variable, or `scipy.optimize.Bounds`. A limit
            may be infinite or None, and equal limits fix a variable. Bounds are
            optional if `x0` is given, or if `fun` is a benchmark or a `Problem`.
        method: A name, or a settings object such as `CQDDS(agents=20)`. "local" runs one
            descent from `x0` to a local minimum. "surrogate" runs only the default
            method's Gaussian-process search, which suits slow or inexact costs; it
            takes up to 50 variables, and by default at most 300 n evaluations.
        args: Further arguments for `fun` and `jac`.
        jac: The gradient, as a function `jac(x, *args)` of one point, or True if `fun`
            returns `(cost, gradient)`. None and SciPy's strings, such as "2-point",
            mean finite differences. Descents use it, and the `jac` of each constraint.
            If it disagrees with finite differences, they are used instead, with a
            warning. A method without descents warns that it does not use it.
        x0: A starting point, or an array with one in each row. A single column is read as
            one point, unless there is only one variable. These points are evaluated
            first, and in a swarm they replace the first agents.
        f0: The known costs of the rows of `x0`, which are then not evaluated. It cannot
            be used with a `ReturnedConstraint`.
        maxfev: The budget in evaluations. It is never exceeded.
        maxiter: The budget in iterations. For the default method, an iteration is 10 n
            evaluations.
        maxtime: The budget in seconds, for this call. If it is the only budget, a
            swarm's parameters follow their schedules for 1,000 iterations, and then stay
            constant.
        target: Stop when a feasible point has at most this cost. Until then the run
            continues, up to its budget. With `noisy`, the estimated mean plus three
            standard errors must be at most this.
        stall: Stop after this many iterations without improvement.
        rng: An integer, a `SeedSequence` or a `Generator`, for a reproducible run.
        seed: Another name for `rng`.
        constraints: One or several of `LinearConstraint`, `NonlinearConstraint`,
            `Bounds` and SciPy's dicts, and at most one `ReturnedConstraint`.
        integrality: True for each variable that must be an integer.
        categorical: True for each variable that chooses among unordered alternatives,
            such as materials. Its values are the integers within its bounds, which must
            be finite. It cannot appear in a `LinearConstraint`.
        noisy: Treat each cost as a random sample, and minimise its mean. The whole budget
            is then spent, even the default one. Constraints must be free of noise.
        vectorized: `fun` and nonlinear constraints take an array of shape (n, S), with a
            point in each column, and return a result for each. It is ignored, with a
            warning, if there are several `workers`.
        workers: A number of processes (-1 for all cores), a map-like callable, an
            executor, a pool like `multiprocessing`'s, or a Dask client.
        batch: How many points to evaluate in each round. Give it or `asynchronous` with
            `workers`, since a round may otherwise hold a single point.
        asynchronous: Give each worker a new point as soon as it is free. Such runs are
            not reproducible.
        timeout: The time limit for one evaluation, in seconds. `workers` must be a
            number, and `fun` must not be native.
        on_error: "skip" counts an exception, a time-out or a dead worker as the worst
            cost, and "raise" raises them all. By default they are raised, except that
            if a bound is infinite, an overflow or a domain error away from `x0` counts
            as the worst cost.
        callback: Called after each iteration as `callback(intermediate_result)`,
            `callback(x)` or `callback(x, convergence)`, where `convergence` is the share
            of the budget spent. It stops the run by returning a true value or raising
            `StopIteration`.
        progress: Show a progress bar.
        history: Add `history` and `searches` to the result.
        checkpoint: A file in which the run is saved as it goes. Repeating the call
            resumes from it.

    Returns:
        An `OptimizeResult`. If an exception ends the run, Ctrl-C included, its
        `cqdds_result` attribute holds the result so far.

        - `x`, `fun`: The best point and its cost.
        - `xl`, `funl`: The distinct minima, one in each row, and their costs. The best
          point is first, followed by others on which searches converged. They are empty
          if no finite, feasible point was found.
        - `success`: Whether a finite, feasible point was found that meets any `target`.
          It is also false if the cost is unbounded below, an exception ended the run, or
          the descent of "local" stalled.
        - `message`, `status`: Why the run ended. The codes are 0 (converged),
          1 (`maxfev`), 2 (`maxiter`), 3 (`target`), 4 (`stall`), 5 (the cost is
          unbounded below, or is -inf), 6 (`maxtime`), 7 (an exception), 8 (every allowed
          point of integers was evaluated), 99 (the callback) and -1 (it has not ended).
        - `nfev`, `nit`, `nfail`: The numbers of evaluations, of iterations, and of
          evaluations that failed and counted as the worst cost.
        - `njev`: The number of evaluations at which supplied derivatives were taken.
        - `method`: The method's name.
        - `maxcv`: With constraints, the largest violation at `x`.
        - `fun_error`: With `noisy`, the standard error of `fun`, which is then an
          estimate of the mean at `x`.
        - `history`: With `history`, a record array of each improvement's `nfev`, `fun`
          and `x`.
        - `searches`: With `history`, a record array of each search's `name`, its own
          `nfev`, its best `fun`, and the `reason` that it ended.

    Example:
        >>> import cqdds
        >>> def cost(x):
        ...     return (x[0] - 3) ** 2 + x[1] ** 4 - x[1]
        >>> cqdds.minimize(cost, x0=[0, 0], rng=1).x.round(3)
        array([3.  , 0.63])
    """
    rng = seeding.either(rng, seed)
    limits = (maxfev, maxiter, maxtime, target, stall)
    # A call with no options but stopping rules reuses a cached plan, and skips the set-up
    # of workers and monitors, which would take longer than a short run itself.
    is_plain = (
        x0 is f0 is integrality is categorical is batch is timeout is None
        and on_error is jac is None
        and callback is None
        and checkpoint is None
        and noisy is vectorized is asynchronous is progress is False
        and (type(constraints), type(workers)) == (tuple, int)
        and (constraints, workers) == ((), 1)
        and not isinstance(fun, Problem)
    )
    box = fun.bounds if bounds is None and isinstance(fun, Benchmark) else bounds
    if is_plain and (plan := plain_plan(box, method, *limits)) and plan.space.is_finite:
        objective = objective_for(fun, args)
        objective.check(plan.space)
        run = Run(plan, seeding.words(rng), history, may_be_saved=False)
        drive(run, in_this_process(run, objective))
        return result_of(run)
    run = solve(
        fun,
        bounds,
        method=method,
        args=args,
        jac=Jac(checked_jac(jac)),
        x0=x0,
        f0=f0,
        rules=StopRules(*limits),
        rng=rng,
        constraints=constraints,
        integrality=integrality,
        categorical=categorical,
        mode=EvaluationMode(noisy, batch, asynchronous),
        vectorized=vectorized,
        workers=Workers(workers, timeout, on_error),
        callback=callback,
        progress=progress,
        history=history,
        checkpoint=checkpoint,
    )
    return result_of(run)


def solve(
    fun: Any,
    bounds: Any,
    *,
    method: str | Settings,
    args: Any,
    x0: ArrayLike | None,
    f0: ArrayLike | None,
    rules: StopRules,
    rng: Seed,
    constraints: Any,
    integrality: ArrayLike | None,
    mode: EvaluationMode,
    vectorized: bool,
    workers: Workers,
    callback: Callable[..., Any] | None,
    progress: bool,
    history: bool,
    checkpoint: PathLike | None,
    categorical: ArrayLike | None = None,
    jac: Jac = NO_JAC,
    fit: FitDescription | None = None,
    loss: RobustLoss | None = None,
    is_ceiling: bool = False,
    has_strict_callback: bool = False,
    follow: Callable[[Run], Callable[[], None]] | None = None,
) -> Run:
    """Set up a run, drive it to its end, and return it.

    Args:
        jac: Its `args` and its filter of exceptions are filled in here.
        fit: Given if `fun` returns residuals. The cost is then half the sum of their
            squares, or of their `loss`.
        is_ceiling: The method may end before the budget, as it would without one.
        has_strict_callback: Only `True` itself ends the run, and no other true value.
        follow: Gets the run, and gives a function to call between its steps.
    """
    if bounds is None and isinstance(fun, Benchmark | Problem):
        bounds = fun.bounds
    constraints = as_list(constraints)
    if isinstance(fun, Problem):
        constraints = [*fun.constraints, *constraints]
        integrality = fun.integrality if integrality is None else integrality
        categorical = fun.categorical if categorical is None else categorical
        fun = fun.fun
    if vectorized and workers.is_parallel and not isinstance(fun, Benchmark):
        warn("workers overrides vectorized, as in SciPy", UserWarning)
    objective = objective_for(fun, args, vectorized and not workers.is_parallel)
    if jac.function is True and isinstance(objective, BuiltInObjective | NativeObjective):
        raise TypeError(
            "jac=True needs a Python function that returns (cost, gradient); for a "
            "benchmark or a native function, give jac as a function"
        )
    plan = None
    if fit and not constraints and integrality is categorical is checkpoint is None:
        plan = plain_fit_plan(bounds, x0, method, rules, mode, is_ceiling, fit, jac)
    space = Space(bounds, integrality, x0, categorical) if plan is None else plan.space
    objective.check(space)
    if not space.is_finite:
        workers.treat_as_failed(is_out_of_range)
    if jac.function is not None:
        jac = jac._replace(args=objective.args, is_tolerated=workers.derivative_filter())
    with ExitStack() as stack:
        file = None
        if checkpoint is not None:
            file = stack.enter_context(Checkpoint(Path(checkpoint)))
        seed_words = file.saved_seed_words() if file and rng is None else None
        if seed_words is None:
            seed_words = seeding.words(rng)
        if plan and fit:
            plan = plan.for_fit(np.asarray(x0), loss, fit, jac)
            run = Run(plan, seed_words, history, may_be_saved=False)
        else:
            run = prepare(
                space,
                method,
                rules,
                seed_words,
                constraints=constraints,
                vectorized=isinstance(objective, VectorizedObjective),
                fit=fit,
                mode=mode,
                history=history,
                f0=f0,
                caller=workers.constraint_caller(stack) if constraints else None,
                may_be_saved=file is not None,
                loss=loss,
                is_ceiling=is_ceiling,
                jac=jac,
            )
        if file:
            run = file.resumed(run, objective, workers)
        watchers = [] if follow is None else [follow(run)]
        if callback is not None:
            watchers.append(monitors.Callback(callback, run, has_strict_callback))
        has_generated_starts = fit is not None and not fit.has_guess
        advance = workers.attach(run, objective, stack, has_generated_starts)
        if file:
            watchers.append(file.follow(run))
        if progress:
            watchers.append(monitors.progress_bar(run, stack))
        drive(run, advance, watchers, stepwise=callback is not None)
    return run
