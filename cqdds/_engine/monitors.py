"""The monitors that are called between a run's time slices: callback and progress bar."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from cqdds._base.functions import signature_of
from cqdds._base.status import Status
from cqdds._engine.result import result_of
from cqdds._engine.run import Run


class Callback:
    """Calls the user after each iteration, in whichever of SciPy's forms fits.

    Any true value that it returns stops the run; if `is_strict`, only True itself.
    """

    def __init__(self, function: Any, run: Run, is_strict: bool = False) -> None:
        self._call = _adapted(function, run)
        self._run, self._is_strict = run, is_strict
        self._iteration = 0

    def __call__(self) -> None:
        iteration = self._run.driver.progress[1]
        if iteration == self._iteration or self._run.driver.is_mid_batch:
            return
        self._iteration = iteration
        try:
            wants_to_stop = self._call()
        except StopIteration:
            wants_to_stop = True
        is_heeded = not self._is_strict or isinstance(wants_to_stop, bool | np.bool_)
        if is_heeded and wants_to_stop:
            self._run.halted = Status.CALLBACK


def _adapted(function: Any, run: Run) -> Callable[[], Any]:
    """Return a function of no arguments that calls the callback in its own form."""
    if not callable(function):
        raise TypeError(f"callback must be a function, got {function!r}")
    try:
        signature = signature_of(function)
    except ValueError:  # some built-in functions have no signature
        return lambda: function(run.driver.incumbent[0])
    if set(signature.parameters) == {"intermediate_result"}:
        return lambda: function(intermediate_result=result_of(run, with_history=False))
    if "convergence" not in signature.parameters and _accepts(signature, 1):
        return lambda: function(run.driver.incumbent[0])
    if _accepts(signature, 2):
        return lambda: function(run.driver.incumbent[0], _share_spent(run))
    raise TypeError(
        "callback must take (intermediate_result), (x) or (x, convergence); "
        f"it takes {signature}"
    )


def _accepts(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def _share_spent(run: Run) -> float:
    """Return the fraction of the budget that is spent, as SciPy's `convergence`."""
    evaluations, iterations = run.driver.progress
    maxfev, maxiter, _, _ = run.budget.driver_limits()
    return max(evaluations / maxfev, iterations / maxiter)


def progress_bar(run: Run, stack: ExitStack) -> Callable[[], None]:
    """Open a progress bar on `stack`, and return the function that updates it."""
    from tqdm.auto import tqdm

    by_iteration = run.budget.maxfev is None and run.budget.maxiter is not None
    counter = 1 if by_iteration else 0  # an index into (evaluations, iterations)
    bar = stack.enter_context(
        tqdm(
            total=run.budget.maxiter if by_iteration else run.budget.maxfev,
            initial=run.driver.progress[counter],
            unit="it" if by_iteration else "eval",
        )
    )

    def update() -> None:
        bar.set_postfix_str(f"best {run.driver.incumbent[1]:.6g}", refresh=False)
        bar.update(run.driver.progress[counter] - bar.n)

    return update
