"""When a run of CMA-ES should end, and why.

Each generation is summarised by its lowest and median merits and its largest sigma. The
"merit range" is the median less the lowest. With n variables and λ points, a run is:

- CONVERGED if its sigma has reached rounding error, or its merits have become equal;
- STALLED if nothing has improved for 25 + 30 n / λ generations;
- ABANDONED if it is unlikely to beat the incumbent, because
  lowest - incumbent > patience * merit range, or because it has lost a race.

A race serves restarts that look for a better basin. After 10 + n generations, a racing
run must be lower than the incumbent, or than each of the last few racers was at that age.
"""

cimport cython
from libc.math cimport INFINITY, fabs

from cqdds._core.base cimport State, Stream
from cqdds._core.inline.maths cimport power
from cqdds._core.inline.rows cimport fill_row
from cqdds._core.schedule cimport ABANDONED, CONVERGED, RUNNING, STALLED, Context, Reason

cdef enum:
    # The number of earlier racers that a racing run is compared with.
    RACERS = 4

# A sigma below this cannot change a point of the unit cube.
cdef double CONVERGED_SIGMA = 1e-16
# Below this sigma, rounding in the cost may hide any further descent.
cdef double NEGLIGIBLE_SIGMA = 1e-10
# A generation is flat if its merit range is at most this share of the lowest merit.
cdef double FLAT_TOLERANCE = 2e-15
# A run has converged once consecutive flat generations hold more than this many points.
cdef Py_ssize_t MOST_FLAT_POINTS = 30
# The remembered merit range falls by at most this factor in a generation, so that one
# narrow generation does not end a run.
cdef double RANGE_DECAY = 0.7
# A run is not abandoned for its distance from the incumbent in this many generations.
cdef double GRACE_GENERATIONS = 6.0
# Merits drift while the Lagrangian adapts, so under constraints the grace and the wait
# for an improvement are this many times as long.
cdef double CONSTRAINED_WAIT_FACTOR = 2.5
# A slow crawl along a valley looks like convergence. So a cheap run's patience is divided
# by u to this power, for a uniform draw u, and a few such runs go on for much longer.
cdef double PATIENCE_EXPONENT = 2.5
# In a quadratic basin the merit range falls 100-fold while sigma falls 10-fold; at a kink
# it falls 10-fold. The basin counts as smooth if the range falls below this share.
cdef double SMOOTH_RANGE_RATIO = 0.03


