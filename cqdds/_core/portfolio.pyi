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

def is_joining(height: float, predicted_decrease: float) -> bool: ...
def is_out_of_reach(gap: float, decrease: float, factor: float) -> bool: ...
def looks_smooth(converged: int, stalled: int) -> bool: ...
def expected_unseen_minima(minima: float, starts: float) -> float: ...
