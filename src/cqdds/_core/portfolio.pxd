"""What the files of `portfolio` share, with each other and with later modules."""

cimport cython

from cqdds._core.schedule cimport (
    Archive,
    Context,
    Domain,
    Launch,
    Policy,
    Search,
    Summary,
    Tuning,
)
from cqdds._core.base cimport Stream


@cython.final
cdef class BudgetShares:
    cdef Py_ssize_t count
    cdef double[::1] shares, debts, turns

    cdef double debt_for_share(self, Py_ssize_t row) noexcept nogil


@cython.final
cdef class Starts:
    cdef Context context
    cdef const Tuning* tuning
    cdef Domain domain
    cdef Archive archive
    cdef Stream stream
    cdef Py_ssize_t dim
    cdef BudgetShares accounts
    cdef Py_ssize_t[::1] strategies  # of each row
    cdef Py_ssize_t[::1] is_used     # each row of x0

    cdef void write(self, Search search, Launch* launch, bint is_testing) noexcept nogil
    cdef bint is_independent(self, Py_ssize_t row) noexcept nogil
    cdef bint suits(self, Py_ssize_t strategy, bint is_testing) noexcept nogil
    cdef Py_ssize_t best_unused(self) noexcept nogil
    cdef void draw(self, Py_ssize_t row, double* x) noexcept nogil
    cdef void draw_test(self, double* x, double turn) noexcept nogil
    cdef void cross_with_record(self, double* x, bint moves_reals) noexcept nogil


@cython.final
cdef class Evidence:
    cdef Context context
    cdef const Tuning* tuning
    cdef Archive archive

    # Of the descents.
    cdef Py_ssize_t smooth, rough   # those that found a minimum, and those that failed
    cdef Py_ssize_t descents        # from independent starts
    cdef Py_ssize_t hits            # those of them that have ended at the record
    cdef Py_ssize_t distinct        # the different costs at which those have ended
    cdef Py_ssize_t is_root         # the record is a cost of zero
    cdef double[::1] ends           # the latest of those costs

    cdef double[::1] votes          # for the record, by each row's searches

    cdef bint is_smooth(self) noexcept nogil
    cdef bint is_simple(self) noexcept nogil
    cdef void note_descent(
        self, const Summary* summary, bint is_independent
    ) noexcept nogil
    cdef void note_vote(self, const Summary* summary, bint is_cheap) noexcept nogil
    cdef void note_record(self) noexcept nogil
    cdef void forget_votes(self) noexcept nogil
    cdef double support(self) noexcept nogil
    cdef bint is_conclusive(self) noexcept nogil


cdef enum:
    # What a row of the table is for.
    DESCENT = 0
    FOLLOW_UP = 1  # a descent from where another search has ended
    POLISH = 2     # a narrow CMA-ES about a record that has not converged
    COORDINATES = 3
    CMAES = 4
    SWARM = 5
    SURVEY = 6
    HOP = 7
    ROLE_COUNT = 8


cdef class Portfolio(Policy):
    cdef BudgetShares accounts
    cdef Starts starts
    cdef Evidence evidence
    cdef Py_ssize_t[::1] roles             # of each row
    cdef double[::1] rooms                 # the evaluations for each variable it needs
    cdef Py_ssize_t row_for[ROLE_COUNT]    # or -1

    cdef Py_ssize_t is_beaten              # sampling, and no descent, found the record
    cdef double[::1] due_point             # where the search that is due begins
    cdef double due_spread, hop_spread

    cdef bint is_testing(self) noexcept nogil
    cdef void launch_cmaes(self, Search search, Launch* launch) noexcept nogil
    cdef void plan_sequel(self, Search search, const Summary* summary) noexcept nogil
    cdef bint make_due(self, Py_ssize_t role, const double* point) noexcept nogil
