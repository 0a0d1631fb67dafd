"""Where the user's functions are called, and what is done when they fail."""

from contextlib import ExitStack
from functools import partial
from typing import Any

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._engine.dispatch import Dispatch
from cqdds._engine.failures import is_out_of_range
from cqdds._engine.in_process import Advance, evaluator_for, in_this_process
from cqdds._engine.on_error import ErrorFilter, OnError
from cqdds._engine.run import Run
from cqdds._problem.constraints import Caller
from cqdds._problem.evaluator import functions_of
from cqdds._problem.objectives import BuiltInObjective, NativeObjective, Objective
from cqdds._workers import backends
from cqdds._workers.attempts import Cause, Failure, name_points
from cqdds._workers.pool import Job, LocalPool, Pool


class Workers:
    """The validated arguments `workers`, `timeout` and `on_error` of `minimize`.

    If `on_error` is None, an exception that `is_failed_evaluation` accepts counts as the
    worst cost, except at the user's own starting points.
    """

    def __init__(
        self,
        workers: Any = 1,
        timeout: float | None = None,
        on_error: str | None = None,
        is_failed_evaluation: ErrorFilter | None = None,
    ) -> None:
        self._workers = backends.checked(workers)
        if timeout is not None:
            timeout = checks.positive("timeout", timeout)
        if on_error is not None:
            checks.choice("on_error", on_error, ("raise", "skip"))
        if timeout is not None and not isinstance(self._workers, int):
            raise ValueError(
                "timeout cannot be enforced on an executor, a map or a cluster, whose "
                "workers are not ours to end. Give workers as a number, or set a limit "
                "inside the function, as subprocess.run(..., timeout=) does"
            )
        self._pools = backends.PoolFactory(self._workers, timeout)
        self._skips = on_error == "skip"
        self._has_on_error = on_error is not None
        self._is_failed_evaluation = None if self._has_on_error else is_failed_evaluation

    @property
    def is_parallel(self) -> bool:
        return self._pools.is_parallel

    def treat_as_failed(self, is_failed_evaluation: ErrorFilter) -> None:
        """Set the filter of exceptions, unless `on_error` or a filter was given."""
        if not self._has_on_error and self._is_failed_evaluation is None:
            self._is_failed_evaluation = is_failed_evaluation

    def is_failed_evaluation(self, error: BaseException) -> bool:
        """Whether this exception counts as the worst cost, instead of being raised."""
        return self._skips or (
            self._is_failed_evaluation is not None and self._is_failed_evaluation(error)
        )

    def derivative_filter(self) -> ErrorFilter | None:
        """Return which exceptions of a `jac` lead to differences at that point."""
        if self._has_on_error:
            return _is_any_error if self._skips else None
        return self._is_failed_evaluation or is_out_of_range

    def attach(
        self,
        run: Run,
        objective: Objective,
        stack: ExitStack,
        has_generated_starts: bool = False,
    ) -> Advance:
        """Return the function that advances the run on these workers.

        On exit, `stack` closes the workers and warns of any skipped failures.
        """
        on_error = OnError(
            run, self._skips, self._is_failed_evaluation, has_generated_starts
        )
        if self._skips:
            stack.push(on_error.warn)
        if self._is_local(run, objective):
            return in_this_process(run, objective, on_error)
        return self._dispatch(run, objective, stack, on_error)

    def evaluator(self, run: Run, objective: Objective, stack: ExitStack) -> Job:
        """Return a function that evaluates a point as the run would, without telling it.

        That function returns None for a skipped failure.
        """
        dispatch = self._dispatch(run, objective, stack, OnError(run, self._skips))
        return partial(_result_at, dispatch.at, lambda error: self._skips)

    def constraint_caller(self, stack: ExitStack) -> Caller:
        """Return a wrapper for calls of the constraints outside the run's evaluations.

        A wrapped function returns None for a failed evaluation.
        """
        return lambda job: partial(
            _result_at,
            self._attempt(job, "a constraint", stack),
            self.is_failed_evaluation,
        )

    def caller(self, job: Job, what: str, stack: ExitStack) -> Job:
        """Wrap any other function of a point to run on a worker, under the time-out.

        The wrapper raises every failure. `what` names the job in error messages, and
        `stack` closes its worker on exit.
        """
        if self._pools.is_local:
            return job
        return partial(_result_at, self._attempt(job, what, stack), lambda error: False)

    def _attempt(self, job: Job, what: str, stack: ExitStack) -> Job:
        """Wrap a job to return its result or a `Failure`.

        It runs on a worker if it can, and in this process once `stack` has closed.
        """
        pools: list[Pool] = [LocalPool(job)]
        workers = self._workers
        # A user's map may expect only costs. What cannot be pickled is called here.
        if not (self._pools.is_local or backends.is_plain_map(workers)) and (
            self._pools.timeout is not None or backends.can_send(workers, job)
        ):
            pools.append(self._pools.open(job, what, stack))
            stack.callback(pools.pop)
        return lambda x: pools[-1].apply(x)

    def _is_local(self, run: Run, objective: Objective) -> bool:
        if self._pools.is_local or not isinstance(objective, BuiltInObjective):
            return self._pools.is_local
        # A benchmark takes less time than any hand-over would, and never hangs.
        if self._pools.timeout and run.constraints and run.constraints.functions:
            raise ValueError(
                "timeout cannot be enforced on the constraints of a benchmark, which "
                "runs in this process; call the benchmark from a Python function"
            )
        return True

    def _dispatch(
        self, run: Run, objective: Objective, stack: ExitStack, on_error: OnError
    ) -> Dispatch:
        if self._is_local(run, objective):
            return Dispatch(run, LocalPool(evaluator_for(run, objective)), on_error)
        if is_native := isinstance(objective, NativeObjective):
            self._check_native()
        if run.is_asynchronous and backends.is_plain_map(self._workers):
            raise ValueError(
                "asynchronous=True cannot use a plain map, which waits for all its "
                "points; give workers as a number, an executor, a Pool or a Dask client"
            )
        local_constraints = None if is_native else functions_of(run.constraints)
        if local_constraints is not None and backends.can_send(
            self._workers, local_constraints
        ):
            local_constraints = None
        local_differentiator = run.differentiator
        if (
            local_differentiator is not None
            and local_constraints is None
            and (is_native or backends.can_send(self._workers, local_differentiator))
        ):
            local_differentiator = None
        pool = self._pools.open(
            evaluator_for(
                run,
                objective,
                omits_constraints=local_constraints is not None,
                omits_jacs=local_differentiator is not None,
            ),
            "the objective",
            stack,
            is_native=is_native,
            retries_alone=not run.is_asynchronous,
            needs_worker_count=run.is_asynchronous and not run.mode.batch,
            raises_all=on_error.raises_all,
        )
        return Dispatch(run, pool, on_error, local_constraints, local_differentiator)

    def _check_native(self) -> None:
        if self._pools.timeout is not None:
            raise ValueError(
                "timeout cannot be enforced on a native objective, which runs in "
                "threads; call it from a Python function that loads it"
            )
        if not (isinstance(self._workers, int) or backends.shares_memory(self._workers)):
            raise TypeError(
                "with a native objective, workers must be a number of threads or a "
                "ThreadPoolExecutor"
            )


def _is_any_error(error: BaseException) -> bool:
    return True


def _result_at(attempt: Job, is_failed_evaluation: ErrorFilter, x: Floats) -> Any:
    """Return the result at x, or None for a failed evaluation. Raise other failures."""
    if not isinstance(result := attempt(x), Failure):
        return result
    if result.cause is not Cause.FATAL and is_failed_evaluation(result.error):
        return None
    name_points(result.error, x[None])
    raise result.error
