"""The evidence that the incumbent is the global minimum, which ends a run with no budget.

On a smooth cost, descents from independent starts decide. The evidence is conclusive if

- enough of them, and a large enough share of all, have ended at the incumbent (Snyman and
  Fatti, 1987);
- they have found so few distinct minima that no other is expected (Boender and Rinnooy
  Kan, 1987);
- enough have ended at the incumbent that a lower minimum would need a far smaller
  basin to have been missed; or
- the incumbent's cost is zero, which is the least possible for a misfit and is seldom
  chance, and enough descents have found nothing lower.

N descents all miss a basin that holds the fraction p of the starts with probability
(1 - p)^N. A cost that has shown several minima is likely to have small basins too, so the
first three rules need more descents for each distinct cost at which one has converged.
They need the most if the incumbent has copies (symmetry.pxi).

On a rough or rugged cost, descents say little. There each search that finds the incumbent
again casts a vote, and the votes must come from at least two kinds of search.
"""

cimport cython
from libc.math cimport NAN, fabs

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp
from cqdds._core.inline.rows cimport fill_row
from cqdds._core.schedule cimport (
    CONVERGED,
    JOINED,
    STALLED,
    Archive,
    Context,
    Summary,
    Tuning,
)

# Minima are told apart by their costs, of which the latest this many are remembered.
cdef Py_ssize_t COSTS_KEPT = 12
# Two descents have found one minimum if their costs differ by at most this fraction
# of their height above the incumbent, plus SAME_COST times their magnitude.
cdef double SAME_HEIGHT = 1e-3
# The relative accuracy of a converged cost.
cdef double SAME_COST = 1e-9
# A search that ends further than this from the incumbent (`Domain.distance`) shows that
# there are other basins, and counts against the votes.
cdef double ELSEWHERE = 1e-2
# A descent that ends elsewhere cancels this much of a vote. Any other search, being far
# more thorough, cancels all the votes.
cdef double DESCENT_DISSENT = 0.25
# Basins shrink as variables are added. So an incumbent with copies needs this many
# descents for each variable, and at least the tuned `most_descents`.
cdef double COPIES_DESCENTS_PER_VARIABLE = 4.5
# The limit of that number. Once the archive's 64 minima are full, descents are abandoned
# early, and their costs would count as new minima.
cdef double MOST_COPIES_DESCENTS = 62.0
# One kind of search can be misled in the same way each time, so it supplies at most this
# fraction of the votes that are needed.
cdef double MOST_OF_ONE_KIND = 2 / 3.0


