cimport cython


cdef class Compiled:
    cdef Py_ssize_t dim

    cdef double cost(self, const double* point) noexcept nogil


@cython.final
cdef class Interpreted:
    cdef object function, as_cost
    cdef tuple args
    cdef object argument  # the array of the last call

    cdef double cost(self, const double* point, Py_ssize_t dim) except? -1


cdef object copied(const double* row, Py_ssize_t length)
