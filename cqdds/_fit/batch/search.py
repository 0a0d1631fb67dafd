"""The best fit of each curve in a block, with effort where the residuals ask for it.

A curve first descends from its guess. If that leaves room for a better fit, it starts
again from the answers of the curves that look most like it. The last resort is the single
fits' search, and what that finds for one curve is then offered to the others.
"""

import math
from typing import NamedTuple

import numpy as np

from cqdds._core.fitting import is_preferred
from cqdds._engine.failures import is_model_failure
from cqdds._fit.batch import records
from cqdds._fit.batch.calls import BroadcastError, Layout
from cqdds._fit.batch.library import Library
from cqdds._fit.batch.lockstep import Lockstep
from cqdds._fit.batch.records import Ending
from cqdds._fit.batch.setup import Setup
from cqdds._fit.batch.stack import Block, Indices
from cqdds._fit.batch.standings import Mask, Standings
from cqdds._fit.solution import Solution
from cqdds._workers.attempts import Cause, Failure

# The descents without a gain that a curve with a bad fit gets. Others get one.
_PATIENCE = 3
# A curve that lacks a fit is owed a last resort. The others share a credit, which each
# that gains raises and each that does not lowers. Above its start it also buys repeats,
# and searches for the slightest pattern. At 0, a block gets one for a plain pattern.
FIRST_CREDIT, _REWARD = 4, 2
_MOST_RESORTS = 3  # for one curve
_MOST_NEW_ENTRIES = 256


class Knowledge(NamedTuple):
    """What the first curves teach the rest."""

    library: Library
    layout: Layout
    credit: int  # for last resorts


class Solved(NamedTuple):
    records: np.ndarray
    failure: Failure | None  # the first exception that ended a curve's fit
    knowledge: Knowledge | None = None


def solve(
    setup: Setup, knowledge: Knowledge, block: Block, teaches: bool = False
) -> Solved:
    """If the block `teaches` others, its result holds what it has learnt."""
    with np.errstate(all="ignore"):
        is_unguessed = setup.is_local and np.isnan(block.starts).any()
        if is_unguessed or not setup.is_lockstep:
            return _one_by_one(setup, block, knowledge._replace(layout=Layout.PLAIN))
        while True:
            try:
                return Search(setup, block, knowledge).run(teaches)
            except BroadcastError:
                knowledge = knowledge._replace(layout=Layout(knowledge.layout + 1))


def _alone(setup: Setup, block: Block, row: int, seed: int) -> Solution | Failure:
    try:
        return setup.solve_curve(block, row, seed)
    except Exception as error:
        if not is_model_failure(error):
            raise
        vars(error).pop("cqdds_result", None)
        return Failure(error, Cause.RAISED)


def _one_by_one(setup: Setup, block: Block, knowledge: Knowledge) -> Solved:
    count, dim = block.starts.shape
    found, failure = records.blank(count, dim, Ending.FAILED), None
    for row in range(count):
        if isinstance(answer := _alone(setup, block, row, setup.seed), Failure):
            failure = failure or answer
        elif answer.success:
            ending = Ending.DOUBTFUL if answer.is_doubtful else Ending.CONVERGED
            values, covariance = answer.values[None], answer.covariance[None]
            [found[row]] = records.filled(
                values, covariance, answer.chi2, answer.dof, ending
            )
    return Solved(found, failure, knowledge)


