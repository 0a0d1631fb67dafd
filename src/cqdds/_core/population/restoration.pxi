"""Moves a point onto the constraints, which have no noise, by Broyden's method.

No sample meets an equality, and an average of samples may miss any curved constraint.
"""

cimport cython
from libc.math cimport INFINITY, sqrt

from cqdds._core.schedule cimport CONVERGED, RUNNING, STALLED, Context, Reason
from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport add_row, copy_row, dot, fill_row
from cqdds._core.local cimport QPSolver

MOST_CORRECTIONS = 15
# In units of the scales: a probe's step, and how far inside an inequality to aim.
PROBE_STEP = 1e-3
cdef double INSIDE = 1e-6


@cython.final
cdef class Restoration:
    """Its points are x, then a probe for each variable, then one correction at a time."""

    def __init__(self, State state, Context context) -> None:
        self.domain, self.polytope = context.domain, context.domain.polytope
        self.constraints, self.equalities = context.constraints, context.equalities
        self.dim = dim = self.domain.dim
        rows = 0 if self.polytope is None else self.polytope.count
        self.projection = QPSolver(state, dim, self.constraints + dim + rows)
        self.x, self.scales, self.step = state.reals("restoration.vectors", (3, dim))
        self.values = state.row("restoration.values", self.constraints)
        self.jacobian = state.reals("restoration.jacobian", (self.constraints, dim))
        self.move = state.scratch(dim)
        state.count("restoration.done", &self.done, 0)

    cdef void begin(self) noexcept nogil:
        self.done = 0
        fill_row(&self.step[0], 0.0, self.dim)
        fill_row(&self.jacobian[0, 0], 0.0, self.constraints * self.dim)

    cdef inline bint is_probing(self) noexcept nogil:
        return 0 < self.done <= self.dim

    cdef Py_ssize_t propose(self) noexcept nogil:
        return self.dim + 1 - self.done if self.is_probing() else 1

    cdef void write(self, Py_ssize_t place, double* x) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.dim):
            x[j] = self.x[j] + self.scales[j] * self.step[j]
        if self.is_probing():
            j = min(self.done + place, self.dim) - 1
            x[j] += PROBE_STEP * self.scales[j] * (
                1.0 if self.room(j, 1.0) >= self.room(j, -1.0) else -1.0
            )

    cdef double room(self, Py_ssize_t j, double side) noexcept nogil:
        cdef double bound = self.domain.high[j] if side > 0 else self.domain.low[j]
        if self.polytope is None:
            return side * (bound - self.x[j])
        return min(side * (bound - self.x[j]), self.polytope.room(&self.x[0], j, side))

    cdef void observe(self, const double* x, const double* values) noexcept nogil:
        """On the probes, which are at right angles, this update takes differences."""
        cdef double* move = &self.move[0]
        cdef double length_2, miss
        cdef Py_ssize_t i, j
        for j in range(self.dim):
            move[j] = (x[j] - self.x[j]) / self.scales[j] if self.scales[j] else 0.0
        length_2 = dot(move, move, self.dim)
        for i in range(self.constraints if self.done and length_2 else 0):
            miss = values[i] - self.values[i] - dot(&self.jacobian[i, 0], move, self.dim)
            if -INFINITY < miss < INFINITY:
                add_row(&self.jacobian[i, 0], miss / length_2, move, self.dim)
        if not self.is_probing():
            copy_row(&self.x[0], x, self.dim)
            copy_row(&self.values[0], values, self.constraints)

    cdef Reason learn(self, Py_ssize_t count, double first_violation) noexcept nogil:
        """Hear of a whole batch. It has converged once x is feasible."""
        if not self.is_probing() and first_violation == 0:
            return CONVERGED
        self.done += count
        if self.is_probing() or self.done <= self.dim + MOST_CORRECTIONS and self.solve():
            return RUNNING
        return STALLED

    cdef bint solve(self) noexcept nogil:
        """Find the shortest step that meets the linearised constraints."""
        cdef Py_ssize_t i, j, row = self.constraints + self.dim
        cdef const double* normal
        cdef double slack
        for i in range(self.constraints):
            normal = &self.jacobian[i, 0]
            copy_row(&self.projection.normals[i, 0], normal, self.dim)
            self.projection.lower[i] = self.projection.upper[i] = -self.values[i]
            if i >= self.equalities:
                self.projection.lower[i] = -INFINITY
                self.projection.upper[i] -= INSIDE * sqrt(dot(normal, normal, self.dim))
        for j in range(self.dim):
            i = self.constraints + j
            self.projection.normals[i, j] = self.scales[j]
            self.projection.lower[i] = self.domain.low[j] - self.x[j]
            self.projection.upper[i] = self.domain.high[j] - self.x[j]
        for i in range(0 if self.polytope is None else self.polytope.count):
            normal = &self.polytope.rows[i, 0]
            for j in range(self.dim):
                self.projection.normals[row, j] = normal[j] * self.scales[j]
            slack = self.polytope.limits[i] - dot(normal, &self.x[0], self.dim)
            self.projection.lower[row] = -INFINITY
            self.projection.upper[row] = max(0.0, slack)
            row += 1
        fill_row(&self.step[0], 0.0, self.dim)
        return self.projection.solve(&self.step[0], row)
