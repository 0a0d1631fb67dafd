from typing import Any

from cqdds._base.checks import Floats
from cqdds._core.engine.method import Method

class Schedule(Method):
    def __init__(
        self, task: Any, settings: Any, table: Floats, kinds: tuple[type, ...]
    ) -> None: ...
