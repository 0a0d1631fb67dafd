cimport cython
from libc.stdint cimport uint64_t

cdef enum:
    LANES = 32


@cython.final
cdef class Stream:
    cdef uint64_t[4][LANES] lanes  # the four words of each SFC64 generator
    cdef double[::1] buffer        # draws made ahead
    cdef Py_ssize_t cursor         # the first of them not yet used

    cdef void refill(self) noexcept nogil
    cdef void fill_normal(self, double* out, Py_ssize_t count) noexcept nogil
    cdef void fill_rows(
        self, double* out, Py_ssize_t rows, Py_ssize_t count
    ) noexcept nogil
    cdef void generate(self, double* out) noexcept nogil

    cdef inline const double* take(self, Py_ssize_t count) noexcept nogil:
        """Uniform draws on [0, 1), four per variable at most, valid until the next.

        A loop over padded rows may read on for seven numbers, and ignore them.
        """
        if self.cursor + count > self.buffer.shape[0]:
            self.refill()
        self.cursor += count
        return &self.buffer[self.cursor - count]

    cdef inline double uniform(self) noexcept nogil:
        return self.take(1)[0]

    cdef inline Py_ssize_t below(self, Py_ssize_t limit) noexcept nogil:
        return <Py_ssize_t>(self.uniform() * limit)
