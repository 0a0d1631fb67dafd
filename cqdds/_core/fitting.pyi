from collections.abc import Callable, Sequence
from typing import Any

from cqdds._base.checks import Floats
from cqdds._core.base import State
from cqdds._core.schedule import Context, Policy

class Pursuit:
    def __init__(self, state: State, context: Context) -> None: ...

class FitPolicy(Policy):
    def __init__(
        self,
        rows: Sequence[Any],
        new_portfolio: Callable[..., Policy] | None,
        may_descend: bool,
        state: State,
        context: Context,
    ) -> None: ...
    def findings(self) -> tuple[Any, ...] | None: ...

class Differences:
    f: Callable[..., Any]
    _x: Any
    _y: Floats
    _weights: Floats | None
    def __init__(
        self, f: Callable[..., Any], x: Any, y: Floats, weights: Floats | None
    ) -> None: ...
    def __call__(self, parameters: Floats) -> Floats: ...

def span_of(values: Floats) -> float: ...
def inverse_gram(jacobian: Floats, errors: Floats) -> Floats | None: ...
