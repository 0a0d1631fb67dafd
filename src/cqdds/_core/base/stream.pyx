"""A run's private random numbers: 32 SFC64 generators stepped side by side."""

cimport cython
from libc.math cimport sqrt

from .maths cimport cos_turns, from_bits, log
from .state cimport State

import numpy as np

cdef enum:
    LANES = 32

SEED_WORDS = 3 * LANES
cdef object BELOW_ONE = 1 - 2.0 ** -52


@cython.final
cdef class Stream:
    def __init__(self, State state, str name, seed_words, Py_ssize_t dim) -> None:
        lanes = np.zeros((4, LANES), np.uint64)
        lanes[:3] = seed_words.reshape(3, LANES)
        self.lanes = state.adopt(f"{name}.lanes", lanes, None, None)
        length = LANES * max(16, (dim + 1) // 2)
        self.buffer = state.adopt(f"{name}.buffer", np.zeros(length), 0, BELOW_ONE)
        state.count(f"{name}.cursor", &self.cursor, length, 0, length)

    cdef void refill(self) noexcept nogil:
        # Pointers, since a store of an integer might change a memoryview's own fields.
        cdef uint64_t* a = &self.lanes[0, 0]
        cdef uint64_t* b = a + LANES
        cdef uint64_t* c = b + LANES
        cdef uint64_t* counter = c + LANES
        cdef double* out
        cdef uint64_t word
        cdef Py_ssize_t step, k
        for step in range(self.buffer.shape[0] // LANES):
            out = &self.buffer[step * LANES]
            for k in range(LANES):
                word = a[k] + b[k] + counter[k]
                a[k] = b[k] ^ (b[k] >> 11)
                b[k] = c[k] + (c[k] << 3)
                c[k] = word + ((c[k] << 24) | (c[k] >> 40))
                counter[k] += 1
                out[k] = from_bits((word >> 12) | 0x3FF0000000000000ULL) - 1.0
        self.cursor = 0

    cdef void fill_normal(self, double* out, Py_ssize_t count) noexcept nogil:
        """Standard normal draws, two per variable at most, by Box and Muller."""
        cdef const double* u = self.take(2 * count)
        cdef Py_ssize_t j
        for j in range(count):
            out[j] = sqrt(-2.0 * log(1.0 - u[j])) * cos_turns(u[count + j])

    def draw(self, Py_ssize_t count) -> list:
        """What `take` gives, for reference versions of the methods."""
        if not 0 < count <= self.buffer.shape[0]:
            raise ValueError(f"cannot draw {count} numbers at once")
        cdef const double* u = self.take(count)
        return [u[j] for j in range(count)]
