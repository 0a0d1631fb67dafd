"""Seeding NumPy's and Python's global random generators for the length of one trial.

Much research code draws from `np.random` or `random` and ignores the generator that it is
given. Seeding these makes its trials repeatable.
"""

import pickle
import random
import threading
from typing import Any

import numpy as np
from numpy.random import mtrand

_SHARED = (
    "ran in several threads while a global random generator was in use, so its trials "
    "will not repeat. Draw from the rng that it is given, or use processes"
)
_RESEEDED = (
    "ignored the rng that it is given, and NumPy's global generator was seeded anew as "
    "it ran, so its trials may not repeat or may all be alike. Take its seed from rng"
)

_lock = threading.Lock()


class SeededGlobals:
    """A context that seeds the global generators, and restores them on exit.

    Trials that run in threads share them, so the first to enter seeds them and the last
    to leave restores them.
    """

    _active: "list[SeededGlobals]" = []  # noqa: RUF012
    # The caller's bit generator, and the states of NumPy's and Python's generators.
    _saved: Any = None
    # The seeded bit generator. It is kept alive until the next trial, since another
    # thread may still be drawing from it.
    _ours: Any = None

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._was_concurrent = self._were_used = self._were_reseeded = False

    def __enter__(self) -> "SeededGlobals":
        with _lock:
            if not self._active:
                SeededGlobals._saved = mtrand.get_bit_generator(), *_states()
                SeededGlobals._ours = np.random.MT19937(self._seed)
                mtrand.set_bit_generator(self._ours)
                random.seed(self._seed)
            self._active.append(self)
            for each in self._active:
                each._was_concurrent |= len(self._active) > 1
            self._before = _states()
        return self

    def __exit__(self, *details: object) -> None:
        with _lock:
            self._active.remove(self)
            if self._was_concurrent:
                self._were_used = pickle.dumps(self._before) != pickle.dumps(_states())
            # A call of np.random.seed sets the bit generator's `seed_seq` to None.
            self._were_reseeded = self._ours.seed_seq is None
            if not self._active:
                generator, numpys, pythons = self._saved
                mtrand.set_bit_generator(generator)
                np.random.set_state(numpys)
                random.setstate(pythons)

    def caution(self, used_rng: bool) -> str | None:
        """Return the reason why the trial may not be repeatable, or None."""
        if self._were_used:
            return _SHARED
        return _RESEEDED if self._were_reseeded and not used_rng else None


def _states() -> tuple[Any, Any]:
    return np.random.get_state(legacy=False), random.getstate()
