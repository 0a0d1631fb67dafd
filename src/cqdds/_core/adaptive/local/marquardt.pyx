"""The descent on residuals: Levenberg-Marquardt in a trust region, after Moré.

The model's Hessian is JᵀJ. Large residuals and constraints add curvature that this
lacks, which is learnt as in NL2SOL (Dennis, Gay and Welsch) and used while it helps.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from ...base.dense cimport add_outer, factorise, multiply
from ...base.maths cimport clamp, square
from ...base.rows cimport add_row, copy_row, dot, fill_row
from .descent cimport Descent

import numpy as np


@cython.final
cdef class Marquardt(Descent):
    cdef double[:, ::1] gram, extra, damped
    cdef double[::1] weights, whole_change, pushed, shifted
    cdef double damping, magnitude
    cdef Py_ssize_t uses_extra

    def __init__(self, setting) -> None:
        Descent.__init__(self, setting, True, 1)
        state, dim = self.state, self.dim
        self.gram, self.extra, self.damped = state.reals("matrices", (3, dim, dim))
        self.weights, self.whole_change = state.reals("weights", (2, dim))
        self.pushed, self.shifted = np.zeros((2, dim))
        state.real("damping", &self.damping, 0)
        state.real("magnitude", &self.magnitude, 0)
        state.count("uses_extra", &self.uses_extra, False, 0, 1)

    cdef double interval(self, Py_ssize_t j) noexcept nogil:
        """Long enough to move the residuals well clear of their rounding error."""
        cdef double size = self.sizes[j], share = 2e-8
        if self.iteration == 0 and not self.noise:
            return 1e-7 * size
        if self.noise:
            share = clamp(sqrt(self.noise / (sqrt(2 * self.here.cost) * self.magnitude)), share, 1e-2)
        return min(share * self.magnitude / sqrt(self.gram[j, j]), min(0.1, 100.0 * share) * size) if self.gram[j, j] > 0 else 100.0 * share * size

    cdef void measure(self) noexcept nogil:
        cdef Py_ssize_t i, j, m = self.residuals
        cdef const double* slopes
        self.magnitude = sqrt(2.0 * self.here.cost)
        for i in range(self.dim):
            slopes = &self.stencil.jacobian[i, 0]
            self.stencil.gradient[i] = dot(slopes, &self.outcome[0], m)
            for j in range(i + 1):
                self.gram[i, j] = dot(slopes, &self.stencil.jacobian[j, 0], m)
            self.diagonal[i] = self.gram[i, i]
            self.magnitude = max(self.magnitude, sqrt(self.gram[i, i]) * (
                1.0 if self.stencil.is_log[i] else fabs(self.base[i])
            ))

    cdef void begin_model(self) noexcept nogil:
        self.measure()
        fill_row(&self.extra[0, 0], 0.0, self.dim * self.dim)
        self.uses_extra = False

    cdef void leave_base(self) noexcept nogil:
        cdef Py_ssize_t j, n = self.dim
        cdef double gain = self.here.merit - self.lowest.merit, length = self.length_of(&self.taken[0])
        for j in range(n):
            self.change[j] = 0.0
        self.add_lagrangian_slopes(-1.0)
        for j in range(n):
            self.whole_change[j] = self.change[j] - self.stencil.gradient[j]
            self.change[j] -= dot(
                &self.stencil.jacobian[j, 0], &self.lowest_outcome[0], self.residuals
            )
        if gain < 0.25 * self.predicted:
            self.radius = 0.5 * min(self.radius, length)
        elif gain > 0.7 * self.predicted:
            self.radius = min(max(self.radius, 2.0 * length), 10.0)
        # Use whichever model would have foreseen this gain better.
        cdef double plain = self.gain_of(&self.taken[0], False) - (self.here.cost - self.lowest.cost)
        multiply(&self.pushed[0], &self.extra[0, 0], &self.taken[0], n)
        cdef double full = plain - 0.5 * dot(&self.taken[0], &self.pushed[0], n)
        self.uses_extra = 1.0 > 0 and (self.constraints > 0 or (
            fabs(full) < 0.5 * fabs(plain) and gain < 0.05 * self.here.cost
            and self.damping == 0
        ))

    cdef void update_model(self) noexcept nogil:
        cdef Py_ssize_t j, n = self.dim
        cdef double* miss = &self.change[0]
        cdef double* whole = &self.whole_change[0]
        cdef double* extra = &self.extra[0, 0]
        self.measure()
        for j in range(n):
            whole[j] -= miss[j]
        add_row(miss, 1.0, &self.stencil.gradient[0], n)
        self.add_lagrangian_slopes(1.0)
        add_row(whole, 1.0, miss, n)
        multiply(&self.pushed[0], extra, &self.taken[0], n)
        cdef double seen = dot(whole, &self.taken[0], n)
        cdef double share = min(1.0, fabs(
            dot(miss, &self.taken[0], n) / dot(&self.pushed[0], &self.taken[0], n)
        ))
        if not 0 < seen < INFINITY:
            return
        for j in range(n * n):
            extra[j] *= share
        add_row(miss, -share, &self.pushed[0], n)
        add_outer(extra, 1.0 / seen, miss, whole, n)
        add_outer(extra, 1.0 / seen, whole, miss, n)
        add_outer(extra, -dot(miss, &self.taken[0], n) / square(seen), whole, whole, n)

    cdef double length_of(self, const double* step) noexcept nogil:
        cdef double squares = 0.0
        cdef Py_ssize_t j
        for j in range(self.dim):
            squares += square(step[j] / self.sizes[j])
        return sqrt(squares)

    cdef void damp(self, double damping) noexcept nogil:
        cdef Py_ssize_t j, n = self.dim
        self.damping = damping
        copy_row(&self.damped[0, 0], &self.gram[0, 0], n * n)
        if self.uses_extra:
            add_row(&self.damped[0, 0], 1.0, &self.extra[0, 0], n * n)
        for j in range(n):
            self.damped[j, j] += damping / square(self.sizes[j])
            self.damped[j, j] = self.damped[j, j] or 1e-30 * self.here.cost / square(self.sizes[j])

    cdef bint solve(self, double* step, bint is_correction) noexcept nogil:
        cdef Py_ssize_t j, _, n = self.dim
        cdef double* gradient = &self.stencil.gradient[0]
        cdef double enough = 0.0, too_little, radius = self.radius
        # The box stays out of the way of the sphere, which the damping enforces.
        self.radius *= 1.0 if self.constraints else 100.0
        self.set_limits()
        self.radius = radius
        if is_correction:
            multiply(&self.pushed[0], &self.gram[0, 0], &self.taken[0], n)
            for j in range(n):
                self.shifted[j] = -self.pushed[j] + dot(
                    &self.stencil.jacobian[j, 0], &self.first_outcome[0], self.residuals
                )
            return self.solver.solve(&self.damped[0, 0], &self.shifted[0], step)
        self.damp(0.0)
        if self.uses_extra and not factorise(&self.solver.factor[0, 0], &self.damped[0, 0], n, 0.0):
            self.uses_extra = False
            self.damp(0.0)
        if self.solver.solve(&self.damped[0, 0], gradient, step) and (
            self.constraints or self.length_of(step) <= 1.1 * radius
        ):
            return True
        for j in range(n):
            enough += square(gradient[j] * self.sizes[j])
        enough = sqrt(enough) / radius
        too_little = 1e-18 * enough
        for _ in range(8):
            self.damp(sqrt(enough) * sqrt(too_little))
            if self.solver.solve(&self.damped[0, 0], gradient, step) and (
                self.length_of(step) <= 1.1 * radius
            ):
                if self.length_of(step) >= 0.85 * radius:
                    return True
                enough = self.damping
            else:
                too_little = self.damping
        self.damp(enough)
        return self.solver.solve(&self.damped[0, 0], gradient, step)

    cdef double gain_of(self, const double* step, bint with_extra) noexcept nogil:
        cdef double gain = -dot(step, &self.stencil.gradient[0], self.dim)
        multiply(&self.pushed[0], &self.gram[0, 0], step, self.dim)
        gain -= 0.5 * dot(step, &self.pushed[0], self.dim)
        if with_extra:
            multiply(&self.pushed[0], &self.extra[0, 0], step, self.dim)
            gain -= 0.5 * dot(step, &self.pushed[0], self.dim)
        return gain

    cdef double model_gain(self) noexcept nogil:
        return self.gain_of(&self.step[0], self.uses_extra)

    cdef bint tries_again(self) noexcept nogil:
        """Without a gain, shrink the trust region and solve again."""
        cdef double length = self.lengths[0] * self.length_of(&self.step[0])
        cdef double rise = self.first.merit - self.here.merit
        if self.lowest.merit < self.here.merit or self.attempts > 14 or (
            self.predicted < 0.05 * self.rounding()
        ):
            return False
        self.radius = length * clamp(0.5 * self.slope / (rise + self.slope), 0.2, 0.5)
        self.uses_extra &= self.constraints > 0
        fill_row(&self.bend[0], 0.0, self.dim)
        self.aim_from(&self.outcome[0], &self.bend[0])
        if self.constraints:
            # The constraints may need the whole step, so it is only shortened.
            self.lengths[0] *= self.radius / length
            return True
        if not self.solve(&self.step[0], False):
            return False
        self.lengths[0], self.predicted = 1.0, self.model_gain()
        self.slope = -dot(&self.stencil.gradient[0], &self.step[0], self.dim)
        return True
