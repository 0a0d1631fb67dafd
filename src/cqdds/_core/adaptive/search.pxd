from libc.stdint cimport uint64_t

from ..base.state cimport State
from ..base.stream cimport Stream
from .ground cimport Ground
from .record cimport Record

cdef enum:
    # What a search says after each batch.
    GO_ON = 0
    OVER = 1
    PAUSED = 2  # let another have a turn, and go on if none does better


cdef class Search:
    cdef State state
    cdef Stream stream
    cdef Ground ground
    cdef Record record
    cdef Py_ssize_t dim, capacity
    cdef bint is_local

    # Kept by the schedule. Each point of a batch has a place, below `count`.
    cdef Py_ssize_t row         # in the table
    cdef Py_ssize_t turn        # how many of that row began before it
    cdef Py_ssize_t is_polish
    cdef Py_ssize_t count, issued, received
    cdef double spent           # points since it began
    cdef double[::1] costs, violations
    cdef uint64_t[::1] awaited  # the key of an equal point that is being evaluated

    # The best since it began.
    cdef double[::1] best
    cdef double best_cost, best_violation
    cdef double first_cost
    cdef Py_ssize_t has_improved  # in this batch

    # Its own account, when it is over.
    cdef bint has_converged  # on a local minimum
    cdef bint is_returning   # it was cut short on its way to the record

    cdef void begin(self) noexcept nogil
    cdef Py_ssize_t propose(self) noexcept nogil
    cdef void write(self, Py_ssize_t place, double* x) noexcept nogil
    cdef bint calibrate(self, const double* x, double* tolerances) noexcept nogil
    cdef void observe(
        self, Py_ssize_t place, const double* x, const double* outcome
    ) noexcept nogil
    cdef Py_ssize_t learn(self) noexcept nogil
    cdef double polish_after(self) noexcept nogil
    cdef double conclude(self, bint is_repeat, bint is_record) noexcept nogil
    cdef void offer_lead(self, bint is_record) noexcept nogil


cdef class CubeSearch(Search):
    cdef double[::1] low, width  # the frame that the unit cube stands for
    cdef double[:, ::1] trials
    cdef bint has_constraints

    cdef void frame(self, bint is_close) noexcept nogil
    cdef void draw(self, double* u) noexcept nogil
    cdef void into_frame(self, const double* x, double* u) noexcept nogil
    cdef void out_of_frame(self, const double* u, double* x) noexcept nogil
