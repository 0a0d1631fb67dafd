"""The model for residuals: Gauss-Newton, with Levenberg-Marquardt damping.

For the cost f = ‖r‖² / 2 the gradient is g = Jᵀ r, and the Hessian is JᵀJ + S, where
S = Σ r_i ∇²r_i. A step solves

    (JᵀJ + λ D²) p = -g,  with D = diag(1 / s_j),

within the bounds, where s_j is the typical size of variable j. The damping λ is 0 if that
step lies in the trust region, and is otherwise chosen so that ‖D p‖ is about the radius.
With nonlinear constraints there is no damping, and the radius bounds each component.

JᵀJ is never formed. It is kept as L Lᵀ, from the QR factorisation J = Q Lᵀ, which
preserves twice as many digits. A robust loss enters as weights on the rows of J and r.

S matters for large residuals, and under constraints, whose curvature it then includes. It
is learnt by the secant update of NL2SOL (Dennis, Gay and Welsch, 1981), and is added to
JᵀJ while it predicts the gradient better.

Numbered equations are those of Nocedal and Wright, "Numerical Optimization", 2nd ed.
"""

cimport cython
from libc.math cimport INFINITY, NAN, fabs, sqrt

from cqdds._core.base cimport State
from cqdds._core.engine cimport Loss
from cqdds._core.inline.dense cimport (
    add_outer,
    add_rows_to_factor,
    add_to_factor,
    factorise,
    multiply,
    multiply_factored,
    solve_lower,
)
from cqdds._core.inline.maths cimport square
from cqdds._core.inline.rows cimport add_row, copy_row, dot, fill_row
from cqdds._core.local cimport Derivatives, Model, Point, Subproblem

# J is factorised in blocks of this many residuals, which stay in the cache.
cdef Py_ssize_t BLOCK_SIZE = 256
# A column is dependent if its part orthogonal to earlier ones has this relative error.
cdef double DEPENDENT_COLUMN_ERROR = 0.25
# A dependent column's pivot is this fraction of its norm, to keep L well conditioned.
cdef double DEPENDENT_PIVOT_FRACTION = 1e-4
# If the column is zero, its pivot is this multiple of √f / s_j, which is rounding error.
cdef double ZERO_COLUMN_PIVOT = 1e-15

# Convergence is slow if a step lowers the cost by less than this fraction.
cdef double SLOW_DECREASE = 0.05
# S is used if it multiplies the error in the curvature along a step by less than this.
cdef double SECANT_ERROR_RATIO = 0.5
# The least curvature of a robust loss at a residual, relative to its reweighting factor.
cdef double MIN_ROBUST_CURVATURE = 0.25

# A damped step aims at this multiple of the radius.
cdef double TARGET_STEP_RATIO = 0.97
# The shortest damped step that is accepted, as a multiple of the radius.
cdef double MIN_STEP_RATIO = 0.85
# The longest step that is accepted, as a multiple of the radius.
cdef double MAX_STEP_RATIO = 1.1
# The first lower bound on λ, as a fraction of the upper bound.
cdef double MIN_DAMPING_RATIO = 1e-18
# The limit on iterations for λ. After them its upper bound is used.
cdef Py_ssize_t MAX_DAMPING_ITERATIONS = 8


