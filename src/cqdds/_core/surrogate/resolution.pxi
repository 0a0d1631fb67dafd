"""Avoiding points that a user's rounding would turn into ones that are already known.

A rig or an input file may accept only a grid of settings. The largest change that the
user has made to each variable estimates half of that grid's spacing. A proposal within
that of a known point, in every variable, is moved at random until it is not.
"""

cimport cython
from libc.math cimport fabs

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.schedule cimport Domain, History

# A proposal is moved at most this many times, each time further.
cdef Py_ssize_t MOST_MOVES = 30


@cython.final
cdef class Resolution:
    cdef Domain domain
    cdef History history
    cdef double[::1] half_spacings, proposal, draws

    def __init__(self, State state, Domain domain, History history) -> None:
        self.domain, self.history = domain, history
        self.half_spacings = state.row("half_spacings", domain.dim)
        self.proposal, self.draws = state.scratch(domain.dim), state.scratch(domain.dim)

    cdef void learn(self, const double* proposed, const double* run) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.domain.dim):
            self.half_spacings[j] = max(self.half_spacings[j], fabs(run[j] - proposed[j]))

    cdef bint is_within(
        self, const double* x, const double* rows, Py_ssize_t count, double factor
    ) noexcept nogil:
        """Whether x is within `factor` half spacings of one of some points."""
        cdef Py_ssize_t i, j, dim = self.domain.dim
        for i in range(count):
            for j in range(dim):
                if fabs(x[j] - rows[i * dim + j]) > factor * self.half_spacings[j]:
                    break
            else:
                return True
        return False

    cdef void make_new(
        self, double* x, const double* pending, Py_ssize_t pending_count
    ) noexcept nogil:
        cdef Py_ssize_t j, move
        cdef double* draws = &self.draws[0]
        copy_row(&self.proposal[0], x, self.domain.dim)
        for move in range(1, MOST_MOVES + 1):
            # Pending points are not rounded yet, so they may be a whole spacing away.
            if not (
                self.is_within(x, &self.history.points[0, 0], self.history.count, 1.1)
                or self.is_within(x, pending, pending_count, 2.0)
            ):
                return
            self.domain.stream.fill_normal(draws, self.domain.dim)
            for j in range(self.domain.dim):
                x[j] = self.proposal[j] + 0.5 * move * self.half_spacings[j] * draws[j]
            self.domain.repair(x)
