"""The firefly algorithm (Yang, 2009).

Each iteration sorts the agents, best first, and an agent's number is then its rank. A
mover i is pulled toward each strictly better agent k in that order:

    β = β_min + (1 - β_min) exp(-γ |x_i - x_k|²)
    x_i = x_i + β (y_k - x_i) + α (U - 1/2) W

As in Yang's code, y_k is where agent k stood at the sort, while the distance uses its
current position. α is multiplied by `decay` in each iteration. The notation is that of
`population.pxi`.

One agent's pulls depend on each other, so a group of agents is moved together, one
target at a time. That gives the same points, and keeps the processor busy.
"""

cimport cython
from libc.math cimport INFINITY

from cqdds._core.base cimport State
from cqdds._core.engine cimport is_better
from cqdds._core.inline.maths cimport exp, power, square
from cqdds._core.inline.rows cimport (
    Unshared, copy_row, fill_row, padded, squared_distance,
)

import numpy as np

cdef enum:
    # The most agents that are moved together.
    MAX_GROUP_SIZE = 64
    # The most random numbers that a group draws at once, so that they stay in the cache.
    MAX_DRAWS = 24_000
    # Where γ r² exceeds this, exp(-γ r²) is below 1e-21 and is taken as 0.
    NEGLIGIBLE_EXPONENT = 50


