"""When a run stops, and how it hands out its points."""

import math
from dataclasses import dataclass

from cqdds._base import checks


@dataclass(frozen=True)
class StopRules:
    maxfev: int | None = None
    maxiter: int | None = None
    maxtime: float | None = None
    target: float | None = None
    stall: int | None = None

    def __post_init__(self) -> None:
        for name, check in (
            ("maxfev", checks.count),
            ("maxiter", checks.count),
            ("maxtime", checks.positive),
            ("target", checks.number),
            ("stall", checks.count),
        ):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check(name, value))

    @property
    def has_budget(self) -> bool:
        return (self.maxfev, self.maxiter, self.maxtime) != (None, None, None)

    def driver_limits(self) -> tuple[int, int, int, float]:
        return (
            self.maxfev or checks.MAX_COUNT,
            self.maxiter or checks.MAX_COUNT,
            self.stall or checks.MAX_COUNT,
            -math.inf if self.target is None else self.target,
        )


@dataclass(frozen=True)
class Manner:
    noisy: bool = False
    batch: int | None = None
    asynchronous: bool = False

    def __post_init__(self) -> None:
        for name in ("noisy", "asynchronous"):
            object.__setattr__(self, name, checks.flag(name, getattr(self, name)))
        if self.batch is not None:
            batch = checks.count("batch", self.batch, most=checks.MAX_AGENTS)
            object.__setattr__(self, "batch", batch)
