"""The dragonfly algorithm, with the quirks of its published code."""

cimport cython
from libc.math cimport INFINITY, fabs

from ..base.maths cimport clamp, power
from .population cimport Population
from ..base.rows cimport copy_row, fill_row

import numpy as np

# Mantegna's scale for Lévy steps of index 1.5.
cdef double LEVY_SCALE = 0.6965745025576967


@cython.final
cdef class DFA(Population):
    cdef double[:, ::1] steps
    cdef double[::1] enemy  # the worst point so far that is strictly inside the box
    cdef double enemy_cost

    # For one iteration.
    cdef double inertia, flocking, k_separation, k_alignment, k_cohesion, k_food
    cdef double[::1] radius
    # For one move.
    cdef double[::1] separation, alignment, normals

    def __init__(self, task, settings) -> None:
        Population.__init__(self, task, settings)
        self.steps = self.state.reals("dfa.steps", (self.agents, self.dim))
        self.enemy = self.state.reals("dfa.enemy", self.dim)
        self.state.real("dfa.enemy_cost", &self.enemy_cost, -INFINITY)
        self.radius, self.separation, self.alignment = np.zeros((3, self.dim))
        self.normals = np.empty(2 * self.dim)

    cdef void start(self) noexcept nogil:
        cdef Py_ssize_t agent
        for agent in range(self.agents):
            self.box.scatter(&self.steps[agent, 0], self.stream)
        self.update_enemy(self.agents)

    cdef void prepare(self) noexcept nogil:
        cdef const double* u = self.stream.take(4)
        cdef double tau = self.tau(1)
        cdef Py_ssize_t j
        self.inertia = 0.9 - 0.5 * tau
        self.flocking = max(0.0, 0.1 - 0.2 * tau)
        self.k_separation = 2.0 * self.flocking * u[0]
        self.k_alignment = 2.0 * self.flocking * u[1]
        self.k_cohesion = 2.0 * self.flocking * u[2]
        self.k_food = 2.0 * u[3]
        for j in range(self.dim):
            self.radius[j] = self.box.width[j] * (0.25 + 2.0 * tau)

    cdef void move(self, Py_ssize_t agent, double* x) noexcept nogil:
        cdef double* here = &self.positions[agent, 0]
        cdef double* step = &self.steps[agent, 0]
        cdef double limit
        cdef Py_ssize_t j, neighbours
        if self.is_near(here, &self.best[0]):
            self.hunt(agent, here, step)
        else:
            neighbours = self.survey(agent)
            if neighbours >= 2:
                self.flock(step, 1.0 / neighbours)
            else:
                self.jump(here, step)
        for j in range(self.dim):
            limit = 0.1 * self.box.width[j]
            step[j] = clamp(step[j], -limit, limit)
            here[j] += step[j]
        self.box.clip(here)
        copy_row(x, here, self.dim)

    cdef void absorb(self, Py_ssize_t count) noexcept nogil:
        self.update_enemy(count)

    cdef void hunt(self, Py_ssize_t agent, double* here, double* step) noexcept nogil:
        cdef double fear = 0.0, k_apart = 0.0, k_along = 0.0
        cdef double inertia = self.inertia, k_food = self.k_food
        cdef Py_ssize_t j, neighbours
        if self.flocking > 0:
            neighbours = self.survey(agent)
            if neighbours >= 2:
                # Cohesion is -separation / neighbours.
                k_apart = self.k_separation - self.k_cohesion / neighbours
                k_along = self.k_alignment
            else:
                inertia += self.k_alignment
            if self.enemy_cost > -INFINITY and self.is_near(here, &self.enemy[0]):
                fear = self.flocking
            for j in range(self.dim):
                step[j] = inertia * step[j] + (
                    k_apart * self.separation[j]
                    + k_along * self.alignment[j]
                    + fear * (self.enemy[j] + here[j])
                )
            inertia = 1.0
        for j in range(self.dim):
            step[j] = inertia * step[j] + k_food * (self.best[j] - here[j])

    cdef void flock(self, double* step, double share) noexcept nogil:
        cdef Py_ssize_t j, n = self.dim
        cdef const double* u = self.stream.take(3 * n)
        cdef double inertia = self.inertia
        for j in range(n):
            step[j] = (
                inertia * step[j]
                + (u[j] - u[2 * n + j] * share) * self.separation[j]
                + u[n + j] * self.alignment[j]
            )

    cdef void jump(self, double* here, double* step) noexcept nogil:
        cdef Py_ssize_t j, n = self.dim
        self.stream.fill_normal(&self.normals[0], 2 * n)
        for j in range(n):
            here[j] += here[j] * 0.01 * LEVY_SCALE * self.normals[j] * power(
                max(1e-300, fabs(self.normals[n + j])), -2 / 3.0
            )
            step[j] = 0.0

    cdef Py_ssize_t survey(self, Py_ssize_t agent) noexcept nogil:
        """Count the neighbours; sum the offsets from them and average their steps."""
        cdef Py_ssize_t other, j, misses, neighbours = 0
        cdef double gap, share
        fill_row(&self.separation[0], 0.0, self.dim)
        fill_row(&self.alignment[0], 0.0, self.dim)
        for other in range(self.agents):
            misses = 0
            for j in range(self.dim):
                gap = fabs(self.positions[other, j] - self.positions[agent, j])
                misses += (gap > self.radius[j]) | (gap == 0.0)
            if misses:
                continue
            neighbours += 1
            for j in range(self.dim):
                self.separation[j] += self.positions[agent, j] - self.positions[other, j]
                self.alignment[j] += self.steps[other, j]
        share = 1.0 / max(1, neighbours)
        for j in range(self.dim):
            self.alignment[j] *= share
        return neighbours

    cdef inline bint is_near(self, const double* x, const double* y) noexcept nogil:
        cdef Py_ssize_t j, misses = 0
        for j in range(self.dim):
            misses += fabs(x[j] - y[j]) > self.radius[j]
        return misses == 0

    cdef void update_enemy(self, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t row, j
        for row in range(count):
            if self.costs[row] <= self.enemy_cost:
                continue
            for j in range(self.dim):
                if not self.box.low[j] < self.points[row, j] < self.box.high[j]:
                    break
            else:
                self.enemy_cost = self.costs[row]
                copy_row(&self.enemy[0], &self.points[row, 0], self.dim)
