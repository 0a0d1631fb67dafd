from collections.abc import Callable
from typing import Any

from cqdds._base.checks import Floats

class Compiled:
    def cost_of(self, point: Floats) -> float: ...
    def costs(self, points: Floats) -> Floats: ...

def fail_native_call() -> None: ...

class Native(Compiled):
    failed_point: Floats | None
    def __init__(self, capsule: object, owner: object, dim: int) -> None: ...

class Interpreted:
    def __init__(
        self,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        read: Callable[[Any, Floats, int], tuple[float, Floats]],
        size: int,
    ) -> None: ...

class ValuesFunction(Interpreted): ...
class PairFunction(Interpreted): ...
