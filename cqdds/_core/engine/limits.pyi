from typing import Any

from cqdds._core.base.state import State

class Limits:
    def __init__(self, state: State, columns: Any, linear: Any) -> None: ...
