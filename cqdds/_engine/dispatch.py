"""Passing a run's points to a pool, and the pool's results back to the run.

A synchronous run must not depend on the order in which its workers finish. `Run` puts the
outcomes back in order. This module does the same for failures: of several in one batch,
it raises the one that a serial run would have met first.
"""

import time
from collections import OrderedDict
from contextlib import suppress
from functools import partial

from cqdds._base.checks import Floats
from cqdds._engine.on_error import OnError
from cqdds._engine.run import Run
from cqdds._problem.constraint_function import ConstraintFunctions
from cqdds._problem.costs import Outcome
from cqdds._problem.derivatives import Differentiator, Request, point_of
from cqdds._problem.evaluator import completed, joined
from cqdds._problem.returns import Cost
from cqdds._workers.attempts import Failure, attempt
from cqdds._workers.pool import POLL_SECONDS, Keyed, Pool

# Before an error is raised, the earlier points of its batch get this long to finish.
_GRACE_SECONDS = 3.0


class Dispatch:
    """Keeps the pool busy, and tells the run each outcome as it arrives.

    `constraints` are constraint functions that cannot be sent to the workers. They are
    evaluated in this process, before each point is submitted. Likewise `differentiator`
    is called here, after each point that needs it has returned.
    """

    def __init__(
        self,
        run: Run,
        pool: Pool,
        on_error: OnError,
        constraints: ConstraintFunctions | None = None,
        differentiator: Differentiator | None = None,
    ) -> None:
        self._run, self._pool, self._on_error = run, pool, on_error
        self._constraints, self._differentiator = constraints, differentiator
        # By key: the submitted points, each with the values of those constraints.
        self._in_progress: OrderedDict[int, Floats | None] = OrderedDict()
        # Results that must wait for those of earlier points; see `depends_on_order`.
        self._held: list[Keyed] = []

    def __call__(self, seconds: float, stepwise: bool) -> None:
        """Evaluate points for about `seconds`, or for one iteration if `stepwise`.

        It also returns after the run's first result, so that monitors see that at once.
        """
        run, pool, driver = self._run, self._pool, self._run.driver
        deadline = time.monotonic() + seconds
        iteration = driver.progress[1]
        had_result = driver.has_result
        try:
            while not run.done and not (stepwise and driver.progress[1] != iteration):
                if not pool.finished:
                    self._hand_out()
                if (taken := pool.take(deadline - time.monotonic())) is not None:
                    self._receive(*taken)
                is_due = time.monotonic() >= deadline or driver.has_result != had_result
                if is_due and not pool.finished:
                    return
        except BaseException:
            self._keep_finished()
            raise

    def at(self, point: Floats) -> Outcome | Failure:
        """Evaluate one point without telling the run. No other may be in progress."""
        self._submit(0, point.copy())
        return self._complete(0, self._pool.wait(), point)

    def _hand_out(self) -> None:
        """Submit the next batch or, if asynchronous, a point for each idle worker."""
        run = self._run
        if not run.is_asynchronous:
            points = {} if self._in_progress else run.ask()
        elif run.pending and not self._in_progress:  # restored from a checkpoint
            points = {key: point for key, (point, _) in run.pending.items()}
        else:
            wanted = run.mode.batch or self._pool.worker_count or 1
            points = run.ask(wanted - len(self._in_progress))
        for key in points:
            self._submit(key, run.request(key))

    def _submit(self, key: int, item: Floats | Request) -> None:
        """Queue a point, unless the constraints evaluated here forbid it or fail."""
        self._in_progress[key] = None
        if self._constraints is not None:
            screened = attempt(self._constraints.screened, point_of(item)[None])
            result = screened if isinstance(screened, Failure) else screened[0]
            # An infinite cost marks a point that `keep_feasible` forbids.
            if isinstance(result, Failure) or result.cost:
                self._pool.finished.append((key, result))
                return
            self._in_progress[key] = result.values
        self._pool.backlog.append((key, item))

    def _complete(
        self, key: int, result: Outcome | Failure, point: Floats
    ) -> Outcome | Failure:
        """Mark a point as finished, and append the constraint values computed here."""
        run, values = self._run, self._in_progress.pop(key)
        if isinstance(result, Failure):
            return result
        if result.values is None:  # a user's map returned a plain number
            if type(run.returns) is not Cost:
                raise TypeError(
                    "fun returns more than a cost, so workers(function, points) must "
                    "give the function's results unchanged"
                )
            if values is None:
                [result] = completed([result], point[None], run.constraints)
        return joined(result, values)

    def _receive(self, key: int, result: Outcome | Failure) -> None:
        """Tell the run a result, hold it back, or raise the batch's first failure."""
        is_in_turn = self._run.is_asynchronous or key == next(iter(self._in_progress))
        if is_in_turn:
            self._tell(key, result)
        elif self._on_error.depends_on_order(result):
            self._held.append((key, result))
        elif self._will_raise(key, result):
            self._tell(*self._first_failure((key, result)))
        else:
            self._tell(key, result)

    def _will_raise(self, key: int, result: Outcome | Failure) -> bool:
        return self._on_error.will_raise(result, self._run.pending[key][0])

    def _tell(self, key: int, result: Outcome | Failure) -> None:
        point = self._run.pending[key][0]
        self._requeue_held()
        result = self._complete(key, result, point)
        differentiator = self._differentiator if isinstance(result, Outcome) else None
        if differentiator is not None and self._run.wants_derivatives(key):
            result = attempt(partial(differentiator.completed, x=point), result)
        self._run.tell(key, self._on_error.handle(result, point))

    def _requeue_held(self) -> None:
        """Put the held results back, since the next outcome may be what they await."""
        self._pool.finished.extend(self._held)
        self._held.clear()

    def _first_failure(self, failed: Keyed) -> Keyed:
        """Wait for the earlier points, and return the failure that comes first."""
        deadline = time.monotonic() + _GRACE_SECONDS
        self._pool.cancel(range(failed[0], self._run.next_key))
        while next(iter(self._in_progress)) < failed[0] and time.monotonic() < deadline:
            if (taken := self._pool.take(POLL_SECONDS)) is None:
                continue
            if not self._will_raise(*taken):
                self._tell(*taken)
            elif taken[0] < failed[0]:
                failed = taken
        return failed

    def _keep_finished(self) -> None:
        """Tell the run the results that have arrived, while an exception is ending it.

        Failures are dropped, since the same Ctrl-C may have caused them. Further
        exceptions are suppressed, since they would hide the first.
        """
        self._requeue_held()
        with suppress(Exception):
            self._pool.cancel(self._in_progress)
        for _ in range(len(self._in_progress)):
            with suppress(Exception):
                if self._run.done or (taken := self._pool.take(0)) is None:
                    return
                if not isinstance(taken[1], Failure):
                    self._tell(*taken)
