"""A run's private random numbers, from 32 SFC64 generators that advance together.

SFC64 is Doty-Humphrey's "small fast chaotic" generator, which NumPy also offers. It has
three words and a counter, and needs only additions, shifts and exclusive ors, so a loop
over the generators (the lanes) vectorises. The top 52 bits of each output become the
mantissa of a double in [1, 2), and subtracting 1 gives a uniform draw on [0, 1).

Draws are generated a buffer at a time. A request that does not fit in the rest of the
buffer discards that rest, so the sequence depends on the sizes of the requests.
"""

cimport cython
from libc.math cimport sqrt
from libc.string cimport memcpy

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport cos_turns, from_bits, log
from cqdds._core.inline.rows cimport Unshared

import numpy as np

# Each generator is seeded with three words; its counter starts at zero.
SEED_WORDS = 3 * LANES
# The row of a run's seed words that seeds a benchmark's noise.
NOISE_ROW = METHOD_ROW + 1
# The largest possible draw.
cdef object BELOW_ONE = 1 - 2.0 ** -52
# The type and shape under which the generators' words are saved.
cdef object WORD = np.dtype(np.uint64), LANES_SHAPE = (4, LANES)


cdef inline void advance(
    uint64_t[4][LANES] lanes, Unshared out, Py_ssize_t steps
) noexcept nogil:
    """Advance every generator `steps` times, writing one row of LANES draws each time."""
    cdef uint64_t a, b, c, counter, word
    cdef Py_ssize_t k, step
    for k in range(LANES):
        a, b, c, counter = lanes[0][k], lanes[1][k], lanes[2][k], lanes[3][k]
        for step in range(steps):
            word = a + b + counter
            a = b ^ (b >> 11)
            b = c + (c << 3)
            c = word + ((c << 24) | (c >> 40))
            counter += 1
            out[step * LANES + k] = from_bits((word >> 12) | 0x3FF0000000000000ULL) - 1.0
        lanes[0][k], lanes[1][k], lanes[2][k], lanes[3][k] = a, b, c, counter


@cython.final
cdef class Stream:
    def __init__(self, State state, str name, Py_ssize_t row, Py_ssize_t dim) -> None:
        """Seed the generators from row `row` of the state's seed words."""
        cdef Py_ssize_t length = LANES * max(16, (dim + 1) // 2)
        if state.seed_words.shape[1] != 3 * LANES or row >= state.seed_words.shape[0]:
            raise ValueError(f"a stream needs a row of {SEED_WORDS} words")
        memcpy(self.lanes, &state.seed_words[row, 0], 3 * LANES * sizeof(uint64_t))
        self.buffer = state.scratch(length)
        self.cursor = length  # the first draw fills the buffer
        if not state.may_be_saved:
            return
        state.place(name + ".lanes", self.lanes, WORD, LANES_SHAPE, None, None)
        state.place(name + ".buffer", &self.buffer[0], REAL, length, 0, BELOW_ONE)
        state.count(name + ".cursor", &self.cursor, length, 0, length)

    cdef void refill(self) noexcept nogil:
        self.generate(&self.buffer[0])
        self.cursor = 0

    cdef void generate(self, double* out) noexcept nogil:
        """Write as many new draws as the buffer holds."""
        cdef Py_ssize_t row, rows = self.buffer.shape[0] // LANES
        # Four steps at a time, since few processors have registers for all the lanes.
        for row in range(rows // 4):
            advance(self.lanes, out + 4 * row * LANES, 4)
        for row in range(rows & ~3, rows):
            advance(self.lanes, out + row * LANES, 1)

    cdef void fill_rows(
        self, double* out, Py_ssize_t rows, Py_ssize_t count
    ) noexcept nogil:
        """Write the draws of `rows` successive calls of `take(count)`, contiguously."""
        cdef Py_ssize_t ready, most = self.buffer.shape[0] // count
        while rows > 0:
            ready = min(rows, (self.buffer.shape[0] - self.cursor) // count or most)
            if self.cursor + count > self.buffer.shape[0] and rows > most:
                # Bypass the buffer. The next row overwrites the surplus draws.
                self.generate(out)
            else:
                memcpy(out, self.take(ready * count), ready * count * sizeof(double))
            out += ready * count
            rows -= ready

    cdef void fill_normal(self, double* out, Py_ssize_t count) noexcept nogil:
        """Write standard normal draws, by the Box-Muller transform.

        z = sqrt(-2 log(1 - u)) cos(2 pi v), for uniform u and v. `count` may be at most
        twice the number of variables.
        """
        cdef const double* u = self.take(2 * count)
        cdef Py_ssize_t j
        for j in range(count):
            out[j] = sqrt(-2.0 * log(1.0 - u[j])) * cos_turns(u[count + j])

    def draw(self, Py_ssize_t count) -> list:
        """Return the draws of `take(count)`, for reference versions of the methods."""
        if not 0 < count <= self.buffer.shape[0]:
            raise ValueError(f"cannot draw {count} numbers at once")
        cdef const double* u = self.take(count)
        return [u[j] for j in range(count)]
