"""How many workers an executor has, and whether one died at work.

Executors tell neither. So each worker on this machine signs in with a file, which is not
empty while it has a task of ours. Workers elsewhere show only in their results, which
say when each task began and ended.
"""

import os
import tempfile
import threading
import time
from collections import deque
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, suppress
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

from cqdds._workers.pool import Job, TaskFailed

_COUNT_SECONDS = 0.02
# The worker_count until any worker has been seen, so that one slow task holds nothing up.
_INITIAL_COUNT = 4


class _Stamped(NamedTuple):
    """By the worker's clock. If that is off, its tasks still follow one another."""

    result: Any
    began: float
    ended: float


class WorkerCounter:
    """With `reports_deaths`, for a pool that would wait for ever for a lost task."""

    def __init__(self, stack: ExitStack, reports_deaths: bool) -> None:
        folder = tempfile.TemporaryDirectory(prefix="cqdds-", ignore_cleanup_errors=True)
        self._folder = Path(stack.enter_context(folder))
        self._reports_deaths = reports_deaths
        self._signed_in, self._counted_at = 0, 0.0
        # Of the latest tasks: (when, 1) for each beginning, and (when, -1) for each end.
        self._events: deque[tuple[float, int]] = deque()
        self._most_at_once = self._results_since_rise = 0

    def counting(self, task: Job) -> Job:
        """The task to submit, whose results must pass through `record`."""
        return _CountedTask(self._folder, task)

    def record(self, stamped: _Stamped) -> Any:
        """Note when a task ran, and return its own result."""
        self._events += [(stamped.began, 1), (stamped.ended, -1)]
        self._results_since_rise += 1
        return stamped.result

    def recount(self) -> None:
        if time.monotonic() < self._counted_at + _COUNT_SECONDS:
            return
        self._counted_at = time.monotonic()
        self._remove_the_dead()
        self._signed_in = len(list(self._folder.glob("*")))
        at_once = max(accumulate(step for _, step in sorted(self._events)), default=0)
        if at_once > self._most_at_once:
            self._most_at_once, self._results_since_rise = at_once, 0
        while len(self._events) > 8 * self.worker_count:  # four tasks for each worker
            self._events.popleft()
            self._events.popleft()

    @property
    def worker_count(self) -> int:
        """One more than the workers seen, so that another would show.

        It is twice as many while their count may still be far too low.
        """
        seen = max(self._signed_in, self._most_at_once)
        if seen > self._signed_in:
            is_rising = self._results_since_rise < 4 * seen
        else:
            is_rising = not self._events
        return (2 * seen if is_rising else seen + 1) if seen else _INITIAL_COUNT

    def _remove_the_dead(self) -> None:
        import psutil

        for mark in self._folder.glob("*"):
            if psutil.pid_exists(int(mark.stem)):
                continue
            if self._reports_deaths and mark.stat().st_size:
                raise BrokenExecutor("a worker of the Pool died")
            mark.unlink()


class _CountedTask:
    def __init__(self, folder: Path, task: Job | None) -> None:
        self._folder, self._task = folder, task

    def __reduce__(self) -> tuple[Any, ...]:
        """It signs in before its task is loaded, since that may kill the worker too."""
        return _arriving, (self._folder,), vars(self)

    def __call__(self, item: Any) -> _Stamped:
        assert self._task is not None
        _sign(self._folder, is_busy=True)
        began = time.time()
        try:
            return _Stamped(self._task(item), began, time.time())
        except TaskFailed as error:
            error.result = _Stamped(error.result, began, time.time())
            raise
        finally:
            _sign(self._folder, is_busy=False)


def _arriving(folder: Path) -> _CountedTask:
    _sign(folder, is_busy=True)
    return _CountedTask(folder, None)


def _sign(folder: Path, is_busy: bool) -> None:
    mark = folder / f"{os.getpid()}.{threading.get_ident()}"
    # The folder is missing if the run is over, or on another machine.
    with suppress(OSError), mark.open("ab", buffering=0) as file:
        file.truncate(is_busy)