@cython.final
cdef class FA(Population):
    cdef double alpha, decay, beta_min, gamma
    cdef Py_ssize_t[::1] order  # the row of `positions` for each rank
    cdef Py_ssize_t[::1] spare  # the sort's workspace

    # Rows padded to whole vectors.
    cdef double[::1] targets  # y: the positions at the last sort, by rank
    cdef double[::1] current  # x: the current positions, by rank
    cdef double[::1] width    # W, padded with zeros

    cdef Py_ssize_t group_size  # the agents that are moved together
    cdef double[::1] draws      # U for all of a group's pulls

    def __init__(self, task, settings, State state) -> None:
        Population.__init__(self, task, settings, state)
        self.beta_min, self.gamma = settings.beta_min, settings.gamma
        # Yang's schedule multiplies α by 1e-4 / 0.9 over a run.
        self.decay = settings.decay or power(1e-4 / 0.9, 1.0 / self.horizon)
        state.real("fa.alpha", &self.alpha, settings.alpha)
        self.order = state.adopt(
            "fa.order", np.arange(self.agents, dtype=np.intp), 0, self.agents - 1
        )
        self.spare = state.index_scratch(self.agents)

        cdef Py_ssize_t n = padded(self.dim), cells = self.agents * self.dim
        self.targets = state.scratch(self.agents * n)
        self.current = state.scratch(self.agents * n)
        self.width = state.scratch(n)
        copy_row(&self.width[0], &self.box.width[0], self.dim)
        self.group_size = max(1, min(MAX_GROUP_SIZE, self.movers, MAX_DRAWS // cells))
        self.draws = state.scratch(self.group_size * cells + n)

    cdef void prepare(self) noexcept nogil:
        if self.rounds < self.horizon:
            self.alpha *= self.decay
        self.sort_best_first(
            &self.order[0], self.agents, &self.agent_costs[0], &self.agent_violations[0],
            &self.spare[0],
        )
        cdef Py_ssize_t rank, n = padded(self.dim)
        for rank in range(self.agents):
            copy_row(
                &self.targets[rank * n], &self.positions[self.order[rank], 0], self.dim
            )
        copy_row(&self.current[0], &self.targets[0], self.agents * n)

    cdef void move(self, Py_ssize_t rank, double* x) noexcept nogil:
        if rank % self.group_size == 0:
            self.move_group(rank, min(self.group_size, self.agents - rank))
        copy_row(x, &self.current[rank * padded(self.dim)], self.dim)

    cdef void move_group(self, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
        """Pull each of these agents toward every better one in turn, best first."""
        cdef Py_ssize_t i, better, finished = 0, dim = self.dim, n = padded(dim)
        # For each agent: its number of pulls, and where its draws begin.
        cdef Py_ssize_t[MAX_GROUP_SIZE] pulls, starts
        cdef Py_ssize_t all_pulls = 0
        cdef double[MAX_GROUP_SIZE] exponents, betas
        cdef double alpha = self.alpha, gamma = self.gamma
        cdef double* current = &self.current[0]
        cdef double* x
        cdef const double* width = &self.width[0]
        cdef const double* target
        cdef const double* next_better
        cdef const double* u
        fill_row(exponents, INFINITY, padded(count))
        for i in range(count):
            pulls[i] = self.count_better(first + i)
            starts[i] = all_pulls * dim
            all_pulls += pulls[i]
            x = current + (first + i) * n
            exponents[i] = attraction_exponent(x, current, dim, gamma)
        self.stream.fill_rows(&self.draws[0], all_pulls, dim)
        for better in range(pulls[count - 1]):
            # Better agents have fewer pulls, so they finish in order of rank.
            while pulls[finished] <= better:
                finished += 1
            self.compute_betas(betas, exponents, finished, count)
            target = &self.targets[better * n]
            u = &self.draws[better * dim]
            next_better = current + (better + 1) * n
            for i in range(finished, count):
                x = current + (first + i) * n
                pull(x, target, betas[i], alpha, u + starts[i], width, n)
            for i in range(finished, count):
                x = current + (first + i) * n
                exponents[i] = attraction_exponent(x, next_better, dim, gamma)

    cdef inline Py_ssize_t count_better(self, Py_ssize_t rank) noexcept nogil:
        """The number of agents that are strictly better than the one of this rank."""
        cdef double cost = self.agent_costs[self.order[rank]]
        cdef double violation = self.agent_violations[self.order[rank]]
        cdef Py_ssize_t other
        while rank > 0:
            other = self.order[rank - 1]
            if is_better(
                self.agent_costs[other], self.agent_violations[other], cost, violation
            ):
                break
            rank -= 1
        return rank

    cdef inline void compute_betas(
        self, Unshared betas, const double* exponents, Py_ssize_t first,
        Py_ssize_t end,
    ) noexcept nogil:
        """β for the next pull of each of the group's agents from `first` to `end`."""
        cdef Py_ssize_t i, near = 0
        cdef double beta_min = self.beta_min, beta
        for i in range(first, end):
            near += not exponents[i] > NEGLIGIBLE_EXPONENT
            betas[i] = beta_min
        if not near:
            return
        # The range is widened to whole vectors, unless there is only one agent.
        for i in range(first & ~7, 1 if end == 1 else padded(end)):
            beta = beta_min + (1.0 - beta_min) * exp(-exponents[i])
            betas[i] = beta_min if exponents[i] > NEGLIGIBLE_EXPONENT else beta

    cdef void absorb(self, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t row, agent
        for row in range(count):
            agent = self.order[self.mover + row]
            copy_row(&self.positions[agent, 0], &self.points[row, 0], self.dim)
            self.agent_costs[agent] = self.costs[row]
            self.agent_violations[agent] = self.violation_of(row)


cdef inline double attraction_exponent(
    const double* x, const double* y, Py_ssize_t n, double gamma
) noexcept nogil:
    """γ |x - y|², or a lower bound on it if that already makes exp(-γ r²) negligible.

    In a wide box the first and last variables usually suffice. They may be the same
    variable, hence the factor 2.
    """
    cdef double part = gamma * (square(x[0] - y[0]) + square(x[n - 1] - y[n - 1]))
    if part > 2 * NEGLIGIBLE_EXPONENT:
        return part
    return gamma * squared_distance(x, y, n)


cdef inline void pull(
    Unshared x, const double* target, double beta, double alpha, const double* u,
    const double* width, Py_ssize_t n,
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        x[j] += beta * (target[j] - x[j]) + alpha * (u[j] - 0.5) * width[j]
