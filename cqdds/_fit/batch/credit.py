"""Which curves get a single-curve search, which costs as much as hundreds of descents.

Curves are grouped by the symptom that casts doubt on their fits, and each group has a
credit of its own. A search that clearly improves a fit adds to its group's credit, and
any other takes 1 away. The worst fits of a group go first. So searches go on in a group
for as long as about one in nine pays, and they soon end where a symptom is harmless, as a
pattern is if the model does not quite suit the data. Fruitless searches on a background
of noise cannot use up the credit of the signals.
"""

import copy
from enum import IntEnum

import numpy as np

from cqdds._fit.data import Mask


class Symptom(IntEnum):
    """Why a fit may not be the best, from the gravest reason to the mildest."""

    NO_FIT = 0  # no descent has converged. Such a curve is always searched.
    CLEAR_PATTERN = 1  # the residuals are certainly not noise
    DEGENERATE = 2  # a parameter is at a bound, or is not determined
    LARGE_PATTERN = 3  # the residuals fail the test for noise, and much is unexplained
    WEAK_SIGNAL = 4  # they pass it, but are large enough to hide a better fit
    SLIGHT_PATTERN = 5  # they fail it, as they do for one correct fit in thirty
    NONE = 6
    NO_SIGNAL = 7  # the curve itself looks like noise


# The credit with which a call begins, in the order of `Symptom`.
_INITIAL = (1, 4, 4, 4, 6, 0, 0, 2)
# The credit that a search earns by improving a fit.
_REWARD = 8
# The most credit, so that searches end soon after the worst fits have been mended. It is
# lower for noise, whose searches are slow, and which is marked as doubtful without one.
_MOST = (1, 24, 24, 24, 24, 24, 24, 8)
# A gain also shows that the model has wrong minima, so milder groups are raised to this.
_AFTER_ANY_GAIN = 2


class Credit:
    def __init__(self) -> None:
        self._left = np.array(_INITIAL)
        self._has_paid = np.zeros(len(Symptom), bool)

    def copy(self) -> "Credit":
        other = copy.copy(self)
        other._left, other._has_paid = self._left.copy(), self._has_paid.copy()
        return other

    def allows(self) -> Mask:
        """Whether a search is allowed, for each symptom."""
        return self._left > 0

    def has_paid(self, symptom: Symptom) -> bool:
        """Whether a search has ever improved a fit with this symptom."""
        return bool(self._has_paid[symptom])

    def suspects(self) -> Mask:
        """For each symptom, whether a fit that has had no search remains in doubt.

        It does if searches have improved others like it. That does not hold for a clear
        pattern, whose size tells more, or for the mild symptoms that most good fits have.
        """
        is_suspect = np.zeros(len(Symptom), bool)
        grave = [Symptom.DEGENERATE, Symptom.LARGE_PATTERN, Symptom.WEAK_SIGNAL]
        is_suspect[grave] = self._has_paid[grave]
        return is_suspect

    def record(self, symptom: Symptom, has_improved: bool) -> None:
        if symptom == Symptom.NO_FIT:
            return
        change = _REWARD if has_improved else -1
        self._left[symptom] = min(self._left[symptom] + change, _MOST[symptom])
        if has_improved:
            self._has_paid[symptom] = True
            milder = self._left[symptom + 1 : Symptom.NO_SIGNAL]
            np.maximum(milder, _AFTER_ANY_GAIN, out=milder)

    def passed_on(self) -> "Credit":
        """The credit with which each later block begins.

        It is moderate, since every block may spend it. The worst clear pattern of a block
        is always searched.
        """
        later = self.copy()
        later._left = np.where(self._has_paid, _REWARD, self._left)
        later._left[Symptom.CLEAR_PATTERN] = max(later._left[Symptom.CLEAR_PATTERN], 1)
        return later
