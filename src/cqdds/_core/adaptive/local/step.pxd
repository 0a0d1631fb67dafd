cimport cython

from ...base.projection cimport Projection
from ..polytope cimport Polytope
from .chart cimport Chart


@cython.final
cdef class Step:
    cdef Py_ssize_t dim, constraints, equalities
    cdef Py_ssize_t first_column  # of the constraints, in the Jacobian
    cdef const double[:, ::1] jacobian
    cdef const double[::1] base, sizes
    cdef Chart chart
    cdef Polytope polytope
    cdef Projection projection    # None until a step meets a limit

    cdef double[::1] lower, upper  # the limits of the step, which the caller writes
    cdef double[::1] values        # of the linearised constraints, at a step of 0

    cdef double[::1] multipliers
    cdef bint is_relaxed          # the linearised constraints could not all be met
    cdef double[:, ::1] factor, spare
    cdef double[::1] least, most, retreat, pull

    cdef void linearise(
        self, const double* outcome, const double* step, double caution, double overshoot
    ) noexcept nogil
    cdef void calibrate(self, const double* x, double* tolerances) noexcept nogil
    cdef bint solve(
        self, const double* hessian, const double* gradient, double* step
    ) noexcept nogil
    cdef bint minimise(
        self, const double* hessian, const double* gradient, double* step, double share
    ) noexcept nogil
    cdef void write_rows(self, double share) noexcept nogil
    cdef void aim(self) noexcept nogil
    cdef bint approach(self, double* step) noexcept nogil
    cdef bint restore(self) noexcept nogil
    cdef double change(self, Py_ssize_t i, const double* step) noexcept nogil
    cdef double scale_of(self, Py_ssize_t i) noexcept nogil
