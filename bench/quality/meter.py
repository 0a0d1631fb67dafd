"""The count that every optimiser is run through, and that ends its run."""

import math
from bisect import bisect_right
from collections.abc import Sequence

TARGETS = [10 ** (2 - step / 5) for step in range(51)]


class Finished(BaseException):
    """The budget is spent or the last target reached; no optimiser swallows it."""


class Tally:
    """The evaluations spent, and how many it took to reach each falling target."""

    def __init__(self, budget: int, targets: Sequence[float]) -> None:
        self._budget, self._targets = budget, targets
        self.remaining = budget
        self.error = math.inf
        self.hits: list[int] = []

    def count(self, error: float) -> None:
        """Pay for one evaluation, whose cost was `error` above the least."""
        if self.remaining <= 0:
            raise Finished
        self.remaining -= 1
        if error < self.error:
            self.error = error
            while error <= self._targets[len(self.hits)]:
                self.hits.append(self._budget - self.remaining)
                if len(self.hits) == len(self._targets):
                    raise Finished

    def reached(self, evaluations: int) -> int:
        """The number of targets reached within so many evaluations."""
        return bisect_right(self.hits, evaluations)
