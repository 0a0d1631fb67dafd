"""A pool of worker processes, which are replaced if they time out or die.

loky starts the processes, but its executor is not used: one death breaks the whole
executor, it cannot tell which task was responsible, and it cannot end a single task.

Each worker has one pipe. It sends None when it has started, and then answers each message
(job number, payload). The first payload for a number is the pickled job, to which the
answer is None. Later payloads are items, to which the answers are results.
"""

import faulthandler
import io
import math
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from multiprocessing.connection import Pipe, wait
from typing import Any

from loky.backend import get_context
from loky.process_executor import TerminatedWorkerError

from cqdds._workers import output, reaper
from cqdds._workers.attempts import Cause, Failure, attempt_in_worker
from cqdds._workers.pool import Job, Pool

# Windows can wait for no more pipes than this.
_MOST_ON_WINDOWS = 60
# Give up after this many successive workers have died before receiving an item.
_MOST_FAILED_STARTS = 3
# How long idle workers get to exit normally, and so to close their files.
_LEAVING_SECONDS = 1.0
# The interval between checks that the busy workers are alive.
_CHECK_SECONDS = 0.2
# Starting a worker changes process-wide state, so threads take turns.
_STARTING = threading.Lock()


@contextmanager
def _allowing_children() -> Iterator[None]:
    """Let a process start even without standard streams, or in another pool's worker.

    Python forbids a daemon to have children, which might outlive it. The reaper sees
    that ours do not.
    """
    process = multiprocessing.current_process()
    with _STARTING, output.standard_streams(), ExitStack() as stack:
        stack.callback(setattr, process, "daemon", process.daemon)
        process.daemon = False
        yield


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
        # Unlike a bare ID, this notices if the ID has passed to another process.
        self._identity = reaper.family_of(self.process.pid)[:1]
        self.jobs: set[int] = set()  # the numbers of the jobs that it has been sent
        self.key: int | None = None  # the key of its current item
        self.deadline = math.inf  # when that item times out

    def has_ended(self) -> bool:
        """A program that ignores SIGCHLD, or reaps its children, leaves no exit code."""
        if self.process.exitcode is not None:
            return True
        return not any(process.is_running() for process in self._identity)

    def family(self) -> list[Any]:
        """Return the process and its descendants, unless it has ended."""
        return [] if self.has_ended() else reaper.family_of(self.process.pid)

    def end(self) -> int | None:
        """Kill the process and its descendants. Return its exit code, if it has one."""
        reaper.kill(self.family())
        self.process.join()
        self.pipe.close()
        code: int | None = self.process.exitcode
        if code is None:
            # Or multiprocessing would keep the process, and its open files, for ever.
            self.process._popen.returncode = 0
            self.process.join()
        return code


