cdef class Compiled:
    cdef Py_ssize_t dim
    cdef bint has_failed

    cdef double cost(self, const double* point) noexcept nogil


cdef class Interpreted:
    cdef object function, read
    cdef tuple args
    cdef object argument  # the array of the last call
    cdef Py_ssize_t size  # of the values that it returns beside any cost

    cdef object call(self, const double* point, Py_ssize_t dim)
    cdef double evaluate(
        self, const double* point, Py_ssize_t dim, double* values
    ) except? -1
    cdef double convert(
        self, object returned, const double* point, Py_ssize_t dim, double* values
    ) except? -1


cdef object copied(const double* row, Py_ssize_t length)
