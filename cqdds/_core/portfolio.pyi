from collections.abc import Sequence
from typing import Any

from cqdds._core.base import State
from cqdds._core.schedule import Context, Policy

class Portfolio(Policy):
    def __init__(
        self,
        rows: Sequence[Any],
        strategies: Sequence[Any],
        state: State,
        context: Context,
    ) -> None: ...
