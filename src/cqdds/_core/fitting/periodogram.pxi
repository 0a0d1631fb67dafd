"""The two strongest frequencies in values at arbitrary abscissae.

The periodogram of values y_i at abscissae t_i is

    P(f) = |sum_i (y_i - mean) exp(-2 pi i f t_i)|² / sum_i (y_i - mean)²,

so that white noise has a mean power of 1. To evaluate it by a fast Fourier transform,
each value is added to the nearest cell of a uniform grid that is twice as fine as the
typical spacing. The grid's N real cells are transformed as N / 2 complex ones, with the
even cells as real parts and the odd cells as imaginary parts, which halves the work.

The transform is Cooley and Tukey's, of radix 2. It is written here because a search must
take the same decisions on every processor, which a library's transform does not promise.
"""

cimport cython

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp, cos_turns, exp, log, sin_turns, square
from cqdds._core.inline.rows cimport Unshared, fill_row

import numpy as np

from cqdds._core.tape import PowerScreen

# Clustered abscissae resolve higher frequencies than evenly spaced ones. The scan goes up
# to at most this multiple of the Nyquist frequency of an even spacing.
cdef double MAX_CLUSTERING = 8.0
# The most grid cells across the abscissae, which bounds the time and memory of a scan.
cdef double MAX_GRID_CELLS = 65536.0


cdef bint is_sorted(const double[::1] abscissae) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(1, abscissae.shape[0]):
        if abscissae[i] < abscissae[i - 1]:
            return False
    return True


cdef double typical_spacing(const double[::1] abscissae) noexcept nogil:
    """The geometric mean of the gaps in sorted abscissae. Long breaks hardly move it."""
    cdef double sum_of_logs = 0.0, gap
    cdef Py_ssize_t i, count = 0
    for i in range(1, abscissae.shape[0]):
        gap = abscissae[i] - abscissae[i - 1]
        if gap > 0:
            sum_of_logs += log(gap)
            count += 1
    return exp(sum_of_logs / max(1, count))


cdef inline void transform_four(double* real, double* imaginary) noexcept nogil:
    """The first two stages, whose twiddle factors 1 and -i need no multiplication."""
    cdef double a = real[0] + real[1], b = real[0] - real[1]
    cdef double c = real[2] + real[3], d = real[2] - real[3]
    cdef double e = imaginary[0] + imaginary[1], f = imaginary[0] - imaginary[1]
    cdef double g = imaginary[2] + imaginary[3], h = imaginary[2] - imaginary[3]
    real[0], real[1], real[2], real[3] = a + c, b + h, a - c, b - h
    imaginary[0], imaginary[1], imaginary[2], imaginary[3] = e + g, f - d, e - g, f + d


cdef inline void apply_butterflies(
    Unshared real, Unshared imaginary, Unshared odd_real, Unshared odd_imaginary,
    const double* cosines, const double* sines, Py_ssize_t length,
) noexcept nogil:
    """Combine two transforms of this length into one of twice the length, in place."""
    cdef double a, b
    cdef Py_ssize_t k
    for k in range(length):
        a = cosines[k] * odd_real[k] + sines[k] * odd_imaginary[k]
        b = cosines[k] * odd_imaginary[k] - sines[k] * odd_real[k]
        odd_real[k], odd_imaginary[k] = real[k] - a, imaginary[k] - b
        real[k], imaginary[k] = real[k] + a, imaginary[k] + b


