"""A pool on a user's function `workers(function, points)` that behaves like `map`.

As in SciPy, the map may treat each result as a number, and may even return numbers of its
own, from a cache for example. So each outcome travels as a subclass of float.
"""

import os
import pickle
from collections import deque
from collections.abc import Callable, Container, Iterator
from contextlib import suppress
from typing import Any

from cqdds._base.checks import Floats
from cqdds._problem.costs import Outcome, as_cost
from cqdds._problem.derivatives import Request, point_of
from cqdds._workers.attempts import Cause, Failure, attempt, name_points
from cqdds._workers.pool import Job, Keyed, Pool, run_task

# Marks that the map's iterator is exhausted.
_END = object()


class _Cost(float):
    """A cost that also carries its point's bytes and its full outcome."""

    point: bytes
    outcome: Outcome


class _Task:
    """The function that the map calls.

    With `raises_all`, it raises the objective's exceptions, which the map may catch.
    Otherwise it returns them as failures.
    """

    def __init__(self, job: Job, raises_all: bool) -> None:
        self._job, self._raises_all, self._caller = job, raises_all, os.getpid()
        # The outcomes computed in this process, by point. They are recovered from here
        # if the map raises before returning them.
        self.outcomes: dict[bytes, Outcome] = {}
        # The points that need derivatives. The map itself sees only plain points.
        self.requested: set[bytes] = set()

    def __call__(self, x: Floats) -> _Cost | Failure:
        # A map may work in the caller's thread.
        is_here = os.getpid() == self._caller
        item = Request(x) if self.requested and x.tobytes() in self.requested else x
        result = attempt(self._job, item) if is_here else run_task(self._job, None, item)
        if isinstance(result, Failure):
            if self._raises_all and _is_safe_to_raise(result, is_here):
                name_points(result.error, x[None])
                raise result.error
            return result
        cost = _Cost(result.cost)
        cost.point, cost.outcome = x.tobytes(), result
        if is_here:
            self.outcomes[cost.point] = result
        return cost


def _is_safe_to_raise(failure: Failure, is_here: bool) -> bool:
    """Whether the exception can be raised inside the map.

    StopIteration would end the map's iteration, SystemExit would kill its process, and an
    exception that does not survive pickling can hang a process pool.
    """
    error = failure.error
    if failure.cause is not Cause.RAISED or isinstance(error, StopIteration | SystemExit):
        return False
    with suppress(Exception):
        return is_here or str(pickle.loads(pickle.dumps(error))) == str(error)
    return False


def _result_at(x: Floats, value: Any) -> Outcome | Failure:
    """Validate what the map returned for x, and convert it to an outcome."""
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
    """Passes the whole backlog to the map, and blocks until it returns results.

    If the map returns plain numbers of its own, their outcomes have only a cost.
    """

    def __init__(self, function: Callable[..., Any], job: Job, raises_all: bool) -> None:
        super().__init__(None)
        self._map, self._task = function, _Task(job, raises_all)
        self._has_own_numbers = False
        self._in_progress: deque[Keyed] = deque()
        self._values: Iterator[Any] = iter(())

    def cancel(self, keys: Container[int]) -> None:
        super().cancel(keys)
        while self._in_progress and self._in_progress[-1][0] in keys:
            self._in_progress.pop()

    def _collect(self, seconds: float) -> None:
        try:
            self._read()
        except BaseException:
            # Further values could no longer be matched to their points. Keep what was
            # computed here, unless the map is known to replace our costs with its own.
            unread, self._in_progress = self._in_progress, deque()
            for key, x in () if self._has_own_numbers else unread:
                if (outcome := self._task.outcomes.get(x.tobytes())) is not None:
                    self.finished.append((key, outcome))
            raise

    def _read(self) -> None:
        """Call the map if it is idle. Read all of a list, or one value of an iterator."""
        count = 1
        if self.backlog and not self._in_progress:
            items, self.backlog = self.backlog, deque()
            self._in_progress = deque((key, point_of(item)) for key, item in items)
            self._task.requested = {
                item.point.tobytes() for _, item in items if isinstance(item, Request)
            }
            self._task.outcomes.clear()
            values = self._map(self._task, [x.copy() for _, x in self._in_progress])
            self._values = iter(values)
            count = len(self._in_progress) if hasattr(values, "__len__") else 1
        for _ in range(min(count, len(self._in_progress))):
            (key, x), value = self._in_progress[0], next(self._values, _END)
            self.finished.append((key, _result_at(x, value)))
            self._has_own_numbers |= not isinstance(value, _Cost | Failure)
            self._in_progress.popleft()
