"""One run of CMA-ES towards the least expected value of a noisy cost.

While the differences between a generation's costs are mostly real, this is ordinary
CMA-ES, updated by rank. Once a `NoiseEstimate` says that noise dominates, three things
change:

- the generations get more evaluations (`Resampling`);
- the distribution is updated from the merits' values, not their ranks (`ValueUpdate`);
- its mean keeps fluctuating about the minimum, so the run's estimate of the minimum is an
  average of the means (Polyak and Juditsky, 1992).

A batch holds the population, then the distribution's mean if constraints need it, and
then the points of the previous generation that are evaluated again to measure the noise.
"""

cimport cython
from libc.math cimport INFINITY, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.population cimport (
    RETESTS,
    SMOOTHING_RATE,
    Distribution,
    MeritFunction,
    NoiseEstimate,
    Resampling,
    Termination,
    ValueUpdate,
    Weighting,
    finite_variance,
    in_whole_rounds,
)
from cqdds._core.schedule cimport RUNNING, Context, CubeSearch

# The first population size, as a multiple of CMA-ES's default.
cdef double NOISY_SIZE_FACTOR = 3.0
# r: the average moves towards the latest mean by r times the generation's share of the
# evaluations averaged. The mean after t evaluations then has a weight proportional to
# t^(r - 1), so the early ones are soon forgotten.
cdef double RECENCY = 2.5


