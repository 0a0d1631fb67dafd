"""Running a study's missing trials, wherever its workers are."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack
from functools import partial
from typing import Any, TypeAlias

from cqdds._engine import processes
from cqdds._storage.trial import Trial
from cqdds._study.cell import Cell

# Each cell, with the numbers of the trials that it lacks.
Missing: TypeAlias = Sequence[tuple[Cell, Sequence[int]]]
Timed: TypeAlias = tuple[list[Trial], float]
Keep: TypeAlias = Callable[[list[Trial]], None]
Submit: TypeAlias = Callable[[int, Sequence[int]], Future[Timed]]

# Quick trials travel in groups that last about this long.
_GROUP_SECONDS = 0.1


def run_missing(missing: Missing, workers: Any, keep: Keep) -> None:
    """Hand each finished group of trials to `keep`, in no fixed order."""
    cells = [cell for cell, _ in missing]
    groups = _Groups(missing)
    if isinstance(workers, int):
        workers = min(workers, sum(len(numbers) for _, numbers in missing))
    if workers in (0, 1):
        for index, numbers in groups:
            keep(groups.timed(index, _run_group(cells[index], numbers)))
    elif callable(workers):
        jobs = [(cell, [number]) for cell, numbers in missing for number in numbers]
        for trials, _ in workers(_run_job, jobs):
            keep(trials)
    else:
        with ExitStack() as stack:
            _run_on_executor(cells, groups, workers, keep, stack)


def _run_on_executor(
    cells: list[Cell], groups: "_Groups", workers: Any, keep: Keep, stack: ExitStack
) -> None:
    running: dict[Future[Timed], int] = {}
    submit, backlog = _submitter(cells, workers, stack)
    if not isinstance(workers, int):  # our own pool is killed instead
        stack.callback(lambda: [future.cancel() for future in running])

    def collect() -> None:
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            keep(groups.timed(running.pop(future), future.result()))

    for index, numbers in groups:
        running[submit(index, numbers)] = index
        if len(running) >= backlog:
            collect()
    while running:
        collect()


def _submitter(cells: list[Cell], workers: Any, stack: ExitStack) -> tuple[Submit, int]:
    """A way to submit a group, and how many groups to keep submitted."""
    if isinstance(workers, int):
        opened = processes.process_pool(workers, cells, "a problem or method")
        pool: Any = stack.enter_context(opened)
        return partial(pool.submit, _run_shared), 2 * workers
    backlog = 256
    if hasattr(workers, "get_executor"):  # a Dask client
        backlog = max(16, 4 * sum(workers.nthreads().values()))
        workers = workers.get_executor(pure=False)

    def submit(index: int, numbers: Sequence[int]) -> Any:
        return workers.submit(_run_group, cells[index], numbers)

    return submit, backlog


class _Groups:
    """Splits the missing trials into groups, by how long their like have taken."""

    def __init__(self, missing: Missing) -> None:
        self._missing = missing
        self._sizes: dict[object, int] = defaultdict(lambda: 1)

    def __iter__(self) -> Iterator[tuple[int, Sequence[int]]]:
        for index, (_, numbers) in enumerate(self._missing):
            first = 0
            while first < len(numbers):
                size = self._sizes[self._kind(index)]
                yield index, numbers[first : first + size]
                first += size

    def timed(self, index: int, outcome: Timed) -> list[Trial]:
        trials, seconds = outcome
        if all(trial.error is None for trial in trials):
            size = int(_GROUP_SECONDS * len(trials) / max(seconds, 1e-4))
            self._sizes[self._kind(index)] = max(1, min(size, 4 * len(trials)))
        return trials

    def _kind(self, index: int) -> object:
        """Benchmarks of one size cost about the same. Other functions may not."""
        cell = self._missing[index][0]
        problem = cell.problem
        return cell.method, problem.space.dim if problem.is_benchmark else cell.function


def _run_group(cell: Cell, numbers: Sequence[int]) -> Timed:
    began = time.monotonic()
    trials = [cell.run(number) for number in numbers]
    return trials, time.monotonic() - began


def _run_shared(index: int, numbers: Sequence[int]) -> Timed:
    return _run_group(processes.shared_object()[index], numbers)


def _run_job(job: tuple[Cell, Sequence[int]]) -> Timed:
    return _run_group(*job)
