"""Estimating how many workers an executor has, and detecting the death of one.

The executor interface reveals neither. Two kinds of evidence are used:

- Each worker on this machine creates a marker file, named after its process and thread,
  in a temporary folder. The file is non-empty while the worker runs one of our tasks.
- Each result carries the times at which its task began and ended. The largest number of
  overlapping tasks is a lower bound on the number of workers, on any machine.
"""

import os
import socket
import tempfile
import threading
import time
import zlib
from collections import deque
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, suppress
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

from cqdds._workers.pool import Job, TaskFailed

# The shortest interval between counts.
_COUNT_SECONDS = 0.02
# The estimate before any worker is seen. It exceeds 1, so that one slow task does not
# hold up the run.
_INITIAL_COUNT = 4
# The number of recent tasks, for each worker, on which the estimate rests.
_TASKS_PER_WORKER = 4


class _Stamped(NamedTuple):
    """A result, with the times at which its task began and ended.

    The worker's clock may be offset, but its own tasks still do not overlap.
    """

    result: Any
    began: float
    ended: float


class WorkerCounter:
    """Counts an executor's workers.

    With `reports_deaths`, `recount` raises `BrokenExecutor` if a busy worker has died.
    """

    def __init__(self, stack: ExitStack, reports_deaths: bool) -> None:
        folder = tempfile.TemporaryDirectory(prefix=_prefix(), ignore_cleanup_errors=True)
        self._folder = Path(stack.enter_context(folder))
        self._reports_deaths = reports_deaths
        self._local_workers, self._counted_at = 0, 0.0
        # Of the latest tasks: (when, 1) for each beginning, and (when, -1) for each end.
        self._events: deque[tuple[float, int]] = deque()
        self._most_at_once = self._results_since_rise = 0

    def counting(self, task: Job) -> Job:
        """Wrap a task for submission. Its results must then pass through `record`."""
        return _CountedTask(self._folder, task)

    def record(self, stamped: _Stamped) -> Any:
        """Note when a task ran, and return its own result."""
        self._events += [(stamped.began, 1), (stamped.ended, -1)]
        self._results_since_rise += 1
        return stamped.result

    def recount(self) -> None:
        """Update the estimate, unless that was done very recently."""
        if time.monotonic() < self._counted_at + _COUNT_SECONDS:
            return
        self._counted_at = time.monotonic()
        self._remove_dead_markers()
        self._local_workers = len(list(self._folder.glob("*")))
        at_once = max(accumulate(step for _, step in sorted(self._events)), default=0)
        if at_once > self._most_at_once:
            self._most_at_once, self._results_since_rise = at_once, 0
        while len(self._events) > 2 * _TASKS_PER_WORKER * self.worker_count:
            self._events.popleft()
            self._events.popleft()

    @property
    def worker_count(self) -> int:
        """The number of tasks to keep in progress.

        This is one more than the number of workers seen, so that a further worker would
        be noticed. While that number may still be rising, it is doubled instead.
        """
        seen = max(self._local_workers, self._most_at_once)
        if not seen:
            return _INITIAL_COUNT
        has_remote_workers = seen > self._local_workers
        if has_remote_workers:
            is_rising = self._results_since_rise < _TASKS_PER_WORKER * seen
        else:
            is_rising = not self._events  # no task has finished yet
        return 2 * seen if is_rising else seen + 1

    def _remove_dead_markers(self) -> None:
        import psutil

        for marker in self._folder.glob("*"):
            if psutil.pid_exists(int(marker.stem)):
                continue
            if self._reports_deaths and marker.stat().st_size:
                raise BrokenExecutor("a worker of the Pool died")
            marker.unlink()


class _CountedTask:
    """Wraps a task, to maintain its worker's marker file and to time it."""

    def __init__(self, folder: Path, task: Job | None) -> None:
        self._folder, self._task = folder, task

    def __reduce__(self) -> tuple[Any, ...]:
        """Mark the worker as busy before unpickling the task, which may also kill it."""
        return _mark_on_arrival, (self._folder,), vars(self)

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


def _mark_on_arrival(folder: Path) -> _CountedTask:
    _sign(folder, is_busy=True)
    return _CountedTask(folder, None)


def _prefix() -> str:
    """The start of the name of a marker folder that belongs to this machine."""
    return f"cqdds-{zlib.crc32(socket.gethostname().encode()):08x}-"


def _sign(folder: Path, is_busy: bool) -> None:
    """Create this worker's marker file, with one byte if it is busy and none if idle."""
    # Machines may share the folder, but a process ID means nothing on another machine.
    if not folder.name.startswith(_prefix()):
        return
    marker = folder / f"{os.getpid()}.{threading.get_ident()}"
    # The folder is missing if the run is over.
    with suppress(OSError), marker.open("ab", buffering=0) as file:
        file.truncate(1 if is_busy else 0)
