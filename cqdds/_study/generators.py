"""NumPy's and Python's global generators, seeded for the length of one trial."""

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
    """A context that gives the generators back as they were.

    Trials in threads share them: the first seeds them, and the last restores them.
    """

    _active: "list[SeededGlobals]" = []  # noqa: RUF012
    _saved: Any = None
    # Kept until the next trial, since another thread may still be drawing from it.
    _ours: Any = None

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._had_company = self._were_used = self._were_reseeded = False

    def __enter__(self) -> "SeededGlobals":
        with _lock:
            if not self._active:
                SeededGlobals._saved = mtrand.get_bit_generator(), *_states()
                SeededGlobals._ours = np.random.MT19937(self._seed)
                mtrand.set_bit_generator(self._ours)
                random.seed(self._seed)
            self._active.append(self)
            for each in self._active:
                each._had_company |= len(self._active) > 1
            self._before = _states()
        return self

    def __exit__(self, *details: object) -> None:
        with _lock:
            self._active.remove(self)
            if self._had_company:
                self._were_used = pickle.dumps(self._before) != pickle.dumps(_states())
            # np.random.seed makes a generator forget the sequence that it came from.
            self._were_reseeded = self._ours.seed_seq is None
            if not self._active:
                generator, numpys, pythons = self._saved
                mtrand.set_bit_generator(generator)
                np.random.set_state(numpys)
                random.setstate(pythons)

    def caution(self, used_rng: bool) -> str | None:
        """Why the trial may not repeat, if there is a reason."""
        if self._were_used:
            return _SHARED
        return _RESEEDED if self._were_reseeded and not used_rng else None


def _states() -> tuple[Any, Any]:
    return np.random.get_state(legacy=False), random.getstate()
