"""A pool on an executor: the user's, a `multiprocessing.Pool`, or our own threads."""

import threading
import time
from collections.abc import Container
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from cqdds._workers.attempts import add_note
from cqdds._workers.pool import Job, Pool, TaskFailed
from cqdds._workers.worker_count import WorkerCounter

# How many tasks an executor of unknown size is given at once.
_UNKNOWN_CAPACITY = 1024
# How long to wait for our own threads to end.
_JOIN_SECONDS = 0.2
_ADVICE = "With workers=<a number>, cqdds replaces a worker that dies."


class ExecutorPool(Pool):
    """A pool on any object with `submit`. Closing the pool leaves the executor open.

    If a `counter` is given, it keeps `worker_count` up to date.
    """

    def __init__(
        self,
        executor: Any,
        task: Job,
        worker_count: int | None,
        counter: WorkerCounter | None = None,
    ) -> None:
        super().__init__(1 if counter else worker_count)
        self._executor, self._counter = executor, counter
        self._task = counter.counting(task) if counter else task
        self._futures: dict[int, Any] = {}
        self._done: SimpleQueue[int] = SimpleQueue()

    def cancel(self, keys: Container[int]) -> None:
        super().cancel(keys)
        for key, future in list(self._futures.items()):
            if key in keys and future.cancel():
                del self._futures[key]

    def close(self) -> None:
        self.cancel(self._futures)

    def room(self) -> int:
        return max(0, self._capacity() - len(self._futures) - len(self.backlog))

    def _capacity(self) -> int:
        """Return the task limit: one running and one queued for each worker."""
        return 2 * self.worker_count if self.worker_count else _UNKNOWN_CAPACITY

    def _start(self) -> None:
        while self.backlog and len(self._futures) < self._capacity():
            try:
                self._submit(*self.backlog[0])
            except BrokenExecutor as error:
                if self._futures or self.finished:
                    return  # deliver the results that exist before reporting this
                add_note(error, _ADVICE)
                raise
            self.backlog.popleft()

    def _submit(self, key: int, item: Any) -> None:
        future = self._futures[key] = self._executor.submit(self._task, item)
        if hasattr(future, "add_done_callback"):
            future.add_done_callback(lambda _: self._done.put(key))
        else:
            threading.Thread(target=self._await, args=(key, future), daemon=True).start()

    def _await(self, key: int, future: Any) -> None:
        """Wait, in a thread of its own, for a future that has no callbacks."""
        with suppress(BaseException):  # `_collect` asks again, and raises it
            future.result()
        self._done.put(key)

    def _collect(self, seconds: float) -> None:
        try:
            with suppress(Empty):
                while True:
                    key = self._done.get(timeout=seconds)
                    seconds = 0  # wait only for the first result
                    if key in self._futures:
                        self._settle(key, self._futures.pop(key))
            if self._counter:
                self._counter.recount()
                self.worker_count = self._counter.worker_count
        except BrokenExecutor as error:
            add_note(error, _ADVICE)
            raise

    def _settle(self, key: int, future: Any) -> None:
        """Move the result of a completed future to `finished`."""
        self.finished.append((key, self._result_of(future)))

    def _result_of(self, future: Any) -> Any:
        try:
            result = future.result()
        except TaskFailed as error:
            result = error.result
        return self._counter.record(result) if self._counter else result


class MultiprocessingExecutor:
    """Adapts a pool like `multiprocessing`'s to `submit`. No task can be cancelled."""

    def __init__(self, pool: Any) -> None:
        self._pool = pool

    def submit(self, task: Job, item: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_running_or_notify_cancel()
        self._pool.apply_async(
            task, (item,), callback=future.set_result, error_callback=future.set_exception
        )
        return future


class DaemonThreads:
    """An executor for native functions, whose hung threads cannot block Python's exit."""

    def __init__(self, max_threads: int) -> None:
        self._max_threads = max_threads
        self._tasks: SimpleQueue[tuple[Future[Any], Job, Any] | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []

    def submit(self, task: Job, item: Any) -> Future[Any]:
        future: Future[Any] = Future()
        self._tasks.put((future, task, item))
        if len(self._threads) < self._max_threads:
            self._threads.append(threading.Thread(target=self._work, daemon=True))
            self._threads[-1].start()
        return future

    def close(self) -> None:
        for _ in self._threads:
            self._tasks.put(None)
        deadline = time.monotonic() + _JOIN_SECONDS
        for thread in self._threads:
            thread.join(deadline - time.monotonic())

    def _work(self) -> None:
        for future, task, item in iter(self._tasks.get, None):
            if future.set_running_or_notify_cancel():
                future.set_result(task(item))
