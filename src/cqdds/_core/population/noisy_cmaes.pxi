"""One run of CMA-ES towards the least mean of a noisy cost.

Ranks lead to the least median, so they are used only while the noise is small. Once it
rules, the weights are the costs' own deviations. The centre then follows an unbiased
estimate of the mean's gradient (Kiefer and Wolfowitz), and is averaged (Polyak and
Juditsky). That gradient is blurred over the spreads, so as the population grows they
narrow, to where the curvature can still just be seen.

The constants were chosen on the `--tuning` problems of `bench.work noise` and
`bench.skewed`.
"""

from libc.math cimport INFINITY, sqrt

from cqdds._core.schedule cimport RUNNING, STALLED, Context, Launch, Reason
from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp, exp, square
from cqdds._core.inline.rows cimport copy_row, dot, fill_row
from cqdds._core.population cimport (
    FADING,
    RETESTS,
    Cmaes,
    Noise,
    finite_mean,
    finite_variance,
    into_cube,
    out_of_cube,
)

# A generation starts at this many times the usual size. It grows while noise rules and
# otherwise shrinks, but the budget must last for so many of them.
cdef double POPULATION = 3.0
cdef double GROWTH = 1.1
cdef double DECLINE = 0.97
cdef double GENERATIONS = 70.0
# The weights of a cost that is one deviation low: for the centre, and for the shape.
cdef double CENTRE_GAIN = 0.7
cdef double SHAPE_GAIN = 1.5
# The spreads are steered to where the curvature is this many standard errors, times the
# root of the number of variables. Where none is seen they widen at this rate.
cdef double VISIBILITY = 1.0
cdef double STEERING = 0.15
# Even without noise, a rough shape allows little more correlation than this.
cdef double CLEAREST = 0.7
# Mirrored steps bias the gradient, so within this many spreads of a bound a variable
# narrows by this factor. It also leaves the bound with this gain, if that pays.
cdef double NEAR_BOUND = 1.5
cdef double NARROWING = 0.9
cdef double LEAVING_GAIN = 4.0
# A centre's weight in the average grows as its age to this power, less one.
cdef double RECENCY = 2.5
# A window in loose bounds grows when the centre is within this share of its edge, or
# the spread is this share of its width.
cdef double NEAR_EDGE = 0.1
cdef double LOST_SPREAD = 0.2
# It then reaches so many of its widths each way, and farther each time on a clear slope.
cdef double FIRST_ZOOM = 2.0
cdef double ZOOM_GROWTH = 4.0


