"""Running a study's trials on a function like `map`.

Other kinds of workers are wrapped in a `Pool`, which yields each result as it finishes. A
map may return nothing until it has finished every item, so it is given the trials in
rounds. A study that is killed then loses at most one round.
"""

import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from cqdds._storage.trial import Trial
from cqdds._study.cell import Cell
from cqdds._workers import output

# The fewest trials per worker in a round, so that workers are seldom idle at its end.
_TRIALS_EACH = 4
# The shortest time that a round should last.
_LEAST_SECONDS = 0.1
# A round should last this many times the map's own overhead.
_OVERHEAD_FACTOR = 10
# A round may be at most this many times as large as the one before it.
_MAX_GROWTH = 8


class _Done(NamedTuple):
    trial: Trial
    began: float  # wall-clock time, which is comparable between machines
    ended: float


def run_on_map(
    jobs: Iterator[tuple[Cell, int]],
    function: Callable[..., Any],
    keep: Callable[[list[Trial]], None],
) -> None:
    """Run the jobs in rounds, and pass each finished trial to `keep`.

    A map that returns an iterator yields results as they finish, so it is given all the
    remaining jobs in its second round.
    """
    size: int | None = _TRIALS_EACH * (os.cpu_count() or 1)
    while some := list(islice(jobs, size)):
        task = _Task(keep)
        done = []
        began = time.time()
        results = function(task, some)
        for result in results:
            task.keep_once(result.trial)
            done.append(result)
        if len(done) < len(some):
            raise ValueError("workers(function, items) gave fewer values than items")
        is_lazy = isinstance(results, Iterator)
        size = None if is_lazy else _next_size(done, time.time() - began)


def _next_size(done: Sequence[_Done], seconds: float) -> int:
    """Return the next round's number of trials, from the timings of the last round.

    The number of workers is estimated as the trials' total time over the span in which
    they ran. The rest of the round's `seconds` is the map's overhead.
    """
    busy = max(sum(each.ended - each.began for each in done), 1e-6)
    span = max(max(each.ended for each in done) - min(each.began for each in done), 1e-6)
    wanted_seconds = max(_LEAST_SECONDS, _OVERHEAD_FACTOR * (seconds - span))
    each = max(_TRIALS_EACH, wanted_seconds * len(done) / busy)
    return min(math.ceil(each * max(1.0, busy / span)), _MAX_GROWTH * len(done))


class _Task:
    """Runs one trial. If that happens in the study's own thread, it is kept at once."""

    def __init__(self, keep: Callable[[list[Trial]], None] | None = None) -> None:
        self._keep = keep
        self._home = os.getpid(), threading.get_ident()
        self._kept: set[tuple[str, str, int]] = set()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Task, ()

    def __call__(self, job: tuple[Cell, int]) -> _Done:
        began = time.time()
        done = _Done(job[0].run(job[1]), began, time.time())
        if self._keep and self._home == (os.getpid(), threading.get_ident()):
            self.keep_once(done.trial)
        else:
            output.flush()
        return done

    def keep_once(self, trial: Trial) -> None:
        key = trial.function, trial.method, trial.trial
        if self._keep and key not in self._kept:
            self._kept.add(key)
            self._keep([trial])
