"""The rules of a single fit that `batch` also applies to each of many curves."""

# See fitting/rules.pxi.
cpdef bint is_preferred(double gain, bint is_protected, double penalty=*) noexcept nogil
cpdef double cost_resolution(double cost, double error, bint is_root) noexcept nogil
cpdef double unexplained_share(
    double patterned, double cost, double variation
) noexcept nogil
cpdef bint is_slight(double unexplained) noexcept nogil
cpdef bint is_doubtful(double unexplained, bint is_guessed) noexcept nogil
cdef bint restore_signs(
    double* flipped, const double* x, const double* start, Py_ssize_t dim,
    Py_ssize_t first, Py_ssize_t second,
) noexcept nogil

# See fitting/covariance.pxi.
cdef void invert_factored(
    double* inverse, const double* factor, Py_ssize_t n
) noexcept nogil
cdef bint has_full_rank(
    const double* inverse, const double* lengths, const double* errors, Py_ssize_t n
) noexcept nogil
