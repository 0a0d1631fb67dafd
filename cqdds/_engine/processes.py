"""Worker processes that take any function, and are replaced if they hang or die.

loky starts them. Its executor is not used: one death breaks it whole, it cannot tell
which task was to blame, and it cannot end a single task.
"""

import faulthandler
import io
import math
import os
import pickle
import signal
import subprocess
import sys
import time
from contextlib import suppress
from multiprocessing.connection import Pipe, wait
from typing import Any

from loky.backend import get_context
from loky.process_executor import TerminatedWorkerError

from cqdds._engine import output, reaper
from cqdds._engine.failures import Cause, Failure, attempt_in_worker
from cqdds._engine.pools import Pool

# Windows can wait for no more pipes than this.
_MOST_ON_WINDOWS = 60
_MOST_FALSE_STARTS = 3
# How long idle workers get to leave by themselves, and so close their files.
_LEAVING_SECONDS = 1.0
_CHECK_SECONDS = 0.2


class _Worker:
    def __init__(self) -> None:
        self.pipe, other_end = Pipe()
        # Python then unbuffers C's streams too, so that a crash loses no output.
        names = {"PYTHONUNBUFFERED", output.UNBUFFERED_FORTRAN} - set(os.environ)
        self.process = get_context("loky").Process(
            target=_serve,
            args=(other_end, "PYTHONUNBUFFERED" in names),
            env=dict.fromkeys(names, "y"),
        )
        with other_end:
            self.process.start()
        self.has_job = self.is_ready = False
        self.key: int | None = None
        self.deadline = math.inf

    def end(self) -> None:
        if self.process.exitcode is None:
            reaper.kill(reaper.family_of(self.process.pid))
        self.process.join()
        self.pipe.close()


class ProcessPool(Pool):
    """Starts workers as they are needed, and sends each the pickled job once."""

    def __init__(self, width: int, job: bytes, timeout: float | None = None) -> None:
        self._most = min(width, _MOST_ON_WINDOWS) if sys.platform == "win32" else width
        super().__init__(self._most)
        self._job, self._timeout = job, timeout or math.inf
        self._workers: dict[Any, _Worker] = {}
        self._idle: list[_Worker] = []
        self._reaper: Any = None
        self._false_starts = 0
        self._next_check = 0.0

    def close(self) -> None:
        families = [reaper.family_of(worker.process.pid) for worker in self._idle]
        try:
            for worker in self._workers.values():
                if worker in self._idle:
                    worker.pipe.close()
                else:
                    worker.end()
            deadline = time.monotonic() + _LEAVING_SECONDS
            for worker in self._idle:
                worker.process.join(max(0.0, deadline - time.monotonic()))
        finally:
            for family in families:
                reaper.kill(family)
            for worker in self._workers.values():
                worker.end()
            if self._reaper is not None:
                self._reaper.kill()
                self._reaper.communicate()

    def _start(self) -> None:
        while self.backlog and self._idle:
            worker = self._idle.pop()
            try:
                worker.pipe.send(self.backlog[0][1])
            except OSError:  # it died while idle, and no item is to blame
                self._lose(worker)
            else:
                worker.key = self.backlog.popleft()[0]
                worker.deadline = time.monotonic() + self._timeout
        if self.backlog and (room := self._most - len(self._workers)):
            starting = sum(not worker.is_ready for worker in self._workers.values())
            for _ in range(min(room, len(self.backlog) - starting)):
                self._add_worker()

    def _add_worker(self) -> None:
        if self._reaper is None:
            self._reaper = subprocess.Popen(
                [sys.executable, "-P", reaper.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                bufsize=0,
                start_new_session=True,
            )
        worker = _Worker()
        self._workers[worker.pipe] = worker
        with suppress(OSError):
            self._reaper.stdin.write(b"%d\n" % worker.process.pid)

    def _collect(self, seconds: float) -> None:
        workers = list(self._workers.values())
        first = min((worker.deadline for worker in workers), default=math.inf)
        for pipe in wait(self._workers, max(0.0, min(seconds, first - time.monotonic()))):
            self._hear(self._workers[pipe])
        if (now := time.monotonic()) < min(first, self._next_check):
            return
        self._next_check = now + _CHECK_SECONDS
        for worker in list(self._workers.values()):
            # A program that it started may hold the pipe of a dead worker open.
            has_died = worker.process.exitcode is not None
            if (has_died or worker.deadline <= now) and not _has_news(worker):
                self._lose(worker, is_late=not has_died)

    def _hear(self, worker: _Worker) -> None:
        try:
            message = worker.pipe.recv_bytes()
            if not worker.has_job:
                worker.has_job = True
                worker.pipe.send_bytes(self._job)
                return
        except (EOFError, OSError):
            worker.process.join(_CHECK_SECONDS)  # for its own exit code
            self._lose(worker)
            return
        result = pickle.loads(message)
        if worker.key is not None:
            self.finished.append((worker.key, result))
        elif isinstance(result, Failure):
            raise result.error
        worker.is_ready, worker.key, worker.deadline = True, None, math.inf
        self._false_starts = 0
        self._idle.append(worker)

    def _lose(self, worker: _Worker, is_late: bool = False) -> None:
        worker.end()
        del self._workers[worker.pipe]
        if worker in self._idle:
            self._idle.remove(worker)
        how = _how_it_ended(worker.process.exitcode)
        if worker.key is not None:
            late = TimeoutError(f"the evaluation took more than {self._timeout:g} s")
            dead = TerminatedWorkerError(f"the worker process died {how}")
            failure = (
                Failure(late, Cause.TIMED_OUT) if is_late else Failure(dead, Cause.DIED)
            )
            self.finished.append((worker.key, failure))
        self._false_starts += not worker.is_ready
        if self._false_starts >= _MOST_FALSE_STARTS:
            raise TerminatedWorkerError(f"worker processes die as they start, {how}")


def _has_news(worker: _Worker) -> bool:
    with suppress(OSError):
        return worker.pipe.poll()
    return False


def _how_it_ended(code: int) -> str:
    with suppress(ValueError):
        return f"of {signal.Signals(-code).name}"
    return f"with exit code {code}"


def _serve(pipe: Any, was_unbuffered_here: bool) -> None:
    """A worker asks for its job, says whether that loads, and answers each item."""
    # Ctrl-C reaches the whole process group, and the parent deals with it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if was_unbuffered_here:
        del os.environ["PYTHONUNBUFFERED"]
    if sys.platform != "win32":
        os.set_inheritable(pipe.fileno(), False)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # whole lines, so that none are mixed
            stream.reconfigure(line_buffering=True, write_through=False)
    with suppress(RuntimeError):  # there may be no stderr
        faulthandler.enable()
    with suppress(EOFError, ConnectionError):
        pipe.send(None)
        job = attempt_in_worker(pickle.loads, pipe.recv_bytes())
        pipe.send(job if isinstance(job, Failure) else None)
        while True:
            result = attempt_in_worker(job, pipe.recv())
            output.flush()
            pipe.send(result)
