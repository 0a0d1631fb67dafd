from typing import Any

from cqdds._base.checks import Floats

class Variables:
    def __init__(self, space: Any, reduction: Any) -> None: ...
    def expanded(self, rows: Floats) -> Floats: ...
