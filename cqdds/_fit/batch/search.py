"""The search for the best fit of each curve in a block.

Effort goes only where the residuals call for it, in three stages of rising cost.

1. All curves descend in lockstep from the user's guess.
2. A curve whose fit is unsettled descends again from warm starts: the fits of the other
   curves that resemble it most.
3. The worst curve gets a single-curve search, which is the global search of `fit`. Its
   result becomes a warm start, and stage 2 runs again.

A single-curve search costs far more than a descent. A curve that has no fit
at all is owed one. All others draw on a credit, which rises when a search improves a fit
and falls when it does not. So if the model simply does not suit the data, a few fruitless
searches end the attempts. The credit decides which curves qualify:

- above its initial value, those with any pattern, and those with a clear one repeatedly;
- above 0, those whose fit is unsettled;
- at 0, only those with a clear pattern;
- below 0, none.
"""

import math
from typing import NamedTuple

import numpy as np

from cqdds._core.fitting import is_preferred
from cqdds._engine.failures import is_model_failure
from cqdds._fit.batch import records
from cqdds._fit.batch.best_fits import BestFits, Mask
from cqdds._fit.batch.calls import BroadcastError, Layout
from cqdds._fit.batch.lockstep import Lockstep
from cqdds._fit.batch.records import Ending
from cqdds._fit.batch.setup import Setup
from cqdds._fit.batch.stack import Block, Indices
from cqdds._fit.batch.warm_starts import WarmStarts
from cqdds._fit.solution import Solution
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

# The credit for single-curve searches with which a call begins. A fruitless one costs 1.
INITIAL_CREDIT = 4
# The credit that a search earns by improving a fit.
_REWARD = 2
# The most single-curve searches for one curve.
_MAX_SEARCHES_PER_CURVE = 3


class SharedKnowledge(NamedTuple):
    """What the first blocks of a call pass on to the rest."""

    warm_starts: WarmStarts
    layout: Layout  # in which the model can be called
    credit: int  # for single-curve searches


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
        if not is_model_failure(error):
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
                values, covariance, result.chi2, result.dof, ending
            )
    return Solved(found, failure, knowledge)


