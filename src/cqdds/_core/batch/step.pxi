"""One curve's Levenberg-Marquardt step, within its bounds.

The step p minimises |J p + r|² + damping |D p|², where D is a diagonal matrix of scales.
The damping is chosen so that |D p| does not exceed the trust radius by much.

J and r are given by the lower triangle L of order n + 1 for which L Lᵀ = [J r]ᵀ [J r]. If
J = Q R, its first n rows are Rᵀ and its last row is Qᵀ r. Damping a parameter, or pinning
it at a bound, adds one residual to the problem, which Givens rotations fold into a copy
of L. So JᵀJ is never formed here.

Numbered equations are those of Nocedal and Wright, "Numerical Optimization", 2nd ed.
"""

cimport cython
from libc.math cimport INFINITY, sqrt

from cqdds._core.inline.dense cimport add_to_factor, solve_lower, solve_upper
from cqdds._core.inline.maths cimport clamp, square
from cqdds._core.inline.rows cimport copy_row, dot, fill_row

import numpy as np

# The residual that pins a parameter outweighs the others by this factor.
cdef double PIN_WEIGHT = 1e20
# A step may be longer than the trust radius by this factor, as in MINPACK.
cdef double RADIUS_SLACK = 1.1
# The most Newton iterations on the damping, as in MINPACK.
cdef Py_ssize_t MAX_DAMPING_ITERATIONS = 10


