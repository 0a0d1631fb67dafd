"""The result of one trial, as a study keeps it."""

from dataclasses import dataclass, field

import numpy as np

from cqdds._base.checks import Floats

# The evaluation counts of a convergence curve: eight to a decade. Stores rely on them.
MARKS = np.unique(np.round(10 ** (np.arange(145) / 8)))


@dataclass(frozen=True, slots=True)
class Trial:
    """One result. `cost` is NaN if it failed, and `error` then says why."""

    function: str
    method: str
    trial: int
    cost: float
    nfev: int | None = None
    seed: int | None = None
    error: str | None = None
    x: Floats | None = field(default=None, compare=False, repr=False)
    # The best cost by each of the marks below `nfev`.
    _curve: Floats | None = field(default=None, compare=False, repr=False)
