"""Quantum-behaved particle swarm optimisation (Sun, Feng and Xu, 2004).

    p = φ P + (1 - φ) g, with φ = U       the local attractor (equation 4)
    m = the mean of all the agents' P     the mean best (equation 7)
    x = p ± β |m - x| ln(1/U)             with a random sign (equation 9)

The contraction-expansion coefficient is β = 1 - τ/2, and m is computed once in each
iteration. The notation is that of `population.pxi`, and P is an agent's personal best.
"""

cimport cython
from libc.math cimport copysign

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport log
from cqdds._core.inline.rows cimport fill_row


@cython.final
cdef class QPSO(Particles):
    cdef double[::1] mean_best

    def __init__(self, task, settings, State state) -> None:
        Particles.__init__(self, task, settings, state)
        self.mean_best = state.reals("qpso.mean_memory", self.dim)

    cdef void prepare(self) noexcept nogil:
        cdef double weight = 1.0 / self.agents
        cdef Py_ssize_t agent, j
        fill_row(&self.mean_best[0], 0.0, self.dim)
        for agent in range(self.agents):
            for j in range(self.dim):
                self.mean_best[j] += weight * self.personal_bests[agent, j]

    cdef void move(self, Py_ssize_t agent, double* x) noexcept nogil:
        cdef Py_ssize_t j, n = self.dim
        cdef const double* u = self.stream.take(3 * n)
        cdef double beta = 1.0 - 0.5 * self.tau(1), attractor, spread
        for j in range(n):
            attractor = (
                u[j] * self.personal_bests[agent, j] + (1.0 - u[j]) * self.best[j]
            )
            spread = beta * (self.mean_best[j] - self.positions[agent, j])
            x[j] = attractor + copysign(spread * log(1.0 - u[n + j]), u[2 * n + j] - 0.5)
