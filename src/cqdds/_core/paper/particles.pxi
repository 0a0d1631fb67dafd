"""What PSO and QPSO share: each agent keeps its personal best point, P.

An agent is evaluated, and P and g are updated, before the next agent moves.
"""

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport copy_row


cdef class Particles(Population):
    cdef double[:, ::1] personal_bests
    cdef double[::1] personal_costs

    def __init__(self, task, settings, State state) -> None:
        Population.__init__(self, task, settings, state)
        self.takes_turns = True
        self.personal_bests = state.reals("memories", (self.agents, self.dim))
        self.personal_costs = state.reals("memory_costs", self.agents)

    cdef void start(self) noexcept nogil:
        cdef Py_ssize_t size = self.agents * self.dim
        copy_row(&self.personal_bests[0, 0], &self.positions[0, 0], size)
        copy_row(&self.personal_costs[0], &self.agent_costs[0], self.agents)

    cdef void absorb(self, Py_ssize_t count) noexcept nogil:
        Population.absorb(self, count)
        if self.costs[0] < self.personal_costs[self.mover]:
            self.personal_costs[self.mover] = self.costs[0]
            copy_row(&self.personal_bests[self.mover, 0], &self.points[0, 0], self.dim)