@cython.final
cdef class Termination:
    cdef Py_ssize_t dim
    cdef Stream stream
    cdef double wait_factor
    cdef Py_ssize_t generation

    # For convergence.
    cdef Py_ssize_t flat_points  # in the latest unbroken series of flat generations
    cdef Py_ssize_t has_converged

    # For stalling.
    cdef double best_median
    cdef double least_sigma      # updated only when sigma has halved
    cdef Py_ssize_t improved_at  # the latest generation that improved anything

    # For abandoning.
    cdef double cost_to_beat     # the incumbent's, when the run began
    cdef double patience
    cdef double recent_range     # the largest recent merit range, decayed
    cdef Py_ssize_t is_racing
    cdef double[::1] racer_merits  # a ring buffer, kept from run to run
    cdef Py_ssize_t next_racer     # its next slot

    # Sigma and the merit range are noted as a milestone each time sigma falls 10-fold.
    cdef double milestone_sigma, milestone_range
    cdef Py_ssize_t is_smooth  # the basin looked smooth between the last two milestones

    def __init__(self, State state, Context context) -> None:
        self.dim = context.domain.dim
        self.stream = context.domain.stream
        self.wait_factor = CONSTRAINED_WAIT_FACTOR if context.constraints else 1.0
        state.count("termination.generation", &self.generation, 0)
        state.count("termination.flat_points", &self.flat_points, 0)
        state.count("termination.has_converged", &self.has_converged, False, 0, 1)
        state.real("termination.best_median", &self.best_median, INFINITY)
        state.real("termination.least_sigma", &self.least_sigma, INFINITY)
        state.count("termination.improved_at", &self.improved_at, 0)
        state.real("termination.cost_to_beat", &self.cost_to_beat, INFINITY)
        state.real("termination.patience", &self.patience, 0)
        state.real("termination.recent_range", &self.recent_range, 0)
        state.count("termination.is_racing", &self.is_racing, False, 0, 1)
        self.racer_merits = state.row("termination.racer_merits", RACERS)
        # So the first racers go on only if they beat the incumbent.
        fill_row(&self.racer_merits[0], -INFINITY, RACERS)
        state.count("termination.next_racer", &self.next_racer, 0, 0, RACERS - 1)
        state.real("termination.milestone_sigma", &self.milestone_sigma, INFINITY)
        state.real("termination.milestone_range", &self.milestone_range, 0)
        state.count("termination.is_smooth", &self.is_smooth, False, 0, 1)

    cdef void reset(
        self, double cost_to_beat, bint is_cheap, bint is_racing
    ) noexcept nogil:
        """Begin a run. A cheap one has the default population size."""
        cdef double uniform_draw = 1.0 - self.stream.uniform()
        self.patience = 3.0 + self.dim / 8.0
        if is_cheap:
            self.patience /= power(uniform_draw, PATIENCE_EXPONENT)
        self.cost_to_beat = cost_to_beat
        self.is_racing = is_racing
        self.recent_range = self.milestone_range = 0.0
        self.best_median = self.least_sigma = self.milestone_sigma = INFINITY
        self.generation = self.improved_at = self.flat_points = 0
        self.has_converged = self.is_smooth = False

    cdef Reason judge(
        self, const double* merits, const Py_ssize_t* order, Py_ssize_t size,
        double sigma, bint has_new_best,
    ) noexcept nogil:
        """Judge a generation whose rows, best first, are `order`."""
        cdef double lowest = merits[order[0]], median = merits[order[size >> 1]]
        cdef double merit_range = median - lowest if median < INFINITY else 0.0
        self.generation += 1
        self.recent_range = max(merit_range, RANGE_DECAY * self.recent_range)
        self.note_milestone(sigma)
        self.note_improvement(median, sigma, has_new_best)

        cdef bint is_flat = (
            median == lowest or median - lowest <= FLAT_TOLERANCE * fabs(lowest)
        )
        self.flat_points = self.flat_points + size if is_flat else 0
        self.has_converged = (
            sigma < CONVERGED_SIGMA or self.flat_points > MOST_FLAT_POINTS
        )
        if self.has_converged:
            return CONVERGED

        cdef double longest_wait = self.wait_factor * (25.0 + 30.0 * self.dim / size)
        if self.generation - self.improved_at > longest_wait:
            return STALLED

        cdef double possible_gain = (
            self.patience * self.recent_range if sigma > NEGLIGIBLE_SIGMA else 0.0
        )
        cdef bint is_out_of_reach = (
            self.generation > GRACE_GENERATIONS * self.wait_factor
            and median < INFINITY
            and lowest - self.cost_to_beat > possible_gain
        )
        return ABANDONED if is_out_of_reach or self.loses_race(lowest) else RUNNING

    cdef inline void note_milestone(self, double sigma) noexcept nogil:
        if sigma < 0.1 * self.milestone_sigma:
            self.is_smooth = self.recent_range < SMOOTH_RANGE_RATIO * self.milestone_range
            self.milestone_sigma = sigma
            self.milestone_range = self.recent_range

    cdef inline void note_improvement(
        self, double median, double sigma, bint has_new_best
    ) noexcept nogil:
        cdef bint has_narrowed = sigma < 0.5 * self.least_sigma
        cdef bint has_lower_median = median < self.best_median
        if has_narrowed:
            self.least_sigma = sigma
        if has_lower_median:
            self.best_median = median
        if has_new_best or has_narrowed or has_lower_median:
            self.improved_at = self.generation

    cdef bint loses_race(self, double lowest) noexcept nogil:
        """At the age for the race, record this run's merit and compare it."""
        cdef double best_racer = INFINITY
        cdef Py_ssize_t i
        if not (self.is_racing and self.generation == 10 + self.dim):
            return False
        for i in range(RACERS):
            best_racer = min(best_racer, self.racer_merits[i])
        self.racer_merits[self.next_racer] = lowest
        self.next_racer = (self.next_racer + 1) % RACERS
        return lowest > max(best_racer, self.cost_to_beat)

    cdef inline bint has_reached_precision(self) noexcept nogil:
        """Whether the run converged, or ended only where rounding hides any descent."""
        return self.has_converged or self.least_sigma < NEGLIGIBLE_SIGMA
