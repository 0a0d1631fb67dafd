"""One curve's Levenberg-Marquardt step, within its bounds.

Numbered equations are those of Nocedal and Wright, "Numerical Optimization", 2nd ed.
"""

cimport cython
from libc.math cimport INFINITY, sqrt

from cqdds._core.inline.dense cimport add_to_factor, solve_lower, solve_upper
from cqdds._core.inline.maths cimport clamp, square
from cqdds._core.inline.rows cimport copy_row, dot, fill_row

import numpy as np

# A parameter is pinned by one more residual, which outweighs the others by this factor.
cdef double PIN = 1e20


@cython.final
cdef class Step:
    def __init__(self, low, high) -> None:
        self.dim, self.low, self.high = len(low), low, high
        self.step, self.gradient, self.aim, self.spare = np.zeros((4, self.dim + 1))
        self.factor = np.zeros((self.dim + 1) ** 2)

    cdef void begin(
        self, const double* point, const double* root, const double* scales
    ) noexcept nogil:
        cdef Py_ssize_t j, n = self.dim
        self.point, self.root, self.scales = point, root, scales
        for j in range(n):
            self.gradient[j] = dot(root + j * (n + 1), root + n * (n + 1), j + 1)

    cdef void confine(self, double radius) noexcept nogil:
        """From the undamped step, raise the damping by Newton's method (4.44)."""
        cdef Py_ssize_t j, _, n = self.dim
        cdef double damping = 0.0, enough = 0.0
        for j in range(n):
            enough += square(self.gradient[j] / self.scales[j])
        enough = sqrt(enough) / radius
        for _ in range(10):
            if self.length <= 1.1 * radius:
                return
            for j in range(n):
                self.spare[j] = self.step[j] * square(self.scales[j])
            self.spare[n] = 0.0
            solve_lower(&self.factor[0], &self.spare[0], n + 1)
            damping += (self.length / radius - 1.0) * square(self.length) / dot(
                &self.spare[0], &self.spare[0], n
            )
            damping = min(enough, damping)
            self.solve(damping, NULL)

    cdef void solve(self, double damping, const unsigned char* moves) noexcept nogil:
        """Equation 10.41, for the parameters that `moves` marks, or with NULL for all.

        It goes toward the model's minimum, pins a parameter that meets its bound, and
        goes on with the rest.
        """
        cdef Py_ssize_t j, _, n = self.dim
        cdef double bound
        copy_row(&self.factor[0], self.root, (n + 1) * (n + 1))
        fill_row(&self.step[0], 0.0, n)
        for j in range(n):
            bound = self.low[j] if self.gradient[j] > 0 else self.high[j]
            if self.point[j] == bound or moves != NULL and not moves[j]:
                self.pull(j, PIN)
            elif damping:
                self.pull(j, sqrt(damping))
        for _ in range(n):
            j = self.go_toward_minimum()
            if j < 0:
                break
            self.pull(j, PIN)
        self.forecast()

    cdef void pull(self, Py_ssize_t j, double weight) noexcept nogil:
        """Add a residual that holds a parameter where the step now has it."""
        fill_row(&self.spare[0], 0.0, self.dim)
        self.spare[j] = weight * self.scales[j]
        self.spare[self.dim] = -self.spare[j] * self.step[j]
        add_to_factor(&self.factor[0], &self.spare[0], self.dim + 1)

    cdef Py_ssize_t go_toward_minimum(self) noexcept nogil:
        """Return the parameter whose bound is in the way, or -1."""
        cdef Py_ssize_t j, n = self.dim, blocked = -1
        cdef double share = 1.0, room, bound, end = 0.0
        # The last entry stands for the residuals, whose coefficient is then 1.
        fill_row(&self.aim[0], 0.0, n)
        self.aim[n] = self.factor[n * (n + 2)] = 1.0
        solve_upper(&self.factor[0], &self.aim[0], n + 1)
        for j in range(n):
            self.aim[j] -= self.step[j]
            if self.factor[j * (n + 2)] > 0.5 * PIN * self.scales[j]:
                self.aim[j] = 0.0
            bound = (self.high[j] if self.aim[j] > 0 else self.low[j]) - self.point[j]
            room = (bound - self.step[j]) / self.aim[j] if self.aim[j] else INFINITY
            if room < share:
                share, blocked, end = room, j, bound
        for j in range(n):
            self.step[j] = end if j == blocked else self.step[j] + share * self.aim[j]
        return blocked

    cdef void forecast(self) noexcept nogil:
        cdef Py_ssize_t i, j, n = self.dim
        cdef double change
        self.length = 0.0
        self.gain = self.slope = -dot(&self.gradient[0], &self.step[0], n)
        for j in range(n):
            change = 0.0
            for i in range(j, n):
                change += self.root[i * (n + 1) + j] * self.step[i]
            self.gain -= 0.5 * square(change)
            self.length += square(self.step[j] * self.scales[j])
        self.length = sqrt(self.length)

    cdef void write(self, double* trial) noexcept nogil:
        """A step to a bound ends on it exactly."""
        cdef Py_ssize_t j
        for j in range(self.dim):
            trial[j] = clamp(self.point[j] + self.step[j], self.low[j], self.high[j])
            if self.step[j] == self.low[j] - self.point[j]:
                trial[j] = self.low[j]
            elif self.step[j] == self.high[j] - self.point[j]:
                trial[j] = self.high[j]
