"""Worker processes that take any function and never outlive their work."""

import os
import pickle
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import cache
from typing import Any

from cqdds._base import checks

MAX_WORKERS = 4096

_payload = b""


def worker_count(workers: Any) -> int:
    count = checks.count("workers", workers, -1, MAX_WORKERS)
    if count == 0:
        raise ValueError("workers must be positive, or -1 for all cores; got 0")
    if count > 0:
        return count
    import loky

    return int(loky.cpu_count())


@contextmanager
def process_pool(workers: int, shared: Any, what: str) -> Iterator[Executor]:
    """Fresh interpreters that each get `shared` once; see `shared_object`."""
    import cloudpickle
    import loky

    try:
        payload = cloudpickle.dumps(shared)
    except Exception as error:
        raise TypeError(
            f"{what} cannot be sent to worker processes ({error}). Open files, locks "
            "and connections inside the function, or use workers=1 or a "
            "ThreadPoolExecutor"
        ) from error
    pool = loky.ProcessPoolExecutor(
        workers, initializer=_start_worker, initargs=(payload, os.getpid())
    )
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


@cache
def shared_object() -> Any:
    """In a worker. Loading it here, not at start-up, lets any error reach the user."""
    return pickle.loads(_payload)


def _start_worker(payload: bytes, parent: int) -> None:
    global _payload
    _payload = payload
    # Ctrl-C reaches the whole process group, and the parent deals with it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()


def _exit_with(parent: int) -> None:
    """End this worker if its parent is killed outright."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)
