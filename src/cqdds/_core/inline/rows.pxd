"""Operations on contiguous vectors of doubles, which are called rows.

A sum is kept as four partial sums a, b, c and d, for the indices 0, 1, 2 and 3 modulo 4.
The last n mod 4 terms go to a, and the result is (a + c) + (b + d). The compiler can
vectorise that without reordering any addition, so the bits are the same whatever the
width of the vector unit.
"""

from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy

cdef extern from *:
    # A row that no other pointer in a function aliases, so its loops vectorise without
    # run-time checks for overlap.
    ctypedef double* Unshared "double* __restrict"


cdef inline void copy_row(double* to, const double* row, Py_ssize_t n) noexcept nogil:
    memcpy(to, row, n * sizeof(double))


cdef inline void fill_row(double* row, double value, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        row[j] = value


cdef inline double total(const double* row, Py_ssize_t n) noexcept nogil:
    """Σ row_j."""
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


cdef inline double total_size(const double* row, Py_ssize_t n) noexcept nogil:
    """Σ |row_j|, the 1-norm."""
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef Py_ssize_t j
    for j in range(n >> 2):
        a += fabs(row[4 * j])
        b += fabs(row[4 * j + 1])
        c += fabs(row[4 * j + 2])
        d += fabs(row[4 * j + 3])
    for j in range(n & ~3, n):
        a += fabs(row[j])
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


cdef inline double squared_distance(
    const double* u, const double* v, Py_ssize_t n
) noexcept nogil:
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef Py_ssize_t j
    for j in range(n >> 2):
        a += (u[4 * j] - v[4 * j]) * (u[4 * j] - v[4 * j])
        b += (u[4 * j + 1] - v[4 * j + 1]) * (u[4 * j + 1] - v[4 * j + 1])
        c += (u[4 * j + 2] - v[4 * j + 2]) * (u[4 * j + 2] - v[4 * j + 2])
        d += (u[4 * j + 3] - v[4 * j + 3]) * (u[4 * j + 3] - v[4 * j + 3])
    for j in range(n & ~3, n):
        a += (u[j] - v[j]) * (u[j] - v[j])
    return (a + c) + (b + d)


cdef inline Py_ssize_t padded(Py_ssize_t n) noexcept nogil:
    """n rounded up to a multiple of 8, the widest vector, so loops have no remainder."""
    return (n + 7) & ~7


cdef inline void add_rows(
    double* out, Py_ssize_t n, const double* weights, const double* rows,
    Py_ssize_t count, Py_ssize_t stride,
) noexcept nogil:
    """Add the weighted sum of `count` rows, `stride` apart, to `out`."""
    cdef const double* row
    cdef double a, b, c, d
    cdef Py_ssize_t j, k
    for k in range(count >> 2):
        row = rows + 4 * k * stride
        a, b = weights[4 * k], weights[4 * k + 1]
        c, d = weights[4 * k + 2], weights[4 * k + 3]
        for j in range(n):
            out[j] += (a * row[j] + b * row[stride + j]) + (
                c * row[2 * stride + j] + d * row[3 * stride + j]
            )
    for k in range(count & ~3, count):
        a, row = weights[k], rows + k * stride
        for j in range(n):
            out[j] += a * row[j]


cdef inline double largest_gap(
    const double* u, const double* v, Py_ssize_t n
) noexcept nogil:
    """max |u_j - v_j|."""
    cdef double largest = 0.0
    cdef Py_ssize_t j
    for j in range(n):
        largest = max(largest, u[j] - v[j], v[j] - u[j])
    return largest


cdef inline void add_row(
    double* out, double weight, const double* row, Py_ssize_t n
) noexcept nogil:
    """out <- out + weight row."""
    cdef Py_ssize_t j
    for j in range(n):
        out[j] += weight * row[j]


cdef inline double spread_of(
    const double* values, Py_ssize_t count, Py_ssize_t stride
) noexcept nogil:
    """The mean absolute difference of successive finite values, or 0 if there is none."""
    cdef double gap, gaps = 0.0
    cdef Py_ssize_t i, found = 0
    for i in range(1, count):
        gap = fabs(values[i * stride] - values[(i - 1) * stride])
        if gap < INFINITY:
            gaps += gap
            found += 1
    return gaps / max(1, found)
