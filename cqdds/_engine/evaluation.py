"""Each kind of objective, as a function that takes a run a little further."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any, TypeAlias, cast

import numpy as np

from cqdds._base.checks import Floats
from cqdds._core.base.stream import Stream
from cqdds._core.engine.objective import Interpreted
from cqdds._engine import mappers
from cqdds._engine.run import Run
from cqdds._problem import c_functions
from cqdds._problem.benchmark import Benchmark
from cqdds._problem.costs import as_cost, as_costs
from cqdds._problem.space import Space

# Takes the seconds that it may use, and whether to pause after each iteration.
Advance: TypeAlias = Callable[[float, bool], None]

_EXHAUSTED = object()


class Objective:
    """The user's function, with all that says how to call it."""

    def __init__(
        self, fun: Any, args: Any = (), vectorized: bool = False, workers: Any = 1
    ) -> None:
        self.fun = fun
        self.args = tuple(args) if isinstance(args, tuple | list) else (args,)
        self.workers = mappers.checked(workers)
        self.is_native = c_functions.is_native(fun)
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
        if self.is_benchmark:
            self.workers = 1  # it takes less time than any hand-over would
        if vectorized and self.workers != 1:
            warnings.warn("workers overrides vectorized, as in SciPy", stacklevel=3)
        is_python = not (self.is_native or self.is_benchmark)
        self.vectorized = bool(vectorized) and self.workers == 1 and is_python

    def check(self, space: Space) -> None:
        if self.is_benchmark and space.dim != self.fun.dim:
            raise ValueError(
                f"bounds has {space.dim} variables, but {self.fun} has {self.fun.dim}"
            )
        if self.is_native:
            c_functions.compile_native(self.fun, space.dim)

    def pointwise(self, dim: int, noise: Stream) -> Callable[[Floats], Any]:
        """A Python function of one point, whatever kind the objective is."""
        if self.is_benchmark:
            return cast(Callable[[Floats], Any], self.fun._compile(noise).cost_of)
        if self.is_native:
            return c_functions.compile_native(self.fun, dim).cost_of
        if self.vectorized:
            return lambda x: self._vectorized_costs(x[None])[0]
        return lambda x: self.fun(x, *self.args)

    def attach(self, run: Run, stack: ExitStack) -> Advance:
        """Choose the quickest way to evaluate. `stack` will close any workers."""
        if self.vectorized:
            return partial(self._advance_one_batch, run)
        if self.workers != 1 or run.constraints is not None:
            return _PointByPoint(run, self._mapper(run, stack))
        if self.is_benchmark:
            return partial(run.driver.run_compiled, self.fun._compile(run.noise))
        if self.is_native:
            native = c_functions.compile_native(self.fun, run.space.dim)
            return partial(run.driver.run_compiled, native)
        interpreted = Interpreted(self.fun, self.args, as_cost)
        return partial(run.driver.run_interpreted, interpreted)

    def _mapper(self, run: Run, stack: ExitStack) -> mappers.Mapper:
        if self.workers == 1:
            function = self.pointwise(run.space.dim, run.noise)
            return partial(map, mappers.Call(function, ()))
        if self.is_native:
            return mappers.native_mapper(self.fun, self.workers, stack)
        call = mappers.Call(self.fun, self.args)
        return mappers.python_mapper(call, self.workers, stack)

    def _vectorized_costs(self, points: Floats) -> Floats:
        # Each column stays contiguous, so sums over it round as they do on one point.
        return as_costs(self.fun(points.copy().T, *self.args), points)

    def _advance_one_batch(self, run: Run, seconds: float, stepwise: bool) -> None:
        points = run.driver.ask()
        run.tell(points, self._vectorized_costs(points))


class _PointByPoint:
    """Records each cost as it arrives, so that a stop in mid-batch loses none."""

    def __init__(self, run: Run, mapper: mappers.Mapper) -> None:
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
        if isinstance(value, mappers.Stopped):
            raise value.error
        point, self._points = self._points[:1], self._points[1:]
        self._run.tell(point, np.array([as_cost(value, point[0])]))
