"""The quadratic subproblem of SQP, which gives the step p:

    minimise    gᵀ p + pᵀ B p / 2
    subject to  c_i + ∇c_i · p = 0   for each equality,
                c_i + ∇c_i · p <= 0  for each inequality,
                |p_j| <= radius s_j,
                and x + p within the bounds and the linear constraints.

The model supplies g and the Cholesky factor L of B. In terms of y = Lᵀ p, this is the
projection of -L⁻¹ g onto a polytope, which `QPSolver` finds. A caller uses `set_radius`,
then `linearise` if there are constraints, and then `solve`.

If the linearised constraints are inconsistent, the step restores feasibility instead. It
ignores the cost, and is a Gauss-Newton step for Σ (c_i / σ_i)² over the equalities and
the violated inequalities, where σ_i is `constraint_scale`. See chapter 18 of Nocedal and
Wright, "Numerical Optimization", 2nd ed.
"""

cimport cython
from libc.math cimport INFINITY, fabs, isnan, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.dense cimport (
    add_outer,
    factorise_nearest,
    solve_lower,
    solve_upper,
)
from cqdds._core.inline.maths cimport clamp, square
from cqdds._core.inline.rows cimport add_row, copy_row, dot, fill_row
from cqdds._core.local cimport Derivatives, Point, QPSolver
from cqdds._core.schedule cimport Context

# An inequality must hold exactly despite rounding. So a step aims inside it, by the
# change in c_i that this relative change in every variable could make.
cdef double FEASIBILITY_MARGIN = 1e-14
# In that margin, a variable near zero counts as this fraction of its size.
cdef double MARGIN_SIZE_FRACTION = 0.01
# An equality is met if this relative change in one variable could explain its value.
cdef double EQUALITY_TOLERANCE = 1e-10
# In that tolerance, a variable near zero counts as this fraction of its minimum size.
cdef double TOLERANCE_SIZE_FRACTION = 1e-3
# The weight of Σ (p_j / s_j)² in a restoring step, which picks the shortest solution.
cdef double RESTORING_DAMPING = 1e-8
# The longest step in a logarithm: a factor of e⁵, or about 150.
cdef double MAX_LOG_STEP = 5.0


