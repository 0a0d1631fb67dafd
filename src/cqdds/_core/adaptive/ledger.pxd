cimport cython

from .record cimport Record
from .search cimport Search

cdef enum:
    # The columns of the table of searches.
    SHARE = 0
    ROOM = 1
    ROLE = 2
    POOL = 3
    CREDIT = 4

cdef enum:
    # The roles that a row may have.
    RESTART = 0
    FROM_LEAD = 1
    FROM_RECORD = 2


@cython.final
cdef class Ledger:
    cdef Record record
    cdef const double[:, ::1] table
    cdef Py_ssize_t rows
    cdef Py_ssize_t local_pool  # that of the descents, or -1
    cdef bint favours_descents, has_constraints, has_residuals
    cdef double[::1] turns, debts, agreements
    cdef double[::1] running    # what each row's searches under way are charged for now

    cdef Py_ssize_t due_polish(self) noexcept nogil
    cdef Py_ssize_t next_restart(self, bint may_descend) noexcept nogil
    cdef void charge(
        self, Py_ssize_t row, double evaluations, bint is_record
    ) noexcept nogil
    cdef bint agrees(self, Search search, bint is_repeat, bint is_record) noexcept nogil