@cython.final
cdef class GaussNewton(Model):
    cdef Loss loss
    cdef Py_ssize_t residuals
    cdef bint is_damped  # there are no nonlinear constraints

    cdef double[:, ::1] triangle      # L
    cdef double[:, ::1] second_order  # the lower half of S
    cdef Py_ssize_t uses_second_order
    cdef double cost, previous_cost   # at the latest two linearisations

    # From the latest solve.
    cdef double[:, ::1] factor     # the Cholesky factor of its whole matrix
    cdef double damping            # λ
    cdef double undamped_decrease  # predicted for λ = 0

    # For a robust loss ρ, at each residual.
    cdef double[::1] loss_slopes  # ρ', its factor in the gradient
    cdef double[::1] weights      # the factor of its row of J

    # Workspace.
    cdef double[:, ::1] augmented  # L for the matrix [J r]; its last row is Qᵀ r
    cdef double[:, ::1] block      # some rows of [J r], transposed
    cdef double[::1] work

    def __init__(
        self, State state, Derivatives derivatives, Subproblem subproblem, Loss loss
    ) -> None:
        Model.__init__(self, state, derivatives, subproblem)
        cdef Py_ssize_t n = self.dim
        self.loss = loss
        self.residuals = derivatives.residuals
        self.is_damped = subproblem.constraints == 0
        self.triangle = state.reals("model.triangle", (n, n))
        self.second_order = state.reals("model.second_order", (n, n))
        self.factor = state.reals("model.factor", (n, n))
        cdef Py_ssize_t weighted = 0 if loss.robust is None else self.residuals
        self.loss_slopes = state.row("model.loss_slopes", weighted + 1)
        self.weights = state.row("model.weights", weighted + 1)
        self.augmented = state.matrix(n + 1, n + 1)
        self.block = state.matrix(n + 1, min(BLOCK_SIZE, self.residuals))
        self.work = state.scratch(n + 1)
        state.count("model.uses_second_order", &self.uses_second_order, False, 0, 1)
        state.real("model.damping", &self.damping, 0)
        state.real("model.undamped_decrease", &self.undamped_decrease, 0)
        state.real("model.cost", &self.cost, 0)
        state.real("model.previous_cost", &self.previous_cost, 0)

    cdef void linearise(self, Point at) noexcept nogil:
        """Factorise [J r], which gives L and g = L Qᵀ r (section 10.2)."""
        cdef Py_ssize_t j, count, first = 0, n = self.dim
        cdef double* row
        self.previous_cost = self.cost
        self.cost = at.cost
        if self.loss.robust is not None:
            self.compute_weights(&at.outcome[0])
        fill_row(&self.augmented[0, 0], 0.0, (n + 1) * (n + 1))
        while first < self.residuals:
            count = min(BLOCK_SIZE, self.residuals - first)
            self.read_block(&at.outcome[0], first, count)
            add_rows_to_factor(
                &self.augmented[0, 0], &self.block[0, 0], n + 1, count,
                self.block.shape[1],
            )
            first += count
        self.drop_dependent_columns()
        for j in range(n):
            row = &self.triangle[j, 0]
            copy_row(row, &self.augmented[j, 0], n)
            self.gradient[j] = dot(row, &self.augmented[n, 0], j + 1)
            self.curvatures[j] = dot(row, row, j + 1)

    cdef void compute_weights(self, const double* residuals) noexcept nogil:
        """Weight each row of J by √max(ρ' + 2 ρ'' r², κ ρ'), for a robust loss.

        The first term is the loss's own curvature (Triggs et al., 2000), which can be
        tiny and make a step overshoot. So κ is 1 at first, which is iteratively
        reweighted least squares, and MIN_ROBUST_CURVATURE once convergence is slow.
        """
        cdef Py_ssize_t i
        cdef double change = fabs(self.previous_cost - self.cost)
        cdef bint is_slow = change < SLOW_DECREASE * self.cost
        cdef double kappa = MIN_ROBUST_CURVATURE if is_slow else 1.0
        self.loss.weigh(residuals, self.residuals, &self.loss_slopes[0], &self.weights[0])
        for i in range(self.residuals):
            self.weights[i] = max(self.weights[i], sqrt(kappa * self.loss_slopes[i]))

    cdef void read_block(
        self, const double* residuals, Py_ssize_t first, Py_ssize_t count
    ) noexcept nogil:
        """Copy `count` rows of [J r] to `block`, weighted so that g is Jᵀ (ρ' r)."""
        cdef Py_ssize_t i, j, n = self.dim
        for j in range(n):
            copy_row(&self.block[j, 0], &self.derivatives.jacobian[j, first], count)
        copy_row(&self.block[n, 0], residuals + first, count)
        if self.loss.robust is None:
            return
        for i in range(count):
            self.block[n, i] *= self.loss_slopes[first + i] / self.weights[first + i]
            for j in range(n):
                self.block[j, i] *= self.weights[first + i]

    cdef void drop_dependent_columns(self) noexcept nogil:
        """Remove each column of J that differs from earlier ones by little but error.

        Its variable then moves only if a bound or a constraint needs it to. The largest
        relative error among the real variables is kept as `jacobian_error`.
        """
        cdef Py_ssize_t i, j, n = self.dim
        cdef double* row = &self.work[0]
        cdef double error, norm
        self.jacobian_error = 0.0
        for j in range(n):
            error = self.orthogonal_error(j)
            if not self.scaling.domain.is_integer[j]:
                self.jacobian_error = max(self.jacobian_error, error)
            if error < DEPENDENT_COLUMN_ERROR:
                continue
            norm = sqrt(dot(&self.augmented[j, 0], &self.augmented[j, 0], j + 1))
            # Rotate the later columns' components along this one into their own pivots.
            fill_row(row, 0.0, n + 1)
            for i in range(j + 1, n + 1):
                row[i] = self.augmented[i, j]
                self.augmented[i, j] = 0.0
            add_to_factor(&self.augmented[0, 0], row, n + 1)
            self.augmented[j, j] = max(
                DEPENDENT_PIVOT_FRACTION * norm,
                max(1e-100, ZERO_COLUMN_PIVOT * sqrt(self.cost)) / self.scaling.sizes[j],
            )

    cdef double orthogonal_error(self, Py_ssize_t j) noexcept nogil:
        """The relative error in the part of column j that is orthogonal to earlier ones.

        That part's unit vector is Σ w_i J_i, where w is row j of L⁻¹. If column i has
        the absolute error e_i, the result is √Σ (w_i e_i)², or 1 if that is not finite.
        """
        cdef double* w = &self.work[0]
        cdef double squares = 0.0
        cdef Py_ssize_t i
        fill_row(w, 0.0, j)
        w[j] = 1.0
        for i in range(j, -1, -1):
            w[i] /= self.augmented[i, i]
            add_row(w, -w[i], &self.augmented[i, 0], i)
            squares += square(w[i] * self.derivatives.absolute_errors[i])
        return sqrt(squares) if squares < INFINITY else 1.0

    cdef void reset(self, Point at) noexcept nogil:
        fill_row(&self.second_order[0, 0], 0.0, self.dim * self.dim)
        self.uses_second_order = False

    cdef void update(self, const double* step, double* gradient_change) noexcept nogil:
        """Decide whether to use S, and update it by equation 10.43.

        With y the change of the gradient, S p should equal y# = y - JᵀJ p. The old S is
        first multiplied by min(1, |pᵀ y#| / |pᵀ S p|), so that it vanishes as r does.
        """
        cdef Py_ssize_t j, n = self.dim
        cdef double* y = gradient_change
        cdef double* second_order = &self.second_order[0, 0]
        cdef double* product = &self.work[0]
        cdef double* target = &self.augmented[0, 0]  # y#, in space that is free by now
        multiply_factored(product, &self.triangle[0, 0], step, n)
        for j in range(n):
            target[j] = y[j] - product[j]
        multiply(product, second_order, step, n)
        cdef double observed = dot(y, step, n)        # pᵀ y
        cdef double missing = dot(target, step, n)    # pᵀ y#
        cdef double modelled = dot(product, step, n)  # pᵀ S p

        cdef bint is_slow = self.previous_cost - self.cost < SLOW_DECREASE * self.cost
        cdef bint predicts_better = (
            fabs(missing - modelled) < SECANT_ERROR_RATIO * fabs(missing)
        )
        self.uses_second_order = not self.is_damped or (
            self.damping == 0 and is_slow and predicts_better
        )
        if not 0 < observed < INFINITY:
            return

        cdef double scale = min(1.0, fabs(missing / modelled))
        for j in range(n * n):
            second_order[j] *= scale
        add_row(target, -scale, product, n)  # now y# - S p
        add_outer(second_order, 1.0 / observed, target, y, n)
        add_outer(second_order, 1.0 / observed, y, target, n)
        add_outer(second_order, -dot(target, step, n) / square(observed), y, y, n)

    cdef bint solve(self, Point at, double radius, double* step) noexcept nogil:
        self.subproblem.set_radius(INFINITY if self.is_damped else radius)
        cdef bint has_step = self.solve_damped(0.0, step)
        self.undamped_decrease = self.decrease(step) if has_step else INFINITY
        if not self.is_damped:
            return has_step
        if has_step and self.scaling.norm(step) <= MAX_STEP_RATIO * radius:
            return True
        self.uses_second_order = False
        return self.solve_on_boundary(radius, step)

    cdef bint solve_on_boundary(self, double radius, double* step) noexcept nogil:
        """Find λ with ‖D p‖ near the radius Δ, by a safeguarded Newton iteration.

        `step` holds the undamped solution on entry. λ is at most ‖D⁻¹ g‖ / Δ, and since
        the model of the cost cannot fall below zero, at most f / (2 Δ²).
        """
        cdef Py_ssize_t j, _
        cdef double squares = 0.0, damping
        cdef bint has_step
        for j in range(self.dim):
            squares += square(self.gradient[j] * self.scaling.sizes[j])
        cdef double upper = min(sqrt(squares), 0.5 * self.cost / radius) / radius
        cdef double lower = MIN_DAMPING_RATIO * upper
        for _ in range(MAX_DAMPING_ITERATIONS):
            damping = self.next_damping(step, TARGET_STEP_RATIO * radius)
            if not lower < damping < upper:
                damping = sqrt(upper) * sqrt(lower)
            has_step = self.solve_damped(damping, step)
            if not has_step or self.scaling.norm(step) > MAX_STEP_RATIO * radius:
                lower = damping
            elif self.scaling.norm(step) >= MIN_STEP_RATIO * radius:
                return True
            else:
                upper = damping
        return self.solve_damped(upper, step)

    cdef bint solve_damped(self, double damping, double* step) noexcept nogil:
        """Solve the subproblem for one λ, which enters L by rotations (10.41)."""
        cdef Py_ssize_t i, j, n = self.dim
        cdef double* factor = &self.factor[0, 0]
        self.damping = damping
        if self.uses_second_order:
            for i in range(n):
                for j in range(i + 1):
                    self.factor[i, j] = self.second_order[i, j] + dot(
                        &self.triangle[i, 0], &self.triangle[j, 0], j + 1
                    )
            # S is left out if JᵀJ + S is not positive definite.
            self.uses_second_order = factorise(factor, factor, n, 0.0)
        if not self.uses_second_order:
            copy_row(factor, &self.triangle[0, 0], n * n)
        if damping != 0:
            for j in range(n):
                fill_row(&self.work[0], 0.0, n)
                self.work[j] = sqrt(damping) / self.scaling.sizes[j]
                add_to_factor(factor, &self.work[0], n)
        return self.subproblem.solve(factor, &self.gradient[0], step)

    cdef double next_damping(self, const double* step, double radius) noexcept nogil:
        """Newton's iterate for λ (equation 4.44), or NaN if the step met a constraint."""
        cdef Py_ssize_t j, n = self.dim
        cdef double* q = &self.work[0]
        cdef double norm = self.scaling.norm(step)
        if not self.subproblem.is_unconstrained:
            return NAN
        for j in range(n):
            q[j] = step[j] / square(self.scaling.sizes[j])
        solve_lower(&self.factor[0, 0], q, n)
        return self.damping + (norm / radius - 1.0) * square(norm) / dot(q, q, n)

    cdef bint solve_corrected(
        self, Point trial, const double* trial_step, double* step
    ) noexcept nogil:
        """Solve with r replaced by r(x + p) - J p, where p is the trial's step.

        That adds the residuals' second-order change along p, as geodesic acceleration
        does (Transtrum and Sethna, 2012). With a robust loss L belongs to the weighted
        J, so only the constraints are corrected.
        """
        cdef Py_ssize_t j
        cdef double* gradient = &self.work[0]
        if self.loss.robust is not None:
            return self.subproblem.solve(&self.factor[0, 0], &self.gradient[0], step)
        multiply_factored(gradient, &self.triangle[0, 0], trial_step, self.dim)
        for j in range(self.dim):
            gradient[j] = -gradient[j] + dot(
                &self.derivatives.jacobian[j, 0], &trial.outcome[0], self.residuals
            )
        return self.subproblem.solve(&self.factor[0, 0], gradient, step)

    cdef double decrease(self, const double* step) noexcept nogil:
        cdef double* product = &self.work[0]
        cdef double decrease = -dot(step, &self.gradient[0], self.dim)
        multiply_factored(product, &self.triangle[0, 0], step, self.dim)
        decrease -= 0.5 * dot(step, product, self.dim)
        if self.uses_second_order:
            multiply(product, &self.second_order[0, 0], step, self.dim)
            decrease -= 0.5 * dot(step, product, self.dim)
        return decrease

    cdef double remaining_decrease(self, double predicted) noexcept nogil:
        """That of the undamped step: a small radius must not pass for convergence."""
        return self.undamped_decrease if self.is_damped else predicted
