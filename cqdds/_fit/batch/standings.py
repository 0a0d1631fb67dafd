"""The best fit yet of each curve in a block, and what its residuals say of it."""

import numpy as np
from numpy.typing import NDArray

from cqdds._base.checks import Floats
from cqdds._core.fitting import highest_rival
from cqdds._fit.batch import records
from cqdds._fit.batch.lockstep import Lockstep, blank_ends
from cqdds._fit.batch.records import Ending
from cqdds._fit.batch.stack import Indices
from cqdds._fit.likelihood import Likelihood

Mask = NDArray[np.bool_]

# Shares of a curve's variation that may be left as a pattern, as in single fits: so
# little that noise in the residuals settles it, and so much that the fit is in doubt.
_SLIGHT, _TOO_MUCH, _TOO_MUCH_IF_GUESSED = 0.05, 0.2, 0.5
_ROOT = 1e-16  # and so little that the residuals are rounding
# One in thirty right fits fails the test for noise. Hardly any has this multiple of the
# pattern that noise may hide.
_PLAIN_PATTERN = 3.0
# In chi-square: what a fit to noise seldom gains over a level line; and a gain that
# replaces a fit, unless the guess led to that.
_NO_SIGNAL, _LEAST_GAIN = 25.0, 0.1


class Standings:
    """Each attribute has an entry for each curve. All but the first three are derived.

    Attributes:
        ends: Its best fit, as `Lockstep` gives it.
        is_guessed: The guess led to that.
        variations: The cost of a level line.
        unexplained: The share of that which a better fit might still explain.
        is_sound: The fit is a minimum, at which each parameter is determined.
        is_slight: It leaves little to explain.
        is_blank: The curve is noise, with or without the fit.
        is_odd: The residuals fail the test for noise.
        is_plain: They do so beyond any doubt.
        is_bad: There is no minimum, a plain pattern, or one that is not slight.
        is_hard: The fit is bad, or gives too little evidence that it is the best.
    """

    def __init__(self, lockstep: Lockstep, count: int, dim: int, free: int) -> None:
        self._lockstep, self._free = lockstep, free
        self.ends, self.is_guessed = blank_ends(count, dim), np.zeros(count, bool)
        self.variations = lockstep.costs.variations()
        self._judge()

    def replace(self, rows: Indices, ends: np.ndarray) -> None:
        self.ends[rows], self.is_guessed[rows] = ends, False
        self._judge()

    def consider(self, rows: Indices, ends: np.ndarray) -> tuple[Mask, Floats]:
        """Keep those that are to be preferred; say which, and their chi-square's fall."""
        old = self.ends[rows]
        noise = np.minimum(old["cost"], ends["cost"]) + _ROOT * self.variations[rows]
        gains = (old["cost"] - ends["cost"]) * self._lockstep.freedoms[rows] / noise
        # A proper minimum is preferred to anything less, unless the data objects.
        grades = [end["has_converged"] * (1 + end["rank"]) for end in (old, ends)]
        margins = np.where(self.is_guessed[rows], highest_rival(0.0, 1.0), _LEAST_GAIN)
        margins[grades[1] > grades[0]] = -1.0
        margins[old["has_converged"] & ~ends["has_converged"]] = highest_rival(0.0, 1.0)
        is_better = gains > margins
        self.replace(rows[is_better], ends[is_better])
        return is_better, np.where(is_better, gains, 0.0)

    def _judge(self) -> None:
        ends, lockstep = self.ends, self._lockstep
        costs, is_noise = ends["cost"], ends["is_noise"]
        shares = np.where(costs > 0, ends["patterned"] * costs / self.variations, 0.0)
        self.unexplained: Floats = np.where(costs < np.inf, np.minimum(shares, 1), 1.0)
        self.has_converged: Mask = ends["has_converged"]
        self.is_sound: Mask = self.has_converged & (ends["rank"] == self._free)
        self.is_slight: Mask = self.unexplained <= _SLIGHT
        signals = (self.variations - costs) * lockstep.freedoms / costs
        self.is_blank: Mask = is_noise & (abs(signals) < _NO_SIGNAL)
        self.is_odd: Mask = ~is_noise & (self.unexplained > _ROOT)
        limit = min(_PLAIN_PATTERN * lockstep.noise.chance, 0.99)
        self.is_plain: Mask = self.is_odd & (ends["patterned"] > limit)
        is_much = self.is_odd & ~self.is_slight
        self.is_bad: Mask = ~self.has_converged | self.is_plain | is_much
        self.is_hard: Mask = self.is_bad | ~self.is_sound | ~self.is_slight

    def is_doubtful(self) -> Mask:
        too_much = np.where(self.is_guessed, _TOO_MUCH_IF_GUESSED, _TOO_MUCH)
        return np.asarray(self.is_plain & (self.unexplained > too_much))

    def records(self, likelihood: Likelihood) -> np.ndarray:
        ends, inverses = self.ends, self.ends["inverse"]
        chi2, dof = 2 * ends["cost"], self._lockstep.costs.points - ends["rank"]
        units = likelihood.unit(chi2, dof)[:, None, None]
        is_scaled = np.isfinite(inverses) & (inverses != 0)
        covariances = np.where(is_scaled, inverses * units, inverses)
        endings = np.select(
            [self.is_doubtful(), self.is_odd, self.unexplained > _ROOT],
            [Ending.DOUBTFUL, Ending.PATTERN, Ending.NOISE],
            Ending.CONVERGED,
        )
        found = records.filled(ends["values"], covariances, chi2, dof, endings)
        found[~self.has_converged] = records.blank(1, inverses.shape[1], Ending.FAILED)
        return found
