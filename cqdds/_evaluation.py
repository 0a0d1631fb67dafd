"""Each kind of objective, as a function that takes a run a little further."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from cqdds import _native, _workers
from cqdds._checks import Floats
from cqdds._core.objective import Interpreted
from cqdds._costs import as_cost, as_costs
from cqdds._run import Run
from cqdds.benchmarks import Benchmark

# Takes the seconds that it may use, and whether to pause after each iteration.
Advance: TypeAlias = Callable[[float, bool], None]

_EXHAUSTED = object()


class Objective:
    """The user's function, with all that says how to call it."""

    def __init__(self, fun: Any, args: Any, vectorized: bool, workers: Any) -> None:
        self.fun = fun
        self.args = args if isinstance(args, tuple) else (args,)
        if isinstance(args, list):
            self.args = tuple(args)
        self.workers = _workers.checked(workers)
        self.is_native = _native.is_native(fun)
        self.is_benchmark = isinstance(fun, Benchmark)
        if not (self.is_native or callable(fun)):
            raise TypeError(
                f"fun must be a function, a benchmark or a native function, got {fun!r}"
            )
        if self.args and (self.is_native or self.is_benchmark):
            raise TypeError(
                "args are for Python functions; give a native objective its data "
                "through LowLevelCallable(function, user_data)"
            )
        if vectorized and self.workers != 1:
            warnings.warn("workers overrides vectorized, as in SciPy", stacklevel=3)
        self.vectorized = bool(vectorized) and self.workers == 1

    def cost_at(self, x: Floats) -> float:
        """One evaluation outside any run."""
        if self.is_native:
            return float(_native.compile_native(self.fun, len(x)).costs(x[None])[0])
        if self.vectorized and not self.is_benchmark:
            return float(self._vectorized_costs(x[None])[0])
        return as_cost(self.fun(x.copy(), *self.args), x)

    def attach(self, run: Run, stack: ExitStack) -> Advance:
        """Choose the quickest way to evaluate. `stack` will close any workers."""
        is_plain = run.constraints is None
        mapper: _workers.Mapper
        if self.is_benchmark:
            function = self.fun._compile(run.noise)
            if is_plain:
                return partial(run.driver.run_compiled, function)
            mapper = partial(map, function.cost_of)
        elif self.is_native:
            if is_plain and self.workers == 1:
                native = _native.compile_native(self.fun, run.space.dim)
                return partial(run.driver.run_compiled, native)
            mapper = _workers.native_mapper(self.fun, run.space.dim, self.workers, stack)
        elif self.vectorized:
            return partial(self._advance_one_batch, run)
        elif is_plain and self.workers == 1:
            interpreted = Interpreted(self.fun, self.args, as_cost)
            return partial(run.driver.run_interpreted, interpreted)
        else:
            call = _workers.Call(self.fun, self.args)
            mapper = _workers.python_mapper(call, self.workers, stack)
        return _PointByPoint(run, mapper)

    def _vectorized_costs(self, points: Floats) -> Floats:
        # Each column stays contiguous, so sums over it round as they do on one point.
        return as_costs(self.fun(points.copy().T, *self.args), points)

    def _advance_one_batch(self, run: Run, seconds: float, stepwise: bool) -> None:
        points = run.driver.ask()
        run.tell(points, self._vectorized_costs(points))


class _PointByPoint:
    """Records each cost as it arrives, so that a stop in mid-batch loses none."""

    def __init__(self, run: Run, mapper: _workers.Mapper) -> None:
        self._run, self._mapper = run, mapper
        self._points: Floats = np.empty((0, 0))
        self._values: Iterator[Any] = iter(())

    def __call__(self, seconds: float, stepwise: bool) -> None:
        if not len(self._points):
            self._points = self._run.driver.ask()
            self._values = self._mapper(self._points.copy())
        value = next(self._values, _EXHAUSTED)
        if value is _EXHAUSTED:
            raise ValueError("workers(function, points) gave fewer values than points")
        if isinstance(value, _workers.Stopped):
            raise value.error
        point, self._points = self._points[:1], self._points[1:]
        self._run.tell(point, np.array([as_cost(value, point[0])]))
