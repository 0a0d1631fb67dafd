"""The linear inequalities. They are known, so points are moved inside for free."""

cimport cython
from libc.math cimport INFINITY, fabs, rint

from cqdds._core.schedule cimport Grid
from cqdds._core.inline.maths cimport clamp
from cqdds._core.inline.rows cimport dot, fill_row

import numpy as np

# Projections onto one row after another settle most points in two or three sweeps.
cdef Py_ssize_t MOST_SWEEPS = 30
# A repaired point is this many roundings inside, however its sums are then ordered.
cdef double DEPTH = 10.0


@cython.final
cdef class Polytope:
    def __init__(self, inequalities, low, high, is_integer) -> None:
        self.rows, self.limits, self.anchor, scales = inequalities
        self.count, self.dim = self.rows.shape[0], self.rows.shape[1]
        self.low, self.high, self.weights = low, high, (scales / scales.max()) ** 2
        self.is_integer = is_integer.view(np.uint8)
        if is_integer.any():
            self.grid = Grid(inequalities.rows, self.limits, low, high, self.is_integer)
        self.is_integer_row = (~inequalities.rows[:, ~is_integer].any(1)).view(np.uint8)
        self.margins, self.direction = np.zeros(self.count), np.zeros(self.dim)

    cdef double rounding(self, const double* x, Py_ssize_t i) noexcept nogil:
        cdef double terms = 0.0
        cdef Py_ssize_t j
        for j in range(self.dim):
            terms += fabs(self.rows[i, j] * x[j])
        return 1e-15 * terms

    cdef double excess(self, const double* x) noexcept nogil:
        """The sum of the rows' violations; 0 inside."""
        cdef double gap, gaps = 0.0
        cdef Py_ssize_t i
        for i in range(self.count):
            gap = dot(&self.rows[i, 0], x, self.dim) - self.limits[i]
            if gap > 0 and gap > self.rounding(x, i):
                gaps += gap
        return gaps

    cdef double repair(self, double* x) noexcept nogil:
        """Move x inside, with whole integers, and return any excess that remains."""
        cdef Py_ssize_t j
        fill_row(&self.margins[0], 0.0, self.count)
        if self.grid is None:
            if not self.sweep(x):
                self.move_into_polytope(x, 1.0 - 1e-12)
            return 0.0
        if not self.grid.round(x, -1):
            for j in range(self.dim):
                x[j] = rint(x[j]) if self.is_integer[j] else x[j]
        return 0.0 if self.sweep(x) else self.excess(x)

    cdef void move_into_polytope(self, double* x, double share) noexcept nogil:
        """Move a point that is outside to this share of the way from anchor to face."""
        cdef double reach = 1.0, start, end
        cdef Py_ssize_t i, j
        for i in range(self.count):
            start = dot(&self.rows[i, 0], &self.anchor[0], self.dim)
            end = dot(&self.rows[i, 0], x, self.dim)
            if start < self.limits[i] < end:
                reach = min(reach, (self.limits[i] - start) / (end - start))
        for j in range(self.dim if reach < 1 else 0):
            x[j] = self.anchor[j] + share * reach * (x[j] - self.anchor[j])

    cdef double room(self, const double* x, Py_ssize_t j, double side) noexcept nogil:
        """How far one variable can move up (side 1) or down (side -1)."""
        cdef double room = INFINITY, slack
        cdef Py_ssize_t i
        for i in range(self.count):
            if side * self.rows[i, j] > 0:
                slack = self.limits[i] - dot(&self.rows[i, 0], x, self.dim)
                room = min(room, max(0.0, slack) / fabs(self.rows[i, j]))
        return room

    cdef void deepen(self, double* x, const double* steps) noexcept nogil:
        """Move x so far in that any one variable can take its step either way."""
        cdef Py_ssize_t i, j
        for i in range(self.count):
            self.margins[i] = 0.0
            for j in range(self.dim):
                self.margins[i] = max(self.margins[i], fabs(self.rows[i, j] * steps[j]))
        self.sweep(x)

    cdef bint sweep(self, double* x) noexcept nogil:
        """Project the reals onto each broken row in turn. Say whether all then hold."""
        cdef double gap, slope, rounding, pace
        cdef bint is_inside, has_moved, is_held
        cdef Py_ssize_t i, j, _
        for _ in range(MOST_SWEEPS):
            is_inside, has_moved = True, False
            for i in range(self.count):
                gap = dot(&self.rows[i, 0], x, self.dim) - self.limits[i]
                if not gap + self.margins[i] > 0:
                    continue
                rounding = self.rounding(x, i)
                if self.is_integer_row[i]:
                    if gap <= rounding:
                        continue
                else:
                    gap += 2.0 * self.margins[i] + DEPTH * rounding
                is_inside = False
                for j in range(self.dim):
                    slope = self.rows[i, j]
                    is_held = self.is_integer[j] or (
                        x[j] <= self.low[j] if slope > 0 else x[j] >= self.high[j]
                    )
                    self.direction[j] = 0.0 if is_held else slope * self.weights[j]
                pace = gap / dot(&self.direction[0], &self.rows[i, 0], self.dim)
                has_moved |= pace < INFINITY
                for j in range(self.dim if pace < INFINITY else 0):
                    x[j] = clamp(
                        x[j] - pace * self.direction[j], self.low[j], self.high[j]
                    )
            if not has_moved:
                return is_inside
        return False
