"""Descents on a cost: BFGS with a line search, which with constraints is SQP.

Numbered equations are those of Nocedal and Wright, "Numerical Optimization", 2nd ed.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from ...base.dense cimport add_outer, multiply
from ...base.maths cimport clamp, square
from ...base.rows cimport add_row, copy_row, dot, fill_row

import numpy as np

cdef Py_ssize_t PAIRS = 10


cdef class LineDescent(Descent):
    def __init__(self, setting, bint is_dense) -> None:
        Descent.__init__(self, setting, is_dense, 2)
        self.state.real("shorter", &self.shorter, 0)
        self.state.real("shorter_merit", &self.shorter_merit, 0)
        self.state.real("middle", &self.middle, 0)
        self.state.real("middle_merit", &self.middle_merit, 0)
        self.state.real("longer", &self.longer, 0)
        self.state.real("longer_merit", &self.longer_merit, 0)

    cdef double interval(self, Py_ssize_t j) noexcept nogil:
        """Where rounding and curvature spoil a difference equally (Stewart)."""
        cdef double size = self.sizes[j]
        if self.is_fresh and self.iteration == 0 and not self.noise:
            return 1e-4 * size
        cdef double best = 2.0 * sqrt(self.rounding() / self.diagonal[j])
        if self.is_central or self.is_fresh:
            best = min(30.0 * best, (1e-2 if self.noise else 1e-4) * size)
        else:
            best = min(1.0 * best, 1e-5 * size)
        if self.constraints and not self.noise:
            return clamp(best, 1e-8 * size, (1e-5 if self.is_central else 1e-7) * size)
        return best

    cdef void guess_diagonal(self) noexcept nogil:
        """The measured curvature where it is plain, and else one that gives a fair step."""
        cdef double slope = 0.0, bend, even, noise = self.rounding()
        cdef Py_ssize_t j
        for j in range(self.dim):
            slope += square(self.stencil.gradient[j] * self.sizes[j])
        slope = sqrt(slope) or fabs(self.here.cost) or 1.0
        for j in range(self.dim):
            bend, even = self.stencil.bends[j], slope / square(self.sizes[j])
            if bend * square(self.stencil.intervals[j]) > 4.0 * noise:
                self.diagonal[j] = max(1.0 * bend, 0.1 * even if self.constraints else 0.0)
            elif -bend * square(self.stencil.intervals[j]) > 4.0 * noise:
                self.diagonal[j] = max(-1.0 * bend, fabs(self.stencil.gradient[j]) / self.sizes[j])
            else:
                self.diagonal[j] = 0.1 * even

    cdef void leave_base(self) noexcept nogil:
        cdef double reach = self.reach_of(&self.taken[0])
        cdef Py_ssize_t j
        for j in range(self.dim):
            self.change[j] = -self.stencil.gradient[j]
        self.add_lagrangian_slopes(-1.0)
        if self.lowest_length >= 0.9:
            self.radius = min(max(self.radius, 2.0 * reach), 100.0)
        else:
            self.radius = clamp(4.0 * reach, 0.25 * self.radius, self.radius)

    cdef bint finish_change(self) noexcept nogil:
        """Complete the change in the Lagrangian's gradient, if the base has moved."""
        cdef Py_ssize_t j, probe
        # A forward difference is the slope half an interval on.
        if self.stencil.sides == 1 and not self.constraints and 1.0:
            for probe in range(self.stencil.is_nudged, self.stencil.count):
                j = self.stencil.variables[probe]
                if self.stencil.gradient[j]:
                    self.stencil.gradient[j] -= (
                        0.5 * self.stencil.offsets[probe] * self.diagonal[j]
                    )
        add_row(&self.change[0], 1.0, &self.stencil.gradient[0], self.dim)
        self.add_lagrangian_slopes(1.0)
        return self.reach_of(&self.taken[0]) > 0

    cdef bint tries_again(self) noexcept nogil:
        cdef double length = self.lengths[0], merit = self.first.merit
        if self.attempts == 1 or length == 1:
            self.shorter = self.middle = 0.0
            self.shorter_merit = self.middle_merit = self.here.merit
            self.longer = INFINITY
        if merit < self.middle_merit:
            if length > self.middle:
                self.shorter, self.shorter_merit = self.middle, self.middle_merit
            else:
                self.longer, self.longer_merit = self.middle, self.middle_merit
            self.middle, self.middle_merit = length, merit
        elif length > self.middle:
            self.longer, self.longer_merit = length, merit
        else:
            self.shorter, self.shorter_merit = length, merit
        length = self.next_length()
        self.lengths[0] = length or self.lengths[0]
        return length > 0

    cdef double next_length(self) noexcept nogil:
        """The bottom of a parabola along the step, or 0 if it is not worth a trial."""
        cdef double a = self.shorter, b = self.middle, c = self.longer
        cdef double fall, curve, length
        if b == 0:
            if self.lowest.merit < self.here.merit:
                return 0.0
            curve = (self.longer_merit - self.here.merit + c * self.slope) / (c * c)
            length = clamp(0.5 * self.slope / curve, 0.05 * c, 0.5 * c)
            if self.attempts > 10.0 or length * self.slope < 0.05 * self.rounding():
                return 0.0
            # Past the quadratic wall, a rise that shrinks no faster than the step is noise.
            return length
        if self.attempts > 12.0 or self.here.merit - self.middle_merit < 30.0 * self.rounding():
            return 0.0
        if self.constraints or self.ground.polytope is not None:
            if not 0.0 or c < INFINITY or self.merit.is_restoring:
                return 0.0
        fall = (self.middle_merit - self.shorter_merit) / (b - a)
        if c == INFINITY:
            # Still falling: the slope at the base or the last two trials say how far.
            if a == 0:
                curve = (fall + self.slope) / b
                length = 0.5 * self.slope / curve if curve > 0 else INFINITY
            else:
                curve = (fall - (self.shorter_merit - self.here.merit) / a) / b
                length = 0.5 * (a + b - fall / curve) if curve > 0 else INFINITY
            if length > 1.2 * b:
                return clamp(length, 1.0 * b, 8.0 * b)
            return length if length < 0.8 * b and a == 0 else 0.0
        if not self.longer_merit < INFINITY:
            return 0.0
        curve = ((self.longer_merit - self.middle_merit) / (c - b) - fall) / (c - a)
        length = 0.5 * (a + b - fall / curve)
        if a == 0 and c > 3 * b:
            curve = (fall + self.slope) / b
            length = min(0.5 * self.slope / curve if curve > 0 else INFINITY, sqrt(b * c))
        if self.attempts <= 3.0 and fabs(length - b) > 0.25 * b:
            return clamp(length, a + 0.1 * (b - a), c - 0.1 * (c - b))
        return 0.0


