"""Pools on a Dask cluster.

`DaskPool` needs only an executor, and sends the job with every item. `ClusterPool` also
has the client, so it can send the job to each worker once, and can count the workers.
"""

import asyncio
import pickle
import threading
import time
import uuid
from collections import deque
from collections.abc import Container
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from functools import partial
from typing import Any

import dask
import distributed

from cqdds._base.warn import warn
from cqdds._workers.attempts import Cause, Failure
from cqdds._workers.executor_pool import ExecutorPool
from cqdds._workers.pool import Job, Keyed, run_raising
from cqdds._workers.worker_count import WorkerCounter

# The interval between requests to the scheduler for the number of workers.
_COUNT_SECONDS = 0.25
# Warn if the cluster has had no workers for this long.
_WARN_SECONDS = 10.0
# Raise if the cluster has lost all its workers for this long, and plans no others.
_GIVE_UP_SECONDS = 30.0
# Allow at least this many submitted tasks, since an adaptive cluster grows only if it
# sees tasks waiting.
_LEAST_CAPACITY = 128


class _Job(distributed.WorkerPlugin):  # type: ignore[misc]
    """The pickled job, as a plugin, which Dask sends once to every worker that joins."""

    def __init__(self, pickled: bytes) -> None:
        self.pickled = pickled

    def setup(self, worker: Any) -> None:
        self.loaded = threading.local()


def _cleaner(name: str, owner: str) -> Any:
    """Return a scheduler plugin that removes a job if its client disconnects.

    The class is local so that it is pickled by value, and the scheduler need not have
    cqdds installed.
    """

    class Cleaner(distributed.SchedulerPlugin):  # type: ignore[misc]
        def remove_client(self, scheduler: Any, client: str) -> None:
            if client == owner:
                scheduler.remove_plugin(name)
                if name in scheduler.worker_plugins:
                    scheduler.loop.add_callback(
                        scheduler.unregister_worker_plugin, None, name
                    )

    return Cleaner()


def evaluate(name: str, item: Any) -> Any:
    """On a worker, apply the job of the plugin called `name` to an item."""
    plugin = distributed.get_worker().plugins.get(name)
    if plugin is None:  # as when the run ended just as this task began
        return Failure(RuntimeError("a Dask worker lacks the function"), Cause.FATAL)
    if not hasattr(plugin.loaded, "job"):  # each thread has its own copy
        plugin.loaded.job = pickle.loads(plugin.pickled)
    return run_raising(plugin.loaded.job, None, item)


def client_of(workers: Any) -> Any:
    """Return the Dask client behind `workers`, or None if it cannot be found.

    An executor does not expose its client, so a trivial task is submitted to see whether
    the current client receives it.
    """
    if isinstance(workers, distributed.Client):
        return workers
    with suppress(ValueError):
        client, key = distributed.get_client(), f"cqdds-{uuid.uuid4().hex}"
        future = workers.submit(int, key=key)
        is_its_own = key in client.futures
        future.cancel()
        return client if is_its_own else None
    return None


class _Executor:
    """Adapts a Dask client, or its executor, to return standard futures."""

    def __init__(self, workers: Any) -> None:
        self._workers = workers

    def submit(self, task: Job, item: Any) -> Future[Any]:
        # Dask would merge equal tasks if they were pure.
        future = self._workers.submit(task, item, pure=False)
        if isinstance(future, Future):
            return future
        # Await it on the client's event loop. Dask's blocking calls fail or hang if a
        # worker dies while its result is being fetched.
        loop = self._workers.loop.asyncio_loop
        return asyncio.run_coroutine_threadsafe(_fetched(future), loop)


async def _fetched(future: Any) -> Any:
    try:
        return await future
    finally:
        future.release()


