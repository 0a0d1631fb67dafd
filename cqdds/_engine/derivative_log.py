"""Counting a run's supplied derivatives, and warning of those that cannot be used."""

import numpy as np
from numpy.typing import NDArray

from cqdds._base.warn import warn
from cqdds._problem.costs import Derivatives
from cqdds._problem.derivatives import Differentiator


class DerivativeLog:
    """Each kind of warning is issued once in a run.

    Attributes:
        count: The evaluations at which derivatives were taken.
    """

    def __init__(self, differentiator: Differentiator) -> None:
        self.count = 0
        self._differentiator = differentiator
        self._first_failure = ""
        self._failures = self._successes = 0
        self._has_warned_of_failure = self._has_warned_of_mismatch = False
        self._output_count = 0
        self._rows: NDArray[np.intp] = np.zeros(1, np.intp)

    def bind(self, output_count: int, rows: NDArray[np.intp]) -> None:
        """`rows` has the row of `Derivatives` for each of `Method.derivatives`."""
        self._output_count, self._rows = output_count, rows

    def add(self, derivatives: Derivatives) -> None:
        self.count += 1
        if derivatives.failure:
            self._failures += 1
            self._first_failure = self._first_failure or derivatives.failure
        else:
            self._successes += 1

    def warn(self, wrong_row: int) -> None:
        """Issue any warning that is due. `wrong_row` is `Method.wrong_derivative`.

        An occasional failure, such as an overflow at a distant point, is not reported.
        """
        if self._failures > self._successes and not self._has_warned_of_failure:
            self._has_warned_of_failure = True
            warn(f"{self._first_failure}. Finite differences are used in its place")
        if 0 <= wrong_row < len(self._rows) and not self._has_warned_of_mismatch:
            self._has_warned_of_mismatch = True
            name = self._differentiator.name_of(self._rows[wrong_row], self._output_count)
            warn(
                f"{name} disagrees with finite differences, which are used in its place. "
                "Check it, for example with scipy.optimize.approx_fprime"
            )
