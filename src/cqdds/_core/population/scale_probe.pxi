"""Finds how far each variable must move for its effect to show above the noise.

If a variable's bounds are uninformative, its scale is guessed from its starting value.
That is a poor guide, and none at all if the value is zero. In too small a window, a
search would see only noise. So each such variable is probed at start ± h, with the others
held, and h grows until the cost changes clearly. The search's window is then widened to
reach at least h each way.
"""

cimport cython
from libc.math cimport INFINITY, fabs

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.schedule cimport Domain

# The factor for h from one round of probes to the next.
cdef double PROBE_GROWTH = 8.0
# A variable that has shown no effect after this many rounds keeps its window.
cdef Py_ssize_t MOST_PROBE_ROUNDS = 8
# A change in cost is clear if it is this many standard deviations of the noise. The
# number is large because that deviation is estimated from few repeats.
cdef double CLEAR_EFFECT = 8.0


@cython.final
cdef class ScaleProbe:
    cdef Domain domain
    cdef const double[::1] start  # a view of the search's
    cdef double[::1] scales       # each variable's h that had a clear effect, or 0
    cdef double[::1] steps        # each variable's next h
    cdef Py_ssize_t[::1] pending  # the variables that are still being probed
    cdef Py_ssize_t pending_count
    cdef Py_ssize_t rounds

    def __init__(self, State state, Domain domain, const double[::1] start) -> None:
        self.domain = domain
        self.start = start
        self.scales = state.row("probe.scales", domain.dim)
        self.steps = state.row("probe.steps", domain.dim)
        self.pending = state.index_row("probe.pending", domain.dim, domain.dim)
        state.count("probe.pending_count", &self.pending_count, 0, 0, domain.dim)
        state.count("probe.rounds", &self.rounds, 0)

    cdef void begin(self, Py_ssize_t capacity) noexcept nogil:
        """Choose the variables to probe, as many as fit in a batch of this capacity."""
        cdef Py_ssize_t j
        self.pending_count = self.rounds = 0
        for j in range(self.domain.dim):
            if self.batch_size() + 2 > capacity:
                break
            if self.domain.uninformativeness(j, self.start[j]) > 0:
                self.pending[self.pending_count] = j
                self.steps[j] = max(fabs(self.start[j]), self.domain.typical[j])
                self.pending_count += 1

    cdef inline bint is_pending(self) noexcept nogil:
        return self.pending_count > 0

    cdef inline void cancel(self) noexcept nogil:
        self.pending_count = 0

    cdef inline Py_ssize_t batch_size(self) noexcept nogil:
        return 2 * self.pending_count

    cdef void write(self, Py_ssize_t index, double* x) noexcept nogil:
        """Points 2i and 2i + 1 of a batch move pending variable i down and up."""
        cdef Py_ssize_t j = self.pending[min(index >> 1, self.domain.dim - 1)]
        copy_row(x, &self.start[0], self.domain.dim)
        x[j] += self.steps[j] if index & 1 else -self.steps[j]

    cdef void learn(
        self, const double[::1] costs, double start_cost, double noise_deviation
    ) noexcept nogil:
        """Read a round's costs, and keep pending the variables that need a larger h."""
        cdef Py_ssize_t i, j, kept = 0
        cdef double effect
        cdef bint can_go_farther
        self.rounds += 1
        for i in range(min(self.pending_count, costs.shape[0] >> 1)):
            j = self.pending[i]
            effect = max(
                fabs(costs[2 * i] - start_cost), fabs(costs[2 * i + 1] - start_cost)
            )
            can_go_farther = (
                self.rounds < MOST_PROBE_ROUNDS
                and self.steps[j] < self.domain.high[j] - self.domain.low[j]
            )
            if effect >= CLEAR_EFFECT * noise_deviation:
                # A failed evaluation ends the probing, but gives no scale.
                self.scales[j] = self.steps[j] if effect < INFINITY else 0.0
            elif can_go_farther:
                self.steps[j] *= PROBE_GROWTH
                self.pending[kept] = j
                kept += 1
        self.pending_count = kept

    cdef void widen(self, double* low, double* width) noexcept nogil:
        """Extend a window to each scale either side of its middle, within the bounds."""
        cdef double padding, shortfall, high
        cdef Py_ssize_t j
        for j in range(self.domain.dim):
            shortfall = self.scales[j] - 0.5 * width[j]
            if shortfall > 0:
                # An integer's end values need half a step beyond them.
                padding = 0.5 if self.domain.is_integer[j] else 0.0
                high = min(self.domain.high[j] + padding, low[j] + width[j] + shortfall)
                low[j] = max(self.domain.low[j] - padding, low[j] - shortfall)
                width[j] = high - low[j]
