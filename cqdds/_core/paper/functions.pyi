from cqdds._base.checks import Floats
from cqdds._core.base.stream import Stream
from cqdds._core.engine.objective import Compiled

class Function(Compiled):
    def __init__(
        self, formula: str, shift: Floats, table: Floats, noise: Stream | None
    ) -> None: ...
