"""The classes of `base` that other modules use. Its files document their methods."""

cimport cython
from libc.stdint cimport uint64_t


@cython.final
cdef class Pages:
    # The current page of each type. Rows are allocated from its end backwards.
    cdef double[::1] reals
    cdef Py_ssize_t[::1] indices
    cdef Py_ssize_t reals_left, indices_left  # the unused length of each page
    cdef object page        # the NumPy array behind `reals`
    cdef Py_ssize_t total   # the number of doubles allocated so far

    cdef Py_ssize_t cut(self, Py_ssize_t length) except -1


@cython.final
cdef class HeldError:
    cdef object error
    cdef bint is_set

    cdef void hold(self, error) noexcept


cdef class State:
    cdef const uint64_t[:, ::1] seed_words  # one row for each random stream
    cdef bint may_be_saved  # if false, no field is registered
    cdef dict arrays  # name -> (array, least value, greatest value)
    cdef dict places  # name -> (address, dtype, shape, least value, greatest value)
    cdef Pages pages  # the allocator
    cdef str prefix   # put before each name that is registered
    cdef readonly HeldError held  # an exception that awaits the end of a step

    cdef State within(self, str prefix)
    cdef object reals(self, str name, object shape)
    cdef double[:, ::1] matrix(self, Py_ssize_t rows, Py_ssize_t columns)
    cdef object indices(self, str name, Py_ssize_t length, Py_ssize_t limit)
    cdef object adopt(self, str name, object array, object low, object high)
    cdef int real(self, str name, double* field, double value) except -1
    cdef int count(
        self, str name, Py_ssize_t* field, Py_ssize_t value, Py_ssize_t low=*,
        Py_ssize_t high=*,
    ) except -1

    cdef double[::1] scratch(self, Py_ssize_t length)
    cdef Py_ssize_t[::1] index_scratch(self, Py_ssize_t length)
    cdef double[::1] row(self, str name, Py_ssize_t length, Py_ssize_t spare=*)
    cdef Py_ssize_t[::1] index_row(self, str name, Py_ssize_t length, Py_ssize_t limit)
    cdef int place(
        self, str name, void* address, object dtype, object shape, object low, object high
    ) except -1


cdef enum:
    # The number of generators that a `Stream` advances together.
    LANES = 32
    # The row of a run's seed words that seeds its method's stream.
    METHOD_ROW = 0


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
        """Return `count` uniform draws on [0, 1), which are valid until the next draw.

        `count` may be at most four times the number of variables. A loop over padded
        rows may read up to seven numbers past the end, provided that it ignores them.
        """
        if self.cursor + count > self.buffer.shape[0]:
            self.refill()
        self.cursor += count
        return &self.buffer[self.cursor - count]

    cdef inline double uniform(self) noexcept nogil:
        """Draw uniformly from [0, 1)."""
        return self.take(1)[0]

    cdef inline Py_ssize_t below(self, Py_ssize_t limit) noexcept nogil:
        """Draw an integer uniformly from 0 to `limit` - 1."""
        return <Py_ssize_t>(self.uniform() * limit)


@cython.final
cdef class Box:
    cdef Py_ssize_t dim
    cdef const double[::1] low, high, width  # width = high - low

    cdef void clip(self, double* point) noexcept nogil
    cdef void stretch(self, const double* u, double* point) noexcept nogil

    cdef inline void scatter(self, double* point, Stream stream) noexcept nogil:
        """Draw a uniform point."""
        self.stretch(stream.take(self.dim), point)
