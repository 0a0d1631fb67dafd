"""The search for the best fit of each curve in a block.

Effort goes only where the residuals call for it, in three stages of rising cost.

1. All curves descend in lockstep from the user's guess.
2. A curve whose fit is unsettled descends again from warm starts: the fits of the other
   curves that resemble it most.
3. The worst curve gets a single-curve search, which is the global search of `fit`. Its
   result becomes a warm start, and stage 2 runs again.

A single-curve search costs far more than a descent, so `credit` says which curves get
one. At the end, like terms and angles are brought into line with the start, and every
answer is checked for faults of broadcasting or of compilation.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from cqdds._base.checks import Floats
from cqdds._core.batch import are_preferred
from cqdds._core.fitting import is_preferred
from cqdds._engine.failures import is_model_failure
from cqdds._fit.batch import records
from cqdds._fit.batch.best_fits import ROUNDING_SHARE, BestFits
from cqdds._fit.batch.calls import BroadcastError, Calls, Layout
from cqdds._fit.batch.confirmation import confirm_broadcasting, confirm_tape
from cqdds._fit.batch.credit import Credit, Symptom
from cqdds._fit.batch.lockstep import Lockstep
from cqdds._fit.batch.records import Ending
from cqdds._fit.batch.setup import Setup
from cqdds._fit.batch.stack import Block, Indices
from cqdds._fit.batch.symmetries import Symmetries, SymmetryFinder
from cqdds._fit.batch.warm_starts import WarmStarts
from cqdds._fit.data import Mask
from cqdds._fit.flat import WrongShape
from cqdds._fit.solution import Solution
from cqdds._fit.trace.graph import NotCompilable
from cqdds._workers.attempts import Cause, Failure

# A curve with a bad fit gets this many warm starts in a row without progress. Any other
# unsettled curve gets one.
_WARM_STARTS_FOR_BAD_FIT = 3
# A warm start has made progress if it gains more than this in chi-square.
_MIN_PROGRESS = 1.0
# A bad fit always gets a warm start for which 1 - correlation is below this share of the
# lowest that it has tried.
_CLOSER_RESEMBLANCE = 0.5
# The most fits that are offered as warm starts at once, since all pairs are compared.
_MAX_NEW_WARM_STARTS = 256
# The most single-curve searches for one curve, if it keeps a clear pattern.
_MAX_SEARCHES_PER_CURVE = 3
# A symmetric solution replaces a fit unless it is higher by this much in chi-square.
_TIE = 0.05


class SharedKnowledge(NamedTuple):
    """What the first blocks of a call pass on to the rest."""

    warm_starts: WarmStarts
    layout: Layout  # in which the model can be called
    credit: Credit  # for single-curve searches
    symmetries: Symmetries | None  # None until a good fit has been examined


class Solved(NamedTuple):
    """The result of a block."""

    records: np.ndarray
    failure: Failure | None  # the first exception that ended a curve's fit
    knowledge: SharedKnowledge | None = None


def solve(
    setup: Setup, knowledge: SharedKnowledge, block: Block, teaches: bool = False
) -> Solved:
    """Fit a block. If it `teaches` later blocks, the result holds what it has learnt."""
    with np.errstate(all="ignore"):
        lacks_local_start = setup.is_local and np.isnan(block.starts).any()
        if lacks_local_start or not setup.is_lockstep:
            return _one_by_one(setup, block, knowledge._replace(layout=Layout.PLAIN))
        while True:
            try:
                return BlockSearch(setup, block, knowledge).run(teaches)
            except BroadcastError:  # begin again, with a simpler way to call the model
                knowledge = knowledge._replace(layout=Layout(knowledge.layout + 1))


def _fit_alone(setup: Setup, block: Block, row: int, seed: int) -> Solution | Failure:
    """Fit one curve as `fit` would. An exception in the model ends only this curve."""
    try:
        return setup.solve_curve(block, row, seed)
    except Exception as error:
        if isinstance(error, NotCompilable) or not is_model_failure(error):
            raise
        vars(error).pop("cqdds_result", None)
        return Failure(error, Cause.RAISED)


def _one_by_one(setup: Setup, block: Block, knowledge: SharedKnowledge) -> Solved:
    count, dim = block.starts.shape
    found, failure = records.blank(count, dim, Ending.FAILED), None
    for row in range(count):
        if isinstance(result := _fit_alone(setup, block, row, setup.seed), Failure):
            failure = failure or result
        elif result.success:
            ending = Ending.DOUBTFUL if result.is_doubtful else Ending.CONVERGED
            values, covariance = result.values[None], result.covariance[None]
            [found[row]] = records.filled(
                values, covariance, np.ones(1), result.chi2, result.dof, ending
            )
            _note_counts(found[row], result)
    return Solved(found, failure, knowledge)


def _note_counts(record: np.ndarray, result: Solution) -> None:
    assert result.errors is not None
    record["is_at_zero_count"] = result.errors.is_at_zero_count
    record["has_impossible_count"] = result.errors.has_impossible_count


class BlockSearch:
    """The three stages, for one block. `rows` are the indices of curves in the block."""

    def __init__(self, setup: Setup, block: Block, knowledge: SharedKnowledge) -> None:
        self._setup, self._block = setup, block
        self._warm_starts, self._layout, credit, self._symmetries = knowledge
        self._credit = credit.copy()
        self._failure: Failure | None = None
        self._lockstep = Lockstep(setup, block, self._layout)
        count = len(block.starts)
        self._best = BestFits(setup, self._lockstep, count)

        # These have an entry for each curve.
        self._is_unshared = np.zeros(count, bool)  # its fit may yet become a warm start
        self._searches = np.zeros(count, int)  # single-curve searches
        self._fruitless = np.zeros(count, int)  # warm starts since its last progress
        # The warm starts that it has tried, and its highest correlation with those.
        self._has_tried = np.zeros((count, len(self._warm_starts.values)), bool)
        self._best_correlation = np.full(count, -np.inf)
        self._ruled_out = np.zeros(count, int)  # the warm starts not worth a try

    def run(self, teaches: bool) -> Solved:
        self._descend_from_guesses()
        while True:
            while not self._setup.is_local and self._descend_from_warm_starts():
                pass
            if (row := self._next_to_search()) is None:
                break
            symptom = Symptom(self._best.symptoms[row])
            self._credit.record(symptom, self._search_single_curve(row))
        best = self._best
        self._align_with_starts()
        if self._setup.compiled is not None:
            confirm_tape(self._lockstep, best.fits, best.is_unsettled)
        elif self._layout != Layout.PLAIN:
            negligible = ROUNDING_SHARE * best.variations
            confirm_broadcasting(self._lockstep, best.fits, negligible)
        found = best.records(*self._left_in_doubt())
        if not teaches:
            return Solved(found, self._failure)
        self._share_fits()
        credit = self._credit.passed_on()
        learnt = SharedKnowledge(
            self._warm_starts, self._layout, credit, self._symmetries
        )
        return Solved(found, self._failure, learnt)

    def _descend_from_guesses(self) -> None:
        """Stage 1, for the curves with a start for every parameter."""
        starts, best = self._block.starts, self._best
        if len(rows := np.flatnonzero(~np.isnan(starts).any(axis=1))):
            is_brief = len(self._warm_starts.values) > 0 and not self._setup.is_local
            best.replace(rows, self._lockstep.descend(rows, starts[rows], is_brief))
            best.mark_guessed(rows)
            self._is_unshared[rows] = True

    def _descend_from_warm_starts(self) -> bool:
        """Stage 2: one descent for each curve that is due one. Return whether any was."""
        best, free = self._best, self._setup.free
        rows, entries = self._choose_warm_starts()
        if not len(rows):
            return False
        # Fixed values override a warm start. So does a partial guess, the first time.
        given = self._block.starts[rows]
        overrides = ~np.isnan(given)
        has_descended = (best.fits["cost"][rows] < np.inf) | (self._fruitless[rows] > 0)
        overrides[np.ix_(has_descended, free)] = False
        uses_guess = overrides[:, free].any(axis=1)
        starts = np.where(overrides, given, self._warm_starts.values[entries])
        fits = self._lockstep.descend(rows, starts, is_brief=best.lacks_signal[rows])
        is_kept, gains = best.offer(rows, fits)
        best.mark_guessed(rows[uses_guess])
        self._is_unshared[rows] |= is_kept
        self._has_tried[rows, entries] = ~uses_guess
        has_progressed = gains > _MIN_PROGRESS
        self._fruitless[rows] = np.where(has_progressed, 0, self._fruitless[rows] + 1)
        return True

    def _choose_warm_starts(self) -> tuple[Indices, Indices]:
        """The curves that are due a descent, and the closest untried entry for each."""
        best = self._best
        is_wanting = best.is_unsettled | best.has_pattern
        # A slight pattern is nearly always chance, so any stored starts will do for it.
        if (best.is_unsettled if len(self._warm_starts.values) else is_wanting).any():
            self._share_fits()
        count = len(self._warm_starts.values)
        if not len(rows := np.flatnonzero(is_wanting & (self._ruled_out < count))):
            return rows, rows
        first = self._ruled_out[rows].min()
        correlations = self._warm_starts.correlations(self._lockstep.costs.y[rows], first)
        correlations[self._has_tried[rows, first:count]] = -np.inf
        entries, highest = first + correlations.argmax(axis=1), correlations.max(axis=1)
        earlier, fruitless = self._best_correlation[rows], self._fruitless[rows]

        lacks_signal = best.lacks_signal[rows]
        is_bad = best.is_bad[rows] & ~lacks_signal
        allowed = np.where(is_bad, _WARM_STARTS_FOR_BAD_FIT, 1)
        has_tries_left = (fruitless < allowed) & ~(
            lacks_signal & best.has_converged[rows]
        )
        is_much_closer = is_bad & (1 - highest < _CLOSER_RESEMBLANCE * (1 - earlier))
        # With its height and offset adjusted, an entry explains the share correlation².
        predicted = best.gains(rows, best.variations[rows] * (1 - highest**2))
        is_promising = (highest > np.maximum(earlier, 0)) & _are_significant(predicted)
        is_due = (highest > -np.inf) & (has_tries_left | is_much_closer | is_promising)
        self._best_correlation[rows[is_due]] = np.maximum(earlier, highest)[is_due]
        self._ruled_out[rows] = np.where(is_due, 0, count)
        return rows[is_due], entries[is_due]

    def _share_fits(self) -> None:
        """Add the new fits that seem right to the warm starts.

        Once searches have failed to remove clear patterns, those are taken to belong to
        the data, and any fit that is not doubtful will do.
        """
        best, stored = self._best, self._warm_starts
        expects_patterns = not self._credit.allows()[Symptom.CLEAR_PATTERN]
        is_acceptable = ~best.is_doubtful() if expects_patterns else ~best.is_bad
        seems_right = (is_acceptable & ~best.lacks_signal) | (self._searches > 0)
        rows = np.flatnonzero(self._is_unshared & seems_right & best.has_converged)
        self._is_unshared[rows] = False
        if len(rows) and len(stored.values) < stored.capacity:
            stride = math.ceil(len(rows) / _MAX_NEW_WARM_STARTS)
            rows = rows[::stride]
            values = best.fits["values"][rows]
            curves = self._lockstep.calls.at(rows, values.T)
            self._warm_starts = stored.extended(values, curves)
            if len(self._warm_starts.values) > self._has_tried.shape[1]:
                room = min(stored.capacity, 2 * len(self._warm_starts.values))
                more = room - self._has_tried.shape[1]
                self._has_tried = np.pad(self._has_tried, [(0, 0), (0, more)])

    def _next_to_search(self) -> int | None:
        """The worst of the curves that qualify for stage 3, or None."""
        best, symptoms = self._best, self._best.symptoms
        allowed = np.ones(len(symptoms), int)
        if self._credit.has_paid(Symptom.CLEAR_PATTERN):
            allowed[symptoms == Symptom.CLEAR_PATTERN] = _MAX_SEARCHES_PER_CURVE
        qualifies = self._credit.allows()[symptoms] & (self._searches < allowed)
        # A single fit also trusts a guess that leaves no symptom.
        qualifies &= ~(best.is_guessed & (symptoms == Symptom.NONE))
        if self._setup.is_local:
            qualifies &= symptoms == Symptom.NO_FIT
        if not len(rows := np.flatnonzero(qualifies)):
            return None
        # The last key ranks first. Among equals, a strong signal makes the best start.
        # If the noise is large, what is unexplained measures that, and not the misfit.
        is_weak = symptoms == Symptom.WEAK_SIGNAL
        misfits = np.where(is_weak, best.fits["patterned"], best.unexplained)
        keys = best.variations, misfits, -self._searches, -symptoms.astype(int)
        return int(rows[np.lexsort([key[rows] for key in keys])[-1]])

    def _left_in_doubt(self) -> tuple[Mask, Mask]:
        """The fits of signals, and those of noise, that a search might have improved."""
        symptoms = self._best.symptoms
        # A linear model has one minimum, and method="local" asks for no other.
        is_linear = self._lockstep.calls.is_linear.all() and self._setup.loss is None
        may_gain = (self._searches == 0) & (not is_linear and not self._setup.is_local)
        is_suspect = self._credit.suspects()[symptoms]
        return may_gain & is_suspect, may_gain & (symptoms == Symptom.NO_SIGNAL)

    def _align_with_starts(self) -> None:
        """Order like terms as the start does, and bring angles near theirs."""
        best, setup, starts = self._best, self._setup, self._block.starts
        rows = np.flatnonzero(best.has_converged)
        if self._symmetries is None and not best.lacks_signal[rows].all():
            keys = best.unexplained, ~best.is_proper, best.lacks_signal
            row = rows[np.lexsort([key[rows] for key in keys])[0]]
            calls, point = self._lockstep.calls, best.fits["values"][row]
            model = partial(
                _where_finite, calls, row, np.isfinite(calls.plain(row, point))
            )
            self._symmetries = SymmetryFinder(
                model, point, setup.free.tolist(), setup.low, setup.high, calls.precision
            ).find(starts[row])
        if self._symmetries is None or not any(self._symmetries):
            return
        values = best.fits["values"][rows]
        moved = self._symmetries.nearest(values, starts[rows], setup.low, setup.high)
        if (is_moved := (moved != values).any(axis=1)).any():
            rows = rows[is_moved]
            fits = self._lockstep.descend(rows, moved[is_moved], is_brief=True)
            is_tied = fits["has_converged"] & (best.gains(rows, fits["cost"]) > -_TIE)
            best.replace(rows[is_tied], fits[is_tied], keeps_guess=True)

    def _search_single_curve(self, row: int) -> bool:
        """Stage 3 for one curve. Return whether that clearly improved an earlier fit."""
        best, rows = self._best, np.array([row], np.intp)
        seed = self._setup.seed + int(self._searches[row])
        self._searches[row] += 1
        # After a global search, only a much closer warm start is worth a descent.
        self._fruitless[row] = _WARM_STARTS_FOR_BAD_FIT
        self._is_unshared[row], self._ruled_out[row] = True, 0
        if isinstance(result := _fit_alone(self._setup, self._block, row, seed), Failure):
            if isinstance(result.error, WrongShape) and not len(self._warm_starts.values):
                raise result.error  # no curve has a fit, and none will get one
            self._failure = self._failure or result
            return False
        if not result.success:
            return False
        fits = self._as_lockstep_fit(row, result)
        if not best.has_converged[row]:
            best.replace(rows, fits)
            return not best.lacks_signal[row]
        lacked_only_errors = best.is_slight[row] and not best.is_proper[row]
        _, [gain] = best.offer(rows, fits)
        is_significant = is_preferred(gain, True) and not best.lacks_signal[row]
        return bool(is_significant or (lacked_only_errors and best.is_proper[row]))

    def _as_lockstep_fit(self, row: int, result: Solution) -> np.ndarray:
        """A single fit's result, in the form in which `BestFits` takes one."""
        fits = self._lockstep.evaluate(np.array([row], np.intp), result.values[None])
        variance = self._setup.likelihood.unit(result.chi2, result.dof)
        fits["inverse"] = result.covariance / (variance if 0 < variance < np.inf else 1.0)
        fits["has_converged"] = fits["cost"] < np.inf
        fits["rank"] = self._lockstep.costs.points[row] - result.dof
        _note_counts(fits, result)
        return fits


def _are_significant(gains: Floats) -> Mask:
    return are_preferred(gains, np.ones(len(gains), bool), np.zeros(len(gains)))


def _where_finite(calls: Calls, row: int, is_finite: Mask, point: Floats) -> Floats:
    """The model for one curve, without the missing points at which it has no value."""
    return calls.plain(row, point)[is_finite]
