"""The policies that run one kind of search: for `method="surrogate"`, and under noise."""

cimport cython

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.schedule cimport (
    OUT_OF_BUDGET,
    RUNNING,
    Context,
    Launch,
    Policy,
    Reason,
    Search,
    Summary,
)

# With no budget, the run ends when this many restarts in a row have found nothing better.
cdef Py_ssize_t FRUITLESS_RESTARTS = 3
# Under noise, the surrogate needs a budget of this many times n + 2, for its design and
# its final repeats.
cdef double LEAST_NOISY_BUDGET = 3.0
# Under noise, a budget of at most this many evaluations counts as small for any n,
# because the surrogate can then train on most of the points.
cdef double ALWAYS_SMALL = 300.0

cdef enum:
    # The rows of the table under noise.
    AVERAGING_ROW = 0
    SURROGATE_ROW = 1


@cython.final
cdef class SurrogateRestarts(Policy):
    """One surrogate search from the best known point, and then independent restarts."""

    cdef Py_ssize_t fruitless_restarts

    def __init__(self, rows, State state, Context context) -> None:
        Policy.__init__(self, rows, state, context)
        self.fills_idle_slots = True
        state.count("fruitless_restarts", &self.fruitless_restarts, 0)

    cdef Py_ssize_t choose(self) noexcept nogil:
        # Under noise a search never ends, and two would each name their own answer.
        return -1 if self.context.is_noisy and self.launches > 0 else 0

    cdef void launch(self, Search search, Launch* launch) noexcept nogil:
        if self.launches == 0:
            continue_from_incumbent(search, launch)
        elif self.archive.violation == 0:
            launch.cost_to_beat = self.archive.cost

    cdef void on_search_end(
        self, Search search, Py_ssize_t index, const Summary* summary
    ) noexcept nogil:
        if summary.is_new_incumbent:
            self.fruitless_restarts = 0
        else:
            self.fruitless_restarts += 1
        self.is_done = self.fruitless_restarts >= FRUITLESS_RESTARTS


@cython.final
cdef class NoisyPolicy(Policy):
    """One search for the whole run: the surrogate on a small budget, or else CMA-ES.

    The surrogate trains on a limited number of points, so beyond that it cannot average
    the noise any further. A run that is resumed with a larger budget changes over.
    """

    cdef Py_ssize_t is_running

    def __init__(self, rows, State state, Context context) -> None:
        Policy.__init__(self, rows, state, context)
        state.count("is_running", &self.is_running, False, 0, 1)

    cdef bint suits_surrogate(self) noexcept nogil:
        cdef double budget = self.context.spent + self.context.remaining
        cdef double least = LEAST_NOISY_BUDGET * (self.dim + 2)
        cdef double most = max(ALWAYS_SMALL, self.tuning.small_noisy_budget * self.dim)
        return self.context.history is not None and least <= budget <= most

    cdef Py_ssize_t choose(self) noexcept nogil:
        if self.is_running or self.is_done or self.context.awaits_starts:
            return -1
        return SURROGATE_ROW if self.suits_surrogate() else AVERAGING_ROW

    cdef void launch(self, Search search, Launch* launch) noexcept nogil:
        self.is_running = True
        if search.row == SURROGATE_ROW or self.launches > 0:
            continue_from_incumbent(search, launch)
        else:
            Policy.launch(self, search, launch)

    cdef Reason review(self, Search search) noexcept nogil:
        cdef bint is_outgrown = search.row == SURROGATE_ROW and not self.suits_surrogate()
        return OUT_OF_BUDGET if is_outgrown else RUNNING

    cdef void on_search_end(
        self, Search search, Py_ssize_t index, const Summary* summary
    ) noexcept nogil:
        self.is_running = False
        self.is_done = summary.row == AVERAGING_ROW


cdef void continue_from_incumbent(Search search, Launch* launch) noexcept nogil:
    copy_row(&search.starts[0, 0], &search.context.archive.point[0], search.dim)
    launch.starts = 1
    launch.is_guess = True
