from cqdds._checks import Floats
from cqdds._core.objective import Compiled
from cqdds._core.stream import Stream

class Function(Compiled):
    def __init__(
        self, formula: str, shift: Floats, table: Floats, noise: Stream | None
    ) -> None: ...
