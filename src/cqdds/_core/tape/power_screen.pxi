"""The highest peaks of many periodograms at once, to screen residuals for a sine.

The test for noise in `fitting` is a quarter of the work of a compiled fit, and nearly all
of it is one Fourier transform, which hardly ever finds a sine. Here each lane of a vector
transforms other curves, so that `fitting` need only examine those with a high peak.

Two real series a and b are transformed as z = a + i b, by Cooley and Tukey's algorithm of
radix 2. With W the conjugate of Z_(N - k), 2 A_k = Z_k + W and 2 i B_k = Z_k - W.
"""

cimport cython
from libc.math cimport INFINITY, sqrt

from cqdds._core.inline.maths cimport cos_turns, sin_turns, square
from cqdds._core.inline.rows cimport Unshared, fill_row, padded, total

import numpy as np

cdef enum:
    # A cell of the grid holds a block of real parts, and then one of imaginary parts.
    CELL = 2 * BLOCK


cdef inline void butterfly(
    Unshared even, Unshared odd, double cosine, double sine
) noexcept nogil:
    cdef double a, b
    cdef Py_ssize_t k
    for k in range(BLOCK):
        a = cosine * odd[k] + sine * odd[BLOCK + k]
        b = cosine * odd[BLOCK + k] - sine * odd[k]
        odd[k], odd[BLOCK + k] = even[k] - a, even[BLOCK + k] - b
        even[k], even[BLOCK + k] = even[k] + a, even[BLOCK + k] + b


cdef inline void keep_highest(
    Unshared highest, const double* up, const double* down
) noexcept nogil:
    """`highest` has 4 |A_k|² and then 4 |B_k|², at their largest so far."""
    cdef double a, b
    cdef Py_ssize_t k
    for k in range(BLOCK):
        a = square(up[k] + down[k]) + square(up[BLOCK + k] - down[BLOCK + k])
        b = square(up[k] - down[k]) + square(up[BLOCK + k] + down[BLOCK + k])
        highest[k] = max(highest[k], a)
        highest[BLOCK + k] = max(highest[BLOCK + k], b)


@cython.final
cdef class PowerScreen:
    cdef Py_ssize_t length           # N, a power of 2
    cdef Py_ssize_t last_bin
    cdef Py_ssize_t[::1] positions   # of each point's cell, in bit-reversed order
    cdef double[::1] cosines, sines  # of 2 pi k / N
    cdef double[::1] grid
    cdef double[::1] centred         # one row less its mean, padded with zeros

    def __init__(self, cells, Py_ssize_t length, Py_ssize_t last_bin) -> None:
        """Each point lies in one of `length` cells. Bins up to `last_bin` are scanned."""
        # Evenly spaced points use every other cell, which alone give the same bins.
        if not (cells & 1).any():
            cells, length = cells >> 1, length >> 1
        self.length, self.last_bin = length, min(last_bin, length // 2)
        bits = np.arange(int(length).bit_length() - 1)
        self.positions = ((cells[:, None] >> bits & 1) << bits[::-1]).sum(axis=1)
        self.cosines, self.sines = np.empty((2, length // 2))
        self.grid = np.empty(CELL * (length + 1))
        self.centred = np.zeros(padded(len(cells)))
        cdef Py_ssize_t k
        for k in range(length // 2):
            self.cosines[k] = cos_turns(k / <double>length)
            self.sines[k] = sin_turns(k / <double>length)

    def highest_powers(self, const double[:, ::1] rows):
        """The highest bin of each row's periodogram, in which noise has a mean of 1.

        It is infinite for a row whose squares underflow, overflow or are NaN.
        """
        cdef double[::1] powers = np.empty(rows.shape[0])
        cdef Py_ssize_t group, count, size = rows.shape[1]
        if size != self.positions.shape[0]:
            raise ValueError("the rows do not match the screen's cells")
        with nogil:
            for group in range((rows.shape[0] + CELL - 1) // CELL):
                count = min(CELL, rows.shape[0] - CELL * group)
                self.scan(&powers[CELL * group], &rows[CELL * group, 0], count, size)
        return powers.base

    cdef void scan(
        self, double* powers, const double* rows, Py_ssize_t count, Py_ssize_t size
    ) noexcept nogil:
        cdef double* grid = aligned(&self.grid[0])
        cdef const Py_ssize_t* positions = &self.positions[0]
        cdef const double* row
        cdef double* centred = &self.centred[0]
        cdef double[CELL] highest
        cdef double mean, squares, scale
        cdef Py_ssize_t i, k, n = self.length
        fill_row(grid, 0.0, CELL * n)
        fill_row(highest, 0.0, CELL)
        for k in range(count):
            # Each row is given a norm of 1, so that its partner's rounding is negligible.
            row = rows + k * size
            mean = total(row, size) / size
            for i in range(size):
                centred[i] = row[i] - mean
            squares = dot_of_blocks(centred, centred, padded(size) // BLOCK)
            if not 1e-280 < squares < INFINITY:
                highest[k] = INFINITY
                continue
            scale = 1.0 / sqrt(squares)
            for i in range(size):
                grid[CELL * positions[i] + k] += centred[i] * scale
        self.transform(grid)
        for i in range(1, self.last_bin + 1):
            keep_highest(highest, grid + CELL * i, grid + CELL * (n - i))
        for k in range(count):
            powers[k] = 0.25 * highest[k]

    cdef void transform(self, double* grid) noexcept nogil:
        cdef Py_ssize_t k, block, half = 1, stride = self.length // 2
        cdef double* even
        while half < self.length:
            for block in range(stride):
                even = grid + 2 * CELL * half * block
                for k in range(half):
                    butterfly(
                        even + CELL * k, even + CELL * (k + half),
                        self.cosines[k * stride], self.sines[k * stride],
                    )
            half *= 2
            stride //= 2
