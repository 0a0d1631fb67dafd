from cqdds._checks import Floats
from cqdds._core.method import Method
from cqdds._core.stream import Stream

class QDDS(Method): ...

def chebyshev_weights(stream: Stream, count: int) -> Floats: ...
