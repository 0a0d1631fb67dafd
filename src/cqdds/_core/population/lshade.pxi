"""One run of a variant of L-SHADE, as a search of the default method.

L-SHADE (Tanabe and Fukunaga, 2014) is differential evolution whose population shrinks
over a planned budget. Each member x makes one trial in a generation, by
current-to-pbest/1 mutation,

    v = x + W (elite - x) + F (a - b),

where `elite` is one of the best members and a and b are two others. The trial takes each
coordinate from v with probability CR, and otherwise from x (binomial crossover). It
replaces x unless it is worse. F and CR come from a `SuccessHistory`.

This variant differs from the published one in these ways:

- It keeps no archive of replaced members, and its population shrinks faster.
- a is the better of two random members, so that a - b tends to point downhill.
- W is 1.1 F, not F. With `weights="chebyshev"`, W is also multiplied by the chaotic
  weight with which the C-QDDS paper mixes in the best point (its equation 28).
- Under constraints, points are compared by violation and then by cost, and violations up
  to a tolerance ε count as equal (Takahama and Sakai's ε-constrained method). ε is zero
  unless there are equalities, along which no member could move without it.
"""

cimport cython
from libc.math cimport INFINITY, M_PI, fabs, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp, power, square
from cqdds._core.inline.rows cimport fill_row, largest_gap
from cqdds._core.paper cimport next_weight
from cqdds._core.population cimport Members, SuccessHistory, make_pbest_trial, skipping
from cqdds._core.schedule cimport (
    OUT_OF_BUDGET,
    RUNNING,
    STALLED,
    Context,
    CubeSearch,
    Launch,
    Reason,
)

cdef enum:
    # The population size at the end of the planned budget.
    FINAL_SIZE = 4

# A: with T evaluations for each variable in the whole budget, a run plans for the tuned
# `lshade_budget` times min(1, (T / A)²). Other searches do more with a small budget.
cdef double AMPLE_BUDGET = 4350.0
# A run plans for at most this share of the remaining budget, to leave some for a descent.
cdef double LARGEST_BUDGET_SHARE = 0.85
# The first population size is this times the square root of the planned budget.
cdef double FIRST_SIZE_FACTOR = 0.85
# The size above FINAL_SIZE is proportional to this power of the planned budget that is
# left. L-SHADE's power is 1; a higher one leaves more generations for convergence.
cdef double SHRINKING_EXPONENT = 2.2
# p, the share of the population from which `elite` is drawn.
cdef double ELITE_SHARE = 0.3
# W / F.
cdef double ELITE_WEIGHT_RATIO = 1.1
# The population has collapsed if its best and worst costs agree to this relative error.
cdef double COLLAPSED_COST_RANGE = 1e-13
# It has also collapsed if its best and worst members are this close, in the unit cube.
cdef double COLLAPSED_DISTANCE = 1e-11


