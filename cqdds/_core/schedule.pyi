from collections.abc import Callable, Sequence
from typing import Any

from cqdds._base.checks import Floats
from cqdds._core.base import State
from cqdds._core.engine import Method

class Context: ...

class Policy:
    def __init__(self, rows: Sequence[Any], state: State, context: Context) -> None: ...

class Schedule(Method):
    def __init__(
        self, task: Any, settings: Any, new_policy: Callable[..., Policy], state: State
    ) -> None: ...
    def answer(
        self, cost: float, violation: float
    ) -> tuple[Floats, float, Floats, Floats, Floats, bool] | None: ...

class CoordinateSearch: ...