@cython.final
cdef class Subproblem:
    def __init__(
        self, State state, Context context, Derivatives derivatives, Point iterate
    ) -> None:
        cdef Py_ssize_t dim = derivatives.dim, constraints = context.constraints
        self.dim = dim
        self.constraints, self.equalities = constraints, context.equalities
        self.first_constraint = context.residuals
        self.jacobian = derivatives.jacobian
        self.x = iterate.x
        self.scaling = derivatives.scaling
        self.sizes = self.scaling.sizes
        self.polytope = context.domain.polytope
        cdef Py_ssize_t linear_rows = 0 if self.polytope is None else self.polytope.count
        self.row_count = constraints + linear_rows
        self.solver = QPSolver(state, dim, dim + self.row_count)
        self.lower, self.upper = state.scratch(dim), state.scratch(dim)
        # Each has a spare entry, so that it is not empty without constraints.
        self.values = state.scratch(constraints + 1)
        self.rows = state.matrix(self.row_count + 1, dim)
        self.row_lower = state.scratch(self.row_count + 1)
        self.row_upper = state.scratch(self.row_count + 1)
        self.multipliers = state.scratch(constraints + 1)
        self.work_matrix = state.matrix(dim, dim)
        self.work_factor = state.matrix(dim, dim)
        self.work_vector = state.scratch(dim)
        if dim >= MIN_WORKING_SET_VARIABLES:
            self.sides, self.free = state.scratch(dim), state.index_scratch(dim)
            self.reduced_factor = state.matrix(dim, dim)
            self.vectors = state.matrix(5, dim)

    cdef void set_radius(self, double radius) noexcept nogil:
        """Bound the step by the radius and the variables' bounds. Integers stay fixed."""
        cdef Py_ssize_t j
        cdef double longest, down, up
        for j in range(self.dim):
            longest = 0.0 if self.scaling.domain.is_integer[j] else radius * self.sizes[j]
            down = self.scaling.step_between(j, self.x[j], self.scaling.domain.low[j])
            up = self.scaling.step_between(j, self.x[j], self.scaling.domain.high[j])
            if self.scaling.is_log[j]:
                down, up = min(down, up), max(down, up)  # a negative x reverses them
                longest = min(longest, MAX_LOG_STEP)
            self.lower[j] = max(-longest, down)
            self.upper[j] = min(longest, up)

    cdef void linearise(
        self, const double* outcome, const double* step, double margin_factor,
        double overshoot,
    ) noexcept nogil:
        """Make the linearised constraints equal `outcome` at x + `step`.

        Each inequality is then tightened by `margin_factor` times its margin, and by
        the fraction `overshoot` of its violation in `outcome`.
        """
        cdef Py_ssize_t i, j
        cdef double value, sensitivity
        for i in range(self.constraints):
            value = outcome[self.first_constraint + i]
            self.values[i] = value - self.linear_change(i, step)
            if i < self.equalities:
                continue
            sensitivity = 0.0
            for j in range(self.dim):
                sensitivity += fabs(self.jacobian[j, self.first_constraint + i]) * max(
                    self.scaling.magnitude(j, self.x[j]),
                    MARGIN_SIZE_FRACTION * self.sizes[j],
                )
            self.values[i] += (
                margin_factor * FEASIBILITY_MARGIN * sensitivity
                + overshoot * max(0.0, value)
            )

    cdef void write_tolerances(self, const double* x, double* tolerances) noexcept nogil:
        """Write each equality's tolerance at x: max_j |∂c_i / ∂x_j| δ_j.

        δ_j is a change in variable j that is too small to matter.
        """
        cdef Py_ssize_t i, j
        cdef double delta, slope
        fill_row(tolerances, 0.0, self.equalities)
        for j in range(self.dim):
            delta = EQUALITY_TOLERANCE * clamp(
                fabs(x[j]),
                TOLERANCE_SIZE_FRACTION * self.scaling.min_sizes[j],
                self.scaling.domain.high[j] - self.scaling.domain.low[j],
            )
            delta += FEASIBILITY_MARGIN * fabs(x[j])  # for a narrow range far from zero
            if self.scaling.is_log[j]:
                delta /= fabs(self.x[j])
            for i in range(self.equalities):
                slope = self.jacobian[j, self.first_constraint + i]
                tolerances[i] = max(tolerances[i], delta * fabs(slope))

    cdef bint solve(
        self, const double* factor, const double* gradient, double* step
    ) noexcept nogil:
        """Write the step for the model with this L and g. Return False on failure."""
        self.require_all_constraints()
        self.is_infeasible = self.is_unconstrained = False
        if self.solve_qp(factor, gradient, step):
            return True
        if not self.constraints:
            return False
        self.set_radius(self.scaling.domain.tuning.restoring_radius)
        self.is_infeasible = True
        return self.restoring_step(step)

    cdef bint shortest_feasible_step(self, double* step) noexcept nogil:
        """Minimise Σ (p_j / s_j)² under the linearised constraints, ignoring the cost."""
        cdef double* gradient = &self.work_vector[0]
        cdef Py_ssize_t j
        self.require_all_constraints()
        fill_row(gradient, 0.0, self.dim)
        fill_row(&self.work_matrix[0, 0], 0.0, self.dim * self.dim)
        for j in range(self.dim):
            self.work_matrix[j, j] = 1.0 / self.sizes[j]
        return self.solve_qp(&self.work_matrix[0, 0], gradient, step)

    cdef bint restoring_step(self, double* step) noexcept nogil:
        """Reduce the violated constraints, and keep the satisfied inequalities."""
        cdef double* hessian = &self.work_matrix[0, 0]
        cdef double* gradient = &self.work_vector[0]
        cdef double* normal = step  # free until the solve
        cdef Py_ssize_t i, j
        cdef double weight
        fill_row(hessian, 0.0, self.dim * self.dim)
        fill_row(gradient, 0.0, self.dim)
        for j in range(self.dim):
            self.work_matrix[j, j] = RESTORING_DAMPING / square(self.sizes[j])
        for i in range(self.constraints):
            if i < self.equalities or self.values[i] > 0:
                # Move it from the constraints to the objective. If it has no gradient,
                # nothing can be done about it, and its weight is 0.
                self.row_lower[i], self.row_upper[i] = -INFINITY, INFINITY
                weight = 1.0 / square(self.constraint_scale(i) or INFINITY)
                for j in range(self.dim):
                    normal[j] = self.jacobian[j, self.first_constraint + i]
                add_outer(hessian, weight, normal, normal, self.dim)
                add_row(gradient, weight * self.values[i], normal, self.dim)
        if not factorise_nearest(&self.work_factor[0, 0], hessian, self.dim):
            return False
        return self.solve_qp(&self.work_factor[0, 0], gradient, step)

    cdef void require_all_constraints(self) noexcept nogil:
        """Bound each ∇c_i · p so that its linearised constraint holds."""
        cdef Py_ssize_t i
        for i in range(self.constraints):
            self.row_upper[i] = -self.values[i]
            self.row_lower[i] = -self.values[i] if i < self.equalities else -INFINITY

    cdef bint solve_qp(
        self, const double* factor, const double* gradient, double* step
    ) noexcept nogil:
        """Solve for y = Lᵀ p by projection, and then for p."""
        cdef Py_ssize_t j, n = self.dim
        cdef double* newton_step = &self.work_vector[0]
        for j in range(n):
            step[j] = -gradient[j]
        solve_lower(factor, step, n)

        # With bounds alone, the Newton step is usually within them and needs no QP.
        cdef bint is_unconstrained = self.constraints == 0 and self.polytope is None
        if is_unconstrained:
            copy_row(newton_step, step, n)
            solve_upper(factor, newton_step, n)
            for j in range(n):
                if not self.lower[j] <= newton_step[j] <= self.upper[j]:
                    is_unconstrained = False
        self.is_unconstrained = is_unconstrained
        if not is_unconstrained:
            self.gather_rows()
            if n >= MIN_WORKING_SET_VARIABLES and solve_on_working_set(
                self, factor, gradient, &self.vectors[4, 0]
            ):
                copy_row(step, &self.vectors[4, 0], n)
                return True
            self.write_rows(factor)
            if not self.solver.solve(step, self.solver.normals.shape[0]):
                return False
            for j in range(self.constraints):
                self.multipliers[j] = self.solver.multipliers[n + j]

        solve_upper(factor, step, n)
        for j in range(n):
            if isnan(step[j]):
                return False
            step[j] = clamp(step[j], self.lower[j], self.upper[j])
            # Rounding must not leave a variable just short of an active bound.
            if not is_unconstrained and self.solver.sides[j] != 0:
                step[j] = self.upper[j] if self.solver.sides[j] > 0 else self.lower[j]
        return True

    cdef void gather_rows(self) noexcept nogil:
        """Write `rows`, and the limits of those that belong to the polytope."""
        cdef Py_ssize_t row, i, j
        cdef double slack
        cdef bint can_move
        for row in range(self.constraints):
            for j in range(self.dim):
                self.rows[row, j] = self.jacobian[j, self.first_constraint + row]
        for row in range(self.constraints, self.row_count):
            i = row - self.constraints
            for j in range(self.dim):
                can_move = self.lower[j] < self.upper[j]
                self.rows[row, j] = self.polytope.rows[i, j] if can_move else 0.0
            slack = self.polytope.limits[i] - dot(
                &self.polytope.rows[i, 0], &self.x[0], self.dim
            )
            self.row_lower[row], self.row_upper[row] = -INFINITY, max(0.0, slack)

    cdef void write_rows(self, const double* factor) noexcept nogil:
        """Give the solver the bounds and the rows. A row a becomes L⁻¹ a, to act on y."""
        cdef Py_ssize_t row, n = self.dim
        cdef double* normal
        for row in range(n + self.row_count):
            normal = &self.solver.normals[row, 0]
            if row < n:
                fill_row(normal, 0.0, n)
                normal[row] = 1.0
                self.solver.lower[row] = self.lower[row]
                self.solver.upper[row] = self.upper[row]
            else:
                copy_row(normal, &self.rows[row - n, 0], n)
                self.solver.lower[row] = self.row_lower[row - n]
                self.solver.upper[row] = self.row_upper[row - n]
            solve_lower(factor, normal, n)

    cdef double linear_change(self, Py_ssize_t i, const double* step) noexcept nogil:
        """∇c_i · p."""
        cdef double change = 0.0
        cdef Py_ssize_t j
        for j in range(self.dim):
            change += self.jacobian[j, self.first_constraint + i] * step[j]
        return change

    cdef double constraint_scale(self, Py_ssize_t i) noexcept nogil:
        """σ_i, the norm of the vector s_j ∂c_i / ∂x_j. So |c_i| / σ_i is a distance."""
        cdef double squares = 0.0
        cdef Py_ssize_t j
        for j in range(self.dim):
            squares += square(self.jacobian[j, self.first_constraint + i] * self.sizes[j])
        return sqrt(squares)
