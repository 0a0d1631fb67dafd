"""Ending processes along with all that they started.

As a script, it reads process numbers until its parent is gone, and then ends them. A
worker could not do that for itself inside compiled code that holds the GIL.
"""

import signal
import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import psutil


def family_of(pid: int) -> list[Any]:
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
        # Unlike a number, a Process knows if its number has been used again.
        with suppress(psutil.Error):
            workers = [worker for worker in workers if worker.is_running()]
            workers.append(psutil.Process(int(line)))
    for worker in workers:
        kill(family_of(worker.pid) if worker.is_running() else ())


if __name__ == "__main__":
    _main()
