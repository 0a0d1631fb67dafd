"""The dragonfly algorithm (Mirjalili, 2016), as its published code has it.

Each agent has a step v. A point is near x if it is within R = W (1/4 + 2τ) in every
coordinate. The neighbours of x are the agents that are near it and differ from it in
every coordinate. With n >= 2 neighbours x_k, whose steps are v_k:

    S = Σ (x - x_k)    separation
    A = mean v_k       alignment
    C = -S / n         cohesion

Otherwise S = C = 0 and A = v. The enemy e is the worst point so far that lies strictly
inside the box, and E = e + x if e is near x, or else 0. The step is then

    v = w v + k_s S + k_a A + k_c C + k_f (g - x) + q E    if g is near x,
    v = w v + U S + U A + U C                              otherwise, if n >= 2,
    v = 0, and x takes a Lévy flight                       otherwise.

Here w = 0.9 - τ/2 and q = max(0, 0.1 - 0.2τ). Each iteration draws the scalars k_s, k_a
and k_c as 2qU, and k_f as 2U. Finally v is limited to ±W/10, and x = x + v. The notation
is that of `population.pxi`.
"""

cimport cython
from libc.math cimport INFINITY, fabs

from cqdds._core.base cimport State
from cqdds._core.engine cimport is_better
from cqdds._core.inline.maths cimport clamp, power
from cqdds._core.inline.rows cimport Unshared, copy_row, fill_row, padded

# σ: Mantegna's scale for Lévy steps of index 1.5.
cdef double LEVY_SCALE = 0.6965745025576967