@cython.final
cdef class Bfgs(LineDescent):
    cdef double[:, ::1] hessian
    cdef double[::1] pushed

    def __init__(self, setting) -> None:
        LineDescent.__init__(self, setting, True)
        self.hessian = self.state.reals("hessian", (self.dim, self.dim))
        self.pushed = np.zeros(self.dim)

    cdef void begin_model(self) noexcept nogil:
        cdef Py_ssize_t j
        self.guess_diagonal()
        fill_row(&self.hessian[0, 0], 0.0, self.dim * self.dim)
        for j in range(self.dim):
            self.hessian[j, j] = self.diagonal[j]

    cdef void update_model(self) noexcept nogil:
        """Equation 18.16, with Powell's damping (18.15), which keeps it convex."""
        cdef Py_ssize_t j, n = self.dim
        cdef double* y = &self.change[0]
        cdef double* pushed = &self.pushed[0]
        cdef double* hessian = &self.hessian[0, 0]
        if not self.finish_change():
            return
        multiply(pushed, hessian, &self.taken[0], n)
        cdef double expected = dot(&self.taken[0], pushed, n)
        cdef double seen = dot(&self.taken[0], y, n), share
        if not (0 < expected < INFINITY and fabs(seen) < INFINITY):
            return
        # The update is slow to lower a curvature that is too high, so lower all of it.
        share = clamp(seen / expected, 0.5, 1.0) if seen > 0 else 1.0
        if self.constraints:
            share = max(share, 1.0)
        for j in range(n * n if share < 1 else 0):
            hessian[j] *= share
        expected *= share
        for j in range(n):
            pushed[j] *= share
        cdef double least = 0.2 if self.constraints or seen <= 0 else 0.01
        if seen < least * expected:
            share = (1.0 - least) * expected / (expected - seen)
            for j in range(n):
                y[j] = share * y[j] + (1.0 - share) * pushed[j]
            seen = least * expected
        add_outer(hessian, 1.0 / seen, y, y, n)
        add_outer(hessian, -1.0 / expected, pushed, pushed, n)
        for j in range(n):
            self.diagonal[j] = self.hessian[j, j] = max(
                self.hessian[j, j], 1e-15 * self.diagonal[j]
            )

    cdef bint solve(self, double* step, bint is_correction) noexcept nogil:
        self.set_limits()
        return self.solver.solve(&self.hessian[0, 0], &self.stencil.gradient[0], step)

    cdef double model_gain(self) noexcept nogil:
        multiply(&self.pushed[0], &self.hessian[0, 0], &self.step[0], self.dim)
        add_row(&self.pushed[0], 2.0, &self.stencil.gradient[0], self.dim)
        return -0.5 * dot(&self.step[0], &self.pushed[0], self.dim)


