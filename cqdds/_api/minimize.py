"""`minimize`, and the loop that runs between the driver's time slices."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cqdds._base.checks import Floats, Seed
from cqdds._base.files import PathLike
from cqdds._engine import monitors
from cqdds._engine.evaluation import Advance, Objective
from cqdds._engine.result import result_of
from cqdds._engine.run import Run
from cqdds._engine.status import Status
from cqdds._methods import catalogue
from cqdds._methods.rules import StopRules
from cqdds._methods.settings import Settings
from cqdds._problem import seeding
from cqdds._problem.constraints import Constraints, as_list
from cqdds._problem.costs import as_cost
from cqdds._problem.space import Space
from cqdds._storage.checkpoint import Checkpoint

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# Compiled code comes back this often, so that Python can act on Ctrl-C.
_SLICE_SECONDS = 0.05


def minimize(
    fun: Any,
    bounds: Any = None,
    *,
    method: str | Settings = "adaptive",
    args: Any = (),
    x0: ArrayLike | None = None,
    maxfev: int | None = None,
    maxiter: int | None = None,
    maxtime: float | None = None,
    target: float | None = None,
    stall: int | None = None,
    rng: Seed = None,
    seed: Seed = None,
    constraints: Any = (),
    integrality: ArrayLike | None = None,
    vectorized: bool = False,
    workers: Any = 1,
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    history: bool = False,
    checkpoint: PathLike | None = None,
) -> "OptimizeResult":
    """Find the global minimum of `fun` in a box.

    Args:
        fun: A function `fun(x, *args)`, a benchmark, or a native function of the form
            `double (int, double *, void *)`. NaN and +inf count as the worst cost.
        bounds: A finite (low, high) pair for each variable, or `scipy.optimize.Bounds`.
            A benchmark brings its own. Equal limits fix a variable.
        method: A name, or a settings object such as `CQDDS(agents=20)`.
        args: Further arguments for `fun`.
        x0: One point to start from, or one row each for several.
        maxfev: The most points to evaluate.
        maxiter: The most iterations.
        maxtime: The most seconds for this call.
        target: Stop at a feasible cost this low.
        stall: Stop after this many iterations without improvement.
        rng: An integer, a `SeedSequence` or a `Generator`.
        seed: Another name for `rng`.
        constraints: `LinearConstraint`, `NonlinearConstraint` or SciPy's dicts.
        integrality: True for each variable that must be an integer.
        vectorized: `fun` takes shape (n, S), a point in each column, and gives S costs.
        workers: A number of processes (-1 for all cores), a map-like callable or an
            executor.
        callback: Called after each iteration as `callback(intermediate_result)`,
            `callback(x)` or `callback(x, convergence)`. Stops the run by returning
            true or raising `StopIteration`.
        progress: Show a progress bar.
        history: Keep each improvement in `result.history`.
        checkpoint: A file to save the run in as it goes, and to resume from.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `nfev`, `nit`, `success`, `status`,
        `message`, `method`, and `maxcv` if there are constraints. If an exception ends
        the run, Ctrl-C included, its `cqdds_result` attribute holds the result so far.
    """
    objective = Objective(fun, args, vectorized, workers)
    space = Space(
        fun.bounds if bounds is None and objective.is_benchmark else bounds,
        integrality,
        x0,
    )
    objective.check(space)
    settings = catalogue.resolve(method)
    rules = StopRules(maxfev, maxiter, maxtime, target, stall)
    rng = seeding.either(rng, seed)
    file = None if checkpoint is None else Checkpoint(Path(checkpoint), objective)
    seed_words = file.saved_seed_words() if file and rng is None else None
    run = Run(
        space,
        settings,
        rules,
        seeding.words(rng) if seed_words is None else seed_words,
        constraints=constraints,
        vectorized=objective.vectorized,
        history=history,
    )
    with ExitStack() as stack:
        watchers: list[Callable[[], None]] = []
        if callback is not None:
            watchers.append(monitors.Callback(callback, run))
        advance = objective.attach(run, stack)
        if file:
            file.open(run)
            watchers.append(partial(file.save_if_due, run))
            stack.callback(file.save, run)
        if progress:
            watchers.append(monitors.progress_bar(run, stack))
        drive(run, advance, watchers, stepwise=callback is not None)
    return result_of(run)


def drive(
    run: Run,
    advance: Advance,
    watchers: Sequence[Callable[[], None]],
    stepwise: bool = False,
) -> None:
    deadline = time.monotonic() + (run.rules.maxtime or float("inf"))
    try:
        while not run.done:
            advance(min(_SLICE_SECONDS, deadline - time.monotonic()), stepwise)
            for watcher in watchers:
                watcher()
            if not run.done and time.monotonic() >= deadline:
                run.halted = Status.MAXTIME
    except BaseException as error:
        run.halted = Status.RAISED
        _attach_result(error, run)
        raise


def _attach_result(error: BaseException, run: Run) -> None:
    is_first = "cqdds_result" not in vars(error)
    vars(error)["cqdds_result"] = result_of(run)
    # A frozen dataclass takes no note.
    with suppress(AttributeError):
        if is_first and run.driver.progress[0]:
            error.add_note("The best point so far is in this exception's cqdds_result.")


def _trial_run(
    bounds: Any,
    method: Settings,
    *,
    rng: int = 0,
    maxfev: int | None = None,
    maxiter: int | None = None,
    constraints: Any = (),
    integrality: ArrayLike | None = None,
) -> Run:
    space, rules = Space(bounds, integrality), StopRules(maxfev, maxiter)
    return Run(space, method, rules, seeding.words(rng), constraints=constraints)


def check_trial(fun: Any, bounds: Any, method: Settings, **options: Any) -> None:
    """Raise whatever would make `run_trial` fail before it starts."""
    options.pop("marks", None)
    Objective(fun).check(_trial_run(bounds, method, **options).space)


def run_trial(
    fun: Any, bounds: Any, method: Settings, *, marks: Floats, **options: Any
) -> tuple[Floats, float, int, Floats]:
    """The best point, its cost, the evaluations, and the improvements by each mark."""
    run, improvements = _trial_run(bounds, method, **options), np.full(len(marks), np.inf)
    run.driver.keep_curve(marks, improvements)
    with ExitStack() as stack:
        drive(run, Objective(fun).attach(run, stack), ())
    x, cost, is_feasible = run.driver.incumbent
    return x, cost if is_feasible else np.inf, run.driver.progress[0], improvements


def point_evaluator(
    fun: Any,
    bounds: Any,
    *,
    constraints: Any = (),
    integrality: ArrayLike | None = None,
    rng: Seed = None,
) -> Callable[[Floats], tuple[Floats, float, float, Floats]]:
    """Gives a point as evaluated, its cost, its violation and its constraints' values."""
    space, given = Space(bounds, integrality), as_list(constraints)
    noise = seeding.noise_stream(seeding.words(rng))
    function = Objective(fun).pointwise(space.dim, noise)
    limits = Constraints(given, space.some_point(), False) if given else None

    def evaluate(x: Floats) -> tuple[Floats, float, float, Floats]:
        x = np.where(space.is_integer, np.rint(x), x).clip(space.low, space.high)
        cost = as_cost(function(x.copy()), x)
        if limits is None:
            return x, cost, 0.0, np.empty(0)
        values = limits(x[None])[0]
        excess = np.fmin(values, np.inf)
        excess[: limits.equalities] = abs(excess[: limits.equalities]) - 1e-8
        return x, cost, float(excess.max(initial=0)), values

    return evaluate
