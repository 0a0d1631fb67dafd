"""The contents of one result file, before they are joined with those of other files."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from cqdds._storage.trial import MARKS, Trial

# One run's (evaluations, cost) pairs. The evaluations are NaN if they are unknown.
Log: TypeAlias = list[tuple[float, float]]


class Name(NamedTuple):
    """What identifies a sample in its file. Parts that are unknown are empty."""

    function: str
    method: str
    dim: str = ""
    instance: str = ""
    # The function's suite and its number there, if the file or an option shows them.
    suite: str = ""
    number: int = 0


@dataclass(eq=False)
class Source:
    """One file's trials, and what is known of how to interpret them."""

    path: Path
    kind: Literal["store", "cec", "log", "table"] = "table"
    trials: list[tuple[Name, Trial]] = field(default_factory=list)
    # Sentences on how it was read, for `Results.sources`.
    facts: list[str] = field(default_factory=list)
    # Warnings for the user.
    doubts: list[str] = field(default_factory=list)
    # Whether the reading rests on a guess that an option would settle.
    needs_option: bool = False
    # Whether its numbers are errors above the minimum, and not costs.
    holds_errors: bool = False
    # The format, such as ".5e", that its errors were rounded to.
    rounding: str = ""
    # The budget and the problem's settings, by the function's name in the file.
    conditions: dict[str, dict[str, Any]] = field(default_factory=dict)
    # The competition whose layout a CEC entry has, or 0.
    year: int = 0
    # A warning that is given only if the file is compared with one that lacks it.
    caveat: str = ""
    # The trials of the centre-bias test, in a store.
    probes: Sequence[Trial] = ()

    def guess(self, doubt: str) -> None:
        """Add a warning about a guess that an option would settle."""
        self.doubts.append(doubt)
        self.needs_option = True

    def doubt_rising(self, runs: Iterable[Sequence[float]]) -> None:
        """Warn if no run's cost ever falls, which suggests a maximised score."""
        costs = list(runs)
        if all(falls(run[::-1]) for run in costs) and not all(map(falls, costs)):
            self.doubts.append("its costs only rise, as if they were maximised")


def falls(costs: Iterable[float]) -> bool:
    return not any(b > a for a, b in pairwise(costs))


def trial_from(log: Log, seed: int | None = None, error: str = "") -> Trial:
    """Return an unnamed trial with the log's lowest cost, and its curve if known."""
    counts, costs = zip(*log, strict=True)
    lowest, curve = np.fmin.accumulate(costs), None
    nfev = int(counts[-1]) if 1 <= counts[-1] < 1e18 else None
    if nfev and len(costs) > 1 and (np.diff(counts) >= 0).all():
        known = np.searchsorted(counts, MARKS[: MARKS.searchsorted(nfev)], "right")
        curve = np.append(np.inf, np.fmin(lowest, np.inf))[known]
    reason = (error or "the cost is NaN") if math.isnan(lowest[-1]) else None
    return Trial("", "", 0, float(lowest[-1]), nfev, seed, reason, _curve=curve)
