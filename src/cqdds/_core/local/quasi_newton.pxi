"""Quasi-Newton models of a cost: BFGS, which SQP also uses, and limited-memory BFGS.

Both start from a diagonal B, and learn from each step p and the change y of the gradient
over it:

    B <- B + y yᵀ / (pᵀ y) - B p pᵀ B / (pᵀ B p).

Numbered equations are those of Nocedal and Wright, "Numerical Optimization", 2nd ed.
"""

cimport cython
from libc.math cimport INFINITY, fabs, isnan, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.dense cimport add_outer, factorise_nearest, multiply
from cqdds._core.inline.maths cimport clamp, square
from cqdds._core.inline.rows cimport add_row, copy_row, dot, fill_row
from cqdds._core.local cimport Derivatives, Model, Point, Subproblem

# An unknown B_jj is this fraction of the reference curvature (see `QuasiNewton.reset`).
# The first step is then long, and the radius limits it.
cdef double UNKNOWN_CURVATURE_FRACTION = 0.01
# Where f is concave, B_jj is at least this multiple of |g_j| / s_j. That keeps the step
# below one size, which would take the variable to zero, where many costs have a pole.
cdef double CONCAVE_STEP_DIVISOR = 1.1
# With constraints, f'' is only a hint at the Lagrangian's curvature, and has this weight.
cdef double CONSTRAINED_CURVATURE_WEIGHT = 0.5
# With constraints, a measured B_jj is at least this fraction of the reference curvature.
cdef double CONSTRAINED_CURVATURE_FRACTION = 0.1

# The smallest factor by which one update may scale all of B.
cdef double MIN_SELF_SCALING = 0.25
# The smallest factor by which one update may then scale the curvature along the step.
cdef double MIN_CURVATURE_RATIO = 0.01
# The same if pᵀ y <= 0. This is Powell's value.
cdef double CONCAVE_CURVATURE_RATIO = 0.2
# The smallest factor for a diagonal entry, which rounding could otherwise make negative.
cdef double MIN_DIAGONAL_RATIO = 1e-15

# The number of pairs (p, y) that the limited-memory model keeps, as in L-BFGS-B.
cdef Py_ssize_t MEMORY_PAIRS = 10


cdef class QuasiNewton(Model):
    cdef Py_ssize_t is_unscaled  # B's size is a guess, which the next update replaces

    def __init__(
        self, State state, Derivatives derivatives, Subproblem subproblem
    ) -> None:
        Model.__init__(self, state, derivatives, subproblem)
        state.count("model.is_unscaled", &self.is_unscaled, False, 0, 1)

    cdef double secant_scale(self, const double* step, const double* y) noexcept nogil:
        """yᵀ D⁻¹ y / pᵀ y, which is equation 7.20 for the diagonal D in `curvatures`."""
        cdef double weighted_squares = 0.0
        cdef Py_ssize_t j
        for j in range(self.dim):
            weighted_squares += square(y[j]) / self.curvatures[j]
        return weighted_squares / dot(step, y, self.dim)

    cdef void reset(self, Point at) noexcept nogil:
        """Set the diagonal of B from the second derivatives, where those are known.

        The reference curvature is G / s_j², where G is the norm of the vector g_j s_j.
        With it, the Newton step would have a length of 1 relative to the sizes.
        """
        cdef double error = self.derivatives.error_at(at)
        cdef double squares = 0.0, measured, size, reference, one_size_curvature
        cdef bint has_constraints = self.derivatives.outputs > 0
        cdef Py_ssize_t j
        self.is_unscaled = self.derivatives.is_cheap
        for j in range(self.dim):
            squares += square(self.gradient[j] * self.scaling.sizes[j])
        # G, or a positive stand-in if the gradient vanishes.
        cdef double gradient_norm = sqrt(squares) or fabs(at.cost) or 1.0
        for j in range(self.dim):
            measured = self.derivatives.second_derivative(j, error)
            size = self.scaling.sizes[j]
            reference = gradient_norm / square(size)
            if isnan(measured):
                self.is_unscaled = False
                self.curvatures[j] = UNKNOWN_CURVATURE_FRACTION * reference
                # Let even a gentle slope give a step of one size, so that it is not
                # mistaken for a minimum beside steep ones.
                if self.gradient[j] != 0 and not has_constraints:
                    one_size_curvature = fabs(self.gradient[j]) / size
                    self.curvatures[j] = min(self.curvatures[j], one_size_curvature)
            elif measured < 0:
                self.curvatures[j] = max(
                    -measured, CONCAVE_STEP_DIVISOR * fabs(self.gradient[j]) / size
                )
            elif has_constraints:
                self.curvatures[j] = max(
                    CONSTRAINED_CURVATURE_WEIGHT * measured,
                    CONSTRAINED_CURVATURE_FRACTION * reference,
                )
            else:
                self.curvatures[j] = measured


