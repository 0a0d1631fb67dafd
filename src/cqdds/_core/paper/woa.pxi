"""The whale optimisation algorithm (Mirjalili and Lewis, 2016).

Each move draws four scalars: A = 2(1 - τ)(2U - 1), C = 2U, l = 1 - (2 + τ)U and p = U.

    p >= 1/2:            x = g + e^l cos(2πl) |g - x|     spiral about the best point
    p < 1/2, |A| < 1:    x = g - A |C g - x|              encircle the best point
    p < 1/2, |A| >= 1:   x = y - A |C y - x|              search about a random agent y

As in the published code, y is drawn anew for each coordinate, and l can fall below -1.
The notation is that of `population.pxi`.
"""

cimport cython
from libc.math cimport fabs

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport cos_turns, exp
from cqdds._core.inline.rows cimport copy_row


@cython.final
cdef class WOA(Population):
    cdef bint lagged  # an agent moves after it is evaluated, not before

    def __init__(self, task, settings, State state) -> None:
        Population.__init__(self, task, settings, state)
        self.lagged = settings.lagged

    cdef void move(self, Py_ssize_t agent, double* x) noexcept nogil:
        if not self.lagged:
            self.update_position(agent)
        copy_row(x, &self.positions[agent, 0], self.dim)

    cdef void absorb(self, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t agent
        Population.absorb(self, count)
        if self.lagged:
            for agent in range(self.mover, self.mover + count):
                self.update_position(agent)

    cdef void update_position(self, Py_ssize_t agent) noexcept nogil:
        cdef const double* u = self.stream.take(4)
        cdef double tau = self.tau(0)
        cdef double turns = 1.0 - (2.0 + tau) * u[2]  # l
        cdef bint is_spiral = u[3] >= 0.5
        cdef double a = 2.0 * (1.0 - tau) * (2.0 * u[0] - 1.0), c = 2.0 * u[1], other
        cdef Py_ssize_t j
        if is_spiral:
            # This is the encircling formula with other values of A and C.
            a = -exp(turns) * cos_turns(turns)
            c = 1.0
        elif fabs(a) >= 1.0:
            u = self.stream.take(self.dim)
            for j in range(self.dim):
                other = self.positions[<Py_ssize_t>(u[j] * self.agents), j]
                self.positions[agent, j] = other - a * fabs(
                    c * other - self.positions[agent, j]
                )
            return
        for j in range(self.dim):
            self.positions[agent, j] = self.best[j] - a * fabs(
                c * self.best[j] - self.positions[agent, j]
            )
