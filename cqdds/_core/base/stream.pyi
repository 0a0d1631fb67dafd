import numpy as np

from cqdds._core.base.state import State

SEED_WORDS: int

class Stream:
    def __init__(
        self, state: State, name: str, seed_words: np.ndarray, dim: int
    ) -> None: ...
    def draw(self, count: int) -> list[float]: ...
