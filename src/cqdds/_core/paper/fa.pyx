"""The firefly algorithm, in Yang's form. An agent's number is its rank."""

cimport cython

from ..base.maths cimport exp, power, square
from .population cimport Population
from ..base.ranking cimport sort_by_key
from ..base.rows cimport copy_row, total

import numpy as np


@cython.final
cdef class FA(Population):
    cdef double alpha, decay, beta_min, gamma
    cdef Py_ssize_t[::1] order, spare  # order[rank] is a row of `positions`
    cdef double[::1] gaps

    def __init__(self, task, settings) -> None:
        Population.__init__(self, task, settings)
        self.beta_min, self.gamma = settings.beta_min, settings.gamma
        self.decay = settings.decay or power(1e-4 / 0.9, 1.0 / self.horizon)
        self.state.real("fa.alpha", &self.alpha, settings.alpha)
        self.order = self.state.adopt(
            "fa.order", np.arange(self.agents, dtype=np.intp), 0, self.agents - 1
        )
        self.spare = np.empty(self.agents, np.intp)
        self.gaps = np.empty(self.dim)

    cdef void prepare(self) noexcept nogil:
        if self.rounds < self.horizon:
            self.alpha *= self.decay
        sort_by_key(&self.order[0], self.agents, &self.agent_costs[0], &self.spare[0])

    cdef void move(self, Py_ssize_t rank, double* x) noexcept nogil:
        cdef Py_ssize_t j, higher, other, agent = self.order[rank]
        cdef double beta, alpha = self.alpha
        cdef const double* u
        copy_row(x, &self.positions[agent, 0], self.dim)
        for higher in range(rank):
            other = self.order[higher]
            if not self.agent_costs[other] < self.agent_costs[agent]:
                break
            # The distance is to where the other is now; the pull, to where it was.
            if self.movers == 1:
                beta = self.attraction(x, &self.positions[other, 0])
            else:
                beta = self.attraction(x, &self.points[higher, 0])
            u = self.stream.take(self.dim)
            for j in range(self.dim):
                x[j] += (
                    beta * (self.positions[other, j] - x[j])
                    + alpha * (u[j] - 0.5) * self.box.width[j]
                )

    cdef inline double attraction(self, const double* x, const double* y) noexcept nogil:
        # Past 50 the fading part is below 1e-21. In a wide box two variables show that.
        cdef Py_ssize_t j, last = self.dim - 1
        if self.gamma * (square(x[0] - y[0]) + square(x[last] - y[last])) > 100.0:
            return self.beta_min
        for j in range(self.dim):
            self.gaps[j] = square(x[j] - y[j])
        cdef double fading = self.gamma * total(&self.gaps[0], self.dim)
        if fading > 50.0:
            return self.beta_min
        return self.beta_min + (1.0 - self.beta_min) * exp(-fading)

    cdef void absorb(self, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t row, agent
        for row in range(count):
            agent = self.order[self.mover + row]
            copy_row(&self.positions[agent, 0], &self.points[row, 0], self.dim)
            self.agent_costs[agent] = self.costs[row]
