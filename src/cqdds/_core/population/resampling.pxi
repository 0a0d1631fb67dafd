"""How many evaluations a generation gets under noise, and how they are laid out.

The effort of a generation is the number of evaluations that it should have. It grows
while noise dominates, and shrinks otherwise. More points are better than repeats of the
same points, so the effort goes into the population size until a batch is full. Beyond
that, the batch is evaluated in several passes, and each point's results are averaged.
"""

cimport cython

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp
from cqdds._core.inline.rows cimport fill_row
from cqdds._core.schedule cimport Context

# The factor for the effort after a generation in which noise dominates.
cdef double EFFORT_GROWTH = 1.1
# The factor after any other generation.
cdef double EFFORT_DECLINE = 0.97
# The effort is limited so that the whole budget would last for this many generations.
cdef double FEWEST_GENERATIONS = 70.0


cdef double in_whole_rounds(Context context, double evaluations) noexcept nogil:
    """Round up to a multiple of the user's batch size, so that no worker is idle."""
    cdef Py_ssize_t batch_size = max(1, context.batch_size)
    return batch_size * (1 + <Py_ssize_t>(clamp(evaluations - 1, 0, 1e15) / batch_size))


@cython.final
cdef class Resampling:
    cdef Context context
    cdef Py_ssize_t capacity  # the most points in a batch
    cdef double effort
    cdef double least_effort  # kept from run to run
    cdef Py_ssize_t passes, passes_done
    cdef double[::1] mean_costs, mean_merits  # of each point, over the passes

    def __init__(
        self, State state, Context context, Py_ssize_t capacity, double least_effort
    ) -> None:
        self.context = context
        self.capacity = capacity
        state.real("resampling.effort", &self.effort, 0)
        state.real("resampling.least_effort", &self.least_effort, least_effort)
        state.count("resampling.passes", &self.passes, 1, 1)
        state.count("resampling.passes_done", &self.passes_done, 0)
        self.mean_costs = state.row("resampling.mean_costs", capacity)
        self.mean_merits = state.row("resampling.mean_merits", capacity)

    cdef inline void reset(self) noexcept nogil:
        """Make the next generation one of the least effort."""
        self.effort = 0.0

    cdef inline void adapt_effort(self, bint noise_dominates) noexcept nogil:
        self.effort *= EFFORT_GROWTH if noise_dominates else EFFORT_DECLINE

    cdef inline void allow_for_rare_event(self) noexcept nogil:
        """Double the effort for good.

        Most generations should meet such an event. Otherwise the run would minimise the
        cost without it, and not the expected cost.
        """
        self.least_effort = max(self.least_effort, 2.0 * self.effort)

    cdef double plan_generation(self, Py_ssize_t extra_points) noexcept nogil:
        """Set the passes, and return the population size that goes with them.

        Each batch also has to hold `extra_points` that are not of the population.
        """
        cdef double budget = self.context.spent + self.context.remaining
        cdef double wanted = max(self.effort, self.least_effort)
        self.effort = max(1.0, min(wanted, budget / FEWEST_GENERATIONS))
        self.passes = 1 + <Py_ssize_t>min(self.effort / self.capacity, 1e9)
        self.passes_done = 0
        fill_row(&self.mean_costs[0], 0.0, self.capacity)
        fill_row(&self.mean_merits[0], 0.0, self.capacity)
        cdef double batch = in_whole_rounds(
            self.context, self.effort / self.passes + extra_points
        )
        return min(batch, self.capacity) - extra_points

    cdef void add_pass(
        self, const double* costs, Py_ssize_t count, const double* merits, Py_ssize_t size
    ) noexcept nogil:
        """Add a batch of `count` costs, whose first `size` points also have merits."""
        cdef Py_ssize_t row
        for row in range(count):
            self.mean_costs[row] += costs[row] / self.passes
        for row in range(size):
            self.mean_merits[row] += merits[row] / self.passes
        self.passes_done += 1
