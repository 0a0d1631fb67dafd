"""The best fit so far of each curve in a block, and what its residuals say about it.

The rules that choose between two minima and measure what is unexplained are those of a
single fit, in the core's fitting/rules.pxi. This file supplies their inputs.
"""

import numpy as np
from numpy.typing import NDArray

from cqdds._base.checks import Floats
from cqdds._core.batch import are_doubtful, are_preferred, unexplained_shares
from cqdds._fit.batch import records
from cqdds._fit.batch.lockstep import Lockstep, blank_fits
from cqdds._fit.batch.records import Ending
from cqdds._fit.batch.stack import Indices
from cqdds._fit.likelihood import Likelihood

Mask = NDArray[np.bool_]

# Residuals that hold at most this share of a curve's variation are rounding errors.
_ROUNDING_SHARE = 1e-16
# About one correct fit in thirty fails the test for noise. Hardly any has this multiple
# of the pattern that the test lets pass, so a pattern above it is clear.
_CLEAR_PATTERN_FACTOR = 3.0
# That limit never exceeds this share, so that a short curve can show a clear pattern too.
_MAX_CLEAR_PATTERN_SHARE = 0.99
# A fit to pure noise seldom gains more than this in chi-square over a constant.
_MAX_GAIN_FROM_NOISE = 25.0
# The gain in chi-square that a challenger needs, so that the same minimum, found again
# with a little more accuracy, does not replace the incumbent.
_USUAL_PENALTY = 0.1
# The same for a challenger that has converged where the incumbent has not, or that
# determines more parameters. It may be higher by this much.
_PENALTY_IF_BETTER_DETERMINED = -1.0


class BestFits:
    """Each attribute has an entry for each curve. All but the first three are derived.

    Attributes:
        fits: The best fit, in the fields of `blank_fits`.
        is_guessed: The user's guess led to it, and it is a proper minimum.
        variations: The cost of the best constant.
        unexplained: The share of the variation that a better fit might still explain.
        has_converged: The fit is a minimum.
        is_proper: It is a minimum at which every parameter is determined.
        is_slight: Little is unexplained.
        lacks_signal: The curve is only noise, which a constant fits about as well.
        has_pattern: The residuals fail the test for noise.
        has_clear_pattern: They fail it beyond any doubt.
        is_bad: There is no minimum, or a pattern that is clear or not slight.
        is_unsettled: The fit is bad, or there is too little evidence that it is the best.
    """

    def __init__(self, lockstep: Lockstep, count: int, dim: int, free: int) -> None:
        """For `count` curves, and `dim` parameters of which `free` are not fixed."""
        self._lockstep, self._free = lockstep, free
        self.fits = blank_fits(count, dim)
        self.is_guessed = np.zeros(count, bool)
        self.variations = lockstep.costs.variations()
        self._derive_attributes()

    def replace(self, rows: Indices, fits: np.ndarray) -> None:
        self.fits[rows] = fits
        self.is_guessed[rows] = False
        self._derive_attributes()

    def mark_guessed(self, rows: Indices) -> None:
        """Note that the latest descents of these curves started from the user's guess."""
        self.is_guessed[rows] |= self.is_proper[rows]

    def offer(self, rows: Indices, new: np.ndarray) -> tuple[Mask, Floats]:
        """Keep those of the new fits that are preferred.

        Returns:
            Which they are, and their gains in chi-square, with 0 for the others.
        """
        old = self.fits[rows]
        noise = np.minimum(old["cost"], new["cost"])
        noise += _ROUNDING_SHARE * self.variations[rows]
        gains = (old["cost"] - new["cost"]) * self._lockstep.freedoms[rows] / noise
        is_better_determined = new["has_converged"] & (
            ~old["has_converged"] | (new["rank"] > old["rank"])
        )
        loses_convergence = old["has_converged"] & ~new["has_converged"]
        is_protected = loses_convergence | (self.is_guessed[rows] & ~is_better_determined)
        penalties = np.where(
            is_better_determined, _PENALTY_IF_BETTER_DETERMINED, _USUAL_PENALTY
        )
        is_kept = are_preferred(gains, is_protected, penalties)
        self.replace(rows[is_kept], new[is_kept])
        return is_kept, np.where(is_kept, gains, 0.0)

    def _derive_attributes(self) -> None:
        fits, lockstep = self.fits, self._lockstep
        costs, is_noise, patterned = fits["cost"], fits["is_noise"], fits["patterned"]
        self.unexplained, self.is_slight = unexplained_shares(
            patterned, costs, self.variations
        )
        self.has_converged: Mask = fits["has_converged"]
        self.is_proper: Mask = self.has_converged & (fits["rank"] == self._free)
        gains = (self.variations - costs) * lockstep.freedoms / costs  # over a constant
        self.lacks_signal: Mask = is_noise & (abs(gains) < _MAX_GAIN_FROM_NOISE)
        self.has_pattern: Mask = ~is_noise & (self.unexplained > _ROUNDING_SHARE)
        clear_share = min(
            _CLEAR_PATTERN_FACTOR * lockstep.noise_test.threshold,
            _MAX_CLEAR_PATTERN_SHARE,
        )
        self.has_clear_pattern: Mask = self.has_pattern & (patterned > clear_share)
        has_large_pattern = self.has_pattern & ~self.is_slight
        self.is_bad: Mask = (
            ~self.has_converged | self.has_clear_pattern | has_large_pattern
        )
        self.is_unsettled: Mask = self.is_bad | ~self.is_proper | ~self.is_slight

    def is_doubtful(self) -> Mask:
        """Whether the user is to be told that each fit is probably not the best."""
        return self.has_clear_pattern & are_doubtful(self.unexplained, self.is_guessed)

    def records(self, likelihood: Likelihood) -> np.ndarray:
        """The fits as `fit_many` keeps them, with their covariances and endings."""
        fits, inverses = self.fits, self.fits["inverse"]
        chi2 = 2 * fits["cost"]
        dof = self._lockstep.costs.points - fits["rank"]
        variances = likelihood.unit(chi2, dof)[:, None, None]
        # Zeros and infinities mark fixed and undetermined parameters, at any variance.
        is_scaled = np.isfinite(inverses) & (inverses != 0)
        covariances = np.where(is_scaled, inverses * variances, inverses)
        endings = np.select(
            [self.is_doubtful(), self.has_pattern, self.unexplained > _ROUNDING_SHARE],
            [Ending.DOUBTFUL, Ending.PATTERN, Ending.NOISE],
            Ending.CONVERGED,
        )
        found = records.filled(fits["values"], covariances, chi2, dof, endings)
        found[~self.has_converged] = records.blank(1, inverses.shape[1], Ending.FAILED)
        return found
