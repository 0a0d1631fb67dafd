"""The forms that the `workers` argument may take, and the pool that serves each."""

import os
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from cqdds._base import checks
from cqdds._base.functions import pickled_with_code, signature_of
from cqdds._workers.attempts import attempt_in_worker
from cqdds._workers.executor_pool import (
    DaemonThreads,
    ExecutorPool,
    MultiprocessingExecutor,
)
from cqdds._workers.map_pool import MapPool
from cqdds._workers.pool import Job, LocalPool, Pool, run_raising
from cqdds._workers.worker_count import WorkerCounter

if TYPE_CHECKING:
    from cqdds._workers.process_pool import SharedWorkers

# A larger count is taken to be a mistake.
MAX_WORKERS = 4096
# The names of the bound methods that are replaced by the pool that they belong to.
_MAPS = ("map", "imap", "imap_unordered")
# The libraries whose pools are known to behave as their maps do.
_LIBRARIES = ("concurrent", "distributed", "loky", "mpi4py", "multiprocessing")


def checked(workers: Any) -> Any:
    """Validate `workers`, and return it in a normal form.

    That is a count, an executor, a pool like `multiprocessing`'s, a Dask client or a
    plain map.
    """
    if type(workers) is int:
        return _count(workers)
    # The pool behind a well-known map gives each result sooner than the map does.
    if getattr(workers, "__name__", "") in _MAPS and hasattr(workers, "__func__"):
        library = workers.__module__.partition(".")[0]
        if library in _LIBRARIES and _takes_tasks(workers.__self__):
            return workers.__self__
    if _takes_tasks(workers) or callable(workers):
        return workers
    return workers.map if hasattr(workers, "map") else _count(workers)


def _count(workers: Any) -> int:
    count = checks.count("workers", workers, -1, MAX_WORKERS)
    if count == 0:
        raise ValueError("workers must be positive, or -1 for all cores; got 0")
    if count > 0:
        return count
    import loky

    return int(loky.cpu_count())


def _is_instance(workers: Any, module: str, name: str) -> bool:
    """Test for a class by name, without importing its module."""
    return isinstance(workers, getattr(sys.modules.get(module), name, ()))


def _takes_tasks(workers: Any) -> bool:
    """Whether items can be submitted one at a time."""
    return hasattr(workers, "submit") or _is_like_multiprocessing_pool(workers)


def _is_like_multiprocessing_pool(workers: Any) -> bool:
    """Whether `apply_async` takes the arguments of `multiprocessing.Pool`'s.

    The pools of Ray, mpi4py and multiprocess do, without being subclasses. The name alone
    is not enough: ipyparallel's `apply_async` passes all its arguments to the function.
    """
    try:
        parameters = signature_of(workers.apply_async).parameters
    except (AttributeError, TypeError, ValueError):
        return False
    # A wrapper may forward its keywords unseen, so look for more of the interface.
    forwards = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return "error_callback" in parameters or (forwards and hasattr(workers, "starmap"))


def is_plain_map(workers: Any) -> bool:
    return callable(workers) and not _takes_tasks(workers)


def is_cluster(workers: Any) -> bool:
    """Whether the workers are a Dask client, or its executor."""
    return _is_instance(workers, "distributed", "Client") or _is_instance(
        workers, "distributed.cfexecutor", "ClientExecutor"
    )


def shares_memory(workers: Any) -> bool:
    """Whether the workers are known to be threads of this process."""
    return (
        workers is map
        or isinstance(workers, ThreadPoolExecutor)
        or _is_instance(workers, "multiprocessing.pool", "ThreadPool")
    )


def can_send(workers: Any, job: Any) -> bool:
    """Whether the job can reach these workers, by pickling or by shared memory."""
    uses_cloudpickle = isinstance(workers, int) or is_cluster(workers)
    dumps: Job = pickled_with_code if uses_cloudpickle else pickle.dumps
    with suppress(Exception):
        return shares_memory(workers) or bool(dumps(job))
    return False


