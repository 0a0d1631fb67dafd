"""From a user's arguments to a run that is ready to start."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cqdds._base import checks
from cqdds._base.warn import warn
from cqdds._core.engine import packed_bounds
from cqdds._engine.plan import Plan
from cqdds._engine.run import Run
from cqdds._methods import catalogue
from cqdds._methods.rules import EvaluationMode, StopRules
from cqdds._methods.settings import Settings
from cqdds._methods.task import FitDescription
from cqdds._problem.constraints import Caller, Constraints, as_list
from cqdds._problem.costs import Outcome, as_costs
from cqdds._problem.derivatives import NO_JAC, Jac
from cqdds._problem.evaluator import completed
from cqdds._problem.linear import MOST_VARIABLES
from cqdds._problem.losses import RobustLoss
from cqdds._problem.sides import could_be_plain_sides
from cqdds._problem.space import Space

_FIT_METHODS = ("adaptive", "local")
# A start above this would move the finite limits that stand in for infinite bounds, so
# it cannot use a cached plan.
_LARGE = 1e90


def prepare(
    space: Space,
    method: str | Settings,
    rules: StopRules,
    seed_words: NDArray[np.uint64],
    *,
    f0: ArrayLike | None = None,
    constraints: Any = (),
    vectorized: bool = False,
    fit: FitDescription | None = None,
    mode: EvaluationMode = EvaluationMode(),  # noqa: B008 (it is frozen)
    history: bool = False,
    caller: Caller | None = None,
    may_be_saved: bool = True,
    loss: RobustLoss | None = None,
    is_ceiling: bool = False,
    jac: Jac = NO_JAC,
) -> Run:
    """Check the arguments together, and make a run. `Plan` explains those of a fit.

    `caller` calls the constraints outside the run, and `may_be_saved` is False if the
    run will never be written to a checkpoint, which makes it cheaper to set up.
    """
    settings, given = catalogue.resolve(method), as_list(constraints)
    _check_method(space, settings, mode, fit is not None)
    if rules.maxfev is not None and rules.maxfev < len(space.starts) and f0 is None:
        raise ValueError(
            f"maxfev is {rules.maxfev}, too few for the {len(space.starts)} points in x0"
        )
    checked = Constraints(given, space, vectorized, caller) if given else None
    plan = Plan(space, settings, rules, mode, fit, checked, None, loss, is_ceiling, jac)
    # A fit still uses its `jac` for the errors.
    is_unused = jac.function is not None and plan.differentiator is None and fit is None
    if is_unused and not plan.reduction.is_one_point:
        warn(
            f"method {settings._name()!r} does not use gradient information (jac) here. "
            "Only the descents of 'adaptive' and 'local' do, which need a cost without "
            f"noise, a continuous variable, and at most {MOST_VARIABLES} variables if "
            "there are constraints"
        )
    run = Run(plan, seed_words, history, may_be_saved)
    if f0 is not None:
        run.preload(_known_outcomes(run, f0))
    return run


def plain_plan(bounds: Any, method: str | Settings, *limits: Any) -> Plan | None:
    """A cached plan for a call with no options but stopping rules, or else None.

    A short run takes less time than its checks, and programs make thousands of them. So
    the latest plans are cached, with all their arguments as the key.
    """
    try:
        packed = packed_bounds(bounds)
        if not packed or could_be_plain_sides(bounds):
            return None  # they may be (lower, upper), which `Space` checks for
        return _cached_plan(packed, method, *limits)
    except TypeError:  # an argument is unhashable or wrong; `prepare` reports that
        return None


@lru_cache(maxsize=16, typed=True)
def _cached_plan(packed: bytes, method: str | Settings, *limits: Any) -> Plan:
    rules, space = StopRules(*limits), Space(np.frombuffer(packed).reshape(-1, 2))
    settings, mode = catalogue.resolve(method), EvaluationMode()
    _check_method(space, settings, mode, has_residuals=False)
    return Plan(space, settings, rules, mode)


def plain_fit_plan(
    pairs: Any,
    starts: Any,
    method: Any,
    rules: StopRules,
    mode: EvaluationMode,
    is_ceiling: bool,
    fit: FitDescription,
    jac: Jac = NO_JAC,
) -> Plan | None:
    """A cached plan for a fit with one start and no fixed variable, or else None.

    It is a template, to which `Plan.for_fit` adds the start and the data.
    """
    if method not in _FIT_METHODS or not type(pairs) is type(starts) is np.ndarray:
        return None
    if starts.shape != (1, len(pairs)) or not starts.size or jac.sparsity is not None:
        return None
    for (low, high), x in zip(pairs.tolist(), starts[0].tolist(), strict=True):
        if not (low <= x <= high and low < high and abs(x) < _LARGE):
            return None
    return _cached_fit_plan(
        pairs.tobytes(),
        method,
        rules,
        mode,
        is_ceiling,
        type(fit),
        jac.function is not None,
    )


@lru_cache(maxsize=16)
def _cached_fit_plan(
    packed: bytes,
    method: str,
    rules: StopRules,
    mode: EvaluationMode,
    is_ceiling: bool,
    new_description: Callable[[], FitDescription],
    has_jac: bool,
) -> Plan:
    """It gets an empty description and a dummy `jac`, to keep no user's data alive."""
    pairs = np.frombuffer(packed).reshape(-1, 2).copy()
    space = Space(pairs, None, np.clip(0.0, *pairs.T))
    settings = catalogue.resolve(method)
    fit, jac = new_description(), Jac(np.asarray if has_jac else None)
    return Plan(space, settings, rules, mode, fit, is_ceiling=is_ceiling, jac=jac)


def _check_method(
    space: Space, settings: Settings, mode: EvaluationMode, has_residuals: bool
) -> None:
    if settings._is_adaptive:
        return
    needs = {
        "residuals": has_residuals,
        "noisy=True": mode.noisy,
        "batch": mode.batch is not None,
        "asynchronous=True": mode.asynchronous,
        "bounds that are not finite": not space.is_finite,
    }
    for name in filter(needs.get, needs):
        raise ValueError(
            f"method {settings._name()!r} cannot handle {name}; use method='adaptive'"
        )


def _known_outcomes(run: Run, f0: ArrayLike) -> list[Outcome]:
    """The outcomes of the rows of x0, from their costs."""
    starts = run.space.starts
    if not len(starts):
        raise ValueError("f0 needs x0: it holds the costs of those points")
    if run.output_count is None:
        raise ValueError("f0 holds only costs, but this function returns further values")
    if run.space.has_moved_starts:
        raise ValueError("f0 cannot be the costs of x0, whose integers are not whole")
    if checks.floats("f0", f0).size != len(starts):
        raise ValueError(f"f0 has {np.size(f0)} costs, but x0 has {len(starts)} points")
    outcomes = [Outcome(cost) for cost in as_costs(f0, starts)]
    return completed(outcomes, starts, run.constraints)
