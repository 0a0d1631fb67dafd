"""Evaluating a run's points in this process.

`Dispatch` can serve any run, but costs microseconds for each point. Two faster paths
avoid it: the driver's own compiled loop, and whole arrays for a vectorised objective.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from cqdds._base.checks import Floats
from cqdds._core.engine import Compiled, Native, ValuesFunction
from cqdds._engine.dispatch import Dispatch
from cqdds._engine.on_error import OnError
from cqdds._engine.run import Run
from cqdds._problem.costs import as_costs, as_value_and_gradient, wrong_length
from cqdds._problem.derivatives import point_of
from cqdds._problem.evaluator import Evaluator, functions_of
from cqdds._problem.objectives import Objective, VectorizedObjective
from cqdds._problem.unraisable import Watch
from cqdds._workers.attempts import Cause, Failure, attempt
from cqdds._workers.pool import LocalPool

# Advances a run. It takes the seconds that it may use, and whether to return after each
# iteration.
Advance: TypeAlias = Callable[[float, bool], None]


def evaluator_for(
    run: Run,
    objective: Objective,
    omits_constraints: bool = False,
    omits_jacs: bool = False,
) -> Evaluator:
    """Return the function from a point to its outcome, for this run's problem."""
    functions = None if omits_constraints else functions_of(run.constraints)
    differentiator, returns_gradient = run.differentiator, run.plan.jac.function is True
    if differentiator is not None and omits_jacs:
        differentiator = differentiator.without_calls()
    return Evaluator(
        objective,
        run.returns,
        functions,
        run.space.dim,
        run.noise,
        returns_gradient,
        differentiator,
    )


def in_this_process(
    run: Run, objective: Objective, on_error: OnError | None = None
) -> Advance:
    """Return the fastest way to advance the run that suits its objective."""
    constraints, on_error = run.constraints, on_error or OnError(run)
    must_screen_points = constraints is not None and constraints.must_be_kept
    allows_fast_path = not run.is_asynchronous and not must_screen_points
    if isinstance(objective, VectorizedObjective):
        if run.differentiator is not None or run.plan.jac.function is True:
            allows_fast_path = False
        return _Vectorized(run, objective, on_error, allows_fast_path).advance
    if allows_fast_path:
        return _DriverLoop(run, objective, on_error)
    return Dispatch(run, LocalPool(evaluator_for(run, objective)), on_error)


class _DriverLoop:
    """Advances a run in the driver's compiled loop, which calls the objective itself."""

    def __init__(self, run: Run, objective: Objective, on_error: OnError) -> None:
        self._run, self._objective, self._on_error = run, objective, on_error
        self._loop: Callable[[tuple[float, bool]], None] | None = None

    def __call__(self, seconds: float, stepwise: bool) -> None:
        run = self._run
        # The compiled loop needs the number of outputs, and would repeat evaluations
        # restored out of order. Until neither matters, evaluate single points here.
        if run.output_count is None or run.early:
            key, point = next(iter(run.ask().items()))
            result = attempt(evaluator_for(run, self._objective), run.request(key))
            run.tell(key, self._on_error.handle(result, point))
            return
        run.pending.clear()
        self._loop = self._loop or self._new_loop(run.output_count)
        if (failure := attempt(self._loop, (seconds, stepwise))) is not None:
            if run.done:  # a signal handler raised it, since no point is pending
                raise failure.error
            point = run.driver.ask()[0]
            run.driver.tell(self._on_error.handle(failure, point).cost, None)
            run.failures += 1

    def _new_loop(self, output_count: int) -> Callable[[tuple[float, bool]], None]:
        run, objective, constraints = self._run, self._objective, self._run.constraints
        is_cost_alone = output_count == 0 and run.differentiator is None
        if is_cost_alone and (constraints is None or constraints.are_all_linear):
            compiled = objective.compiled(run.space.dim, run.noise)
            if compiled is not None:
                return partial(_run_compiled, run, compiled)
        function = objective.pointwise(run.space.dim, run.noise)
        differentiate, returns_gradient = None, run.plan.jac.function is True
        if returns_gradient or run.differentiator is not None:
            source = _DerivativeSource(run, function, output_count)
            function = source.value if returns_gradient else function
            differentiate = None if run.differentiator is None else source.differentiate
        objective_function = run.returns.interpreted(
            function,
            objective.args,
            run.returns.read,
            output_count,
        )
        functions = tuple(
            ValuesFunction(part.function, part.args, part.read, part.size or 0)
            for part in (constraints.functions if constraints else ())
        )
        return lambda limits: run.driver.run_interpreted(
            objective_function, functions, *limits, differentiate, returns_gradient
        )