@cython.final
cdef class Evidence:
    cdef Context context
    cdef const Tuning* tuning
    cdef Archive archive
    cdef SymmetryTest symmetry

    cdef Py_ssize_t converged     # the descents that reached a minimum
    cdef Py_ssize_t stalled       # those that stalled at a feasible point
    cdef Py_ssize_t descents      # those from independent starts
    cdef Py_ssize_t hits          # those of the latter that ended at the incumbent
    cdef Py_ssize_t minima        # the distinct costs at which descents have ended
    cdef Py_ssize_t sure_minima   # those of them at which the descent had converged
    cdef double[::1] final_costs  # a ring buffer of the latest distinct costs
    cdef Py_ssize_t is_zero       # the incumbent's cost is zero
    cdef double[::1] votes        # for the incumbent, from each row of the table

    def __init__(self, State state, Context context, Py_ssize_t rows) -> None:
        self.context, self.archive = context, context.archive
        self.tuning = &context.tuning
        state = state.within("evidence.")
        self.symmetry = SymmetryTest(state, context)
        state.count("converged", &self.converged, 0)
        state.count("stalled", &self.stalled, 0)
        state.count("descents", &self.descents, 0)
        state.count("hits", &self.hits, 0)
        state.count("minima", &self.minima, 0)
        state.count("sure_minima", &self.sure_minima, 0)
        state.count("is_zero", &self.is_zero, False, 0, 1)
        self.final_costs = state.row("final_costs", COSTS_KEPT)
        fill_row(&self.final_costs[0], NAN, COSTS_KEPT)
        self.votes = state.row("votes", rows)

    cdef bint is_smooth(self) noexcept nogil:
        return looks_smooth(self.converged, self.stalled)

    cdef bint descents_agree(self) noexcept nogil:
        """Whether they agree so well that a few more may be conclusive."""
        if self.is_zero:
            return True
        if not (self.is_smooth() and self.archive.is_minimum):
            return False
        cdef bint has_few_minima = self.minima <= self.tuning.few_minima
        cdef bint has_many_hits = self.hits >= self.tuning.hit_share * self.descents
        return has_few_minima or has_many_hits

    cdef void add_descent(
        self, const Summary* summary, bint is_independent
    ) noexcept nogil:
        cdef bint is_at_incumbent = summary.is_repeat or summary.is_new_incumbent
        cdef double cost = self.archive.cost if summary.is_repeat else summary.cost
        if summary.reason == CONVERGED or summary.reason == JOINED:
            self.converged += 1
        elif summary.reason == STALLED and summary.violation == 0:
            self.stalled += 1
        cdef bint is_counted = summary.is_repeat and self.minima > 0
        if not is_counted and not self.has_seen(cost, summary.accuracy):
            self.final_costs[self.minima % COSTS_KEPT] = cost
            self.minima += 1
            if summary.reason == CONVERGED:
                self.sure_minima += 1
        self.symmetry.add_descent(summary)
        if is_at_incumbent and summary.is_zero:
            self.is_zero = True
        if is_independent:
            self.descents += 1
            if is_at_incumbent:
                self.hits += 1

    cdef bint has_seen(self, double cost, double accuracy) noexcept nogil:
        """Whether a recent descent ended at this cost."""
        cdef double tolerance = SAME_HEIGHT * fabs(cost - self.archive.cost) + max(
            SAME_COST * fabs(cost), accuracy
        )
        cdef Py_ssize_t i
        for i in range(COSTS_KEPT):
            if fabs(cost - self.final_costs[i]) <= tolerance:
                return True
        return False

    cdef void add_vote(self, const Summary* summary, bint is_descent) noexcept nogil:
        """Count an independent search that did not improve on the incumbent."""
        cdef Py_ssize_t row = summary.row
        cdef const double* incumbent = &self.archive.point[0]
        if summary.is_repeat:
            # A search whose cost never changed was on a plateau, and confirms nothing.
            if summary.cost != summary.first_cost:
                self.votes[row] += 1
        elif self.context.domain.distance(summary.point, incumbent) > ELSEWHERE:
            if is_descent:
                self.votes[row] = max(0.0, self.votes[row] - DESCENT_DISSENT)
            else:
                self.clear_votes()

    cdef void on_new_incumbent(self) noexcept nogil:
        self.hits = 0
        self.is_zero = False
        self.clear_votes()

    cdef void clear_votes(self) noexcept nogil:
        fill_row(&self.votes[0], 0.0, self.votes.shape[0])

    cdef double support(self) noexcept nogil:
        """The votes for the incumbent, as a fraction of those that are needed."""
        cdef double share = 0.0
        cdef Py_ssize_t row
        for row in range(self.votes.shape[0]):
            share += min(MOST_OF_ONE_KIND, self.votes[row] / self.tuning.required_votes)
        return share

    cdef bint has_enough_descents(self) noexcept nogil:
        cdef double needed = self.tuning.required_hits * self.sure_minima
        cdef double most = self.tuning.most_descents
        if self.symmetry.is_undecided():
            return False
        if self.symmetry.stage == SEPARATE_COPIES:
            needed = COPIES_DESCENTS_PER_VARIABLE * self.archive.dim
            return self.descents >= clamp(needed, most, MOST_COPIES_DESCENTS)
        return self.descents >= min(needed, most)

    cdef bint is_conclusive(self) noexcept nogil:
        cdef bint has_seen_all = (
            expected_unseen_minima(self.minima, self.descents) < self.tuning.unseen_minima
        )
        cdef bint is_dominant = self.hits >= max(
            self.tuning.required_hits, self.tuning.hit_share * self.descents
        )
        if self.is_zero and self.descents >= self.tuning.required_hits:
            return True
        if self.has_enough_descents():
            if self.descents_agree() and (has_seen_all or is_dominant):
                return True
            if self.hits >= self.tuning.ample_hits and self.is_smooth():
                return True
        return self.support() > 0.999  # that is 1, but for rounding
