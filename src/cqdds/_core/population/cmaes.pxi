"""One run of CMA-ES, as a search of the default method.

The algorithm is in `Distribution`. This search starts it where the policy asks, ranks
each generation by a `MeritFunction`, and reports why the run ends. The policy uses the
same class for restarts, polishes, hops and surveys, which differ only in their `Launch`.
"""

from cqdds._core.base cimport State
from cqdds._core.population cimport (
    Distribution,
    MeritFunction,
    Survey,
    Termination,
    Weighting,
)
from cqdds._core.schedule cimport (
    CONVERGED,
    DIVERGED,
    JOINED,
    RUNNING,
    STALLED,
    Context,
    CubeSearch,
    Launch,
    Reason,
)

# The factor for the covariance's learning rates during a survey. At the full rates, one
# direction would narrow into a single ripple.
cdef double SURVEY_PACE = 0.2
# A run is taken to be converging on the incumbent only once its sigma is below this.
cdef double JOINING_SIGMA = 1e-3


cdef class Cmaes(CubeSearch):
    cdef Distribution distribution
    cdef MeritFunction merit
    cdef Termination termination
    cdef Survey survey

    def __init__(self, State state, Context context) -> None:
        CubeSearch.__init__(self, state, context)
        self.distribution = Distribution(state, context, self.capacity)
        self.merit = MeritFunction(state, self, self.distribution)
        self.termination = Termination(state, context)
        self.survey = Survey(state, self.dim)

    cdef void begin(self, const Launch* launch) noexcept nogil:
        """Start from the given point, or from a random one if there is none."""
        cdef double* start = &self.trials[0, 0]  # free until the first generation
        if launch.starts:
            self.frame(&self.starts[0, 0], True)
            self.into_frame(&self.starts[0, 0], start)
        else:
            self.frame(&self.context.archive.point[0], False)
            self.draw(start)
        self.distribution.restart(
            start, launch.sigma, launch.population_factor, &self.width[0]
        )
        self.merit.reset()
        cdef bint is_cheap = self.distribution.size == self.distribution.default_size
        self.termination.reset(launch.cost_to_beat, is_cheap, launch.is_racing)
        self.survey.begin(launch.survey_length, self.distribution.sigmas[0])

    cdef Py_ssize_t propose(self) noexcept nogil:
        return self.distribution.sample(self.trials, self.merit.needs_mean())

    cdef void observe(
        self, Py_ssize_t index, const double* x, const double* outcome
    ) noexcept nogil:
        self.merit.observe(index, x, outcome)

    cdef Reason learn(self) noexcept nogil:
        return self.update(self.merit.evaluate(self.distribution.size))

    cdef Reason update(self, const double* merits) noexcept nogil:
        """Update the distribution from the merits' ranks, and say whether to go on."""
        cdef Weighting ranks = self.distribution.rank(merits)
        cdef double sigma_factor = self.distribution.move_mean(ranks)
        cdef double pace = 1.0
        cdef bint is_surveying = self.survey.is_under_way()
        if is_surveying:
            sigma_factor = self.survey.advance(self.distribution)
            pace = SURVEY_PACE
        cdef bint is_singular = not self.distribution.adapt_covariance(
            ranks, sigma_factor, pace
        )
        cdef double sigma = self.distribution.limit_sigmas()

        cdef Reason reason = RUNNING
        if is_singular:
            reason = STALLED
        elif not is_surveying:
            reason = self.termination.judge(
                merits, ranks.rows, self.distribution.size, sigma, self.has_improved
            )
        self.iteration += 1
        self.shrink_to_fit_budget()
        if self.is_joining_incumbent():
            return JOINED
        return RUNNING if reason == RUNNING else self.final_reason(reason)

    cdef inline void shrink_to_fit_budget(self) noexcept nogil:
        """Reduce the population until the budget allows 30 + 4 n more generations."""
        cdef double affordable = self.context.remaining / (30.0 + 4.0 * self.dim)
        self.distribution.resize(min(affordable, self.distribution.size))

    cdef bint is_joining_incumbent(self) noexcept nogil:
        """Whether the run is closing in on a smooth minimum that is already known."""
        cdef double sigma = self.termination.milestone_sigma
        return (
            self.context.archive.is_minimum
            and self.termination.is_smooth
            and sigma < JOINING_SIGMA
            and self.best_cost >= self.context.archive.cost
            and sigma > self.domain.distance(
                &self.best[0], &self.context.archive.point[0]
            )
        )

    cdef Reason final_reason(self, Reason reason) noexcept nogil:
        """Refine the reason for ending, from what the run has found."""
        if self.domain.has_run_off(&self.best[0]):
            return DIVERGED
        if not self.termination.has_reached_precision():
            return reason
        # A run that never improved on its first cost is on a plateau, not at a minimum.
        return CONVERGED if self.best_cost != self.first_cost else STALLED