@cython.final
cdef class Bfgs(QuasiNewton):
    """BFGS with a dense matrix."""

    cdef double[:, ::1] hessian  # the lower half of B
    cdef double[:, ::1] factor   # its Cholesky factor, as of the latest solve
    cdef double[::1] product     # workspace for B p

    def __init__(
        self, State state, Derivatives derivatives, Subproblem subproblem
    ) -> None:
        QuasiNewton.__init__(self, state, derivatives, subproblem)
        self.hessian = state.reals("model.hessian", (self.dim, self.dim))
        self.factor = state.reals("model.factor", (self.dim, self.dim))
        self.product = state.scratch(self.dim)

    cdef void reset(self, Point at) noexcept nogil:
        cdef Py_ssize_t j
        QuasiNewton.reset(self, at)
        fill_row(&self.hessian[0, 0], 0.0, self.dim * self.dim)
        for j in range(self.dim):
            self.hessian[j, j] = self.curvatures[j]

    cdef void update(self, const double* step, double* gradient_change) noexcept nogil:
        """The damped BFGS update (equation 18.16), after self-scaling."""
        cdef Py_ssize_t j, n = self.dim
        cdef double* y = gradient_change
        cdef double* product = &self.product[0]
        cdef double* hessian = &self.hessian[0, 0]
        multiply(product, hessian, step, n)
        cdef double modelled = dot(step, product, n)  # pᵀ B p
        cdef double observed = dot(step, y, n)        # pᵀ y
        if not (0 < modelled < INFINITY and fabs(observed) < INFINITY):
            return
        cdef bint is_convex = observed > 0

        # BFGS is slow to lower curvatures that are too high, so scale all of B down by
        # pᵀ y / pᵀ B p (Oren and Luenberger, 1974).
        cdef double scale = 1.0
        if is_convex:
            scale = clamp(observed / modelled, MIN_SELF_SCALING, 1.0)
            if self.is_unscaled and not self.derivatives.outputs:
                scale = self.secant_scale(step, y)
        self.is_unscaled = False
        if scale != 1:
            for j in range(n * n):
                hessian[j] *= scale
            for j in range(n):
                product[j] *= scale
            modelled *= scale

        # Powell's damping (18.15) mixes B p into y, so that B stays positive definite.
        cdef double ratio = MIN_CURVATURE_RATIO if is_convex else CONCAVE_CURVATURE_RATIO
        cdef double theta
        if observed < ratio * modelled:
            theta = (1.0 - ratio) * modelled / (modelled - observed)
            for j in range(n):
                y[j] = theta * y[j] + (1.0 - theta) * product[j]
            observed = ratio * modelled

        add_outer(hessian, 1.0 / observed, y, y, n)
        add_outer(hessian, -1.0 / modelled, product, product, n)
        for j in range(n):
            self.curvatures[j] = max(
                self.hessian[j, j], MIN_DIAGONAL_RATIO * self.curvatures[j]
            )
            self.hessian[j, j] = self.curvatures[j]

    cdef bint solve(self, Point at, double radius, double* step) noexcept nogil:
        self.subproblem.set_radius(radius)
        if not factorise_nearest(&self.factor[0, 0], &self.hessian[0, 0], self.dim):
            return False
        return self.subproblem.solve(&self.factor[0, 0], &self.gradient[0], step)

    cdef bint solve_corrected(
        self, Point trial, const double* trial_step, double* step
    ) noexcept nogil:
        return self.subproblem.solve(&self.factor[0, 0], &self.gradient[0], step)

    cdef double decrease(self, const double* step) noexcept nogil:
        """-pᵀ (B p + 2 g) / 2."""
        multiply(&self.product[0], &self.hessian[0, 0], step, self.dim)
        add_row(&self.product[0], 2.0, &self.gradient[0], self.dim)
        return -0.5 * dot(step, &self.product[0], self.dim)


