"""The ant lion optimiser (Mirjalili, 2015).

The agents are the antlions, sorted by cost, and each batch is a set of new ants. An ant
is the mean of two random walks: one about an antlion a, chosen by roulette with weights
1/cost, and one about the best point g. The walk about a centre y is at

    B(y) = y + ((1 - z) s₁ L + z s₂ H) / I.

The factors s₁ and s₂ are fair coins, shared by all coordinates. For each coordinate, z is
the height at step t of a ±1 random walk of T steps, scaled to [0, 1]. The shrink ratio
I grows with τ (`shrink_ratio`). The best N of the antlions and ants become the next
antlions, and g replaces the first. The notation is that of `population.pxi`.

As in the published code, the antlions' costs are never refreshed: the roulette and the
selection use the sorted costs of the starting positions for the whole run.

A roulette needs one number for each antlion. So with constraints, an infeasible one has
Deb's fitness in place of its cost: the highest feasible cost plus its violation.
"""

cimport cython
from libc.math cimport INFINITY, copysign
from libc.string cimport memcpy

from cqdds._core.base cimport State
from cqdds._core.engine cimport is_better
from cqdds._core.inline.rows cimport copy_row

from functools import lru_cache

import numpy as np

cdef enum:
    # The number of precomputed random walks.
    WALKS = 4096
    # The most steps in one of them, which keeps the pool to 16 MB.
    LONGEST_WALK = 1000
    # If an iteration moves this many coordinates, copying all of a step's heights into
    # the cache is faster than fetching each from memory when it is needed.
    PREFETCH_THRESHOLD = 100


