"""An estimate of the share of a generation's variance in cost that is due to noise.

The two points of a generation whose costs lie farthest from its mean are evaluated again
with the next generation. If a point's two costs are f and f', then (f - f')² / 2
estimates the variance of the noise. The extreme points are chosen because a rare, large
disturbance anywhere in the generation makes its point extreme, so two evaluations are
enough to catch it.

For the same reason, Σ (f - f')² / λ over the retests of a generation of λ points is about
p L² if a disturbance of size L has probability p. That is its variance, which a short
series of repeats at one point can miss altogether.
"""

cimport cython
from libc.math cimport INFINITY, fabs

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport square
from cqdds._core.inline.rows cimport copy_row, total

cdef enum:
    # The most points of a generation that are evaluated again.
    RETESTS = 2
    # The generations over which the variance of rare events is averaged. Older ones are
    # dropped, since the noise may be larger far from the minimum.
    RECENT_GENERATIONS = 16

# Noise dominates once it makes up more than this share of the costs' variance.
cdef double DOMINANT_SHARE = 0.25
# The weight of the latest generation in an exponential moving average.
cdef double SMOOTHING_RATE = 0.25
# Noise with this many times the variance of the generation before is a rare event.
cdef double RARE_EVENT_RATIO = 9.0


cdef double finite_mean(const double* values, Py_ssize_t count) noexcept nogil:
    """The mean of the values below infinity, or 0 if there are none."""
    cdef double mean = 0.0, seen = 0.0
    cdef Py_ssize_t i
    for i in range(count):
        if values[i] < INFINITY:
            seen += 1
            mean += (values[i] - mean) / seen
    return mean


cdef double finite_variance(const double* values, Py_ssize_t count) noexcept nogil:
    """The sample variance of the values below infinity."""
    cdef double mean = finite_mean(values, count), squares = 0.0, seen = 0.0
    cdef Py_ssize_t i
    for i in range(count):
        if values[i] < INFINITY:
            seen += 1
            squares += square(values[i] - mean)
    return squares / max(1.0, seen - 1.0)


@cython.final
cdef class NoiseEstimate:
    cdef double share  # the moving average of noise variance / cost variance

    # The points that are to be evaluated again, in the unit cube.
    cdef Py_ssize_t retests
    cdef double[:, ::1] points
    cdef double[::1] first_costs
    cdef double variance          # of the costs of their generation
    cdef double earlier_variance  # of the generation before theirs

    cdef Py_ssize_t has_met_rare_event
    cdef double[::1] recent_variances  # a ring buffer of Σ (f - f')² / λ
    cdef Py_ssize_t next_recent        # its next slot

    def __init__(self, State state, Py_ssize_t dim) -> None:
        state.real("noise.share", &self.share, 0)
        state.count("noise.retests", &self.retests, 0, 0, RETESTS)
        self.points = state.reals("noise.points", (RETESTS, dim))
        self.first_costs = state.row("noise.first_costs", RETESTS)
        state.real("noise.variance", &self.variance, 0)
        state.real("noise.earlier_variance", &self.earlier_variance, 0)
        state.count("noise.has_met_rare_event", &self.has_met_rare_event, False, 0, 1)
        self.recent_variances = state.row("noise.recent_variances", RECENT_GENERATIONS)
        state.count("noise.next_recent", &self.next_recent, 0, 0, RECENT_GENERATIONS - 1)

    cdef void reset(self, bint keeps_share) noexcept nogil:
        if not keeps_share:
            self.share = 0.0
        self.variance = INFINITY
        self.cancel_retests()

    cdef inline void cancel_retests(self) noexcept nogil:
        self.retests = 0

    cdef inline bint dominates(self) noexcept nogil:
        return self.share > DOMINANT_SHARE

    cdef double rare_event_variance(self) noexcept nogil:
        """A low estimate of one evaluation's variance, or 0 if no event was rare."""
        if not self.has_met_rare_event:
            return 0.0
        return total(&self.recent_variances[0], RECENT_GENERATIONS) / RECENT_GENERATIONS

    cdef bint update(
        self, const double* second_costs, Py_ssize_t size, Py_ssize_t passes
    ) noexcept nogil:
        """Learn from the retests' costs, and return whether they show a rare event.

        A generation has `size` points, and each cost is a mean of `passes` evaluations.
        """
        cdef double noise_variance = 0.0, difference, share
        cdef Py_ssize_t i
        for i in range(self.retests):
            if second_costs[i] < INFINITY:
                difference = second_costs[i] - self.first_costs[i]
                noise_variance += square(difference) / (2 * self.retests)
        self.recent_variances[self.next_recent] = (
            2 * self.retests * noise_variance * passes / size
        )
        self.next_recent = (self.next_recent + 1) % RECENT_GENERATIONS
        noise_variance = min(noise_variance, self.variance)
        if noise_variance > RARE_EVENT_RATIO * self.earlier_variance:
            self.share = 1.0
            self.has_met_rare_event = True
            return True
        if self.retests:
            share = noise_variance / (self.variance or 1.0)
            self.share += SMOOTHING_RATE * (share - self.share)
        return False

    cdef void choose_retests(
        self, double[:, ::1] points, const double* costs, Py_ssize_t count
    ) noexcept nogil:
        """Keep the points whose finite costs lie farthest from the mean."""
        cdef double mean = finite_mean(costs, count), gap, widest_gap
        cdef double last_chosen_gap = INFINITY
        cdef Py_ssize_t row, chosen
        self.earlier_variance = self.variance
        self.variance = finite_variance(costs, count)
        self.retests = 0
        while self.retests < RETESTS:
            chosen = -1
            widest_gap = -1.0
            for row in range(count):
                gap = fabs(costs[row] - mean)
                if widest_gap < gap < last_chosen_gap:
                    chosen = row
                    widest_gap = gap
            if chosen < 0:
                return
            copy_row(&self.points[self.retests, 0], &points[chosen, 0], points.shape[1])
            self.first_costs[self.retests] = costs[chosen]
            last_chosen_gap = widest_gap
            self.retests += 1