class BlockSearch:
    """The three stages, for one block. `rows` are the indices of curves in the block."""

    def __init__(self, setup: Setup, block: Block, knowledge: SharedKnowledge) -> None:
        self._setup, self._block = setup, block
        self._warm_starts, self._layout, self._credit = knowledge
        self._failure: Failure | None = None
        self._lockstep = Lockstep(setup, block, self._layout)
        count, dim = block.starts.shape
        self._best = BestFits(self._lockstep, count, dim, len(setup.free))

        # These have an entry for each curve.
        self._is_unshared = np.zeros(count, bool)  # its fit may yet become a warm start
        self._searches = np.zeros(count, int)  # single-curve searches
        self._fruitless = np.zeros(count, int)  # warm starts since its last progress
        # The warm starts that it has tried, and its highest correlation with those.
        self._has_tried = np.zeros((count, self._warm_starts.capacity), bool)
        self._best_correlation = np.full(count, -np.inf)

    def run(self, teaches: bool) -> Solved:
        self._descend_from_guesses()
        while True:
            while not self._setup.is_local and self._descend_from_warm_starts():
                pass
            if (row := self._next_to_search()) is None:
                break
            is_owed = self._is_owed_search()[row]
            has_improved = self._search_single_curve(row)
            if not is_owed:
                self._credit += _REWARD if has_improved else -1
        found = self._best.records(self._setup.likelihood)
        if not teaches:
            return Solved(found, self._failure)
        self._share_fits()
        # Every later block starts with this credit, so it is kept moderate.
        credit = min(max(0, self._credit), INITIAL_CREDIT + _REWARD)
        learnt = SharedKnowledge(self._warm_starts, self._layout, credit)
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
        fits = self._lockstep.descend(rows, starts, is_brief=False)
        is_kept, gains = best.offer(rows, fits)
        best.mark_guessed(rows[uses_guess])
        self._is_unshared[rows] |= is_kept
        self._has_tried[rows, entries] = ~uses_guess
        has_progressed = gains > _MIN_PROGRESS
        self._fruitless[rows] = np.where(has_progressed, 0, self._fruitless[rows] + 1)
        return True

    def _choose_warm_starts(self) -> tuple[Indices, Indices]:
        """The curves that are due a descent, and the closest untried entry for each."""
        if len(rows := np.flatnonzero(self._best.is_unsettled | self._best.has_pattern)):
            self._share_fits()
        if not len(rows) or not (count := len(self._warm_starts.values)):
            return rows[:0], rows[:0]
        correlations = self._warm_starts.correlations(self._lockstep.costs.y[rows])
        correlations[self._has_tried[rows, :count]] = -np.inf
        entries = correlations.argmax(axis=1)
        highest = correlations[np.arange(len(rows)), entries]
        earlier, is_bad = self._best_correlation[rows], self._best.is_bad[rows]

        allowed = np.where(is_bad, _WARM_STARTS_FOR_BAD_FIT, 1)
        has_tries_left = self._fruitless[rows] < allowed
        is_much_closer = 1 - highest < _CLOSER_RESEMBLANCE * (1 - earlier)
        has_untried_entry = highest > -np.inf
        is_due = has_untried_entry & (has_tries_left | (is_bad & is_much_closer))
        self._best_correlation[rows[is_due]] = np.maximum(earlier, highest)[is_due]
        return rows[is_due], entries[is_due]

    def _share_fits(self) -> None:
        """Add the new fits that seem right to the warm starts.

        Once the credit is spent, searches have failed to remove the patterns. Those are
        then taken to belong to the data, and any fit that is not doubtful will do.
        """
        best, stored = self._best, self._warm_starts
        is_acceptable = ~best.is_doubtful() if self._credit <= 0 else ~best.is_bad
        seems_right = (is_acceptable & ~best.lacks_signal) | (self._searches > 0)
        rows = np.flatnonzero(self._is_unshared & seems_right & best.has_converged)
        self._is_unshared[rows] = False
        if len(rows) and len(stored.values) < stored.capacity:
            stride = math.ceil(len(rows) / _MAX_NEW_WARM_STARTS)
            values = best.fits["values"][rows[::stride]]
            self._warm_starts = stored.extended(values, self._lockstep.calls.at(values.T))

    def _is_owed_search(self) -> Mask:
        """Whether each curve lacks a fit. Pure noise often has none, and is not owed."""
        lacks_fit = ~self._best.has_converged & ~self._best.lacks_signal
        return np.asarray(lacks_fit & (self._searches == 0))

    def _next_to_search(self) -> int | None:
        """The worst of the curves that qualify for stage 3, or None."""
        best, qualifies = self._best, self._is_owed_search()
        if not self._setup.is_local:
            qualifies |= self._qualifies_on_credit()
        if not len(rows := np.flatnonzero(qualifies)):
            return None
        is_urgent = best.has_clear_pattern | (best.fits["cost"] == np.inf)
        # The last key ranks first. Among equals, a strong signal makes the best start.
        keys = best.variations, best.unexplained, best.is_bad, is_urgent
        return int(rows[np.lexsort([key[rows] for key in keys])[-1]])

    def _qualifies_on_credit(self) -> Mask:
        best, is_unsearched = self._best, self._searches == 0
        if self._credit < 0:
            return np.zeros_like(best.is_bad)
        if self._credit == 0:
            return np.asarray(best.has_clear_pattern & is_unsearched)
        qualifies: Mask = best.is_unsettled & is_unsearched
        if self._credit > INITIAL_CREDIT:
            allowed = np.where(best.has_clear_pattern, _MAX_SEARCHES_PER_CURVE, 1)
            qualifies |= best.has_pattern & (self._searches < allowed)
        return qualifies

    def _search_single_curve(self, row: int) -> bool:
        """Stage 3 for one curve. Return whether that clearly improved an earlier fit."""
        best, rows = self._best, np.array([row])
        seed = self._setup.seed + int(self._searches[row])
        self._searches[row] += 1
        # After a global search, only a much closer warm start is worth a descent.
        self._fruitless[row] = _WARM_STARTS_FOR_BAD_FIT
        self._is_unshared[row] = True
        if isinstance(result := _fit_alone(self._setup, self._block, row, seed), Failure):
            self._failure = self._failure or result
            return False
        if not result.success:
            return False
        fits = self._as_lockstep_fit(row, result)
        if not best.has_converged[row]:
            best.replace(rows, fits)
            return False
        lacked_only_errors = best.is_slight[row] and not best.is_proper[row]
        _, [gain] = best.offer(rows, fits)
        is_significant = is_preferred(gain, is_protected=True)
        return bool(is_significant or (lacked_only_errors and best.is_proper[row]))

    def _as_lockstep_fit(self, row: int, result: Solution) -> np.ndarray:
        """A single fit's result, in the form in which `BestFits` takes one."""
        fits = self._lockstep.evaluate(np.array([row]), result.values[None])
        variance = self._setup.likelihood.unit(result.chi2, result.dof)
        fits["inverse"] = result.covariance / (variance if 0 < variance < np.inf else 1.0)
        fits["has_converged"] = fits["cost"] < np.inf
        fits["rank"] = self._lockstep.costs.points[row] - result.dof
        return fits