@cython.final
cdef class LShade(CubeSearch):
    cdef Members members  # trial i belongs to the member of rank i
    cdef SuccessHistory history
    cdef bint has_equalities, has_chebyshev_weights
    cdef double budget           # the evaluations that this run plans for
    cdef Py_ssize_t first_size, size
    cdef Py_ssize_t generation   # 0 for the random first population
    cdef double chebyshev_value  # the latest value of the chaotic sequence
    cdef double first_tolerance  # ε at the start
    cdef double[::1] zeros, ones  # the corners of the unit cube

    def __init__(self, State state, Context context) -> None:
        CubeSearch.__init__(self, state, context)
        capacity = self.capacity
        self.members = Members(state, capacity, self.dim)
        self.history = SuccessHistory(state, self.stream, capacity)
        self.has_equalities = context.equalities > 0
        self.has_chebyshev_weights = context.settings.weights == "chebyshev"
        state.real("budget", &self.budget, 0)
        state.count("first_size", &self.first_size, FINAL_SIZE, FINAL_SIZE, capacity)
        state.count("size", &self.size, FINAL_SIZE, FINAL_SIZE, capacity)
        state.count("generation", &self.generation, 0)
        state.real("chebyshev_value", &self.chebyshev_value, 0)
        state.real("first_tolerance", &self.first_tolerance, 0)
        self.zeros, self.ones = state.scratch(self.dim), state.scratch(self.dim)
        fill_row(&self.ones[0], 1.0, self.dim)

    cdef void begin(self, const Launch* launch) noexcept nogil:
        self.budget = self.planned_budget()
        self.frame(&self.context.archive.point[0], False)
        self.first_size = self.size = <Py_ssize_t>clamp(
            FIRST_SIZE_FACTOR * sqrt(self.budget), FINAL_SIZE, self.capacity
        )
        self.generation = 0
        self.history.reset()
        self.members.reset()

    cdef double planned_budget(self) noexcept nogil:
        # These three are in evaluations for each variable.
        cdef double total = (self.context.spent + self.context.remaining) / self.dim
        cdef double least = self.tuning.lshade_share * total
        cdef double wanted = self.tuning.lshade_budget * min(
            1.0, square(total / AMPLE_BUDGET)
        )
        return min(
            LARGEST_BUDGET_SHARE * self.context.remaining, self.dim * max(least, wanted)
        )

    cdef Py_ssize_t propose(self) noexcept nogil:
        cdef Py_ssize_t rank, elite_size = max(2, <Py_ssize_t>(ELITE_SHARE * self.size))
        for rank in range(self.size):
            if self.generation == 0:
                self.draw(&self.trials[rank, 0])
            else:
                self.history.draw(rank)
                self.make_trial(rank, elite_size)
        return self.size

    cdef void make_trial(self, Py_ssize_t rank, Py_ssize_t elite_size) noexcept nogil:
        # The ranks of a and b differ from each other and from this member's.
        cdef Py_ssize_t a = self.stream.below(self.size - 1)
        a = min(a, self.stream.below(self.size - 1))
        cdef Py_ssize_t b = skipping(self.stream.below(self.size - 2), a)
        a, b = skipping(a, rank), skipping(b, rank)
        cdef Py_ssize_t elite = self.stream.below(elite_size)

        cdef double factor = self.history.factors[rank]
        cdef double elite_weight = ELITE_WEIGHT_RATIO * factor
        cdef Py_ssize_t degree = 3 + (self.generation & 7)  # it cycles from 3 to 10
        if self.has_chebyshev_weights:
            # The map's weights average 2 / π, so this leaves the mean of W unchanged.
            elite_weight *= 0.5 * M_PI * next_weight(
                &self.chebyshev_value, degree, self.stream
            )
        make_pbest_trial(
            &self.trials[rank, 0], self.members.point(rank), self.members.point(elite),
            self.members.point(a), self.members.point(b), elite_weight, factor,
            self.history.rates[rank], &self.zeros[0], &self.ones[0], self.dim,
            self.stream,
        )

    cdef void observe(
        self, Py_ssize_t index, const double* x, const double* outcome
    ) noexcept nogil:
        # A trial that was moved to meet linear inequalities keeps its new position.
        if self.domain.polytope is not None:
            self.into_frame(x, &self.trials[index, 0])

    cdef Reason learn(self) noexcept nogil:
        # The share of the planned budget that is left. `power` needs a positive base.
        cdef double left = clamp(1.0 - self.spent / self.budget, 1e-60, 1.0)
        cdef double tolerance
        if self.generation == 0:
            self.accept_first_population()
        else:
            # ε falls as a fifth power, and vanishes with a fifth of the budget left.
            tolerance = self.first_tolerance * power(max(1e-60, 1.25 * left - 0.25), 5)
            self.select(tolerance)
            self.members.sort(self.size, tolerance)
        self.generation += 1
        # The members are in order, so a smaller size drops the worst.
        cdef double extra = self.first_size - FINAL_SIZE
        extra *= power(left, SHRINKING_EXPONENT)
        self.size = min(self.size, FINAL_SIZE + <Py_ssize_t>(extra + 0.5))
        if self.has_collapsed():
            return STALLED
        return RUNNING if self.spent < self.budget else OUT_OF_BUDGET

    cdef void accept_first_population(self) noexcept nogil:
        """Keep every point, and set ε so that the best fifth of them meet it."""
        cdef Py_ssize_t rank
        for rank in range(self.size):
            self.replace(rank)
        self.members.sort(self.size, 0.0)
        cdef double violation = self.members.violation(self.size // 5)
        cdef bint needs_tolerance = self.has_equalities and violation < INFINITY
        self.first_tolerance = violation if needs_tolerance else 0.0

    cdef void select(self, double tolerance) noexcept nogil:
        """Keep each trial that is no worse, and learn from those that are better."""
        cdef double cost, violation, improvement
        cdef Py_ssize_t rank
        for rank in range(self.size):
            cost, violation = self.costs[rank], self.violations[rank]
            if self.members.beats(rank, cost, violation, tolerance):
                continue
            improvement = self.members.improvement(rank, cost, violation, tolerance)
            if 0 < improvement < 1e300:  # a larger weight could overflow the sums
                self.history.add_success(rank, improvement)
            self.replace(rank)
        self.history.end_generation()

    cdef inline void replace(self, Py_ssize_t rank) noexcept nogil:
        self.members.replace(
            rank, &self.trials[rank, 0], self.costs[rank], self.violations[rank]
        )

    cdef bint has_collapsed(self) noexcept nogil:
        cdef Py_ssize_t worst = self.size - 1
        cdef double lowest = self.members.cost(0)
        if self.members.violation(0) != self.members.violation(worst):
            return False
        if self.members.cost(worst) - lowest <= COLLAPSED_COST_RANGE * fabs(lowest):
            return True
        return COLLAPSED_DISTANCE > largest_gap(
            self.members.point(0), self.members.point(worst), self.dim
        )
