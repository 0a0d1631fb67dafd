"""When a run stops."""

import math
from dataclasses import dataclass

from cqdds import _checks


@dataclass(frozen=True)
class StopRules:
    maxfev: int | None = None
    maxiter: int | None = None
    maxtime: float | None = None
    target: float | None = None
    stall: int | None = None

    def __post_init__(self) -> None:
        for name, check in (
            ("maxfev", _checks.count),
            ("maxiter", _checks.count),
            ("maxtime", _checks.positive),
            ("target", _checks.number),
            ("stall", _checks.count),
        ):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check(name, value))

    @property
    def has_budget(self) -> bool:
        return (self.maxfev, self.maxiter, self.maxtime) != (None, None, None)

    def driver_limits(self) -> tuple[int, int, int, float]:
        return (
            self.maxfev or _checks.MAX_COUNT,
            self.maxiter or _checks.MAX_COUNT,
            self.stall or _checks.MAX_COUNT,
            -math.inf if self.target is None else self.target,
        )
