"""Cholesky factors and products of small symmetric matrices.

A matrix A is stored as n rows of n numbers, of which only the lower half is used. A
`factor` is the lower triangular L with L Lᵀ = A. These stand in for BLAS and LAPACK,
whose order of summation, and so whose rounding, depends on the processor. The algorithms
are in chapters 4 and 5 of Golub and Van Loan, "Matrix Computations".
"""

from libc.math cimport fabs, sqrt

from .rows cimport add_row, dot, fill_row


cdef inline bint factorise(
    double* factor, const double* matrix, Py_ssize_t n, double jitter
) noexcept nogil:
    """Write L for the matrix with its diagonal multiplied by 1 + `jitter`.

    Return False if that is not positive definite. `factor` may be `matrix` itself.
    """
    cdef Py_ssize_t i, j
    cdef double pivot
    cdef double* row
    for i in range(n):
        row = factor + i * n
        for j in range(i):
            row[j] = (matrix[i * n + j] - dot(row, factor + j * n, j)) / factor[j * n + j]
        pivot = (1.0 + jitter) * matrix[i * n + i] - dot(row, row, i)
        # A pivot below 1e-15 of its diagonal entry is all rounding error.
        if not 0 < 1e-15 * matrix[i * n + i] < pivot:
            return False
        row[i] = sqrt(pivot)
    return True


cdef inline bint factorise_nearest(
    double* factor, const double* matrix, Py_ssize_t n
) noexcept nogil:
    """`factorise`, with the first jitter of 0, 1e-14, 1e-12, ..., 1 that succeeds.

    This is for a matrix that only rounding has kept from being positive definite.
    """
    cdef double jitter = 0.0
    while not factorise(factor, matrix, n, jitter):
        jitter = 1e-14 if jitter == 0 else 100.0 * jitter
        if jitter > 1:
            return False
    return True


cdef inline void add_to_factor(double* factor, double* v, Py_ssize_t n) noexcept nogil:
    """Update L to the factor of L Lᵀ + v vᵀ, by Givens rotations. v is overwritten.

    The product is never formed, so twice as many digits survive as in `factorise`.
    """
    cdef Py_ssize_t i, j
    cdef double length, cosine, sine, old
    for j in range(n):
        if v[j] == 0:
            continue
        # The alternative is for squares that underflow.
        length = sqrt(factor[j * n + j] * factor[j * n + j] + v[j] * v[j]) or fabs(v[j])
        cosine, sine = factor[j * n + j] / length, v[j] / length
        factor[j * n + j] = length
        for i in range(j + 1, n):
            old = factor[i * n + j]
            factor[i * n + j] = cosine * old + sine * v[i]
            v[i] = cosine * v[i] - sine * old


cdef inline void add_rows_to_factor(
    double* factor, double* block, Py_ssize_t n, Py_ssize_t count, Py_ssize_t stride
) noexcept nogil:
    """Update L to the factor of L Lᵀ + Σ v vᵀ over `count` vectors v.

    Entry j of vector k is `block[j * stride + k]`, and the block is overwritten. This is
    the QR factorisation of Lᵀ stacked on the vectors, by Householder reflections. The
    reflection for column j is along (L_jj + length, entry j of each vector).
    """
    cdef Py_ssize_t i, j
    cdef double squares, length, head, coefficient
    cdef double* column
    for j in range(n):
        column = block + j * stride
        squares = dot(column, column, count)
        if squares == 0:
            continue
        length = sqrt(factor[j * n + j] * factor[j * n + j] + squares)
        head = factor[j * n + j] + length
        factor[j * n + j] = length
        for i in range(j + 1, n):
            coefficient = (
                head * factor[i * n + j] + dot(column, block + i * stride, count)
            ) / length / head
            # The sign is reversed, which keeps the diagonal of L positive.
            factor[i * n + j] = coefficient * head - factor[i * n + j]
            add_row(block + i * stride, -coefficient, column, count)


cdef inline void solve_lower(
    const double* factor, double* v, Py_ssize_t n
) noexcept nogil:
    """v <- L⁻¹ v."""
    cdef Py_ssize_t i, first = 0
    # Leading zeros stay zero. They are skipped four at a time, so that each term still
    # goes to the same partial sum in `dot`.
    while first + 4 <= n and not (
        v[first] or v[first + 1] or v[first + 2] or v[first + 3]
    ):
        first += 4
    for i in range(first, n):
        v[i] -= dot(factor + i * n + first, v + first, i - first)
        v[i] /= factor[i * n + i]


cdef inline void solve_upper(
    const double* factor, double* v, Py_ssize_t n
) noexcept nogil:
    """v <- L⁻ᵀ v."""
    cdef Py_ssize_t i
    for i in range(n - 1, -1, -1):
        v[i] /= factor[i * n + i]
        add_row(v, -v[i], factor + i * n, i)


cdef inline void multiply(
    double* out, const double* matrix, const double* v, Py_ssize_t n
) noexcept nogil:
    """out <- A v."""
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = dot(matrix + i * n, v, i + 1)
        add_row(out, v[i], matrix + i * n, i)


cdef inline void multiply_factored(
    double* out, const double* factor, const double* v, Py_ssize_t n
) noexcept nogil:
    """out <- L Lᵀ v."""
    cdef Py_ssize_t i
    fill_row(out, 0.0, n)
    for i in range(n):
        add_row(out, v[i], factor + i * n, i + 1)
    for i in range(n - 1, -1, -1):
        out[i] = dot(factor + i * n, out, i + 1)


cdef inline void add_outer(
    double* matrix, double weight, const double* u, const double* v, Py_ssize_t n
) noexcept nogil:
    """A <- A + weight u vᵀ, in the lower half."""
    cdef Py_ssize_t i
    for i in range(n):
        add_row(matrix + i * n, weight * u[i], v, i + 1)
