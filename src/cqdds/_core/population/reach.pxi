"""How far each variable in loose bounds must move, for its effect to show in the noise.

A start gives a poor scale, and none at all if it is zero. In too small a window the
search would see only noise. So each such variable is probed both ways, ever farther.
"""

cimport cython
from libc.math cimport INFINITY, fabs

from cqdds._core.schedule cimport Domain
from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport copy_row

# The probes go out by this factor, for at most so many rounds.
cdef double REACH_FACTOR = 8.0
cdef Py_ssize_t REACH_ROUNDS = 8
# An effect of this many deviations is no chance, though the deviation is a rough one.
cdef double CLEAR_EFFECT = 8.0


@cython.final
cdef class Reach:
    def __init__(self, State state, Domain domain, const double[::1] start) -> None:
        self.domain, self.start = domain, start
        self.lengths, self.trying = state.reals("reach.lengths", (2, domain.dim))
        self.pending = state.index_row("reach.pending", domain.dim, domain.dim)
        state.count("reach.count", &self.count, 0, 0, domain.dim)
        state.count("reach.rounds", &self.rounds, 0)

    cdef void begin(self, Py_ssize_t most) noexcept nogil:
        """Take up at most so many variables whose bounds look loose at the start."""
        cdef Py_ssize_t j
        self.count = self.rounds = 0
        for j in range(self.domain.dim):
            if self.count < most and self.domain.uninformativeness(j, self.start[j]) > 0:
                self.pending[self.count] = j
                self.trying[j] = max(fabs(self.start[j]), self.domain.typical[j])
                self.count += 1

    cdef void write(self, Py_ssize_t place, double* x) noexcept nogil:
        cdef Py_ssize_t j = self.pending[min(place >> 1, self.domain.dim - 1)]
        copy_row(x, &self.start[0], self.domain.dim)
        x[j] += self.trying[j] if place & 1 else -self.trying[j]

    cdef void learn(
        self, const double[::1] costs, double start_cost, double deviation
    ) noexcept nogil:
        """A variable is done when its effect shows, a probe fails, or at its limits."""
        cdef Py_ssize_t pair, j, kept = 0
        cdef double effect
        self.rounds += 1
        for pair in range(min(self.count, costs.shape[0] >> 1)):
            j = self.pending[pair]
            effect = max(
                fabs(costs[2 * pair] - start_cost), fabs(costs[2 * pair + 1] - start_cost)
            )
            if effect >= CLEAR_EFFECT * deviation:
                self.lengths[j] = self.trying[j] if effect < INFINITY else 0.0
            elif (
                self.rounds < REACH_ROUNDS
                and self.trying[j] < self.domain.high[j] - self.domain.low[j]
            ):
                self.pending[kept], self.trying[j] = j, REACH_FACTOR * self.trying[j]
                kept += 1
        self.count = kept

    cdef void widen(self, double* low, double* width) noexcept nogil:
        """Make a window reach that far each way from its middle, within the bounds."""
        cdef double half, more, high
        cdef Py_ssize_t j
        for j in range(self.domain.dim):
            half, more = 0.5 * self.domain.is_integer[j], self.lengths[j] - 0.5 * width[j]
            if more > 0:
                high = min(self.domain.high[j] + half, low[j] + width[j] + more)
                low[j] = max(self.domain.low[j] - half, low[j] - more)
                width[j] = high - low[j]