def _in_error_state(state: dict[str, Any], job: Job, item: Any) -> Any:
    with np.errstate(**state):
        return job(item)


class PoolFactory:
    """Opens a pool for each job, all on the same validated `workers`.

    Attributes:
        is_parallel: Whether several items may be processed at once.
        is_local: Whether jobs run in the caller's thread. A time-out needs a process.
    """

    def __init__(self, workers: Any, timeout: float | None = None) -> None:
        self.workers, self.timeout = workers, timeout
        self.is_parallel = not isinstance(workers, int) or workers > 1
        self.is_local = not self.is_parallel and timeout is None
        self._shared: SharedWorkers | None = None

    def open(
        self,
        job: Job,
        what: str,
        stack: ExitStack,
        *,
        is_native: bool = False,
        retries_alone: bool = True,
        needs_worker_count: bool = False,
        raises_all: bool = False,
    ) -> Pool:
        """Open a pool that applies `job` to each item.

        Args:
            job: A function of one item.
            what: The job's name, for an error if it cannot be sent.
            stack: It will close the pool.
            is_native: The job calls a C function, and so needs threads.
            retries_alone: On Dask, find out which of a dead worker's tasks killed it.
            needs_worker_count: Count the workers of an executor that does not tell.
            raises_all: No failure will be skipped, so a user's map may see exceptions.
        """
        if self.is_local:
            return LocalPool(job)
        workers = self.workers
        # Workers inherit the caller's `np.errstate`, except the modes that need a
        # handler, which cannot be sent.
        state = {k: how for k, how in np.geterr().items() if how not in ("call", "log")}
        job = partial(_in_error_state, state, job)
        pool: Pool
        if isinstance(workers, int) and is_native:
            # A function pointer is invalid in another process, and the call releases
            # the GIL, so threads are used.
            stack.callback((threads := DaemonThreads(workers)).close)
            pool = ExecutorPool(threads, partial(attempt_in_worker, job), workers)
        elif isinstance(workers, int):
            from cqdds._workers.process_pool import ProcessPool, SharedWorkers

            self._shared = self._shared or SharedWorkers()
            pool = ProcessPool(
                self._shared, workers, self._pickled(job, what), self.timeout
            )
        elif is_plain_map(workers):
            pool = MapPool(workers, job, raises_all=raises_all)
        else:
            pool = self._on_executor(job, what, stack, retries_alone, needs_worker_count)
        stack.callback(pool.close)
        return pool

    def _on_executor(
        self,
        job: Job,
        what: str,
        stack: ExitStack,
        retries_alone: bool,
        needs_worker_count: bool,
    ) -> Pool:
        executor, task = self.workers, partial(run_raising, job, os.getpid())
        if not hasattr(executor, "submit"):
            # A `multiprocessing.Pool` waits for ever for the task of a dead worker.
            counted = WorkerCounter(stack, reports_deaths=True)
            return ExecutorPool(MultiprocessingExecutor(executor), task, None, counted)
        if (
            type(worker_count := getattr(executor, "num_workers", None)) is int
        ):  # as in mpi4py
            return ExecutorPool(executor, task, worker_count)
        counter = (
            WorkerCounter(stack, reports_deaths=False) if needs_worker_count else None
        )
        if not is_cluster(executor):
            return ExecutorPool(executor, task, None, counter)
        from cqdds._workers.dask_pool import ClusterPool, DaskPool, client_of

        if (client := client_of(executor)) is None:
            return DaskPool(executor, task, retries_alone, counter)
        return ClusterPool(client, executor, self._pickled(job, what), retries_alone)

    def _pickled(self, job: Job, what: str) -> bytes:
        try:
            return pickled_with_code(job)
        except Exception as error:
            advice = "use workers=1 or a ThreadPoolExecutor"
            if self.timeout is not None:
                advice = "do without timeout, which needs a process that it can end"
            raise TypeError(
                f"{what} cannot be sent to worker processes ({error}). Open files, locks "
                f"and connections inside the function, or {advice}"
            ) from error