@cython.final
cdef class NoisyCmaes:
    cdef Context context
    cdef Distribution distribution
    cdef MeritFunction merit
    cdef Termination termination
    cdef NoiseEstimate noise
    cdef Resampling resampling
    cdef ValueUpdate value_update
    cdef double[:, ::1] batch  # the search's trial points, which this run writes

    cdef double merit_variance  # within a generation; smoothed while noise dominates
    cdef double[::1] average    # of the distribution's means, in the unit cube
    cdef double averaged        # the number of evaluations that `average` spans

    def __init__(self, State state, CubeSearch search) -> None:
        context = self.context = search.context
        self.batch = search.trials
        self.distribution = Distribution(state, context, search.capacity)
        self.merit = MeritFunction(state, search, self.distribution)
        self.termination = Termination(state, context)
        self.noise = NoiseEstimate(state, search.dim)
        least_effort = NOISY_SIZE_FACTOR * self.distribution.default_size
        self.resampling = Resampling(state, context, search.capacity, least_effort)
        self.value_update = ValueUpdate(state, self.distribution, search.trials)
        state.real("run.merit_variance", &self.merit_variance, 0)
        self.average = state.row("run.average", search.dim)
        state.real("run.averaged", &self.averaged, 0)

    cdef void begin(
        self, const double* start, double sigma, const double* ranges, bint keeps_noise
    ) noexcept nogil:
        """Start at a point of the cube, whose sides stand for the lengths `ranges`.

        `keeps_noise` says that the last run's estimate of the noise holds here too.
        """
        cdef Py_ssize_t j
        self.distribution.restart(start, sigma, NOISY_SIZE_FACTOR, ranges)
        self.merit.reset()
        self.termination.reset(INFINITY, False, False)  # it is never abandoned
        self.noise.reset(keeps_noise)
        self.merit_variance = self.averaged = 0.0
        for j in range(self.distribution.dim):
            self.average[j] = self.distribution.position(j)
        self.resampling.reset()
        self.plan_generation()

    cdef void plan_generation(self) noexcept nogil:
        cdef Py_ssize_t extra_points = RETESTS + 1 if self.merit.needs_mean() else RETESTS
        self.distribution.resize(self.resampling.plan_generation(extra_points))

    cdef double generation_length(self) noexcept nogil:
        """The most evaluations that the next generation can take."""
        cdef double batch = self.distribution.size + 1 + RETESTS
        return self.resampling.passes * in_whole_rounds(self.context, batch)

    cdef double noise_deviation(self) noexcept nogil:
        """A rough standard deviation of the noise in one evaluation."""
        return sqrt(self.noise.share * self.merit_variance * self.resampling.passes)

    cdef inline bint is_between_generations(self) noexcept nogil:
        return self.resampling.passes_done == 0

    cdef inline Py_ssize_t first_retest_row(self) noexcept nogil:
        cdef Py_ssize_t row = self.distribution.size
        if self.merit.needs_mean():
            row += 1
        # The limit matters only for a size that was read from a damaged checkpoint.
        return min(row, self.distribution.capacity - RETESTS)

    cdef Py_ssize_t propose(self) noexcept nogil:
        """Write a new batch, or keep the last for another pass. Return its size."""
        cdef Py_ssize_t first_retest = self.first_retest_row()
        if self.is_between_generations():
            self.distribution.sample(self.batch, self.merit.needs_mean())
            copy_row(
                &self.batch[first_retest, 0],
                &self.noise.points[0, 0],
                RETESTS * self.distribution.dim,
            )
        return first_retest + self.noise.retests

    cdef bint learn(
        self, const double* costs, Py_ssize_t count, bint has_new_best
    ) noexcept nogil:
        """Take in the costs of one pass, and return whether the run has ended."""
        cdef Py_ssize_t size = self.distribution.size
        cdef const double* merits = self.merit.evaluate_for_averaging(size)
        self.resampling.add_pass(costs, count, merits, size)
        if self.resampling.passes_done < self.resampling.passes:
            return False
        return self.finish_generation(has_new_best)

    cdef bint finish_generation(self, bint has_new_best) noexcept nogil:
        """Update from the averaged passes, and return whether the run has ended."""
        cdef const double* merits = &self.resampling.mean_merits[0]
        cdef double evaluations = self.distribution.size * self.resampling.passes
        cdef bint has_ended
        self.update_noise()
        if self.noise.dominates() and self.merit_variance > 0:
            has_ended = not self.value_update.apply(
                merits, self.merit_variance, self.resampling.effort
            )
            self.averaged += evaluations
        else:
            has_ended = self.update_by_rank(merits, has_new_best)
            # The mean is making real progress, so its earlier values are out of date.
            self.averaged *= 0.5
        self.extend_average(evaluations)
        self.resampling.adapt_effort(self.noise.dominates())
        self.plan_generation()
        return has_ended

    cdef void update_noise(self) noexcept nogil:
        """Update the noise estimate and `merit_variance`, and choose the next retests."""
        cdef Py_ssize_t size = self.distribution.size
        cdef const double* costs = &self.resampling.mean_costs[0]
        cdef bint dominated_before = self.noise.dominates()
        cdef bint is_rare_event = self.noise.update(
            costs + self.first_retest_row(), size, self.resampling.passes
        )
        if is_rare_event:
            self.resampling.allow_for_rare_event()
        self.noise.choose_retests(self.batch, costs, size)

        cdef double variance = finite_variance(&self.resampling.mean_merits[0], size)
        if not variance < INFINITY:
            self.merit_variance = 0.0  # unknown, so the update is by rank
        elif dominated_before and self.merit_variance:
            self.merit_variance += SMOOTHING_RATE * (variance - self.merit_variance)
        elif self.noise.dominates():
            # The retests found the noise in the previous generation, which may have met
            # a disturbance that this one did not.
            self.merit_variance = max(variance, self.merit_variance)
        else:
            self.merit_variance = variance

    cdef bint update_by_rank(
        self, const double* merits, bint has_new_best
    ) noexcept nogil:
        """Make CMA-ES's usual update, and return whether the run has ended."""
        cdef Weighting ranks = self.distribution.rank(merits)
        cdef double sigma_factor = self.distribution.move_mean(ranks)
        cdef bint is_singular = not self.distribution.adapt_covariance(
            ranks, sigma_factor, 1.0
        )
        cdef double sigma = self.distribution.limit_sigmas()
        return is_singular or RUNNING != self.termination.judge(
            merits, ranks.rows, self.distribution.size, sigma, has_new_best
        )

    cdef void extend_average(self, double evaluations) noexcept nogil:
        cdef double rate = min(1.0, RECENCY * evaluations / max(1.0, self.averaged))
        cdef Py_ssize_t j
        for j in range(self.distribution.dim):
            self.average[j] += rate * (self.distribution.position(j) - self.average[j])

    cdef void change_range(
        self, Py_ssize_t j, double old_low, double old_width, double low, double width
    ) noexcept nogil:
        """Keep the run where it is while side j of the cube takes a new range."""
        cdef double mean = old_low + self.distribution.position(j) * old_width
        self.distribution.change_range(j, (mean - low) / width, old_width / width)
        self.average[j] = (old_low + self.average[j] * old_width - low) / width
        self.noise.cancel_retests()  # their coordinates were for the old range
