"""From a user's seed to the words that start a run's private streams."""

import numpy as np
from numpy.typing import NDArray

from cqdds._base import checks
from cqdds._base.checks import Seed
from cqdds._core.base.state import State
from cqdds._core.base.stream import SEED_WORDS, Stream

# One stream for the method and one for a benchmark's noise.
SHAPE = (2, SEED_WORDS)


def either(rng: Seed, seed: Seed) -> Seed:
    if rng is not None and seed is not None:
        raise TypeError("give rng or seed, not both: they mean the same")
    return seed if rng is None else rng


def words(rng: Seed) -> NDArray[np.uint64]:
    if type(rng) is int and rng >= 0:
        return np.random.PCG64(rng).random_raw(SHAPE)  # the same words, sooner
    return checks.generator("rng", rng).integers(2**64, size=SHAPE, dtype=np.uint64)


def noise_stream(seed_words: NDArray[np.uint64], state: State | None = None) -> Stream:
    return Stream(state or State(), "noise", seed_words[1], 1)
