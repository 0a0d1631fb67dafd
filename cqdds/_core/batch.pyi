import numpy as np
from numpy.typing import NDArray

from cqdds._base.checks import Floats

class Descents:
    blurs: Floats
    def __init__(
        self,
        starts: Floats,
        low: Floats,
        high: Floats,
        is_linear: NDArray[np.bool_],
        freedoms: Floats,
        size: int,
        precision: float,
    ) -> None: ...
    def due(self) -> NDArray[np.intp]: ...
    def ask(self, curves: NDArray[np.intp]) -> Floats: ...
    def tell(
        self,
        curves: NDArray[np.intp],
        values: list[Floats],
        costs: Floats,
        residuals: Floats,
        weights: Floats,
    ) -> None: ...
    def ends(self) -> tuple[Floats, Floats, Floats, NDArray[np.bool_]]: ...
    def jacobians(self) -> tuple[Floats, Floats]: ...

class NoiseTest:
    chance: float
    def __init__(self, curve: object, size: int, is_robust: bool) -> None: ...
    def read(self, residuals: Floats) -> tuple[NDArray[np.bool_], Floats]: ...