class SharedWorkers:
    """Workers that several pools may share. They end when the last pool closes."""

    def __init__(self) -> None:
        self.idle: list[_Worker] = []
        self._pools: set[int] = set()
        self._numbers = count()
        self._reaper: Any = None

    def register(self) -> int:
        """Return a number for a new pool, by which the workers know its job."""
        self._pools.add(number := next(self._numbers))
        return number

    def new_worker(self) -> _Worker:
        with _allowing_children():
            self._reaper = self._reaper or subprocess.Popen(
                [sys.executable, "-P", reaper.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                bufsize=0,
                start_new_session=True,
            )
            worker = _Worker()
        with suppress(OSError):
            self._reaper.stdin.write(b"%d\n" % worker.process.pid)
        return worker

    def release(self, number: int) -> None:
        """Unregister a pool. After the last one, shut down the workers and the reaper."""
        self._pools.remove(number)
        if self._pools:
            return
        families = [worker.family() for worker in self.idle]
        try:
            for worker in self.idle:
                worker.pipe.close()
            deadline = time.monotonic() + _LEAVING_SECONDS
            for worker in self.idle:
                worker.process.join(max(0.0, deadline - time.monotonic()))
        finally:
            for family in families:
                reaper.kill(family)
            while self.idle:
                self.idle.pop().end()
            if self._reaper is not None:
                self._reaper.kill()
                self._reaper.communicate()
                self._reaper = None


class ProcessPool(Pool):
    """Starts workers as they are needed, and sends each of them the pickled job once."""

    def __init__(
        self, shared: SharedWorkers, worker_count: int, job: bytes, timeout: float | None
    ) -> None:
        self._max_workers = (
            min(worker_count, _MOST_ON_WINDOWS)
            if sys.platform == "win32"
            else worker_count
        )
        super().__init__(self._max_workers)
        self._shared, self._number = shared, shared.register()
        self._job, self._timeout = job, timeout or math.inf
        # By pipe: the workers that are starting, loading the job or processing an item.
        self._busy: dict[Any, _Worker] = {}
        self._failed_starts = 0
        self._next_check = 0.0

    def close(self) -> None:
        try:
            for worker in self._busy.values():
                worker.end()
        finally:
            self._shared.release(self._number)

    def _start(self) -> None:
        idle = self._shared.idle
        while self.backlog and len(self._busy) < self._max_workers:
            has_ready_worker = bool(idle) and self._number in idle[-1].jobs
            if not has_ready_worker:
                # Prepare no more workers than there are items waiting.
                preparing = sum(worker.key is None for worker in self._busy.values())
                if preparing >= len(self.backlog):
                    return
            if idle:
                self._assign(idle.pop())
            else:
                worker = self._shared.new_worker()
                self._busy[worker.pipe] = worker

    def _assign(self, worker: _Worker) -> None:
        """Send a worker the next item, or the job if it does not have that yet."""
        self._busy[worker.pipe] = worker
        has_job = self._number in worker.jobs
        try:
            worker.pipe.send((self._number, self.backlog[0][1] if has_job else self._job))
        except OSError:  # it died while idle, and no item is to blame
            self._busy.pop(worker.pipe).end()
            return
        worker.jobs.add(self._number)
        if has_job:
            worker.key = self.backlog.popleft()[0]
            worker.deadline = time.monotonic() + self._timeout

    def _collect(self, seconds: float) -> None:
        first = min((worker.deadline for worker in self._busy.values()), default=math.inf)
        for pipe in wait(self._busy, max(0.0, min(seconds, first - time.monotonic()))):
            self._receive(self._busy[pipe])
        if (now := time.monotonic()) < min(first, self._next_check):
            return
        self._next_check = now + _CHECK_SECONDS
        for worker in list(self._busy.values()):
            # A program that it started may hold the pipe of a dead worker open.
            has_died = worker.has_ended()
            if (has_died or worker.deadline <= now) and not _has_message(worker):
                self._discard(worker, has_timed_out=not has_died)

    def _receive(self, worker: _Worker) -> None:
        try:
            message = worker.pipe.recv_bytes()
        except (EOFError, OSError):
            worker.process.join(_CHECK_SECONDS)  # for its own exit code
            self._discard(worker)
            return
        result = pickle.loads(message)
        if worker.key is not None:
            self.finished.append((worker.key, result))
        elif isinstance(result, Failure):
            raise result.error
        if self._number in worker.jobs:
            self._failed_starts = 0
        worker.key, worker.deadline = None, math.inf
        self._shared.idle.append(self._busy.pop(worker.pipe))

    def _discard(self, worker: _Worker, has_timed_out: bool = False) -> None:
        """Remove a worker that has died or timed out, and fail its item."""
        how = _how_it_ended(worker.end())
        del self._busy[worker.pipe]
        if worker.key is None:
            self._failed_starts += 1
        elif has_timed_out:
            late = TimeoutError(f"the evaluation took more than {self._timeout:g} s")
            self.finished.append((worker.key, Failure(late, Cause.TIMED_OUT)))
        else:
            dead = TerminatedWorkerError(f"the worker process died {how}")
            self.finished.append((worker.key, Failure(dead, Cause.DIED)))
        if self._failed_starts >= _MOST_FAILED_STARTS:
            raise TerminatedWorkerError(f"worker processes die as they start, {how}")


def _has_message(worker: _Worker) -> bool:
    with suppress(OSError):
        return worker.pipe.poll()
    return False


def _how_it_ended(code: int | None) -> str:
    if code is None:
        return "of an unknown cause, since this program ignores or handles SIGCHLD"
    with suppress(ValueError):
        return f"of {signal.Signals(-code).name}"
    return f"with exit code {code}"


def _serve(pipe: Any, was_unbuffered_here: bool) -> None:
    """Run a worker's loop, until its pipe is closed.

    `was_unbuffered_here` means that we set PYTHONUNBUFFERED, which the programs that a
    job starts should not inherit.
    """
    # Ctrl-C reaches the whole process group, and the parent deals with it. Unlike
    # SIG_IGN, a handler does not pass to the programs that a job starts.
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        signal.signal(signal.SIGINT, lambda *_: None)
    if was_unbuffered_here:
        del os.environ["PYTHONUNBUFFERED"]
    if sys.platform != "win32":
        os.set_inheritable(pipe.fileno(), False)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # whole lines, so that none are mixed
            stream.reconfigure(line_buffering=True, write_through=False)
    with suppress(RuntimeError):  # there may be no stderr
        faulthandler.enable()
    jobs: dict[int, Job] = {}

    def load(message: tuple[int, bytes]) -> None:
        jobs[message[0]] = pickle.loads(message[1])

    with suppress(EOFError, ConnectionError):
        pipe.send(None)
        while True:
            number, item = message = pipe.recv()
            if number in jobs:
                result = attempt_in_worker(jobs[number], item)
            else:
                result = attempt_in_worker(load, message)
            output.flush()
            pipe.send(result)