class Search:
    def __init__(self, setup: Setup, block: Block, knowledge: Knowledge) -> None:
        self._setup, self._block = setup, block
        self._library, self._layout, self._credit = knowledge
        self._failure: Failure | None = None
        self._lockstep = Lockstep(setup, block, self._layout)
        count, dim = block.starts.shape
        self._best = Standings(self._lockstep, count, dim, len(setup.free))

        self._is_new = np.zeros(count, bool)  # the library has not been offered its fit
        self._resorts = np.zeros(count, int)
        self._fruitless = np.zeros(count, int)  # descents since its last gain
        # The entries that it has started from, and the likeness of the likest.
        self._has_tried = np.zeros((count, self._library.capacity), bool)
        self._likest = np.full(count, -np.inf)

    def run(self, teaches: bool) -> Solved:
        self._follow_guesses()
        while True:
            while not self._setup.is_local and self._borrow():
                pass
            if (row := self._hardest()) is None:
                break
            is_owed = self._is_owed()[row]
            has_gained = self._resort(row)
            if not is_owed:
                self._credit += _REWARD if has_gained else -1
        found = self._best.records(self._setup.likelihood)
        if not teaches:
            return Solved(found, self._failure)
        self._share()
        credit = min(max(0, self._credit), FIRST_CREDIT + _REWARD)
        learnt = Knowledge(self._library, self._layout, credit)
        return Solved(found, self._failure, learnt)

    def _follow_guesses(self) -> None:
        starts, best = self._block.starts, self._best
        if len(rows := np.flatnonzero(~np.isnan(starts).any(axis=1))):
            is_brief = len(self._library.values) > 0 and not self._setup.is_local
            best.replace(rows, self._lockstep.descend(rows, starts[rows], is_brief))
            best.is_guessed[rows], self._is_new[rows] = best.is_sound[rows], True

    def _borrow(self) -> bool:
        """One descent for each curve that is due another. Return whether any was."""
        best, free = self._best, self._setup.free
        rows, choices = self._due_entries()
        if not len(rows):
            return False
        # Fixed values are always honoured, and a partial guess the first time.
        guesses = self._block.starts[rows]
        is_given = ~np.isnan(guesses)
        has_started = (best.ends["cost"][rows] < np.inf) | (self._fruitless[rows] > 0)
        is_given[np.ix_(has_started, free)] = False
        is_guess = is_given[:, free].any(axis=1)
        starts = np.where(is_given, guesses, self._library.values[choices])
        ends = self._lockstep.descend(rows, starts, is_brief=False)
        is_better, gains = best.consider(rows, ends)
        best.is_guessed[rows] |= is_guess & best.is_sound[rows]
        self._is_new[rows] |= is_better
        self._has_tried[rows, choices] = ~is_guess
        self._fruitless[rows] = np.where(gains > 1, 0, self._fruitless[rows] + 1)
        return True

    def _due_entries(self) -> tuple[Indices, Indices]:
        """Those curves, and for each the likest entry that it has not started from."""
        if len(rows := np.flatnonzero(self._best.is_hard | self._best.is_odd)):
            self._share()
        if not len(rows) or not (entries := len(self._library.values)):
            return rows[:0], rows[:0]
        likeness = self._library.likeness(self._lockstep.costs.y[rows])
        likeness[self._has_tried[rows, :entries]] = -np.inf
        choices, is_bad = likeness.argmax(axis=1), self._best.is_bad[rows]
        likest = likeness[np.arange(len(rows)), choices]
        is_due = self._fruitless[rows] < np.where(is_bad, _PATIENCE, 1)
        # A new entry earns a descent if it halves the gap to a perfect likeness.
        is_due |= is_bad & (1 - likest < 0.5 * (1 - self._likest[rows]))
        is_due &= likest > -np.inf
        rows = rows[is_due]
        self._likest[rows] = np.maximum(self._likest[rows], likest[is_due])
        return rows, choices[is_due]

    def _share(self) -> None:
        """Offer the library the new answers that seem right. Once last resorts have
        stopped gaining, a pattern is taken to be the data's own."""
        best, library = self._best, self._library
        is_fair = ~best.is_doubtful() if self._credit <= 0 else ~best.is_bad
        is_good = (is_fair & ~best.is_blank) | (self._resorts > 0)
        rows = np.flatnonzero(self._is_new & is_good & best.has_converged)
        self._is_new[rows] = False
        if len(rows) and len(library.values) < library.capacity:
            stride = math.ceil(len(rows) / _MOST_NEW_ENTRIES)
            values = best.ends["values"][rows[::stride]]
            self._library = library.extended(values, self._lockstep.calls.at(values.T))

    def _is_owed(self) -> Mask:
        """Noise alone often has no minimum, and is not owed a long search for one."""
        lacks_fit = ~self._best.has_converged & ~self._best.is_blank
        return np.asarray(lacks_fit & (self._resorts == 0))

    def _hardest(self) -> int | None:
        """The next for the last resort. Among equals, a strong signal teaches most."""
        best, is_due = self._best, self._is_owed()
        credit = -1 if self._setup.is_local else self._credit
        if credit >= 0:
            is_due |= (best.is_hard if credit else best.is_plain) & (self._resorts == 0)
        if credit > FIRST_CREDIT:
            allowed = np.where(best.is_plain, _MOST_RESORTS, 1)
            is_due |= best.is_odd & (self._resorts < allowed)
        if not len(rows := np.flatnonzero(is_due)):
            return None
        is_urgent = best.is_plain | (best.ends["cost"] == np.inf)
        keys = best.variations, best.unexplained, best.is_bad, is_urgent
        return int(rows[np.lexsort([key[rows] for key in keys])[-1]])

    def _resort(self, row: int) -> bool:
        """Fit one curve on its own. Return whether that clearly bettered its fit."""
        best, rows = self._best, np.array([row])
        seed = self._setup.seed + int(self._resorts[row])
        self._resorts[row] += 1
        self._fruitless[row], self._is_new[row] = _PATIENCE, True
        if isinstance(answer := _alone(self._setup, self._block, row, seed), Failure):
            self._failure = self._failure or answer
            return False
        if not answer.success:
            return False
        ends = self._lockstep.assess(rows, answer.values[None])
        unit = self._setup.likelihood.unit(answer.chi2, answer.dof)
        ends["inverse"] = answer.covariance / (unit if 0 < unit < np.inf else 1.0)
        ends["has_converged"] = ends["cost"] < np.inf
        ends["rank"] = self._lockstep.costs.points[row] - answer.dof
        if not best.has_converged[row]:
            best.replace(rows, ends)
            return False
        lacked_errors = best.is_slight[row] and not best.is_sound[row]
        [gain] = best.consider(rows, ends)[1]
        return bool(is_preferred(gain, True) or (lacked_errors and best.is_sound[row]))