@cython.final
cdef class BoundedStep:
    cdef Py_ssize_t dim
    cdef const double[::1] low, high

    # The current curve's problem.
    cdef const double* point
    cdef const double* triangle  # L
    cdef const double* scales    # the diagonal of D
    cdef double[::1] gradient    # Jᵀ r

    # The solution.
    cdef double[::1] step  # p
    cdef double length     # |D p|
    cdef double slope      # the decrease of the cost to first order, -gradient · p
    cdef double gain       # the decrease that the model predicts, slope - |J p|² / 2

    # Workspace.
    cdef double[::1] factor     # L, with the residuals that damp and pin
    cdef double[::1] direction  # from the step so far to the minimum of the model
    cdef double[::1] spare

    def __init__(self, low, high) -> None:
        self.dim = len(low)
        self.low, self.high = low, high
        self.step, self.gradient, self.direction, self.spare = np.zeros((4, self.dim + 1))
        self.factor = np.zeros((self.dim + 1) ** 2)

    cdef void begin(
        self, const double* point, const double* triangle, const double* scales
    ) noexcept nogil:
        """Take up a curve's problem. The arrays must outlive its solution."""
        self.point, self.triangle, self.scales = point, triangle, scales

    cdef void solve_undamped(self) noexcept nogil:
        """`solve(0, NULL)`, by one back-substitution if no bound is in the way."""
        cdef Py_ssize_t i, j, n = self.dim
        cdef const double* rotated = self.triangle + n * (n + 1)  # Qᵀ r
        cdef double* step = &self.step[0]
        cdef double entry, start, end, slope = 0.0, squares = 0.0
        cdef bint is_inside = True
        for j in range(n - 1, -1, -1):
            entry = rotated[j]
            for i in range(n - 1, j, -1):
                entry += self.triangle[i * (n + 1) + j] * step[i]
            step[j] = entry * (-1.0 / self.triangle[j * (n + 2)])
            slope += square(rotated[j])
            squares += square(step[j] * self.scales[j])
            start, end = self.point[j], self.point[j] + step[j]
            if not (self.low[j] < min(start, end) and max(start, end) < self.high[j]):
                is_inside = False
        if is_inside:
            self.slope, self.gain, self.length = slope, 0.5 * slope, sqrt(squares)
        else:
            self.solve(0.0, NULL)

    cdef double unbounded_gain(self, const unsigned char* may_move) noexcept nogil:
        """An upper limit on the gain of `solve(0, may_move)`, which is cheaper than that.

        It is half the squared projection of Qᵀ r on those columns of R, which are made
        orthogonal by the modified Gram-Schmidt process.
        """
        cdef Py_ssize_t i, j, k, n = self.dim, count = 0
        cdef double* basis = &self.factor[0]  # a row of length n for each column so far
        cdef const double* rotated = self.triangle + n * (n + 1)
        cdef double* column
        cdef double share, squares = 0.0
        for j in range(n):
            if not may_move[j]:
                continue
            column = basis + count * n
            for i in range(n):
                column[i] = self.triangle[j * (n + 1) + i] if i <= j else 0.0
            for k in range(count):
                share = dot(basis + k * n, column, j) * self.spare[k]
                for i in range(j):
                    column[i] -= share * basis[k * n + i]
            self.spare[count] = 1.0 / dot(column, column, j + 1)
            squares += square(dot(column, rotated, j + 1)) * self.spare[count]
            count += 1
        return 0.5 * squares

    cdef void restrict_to(self, double radius) noexcept nogil:
        """Shorten the undamped step, by Newton's method on the damping (4.44)."""
        cdef Py_ssize_t j, _, n = self.dim
        cdef double damping = 0.0, squares = 0.0
        if self.length <= RADIUS_SLACK * radius:
            return
        self.solve(0.0, NULL)  # for its factor and gradient
        for j in range(n):
            squares += square(self.gradient[j] / self.scales[j])
        # With the damping |D⁻¹ gradient| / radius, the step is surely short enough.
        cdef double max_damping = sqrt(squares) / radius
        for _ in range(MAX_DAMPING_ITERATIONS):
            if self.length <= RADIUS_SLACK * radius:
                return
            for j in range(n):
                self.spare[j] = self.step[j] * square(self.scales[j])
            self.spare[n] = 0.0
            solve_lower(&self.factor[0], &self.spare[0], n + 1)
            damping += (self.length / radius - 1.0) * square(self.length) / dot(
                &self.spare[0], &self.spare[0], n
            )
            damping = min(max_damping, damping)
            self.solve(damping, NULL)

    cdef void solve(self, double damping, const unsigned char* may_move) noexcept nogil:
        """Solve (10.41) for the parameters that `may_move` marks, or with NULL for all.

        The step goes toward the minimum of the model until a parameter meets its bound.
        That parameter is pinned, and the step goes on with the others.
        """
        cdef Py_ssize_t j, _, n = self.dim
        cdef double downhill_bound
        cdef bint is_excluded
        copy_row(&self.factor[0], self.triangle, (n + 1) * (n + 1))
        fill_row(&self.step[0], 0.0, n)
        for j in range(n):
            self.gradient[j] = dot(
                self.triangle + j * (n + 1), self.triangle + n * (n + 1), j + 1
            )
            downhill_bound = self.low[j] if self.gradient[j] > 0 else self.high[j]
            is_excluded = may_move != NULL and not may_move[j]
            if self.point[j] == downhill_bound or is_excluded:
                self.add_penalty(j, PIN_WEIGHT)
            elif damping:
                self.add_penalty(j, sqrt(damping))
        for _ in range(n):
            j = self.go_toward_minimum()
            if j < 0:
                break
            self.add_penalty(j, PIN_WEIGHT)
        self.predict_reduction()

    cdef void add_penalty(self, Py_ssize_t j, double weight) noexcept nogil:
        """Add the residual weight D_j (p_j - s), where s is the present value of p_j."""
        fill_row(&self.spare[0], 0.0, self.dim)
        self.spare[j] = weight * self.scales[j]
        self.spare[self.dim] = -self.spare[j] * self.step[j]
        add_to_factor(&self.factor[0], &self.spare[0], self.dim + 1)

    cdef Py_ssize_t go_toward_minimum(self) noexcept nogil:
        """Extend the step. Return the parameter whose bound stops it, or -1 for none."""
        cdef Py_ssize_t j, n = self.dim, blocked = -1
        cdef double* direction = &self.direction[0]
        cdef double fraction = 1.0, room, to_bound, blocked_step = 0.0
        cdef bint is_pinned
        # With 1 as its last diagonal entry, Lᵀ v = (0, ..., 0, 1) says R v = -Qᵀ r.
        fill_row(direction, 0.0, n)
        direction[n] = self.factor[n * (n + 2)] = 1.0
        solve_upper(&self.factor[0], direction, n + 1)
        for j in range(n):
            is_pinned = self.factor[j * (n + 2)] > 0.5 * PIN_WEIGHT * self.scales[j]
            direction[j] = 0.0 if is_pinned else direction[j] - self.step[j]
            to_bound = (self.high[j] if direction[j] > 0 else self.low[j]) - self.point[j]
            room = (to_bound - self.step[j]) / direction[j] if direction[j] else INFINITY
            if room < fraction:
                fraction = room
                blocked, blocked_step = j, to_bound
        for j in range(n):
            self.step[j] += fraction * direction[j]
        if blocked >= 0:
            self.step[blocked] = blocked_step
        return blocked

    cdef void predict_reduction(self) noexcept nogil:
        cdef Py_ssize_t i, j, n = self.dim
        cdef double change, squares = 0.0
        self.gain = self.slope = -dot(&self.gradient[0], &self.step[0], n)
        for j in range(n):
            change = 0.0  # entry j of R p
            for i in range(j, n):
                change += self.triangle[i * (n + 1) + j] * self.step[i]
            self.gain -= 0.5 * square(change)
            squares += square(self.step[j] * self.scales[j])
        self.length = sqrt(squares)

    cdef void write(self, double* trial) noexcept nogil:
        """Write point + step. A step to a bound ends on it exactly, despite rounding."""
        cdef Py_ssize_t j
        for j in range(self.dim):
            trial[j] = clamp(self.point[j] + self.step[j], self.low[j], self.high[j])
            if self.step[j] == self.low[j] - self.point[j]:
                trial[j] = self.low[j]
            elif self.step[j] == self.high[j] - self.point[j]:
                trial[j] = self.high[j]
