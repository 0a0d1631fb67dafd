"""The test for a cost without a floor: follow the ray through a point that is far out.

The large variables are multiplied by 2, then 4, 16 and so on, while the cost falls.
Powers of two are exact, so the point stays in its valley or on its constraint.
"""

cimport cython
from libc.math cimport fabs

from cqdds._core.schedule cimport Domain
from cqdds._core.base cimport State

# Relative to a variable's typical magnitude: what is far out, and what moves with it.
cdef double FAR = 1e6
cdef double LARGE = 10.0
cdef double LARGEST_FACTOR = 4294967296.0
# While a search is under way, the ray is tried whenever it has come this much further.
cdef double FURTHER = 100.0


@cython.final
cdef class UnboundednessTest:
    def __init__(self, State state, Domain domain) -> None:
        self.domain = domain
        state.real("ray.factor", &self.factor, 0)
        state.real("ray.tried_at", &self.tried_at, 0)
        state.count("ray.is_out", &self.is_out, False, 0, 1)

    def far_variable(self, const double[::1] x):
        """The one that is furthest out toward an open side, if any is far."""
        distance, j = max([(self.distance(j, x[j]), j) for j in range(self.domain.dim)])
        return j if distance > FAR else None

    cdef double distance(self, Py_ssize_t j, double x) noexcept nogil:
        return fabs(x) / max(1.0, self.domain.typical[j]) * self.domain.is_open(j, x)

    cdef void consider(self, const double* best, bint is_final) noexcept nogil:
        cdef double distance = 0.0
        cdef Py_ssize_t j
        for j in range(self.domain.dim):
            distance = max(distance, self.distance(j, best[j]))
        cdef bint is_due = is_final or distance > FURTHER * self.tried_at
        if not self.factor and distance > FAR and is_due:
            self.factor, self.tried_at = 2.0, distance

    cdef bint write(self, const double* best, double* x) noexcept nogil:
        """Its next point, if one is due."""
        cdef Py_ssize_t j
        if self.is_out or not self.factor:
            return False
        for j in range(self.domain.dim):
            x[j] = best[j] * (self.factor if self.distance(j, best[j]) > LARGE else 1.0)
        self.is_out = self.domain.repair(x) == 0
        self.factor *= self.is_out
        return self.is_out

    cdef void observe(self, bint is_lower) noexcept nogil:
        self.factor = min(LARGEST_FACTOR, self.factor * self.factor) * is_lower
        self.is_out = False
