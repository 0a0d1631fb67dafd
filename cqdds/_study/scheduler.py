"""Distributing a study's missing trials over its workers.

Trials that run a user's code are sent one at a time, so that a crash or a slow trial
affects no other. Trials of built-in methods on benchmarks can take under a millisecond,
so they are sent in groups, whose size is adapted to their measured time.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import count, islice
from typing import Any, TypeAlias

from cqdds._base.warn import warn
from cqdds._methods.settings import Settings
from cqdds._problem import c_functions
from cqdds._storage.trial import Trial
from cqdds._study.cell import Cell
from cqdds._study.mapping import run_on_map
from cqdds._workers import backends
from cqdds._workers.attempts import Cause, Failure
from cqdds._workers.pool import Pool

# Each cell, with the numbers of the trials that it lacks.
Missing: TypeAlias = Sequence[tuple[Cell, Sequence[int]]]
# The trials of one group, and the seconds that they took together.
Timed: TypeAlias = tuple[list[Trial], float]
# Receives trials as they finish.
Keep: TypeAlias = Callable[[list[Trial]], None]
# A cell's index in `Missing`, and the numbers of some of its trials.
Group: TypeAlias = tuple[int, Sequence[int]]

# The intended duration of a group of quick trials.
_GROUP_SECONDS = 0.25
# A group may be at most this many times as large as the one that was last timed.
_MAX_GROWTH = 4
# The longest wait for the pool before finished trials are collected.
_POLL_SECONDS = 0.2
# How error messages refer to what is sent to the workers.
_WHAT = "a problem or method"


class _TrialsFailed(Exception):
    """Carries a `Timed` with a failed trial, so that an executor can retry it."""

    def __str__(self) -> str:
        return str(next(trial.error for trial in self.args[0][0] if trial.error))


def run_missing(missing: Missing, workers: Any, keep: Keep) -> None:
    """Hand trials to `keep` as they finish, in no fixed order."""
    if backends.is_plain_map(workers):
        jobs = ((cell, number) for cell, numbers in missing for number in numbers)
        run_on_map(jobs, workers, keep)
    elif backends.shares_memory(workers):
        _run_on_pool(missing, workers, keep)
    else:
        native = [pair for pair in missing if pair[1] and _is_native(pair[0])]
        _run_on_pool([pair for pair in missing if not _is_native(pair[0])], workers, keep)
        if native:
            _run_native(native, workers, keep)


def _is_native(cell: Cell) -> bool:
    return c_functions.is_native(cell.problem.fun)


def _is_built_in(cell: Cell) -> bool:
    """Whether no user's code runs in the trials, so that they are uniform and safe."""
    problem = cell.problem
    is_plain = problem.is_benchmark and not problem.constraints
    return is_plain and isinstance(cell.settings, Settings)


def _run_native(missing: Missing, workers: Any, keep: Keep) -> None:
    """Run trials whose objective is a C function pointer, which cannot be pickled."""
    if not isinstance(workers, int):
        warn("a native objective cannot leave this process, so its trials run here")
        workers = 1
    # A user's method holds the GIL, and may use the global random generators.
    built_in = [pair for pair in missing if isinstance(pair[0].settings, Settings)]
    _run_on_pool(built_in, workers, keep, is_native=True)
    _run_on_pool([pair for pair in missing if callable(pair[0].settings)], 1, keep)


def _run_on_pool(
    missing: Missing, workers: Any, keep: Keep, is_native: bool = False
) -> None:
    missing = [pair for pair in missing if pair[1]]
    cells = [cell for cell, _ in missing]
    if not missing:
        return
    if isinstance(workers, int) and _needs_no_process(missing):
        workers = 1
    # Our processes and Dask's workers receive all the cells once. Any other executor
    # receives one cell with each task.
    has_cells = isinstance(workers, int) or backends.is_cluster(workers)
    job = partial(_run_by_index, cells) if has_cells else _run_group
    with ExitStack() as stack:
        pool = backends.PoolFactory(workers).open(job, _WHAT, stack, is_native=is_native)
        _Scheduler(missing, pool, has_cells).run(keep)


