"""The rules of the CEC competitions on bound-constrained optimisation.

They are from each year's technical report, "Problem definitions and evaluation criteria".
An entry has one matrix for each function and dimension, which holds the best error of
each run at each checkpoint.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cqdds._base.checks import Floats
from cqdds._problem.suites import OUTSIDE

# The function of CEC 2017 that was withdrawn as numerically unstable.
WITHDRAWN = 2


class Task(NamedTuple):
    """Which function of which suite a problem is."""

    suite: str
    number: int
    dim: int
    # The competition whose files it was read from, or 0.
    year: int = 0


@dataclass(frozen=True)
class Competition:
    year: int
    suite: str  # whose functions it used
    functions: int  # the highest function number
    # The dimensions that the suite's code accepts, which may exceed those competed in.
    dims: Collection[int]
    runs: int
    budgets: Mapping[int, int]  # the evaluations of a run, by dimension
    # The checkpoints, as fractions of the budget. Without these, there are 16, at
    # dim^(k/5 - 3) of the budget for k = 0, ..., 15.
    fractions: Sequence[float] = ()
    # Whether a matrix may start with the errors of the initial population.
    has_initial_row: bool = False

    @property
    def checkpoints(self) -> int:
        return len(self.fractions) or 16

    def allows(self, number: int, dim: int) -> bool:
        return 1 <= number <= self.functions and dim in self.dims

    def counts(self, dim: int) -> Floats | None:
        """Return the evaluations at each checkpoint, if the budget is known."""
        if dim not in self.budgets:
            return None
        fractions = self.fractions or float(dim) ** (np.arange(16) / 5 - 3)
        # The margin keeps rounding error from lowering a whole number.
        return np.asarray(np.floor(np.multiply(fractions, self.budgets[dim]) + 1e-6))


def _per_variable(dims: Collection[int]) -> dict[int, int]:
    return {dim: 10_000 * dim for dim in dims}


_TENTHS = tuple(k / 10 for k in range(1, 11))
_DIMS_2013 = (2, 5, *range(10, 101, 10))
_DIMS = (2, 10, 20, 30, 50, 100)
_FOURTEEN = (0.01, 0.02, 0.03, 0.05, *_TENTHS)
_THOUSAND = tuple(k / 1000 for k in range(1, 1001))
_BUDGETS_2020 = {5: 50_000, 10: 1_000_000, 15: 3_000_000, 20: 10_000_000}
_BUDGETS_2022 = OUTSIDE["cec2022"].budgets

# Of years whose files look alike, the first is assumed.
# fmt: off
COMPETITIONS = {each.year: each for each in (
    Competition(
        2013, "cec2013", 28, _DIMS_2013, 51, _per_variable(_DIMS_2013), (0.01, *_TENTHS)
    ),
    Competition(2017, "cec2017", 30, _DIMS, 51, _per_variable(_DIMS), _FOURTEEN),
    Competition(2014, "cec2014", 30, _DIMS, 51, _per_variable(_DIMS), _FOURTEEN),
    Competition(2020, "cec2020", 10, (2, 5, 10, 15, 20), 30, _BUDGETS_2020),
    Competition(2021, "cec2021", 10, (2, 10, 20), 30, _BUDGETS_2022),
    Competition(2022, "cec2022", 12, (2, 10, 20), 30, _BUDGETS_2022),
    Competition(2024, "cec2017", 30, _DIMS, 25, _per_variable(_DIMS), _THOUSAND, True),
)}
# fmt: on

# The only dimension of CEC 2024, which its files' names therefore omit.
DIM_2024 = 30
# What `Results.load` accepts as `suite`. "cec2024" is cec2017, numbered from 1 to 29.
LOADABLE_SUITES = (*OUTSIDE, "cec2024")


def number_in_2017(number: int) -> int:
    """Convert from the numbering that closes the gap of the withdrawn function."""
    return number + 1 if number >= WITHDRAWN else number