@cython.final
cdef class DFA(Population):
    cdef double[:, ::1] steps  # v
    cdef double[::1] enemy     # e
    cdef double enemy_cost     # -inf until there is an enemy
    cdef double enemy_violation

    # For one iteration.
    cdef double inertia          # w
    cdef double swarming_weight  # q
    cdef double k_separation, k_alignment, k_cohesion, k_food
    cdef double[::1] radius      # R

    # For one move.
    cdef double[::1] separation, alignment  # S and A
    cdef double[::1] normals                # the draws of a Lévy flight
    cdef double[::1] is_neighbour           # 1 or 0 for each agent
    cdef Py_ssize_t[::1] neighbours         # their indices

    # Copies of the swarm for the neighbour search, padded to whole vectors.
    cdef double[::1] columns  # for each variable, its value in every agent
    cdef double[::1] rows     # for each agent and one dummy, its position and its step

    def __init__(self, task, settings, State state) -> None:
        Population.__init__(self, task, settings, state)
        self.steps = state.reals("dfa.steps", (self.agents, self.dim))
        self.enemy = state.reals("dfa.enemy", self.dim)
        state.real("dfa.enemy_cost", &self.enemy_cost, -INFINITY)
        if self.is_constrained:
            state.real("dfa.enemy_violation", &self.enemy_violation, 0.0)
        self.radius = state.scratch(self.dim)
        self.separation = state.scratch(padded(self.dim))
        self.alignment = state.scratch(padded(self.dim))
        self.normals = state.scratch(2 * padded(self.dim))
        self.is_neighbour = state.scratch(padded(self.agents))
        self.neighbours = state.index_scratch(self.agents + 3)
        self.columns = state.scratch(self.dim * padded(self.agents))
        self.rows = state.scratch((self.agents + 1) * 2 * padded(self.dim))

    def resume(self) -> None:
        cdef Py_ssize_t agent
        for agent in range(self.agents):
            self.update_padded_copies(agent)

    cdef void start(self) noexcept nogil:
        cdef Py_ssize_t agent
        for agent in range(self.agents):
            self.box.scatter(&self.steps[agent, 0], self.stream)
            self.update_padded_copies(agent)
        self.update_enemy(self.agents)

    cdef void prepare(self) noexcept nogil:
        cdef const double* u = self.stream.take(4)
        cdef double tau = self.tau(1)
        cdef Py_ssize_t j
        self.inertia = 0.9 - 0.5 * tau
        self.swarming_weight = max(0.0, 0.1 - 0.2 * tau)
        self.k_separation = 2.0 * self.swarming_weight * u[0]
        self.k_alignment = 2.0 * self.swarming_weight * u[1]
        self.k_cohesion = 2.0 * self.swarming_weight * u[2]
        self.k_food = 2.0 * u[3]
        for j in range(self.dim):
            self.radius[j] = self.box.width[j] * (0.25 + 2.0 * tau)

    cdef void move(self, Py_ssize_t agent, double* x) noexcept nogil:
        cdef double* position = &self.positions[agent, 0]
        cdef double* step = &self.steps[agent, 0]
        cdef double limit
        cdef Py_ssize_t j, neighbours
        if self.is_near(position, &self.best[0]):
            self.step_toward_food(agent, position, step)
        else:
            neighbours = self.sum_over_neighbours(agent)
            if neighbours >= 2:
                self.step_with_neighbours(step, 1.0 / neighbours)
            else:
                self.levy_flight(position, step)
        for j in range(self.dim):
            limit = 0.1 * self.box.width[j]
            step[j] = clamp(step[j], -limit, limit)
            position[j] += step[j]
        self.box.clip(position)
        copy_row(x, position, self.dim)
        self.update_padded_copies(agent)

    cdef void absorb(self, Py_ssize_t count) noexcept nogil:
        self.update_enemy(count)

    cdef void step_toward_food(
        self, Py_ssize_t agent, double* position, double* step
    ) noexcept nogil:
        """v = w v + k_s S + k_a A + k_c C + k_f (g - x) + q E."""
        cdef double k_enemy = 0.0, separation_factor = 0.0, alignment_factor = 0.0
        cdef double inertia = self.inertia, k_food = self.k_food
        cdef Py_ssize_t j, neighbours
        # In the second half of a run q = 0, so no neighbours are needed.
        if self.swarming_weight > 0:
            neighbours = self.sum_over_neighbours(agent)
            if neighbours >= 2:
                # Cohesion is -separation / neighbours.
                separation_factor = self.k_separation - self.k_cohesion / neighbours
                alignment_factor = self.k_alignment
            else:
                inertia += self.k_alignment  # since A = v
            if self.enemy_cost > -INFINITY and self.is_near(position, &self.enemy[0]):
                k_enemy = self.swarming_weight
            for j in range(self.dim):
                step[j] = inertia * step[j] + (
                    separation_factor * self.separation[j]
                    + alignment_factor * self.alignment[j]
                    + k_enemy * (self.enemy[j] + position[j])
                )
            inertia = 1.0  # it has been applied
        for j in range(self.dim):
            step[j] = inertia * step[j] + k_food * (self.best[j] - position[j])

    cdef void step_with_neighbours(
        self, double* step, double inverse_count
    ) noexcept nogil:
        """v = w v + U S + U A + U C."""
        cdef Py_ssize_t j, n = self.dim
        cdef const double* u = self.stream.take(3 * n)
        cdef double inertia = self.inertia
        for j in range(n):
            step[j] = (
                inertia * step[j]
                + (u[j] - u[2 * n + j] * inverse_count) * self.separation[j]
                + u[n + j] * self.alignment[j]
            )

    cdef void levy_flight(self, double* position, double* step) noexcept nogil:
        """x = x + 0.01 σ x z₁ / |z₂|^(2/3), with z₁ and z₂ standard normal."""
        cdef Py_ssize_t j, n = self.dim
        self.stream.fill_normal(&self.normals[0], 2 * n)
        cdef double* sizes = &self.normals[n]
        for j in range(padded(n)):
            sizes[j] = power(max(1e-300, fabs(sizes[j])), -2 / 3.0)
        for j in range(n):
            position[j] += position[j] * 0.01 * LEVY_SCALE * self.normals[j] * sizes[j]
            step[j] = 0.0

    cdef void update_padded_copies(self, Py_ssize_t agent) noexcept nogil:
        cdef Py_ssize_t j, n = padded(self.dim)
        for j in range(self.dim):
            self.columns[j * padded(self.agents) + agent] = self.positions[agent, j]
        copy_row(&self.rows[2 * agent * n], &self.positions[agent, 0], self.dim)
        copy_row(&self.rows[(2 * agent + 1) * n], &self.steps[agent, 0], self.dim)

    cdef Py_ssize_t sum_over_neighbours(self, Py_ssize_t agent) noexcept nogil:
        """Compute S and A, and return the number of neighbours."""
        cdef Py_ssize_t count = self.list_neighbours(agent), n = padded(self.dim)
        cdef Py_ssize_t i, j
        cdef double inverse_count = 1.0 / max(1, count)
        cdef double* position = &self.rows[2 * self.agents * n]
        # The dummy agent stands at x with no step, so it adds nothing to either sum. It
        # pads the list to a multiple of four.
        copy_row(position, &self.positions[agent, 0], self.dim)
        for i in range(count, count + 3):
            self.neighbours[i] = self.agents
        fill_row(&self.separation[0], 0.0, n)
        fill_row(&self.alignment[0], 0.0, n)
        for i in range(0, count, 4):
            add_four_neighbours(
                &self.separation[0], &self.alignment[0], position, &self.rows[0],
                &self.neighbours[i], n,
            )
        for j in range(n):
            self.alignment[j] *= inverse_count
        return count

    cdef Py_ssize_t list_neighbours(self, Py_ssize_t agent) noexcept nogil:
        """Write their indices to `neighbours`, and return how many there are."""
        cdef Py_ssize_t other, first, j, k, count = 0, n = padded(self.agents)
        cdef const double* columns[4]
        cdef double[4] position, radius
        fill_row(&self.is_neighbour[0], 1.0, n)
        for first in range(0, self.dim, 4):
            for k in range(4):
                j = min(first + k, self.dim - 1)
                columns[k] = &self.columns[j * n]
                position[k], radius[k] = self.positions[agent, j], self.radius[j]
            test_four_variables(&self.is_neighbour[0], columns, position, radius, n)
        # Every index is written, but only a neighbour's is kept. That needs no branch.
        for other in range(self.agents):
            self.neighbours[count] = other
            count += self.is_neighbour[other] > 0
        return count

    cdef inline bint is_near(self, const double* x, const double* y) noexcept nogil:
        cdef Py_ssize_t j, too_far = 0
        for j in range(self.dim):
            too_far += fabs(x[j] - y[j]) > self.radius[j]
        return too_far == 0

    cdef void update_enemy(self, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t row, j
        cdef double cost, violation
        for row in range(count):
            cost, violation = self.costs[row], self.violation_of(row)
            if not is_better(self.enemy_cost, self.enemy_violation, cost, violation):
                continue
            for j in range(self.dim):
                if not self.box.low[j] < self.points[row, j] < self.box.high[j]:
                    break
            else:
                self.enemy_cost, self.enemy_violation = cost, violation
                copy_row(&self.enemy[0], &self.points[row, 0], self.dim)


cdef inline void test_four_variables(
    Unshared is_neighbour, const double** columns, const double* position,
    const double* radius, Py_ssize_t n,
) noexcept nogil:
    """Rule out each agent that is too far from x, or equal to it, in a variable."""
    cdef Py_ssize_t other
    for other in range(n):
        is_neighbour[other] = is_neighbour[other] if (
            is_within(columns[0][other] - position[0], radius[0])
            & is_within(columns[1][other] - position[1], radius[1])
            & is_within(columns[2][other] - position[2], radius[2])
            & is_within(columns[3][other] - position[3], radius[3])
        ) else 0.0


cdef inline bint is_within(double gap, double radius) noexcept nogil:
    return (fabs(gap) <= radius) & (fabs(gap) > 0.0)


cdef inline void add_four_neighbours(
    Unshared separation, Unshared alignment, const double* position, const double* rows,
    const Py_ssize_t* neighbours, Py_ssize_t n,
) noexcept nogil:
    """Add four neighbours' offsets to `separation`, and their steps to `alignment`."""
    cdef const double* a = rows + 2 * neighbours[0] * n
    cdef const double* b = rows + 2 * neighbours[1] * n
    cdef const double* c = rows + 2 * neighbours[2] * n
    cdef const double* d = rows + 2 * neighbours[3] * n
    cdef Py_ssize_t j
    cdef double x
    for j in range(n):
        x = position[j]
        separation[j] = separation[j] + (x - a[j]) + (x - b[j]) + (x - c[j]) + (x - d[j])
        alignment[j] = alignment[j] + a[n + j] + b[n + j] + c[n + j] + d[n + j]
