"""The step that minimises a quadratic model within bounds and linearised constraints.

This is the subproblem of SQP. Where the linearisation cannot be met, the step only
gets as close to it as it can: that is feasibility restoration.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from cqdds._core.schedule cimport Context
from cqdds._core.base cimport State
from cqdds._core.inline.dense cimport (
    add_outer,
    factorise_nearest,
    solve_lower,
    solve_upper,
)
from cqdds._core.inline.maths cimport clamp, square
from cqdds._core.inline.rows cimport add_row, copy_row, dot, fill_row
from cqdds._core.local cimport FiniteDifferences, Point, QPSolver

# Relative moves of the variables: an inequality is aimed this far inside, since it must
# hold exactly; and an equality is met within what this one would change.
cdef double MARGIN = 1e-14
cdef double TOLERANCE = 1e-10
# Makes a restoring step the shortest among equally good ones.
cdef double RESTORING_DAMPING = 1e-8
cdef double LONGEST_LOG_STEP = 5.0


@cython.final
cdef class Subproblem:
    def __init__(
        self, State state, Context context, FiniteDifferences differences, Point iterate
    ) -> None:
        cdef Py_ssize_t dim = differences.dim, count = context.constraints
        self.dim, self.constraints, self.equalities = dim, count, context.equalities
        self.first_column, self.jacobian = context.residuals, differences.jacobian
        self.x, self.scaling = iterate.x, differences.scaling
        self.sizes, self.polytope = self.scaling.sizes, context.domain.polytope
        self.projection = QPSolver(
            state, dim,
            dim + count + (0 if self.polytope is None else self.polytope.count),
        )
        self.lower, self.upper = state.scratch(dim), state.scratch(dim)
        self.pull = state.scratch(dim)
        self.values, self.multipliers = state.scratch(count + 1), state.scratch(count + 1)
        self.least, self.most = state.scratch(count + 1), state.scratch(count + 1)
        self.factor, self.spare = state.matrix(dim, dim), state.matrix(dim, dim)

    cdef void limit(self, double radius) noexcept nogil:
        """Keep the step within the bounds, and within a box of this radius."""
        cdef Py_ssize_t j
        cdef double reach, down, up, low, high
        for j in range(self.dim):
            low, high = self.scaling.domain.low[j], self.scaling.domain.high[j]
            reach = 0.0 if self.scaling.domain.is_integer[j] else radius * self.sizes[j]
            down = self.scaling.step_to(j, self.x[j], low)
            up = self.scaling.step_to(j, self.x[j], high)
            if self.scaling.is_log[j]:
                down, up = min(down, up), max(down, up)
                reach = min(reach, LONGEST_LOG_STEP)
            self.lower[j], self.upper[j] = max(-reach, down), min(reach, up)

    cdef void linearise(
        self, const double* outcome, const double* step, double caution, double overshoot
    ) noexcept nogil:
        """Let the constraints give `outcome` after `step`, but for their margins."""
        cdef Py_ssize_t i, j
        cdef double value, terms
        for i in range(self.constraints):
            value, terms = outcome[self.first_column + i], 0.0
            self.values[i] = value - self.change(i, step)
            if i >= self.equalities:
                for j in range(self.dim):
                    terms += fabs(self.jacobian[j, self.first_column + i]) * max(
                        self.scaling.unit(j, self.x[j]), 0.01 * self.sizes[j]
                    )
                self.values[i] += caution * MARGIN * terms + overshoot * max(0.0, value)

    cdef void calibrate(self, const double* x, double* tolerances) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef double move, width
        fill_row(tolerances, 0.0, self.equalities)
        for j in range(self.dim):
            width = self.scaling.domain.high[j] - self.scaling.domain.low[j]
            move = TOLERANCE * clamp(fabs(x[j]), 1e-3 * self.scaling.floors[j], width)
            move += MARGIN * fabs(x[j])
            move /= fabs(self.x[j]) if self.scaling.is_log[j] else 1.0
            for i in range(self.equalities):
                tolerances[i] = max(
                    tolerances[i], move * fabs(self.jacobian[j, self.first_column + i])
                )

    cdef bint solve(
        self, const double* factor, const double* gradient, double* step
    ) noexcept nogil:
        """`factor` is the Cholesky factor of the model's Hessian."""
        self.aim()
        self.is_relaxed = self.is_free = False
        if self.project(factor, gradient, step):
            return True
        if not self.constraints:
            return False
        self.limit(self.scaling.domain.tuning.restoring_radius)
        self.is_relaxed = True
        return self.restore(step)

    cdef void aim(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.constraints):
            self.most[i] = -self.values[i]
            self.least[i] = self.most[i] if i < self.equalities else -INFINITY

    cdef bint approach(self, double* step) noexcept nogil:
        """The shortest step that meets the linearisation, whatever it costs."""
        cdef Py_ssize_t j
        self.aim()
        fill_row(&self.spare[0, 0], 0.0, self.dim * self.dim)
        for j in range(self.dim):
            self.spare[j, j], self.pull[j] = 1.0 / self.sizes[j], 0.0
        return self.project(&self.spare[0, 0], &self.pull[0], step)

    cdef bint restore(self, double* step) noexcept nogil:
        """Gauss-Newton on the broken constraints, each measured as a distance."""
        cdef Py_ssize_t i, j
        cdef double weight
        cdef double* slopes = step
        fill_row(&self.spare[0, 0], 0.0, self.dim * self.dim)
        fill_row(&self.pull[0], 0.0, self.dim)
        for j in range(self.dim):
            self.spare[j, j] = RESTORING_DAMPING / square(self.sizes[j])
        for i in range(self.constraints):
            if i < self.equalities or self.values[i] > 0:
                self.least[i], self.most[i] = -INFINITY, INFINITY
                weight = 1.0 / square(self.scale_of(i) or INFINITY)
                for j in range(self.dim):
                    slopes[j] = self.jacobian[j, self.first_column + i]
                add_outer(&self.spare[0, 0], weight, slopes, slopes, self.dim)
                add_row(&self.pull[0], weight * self.values[i], slopes, self.dim)
        if not factorise_nearest(&self.factor[0, 0], &self.spare[0, 0], self.dim):
            return False
        return self.project(&self.factor[0, 0], &self.pull[0], step)

    cdef bint project(
        self, const double* factor, const double* gradient, double* step
    ) noexcept nogil:
        """With H = L Lᵀ, Lᵀ step is a projection of -L⁻¹ gradient."""
        cdef Py_ssize_t j, n = self.dim
        cdef bint is_free = self.constraints == 0 and self.polytope is None
        for j in range(n):
            step[j] = -gradient[j]
        solve_lower(factor, step, n)
        if is_free:
            copy_row(&self.pull[0], step, n)
            solve_upper(factor, &self.pull[0], n)
            for j in range(n):
                is_free &= self.lower[j] <= self.pull[j] <= self.upper[j]
        self.is_free = is_free
        if not is_free:
            self.write_rows(factor)
            if not self.projection.solve(step, self.projection.normals.shape[0]):
                return False
            for j in range(self.constraints):
                self.multipliers[j] = self.projection.multipliers[n + j]
        solve_upper(factor, step, n)
        for j in range(n):
            if not step[j] == step[j]:
                return False
            step[j] = clamp(step[j], self.lower[j], self.upper[j])
            # A step that ends on a limit does so exactly.
            if not is_free and self.projection.sides[j]:
                step[j] = self.upper[j] if self.projection.sides[j] > 0 else self.lower[j]
        return True

    cdef void write_rows(self, const double* factor) noexcept nogil:
        """The bounds, the linearised constraints, and then the polytope."""
        cdef Py_ssize_t row, i, j, n = self.dim
        cdef double* normal
        for row in range(self.projection.normals.shape[0]):
            normal, i = &self.projection.normals[row, 0], row - n
            if i < 0:
                fill_row(normal, 0.0, n)
                normal[row] = 1.0
                self.projection.lower[row] = self.lower[row]
                self.projection.upper[row] = self.upper[row]
            elif i < self.constraints:
                for j in range(n):
                    normal[j] = self.jacobian[j, self.first_column + i]
                self.projection.lower[row] = self.least[i]
                self.projection.upper[row] = self.most[i]
            else:
                i -= self.constraints
                for j in range(n):
                    normal[j] = self.polytope.rows[i, j] * (self.lower[j] < self.upper[j])
                self.projection.lower[row] = -INFINITY
                self.projection.upper[row] = max(
                    0.0,
                    self.polytope.limits[i]
                    - dot(&self.polytope.rows[i, 0], &self.x[0], n),
                )
            solve_lower(factor, normal, n)

    cdef double change(self, Py_ssize_t i, const double* step) noexcept nogil:
        """What the linearisation expects a step to add to a constraint."""
        cdef double change = 0.0
        cdef Py_ssize_t j
        for j in range(self.dim):
            change += self.jacobian[j, self.first_column + i] * step[j]
        return change

    cdef double scale_of(self, Py_ssize_t i) noexcept nogil:
        """What a step of the variables' own sizes can add to it."""
        cdef double squares = 0.0
        cdef Py_ssize_t j
        for j in range(self.dim):
            squares += square(self.jacobian[j, self.first_column + i] * self.sizes[j])
        return sqrt(squares)