@lru_cache(maxsize=2)
def _walk_pool(length):
    """Heights of fair ±1 walks, each scaled to [0, 1]; one row for each step.

    An approximation: the algorithm takes a new walk of T steps for every number
    that it needs. Here each number comes from a new pick among these walks, and a
    run of more than 1,000 iterations stretches them.
    """
    words = np.random.SFC64(0).random_raw(length * WALKS // 64).astype("<u8")
    ups = np.unpackbits(words.view(np.uint8)).reshape(length, WALKS).view(np.int8)
    heights = np.zeros((length + 1, WALKS), np.float32)
    for step in range(length):
        heights[step + 1] = heights[step] + (2 * ups[step] - 1)
    heights -= heights.min(axis=0)
    heights /= heights.max(axis=0)
    return heights


cdef struct BoundFactors:
    double low   # s₁ / I
    double high  # s₂ / I


cdef inline double walk_offset(
    double z, BoundFactors factors, double low, double high
) noexcept nogil:
    """B(y) - y in one coordinate."""
    return (1.0 - z) * factors.low * low + z * factors.high * high


cdef inline double shrink_ratio(double tau) noexcept nogil:
    """I = 1 + 10^m τ, where m rises in steps from 2 to 6. It is 1 at first."""
    if tau > 0.95:
        return 1.0 + 1e6 * tau
    if tau > 0.9:
        return 1.0 + 1e5 * tau
    if tau > 0.75:
        return 1.0 + 1e4 * tau
    if tau > 0.5:
        return 1.0 + 1e3 * tau
    if tau > 0.1:
        return 1.0 + 1e2 * tau
    return 1.0


@cython.final
cdef class ALO(Population):
    cdef const float[:, ::1] walks       # the pool: a row of heights z for each step
    cdef const float* heights            # this iteration's row
    cdef float[WALKS] prefetched         # a copy of that row
    cdef float[::1] drawn_heights        # z for each coordinate of an ant's two walks
    cdef double walk_scale               # 1 / I

    cdef double[::1] cumulative_weights  # running sums of 1 / cost, for the roulette
    cdef double[::1] running_maxima      # of those sums, which negative costs lower
    cdef double[:, ::1] survivors        # the next antlions, while they are selected
    cdef Py_ssize_t[::1] order, spare    # the ants by cost, and the sort's workspace

    def __init__(self, task, settings, State state) -> None:
        Population.__init__(self, task, settings, state)
        self.walks = _walk_pool(min(task.horizon, LONGEST_WALK))
        self.heights = &self.walks[0, 0]
        self.cumulative_weights = state.reals("alo.wheel", self.agents)
        self.running_maxima = state.scratch(self.agents)
        self.survivors = np.empty((self.agents, self.dim))
        self.order = state.index_scratch(self.agents)
        self.spare = state.index_scratch(self.agents)
        self.drawn_heights = np.empty(2 * self.dim, np.float32)

    def resume(self) -> None:
        self.find_running_maxima()

    cdef void start(self) noexcept nogil:
        cdef double running = 0.0, highest_feasible = 0.0, fitness
        cdef Py_ssize_t rank, row
        self.rank_batch(self.agents)
        for rank in range(self.agents):
            row = self.order[rank]
            copy_row(&self.positions[rank, 0], &self.points[row, 0], self.dim)
            self.agent_costs[rank] = self.costs[row]
            self.agent_violations[rank] = self.violation_of(row)
            # The feasible antlions come first, in order of cost.
            if self.agent_violations[rank] == 0:
                fitness = highest_feasible = self.agent_costs[rank]
            else:
                fitness = highest_feasible + self.agent_violations[rank]
            running += 1.0 / fitness
            self.cumulative_weights[rank] = running
        self.find_running_maxima()

    cdef void rank_batch(self, Py_ssize_t count) noexcept nogil:
        """Write the batch's rows to `order`, best first."""
        cdef Py_ssize_t row
        for row in range(count):
            self.order[row] = row
        self.sort_best_first(
            &self.order[0], count, &self.costs[0], &self.violations[0], &self.spare[0]
        )

    cdef void find_running_maxima(self) noexcept nogil:
        cdef double largest = -INFINITY
        cdef Py_ssize_t rank
        for rank in range(self.agents):
            largest = max(largest, self.cumulative_weights[rank])
            self.running_maxima[rank] = largest

    cdef void prepare(self) noexcept nogil:
        self.walk_scale = 1.0 / shrink_ratio(self.tau(2))
        cdef double step = self.tau(1) * (self.walks.shape[0] - 1)
        self.heights = &self.walks[<Py_ssize_t>(step + 0.5), 0]
        if self.movers * self.dim >= PREFETCH_THRESHOLD:
            memcpy(self.prefetched, self.heights, sizeof(self.prefetched))
            self.heights = self.prefetched

    cdef void move(self, Py_ssize_t agent, double* x) noexcept nogil:
        """x = (B(a) + B(g)) / 2."""
        cdef Py_ssize_t j, n = self.dim
        cdef const double* antlion = &self.positions[self.roulette(), 0]
        cdef BoundFactors first = self.draw_walk(&self.drawn_heights[0])
        cdef BoundFactors second = self.draw_walk(&self.drawn_heights[n])
        cdef const float* z = &self.drawn_heights[0]
        cdef double low, high, about_antlion, about_best
        for j in range(n):
            low, high = self.box.low[j], self.box.high[j]
            about_antlion = antlion[j] + walk_offset(z[j], first, low, high)
            about_best = self.best[j] + walk_offset(z[n + j], second, low, high)
            # Adding 0 turns -0 into +0.
            x[j] = (0.0 + 0.5 * about_antlion) + 0.5 * about_best

    cdef inline Py_ssize_t roulette(self) noexcept nogil:
        """The first antlion whose cumulative weight exceeds U times the total.

        If there is none, as when a cost of 0 makes the total infinite, it is antlion 0.
        The running maxima are sorted, so counting finds it without a branch.
        """
        cdef double total = self.cumulative_weights[self.agents - 1]
        cdef double threshold = self.stream.uniform() * total
        cdef Py_ssize_t rank, above = 0
        for rank in range(self.agents):
            above += self.running_maxima[rank] > threshold
        return self.agents - above if above else 0

    cdef inline BoundFactors draw_walk(self, float* drawn_heights) noexcept nogil:
        """Write z for each coordinate, and draw the walk's two signs."""
        cdef const double* u = self.stream.take(self.dim + 2)
        cdef const float* heights = self.heights
        cdef Py_ssize_t j
        for j in range(self.dim):
            drawn_heights[j] = heights[<int>(u[j] * WALKS)]
        return BoundFactors(
            -copysign(self.walk_scale, u[self.dim] - 0.5),
            -copysign(self.walk_scale, u[self.dim + 1] - 0.5),
        )

    cdef void absorb(self, Py_ssize_t count) noexcept nogil:
        """Merge the sorted antlions and ants, and keep the best as the new antlions."""
        cdef Py_ssize_t rank, antlion = 0, ant = 0
        cdef const double* survivor
        self.rank_batch(count)
        for rank in range(self.agents):
            if ant < count and is_better(
                self.costs[self.order[ant]], self.violation_of(self.order[ant]),
                self.agent_costs[antlion], self.agent_violations[antlion],
            ):
                survivor = &self.points[self.order[ant], 0]
                ant += 1
            else:
                survivor = &self.positions[antlion, 0]
                antlion += 1
            copy_row(&self.survivors[rank, 0], survivor, self.dim)
        copy_row(&self.positions[0, 0], &self.survivors[0, 0], self.agents * self.dim)
        copy_row(&self.positions[0, 0], &self.best[0], self.dim)
