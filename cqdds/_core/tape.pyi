from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqdds._base.checks import Floats

OPERATIONS: list[str]
TILE: int

class Tape:
    size: int
    def __init__(self, program: Any) -> None: ...
    def evaluate(
        self, points: Floats, inputs: Floats | None = None
    ) -> tuple[Floats, NDArray[np.bool_]]: ...

class TapeFunction:
    model: Any
    source: Any
    def __init__(
        self, model: Any, program: Any, shape: tuple[int, ...], source: Any = None
    ) -> None: ...
    def __call__(self, x: Any, *parameters: Any) -> Any: ...

class PowerScreen:
    def __init__(self, cells: NDArray[np.intp], length: int, last_bin: int) -> None: ...
    def highest_powers(self, rows: Floats) -> Floats: ...