@cython.final
cdef class LimitedBfgs(LineDescent):
    """Keeps the last few steps in place of a matrix, and knows no constraints."""

    cdef double[:, ::1] steps, changes
    cdef double[::1] shares, bends
    cdef Py_ssize_t pairs

    def __init__(self, setting) -> None:
        LineDescent.__init__(self, setting, False)
        self.steps, self.changes = self.state.reals("pairs", (2, PAIRS, self.dim))
        self.state.count("pair_count", &self.pairs, 0)
        self.shares, self.bends = np.zeros((2, PAIRS))

    cdef void begin_model(self) noexcept nogil:
        self.guess_diagonal()
        self.pairs = 0

    cdef void update_model(self) noexcept nogil:
        cdef Py_ssize_t j, n = self.dim
        cdef double spread = 0.0
        if not self.finish_change():
            return
        cdef double seen = dot(&self.taken[0], &self.change[0], n)
        for j in range(n):
            spread += square(self.change[j]) / self.diagonal[j]
        if 0 < seen and 0 < spread / seen < INFINITY:
            copy_row(&self.steps[self.pairs % PAIRS, 0], &self.taken[0], n)
            copy_row(&self.changes[self.pairs % PAIRS, 0], &self.change[0], n)
            self.pairs += 1
            for j in range(n):  # equation 7.20
                self.diagonal[j] *= spread / seen

    cdef bint is_held(self, Py_ssize_t j) noexcept nogil:
        cdef double downhill = -self.stencil.gradient[j] * (
            self.base[j] if self.stencil.is_log[j] else 1.0
        )
        return self.ground.is_integer[j] or self.base[j] == (
            self.ground.high[j] if downhill > 0 else self.ground.low[j]
        )

    cdef bint solve(self, double* step, bint is_correction) noexcept nogil:
        """The two-loop recursion (algorithm 7.4), on the variables that are free."""
        cdef Py_ssize_t j, age, slot, n = self.dim, kept = min(self.pairs, PAIRS)
        cdef double share
        for j in range(n):
            step[j] = 0.0 if self.is_held(j) else -self.stencil.gradient[j]
        for age in range(kept):
            slot = (self.pairs - 1 - age) % PAIRS
            self.bends[slot] = dot(&self.steps[slot, 0], &self.changes[slot, 0], n)
            self.shares[slot] = dot(&self.steps[slot, 0], step, n) / self.bends[slot]
            add_row(step, -self.shares[slot], &self.changes[slot, 0], n)
        for j in range(n):
            step[j] /= self.diagonal[j]
        for age in range(kept - 1, -1, -1):
            slot = (self.pairs - 1 - age) % PAIRS
            share = dot(&self.changes[slot, 0], step, n) / self.bends[slot]
            add_row(step, self.shares[slot] - share, &self.steps[slot, 0], n)
        for j in range(n):
            step[j] = 0.0 if self.is_held(j) else step[j]
        share = min(1.0, self.radius / self.reach_of(step))
        for j in range(n):
            step[j] *= share
        return fabs(dot(step, &self.stencil.gradient[0], n)) < INFINITY

    cdef double model_gain(self) noexcept nogil:
        return -0.5 * dot(&self.step[0], &self.stencil.gradient[0], self.dim)
