"""Operations on one contiguous row of numbers."""

from libc.string cimport memcpy


cdef inline void copy_row(double* to, const double* row, Py_ssize_t n) noexcept nogil:
    memcpy(to, row, n * sizeof(double))


cdef inline void fill_row(double* row, double value, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        row[j] = value


cdef inline double total(const double* row, Py_ssize_t n) noexcept nogil:
    """The sum, in four running parts whatever the width of the vector unit."""
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef Py_ssize_t j
    for j in range(n >> 2):
        a += row[4 * j]
        b += row[4 * j + 1]
        c += row[4 * j + 2]
        d += row[4 * j + 3]
    for j in range(n & ~3, n):
        a += row[j]
    return (a + c) + (b + d)


cdef inline double dot(const double* u, const double* v, Py_ssize_t n) noexcept nogil:
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef Py_ssize_t j
    for j in range(n >> 2):
        a += u[4 * j] * v[4 * j]
        b += u[4 * j + 1] * v[4 * j + 1]
        c += u[4 * j + 2] * v[4 * j + 2]
        d += u[4 * j + 3] * v[4 * j + 3]
    for j in range(n & ~3, n):
        a += u[j] * v[j]
    return (a + c) + (b + d)
