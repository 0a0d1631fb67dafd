"""The linear inequalities rows · x <= limits, and the repair of points that break them.

These constraints are known in advance, so a point is moved inside before it is
evaluated, at no cost to the user. Integers are rounded by the `Grid`. Real variables are
then projected onto each violated row in turn (the method of alternating projections), in
a metric that follows the variables' scales.

Given the integers, the reals may have no room: with w <= z, the value z = 0 fixes w at 0.
So a projection keeps to the ranges that the grid's propagation has left. Two rows may
also become an equality, which leaves no inside to aim at.
"""

cimport cython
from libc.math cimport INFINITY, fabs, rint

from cqdds._core.inline.maths cimport clamp
from cqdds._core.inline.rows cimport dot, fill_row
from cqdds._core.schedule cimport Grid

import numpy as np

# Alternating projections give up after this many sweeps. Most points need two or three.
cdef Py_ssize_t MOST_SWEEPS = 30
# A projection aims this many rounding errors inside its row, so that the point is
# feasible in whatever order the user sums the row's terms.
cdef double PROJECTION_DEPTH = 10.0


@cython.final
cdef class Polytope:
    def __init__(self, inequalities, low, high, is_integer) -> None:
        self.rows, self.limits, self.anchor, scales = inequalities
        self.count, self.dim = self.rows.shape[0], self.rows.shape[1]
        self.low, self.high = low, high
        self.slice_low, self.slice_high = &self.low[0], &self.high[0]
        self.weights = (scales / scales.max()) ** 2
        self.is_integer = is_integer.view(np.uint8)
        if is_integer.any():
            self.grid = Grid(inequalities.rows, self.limits, low, high, self.is_integer)
        self.is_integer_row = (~inequalities.rows[:, ~is_integer].any(1)).view(np.uint8)
        self.margins = np.zeros(self.count)
        self.direction = np.zeros(self.dim)

    cdef double rounding_error(self, const double* x, Py_ssize_t i) noexcept nogil:
        """A bound on the rounding error of row i's product with x."""
        cdef double terms = 0.0
        cdef Py_ssize_t j
        for j in range(self.dim):
            terms += fabs(self.rows[i, j] * x[j])
        return 1e-15 * terms

    cdef double excess(self, const double* x) noexcept nogil:
        """The sum of the rows' violations, ignoring those within rounding error."""
        cdef double gap, gaps = 0.0
        cdef Py_ssize_t i
        for i in range(self.count):
            gap = dot(&self.rows[i, 0], x, self.dim) - self.limits[i]
            if gap > 0 and gap > self.rounding_error(x, i):
                gaps += gap
        return gaps

    cdef double repair(self, double* x) noexcept nogil:
        """Move x inside, with whole integers, and return any excess that remains."""
        fill_row(&self.margins[0], 0.0, self.count)
        if self.grid is None:
            if not self.project_cyclically(x, PROJECTION_DEPTH):
                self.pull_toward_anchor(x, 1.0 - 1e-12)
            return 0.0
        self.round_integers(x)
        if self.project_cyclically(x, PROJECTION_DEPTH):
            return 0.0
        return 0.0 if self.project_cyclically(x, 0.0) else self.excess(x)

    cdef void round_integers(self, double* x) noexcept nogil:
        """Make the integers whole, and find the ranges that they leave to the reals."""
        cdef Py_ssize_t j, depth = self.grid.integers
        if self.grid.round(x, -1):
            self.slice_low = &self.grid.lows[depth, 0]
            self.slice_high = &self.grid.highs[depth, 0]
            return
        self.slice_low, self.slice_high = &self.low[0], &self.high[0]
        for j in range(self.dim):
            if self.is_integer[j]:
                x[j] = rint(x[j])

    cdef void pull_toward_anchor(self, double* x, double share) noexcept nogil:
        """If x is outside, move it along the line to the anchor.

        It ends at `share` of the way from the anchor to the polytope's boundary.
        """
        cdef double boundary = 1.0  # as a fraction of the way from the anchor to x
        cdef double at_anchor, at_x
        cdef Py_ssize_t i, j
        for i in range(self.count):
            at_anchor = dot(&self.rows[i, 0], &self.anchor[0], self.dim)
            at_x = dot(&self.rows[i, 0], x, self.dim)
            if at_anchor < self.limits[i] < at_x:
                boundary = min(
                    boundary, (self.limits[i] - at_anchor) / (at_x - at_anchor)
                )
        if boundary < 1:
            for j in range(self.dim):
                x[j] = self.anchor[j] + share * boundary * (x[j] - self.anchor[j])

    cdef double room(self, const double* x, Py_ssize_t j, double side) noexcept nogil:
        """How far variable j can move up (side 1) or down (side -1) and stay inside."""
        cdef double room = INFINITY, slack
        cdef Py_ssize_t i
        for i in range(self.count):
            if side * self.rows[i, j] > 0:
                slack = self.limits[i] - dot(&self.rows[i, 0], x, self.dim)
                room = min(room, max(0.0, slack) / fabs(self.rows[i, j]))
        return room

    cdef void deepen(self, double* x, const double* steps) noexcept nogil:
        """Move x far enough inside that any one variable can take its step either way."""
        cdef Py_ssize_t i, j
        for i in range(self.count):
            self.margins[i] = 0.0
            for j in range(self.dim):
                self.margins[i] = max(self.margins[i], fabs(self.rows[i, j] * steps[j]))
        if self.grid is not None:
            self.round_integers(x)
        self.project_cyclically(x, PROJECTION_DEPTH)

    cdef bint project_cyclically(self, double* x, double depth) noexcept nogil:
        """Project onto each row that lacks its margin. Return whether all then hold.

        A projection aims `depth` rounding errors inside its row.
        """
        cdef double gap, rounding
        cdef bint is_inside, has_moved
        cdef Py_ssize_t i, _
        for _ in range(MOST_SWEEPS):
            is_inside = True
            has_moved = False
            for i in range(self.count):
                gap = dot(&self.rows[i, 0], x, self.dim) - self.limits[i]
                if not gap + self.margins[i] > 0:
                    continue
                rounding = self.rounding_error(x, i)
                if depth > 0 and not self.is_integer_row[i]:
                    gap += 2.0 * self.margins[i] + depth * rounding
                elif gap <= rounding:
                    continue
                is_inside = False
                if self.project_onto_row(x, i, gap):
                    has_moved = True
            if not has_moved:
                return is_inside
        return False

    cdef bint project_onto_row(self, double* x, Py_ssize_t i, double gap) noexcept nogil:
        """Lower row i's product with x by `gap`. Return False if no variable can move.

        Integers stay, and so do variables at the bound toward which they would move.
        """
        cdef double slope, length
        cdef const double* low = self.slice_low
        cdef const double* high = self.slice_high
        cdef bint is_at_bound
        cdef Py_ssize_t j
        for j in range(self.dim):
            slope = self.rows[i, j]
            is_at_bound = x[j] <= low[j] if slope > 0 else x[j] >= high[j]
            if self.is_integer[j] or is_at_bound:
                self.direction[j] = 0.0
            else:
                self.direction[j] = slope * self.weights[j]
        length = gap / dot(&self.direction[0], &self.rows[i, 0], self.dim)
        if not length < INFINITY:
            return False
        for j in range(self.dim):
            x[j] = clamp(x[j] - length * self.direction[j], low[j], high[j])
        return True
