"""What the files of `batch` share."""

cimport cython


@cython.final
cdef class Step:
    cdef Py_ssize_t dim
    cdef const double[::1] low, high

    # Of the curve at hand. `root` is L, where L Lᵀ = [J r]ᵀ [J r]: its last row is Qᵀ r.
    cdef const double* point
    cdef const double* root
    cdef const double* scales

    # The solution: the step, its norm in the scales, and the fall that the model expects.
    cdef double[::1] step
    cdef double length, slope, gain

    cdef double[::1] gradient, factor, aim, spare

    cdef void begin(
        self, const double* point, const double* root, const double* scales
    ) noexcept nogil
    cdef void confine(self, double radius) noexcept nogil
    cdef void solve(self, double damping, const unsigned char* moves) noexcept nogil
    cdef void pull(self, Py_ssize_t j, double weight) noexcept nogil
    cdef Py_ssize_t go_toward_minimum(self) noexcept nogil
    cdef void forecast(self) noexcept nogil
    cdef void write(self, double* trial) noexcept nogil
