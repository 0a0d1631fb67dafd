cimport cython
from libc.stdint cimport uint64_t

from ..base.state cimport State
from .ground cimport Ground


@cython.final
cdef class Memo:
    cdef State state
    cdef Ground ground
    # A hash table. Each row is a cost (NaN while awaited), a violation, and constraints.
    cdef uint64_t[::1] keys
    cdef double[:, ::1] rows
    cdef Py_ssize_t width, count, awaited

    # The points of a small grid, in order. All before the cursor are seen or forbidden.
    cdef Py_ssize_t grid_size, cursor
    cdef double[::1] point

    cdef uint64_t key_of(self, const double* x) noexcept nogil
    cdef double* find(self, uint64_t key) noexcept nogil
    cdef double* add(self, uint64_t key) noexcept nogil
    cdef Py_ssize_t slot_of(self, uint64_t key) noexcept nogil
    cdef bint grow(self) noexcept
    cdef const double* unseen(self) noexcept nogil
