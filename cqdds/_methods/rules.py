"""When a run stops, and how it hands out its points."""

import math
from dataclasses import dataclass

from cqdds._base import checks


# Both classes define `__init__`, because the one generated for a frozen dataclass is slow
# and every run calls it.
@dataclass(frozen=True, init=False)
class StopRules:
    """The validated stopping arguments of `minimize`. None means no limit."""

    maxfev: int | None
    maxiter: int | None
    maxtime: float | None
    target: float | None
    stall: int | None

    def __init__(
        self,
        maxfev: int | None = None,
        maxiter: int | None = None,
        maxtime: float | None = None,
        target: float | None = None,
        stall: int | None = None,
    ) -> None:
        vars(self).update(
            maxfev=None if maxfev is None else checks.count("maxfev", maxfev),
            maxiter=None if maxiter is None else checks.count("maxiter", maxiter),
            maxtime=None if maxtime is None else checks.positive("maxtime", maxtime),
            target=None if target is None else checks.number("target", target),
            stall=None if stall is None else checks.count("stall", stall),
        )

    @property
    def has_budget(self) -> bool:
        return (self.maxfev, self.maxiter, self.maxtime) != (None, None, None)

    def driver_limits(self) -> tuple[int, int, int, float]:
        """Return (maxfev, maxiter, stall, target), with unreachable values for None."""
        return (
            self.maxfev or checks.MAX_COUNT,
            self.maxiter or checks.MAX_COUNT,
            self.stall or checks.MAX_COUNT,
            -math.inf if self.target is None else self.target,
        )


@dataclass(frozen=True, init=False)
class EvaluationMode:
    """The validated arguments `noisy`, `batch` and `asynchronous` of `minimize`."""

    noisy: bool
    batch: int | None
    asynchronous: bool

    def __init__(
        self, noisy: bool = False, batch: int | None = None, asynchronous: bool = False
    ) -> None:
        if batch is not None:
            batch = checks.count("batch", batch, most=checks.MAX_AGENTS)
        vars(self).update(
            noisy=checks.flag("noisy", noisy),
            batch=batch,
            asynchronous=checks.flag("asynchronous", asynchronous),
        )
