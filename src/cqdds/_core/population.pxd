"""The parts of the default method's CMA-ES and L-SHADE that the baselines share."""

cimport cython

from cqdds._core.base cimport State
from cqdds._core.engine cimport is_better
from cqdds._core.inline.rows cimport copy_row

include "population/mirror.pxi"
include "population/path.pxi"
include "population/mutation.pxi"


# See correlation.pxi.
cdef class Correlation:
    cdef Py_ssize_t dim, padded_dim
    # The least diagonal entry of the Cholesky factor. It estimates the shortest axis of
    # the ellipsoid, and is 1 for a sphere. The low-rank form leaves it at 1.
    cdef double shortest_axis

    cdef void reset(self) noexcept nogil
    cdef void apply(self, const double* z, double* y) noexcept nogil
    cdef bint learn(
        self, double[:, ::1] steps, const double* weights, Py_ssize_t count,
        double decay, const double* mean_z, double* sigmas,
    ) noexcept nogil


cdef Correlation full_correlation(State state, Py_ssize_t dim, Py_ssize_t capacity)

cdef void sort_by_feasibility(
    Py_ssize_t* order, Py_ssize_t count, const double* costs, const double* violations,
    double tolerance, double* keys, Py_ssize_t* spare,
) noexcept nogil


# See members.pxi. In each method, violations up to `tolerance` count as equal.
@cython.final
cdef class Members:
    cdef double[:, ::1] points
    cdef double[::1] costs, violations
    cdef Py_ssize_t[::1] order  # the row of the member of each rank
    cdef double[::1] keys       # workspace for sorting
    cdef Py_ssize_t[::1] spare  # the same

    cdef void reset(self) noexcept nogil
    cdef void sort(self, Py_ssize_t size, double tolerance) noexcept nogil

    cdef inline const double* point(self, Py_ssize_t rank) noexcept nogil:
        return &self.points[self.order[rank], 0]

    cdef inline double cost(self, Py_ssize_t rank) noexcept nogil:
        return self.costs[self.order[rank]]

    cdef inline double violation(self, Py_ssize_t rank) noexcept nogil:
        return self.violations[self.order[rank]]

    cdef inline bint beats(
        self, Py_ssize_t rank, double cost, double violation, double tolerance
    ) noexcept nogil:
        """Whether the member is strictly better than a trial with this result."""
        return is_better(
            self.cost(rank), max(tolerance, self.violation(rank)),
            cost, max(tolerance, violation),
        )

    cdef inline double improvement(
        self, Py_ssize_t rank, double cost, double violation, double tolerance
    ) noexcept nogil:
        """A trial's decrease in violation or, if there is none, in cost."""
        cdef double old_violation = max(tolerance, self.violation(rank))
        cdef double decrease = old_violation - max(tolerance, violation)
        return decrease if decrease != 0 else self.cost(rank) - cost

    cdef inline void replace(
        self, Py_ssize_t rank, const double* point, double cost, double violation
    ) noexcept nogil:
        cdef Py_ssize_t row = self.order[rank]
        copy_row(&self.points[row, 0], point, self.points.shape[1])
        self.costs[row] = cost
        self.violations[row] = violation
