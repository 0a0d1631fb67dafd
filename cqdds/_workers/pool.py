"""One way to talk to all workers, and to the caller's own thread."""

import os
from collections import deque
from collections.abc import Callable, Container
from typing import Any, TypeAlias

from cqdds._workers import output
from cqdds._workers.attempts import Cause, Failure, attempt, attempt_in_worker

Job: TypeAlias = Callable[[Any], Any]
Keyed: TypeAlias = tuple[int, Any]


class Pool:
    """Applies one job to items, and gives each result or `Failure` as it finishes.

    Attributes:
        worker_count: How many items it should have at once; None if that is not known.
        backlog: The items that no worker has been given yet.
        finished: The results that have not been taken yet.
    """

    def __init__(self, worker_count: int | None) -> None:
        self.worker_count = worker_count
        self.backlog: deque[Keyed] = deque()
        self.finished: deque[Keyed] = deque()

    def room(self) -> int:
        """How many more items it would take to keep every worker busy."""
        return max(0, (self.worker_count or 1) - len(self.backlog))

    def work(self, seconds: float) -> None:
        """Hand out the backlog, and wait at most about this long for a result."""
        self._start()
        if not self.finished:
            self._collect(max(0.0, seconds))
            self._start()

    def take(self, seconds: float) -> Keyed | None:
        self.work(seconds)
        return self.finished.popleft() if self.finished else None

    def apply(self, item: Any) -> Any:
        """One item's result, with nothing else under way."""
        self.backlog.append((0, item))
        return self.wait()

    def wait(self) -> Any:
        """The next result, however long it takes."""
        while not self.finished:
            self.work(0.05)
        return self.finished.popleft()[1]

    def cancel(self, keys: Container[int]) -> None:
        """Those that have begun may still finish."""
        self.backlog = deque(pair for pair in self.backlog if pair[0] not in keys)

    def close(self) -> None:
        """Wait for nothing that is slow."""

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
    """A user's worker may be killed later, with its output still in a buffer."""
    result = attempt_in_worker(job, item)
    if os.getpid() != caller:
        output.flush()
    return result


class TaskFailed(Exception):
    """Carries a failure, as its `result`, out of a task."""

    result: Any


def run_raising(job: Job, caller: int | None, item: Any) -> Any:
    """Raise if the job does, so that an executor with retries tries again."""
    result = run_task(job, caller, item)
    if isinstance(result, Failure) and result.cause is Cause.RAISED:
        error = TaskFailed(result.reason[:1000])  # Dask would replace a long one
        error.result = result
        raise error
    return result
