import numpy as np
from numpy.typing import NDArray

from cqdds._base.checks import Floats
from cqdds._core.tape import Tape

class BlockTape:
    def __init__(self, tape: Tape, inputs: list[Floats], squared: int) -> None: ...
    def evaluate(
        self,
        rows: NDArray[np.intp],
        points: Floats,
        values: Floats | None = None,
        out: Floats | None = None,
    ) -> Floats: ...

class Descents:
    column_errors: Floats
    def __init__(
        self,
        starts: Floats,
        low: Floats,
        high: Floats,
        linear: NDArray[np.bool_],
        freedoms: Floats,
        size: int,
        precision: float,
        ftol: float = ...,
        xtol: float = ...,
        max_trials: NDArray[np.intp] | None = None,
    ) -> None: ...
    def unfinished(self) -> NDArray[np.intp]: ...
    def advance(
        self,
        tape: BlockTape,
        rows: NDArray[np.intp],
        starts: Floats,
        free: NDArray[np.intp],
    ) -> None: ...
    def ask(self, curves: NDArray[np.intp]) -> Floats: ...
    def tell(
        self,
        curves: NDArray[np.intp],
        values: list[Floats],
        costs: Floats,
        residuals: Floats,
        weights: Floats,
    ) -> None: ...
    def tell_values(
        self,
        curves: NDArray[np.intp],
        values: list[Floats],
        likelihood: BlockTape,
        rows: NDArray[np.intp],
    ) -> None: ...
    def results(self) -> tuple[Floats, Floats, Floats, NDArray[np.bool_]]: ...
    def inverses(self) -> tuple[Floats, NDArray[np.bool_]]: ...
    def reduced_jacobians(self, curves: NDArray[np.intp]) -> Floats: ...

def half_squares(
    rows: NDArray[np.intp], curves: Floats, y: Floats, weights: Floats
) -> Floats: ...
def are_preferred(
    gains: Floats, is_protected: NDArray[np.bool_], penalties: Floats
) -> NDArray[np.bool_]: ...
def are_tied(costs: Floats, others: Floats) -> NDArray[np.bool_]: ...
def unexplained_shares(
    patterned: Floats, costs: Floats, variations: Floats
) -> tuple[Floats, NDArray[np.bool_]]: ...
def are_doubtful(
    unexplained: Floats, is_guessed: NDArray[np.bool_]
) -> NDArray[np.bool_]: ...
def with_signs_restored(
    values: Floats, starts: Floats, first: int, second: int
) -> tuple[NDArray[np.intp], Floats]: ...
def split_covariances(
    inverses: Floats, variances: Floats, errors: Floats, correlations: Floats
) -> None: ...
