"""Killing processes together with their descendants.

Run as a script, this is a watchdog. It reads process IDs from standard input until its
parent closes the pipe or dies, and then kills those processes. A worker could not detect
its parent's death by itself while in compiled code that holds the GIL.
"""

import signal
import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import psutil


def family_of(pid: int) -> list[Any]:
    """Return the process and all its descendants, or nothing if it has ended."""
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        return [process, *process.children(recursive=True)]
    return []


def kill(processes: Iterable[Any]) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.kill()


def _main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    workers: list[Any] = []
    for line in sys.stdin:
        # Unlike a bare ID, a `Process` detects that its ID has been reused.
        with suppress(psutil.Error):
            workers = [worker for worker in workers if worker.is_running()]
            workers.append(psutil.Process(int(line)))
    for worker in workers:
        kill(family_of(worker.pid) if worker.is_running() else ())


if __name__ == "__main__":
    _main()
