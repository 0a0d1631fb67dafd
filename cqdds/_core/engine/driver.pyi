from cqdds._base.checks import Floats
from cqdds._core.engine.limits import Limits
from cqdds._core.engine.method import Method
from cqdds._core.engine.objective import Compiled, Interpreted
from cqdds._core.engine.variables import Variables

class Driver:
    status: int
    maxcv: float
    error: float
    history: list[tuple[int, float, bytes]] | None
    def __init__(
        self,
        method: Method,
        variables: Variables | None,
        rules: tuple[int, int, int, float],
        is_noisy: bool,
    ) -> None: ...
    def bind(self, residuals: int, limits: Limits | None) -> None: ...
    @property
    def progress(self) -> tuple[int, int]: ...
    @property
    def has_result(self) -> bool: ...
    @property
    def incumbent(self) -> tuple[Floats, float, float]: ...
    @property
    def best_values(self) -> Floats: ...
    @property
    def is_mid_batch(self) -> bool: ...
    def keep_curve(self, marks: Floats, curve: Floats) -> None: ...
    def resume(self) -> None: ...
    def run_compiled(
        self, objective: Compiled, seconds: float, stepwise: bool
    ) -> None: ...
    def run_interpreted(
        self,
        objective: Interpreted,
        constraints: tuple[Interpreted, ...],
        seconds: float,
        stepwise: bool,
    ) -> None: ...
    def ask(self) -> Floats: ...
    def tell(
        self, cost: float, values: Floats | None, is_counted: bool = True
    ) -> None: ...
    def tell_costs(self, costs: Floats) -> None: ...
    def issue(self) -> tuple[int, Floats] | None: ...
    def accept(
        self,
        ticket: int,
        point: Floats,
        cost: float,
        values: Floats | None,
        is_counted: bool = True,
    ) -> None: ...
    def appraise(
        self, point: Floats, cost: float, values: Floats | None
    ) -> tuple[float, float, float]: ...
