cimport cython


@cython.final
cdef class Lagrangian:
    cdef Py_ssize_t dim, equalities
    cdef const double[::1] costs
    cdef double[:, ::1] constraints
    cdef double[::1] multipliers, stiffness, margins, last_values
    cdef double last_cost

    cdef void reset(self) noexcept nogil
    cdef void rate(self, double* merits, Py_ssize_t count) noexcept nogil
    cdef void adapt(self, Py_ssize_t centre) noexcept nogil
    cdef double merit(self, double cost, const double* values) noexcept nogil
