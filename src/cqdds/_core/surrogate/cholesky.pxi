"""A Cholesky factor K = L Lᵀ that grows by one row at a time.

Both L and Lᵀ are stored by rows, so that forward and backward substitution each subtract
multiples of contiguous rows from the vector. That form vectorises without reordering any
sum, and so gives the same bits on every instruction set.
"""

cimport cython
from libc.math cimport sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport add_rows, dot, fill_row, padded

cdef enum:
    # Substitution solves for this many unknowns before it updates the others.
    BLOCK = 8


@cython.final
cdef class Cholesky:
    cdef Py_ssize_t size, stride
    cdef double[:, ::1] lower, upper  # L and Lᵀ, without their diagonals
    cdef double[::1] reciprocals      # of the diagonal

    def __init__(self, State state, Py_ssize_t capacity) -> None:
        self.stride = padded(capacity)
        self.lower = state.matrix(capacity, self.stride)
        self.upper = state.matrix(capacity, self.stride)
        self.reciprocals = state.scratch(capacity)

    cdef void append(self, double* row, double diagonal, double least) noexcept nogil:
        """Add a row of K, which is overwritten.

        `least` is a lower bound on the squared pivot, which rounding could undercut.
        """
        cdef Py_ssize_t i, last = self.size
        self.solve_lower(row, 0)
        for i in range(last):
            self.lower[last, i] = self.upper[i, last] = row[i]
        self.reciprocals[last] = 1.0 / sqrt(max(least, diagonal - dot(row, row, last)))
        self.size += 1

    cdef void solve_lower(self, double* v, Py_ssize_t first) noexcept nogil:
        """v <- L⁻¹ v, where the entries before `first` are zero."""
        cdef double weights[BLOCK]
        cdef double value
        cdef Py_ssize_t i, k, end, start = first - first % BLOCK
        while start < self.size:
            end = min(start + BLOCK, self.size)
            for i in range(start, end):
                value = v[i]
                for k in range(start, i):
                    value -= self.lower[i, k] * v[k]
                v[i] = value * self.reciprocals[i]
                weights[i - start] = -v[i]
            if end < self.size:
                add_rows(
                    v + end, self.size - end, weights, &self.upper[start, end], BLOCK,
                    self.stride,
                )
            start = end

    cdef void solve_upper(self, double* v, Py_ssize_t first) noexcept nogil:
        """v <- L⁻ᵀ v. Only the entries from `first` on are completed."""
        cdef double weights[BLOCK]
        cdef double value
        cdef Py_ssize_t i, k, start, end = self.size
        first -= first % BLOCK
        while end > first:
            start = (end - 1) - (end - 1) % BLOCK
            for i in range(end - 1, start - 1, -1):
                value = v[i]
                for k in range(end - 1, i, -1):
                    value -= self.upper[i, k] * v[k]
                v[i] = value * self.reciprocals[i]
                weights[i - start] = -v[i]
            add_rows(
                v + first, start - first, weights, &self.lower[start, first], end - start,
                self.stride,
            )
            end = start

    cdef void inverse_row(self, Py_ssize_t i, double* row) noexcept nogil:
        """Write the entries of row i of K⁻¹ from the diagonal on."""
        fill_row(row, 0.0, self.size)
        row[i] = 1.0
        self.solve_lower(row, i)
        self.solve_upper(row, i)
