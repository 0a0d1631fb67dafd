"""The test for a cost that is unbounded below.

When the best point is far out toward a missing bound, the test follows the ray through
it. The large variables are multiplied by 2, then by 4, 16, 256 and so on, for as long as
the cost falls. If they approach the limit that stands in for the bound, the schedule ends
the run. Multiplying by a power of two is exact, so the point stays in its valley or on
its constraint.

Magnitudes here are multiples of a variable's typical magnitude, or of 1 if that is less.
"""

cimport cython
from libc.math cimport fabs

from cqdds._core.base cimport State
from cqdds._core.schedule cimport Domain

# The test begins when a variable's magnitude exceeds this.
cdef double FAR_MAGNITUDE = 1e6
# The variables whose magnitudes exceed this are multiplied, and the others stay.
cdef double MOVING_MAGNITUDE = 10.0
# The multiplier is squared after each success, up to 2^32.
cdef double LARGEST_FACTOR = 4294967296.0
# While a search is running, the test is repeated whenever the magnitude has grown by
# this factor.
cdef double RETEST_GROWTH = 100.0


@cython.final
cdef class UnboundednessTest:
    cdef Domain domain
    cdef double factor            # the next multiplier, or 0 if no test is running
    cdef double tested_magnitude  # that of the best point when the last test began
    cdef Py_ssize_t is_awaiting   # a point of the test is being evaluated

    def __init__(self, State state, Domain domain) -> None:
        self.domain = domain
        state = state.within("unboundedness.")
        state.real("factor", &self.factor, 0)
        state.real("tested_magnitude", &self.tested_magnitude, 0)
        state.count("is_awaiting", &self.is_awaiting, False, 0, 1)

    def far_variable(self, const double[::1] x):
        """The variable furthest toward a missing bound, or None if none is far out."""
        largest, j = max([(self.magnitude(j, x[j]), j) for j in range(self.domain.dim)])
        return j if largest > FAR_MAGNITUDE else None

    cdef inline bint is_running(self) noexcept nogil:
        return self.factor != 0

    cdef double magnitude(self, Py_ssize_t j, double x) noexcept nogil:
        """That of variable j, or 0 if it has a bound on that side."""
        if not self.domain.is_open(j, x):
            return 0.0
        return fabs(x) / max(1.0, self.domain.typical[j])

    cdef void consider(self, const double* best, bint has_search_ended) noexcept nogil:
        """Begin a test if the best point is far enough out."""
        cdef double largest = 0.0
        cdef Py_ssize_t j
        for j in range(self.domain.dim):
            largest = max(largest, self.magnitude(j, best[j]))
        cdef bint is_due = (
            has_search_ended or largest > RETEST_GROWTH * self.tested_magnitude
        )
        if is_due and largest > FAR_MAGNITUDE and not self.is_running():
            self.factor = 2.0
            self.tested_magnitude = largest

    cdef bint write(self, const double* best, double* x) noexcept nogil:
        """Write the test's next point, or return False if it has none."""
        cdef Py_ssize_t j
        if self.is_awaiting or not self.is_running():
            return False
        for j in range(self.domain.dim):
            x[j] = best[j]
            if self.magnitude(j, best[j]) > MOVING_MAGNITUDE:
                x[j] *= self.factor
        if self.domain.repair(x) != 0:  # the ray leaves the linear constraints
            self.factor = 0.0
            return False
        self.is_awaiting = True
        return True

    cdef void observe(self, bint is_new_best) noexcept nogil:
        self.is_awaiting = False
        if is_new_best:
            self.factor = min(LARGEST_FACTOR, self.factor * self.factor)
        else:
            self.factor = 0.0
