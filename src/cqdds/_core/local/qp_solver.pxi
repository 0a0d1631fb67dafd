"""The nearest point of a polytope, by Goldfarb and Idnani's dual active-set method.

Any convex quadratic programme takes this form once its Hessian is factorised.
"""

cimport cython
from libc.math cimport INFINITY, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport add_row, copy_row, dot

import numpy as np

# Relative to the point's length: a smaller excess is rounding error,
cdef double ROUNDING = 2e-14
# and so is this much in a row that repeats the active ones.
cdef double REDUNDANCY = 1e-7
# The squared sine below which a row lies in the span of the active ones.
cdef double DEPENDENCE = 1e-20


def nearest_point(normals, lower, upper, start):
    """The point nearest to `start` with lower <= normals @ point <= upper, or None."""
    cdef QPSolver projection = QPSolver(State(None, False), len(start), len(normals))
    np.copyto(np.asarray(projection.normals), normals)
    np.copyto(np.asarray(projection.lower), lower)
    np.copyto(np.asarray(projection.upper), upper)
    point = np.array(start, float)
    cdef double[::1] y = point
    return point if projection.solve(&y[0], len(normals)) else None


@cython.final
cdef class QPSolver:
    def __init__(self, State state, Py_ssize_t dim, Py_ssize_t rows) -> None:
        self.dim, self.normals = dim, state.matrix(rows, dim)
        self.lower, self.upper = state.scratch(rows), state.scratch(rows)
        self.multipliers, self.sides = state.scratch(rows), state.scratch(rows)
        self.lengths, self.along = state.scratch(rows), state.scratch(dim)
        self.pull, self.rest = state.scratch(dim), state.scratch(dim)
        self.basis, self.triangle = state.matrix(dim, dim), state.matrix(dim, dim)
        self.active = state.index_scratch(dim)

    cdef bint solve(self, double* y, Py_ssize_t rows) noexcept nogil:
        """Move y to the nearest point. Return False if there is none."""
        cdef Py_ssize_t row, _
        cdef const double* normal
        self.count = 0
        for row in range(rows):
            normal = &self.normals[row, 0]
            self.lengths[row] = sqrt(dot(normal, normal, self.dim))
            self.multipliers[row] = self.sides[row] = 0.0
        # Exact arithmetic cannot cycle, but rounding could.
        for _ in range(4 * (rows + self.dim)):
            row = self.most_violated(y, rows)
            if row < 0:
                for row in range(rows):
                    self.multipliers[row] *= self.sides[row] / (self.lengths[row] or 1.0)
                return True
            if not (0 < self.lengths[row] < INFINITY and self.enforce(y, row)):
                return False
        return False

    cdef Py_ssize_t most_violated(self, const double* y, Py_ssize_t rows) noexcept nogil:
        """Choose the next row, and note in `sides` which of its limits it breaks."""
        cdef double worst = ROUNDING * sqrt(dot(y, y, self.dim)), value, gap, side = 0
        cdef Py_ssize_t row, found = -1
        for row in range(rows):
            if self.sides[row] == 0:
                value = dot(&self.normals[row, 0], y, self.dim)
                gap = max(value - self.upper[row], self.lower[row] - value)
                if gap > worst * self.lengths[row]:
                    worst, found = gap / self.lengths[row], row
                    side = 1.0 if value > self.upper[row] else -1.0
        if found >= 0:
            self.sides[found] = side
        return found

    cdef double excess(self, const double* y, Py_ssize_t row) noexcept nogil:
        cdef double limit = self.upper[row] if self.sides[row] > 0 else self.lower[row]
        cdef double value = dot(&self.normals[row, 0], y, self.dim)
        return self.sides[row] * (value - limit) / self.lengths[row]

    cdef bint enforce(self, double* y, Py_ssize_t row) noexcept nogil:
        """Move onto one row's limit, letting go of any row that stops pushing."""
        cdef double length_2, full, step, excess
        cdef Py_ssize_t i, other, blocking
        while True:
            length_2, excess = self.split(row), self.excess(y, row)
            full = max(0.0, excess) / length_2 if length_2 else INFINITY
            if not length_2 and excess <= REDUNDANCY * sqrt(dot(y, y, self.dim)):
                return True
            step, blocking = full, -1
            copy_row(&self.pull[0], &self.along[0], self.count)
            for i in range(self.count - 1, -1, -1):
                self.pull[i] /= self.triangle[i, i]
                add_row(&self.pull[0], -self.pull[i], &self.triangle[i, 0], i)
                other = self.active[i]
                if (
                    self.lower[other] < self.upper[other]
                    and self.pull[i] > ROUNDING
                    and self.multipliers[other] < step * self.pull[i]
                ):
                    step, blocking = max(0.0, self.multipliers[other]) / self.pull[i], i
            if not step < INFINITY:
                return False
            add_row(y, -step if length_2 else 0.0, &self.rest[0], self.dim)
            for i in range(self.count):
                self.multipliers[self.active[i]] -= step * self.pull[i]
            self.multipliers[row] += step
            if blocking < 0:
                self.append(row, length_2)
                self.refine(y)
                return True
            self.drop(blocking)

    cdef double split(self, Py_ssize_t row) noexcept nogil:
        """Part a unit normal into `along` the basis and a `rest`; square the latter."""
        cdef double share = self.sides[row] / self.lengths[row]
        cdef Py_ssize_t i, j, _
        for j in range(self.dim):
            self.rest[j], self.along[j] = share * self.normals[row, j], 0.0
        # Gram-Schmidt is accurate only when done twice.
        for _ in range(2):
            for i in range(self.count):
                share = dot(&self.basis[i, 0], &self.rest[0], self.dim)
                self.along[i] += share
                add_row(&self.rest[0], -share, &self.basis[i, 0], self.dim)
        share = dot(&self.rest[0], &self.rest[0], self.dim)
        return share if share > DEPENDENCE and self.count < self.dim else 0.0

    cdef void append(self, Py_ssize_t row, double length_2) noexcept nogil:
        cdef Py_ssize_t j, place = self.count
        cdef double length = sqrt(max(DEPENDENCE, length_2))
        copy_row(&self.triangle[place, 0], &self.along[0], place)
        self.triangle[place, place] = length
        for j in range(self.dim):
            self.basis[place, j] = self.rest[j] / length
        self.active[place] = row
        self.count += 1

    cdef void drop(self, Py_ssize_t place) noexcept nogil:
        cdef Py_ssize_t i, count = self.count
        self.multipliers[self.active[place]] = self.sides[self.active[place]] = 0.0
        self.count = place
        for i in range(place + 1, count):
            self.append(self.active[i], self.split(self.active[i]))

    cdef void refine(self, double* y) noexcept nogil:
        """Undo the rounding error of a long move, which would pass for a violation."""
        cdef Py_ssize_t i
        for i in range(self.count):
            self.pull[i] = (
                self.excess(y, self.active[i])
                - dot(&self.triangle[i, 0], &self.pull[0], i)
            ) / self.triangle[i, i]
        for i in range(self.count):
            add_row(y, -self.pull[i], &self.basis[i, 0], self.dim)