@cython.final
cdef class Periodogram:
    cdef const double[::1] abscissae
    cdef double lowest, span  # of the abscissae
    cdef double nyquist       # the frequency above which there are only aliases

    cdef double cell_width
    cdef Py_ssize_t length             # N, a power of 2
    cdef double[::1] grid              # N / 2 real parts, and then the imaginary parts
    cdef double[::1] powers            # of each frequency bin, not normalised
    cdef Py_ssize_t[::1] bit_reversed  # the position of each pair of cells in the grid
    cdef double[::1] cosines, sines    # of 2 pi k / N
    # The twiddle factors, laid out like the grid. Those of the stage that combines
    # transforms of length w are contiguous from entry w, so that its loop vectorises.
    cdef double[::1] twiddles

    # The result of the latest scan.
    cdef double frequency, power  # of the highest peak
    cdef double second_frequency  # of the next highest

    def __init__(self, State state, abscissae) -> None:
        cdef const double[::1] in_order = abscissae
        cdef Py_ssize_t count = len(abscissae)
        if not is_sorted(in_order):
            in_order = np.sort(abscissae)
        self.abscissae = abscissae
        self.lowest = in_order[0]
        self.span = (in_order[count - 1] - self.lowest) or 1.0
        cdef double spacing = max(
            typical_spacing(in_order), self.span / (MAX_CLUSTERING * count)
        )
        self.nyquist = 0.5 / spacing
        self.cell_width = max(0.5 * spacing, self.span / MAX_GRID_CELLS)
        # Zeros pad the grid to twice the span, so that no peak falls between bins.
        self.length = 8
        while self.length * self.cell_width < 2.0 * self.span:
            self.length *= 2
        cdef Py_ssize_t half = self.length // 2
        self.grid = state.scratch(self.length)
        self.powers = state.scratch(half + 2)
        self.cosines, self.sines = state.scratch(half + 1), state.scratch(half + 1)
        self.bit_reversed = state.index_scratch(half)
        self.twiddles = state.scratch(self.length)
        self.fill_tables()

    cdef void fill_tables(self) noexcept nogil:
        cdef Py_ssize_t k, half = self.length // 2
        for k in range(half + 1):
            self.cosines[k] = cos_turns(k / <double>self.length)
            self.sines[k] = sin_turns(k / <double>self.length)
        for k in range(1, half):
            self.bit_reversed[k] = self.bit_reversed[k >> 1] >> 1 | (k & 1) * (half >> 1)
        # Each stage takes every other factor of the stage after it.
        for k in range(half - 1, 0, -1):
            if 2 * k >= half:
                self.twiddles[k] = self.cosines[2 * k - half]
                self.twiddles[half + k] = self.sines[2 * k - half]
            else:
                self.twiddles[k] = self.twiddles[2 * k]
                self.twiddles[half + k] = self.twiddles[half + 2 * k]

    cdef inline Py_ssize_t last_bin(self) noexcept nogil:
        return <Py_ssize_t>(self.length * min(self.nyquist * self.cell_width, 0.5))

    cdef inline Py_ssize_t cell_of(self, Py_ssize_t point, double density) noexcept nogil:
        cdef double offset = clamp(self.abscissae[point] - self.lowest, 0.0, self.span)
        return <Py_ssize_t>(offset * density + 0.5)

    cdef screen(self):
        """A `PowerScreen` with the same cells and bins."""
        cdef Py_ssize_t[::1] cells = np.empty(len(self.abscissae), np.intp)
        cdef Py_ssize_t i
        for i in range(cells.shape[0]):
            cells[i] = self.cell_of(i, 1.0 / self.cell_width)
        return PowerScreen(cells.base, self.length, self.last_bin())

    cdef void scan(self, const double* values, double mean) noexcept nogil:
        """Find the two highest peaks below the Nyquist frequency."""
        cdef double squares = 0.0, density = 1.0 / self.cell_width
        cdef Py_ssize_t i, k, half = self.length // 2, last_bin = self.last_bin()
        fill_row(&self.grid[0], 0.0, self.length)
        for i in range(self.abscissae.shape[0]):
            k = self.cell_of(i, density)
            self.grid[self.bit_reversed[k >> 1] + (k & 1) * half] += values[i] - mean
            squares += square(values[i] - mean)
        self.transform()
        # One bin more is needed to interpolate, and it may be a mirror image.
        for k in range(last_bin + 2):
            self.powers[k] = self.power_at(min(k, self.length - k))
        cdef Py_ssize_t peak = self.highest_peak(last_bin, 0)
        self.frequency = self.frequency_at(peak)
        self.power = self.powers[peak] / (squares or 1.0)
        self.second_frequency = self.frequency_at(self.highest_peak(last_bin, peak))

    cdef Py_ssize_t highest_peak(
        self, Py_ssize_t last_bin, Py_ssize_t excluded
    ) noexcept nogil:
        """The bin of the highest local maximum, other than the bin `excluded`."""
        cdef const double* powers = &self.powers[0]
        cdef double highest = -1.0
        cdef Py_ssize_t k, peak = 1
        for k in range(1, last_bin + 1):
            if powers[k] > highest and k != excluded and powers[k] >= powers[k - 1] and (
                powers[k] >= powers[k + 1] or k == last_bin
            ):
                peak, highest = k, powers[k]
        return peak

    cdef double frequency_at(self, Py_ssize_t peak) noexcept nogil:
        """The vertex of the parabola through a peak's bin and its two neighbours."""
        cdef double left = self.powers[peak] - self.powers[peak - 1]
        cdef double right = self.powers[peak] - self.powers[peak + 1]
        cdef double shift = clamp(0.5 * (left - right) / (left + right), -0.5, 0.5)
        return (peak + shift) / (self.length * self.cell_width)

    cdef void transform(self) noexcept nogil:
        """Replace the grid, which is in bit-reversed order, by its Fourier transform."""
        cdef Py_ssize_t block, count = self.length // 2, length = 4
        cdef double* real = &self.grid[0]
        cdef double* imaginary = real + count
        for block in range(count // 4):
            transform_four(real + 4 * block, imaginary + 4 * block)
        while length < count:
            block = 0
            while block < count:
                apply_butterflies(
                    real + block, imaginary + block, real + block + length,
                    imaginary + block + length, &self.twiddles[length],
                    &self.twiddles[count + length], length,
                )
                block += 2 * length
            length *= 2

    cdef inline double power_at(self, Py_ssize_t k) noexcept nogil:
        """|X_k|² of the N real cells, from the transform Z of the N / 2 complex ones.

        With W the conjugate of Z_(N/2 - k), the even cells' transform is (Z_k + W) / 2
        and the odd cells' is (Z_k - W) / 2i. X_k is the first plus exp(-2 pi i k / N)
        times the second.
        """
        cdef Py_ssize_t half = self.length // 2
        cdef Py_ssize_t up = k & (half - 1), down = (half - k) & (half - 1)
        cdef const double* real = &self.grid[0]
        cdef const double* imaginary = real + half
        cdef double a = imaginary[up] + imaginary[down], b = real[down] - real[up]
        cdef double cosine = self.cosines[k], sine = self.sines[k]
        return 0.25 * (
            square(real[up] + real[down] + cosine * a + sine * b)
            + square(imaginary[up] - imaginary[down] + cosine * b - sine * a)
        )
