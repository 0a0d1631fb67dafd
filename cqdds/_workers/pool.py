"""The interface of all pools, and the pool that works in the caller's own thread."""

import os
from collections import deque
from collections.abc import Callable, Container
from typing import Any, TypeAlias

from cqdds._workers import output
from cqdds._workers.attempts import Cause, Failure, attempt, attempt_in_worker

# The function that a pool applies to each item.
Job: TypeAlias = Callable[[Any], Any]
# An item or its result, with the key that the caller gave it.
Keyed: TypeAlias = tuple[int, Any]

# A caller that waits for a result polls this often, so that Ctrl-C is noticed.
POLL_SECONDS = 0.05
# The longest text of a `TaskFailed`. Dask replaces an exception whose text is long.
_MAX_REASON_LENGTH = 1000


class Pool:
    """Applies one job to items, and returns each result or `Failure` as it finishes.

    The caller appends (key, item) pairs to `backlog`, and calls `take` for (key, result)
    pairs. A subclass implements `_start` and `_collect`.

    Attributes:
        worker_count: How many items can be processed at once; None if that is unknown.
        backlog: The items that no worker has been given yet.
        finished: The results that have not been taken yet.
    """

    def __init__(self, worker_count: int | None) -> None:
        self.worker_count = worker_count
        self.backlog: deque[Keyed] = deque()
        self.finished: deque[Keyed] = deque()

    def room(self) -> int:
        """Return how many more items are needed to keep every worker busy."""
        return max(0, (self.worker_count or 1) - len(self.backlog))

    def work(self, seconds: float) -> None:
        """Hand out the backlog, and wait at most about this long for a result."""
        self._start()
        if not self.finished:
            self._collect(max(0.0, seconds))
            self._start()

    def take(self, seconds: float) -> Keyed | None:
        """Return the next (key, result), or None if none arrives in about this time."""
        self.work(seconds)
        return self.finished.popleft() if self.finished else None

    def apply(self, item: Any) -> Any:
        """Return one item's result. No other item may be in progress."""
        self.backlog.append((0, item))
        return self.wait()

    def wait(self) -> Any:
        """Return the next result, however long it takes."""
        while not self.finished:
            self.work(POLL_SECONDS)
        return self.finished.popleft()[1]

    def cancel(self, keys: Container[int]) -> None:
        """Cancel the items with these keys. Those that have begun may still finish."""
        self.backlog = deque(pair for pair in self.backlog if pair[0] not in keys)

    def close(self) -> None:
        """Release the workers, without waiting for items in progress."""

    def _start(self) -> None:
        """Give items from the backlog to workers that have room."""

    def _collect(self, seconds: float) -> None:
        """Wait for results, and add them to `finished`."""
        raise NotImplementedError


class LocalPool(Pool):
    """Works in the caller's thread, on one item at a time."""

    def __init__(self, job: Job) -> None:
        super().__init__(1)
        self._job = job

    def _collect(self, seconds: float) -> None:
        if self.backlog:
            key, item = self.backlog.popleft()
            self.finished.append((key, attempt(self._job, item)))


def run_task(job: Job, caller: int | None, item: Any) -> Any:
    """Run a job on a worker of the user's, and return its result or a `Failure`.

    `caller` is the process ID of the run. In any other process the output is flushed,
    since the worker may later be killed with output still in its buffers.
    """
    result = attempt_in_worker(job, item)
    if os.getpid() != caller:
        output.flush()
    return result


class TaskFailed(Exception):
    """Raised by a task, to carry a `Failure` to the caller in its `result`."""

    result: Any


def run_raising(job: Job, caller: int | None, item: Any) -> Any:
    """Like `run_task`, but raise if the job does, so that an executor can retry it."""
    result = run_task(job, caller, item)
    if isinstance(result, Failure) and result.cause is Cause.RAISED:
        error = TaskFailed(result.reason[:_MAX_REASON_LENGTH])
        error.result = result
        raise error
    return result