@cython.final
cdef class LimitedBfgs(QuasiNewton):
    """L-BFGS, for bounds but no other constraints. `curvatures` is its initial matrix."""

    # Ring buffers of the latest p and y. Pair k is in row k % MEMORY_PAIRS.
    cdef double[:, ::1] steps, gradient_changes
    cdef Py_ssize_t pair_count  # all that have been stored since the last reset
    cdef double[::1] products   # pᵀ y for each pair
    cdef SecantDiagonal diagonal  # None unless the user supplies derivatives
    cdef double[::1] is_free    # 1 or 0 for each variable, as of the latest solve
    cdef double[::1] alphas     # workspace for the two-loop recursion

    def __init__(self, State state, Derivatives derivatives, bint learns_scales) -> None:
        QuasiNewton.__init__(self, state, derivatives, None)
        if learns_scales:
            self.diagonal = SecantDiagonal(state, self.dim)
        self.converges_linearly = True
        self.steps, self.gradient_changes = state.reals(
            "model.pairs", (2, MEMORY_PAIRS, self.dim)
        )
        state.count("model.pair_count", &self.pair_count, 0)
        self.products = state.row("model.products", MEMORY_PAIRS)
        self.is_free = state.scratch(self.dim)
        self.alphas = state.scratch(MEMORY_PAIRS)

    cdef void reset(self, Point at) noexcept nogil:
        QuasiNewton.reset(self, at)
        self.pair_count = 0
        if self.diagonal is not None:
            self.diagonal.reset(&self.curvatures[0])

    cdef void update(self, const double* step, double* gradient_change) noexcept nogil:
        """Store the pair if pᵀ y > 0, and rescale the initial matrix D.

        A variable that stayed on its bound is left out of y, so that the pairs describe
        the Hessian of the free variables.
        """
        cdef Py_ssize_t j, n = self.dim, slot = self.pair_count % MEMORY_PAIRS
        cdef double observed = dot(step, gradient_change, n)
        for j in range(n):
            if step[j] == 0:
                gradient_change[j] = 0.0
        cdef bint is_learnt = self.diagonal is not None and self.derivatives.is_cheap
        cdef double scale = observed
        if not is_learnt:
            scale = self.secant_scale(step, gradient_change)
        if observed > 0 and 0 < scale < INFINITY:
            copy_row(&self.steps[slot, 0], step, n)
            copy_row(&self.gradient_changes[slot, 0], gradient_change, n)
            self.products[slot] = observed
            self.pair_count += 1
            if is_learnt:
                self.diagonal.update(step, gradient_change, &self.curvatures[0])
            else:
                for j in range(n):
                    self.curvatures[j] *= scale

    cdef void find_free_variables(self, const double* x) noexcept nogil:
        """A variable is fixed if it is an integer, or its gradient presses it on a bound.

        The loop has no branch, because the gradient's signs cannot be predicted.
        """
        cdef const double* low = &self.scaling.domain.low[0]
        cdef const double* high = &self.scaling.domain.high[0]
        cdef const double* gradient = &self.gradient[0]
        cdef double* is_free = &self.is_free[0]
        cdef double up, down, bound
        cdef Py_ssize_t j
        for j in range(self.dim):
            up, down = high[j], low[j]
            bound = up if gradient[j] < 0 else down
            is_free[j] = 0.0 if x[j] == bound else 1.0
        if self.scaling.domain.has_integers:
            for j in range(self.dim):
                if self.scaling.domain.is_integer[j]:
                    is_free[j] = 0.0

    cdef bint solve(self, Point at, double radius, double* step) noexcept nogil:
        """The two-loop recursion (algorithm 7.4) on the free variables.

        The step is then shortened to the radius.
        """
        cdef Py_ssize_t j, age, slot, n = self.dim
        cdef Py_ssize_t kept = min(self.pair_count, MEMORY_PAIRS)
        cdef double beta
        self.find_free_variables(&at.x[0])
        for j in range(n):
            step[j] = -self.gradient[j] * self.is_free[j]
        for age in range(kept):
            slot = (self.pair_count - 1 - age) % MEMORY_PAIRS
            self.alphas[slot] = dot(&self.steps[slot, 0], step, n) / self.products[slot]
            add_row(step, -self.alphas[slot], &self.gradient_changes[slot, 0], n)
        for j in range(n):
            step[j] /= self.curvatures[j]
        for age in range(kept - 1, -1, -1):
            slot = (self.pair_count - 1 - age) % MEMORY_PAIRS
            beta = dot(&self.gradient_changes[slot, 0], step, n) / self.products[slot]
            add_row(step, self.alphas[slot] - beta, &self.steps[slot, 0], n)
        for j in range(n):
            step[j] *= self.is_free[j]
        cdef double scale = min(1.0, radius / self.scaling.max_norm(step))
        if scale < 1:
            for j in range(n):
                step[j] *= scale
        return fabs(dot(step, &self.gradient[0], n)) < INFINITY

    cdef double decrease(self, const double* step) noexcept nogil:
        """-gᵀ p / 2, which is exact for the full step, where B p = -g."""
        return -0.5 * dot(step, &self.gradient[0], self.dim)
