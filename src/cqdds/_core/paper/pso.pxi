"""Particle swarm optimisation (Eberhart and Kennedy, 1995): equations 1 and 2.

    v = w v + c₁ U (P - x) + c₂ U (g - x), limited to ±W/10
    x = x + v

Velocities start at 0. Where x would leave the box, it stops at the bound and v changes
sign. After each iteration the inertia w is multiplied by `damping`. The notation is that
of `population.pxi`, and P is the agent's personal best.
"""

cimport cython

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp

# A smaller inertia has no effect, and is set to 0 because subnormal numbers are slow.
cdef double NEGLIGIBLE_INERTIA = 1e-100


@cython.final
cdef class PSO(Particles):
    cdef double inertia, damping   # w, and its factor
    cdef double cognitive, social  # c₁ and c₂
    cdef double[:, ::1] velocities

    def __init__(self, task, settings, State state) -> None:
        Particles.__init__(self, task, settings, state)
        self.damping = settings.damping
        self.cognitive, self.social = settings.cognitive, settings.social
        state.real("pso.inertia", &self.inertia, settings.inertia)
        self.velocities = state.reals("pso.velocities", (self.agents, self.dim))

    cdef void prepare(self) noexcept nogil:
        if self.rounds == 0:
            return
        if self.inertia > NEGLIGIBLE_INERTIA:
            self.inertia *= self.damping
        else:
            self.inertia = 0.0

    cdef void move(self, Py_ssize_t agent, double* x) noexcept nogil:
        cdef const double* u = self.stream.take(2 * self.dim)
        cdef double inertia = self.inertia, c1 = self.cognitive, c2 = self.social
        cdef double old, new, velocity, limit
        cdef bint is_inside
        cdef Py_ssize_t j
        for j in range(self.dim):
            old = self.positions[agent, j]
            limit = 0.1 * self.box.width[j]
            velocity = clamp(
                inertia * self.velocities[agent, j]
                + c1 * u[j] * (self.personal_bests[agent, j] - old)
                + c2 * u[self.dim + j] * (self.best[j] - old),
                -limit,
                limit,
            )
            new = clamp(old + velocity, self.box.low[j], self.box.high[j])
            is_inside = new == old + velocity
            self.velocities[agent, j] = velocity if is_inside else -velocity
            x[j] = new
