"""Each way to evaluate in this process, as a function that takes a run further."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from cqdds._core.engine.objective import ValuesFunction
from cqdds._engine.run import Run
from cqdds._problem.costs import as_costs
from cqdds._problem.evaluator import Evaluator
from cqdds._problem.objectives import Objective, VectorizedObjective

# Takes the seconds that it may use, and whether to pause after each iteration.
Advance: TypeAlias = Callable[[float, bool], None]


def evaluator_for(run: Run, objective: Objective) -> Evaluator:
    return Evaluator(objective, run.returns, run.constraints, run.space.dim, run.noise)


def in_this_process(run: Run, objective: Objective) -> Advance:
    """The quickest way that suits the objective."""
    constraints = run.constraints
    if isinstance(objective, VectorizedObjective):
        if constraints is None and run.own_size == 0 and not run.is_asynchronous:
            return partial(_advance_costs, run, objective)
        return partial(_advance_batch, run, evaluator_for(run, objective))
    if run.is_asynchronous or (constraints is not None and constraints.must_be_kept):
        return partial(_advance_point, run, evaluator_for(run, objective))
    if run.own_size == 0 and (constraints is None or constraints.are_all_linear):
        compiled = objective.compiled(run.space.dim, run.noise)
        if compiled is not None:
            return partial(
                _unless_pending,
                run,
                objective,
                partial(run.driver.run_compiled, compiled),
            )
    return _Interpreting(run, objective)


class _Interpreting:
    """The compiled loop on Python functions, once the size of an outcome is known."""

    def __init__(self, run: Run, objective: Objective) -> None:
        self._run, self._objective = run, objective
        self._loop: Advance | None = None

    def __call__(self, seconds: float, stepwise: bool) -> None:
        run, objective = self._run, self._objective
        if run.own_size is None:
            _advance_point(run, evaluator_for(run, objective), seconds, stepwise)
            return
        if self._loop is None:
            own = run.returns.interpreted(
                objective.pointwise(run.space.dim, run.noise),
                objective.args,
                run.returns.read,
                run.own_size,
            )
            functions = tuple(
                ValuesFunction(part.function, part.args, part.read, part.size or 0)
                for part in (run.constraints.functions if run.constraints else ())
            )
            self._loop = partial(run.driver.run_interpreted, own, functions)
        _unless_pending(run, objective, self._loop, seconds, stepwise)


def _unless_pending(
    run: Run, objective: Objective, loop: Advance, seconds: float, stepwise: bool
) -> None:
    """The driver's own loop knows nothing of outcomes that came early."""
    if run.early:
        _advance_point(run, evaluator_for(run, objective), seconds, stepwise)
    else:
        run.pending.clear()
        loop(seconds, stepwise)


def awaited(run: Run, count: int) -> dict[int, np.ndarray]:
    """The points that are out and have no outcome yet, or else new ones."""
    if run.is_asynchronous and run.pending:
        return {key: point for key, (point, _) in run.pending.items()}
    return run.ask(count)


def _advance_point(
    run: Run, evaluator: Evaluator, seconds: float, stepwise: bool
) -> None:
    key, point = next(iter(awaited(run, 1).items()))
    run.tell(key, evaluator(point))


def _advance_batch(
    run: Run, evaluator: Evaluator, seconds: float, stepwise: bool
) -> None:
    points = awaited(run, run.manner.batch or 1)
    outcomes = evaluator.on_rows(np.array(list(points.values())))
    for key, outcome in zip(points, outcomes, strict=True):
        run.tell(key, outcome)


def _advance_costs(
    run: Run, objective: VectorizedObjective, seconds: float, stepwise: bool
) -> None:
    if run.pending:
        _advance_batch(run, evaluator_for(run, objective), seconds, stepwise)
        return
    points = run.driver.ask()
    run.driver.tell_costs(as_costs(objective.on_rows(points), points))
