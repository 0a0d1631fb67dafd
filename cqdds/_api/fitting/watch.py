"""What a fit shows of itself while it runs, and if an exception ends it."""

import inspect
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from cqdds._api.fitting.answer import answer_of, fit_result
from cqdds._base.checks import Floats
from cqdds._base.status import Status
from cqdds._engine.drive import attach_result
from cqdds._engine.run import Run

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class Watch:
    """`check_start` is shown the first residuals, if their cost is not finite."""

    def __init__(
        self,
        check_start: Callable[[Floats], None] | None,
        is_verbose: bool,
        history: bool,
    ) -> None:
        self._check_start, self._history = check_start, history
        self._shown = math.inf if is_verbose else -math.inf
        self._run: Run | None = None

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if error is None or self._run is None:
            return
        self._run.halted = Status.RAISED
        attach_result(error, self._run)
        result = vars(error)["cqdds_result"] = self._so_far(self._history)
        result.update(success=False, status=-1)

    def follow(self, run: Run) -> Callable[[], None]:
        self._run = run
        if run.driver.has_result:
            self._check_start = None
        return lambda: self._look_at(run)

    def in_fit_form(self, callback: Any) -> Any:
        """A callback that takes `intermediate_result` gets `cost` and the residuals."""
        try:
            if callback is None or set(inspect.signature(callback).parameters) != {
                "intermediate_result"
            }:
                return callback
        except (TypeError, ValueError):
            return callback
        return lambda intermediate_result: callback(intermediate_result=self._so_far())

    def _so_far(self, history: bool = False) -> "OptimizeResult":
        assert self._run is not None
        return fit_result(self._run, answer_of(self._run), history)

    def _look_at(self, run: Run) -> None:
        cost = run.driver.incumbent[1]
        if self._check_start and run.driver.has_result:
            check, self._check_start = self._check_start, None
            if cost == math.inf:
                check(run.driver.best_values[: run.output_count])
        if cost < 0.9999 * self._shown:
            self._shown = cost
            print(f"{run.driver.progress[0]:>10} evaluations, cost {cost:.4e}")
