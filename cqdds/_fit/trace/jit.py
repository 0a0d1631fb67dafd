"""The `jit` argument: whether to compile, and what follows if that fails."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from cqdds._base import checks
from cqdds._core.tape import TapeFunction
from cqdds._fit.data import Data
from cqdds._fit.parameters import Limits, default_start
from cqdds._fit.solution import Solution
from cqdds._fit.trace.graph import NotCompilable
from cqdds._fit.trace.model import CompiledModel

Result = TypeVar("Result")

# The obstacle of a model that the user did not want compiled.
NOT_ASKED = "jit=False"
# That of one which turns out not to be what its trace said.
CONTRADICTED = "a plain call that contradicts a compiled fit"


def attempt(jit: bool | None, run: Callable[[bool], Result]) -> tuple[Result, str | None]:
    """Call `run(True)`, which compiles and may raise `NotCompilable`, or `run(False)`.

    Returns:
        Its result, and what prevented compilation, if anything did.
    """
    if jit is not None and not checks.flag("jit", jit):
        return run(False), NOT_ASKED
    try:
        return run(True), None
    except NotCompilable as error:
        obstacle = str(error)
    if jit:
        raise ValueError(
            f"jit=True, but the model cannot be compiled, because of {obstacle}. With "
            "jit=None it would be called as it is"
        )
    return run(False), obstacle


def compile_for(
    model: Callable[..., Any], data: Data, limits: Limits, is_x_input: bool = False
) -> CompiledModel:
    """Trace a model near its start, for the points of `data` that are kept."""
    if np.iscomplexobj(data.y):
        raise NotCompilable("complex numbers")
    start, low, high = limits
    point = start.copy()
    for j in np.flatnonzero(np.isnan(start)):
        point[j] = default_start(low[j], high[j])
    return CompiledModel(
        model, data.x, data.whole_shape, point, low, high, data.kept, is_x_input
    )


def compile_function(
    model: Callable[..., Any], data: Data, limits: Limits
) -> TapeFunction:
    """A function that stands in for the model on `data.x`, missing points included."""
    whole = Data(data.x, np.empty(data.whole_shape, data.y.dtype), None)
    return compile_for(model, whole, limits).function(model)


def solve_on_tape(
    model: Callable[..., Any],
    data: Data,
    limits: Limits,
    solve: Callable[[Callable[..., Any]], Solution],
    compiles: bool,
) -> Solution:
    """For `attempt`: `solve(model)`, or the same with a compiled stand-in, confirmed."""
    if not compiles:
        return solve(model)
    function = compile_function(model, data, limits)
    solution = solve(function)
    confirm(function, data.x, solution)
    return solution


def confirm(function: TapeFunction, x: Any, solution: Solution) -> None:
    """Raise `NotCompilable` unless the user's model agrees at the solution."""
    model, values = function.model, solution.values
    if solution.cost < np.inf and not function.source.is_confirmed(model, x, values):
        raise NotCompilable(CONTRADICTED)
