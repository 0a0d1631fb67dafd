"""How much of the differences between a generation's costs is noise.

Its most extreme points are evaluated again with the next one. If they were extreme by
chance, they fall back. So two evaluations catch a rare loss anywhere in a generation.
"""

cimport cython
from libc.math cimport INFINITY, fabs

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport square
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.population cimport RETESTS

# Noise rules once it makes this share of the costs' variance.
cdef double RULING_SHARE = 0.25
# The weight of the latest generation in a running mean.
FADING = 0.25
# Noise with this many times the variance of all the costs before it is a rare event.
cdef double SURPRISE = 9.0


@cython.final
cdef class Noise:
    def __init__(self, State state, Py_ssize_t dim) -> None:
        self.points = state.reals("noise.points", (RETESTS, dim))
        self.first_costs = state.row("noise.first_costs", RETESTS)
        state.count("noise.retests", &self.retests, 0, 0, RETESTS)
        state.real("noise.share", &self.share, 0)
        state.real("noise.variance", &self.variance, 0)
        state.real("noise.earlier_variance", &self.earlier_variance, 0)

    cdef void reset(self, bint keeps_share) noexcept nogil:
        self.share, self.retests, self.variance = keeps_share * self.share, 0, INFINITY

    cdef inline bint rules(self) noexcept nogil:
        return self.share > RULING_SHARE

    cdef bint compare(self, const double* costs) noexcept nogil:
        """Take the retests' costs, and return whether they show a rare event."""
        cdef double noise = 0.0
        cdef Py_ssize_t i
        for i in range(self.retests):
            if costs[i] < INFINITY:
                noise += square(costs[i] - self.first_costs[i]) / (2 * self.retests)
        noise = min(noise, self.variance)
        if noise > SURPRISE * self.earlier_variance:
            self.share = 1.0
            return True
        if self.retests:
            self.share += FADING * (noise / (self.variance or 1.0) - self.share)
        return False

    cdef void choose(
        self, double[:, ::1] points, const double* costs, Py_ssize_t count
    ) noexcept nogil:
        """Keep the points whose costs lie farthest from the mean, on either side."""
        cdef double mean = finite_mean(costs, count), beyond = INFINITY, widest, gap
        cdef Py_ssize_t row, farthest
        self.earlier_variance, self.retests = self.variance, 0
        self.variance = finite_variance(costs, count)
        while self.retests < RETESTS:
            farthest, widest = -1, -1.0
            for row in range(count):
                gap = fabs(costs[row] - mean)
                if widest < gap < beyond:
                    farthest, widest = row, gap
            if farthest < 0:
                return
            copy_row(&self.points[self.retests, 0], &points[farthest, 0], points.shape[1])
            self.first_costs[self.retests], beyond = costs[farthest], widest
            self.retests += 1


cdef double finite_mean(const double* values, Py_ssize_t count) noexcept nogil:
    cdef double mean = 0.0, seen = 0.0
    cdef Py_ssize_t i
    for i in range(count):
        if values[i] < INFINITY:
            seen += 1
            mean += (values[i] - mean) / seen
    return mean


cdef double finite_variance(const double* values, Py_ssize_t count) noexcept nogil:
    cdef double mean = finite_mean(values, count), squares = 0.0, seen = 0.0
    cdef Py_ssize_t i
    for i in range(count):
        if values[i] < INFINITY:
            seen += 1
            squares += square(values[i] - mean)
    return squares / max(1.0, seen - 1.0)