class _DerivativeSource:
    """Supplies the driver's compiled loop with the derivatives at its latest point."""

    def __init__(self, run: Run, function: Callable[..., Any], output_count: int) -> None:
        self._run, self._function, self._output_count = run, function, output_count
        self._returns_gradient = run.plan.jac.function is True
        self._gradient: Any = None

    def value(self, x: Floats, *args: Any) -> Any:
        """Call an objective that returns (value, gradient), and keep the gradient."""
        value, self._gradient = as_value_and_gradient(self._function(x, *args), x)
        return value

    def differentiate(self, x: Floats, is_wanted: bool) -> None:
        differentiator, log = self._run.differentiator, self._run.derivative_log
        assert differentiator is not None
        assert log is not None
        derivatives = None
        if self._returns_gradient:
            derivatives = differentiator.returned(self._gradient, x)
        if is_wanted:
            derivatives = differentiator.at(x, self._output_count, derivatives)
        if derivatives is not None:
            log.add(derivatives)
            self._run.driver.store_derivatives(derivatives.rows, derivatives.epsilon)


def _run_compiled(run: Run, compiled: Compiled, limits: tuple[float, bool]) -> None:
    if not isinstance(compiled, Native):
        run.driver.run_compiled(compiled, *limits)
        return
    compiled.failed_point = None
    with Watch():
        run.driver.run_compiled(compiled, *limits)


class _Vectorized(LocalPool):
    """Advances a run with one call of a vectorised objective for each batch.

    Arrays go straight to the driver where possible. Otherwise, as after a failure, this
    object serves as the pool of a `Dispatch`.
    """

    def __init__(
        self,
        run: Run,
        objective: VectorizedObjective,
        on_error: OnError,
        allows_fast_path: bool,
    ) -> None:
        self._run, self._objective, self._on_error = run, objective, on_error
        self._evaluator, self._allows_fast_path = (
            evaluator_for(run, objective),
            allows_fast_path,
        )
        super().__init__(self._evaluator)
        self._dispatch = Dispatch(run, self, on_error)
        self._failure: Failure | None = None  # from the fast path, for `_collect`

    def advance(self, seconds: float, stepwise: bool) -> None:
        run = self._run
        if self._allows_fast_path and run.output_count is not None and not run.pending:
            self._failure = self._tell_arrays(run.driver.ask(), run.output_count)
            if self._failure is None:
                return
        self._dispatch(seconds, stepwise)

    def _tell_arrays(self, points: Floats, output_count: int) -> Failure | None:
        """Evaluate a batch and tell the driver, or return the failure of the call."""
        run = self._run
        size = output_count + (run.constraints.size if run.constraints else 0)
        result = attempt(self._evaluator.arrays if size else self._costs, points)
        if isinstance(result, Failure):
            return result
        if not size:
            run.driver.tell_costs(result)
            return None
        costs, rows = result
        if surplus := rows.shape[1] - size:
            error = wrong_length("fun", output_count + surplus, points[0], output_count)
            return Failure(error, Cause.MALFORMED)
        for cost, row in zip(costs.tolist(), rows, strict=True):
            run.driver.tell(cost, row)
        return None

    def _costs(self, points: Floats) -> Floats:
        return as_costs(self._objective.on_rows(points), points)

    def _collect(self, seconds: float) -> None:
        if not self.backlog:
            return
        items = [item for _, item in self.backlog]
        result = self._failure or attempt(self._evaluator.on_items, items)
        self._failure = None
        if not isinstance(result, Failure):
            self.finished.extend((self.backlog.popleft()[0], each) for each in result)
        elif len(items) == 1:
            self.finished.append((self.backlog.popleft()[0], result))
        elif self._on_error.will_raise(result):
            raise self._on_error.explained(result, np.array(list(map(point_of, items))))
        while self.backlog:  # one by one, so that only the points at fault are skipped
            super()._collect(seconds)
