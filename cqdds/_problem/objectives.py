"""Wrappers that give every kind of objective the same interface."""

from collections.abc import Callable
from typing import Any

from cqdds._base.checks import Floats
from cqdds._core.base import Stream
from cqdds._core.engine import Compiled
from cqdds._problem import c_functions
from cqdds._problem.benchmark import Benchmark
from cqdds._problem.space import Space


class Objective:
    """A Python function of one point."""

    def __init__(self, fun: Any, args: tuple[Any, ...] = ()) -> None:
        self.fun, self.args = fun, args

    def check(self, space: Space) -> None:
        """Raise if it cannot be called on these variables."""

    def compiled(self, dim: int, noise: Stream) -> Compiled | None:
        """Return a form that one thread can call without the GIL, if there is one."""
        return None

    def pointwise(self, dim: int, noise: Stream) -> Callable[..., Any]:
        """Return a Python function of one point and `args`."""
        compiled = self.compiled(dim, noise)
        function: Callable[..., Any] = self.fun if compiled is None else compiled.cost_of
        return function


class VectorizedObjective(Objective):
    """A Python function that takes a matrix with one point in each column."""

    def on_rows(self, points: Floats) -> Any:
        # Each column stays contiguous, so sums over it round as they do on one point.
        return self.fun(points.copy().T, *self.args)


class NativeObjective(Objective):
    """A user's C function."""

    def check(self, space: Space) -> None:
        c_functions.compile_native(self.fun, space.dim)

    def compiled(self, dim: int, noise: Stream) -> Compiled:
        return c_functions.compile_native(self.fun, dim).for_one_thread()

    def pointwise(self, dim: int, noise: Stream) -> Callable[..., Any]:
        return c_functions.compile_native(self.fun, dim).cost_of


class BuiltInObjective(Objective):
    """One of the compiled benchmarks."""

    fun: Benchmark

    def check(self, space: Space) -> None:
        if space.dim != self.fun.dim:
            raise ValueError(
                f"bounds has {space.dim} variables, but {self.fun} has {self.fun.dim}"
            )

    def compiled(self, dim: int, noise: Stream) -> Compiled:
        return self.fun._compile(noise)


def objective_for(fun: Any, args: Any = (), vectorized: bool = False) -> Objective:
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    kind: type[Objective]
    if isinstance(fun, Benchmark):
        kind = BuiltInObjective
    elif c_functions.is_native(fun):
        kind = NativeObjective
    elif callable(fun):
        return (VectorizedObjective if vectorized else Objective)(fun, args)
    else:
        raise TypeError(
            f"fun must be a function, a benchmark or a native function, got {fun!r}"
        )
    if args:
        raise TypeError(
            "args are for Python functions; give a native objective its data "
            "through LowLevelCallable(function, user_data)"
        )
    return kind(fun)
