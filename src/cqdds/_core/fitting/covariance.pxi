"""The inverse of JᵀJ, which is the parameters' covariance for residuals of variance 1.

The variance inflation factor of parameter j is VIF_j = (JᵀJ)_jj ((JᵀJ)⁻¹)_jj. It is 1 if
column j of J is orthogonal to the others, and grows without limit as they come to explain
it. A Jacobian that is not clearly of full rank is left to the caller, which takes a
singular value decomposition to find the parameters that are undetermined.
"""

from libc.math cimport sqrt

from cqdds._core.inline.dense cimport factorise
from cqdds._core.inline.rows cimport dot

import numpy as np

# J clearly has full rank if its errors change no singular value by more than this share.
cdef double MAX_SINGULAR_VALUE_ERROR = 1e-2
# The normal equations lose log10(VIF) digits, so they are used only below this VIF.
cdef double MAX_NORMAL_INFLATION = 1e6
# A squared column length must lie between this and its reciprocal, to avoid overflow.
cdef double MIN_SQUARED_LENGTH = 1e-250
# Zeros are skipped this many at a time, so that each term goes to the same partial sum.
cdef Py_ssize_t SKIPPED_ZEROS = 32


cdef void form_gram(
    double* gram, const double* columns, Py_ssize_t stride, Py_ssize_t n, Py_ssize_t size
) noexcept nogil:
    """Write the lower half of JᵀJ. Column j has `size` entries from `j * stride`."""
    cdef Py_ssize_t i, j, first, end
    cdef const double* column
    for i in range(n):
        # In a joint fit most of a column is zeros, before and after its own data set.
        column, first, end = columns + i * stride, 0, size
        while first < size and column[first] == 0:
            first += 1
        while end > first and column[end - 1] == 0:
            end -= 1
        first -= first % SKIPPED_ZEROS
        end = min(size, (end // SKIPPED_ZEROS + 1) * SKIPPED_ZEROS)
        for j in range(i + 1):
            gram[i * n + j] = dot(
                column + first, columns + j * stride + first, end - first
            )


cdef void invert_factored(
    double* inverse, const double* factor, Py_ssize_t n
) noexcept nogil:
    """Write (L Lᵀ)⁻¹ = U Uᵀ, exactly symmetric, from the n by n lower triangle L.

    U = L⁻ᵀ is formed in the upper half, and each of its rows is then overwritten.
    """
    cdef Py_ssize_t i, j
    cdef double entry, reciprocal
    for j in range(n):
        reciprocal = 1.0 / factor[j * n + j]
        inverse[j * n + j] = reciprocal
        for i in range(j):
            entry = -dot(factor + j * n + i, inverse + i * n + i, j - i)
            inverse[i * n + j] = entry * reciprocal
    for i in range(n):
        for j in range(i, n):
            entry = dot(inverse + i * n + j, inverse + j * n + j, n - j)
            inverse[i * n + j] = entry
            inverse[j * n + i] = entry


cdef bint has_full_rank(
    const double* inverse, const double* lengths, const double* errors, Py_ssize_t n
) noexcept nogil:
    """Whether J clearly has full rank, given its columns' lengths and relative errors.

    Scale the columns to unit length. A singular vector v with singular value s then has
    |v_j| <= s sqrt(VIF_j). The errors change |J v| by at most the sum of |v_j| errors_j,
    so the relative error of s is at most the sum of sqrt(VIF_j) errors_j.
    """
    cdef double relative_error = 0.0
    cdef Py_ssize_t j
    for j in range(n):
        if not lengths[j] > 0:
            return False
        relative_error += lengths[j] * sqrt(inverse[j * n + j]) * errors[j]
    return relative_error < MAX_SINGULAR_VALUE_ERROR


def inverse_gram(const double[:, :] jacobian, const double[:] errors):
    """(JᵀJ)⁻¹ by the normal equations, or None if J is too near to losing its rank.

    `errors` are the relative errors of the columns.
    """
    cdef Py_ssize_t j, size = jacobian.shape[0], n = jacobian.shape[1]
    result, workspace = np.empty((n, n)), np.empty(2 * n * (n + 1))
    if n == 0:
        return result
    if jacobian.strides[0] != sizeof(double):
        jacobian = np.asfortranarray(jacobian)
    cdef Py_ssize_t stride = jacobian.strides[1] // <Py_ssize_t>sizeof(double)
    cdef double* inverse = data_of(result)
    cdef double* gram = data_of(workspace)
    cdef double* factor = gram + n * n
    cdef double* lengths = factor + n * n
    cdef double* column_errors = lengths + n

    form_gram(gram, &jacobian[0, 0], stride, n, size)
    if not factorise(factor, gram, n, 0.0):
        return None
    invert_factored(inverse, factor, n)
    for j in range(n):
        if not MIN_SQUARED_LENGTH < gram[j * n + j] < 1 / MIN_SQUARED_LENGTH:
            return None
        if not inverse[j * n + j] * gram[j * n + j] < MAX_NORMAL_INFLATION:
            return None
        lengths[j] = sqrt(gram[j * n + j])
        column_errors[j] = errors[j]
    return result if has_full_rank(inverse, lengths, column_errors, n) else None
