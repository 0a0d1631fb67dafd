"""A function like `map` as a pool."""

import os
import pickle
from collections import deque
from collections.abc import Callable, Container, Iterator
from contextlib import suppress
from typing import Any

from cqdds._base.checks import Floats
from cqdds._problem.costs import Outcome, as_cost
from cqdds._workers.attempts import Cause, Failure, attempt, name_points
from cqdds._workers.pool import Job, Keyed, Pool, run_task

_END = object()


class _Cost(float):
    """A map may count on a number, as in SciPy. This one also knows where it is from."""

    point: bytes
    outcome: Outcome


class _Task:
    """What the map calls. With `raises_all`, an exception is the map's to catch."""

    def __init__(self, job: Job, raises_all: bool) -> None:
        self._job, self._raises_all, self._caller = job, raises_all, os.getpid()
        # Those of this process, by point: a map that raises may never give them.
        self.outcomes: dict[bytes, Outcome] = {}

    def __call__(self, x: Floats) -> _Cost | Failure:
        # A map may work in the caller's thread.
        is_here = os.getpid() == self._caller
        result = attempt(self._job, x) if is_here else run_task(self._job, None, x)
        if isinstance(result, Failure):
            if self._raises_all and _may_pass(result, is_here):
                name_points(result.error, x[None])
                raise result.error
            return result
        cost = _Cost(result.cost)
        cost.point, cost.outcome = x.tobytes(), result
        if is_here:
            self.outcomes[cost.point] = result
        return cost


def _may_pass(failure: Failure, is_here: bool) -> bool:
    """Not if it would end the map's iteration, or kill or hang its processes."""
    error = failure.error
    if failure.cause is not Cause.RAISED or isinstance(error, StopIteration | SystemExit):
        return False
    with suppress(Exception):
        return is_here or str(pickle.loads(pickle.dumps(error))) == str(error)
    return False


def _result_at(x: Floats, value: Any) -> Outcome | Failure:
    if value is _END:
        raise ValueError("workers(function, points) gave fewer values than points")
    if isinstance(value, Failure):
        return value
    if not isinstance(value, _Cost):
        return Outcome(as_cost(value, x))
    if value.point != x.tobytes():
        raise ValueError("workers(function, points) must keep the points and their order")
    return value.outcome


class MapPool(Pool):
    """It is given the whole backlog, and is waited for.

    If the map gives numbers of its own making, their outcomes have no values.
    """

    def __init__(self, function: Callable[..., Any], job: Job, raises_all: bool) -> None:
        super().__init__(None)
        self._map, self._task = function, _Task(job, raises_all)
        self._has_own_numbers = False
        self._out: deque[Keyed] = deque()
        self._values: Iterator[Any] = iter(())

    def cancel(self, keys: Container[int]) -> None:
        super().cancel(keys)
        while self._out and self._out[-1][0] in keys:
            self._out.pop()

    def _collect(self, seconds: float) -> None:
        try:
            self._read()
        except BaseException:
            # What else it gives can no longer be placed.
            out, self._out = self._out, deque()
            for key, x in () if self._has_own_numbers else out:
                if (outcome := self._task.outcomes.get(x.tobytes())) is not None:
                    self.finished.append((key, outcome))
            raise

    def _read(self) -> None:
        count = 1
        if self.backlog and not self._out:
            self._out, self.backlog = self.backlog, deque()
            self._task.outcomes.clear()
            values = self._map(self._task, [x.copy() for _, x in self._out])
            self._values = iter(values)
            count = len(self._out) if hasattr(values, "__len__") else 1
        for _ in range(min(count, len(self._out))):
            (key, x), value = self._out[0], next(self._values, _END)
            self.finished.append((key, _result_at(x, value)))
            self._has_own_numbers |= not isinstance(value, _Cost | Failure)
            self._out.popleft()
