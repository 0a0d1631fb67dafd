"""What a fit adds to the search's loop."""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import numpy as np

from cqdds._api.fitting.function import is_out_of_range
from cqdds._base.checks import Floats
from cqdds._engine.evaluation import Advance, awaited
from cqdds._engine.run import Run
from cqdds._engine.workers import Workers
from cqdds._problem.costs import FAILURE
from cqdds._problem.objectives import Objective, VectorizedObjective

_ADVICE = (
    "A global search also tries parameters far from the start. If the model cannot take "
    "them, give bounds, return NaN for them, or pass on_error='skip'."
)


class FitWorkers(Workers):
    """Evaluates as `Workers` does, and bears with a model at far-fetched parameters.

    With `on_error` None, an overflow or a domain error counts as the worst cost, except
    at x0. `check_start` is shown the first residuals, if their cost is not finite.
    """

    def __init__(
        self,
        workers: Any,
        timeout: float | None,
        on_error: str | None,
        check_start: Callable[[Floats], None] | None,
        is_verbose: bool,
    ) -> None:
        policy = "raise" if on_error is None else on_error
        super().__init__(1 if workers is None else workers, timeout, policy)
        self._policy, self._check_start = on_error, check_start
        self._has_timeout = timeout is not None
        self._shown = math.inf if is_verbose else -math.inf
        self._forgiven: Exception | None = None
        self.run: Run | None = None

    def forgives(self, error: BaseException) -> bool:
        return self._policy == "skip" or (self._policy is None and is_out_of_range(error))

    def attach(self, run: Run, objective: Objective, stack: ExitStack) -> Advance:
        is_elsewhere = self.is_parallel or self._has_timeout
        if is_elsewhere:
            objective = type(objective)(_Quiet(objective.fun), objective.args)
        advance = super().attach(run, objective, stack)
        if run.driver.history is None:  # not the fit, but a checkpoint's test of it
            return advance
        self.run = run
        is_here = not (is_elsewhere or isinstance(objective, VectorizedObjective))
        return partial(self._advance, run, advance, is_here)

    def check_outcome(self) -> None:
        """If no point had a cost, an error that was forgiven is the model's own fault."""
        if self._forgiven and self.run and self.run.driver.incumbent[1] == math.inf:
            raise self._forgiven

    def _advance(
        self, run: Run, advance: Advance, is_here: bool, seconds: float, stepwise: bool
    ) -> None:
        is_first = not run.driver.has_result
        try:
            advance(seconds, stepwise)
        except Exception as error:
            if self._policy or (is_first and len(run.space.starts)):
                raise
            if not (is_here and is_out_of_range(error)):
                with suppress(AttributeError):  # a frozen dataclass takes no note
                    error.add_note(_ADVICE)
                raise
            self._forgiven = self._forgiven or error
            # The point that raised is still the first of those that wait.
            run.tell(next(iter(awaited(run, 1))), FAILURE)
        cost = run.driver.incumbent[1]
        if is_first and self._check_start and cost == math.inf:
            self._check_start(run.driver.best_values[: run.own_size])
        if cost < 0.9999 * self._shown:
            self._shown = cost
            print(f"{run.driver.progress[0]:>10} evaluations, cost {cost:.4e}")


class _Quiet:
    """NumPy's error state does not follow a function to another thread or process."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *args: Any) -> Any:
        with np.errstate(all="ignore"):
            return self._function(*args)
