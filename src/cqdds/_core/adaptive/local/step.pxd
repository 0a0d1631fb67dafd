cimport cython

from ...base.projection cimport Projection
from ..polytope cimport Polytope


@cython.final
cdef class Step:
    cdef Py_ssize_t dim, constraints, equalities
    cdef Py_ssize_t first_column  # of the constraints, in the Jacobian
    cdef const double[:, ::1] jacobian
    cdef const double[::1] base, sizes
    cdef Polytope polytope
    cdef Projection projection    # None until a step meets a limit

    # The caller writes these: the limits of the step, and the values of the constraints.
    cdef double[::1] lower, upper, values

    cdef double[::1] multipliers
    cdef bint is_relaxed          # the linearised constraints could not all be met
    cdef double[:, ::1] factor, spare
    cdef double[::1] least, most, retreat, pull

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
