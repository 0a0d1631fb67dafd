"""The swarm: L-SHADE (Tanabe and Fukunaga), mixing with the elite as in equation 28.

Each trial is current-to-pbest/1 with binomial crossover. Its scale and rate are drawn
about those that succeeded, and the population shrinks over a planned budget. With
constraints, less violation wins, beyond a tolerance that fades (Takahama and Sakai).
"""

cimport cython
from libc.math cimport INFINITY, M_PI, fabs, sqrt

from cqdds._core.schedule cimport (
    OUT_OF_BUDGET,
    RUNNING,
    STALLED,
    Context,
    CubeSearch,
    Launch,
    Reason,
)
from cqdds._core.base cimport State
from cqdds._core.engine cimport is_better
from cqdds._core.inline.maths cimport clamp, power, small_sin_pi, square
from cqdds._core.inline.ranking cimport sort_by_key
from cqdds._core.inline.rows cimport copy_row, fill_row, largest_gap
from cqdds._core.paper cimport next_weight

cdef enum:
    HISTORY = 5
    LAST_SIZE = 4

# It gets all the evaluations that it needs only from this many for each variable, since
# other searches do more with less.
cdef double AMPLE_TOTAL = 4350.0
# The first size is this times the root of the budget, and falls with this power of the
# budget left: faster than L-SHADE's straight line, which leaves more for the descent.
cdef double SIZE_FACTOR = 0.85
cdef double SHRINKING = 2.2
cdef double ELITE_SHARE = 0.3


