from cqdds._base.checks import Floats
from cqdds._core.base.stream import Stream
from cqdds._core.engine.method import Method

class QDDS(Method): ...

def chebyshev_weights(stream: Stream, count: int) -> Floats: ...
