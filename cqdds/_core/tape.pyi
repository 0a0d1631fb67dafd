from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqdds._base.checks import Floats

OPERATIONS: list[str]

class Tape:
    size: int
    def __init__(self, program: Any) -> None: ...
    def evaluate(
        self, points: Floats, inputs: Floats | None = None
    ) -> tuple[Floats, NDArray[np.bool_]]: ...
