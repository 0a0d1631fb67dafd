"""The result of one trial, as a study keeps it."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from cqdds._base.checks import Floats

# The evaluation counts at which a convergence curve is sampled: 10^(k/8), rounded. Stores
# keep only the costs, so these must never change.
MARKS = np.unique(np.round(10 ** (np.arange(145) / 8)))
# The default budget of a trial.
EVALUATIONS_PER_VARIABLE = 1000


@dataclass(frozen=True)
class Trace:
    """The inputs of one trial of a user's method, and the points that it evaluated.

    Playing it back shows whether the method has changed, and needs no evaluations.
    """

    function: str
    seed: int
    budget: int
    bounds: list[list[float]]
    integrality: list[bool]
    is_constrained: bool
    # For each evaluation: a weighted sum of the point, its cost and its violation.
    steps: Floats


@dataclass(frozen=True)
class Origin:
    """The settings that all trials of one study share, which a report shows."""

    rng: int
    maxfev: int | None
    maxiter: int | None
    # The call of `study`, as source. A store does not keep it.
    call: str | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Trial:
    """The result of one run of one method on one problem.

    `cost` is that of the best feasible point, `x`. It is infinite if no point was
    feasible, and NaN if the trial failed, in which case `error` says why. `revision` is
    that of a built-in method.
    """

    function: str
    method: str
    trial: int
    cost: float
    nfev: int | None = None
    seed: int | None = None
    error: str | None = None
    x: Floats | None = field(default=None, repr=False)
    # The best cost so far, at each count in MARKS (or in `_counts`) that is below `nfev`.
    _curve: Floats | None = field(default=None, repr=False)
    # The problem's least cost, where that is known.
    _minimum: float | None = field(default=None, repr=False)
    revision: int | None = field(default=None, repr=False)
    # A warning about a user's method, for the study's own process to give.
    _caution: str | None = field(default=None, repr=False)
    # Set only between the worker and the store.
    _trace: Trace | None = field(default=None, repr=False)
    _origin: Origin | None = field(default=None, repr=False)
    # The evaluation counts of `_curve`, if they are a competition's own checkpoints.
    _counts: Floats | None = field(default=None, repr=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trial) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[Any, ...]:
        """Return the fields to compare. NaN is None, so a failure equals its copy."""
        outcome = None if math.isnan(self.cost) else self.cost, self.nfev, self.error
        return self.function, self.method, self.trial, self.seed, *outcome


def _restore(trial: Trial, state: list[Any]) -> None:
    """Pickles from 0.1.0 may lack the last fields."""
    for index, item in enumerate(fields(trial)):
        value = state[index] if index < len(state) else item.default
        object.__setattr__(trial, item.name, value)


# Before Python 3.11.4, `dataclass` overwrites one that is defined in the class.
Trial.__setstate__ = _restore  # type: ignore[attr-defined]
