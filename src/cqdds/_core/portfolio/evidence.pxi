"""What the searches so far say of the problem, and whether there is more to find.

While descents converge, they settle it: if they keep ending at the record (Snyman and
Fatti, 1987), or at so few minima that none should be left (Boender and Rinnooy Kan,
1987). A minimum of exactly zero is seldom chance: it is the floor of a misfit, unless
as many descents find something lower. Otherwise searches of several kinds must find
the record again.
"""

cimport cython
from libc.math cimport NAN, fabs

from cqdds._core.schedule cimport CONVERGED, JOINED, STALLED, Context
from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport fill_row

cdef Py_ssize_t ENDS_KEPT = 12
# Two descents end alike if their costs differ by this share of their height above the
# record, or by this share of their size.
cdef double SAME_HEIGHT = 1e-3
cdef double SAME_LEVEL = 1e-9
# A search that ends this far from the record, relatively, speaks against it.
cdef double ELSEWHERE = 1e-2
# One kind of search is easily fooled in one way, so it has at most this share of the
# votes that are needed. A descent is cheap, and undoes only so much of a vote.
cdef double MOST_OF_ONE_KIND = 2 / 3.0
cdef double SLIGHT = 0.25


@cython.final
cdef class Evidence:
    def __init__(self, State state, Context context, Py_ssize_t rows) -> None:
        self.context, self.archive = context, context.archive
        self.tuning = &context.tuning
        state = state.within("evidence.")
        state.count("smooth", &self.smooth, 0)
        state.count("rough", &self.rough, 0)
        state.count("descents", &self.descents, 0)
        state.count("hits", &self.hits, 0)
        state.count("distinct", &self.distinct, 0)
        state.count("is_root", &self.is_root, False, 0, 1)
        self.ends, self.votes = state.row("ends", ENDS_KEPT), state.row("votes", rows)
        fill_row(&self.ends[0], NAN, ENDS_KEPT)

    cdef bint is_smooth(self) noexcept nogil:
        """Whether descents have been converging, or have yet to show that they do not."""
        return self.rough < 2 + 3 * self.smooth

    cdef bint is_simple(self) noexcept nogil:
        """Whether they agree so well that a few more may settle the matter."""
        cdef bint has_few = self.distinct <= self.tuning.few_minima
        cdef bint has_hits = self.hits >= self.tuning.hit_share * self.descents
        if self.is_root:
            return True
        return (has_few or has_hits) and self.is_smooth() and self.archive.is_minimum > 0

    cdef void note_descent(
        self, const Summary* summary, bint is_independent
    ) noexcept nogil:
        cdef double cost = self.archive.cost if summary.is_repeat else summary.cost
        cdef double slack = SAME_HEIGHT * fabs(cost - self.archive.cost)
        cdef bint is_new = True
        cdef Py_ssize_t i
        self.smooth += summary.reason == CONVERGED or summary.reason == JOINED
        self.rough += summary.reason == STALLED and summary.violation == 0
        for i in range(ENDS_KEPT):
            is_new &= not fabs(cost - self.ends[i]) <= slack + SAME_LEVEL * fabs(cost)
        is_new &= not (summary.is_repeat and self.distinct > 0)
        if is_new:
            self.ends[self.distinct % ENDS_KEPT] = cost
        self.distinct += is_new
        self.is_root |= summary.is_zero and (summary.is_repeat or summary.is_new_incumbent)
        self.descents += is_independent
        self.hits += is_independent and (summary.is_repeat or summary.is_new_incumbent)

    cdef void note_vote(self, const Summary* summary, bint is_cheap) noexcept nogil:
        """Count an independent search's verdict on the record."""
        cdef Py_ssize_t row = summary.row
        cdef const double* record = &self.archive.point[0]
        if summary.is_repeat:
            # One that never left its first plateau has arrived nowhere.
            self.votes[row] += summary.cost != summary.first_cost
        elif self.context.domain.distance(summary.point, record) > ELSEWHERE:
            if is_cheap:
                self.votes[row] = max(0.0, self.votes[row] - SLIGHT)
            else:
                self.forget_votes()

    cdef void note_record(self) noexcept nogil:
        self.hits = self.is_root = 0
        self.forget_votes()

    cdef void forget_votes(self) noexcept nogil:
        fill_row(&self.votes[0], 0.0, self.votes.shape[0])

    cdef double support(self) noexcept nogil:
        """The votes for the record, as a share of those needed."""
        cdef double share = 0.0
        cdef Py_ssize_t row
        for row in range(self.votes.shape[0]):
            share += min(MOST_OF_ONE_KIND, self.votes[row] / self.tuning.agreements)
        return share

    cdef bint is_conclusive(self) noexcept nogil:
        # With N starts and w minima, w (w + 1) / (N - w - 2) are expected to be unseen.
        cdef double minima = self.distinct, spare_starts = self.descents - minima - 2
        cdef bint has_seen_all = (
            minima * (minima + 1) < self.tuning.unseen_minima * spare_starts
        )
        cdef bint is_dominant = self.hits >= max(
            self.tuning.hits, self.tuning.hit_share * self.descents
        )
        if self.is_root and self.descents >= self.tuning.hits:
            return True
        if self.is_simple() and (has_seen_all or is_dominant):
            return True
        return self.support() > 0.999
