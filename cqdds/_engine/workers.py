"""Where and how points are evaluated."""

from contextlib import ExitStack
from typing import Any

from cqdds._engine import mappers
from cqdds._engine.evaluation import Advance, awaited, evaluator_for, in_this_process
from cqdds._engine.run import Run
from cqdds._problem.objectives import BuiltInObjective, NativeObjective, Objective


class Workers:
    """`minimize`'s `workers`, `timeout` and `on_error`, checked."""

    def __init__(
        self, workers: Any = 1, timeout: float | None = None, on_error: str = "raise"
    ) -> None:
        self._workers = mappers.checked(workers)
        if timeout is not None or on_error != "raise":
            raise NotImplementedError("timeout and on_error")

    @property
    def is_parallel(self) -> bool:
        return bool(self._workers != 1)

    def attach(self, run: Run, objective: Objective, stack: ExitStack) -> Advance:
        """`stack` will close any workers."""
        # A benchmark takes less time than any hand-over would.
        if not self.is_parallel or isinstance(objective, BuiltInObjective):
            return in_this_process(run, objective)
        if isinstance(objective, NativeObjective):
            mapper = mappers.native_mapper(
                lambda: evaluator_for(run, objective), self._workers, stack
            )
        else:
            call = mappers.Call(evaluator_for(run, objective))
            mapper = mappers.python_mapper(call, self._workers, stack)
        return mappers.PointByPoint(run, mapper, awaited)
