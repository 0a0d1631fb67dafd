"""The ways to spread a batch of points over workers."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from cqdds._base.checks import Floats
from cqdds._engine import processes

# Gives each point's value in order, as it becomes known. It may change the points.
Mapper: TypeAlias = Callable[[Floats], Iterator[Any]]

# Quick evaluations are sent in groups that last about this long.
_GROUP_SECONDS = 0.1


@dataclass(frozen=True)
class Stopped:
    """A StopIteration from the objective, which `map` would take for its own end."""

    error: StopIteration


@dataclass(frozen=True)
class Call:
    fun: Callable[..., Any]

    def __call__(self, x: Floats) -> Any:
        try:
            return self.fun(x)
        except StopIteration as error:
            return Stopped(error)


class PointByPoint:
    """Records each outcome as it arrives, so that a stop in mid-batch loses none."""

    def __init__(self, run: Any, mapper: Mapper, awaited: Any) -> None:
        self._run, self._mapper, self._awaited = run, mapper, awaited
        self._keys: list[int] = []
        self._values: Iterator[Any] = iter(())

    def __call__(self, seconds: float, stepwise: bool) -> None:
        if not self._keys:
            points = self._awaited(self._run, 1)
            self._keys = list(points)
            self._values = self._mapper(np.array(list(points.values())))
        value = next(self._values, None)
        if value is None:
            raise ValueError("workers(function, points) gave fewer values than points")
        if isinstance(value, Stopped):
            raise value.error
        self._run.tell(self._keys.pop(0), value)


def checked(workers: Any) -> Any:
    """A count, an executor or a map-like callable."""
    if hasattr(workers, "submit") or callable(workers):
        return workers
    return workers.map if hasattr(workers, "map") else processes.worker_count(workers)


def python_mapper(call: Call, workers: Any, stack: ExitStack) -> Mapper:
    if isinstance(workers, int):
        pool = stack.enter_context(processes.process_pool(workers, call, "the objective"))
        return _Grouped(lambda points: pool.submit(_call_shared, points), workers)
    if hasattr(workers, "submit"):
        mapper = _Grouped(partial(workers.submit, _call_each, call), None)
        stack.callback(mapper.cancel)
        return mapper
    return lambda points: iter(workers(call, list(points)))


def native_mapper(fun: Any, workers: Any, stack: ExitStack) -> Mapper:
    """A pointer means nothing in another process, and needs no GIL: use threads."""
    if not isinstance(workers, int):
        raise TypeError("with a native objective, workers must be a number of threads")
    threads = ThreadPoolExecutor(workers)
    stack.callback(threads.shutdown, cancel_futures=True)
    return _Grouped(lambda points: threads.submit(fun().on_rows, points), workers)


class _Grouped:
    """Submits groups of points. With workers of unknown number, each goes alone."""

    def __init__(
        self, submit: Callable[[Floats], Future[Any]], workers: int | None
    ) -> None:
        self._submit, self._workers = submit, workers
        self._futures: deque[Future[Any]] = deque()
        self._group_size = 1

    def __call__(self, points: Floats) -> Iterator[Any]:
        began = time.monotonic()
        share = math.ceil(len(points) / (self._workers or len(points)))
        # Equal groups, and as many for each worker, so that none stands idle.
        size = math.ceil(share / math.ceil(share / self._group_size))
        for first in range(0, len(points), size):
            self._futures.append(self._submit(points[first : first + size]))
        while self._futures:
            values = self._futures[0].result()
            self._futures.popleft()
            if not self._futures:
                seconds_each = max(time.monotonic() - began, 1e-6) / share
                self._group_size = math.ceil(_GROUP_SECONDS / seconds_each)
            yield from values

    def cancel(self) -> None:
        for future in self._futures:
            future.cancel()


def _call_each(call: Call, points: Floats) -> list[Any]:
    return [call(x.copy()) for x in points]


def _call_shared(points: Floats) -> list[Any]:
    return _call_each(processes.shared_object(), points)
