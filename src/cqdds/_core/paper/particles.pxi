"""What PSO and QPSO share: each agent keeps its personal best point, P.

An agent is evaluated, and P and g are updated, before the next agent moves.
"""

from cqdds._core.base cimport State
from cqdds._core.engine cimport is_better
from cqdds._core.inline.rows cimport copy_row


cdef class Particles(Population):
    cdef double[:, ::1] personal_bests
    cdef double[::1] personal_costs, personal_violations

    def __init__(self, task, settings, State state) -> None:
        Population.__init__(self, task, settings, state)
        self.takes_turns = True
        self.personal_bests = state.reals("memories", (self.agents, self.dim))
        self.personal_costs = state.reals("memory_costs", self.agents)
        self.personal_violations = self.violation_row("memory_violations", self.agents)

    cdef void start(self) noexcept nogil:
        cdef Py_ssize_t size = self.agents * self.dim
        copy_row(&self.personal_bests[0, 0], &self.positions[0, 0], size)
        copy_row(&self.personal_costs[0], &self.agent_costs[0], self.agents)
        copy_row(&self.personal_violations[0], &self.agent_violations[0], self.agents)

    cdef void absorb(self, Py_ssize_t count) noexcept nogil:
        Population.absorb(self, count)
        cdef Py_ssize_t agent = self.mover
        cdef double cost = self.costs[0], violation = self.violation_of(0)
        if is_better(
            cost, violation, self.personal_costs[agent], self.personal_violations[agent]
        ):
            self.personal_costs[agent] = cost
            self.personal_violations[agent] = violation
            copy_row(&self.personal_bests[agent, 0], &self.points[0, 0], self.dim)