def _needs_no_process(missing: Missing) -> bool:
    """Whether the only missing trial should run in this process.

    A user's code gets a worker process even for one trial if it can be sent, since it may
    crash.
    """
    cell, numbers = missing[0]
    is_lone = len(missing) == len(numbers) == 1
    return is_lone and (_is_built_in(cell) or not backends.can_send(1, cell))


class _Scheduler:
    """Keeps a pool supplied with groups of trials."""

    def __init__(self, missing: Missing, pool: Pool, has_cells: bool) -> None:
        self._missing, self._pool, self._has_cells = missing, pool, has_cells
        self._groups = _Groups(missing)
        self._keys = count()
        self._pending: dict[int, Group] = {}

    def run(self, keep: Keep) -> None:
        pool, groups = self._pool, iter(self._groups)
        while True:
            for group in islice(groups, pool.room()):
                self._submit(group)
            if not self._pending:
                return
            try:
                pool.work(_POLL_SECONDS)
            finally:
                self._keep_finished(keep)

    def _keep_finished(self, keep: Keep) -> None:
        results = [(key, _unwrapped(result)) for key, result in self._pool.finished]
        self._pool.finished.clear()
        if trials := [t for key, result in results for t in self._settle(key, result)]:
            keep(trials)
        for _, result in results:
            if isinstance(result, Failure) and result.cause is not Cause.DIED:
                raise result.error

    def _submit(self, group: Group) -> None:
        self._pending[key := next(self._keys)] = group
        index, numbers = group
        item = group if self._has_cells else (self._missing[index][0], numbers)
        self._pool.backlog.append((key, item))

    def _settle(self, key: int, result: Timed | Failure) -> list[Trial]:
        """Return a group's trials. If the group failed, resubmit its trials singly."""
        index, numbers = self._pending.pop(key)
        if not isinstance(result, Failure):
            self._groups.record_time(index, result)
            return result[0]
        if result.cause is Cause.DIED and len(numbers) == 1:
            return [self._missing[index][0].failed(numbers[0], result.reason)]
        for number in numbers:  # to find which trial caused the failure
            self._submit((index, [number]))
        return []


class _Groups:
    """Splits the missing trials into groups, sized by the times of similar trials."""

    def __init__(self, missing: Missing) -> None:
        self._missing = missing
        self._sizes: dict[object, int] = {}

    def __iter__(self) -> Iterator[Group]:
        for index, (cell, numbers) in enumerate(self._missing):
            first = 0
            while first < len(numbers):
                size = self._sizes.get(self._kind(index), 1) if _is_built_in(cell) else 1
                yield index, numbers[first : first + size]
                first += size

    def record_time(self, index: int, outcome: Timed) -> None:
        trials, seconds = outcome
        if _is_built_in(self._missing[index][0]) and not any(t.error for t in trials):
            size = int(_GROUP_SECONDS * len(trials) / max(seconds, 1e-4))
            # A cell's last group may be small, which must not reduce the limit.
            most = max(_MAX_GROWTH * len(trials), self._sizes.get(self._kind(index), 1))
            self._sizes[self._kind(index)] = max(1, min(size, most))

    def _kind(self, index: int) -> object:
        """Return the key of trials that take similar times: the method and dimension."""
        cell = self._missing[index][0]
        return cell.method, cell.problem.space.dim


def _run_group(group: tuple[Cell, Sequence[int]]) -> Timed:
    cell, numbers = group
    began = time.perf_counter()
    trials = [cell.run(number) for number in numbers]
    timed = trials, time.perf_counter() - began
    if any(trial.error for trial in trials):
        raise _TrialsFailed(timed)
    return timed


def _unwrapped(result: Timed | Failure) -> Timed | Failure:
    if isinstance(result, Failure) and isinstance(result.error, _TrialsFailed):
        result = result.error.args[0]
    return result


def _run_by_index(cells: list[Cell], group: Group) -> Timed:
    return _run_group((cells[group[0]], group[1]))