class DaskPool(ExecutorPool):
    """A pool on Dask's executor interface.

    Dask reruns the tasks of a dead worker, and after a few deaths fails all the tasks
    that were on it. With `retries_alone`, each of those is run once more on an otherwise
    idle cluster, to find out which of them kills its worker.
    """

    def __init__(
        self,
        workers: Any,
        task: Job,
        retries_alone: bool,
        counter: WorkerCounter | None = None,
    ) -> None:
        super().__init__(_Executor(workers), task, None, counter)
        self._retries_alone = retries_alone
        self._items: dict[int, Any] = {}  # the submitted items, by key
        self._suspects: deque[Keyed] = deque()  # the items to be retried alone
        self._alone: int | None = None  # the key of the latest such retry

    def cancel(self, keys: Container[int]) -> None:
        self._suspects = deque(pair for pair in self._suspects if pair[0] not in keys)
        super().cancel(keys)

    def _capacity(self) -> int:
        if self._alone in self._futures:
            return 1
        return max(_LEAST_CAPACITY, super()._capacity())

    def _start(self) -> None:
        super()._start()
        if self._suspects and not self._futures:
            self._alone = self._suspects[0][0]
            self._submit(*self._suspects.popleft())

    def _submit(self, key: int, item: Any) -> None:
        self._items[key] = item
        super()._submit(key, item)

    def _settle(self, key: int, future: Any) -> None:
        item = self._items.pop(key)
        try:
            result = self._result_of(future)
        except distributed.KilledWorker as error:
            result = Failure(error, Cause.DIED)
        except CancelledError:
            raise RuntimeError(
                "the Dask cluster was closed, or cancelled a task"
            ) from None
        has_died = isinstance(result, Failure) and result.cause is Cause.DIED
        if has_died and self._retries_alone and key != self._alone:
            self._suspects.append((key, item))
        else:
            self.finished.append((key, result))


class ClusterPool(DaskPool):
    """A pool on a Dask client, which sends the job once and counts the workers."""

    def __init__(
        self, client: Any, workers: Any, job: bytes, retries_alone: bool
    ) -> None:
        self._client, self._name = client, f"cqdds-{uuid.uuid4().hex}"
        super().__init__(workers, partial(evaluate, self._name), retries_alone)
        self._has_had_workers = self._has_warned = False
        self._counted_at = self._had_workers_at = time.monotonic()
        self._count_workers()
        client.register_plugin(_cleaner(self._name, client.id), name=self._name)
        client.register_plugin(_Job(job), name=self._name)

    def close(self) -> None:
        if self._client.status != "running":
            return
        super().close()

        def unregister() -> None:
            with suppress(Exception):  # the cluster may close first
                self._client.unregister_worker_plugin(self._name)
                self._client.unregister_scheduler_plugin(self._name)

        # That waits for every worker, and one may be stuck in compiled code.
        thread = threading.Thread(target=unregister, daemon=True)
        thread.start()
        thread.join(1)

    def _collect(self, seconds: float) -> None:
        super()._collect(seconds)
        if time.monotonic() >= self._counted_at + _COUNT_SECONDS:
            self._count_workers()

    def _count_workers(self) -> None:
        if self._client.status != "running":
            raise RuntimeError("the Dask client is closed, or has lost its scheduler")
        threads = sum(self._client.nthreads().values())
        self.worker_count, self._counted_at = max(1, threads), time.monotonic()
        if threads:
            self._has_had_workers, self._had_workers_at = True, self._counted_at
        waited = self._counted_at - self._had_workers_at
        if waited > self._longest_wait():
            raise RuntimeError(
                f"the Dask cluster has had no workers for {waited:.0f} s. To wait "
                "longer, set Dask's distributed.scheduler.no-workers-timeout"
            )
        if waited > _WARN_SECONDS and not self._has_warned:
            self._has_warned = True
            warn("the Dask cluster has no workers; waiting for some")

    def _longest_wait(self) -> float:
        """Return how many seconds to wait while the cluster has no workers.

        There is no default limit for the first workers, or for any that the cluster
        plans, since a batch system may queue them for hours.
        """
        if limit := dask.config.get("distributed.scheduler.no-workers-timeout", None):
            return float(dask.utils.parse_timedelta(limit))
        are_coming = bool(getattr(self._client.cluster, "plan", None))
        is_lost = self._has_had_workers and not are_coming
        return _GIVE_UP_SECONDS if is_lost else float("inf")
