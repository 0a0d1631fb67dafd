"""From a user's seed to the words that start a run's private streams."""

import os

import numpy as np
from numpy.typing import NDArray

from cqdds._base import checks
from cqdds._base.checks import Seed
from cqdds._core.base import NOISE_ROW, SEED_WORDS, State, Stream, fill_words

# One stream for the method and one for a benchmark's noise.
SHAPE = (2, SEED_WORDS)


def either(rng: Seed, seed: Seed) -> Seed:
    """Return whichever of the two synonymous arguments was given."""
    if rng is not None and seed is not None:
        raise TypeError("give rng or seed, not both: they mean the same")
    return seed if rng is None else rng


def words(rng: Seed) -> NDArray[np.uint64]:
    """Return the seed words. An integer takes a fast path with the same result."""
    if rng is None:
        rng = int.from_bytes(os.urandom(16))
    if type(rng) is not int or not 0 <= rng < 2**128:
        return checks.generator("rng", rng).integers(2**64, size=SHAPE, dtype=np.uint64)
    same_words = np.empty(SHAPE, np.uint64)
    fill_words(same_words, *divmod(rng, 2**64))
    return same_words


def noise_stream(seed_words: NDArray[np.uint64]) -> Stream:
    """Return the stream of a benchmark's noise, in a run with these seed words."""
    return Stream(State(seed_words, may_be_saved=False), "noise", NOISE_ROW, 1)