cdef class NoisyCmaes(Cmaes):
    def __init__(self, State state, Context context) -> None:
        Cmaes.__init__(self, state, context)
        self.noise, self.average = Noise(state, self.dim), state.row("average", self.dim)
        self.mean_costs = state.row("mean_costs", self.capacity)
        self.mean_merits = state.row("mean_merits", self.capacity)
        state.real("averaged", &self.averaged, 0)
        state.real("variance", &self.variance, 0)
        state.real("zoom", &self.zoom, 0)
        state.real("wanted", &self.wanted, 0)
        state.real("fewest", &self.fewest, POPULATION * self.usual_size)
        state.count("passes", &self.passes, 1, 1)
        state.count("passed", &self.passed, 0)

    cdef void begin(self, const Launch* launch) noexcept nogil:
        cdef Launch own = launch[0]
        cdef Py_ssize_t j
        own.population = POPULATION
        Cmaes.begin(self, &own)
        self.noise.reset(launch.starts)
        self.averaged, self.variance, self.zoom = 0.0, 0.0, FIRST_ZOOM
        for j in range(self.dim):
            self.average[j] = into_cube(self.centre[j])
        self.plan(0.0)

    cdef void plan(self, double wanted) noexcept nogil:
        """Share the next generation's evaluations between points and passes."""
        cdef double budget = self.context.spent + self.context.remaining
        cdef Py_ssize_t others = RETESTS + (self.lagrangian is not None)
        self.wanted = max(1.0, min(max(wanted, self.fewest), budget / GENERATIONS))
        self.passes = 1 + <Py_ssize_t>min(self.wanted / self.capacity, 1e9)
        cdef double count = self.in_whole_rounds(self.wanted / self.passes + others)
        self.size = <Py_ssize_t>max(self.usual_size, min(count, self.capacity) - others)
        self.size, self.passed = self.size & ~1, 0

    cdef double in_whole_rounds(self, double count) noexcept nogil:
        cdef Py_ssize_t width = max(1, self.context.batch_size)
        return width * (1 + <Py_ssize_t>(clamp(count - 1, 0, 1e15) / width))

    cdef double generation_length(self) noexcept nogil:
        return self.passes * self.in_whole_rounds(self.size + RETESTS + 1)

    cdef double deviation(self) noexcept nogil:
        """Of one cost's noise, roughly."""
        return sqrt(self.noise.share * self.variance * self.passes)

    cdef inline Py_ssize_t first_retest(self) noexcept nogil:
        return min(self.size + (self.lagrangian is not None), self.capacity - RETESTS)

    cdef Py_ssize_t propose(self) noexcept nogil:
        cdef Py_ssize_t first = self.first_retest()
        if self.passed == 0:
            Cmaes.propose(self)
            copy_row(&self.trials[first, 0], &self.noise.points[0, 0], RETESTS * self.dim)
            fill_row(&self.mean_costs[0], 0.0, self.capacity)
            fill_row(&self.mean_merits[0], 0.0, self.capacity)
        return first + self.noise.retests

    cdef Reason learn(self) noexcept nogil:
        cdef Py_ssize_t row
        self.rate()
        self.cap_failures()
        for row in range(self.count):
            self.mean_costs[row] += self.costs[row] / self.passes
            self.mean_merits[row] += self.merits[row] / self.passes
        self.passed += 1
        if self.passed < self.passes:
            return RUNNING
        copy_row(&self.merits[0], &self.mean_merits[0], self.size)
        return self.learn_generation()

    cdef void cap_failures(self) noexcept nogil:
        """A mean needs numbers, so a point without a cost is as bad as the worst with."""
        cdef double worst = -INFINITY
        cdef Py_ssize_t row
        for row in range(self.size):
            if self.costs[row] < INFINITY and self.merits[row] < INFINITY:
                worst = max(worst, self.merits[row])
        for row in range(self.size if worst > -INFINITY else 0):
            self.merits[row] = min(self.merits[row], worst)

    cdef Reason learn_generation(self) noexcept nogil:
        cdef double length = self.size * self.passes
        cdef double variance = finite_variance(&self.merits[0], self.size)
        cdef bint has_ruled = self.noise.rules()
        cdef Reason reason
        # Most generations should meet a rare event, or they would learn to ignore it.
        if self.noise.compare(&self.mean_costs[self.first_retest()]):
            self.fewest = max(self.fewest, 2.0 * self.wanted)
        self.noise.choose(self.trials, &self.mean_costs[0], self.size)
        if not variance < INFINITY:
            self.variance = 0.0
        elif has_ruled and self.variance:
            self.variance += FADING * (variance - self.variance)
        else:  # if noise now rules, it showed in the generation before
            self.variance = max(variance, self.variance if self.noise.rules() else 0.0)
        if self.noise.rules() and self.variance > 0:
            reason, self.averaged = self.update_by_values(), self.averaged + length
        else:
            reason, self.averaged = self.update(), 0.5 * self.averaged
        self.extend_average(min(1.0, RECENCY * length / max(1.0, self.averaged)))
        if self.domain.has_uninformative_bounds:
            self.extend_windows()
        self.plan(self.wanted * (GROWTH if self.noise.rules() else DECLINE))
        return reason

    cdef Reason update_by_values(self) noexcept nogil:
        cdef double mean = finite_mean(&self.merits[0], self.size), gain, place
        cdef Py_ssize_t row, j
        self.weigh()
        self.weighted_size, self.negative_share = 0, 1.0
        # From here on, each row is its own rank and each merit is in deviations.
        for row in range(self.size):
            self.order[row] = row
            self.merits[row] = (self.merits[row] - mean) / sqrt(self.variance)
        gain = CENTRE_GAIN / (self.gain * sqrt(self.size))
        for row in range(self.size):
            self.weights[row] = gain * (self.merits[row ^ 1] - self.merits[row])
        self.move_centre()
        for row in range(self.size):
            self.weights[row] = -SHAPE_GAIN * self.merits[row] / self.size
        if not self.learn_spreads(self.steered_growth(), 1.0):
            return STALLED
        for j in range(self.dim):
            place = into_cube(self.centre[j])
            if min(place, 1.0 - place) < NEAR_BOUND * self.spreads[j]:
                self.spreads[j] *= NARROWING
                self.leave_bound(j)
        self.limit_spreads()
        self.iteration += 1
        return RUNNING

    cdef void leave_bound(self, Py_ssize_t j) noexcept nogil:
        """At a mirror opposite steps are one point, so they cannot show the way in."""
        cdef double place = into_cube(self.centre[j]), move = 0.0
        cdef bint is_upright
        cdef Py_ssize_t row
        for row in range(self.size):
            move -= LEAVING_GAIN * self.merits[row] * self.trials[row, j] / self.size
        if move * (0.5 - place) > 0:
            is_upright = into_cube(self.centre[j] + 1e-3 * self.spreads[j]) > place
            self.centre[j] += move if is_upright else -move

    cdef double steered_growth(self) noexcept nogil:
        """Curvature shows as a correlation between merits and squared steps."""
        cdef double* lengths = &self.row_weights[0]
        cdef double middle
        cdef Py_ssize_t row, j
        for row in range(self.size):
            lengths[row] = dot(&self.z[row, 0], &self.z[row, 0], self.dim)
        # Count the steps as they were after mirroring.
        for j in range(self.dim):
            middle = 0.0
            for row in range(self.size):
                middle += self.trials[row, j] / self.size
            for row in range(self.size):
                lengths[row] += square((self.trials[row, j] - middle) / self.spreads[j])
                lengths[row] -= square(self.y[row, j])
        cdef double correlation = dot(lengths, &self.merits[0], self.size) / self.size
        correlation /= sqrt(finite_variance(lengths, self.size)) or 1.0
        cdef double wanted = VISIBILITY * sqrt(self.dim / self.wanted)
        wanted = min(wanted, CLEAREST)
        return exp(STEERING * clamp(1.0 - correlation / wanted, -2.0, 2.0))

    cdef void extend_average(self, double share) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.dim):
            self.average[j] += share * (into_cube(self.centre[j]) - self.average[j])

    cdef void extend_windows(self) noexcept nogil:
        cdef bint has_grown = False
        cdef Py_ssize_t j
        for j in range(self.dim):
            if self.is_cramped(j):
                self.extend_window(j)
                has_grown = True
        if has_grown and not self.noise.rules():
            self.zoom *= ZOOM_GROWTH

    cdef void extend_window(self, Py_ssize_t j) noexcept nogil:
        cdef double half = 0.5 * self.domain.is_integer[j]
        cdef double reach = self.zoom * self.width[j]
        cdef double x = self.low[j] + into_cube(self.centre[j]) * self.width[j]
        cdef double low = max(self.domain.low[j] - half, x - reach)
        cdef double width = min(self.domain.high[j] + half, x + reach) - low
        self.average[j] = (self.low[j] + self.average[j] * self.width[j] - low) / width
        self.centre[j] = out_of_cube((x - low) / width)
        self.floors[j] *= self.width[j] / width
        self.low[j], self.width[j], self.noise.retests = low, width, 0

    cdef bint is_cramped(self, Py_ssize_t j) noexcept nogil:
        """At an edge that is no bound; or lost in noise, in bounds that may be tidy."""
        cdef double place = into_cube(self.centre[j]), slack = 1e-9 * self.width[j]
        cdef bint ends_low = self.low[j] > self.domain.low[j] + slack
        cdef bint ends_high = self.low[j] + self.width[j] < self.domain.high[j] - slack
        if ends_low and place < NEAR_EDGE or ends_high and place > 1.0 - NEAR_EDGE:
            return True
        return (
            (ends_low or ends_high)
            and self.noise.rules()
            and self.spreads[j] > LOST_SPREAD
            and self.domain.uninformativeness(j, self.low[j] + place * self.width[j]) < 1
        )