@cython.final
cdef class LShade(CubeSearch):
    cdef bint ranks_violations, has_equalities, chebyshev_weights
    cdef Py_ssize_t first_size, size, generation
    cdef double budget, chaos, first_tolerance

    # Each agent's best point.
    cdef double[:, ::1] agents
    cdef double[::1] agent_costs, agent_violations, excesses
    cdef Py_ssize_t[::1] order, spare  # the living agents' rows, best first

    # Each trial's scale and subset rate, and a history of those that succeeded.
    cdef double[::1] scales, rates, scale_history, rate_history
    cdef Py_ssize_t history_slot

    def __init__(self, State state, Context context) -> None:
        CubeSearch.__init__(self, state, context)
        capacity = self.capacity
        self.ranks_violations = (
            context.constraints > 0 or self.domain.polytope is not None
        )
        self.has_equalities = context.equalities > 0
        self.chebyshev_weights = context.settings.weights == "chebyshev"
        state.count("first_size", &self.first_size, LAST_SIZE, LAST_SIZE, capacity)
        state.count("size", &self.size, LAST_SIZE, LAST_SIZE, capacity)
        state.count("generation", &self.generation, 0)
        state.count("history_slot", &self.history_slot, 0, 0, HISTORY - 1)
        state.real("budget", &self.budget, 0)
        state.real("chaos", &self.chaos, 0)
        state.real("first_tolerance", &self.first_tolerance, 0)
        self.agents = state.reals("agents", (capacity, self.dim))
        self.agent_costs = state.reals("agent_costs", capacity)
        self.agent_violations = state.reals("agent_violations", capacity)
        self.order = state.indices("order", capacity, capacity)
        self.scales = state.reals("scales", capacity)
        self.rates = state.reals("rates", capacity)
        self.scale_history = state.reals("scale_history", HISTORY)
        self.rate_history = state.reals("rate_history", HISTORY)
        self.spare = state.index_scratch(capacity)
        self.excesses = state.scratch(capacity)

    cdef void begin(self, const Launch* launch) noexcept nogil:
        """Start from uniform points, and shrink to four agents over the budget."""
        cdef double total = (self.context.spent + self.context.remaining) / self.dim
        cdef double wanted = self.tuning.lshade_budget * min(
            1.0, square(total / AMPLE_TOTAL)
        )
        cdef Py_ssize_t row
        self.budget = min(
            0.85 * self.context.remaining,
            self.dim * max(self.tuning.lshade_share * total, wanted),
        )
        self.frame(&self.context.archive.point[0], False)
        self.size = <Py_ssize_t>clamp(
            SIZE_FACTOR * sqrt(self.budget), LAST_SIZE, self.capacity
        )
        self.first_size, self.generation = self.size, 0
        fill_row(&self.scale_history[0], 0.5, HISTORY)
        fill_row(&self.rate_history[0], 0.6, HISTORY)
        for row in range(self.size):
            self.order[row] = row

    cdef Py_ssize_t propose(self) noexcept nogil:
        cdef Py_ssize_t rank, elite_size = max(2, <Py_ssize_t>(ELITE_SHARE * self.size))
        for rank in range(self.size):
            if self.generation == 0:
                self.draw(&self.trials[rank, 0])
            else:
                self.draw_controls(rank)
                self.make_trial(rank, elite_size)
        return self.size

    cdef void draw_controls(self, Py_ssize_t rank) noexcept nogil:
        """A near-normal rate and a Cauchy scale, about one entry of the history."""
        cdef Py_ssize_t slot = self.stream.below(HISTORY)
        cdef const double* u = self.stream.take(3)
        cdef double scale = 0.0, angle
        self.rates[rank] = clamp(
            self.rate_history[slot] + 0.5 * (u[0] + u[1] + u[2] - 1.5), 0.0, 1.0
        )
        while not scale > 0:
            angle = self.stream.uniform() - 0.5
            scale = max(0.0, self.scale_history[slot]) + 0.1 * (
                small_sin_pi(angle) / small_sin_pi(0.5 - fabs(angle))
            )
        self.scales[rank] = min(1.0, scale)

    cdef void make_trial(self, Py_ssize_t rank, Py_ssize_t elite_size) noexcept nogil:
        # Two further agents, different from this one and from each other. The first
        # is the better of two draws, so that their difference tends to point downhill.
        cdef Py_ssize_t j, first = self.stream.below(self.size - 1)
        first = min(first, self.stream.below(self.size - 1))
        cdef Py_ssize_t second = self.stream.below(self.size - 2)
        cdef Py_ssize_t leader = self.stream.below(elite_size)
        second += second >= first
        cdef const double* head = &self.agents[self.order[first + (first >= rank)], 0]
        cdef const double* tail = &self.agents[self.order[second + (second >= rank)], 0]
        cdef const double* elite = &self.agents[self.order[leader], 0]
        cdef const double* own = &self.agents[self.order[rank], 0]

        cdef double scale = self.scales[rank], rate = self.rates[rank], moved
        cdef double weight = 1.1 * scale
        if self.chebyshev_weights:
            # The map's weights average 2/π.
            weight *= 0.5 * M_PI * next_weight(
                &self.chaos, 3 + (self.generation & 7), self.stream
            )
        cdef Py_ssize_t forced = self.stream.below(self.dim)
        cdef const double* u = self.stream.take(self.dim)
        for j in range(self.dim):
            moved = own[j] + weight * (elite[j] - own[j]) + scale * (head[j] - tail[j])
            # A move past a face goes halfway to it.
            moved = 0.5 * own[j] if moved < 0.0 else moved
            moved = 0.5 * own[j] + 0.5 if moved > 1.0 else moved
            self.trials[rank, j] = moved if (u[j] < rate) | (j == forced) else own[j]

    cdef void observe(
        self, Py_ssize_t place, const double* x, const double* outcome
    ) noexcept nogil:
        # An agent that was repaired stays where it was put.
        if self.domain.polytope is not None:
            self.into_frame(x, &self.trials[place, 0])

    cdef Reason learn(self) noexcept nogil:
        cdef Py_ssize_t rank
        cdef double left = clamp(1.0 - self.spent / self.budget, 1e-60, 1.0)
        # No agent could move along an equality unless near misses passed at first.
        cdef double tolerance = self.first_tolerance * power(
            max(1e-60, 1.25 * left - 0.25), 5
        )
        if self.generation == 0:
            for rank in range(self.size):
                self.replace(rank)
            self.sort(0.0)
            tolerance = self.agent_violations[self.order[self.size // 5]]
            self.first_tolerance = (
                tolerance if self.has_equalities and tolerance < INFINITY else 0.0
            )
        else:
            self.select(tolerance)
            self.sort(tolerance)
        self.generation += 1
        cdef double extra = (self.first_size - LAST_SIZE) * power(left, SHRINKING)
        self.size = min(self.size, LAST_SIZE + <Py_ssize_t>(extra + 0.5))
        if self.has_collapsed():
            return STALLED
        return RUNNING if self.spent < self.budget else OUT_OF_BUDGET

    cdef void select(self, double tolerance) noexcept nogil:
        """Keep each trial that is no worse, and learn from those that are better."""
        cdef double gain, gains = 0, scales = 0, scales_2 = 0, rates = 0
        cdef double violation, old_violation, old_cost
        cdef Py_ssize_t rank, row
        for rank in range(self.size):
            row = self.order[rank]
            violation = max(tolerance, self.violations[rank])
            old_violation = max(tolerance, self.agent_violations[row])
            old_cost = self.agent_costs[row]
            if is_better(old_cost, old_violation, self.costs[rank], violation):
                continue
            self.replace(rank)
            gain = old_violation - violation or old_cost - self.costs[rank]
            if 0 < gain < 1e300:
                gains += gain
                rates += gain * self.rates[rank]
                scales += gain * self.scales[rank]
                scales_2 += gain * square(self.scales[rank])
        if scales > 0:
            self.scale_history[self.history_slot] = scales_2 / scales
            self.rate_history[self.history_slot] = rates / gains
            self.history_slot = (self.history_slot + 1) % HISTORY

    cdef void replace(self, Py_ssize_t rank) noexcept nogil:
        cdef Py_ssize_t row = self.order[rank]
        copy_row(&self.agents[row, 0], &self.trials[rank, 0], self.dim)
        self.agent_costs[row] = self.costs[rank]
        self.agent_violations[row] = self.violations[rank]

    cdef void sort(self, double tolerance) noexcept nogil:
        cdef Py_ssize_t rank, row
        sort_by_key(&self.order[0], self.size, &self.agent_costs[0], &self.spare[0])
        if self.ranks_violations:
            for rank in range(self.size):
                row = self.order[rank]
                self.excesses[row] = max(tolerance, self.agent_violations[row])
            sort_by_key(&self.order[0], self.size, &self.excesses[0], &self.spare[0])

    cdef bint has_collapsed(self) noexcept nogil:
        cdef Py_ssize_t best = self.order[0], worst = self.order[self.size - 1]
        cdef double lowest = self.agent_costs[best], gap
        if self.agent_violations[best] != self.agent_violations[worst]:
            return False
        if self.agent_costs[worst] - lowest <= 1e-13 * fabs(lowest):
            return True
        gap = largest_gap(&self.agents[best, 0], &self.agents[worst, 0], self.dim)
        return gap < 1e-11
