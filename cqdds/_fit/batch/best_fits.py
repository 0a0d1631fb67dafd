"""The best fit so far of each curve in a block, and what its residuals say about it.

The rules that choose between two minima and measure what is unexplained are those of a
single fit, in the core's fitting/rules.pxi. This file supplies their inputs.
"""

import math
from typing import Any

import numpy as np

from cqdds._base.checks import Floats
from cqdds._core.batch import are_doubtful, are_preferred, unexplained_shares
from cqdds._fit.batch import records
from cqdds._fit.batch.credit import Symptom
from cqdds._fit.batch.lockstep import Lockstep, blank_fits
from cqdds._fit.batch.records import Ending
from cqdds._fit.batch.setup import Setup
from cqdds._fit.batch.stack import Indices
from cqdds._fit.data import Mask

# Residuals that hold at most this share of a curve's variation are rounding errors.
ROUNDING_SHARE = 1e-16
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
        lacks_signal: The data has no clear pattern, and a constant fits about as well.
        has_pattern: The residuals fail the test for noise.
        has_clear_pattern: They fail it beyond any doubt.
        is_bad: There is no minimum, or a pattern that is clear or not slight.
        is_unsettled: The fit is bad, or there is too little evidence that it is the best.
        symptoms: The gravest `Symptom` of the fit.
    """

    def __init__(self, setup: Setup, lockstep: Lockstep, count: int) -> None:
        self._setup, self._lockstep = setup, lockstep
        self.fits = blank_fits(count, len(setup.low))
        self.is_guessed = np.zeros(count, bool)
        self._levels = lockstep.costs.levels()
        self.variations = self._variations()
        self._clear_share = min(
            _CLEAR_PATTERN_FACTOR * lockstep.noise_threshold, _MAX_CLEAR_PATTERN_SHARE
        )
        # The share of the data itself that may be a pattern, or NaN until it is needed.
        self._data_patterned = np.full(count, np.nan)
        self._derive_attributes()

    def _variations(self) -> Floats:
        """The costs of the levels. Constant data takes that of an error of its size."""
        likelihood, y = self._lockstep.likelihood, self._lockstep.costs.y
        costs = likelihood.costs(np.arange(len(y)), self._levels)
        rows = np.flatnonzero(y[:, 0] == y[:, -1])
        if len(rows := rows[(y[rows] == y[rows, :1]).all(axis=1)]):
            wrong = np.where(y[rows, :1] == 0, 1.0, 2 * y[rows, :1])
            costs[rows] = likelihood.costs(rows, wrong)
        return costs

    def replace(self, rows: Indices, fits: np.ndarray, keeps_guess: bool = False) -> None:
        if not len(rows):
            return
        records.put(self.fits, rows, fits)
        self.is_guessed[rows] &= keeps_guess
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
        gains = self.gains(rows, new["cost"])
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

    def gains(self, rows: Indices, costs: Floats) -> Floats:
        """By how much these costs are below those of the best fits, in chi-square."""
        old = self.fits["cost"][rows]
        noise = np.minimum(old, costs) + ROUNDING_SHARE * self.variations[rows]
        return np.asarray((old - costs) * self._lockstep.freedoms[rows] / noise)

    def _derive_attributes(self) -> None:
        fits, setup = self.fits, self._setup
        costs, is_noise, patterned = fits["cost"], fits["is_noise"], fits["patterned"]
        self.unexplained, self.is_slight = unexplained_shares(
            patterned, costs, self.variations
        )
        self.has_converged: Mask = fits["has_converged"]
        self.is_proper: Mask = self.has_converged & (fits["rank"] == len(setup.free))
        self.lacks_signal = self._lacks_signal()
        self.has_pattern: Mask = ~is_noise & (self.unexplained > ROUNDING_SHARE)
        self.has_clear_pattern: Mask = self.has_pattern & (patterned > self._clear_share)
        has_large_pattern = self.has_pattern & ~self.is_slight
        self.is_bad: Mask = (
            ~self.has_converged | self.has_clear_pattern | has_large_pattern
        )
        is_degenerate = ~self.is_proper
        for j in setup.free.tolist():
            for bound in filter(math.isfinite, (setup.low[j], setup.high[j])):
                is_degenerate |= fits["values"][:, j] == bound
        self.is_unsettled: Mask = self.is_bad | is_degenerate | ~self.is_slight
        symptoms = {
            Symptom.NO_SIGNAL: self.lacks_signal,
            Symptom.NO_FIT: ~self.has_converged,
            Symptom.CLEAR_PATTERN: self.has_clear_pattern,
            Symptom.DEGENERATE: is_degenerate & (self.unexplained > ROUNDING_SHARE),
            Symptom.LARGE_PATTERN: has_large_pattern,
            Symptom.WEAK_SIGNAL: ~self.is_slight,
            Symptom.SLIGHT_PATTERN: self.has_pattern,
        }
        self.symptoms = _first_that_holds(symptoms, Symptom.NONE)

    def _lacks_signal(self) -> Mask:
        lockstep, costs = self._lockstep, self.fits["cost"]
        unit = costs / lockstep.freedoms  # the cost of 1 in chi-square
        if self._setup.likelihood.is_absolute:
            unit = np.minimum(unit, 0.5)
        gains_little = (self.variations - costs < _MAX_GAIN_FROM_NOISE * unit) & (
            costs < np.inf
        )
        if len(rows := np.flatnonzero(gains_little & np.isnan(self._data_patterned))):
            deviations = lockstep.costs.at(rows, self._levels[rows])[1]
            self._data_patterned[rows] = lockstep.test(rows, deviations)[1]
        return np.asarray(gains_little & (self._data_patterned <= self._clear_share))

    def is_doubtful(self) -> Mask:
        """Whether each fit leaves such a pattern that it is probably not the best."""
        return self.has_clear_pattern & are_doubtful(self.unexplained, self.is_guessed)

    def records(self, is_unsettled: Mask, is_unsearched_noise: Mask) -> np.ndarray:
        """The fits as `fit_many` keeps them, with their covariances and endings."""
        fits, inverses = self.fits, self.fits["inverse"]
        chi2 = 2 * fits["cost"]
        dof = self._lockstep.costs.points - fits["rank"]
        variances = self._setup.likelihood.unit(chi2, dof)
        endings = {
            Ending.DOUBTFUL: self.is_doubtful(),
            Ending.NO_SIGNAL: is_unsearched_noise,
            Ending.UNSETTLED: is_unsettled,
            Ending.PATTERN: self.has_pattern,
            Ending.NOISE: self.unexplained > ROUNDING_SHARE,
        }
        ending = _first_that_holds(endings, Ending.CONVERGED)
        found = records.filled(fits["values"], inverses, variances, chi2, dof, ending)
        for name in "is_at_zero_count", "has_impossible_count":
            found[name] = fits[name]
        if not self.has_converged.all():
            found[~self.has_converged] = records.blank(
                1, inverses.shape[1], Ending.FAILED
            )
        return found


def _first_that_holds(cases: dict[Any, Mask], default: int) -> np.ndarray:
    """For each curve, the first key whose mask is true."""
    keys = np.full(len(next(iter(cases.values()))), int(default), np.uint8)
    for key, holds in reversed(cases.items()):
        np.putmask(keys, holds, int(key))
    return keys
