"""Projection onto a polytope, by a dual active-set method for quadratic programmes.

It solves

    minimise ‖y - y₀‖² / 2  subject to  lower <= N y <= upper.

Any strictly convex quadratic programme takes this form once its Hessian is factorised.
The method is that of Goldfarb and Idnani, "A numerically stable dual method for solving
strictly convex quadratic programs" (1983). It starts at y₀ with no active rows, and
enforces the most violated row until none is left, so it needs no feasible start.

The unit outward normals of the active rows are kept as T Q, where T is lower triangular
and the rows of Q are orthonormal. The unit normal of a violated row is split as
Qᵀ d + z, with z orthogonal to Q. A step of length t then

- moves y by -t z, which keeps the active rows at their limits;
- raises the new row's multiplier by t;
- lowers the active multipliers by t u, where u = T⁻ᵀ d.

The full step, t = violation / ‖z‖², satisfies the row. If an active inequality's
multiplier would reach zero first, the step stops there and that row is dropped.
"""

cimport cython
from libc.math cimport INFINITY, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport add_row, copy_row, dot

import numpy as np

# A violation below this multiple of ‖y‖ is rounding error, as is a smaller entry of u.
cdef double QP_ROUNDING = 2e-14
# The same tolerance for a row that depends on the active ones, and inherits their errors.
cdef double DEPENDENT_ROW_TOLERANCE = 1e-7
# A row depends on the active ones if ‖z‖², the squared sine to their span, is below this.
cdef double MIN_SQUARED_SINE = 1e-20
# The limit on iterations, for each row and variable. Only rounding could cause a cycle.
cdef Py_ssize_t QP_ITERATION_FACTOR = 4
# With fewer variables, a solve is quicker than `contradicts_bounds`.
cdef Py_ssize_t MIN_SCREENED_VARIABLES = 60


def nearest_point(normals, lower, upper, start):
    """The point nearest to `start` with lower <= normals @ point <= upper, or None."""
    if contradicts_bounds(normals, lower, upper):
        return None
    cdef QPSolver solver = QPSolver(State(None, False), len(start), len(normals))
    np.copyto(np.asarray(solver.normals), normals)
    np.copyto(np.asarray(solver.lower), lower)
    np.copyto(np.asarray(solver.upper), upper)
    point = np.array(start, float)
    cdef double[::1] y = point
    return point if solver.solve(&y[0], len(normals)) else None


def contradicts_bounds(normals, lower, upper) -> bool:
    """Whether the rows of one variable each, which are bounds, rule out another row.

    The solver would have to activate every one of those bounds to find that out.
    """
    if normals.shape[1] < MIN_SCREENED_VARIABLES:
        return False
    lower, upper = np.broadcast_arrays(lower, upper, normals[:, 0])[:2]
    is_bound = np.count_nonzero(normals, axis=1) == 1
    rows, columns = normals[is_bound].nonzero()
    ends = np.array([lower[is_bound], upper[is_bound]]) / normals[is_bound][rows, columns]
    low, high = np.outer([-np.inf, np.inf], np.ones(normals.shape[1]))
    np.maximum.at(low, columns, ends.min(axis=0))
    np.minimum.at(high, columns, ends.max(axis=0))
    others = normals[~is_bound]
    least = others * np.where(others > 0, low, np.where(others < 0, high, 0.0))
    rounding = DEPENDENT_ROW_TOLERANCE * abs(least).sum(axis=1)
    return bool((least.sum(axis=1) > upper[~is_bound] + rounding).any())


@cython.final
cdef class QPSolver:
    def __init__(self, State state, Py_ssize_t dim, Py_ssize_t rows) -> None:
        self.dim = dim
        self.normals = state.matrix(rows, dim)
        self.lower, self.upper = state.scratch(rows), state.scratch(rows)
        self.multipliers = state.scratch(rows)
        self.sides = state.scratch(rows)
        self.row_norms = state.scratch(rows)
        self.active = state.index_scratch(dim)
        self.basis, self.triangle = state.matrix(dim, dim), state.matrix(dim, dim)
        self.in_basis = state.scratch(dim)
        self.primal_direction = state.scratch(dim)
        self.dual_direction = state.scratch(dim)

    cdef bint solve(self, double* y, Py_ssize_t rows) noexcept nogil:
        """Project y onto the first `rows` rows. Return False if they are infeasible."""
        cdef Py_ssize_t row, _
        cdef const double* normal
        self.active_count = 0
        for row in range(rows):
            normal = &self.normals[row, 0]
            self.row_norms[row] = sqrt(dot(normal, normal, self.dim))
            self.multipliers[row] = self.sides[row] = 0.0
        for _ in range(QP_ITERATION_FACTOR * (rows + self.dim)):
            row = self.most_violated(y, rows)
            if row < 0:
                break
            if not (0 < self.row_norms[row] < INFINITY and self.enforce(y, row)):
                return False
        else:
            return False
        # Convert the multipliers from unit outward normals to the caller's rows.
        for row in range(rows):
            self.multipliers[row] *= self.sides[row] / (self.row_norms[row] or 1.0)
        return True

    cdef Py_ssize_t most_violated(self, const double* y, Py_ssize_t rows) noexcept nogil:
        """Return the inactive row that y is furthest outside, or -1, and set its side."""
        cdef double worst = QP_ROUNDING * sqrt(dot(y, y, self.dim))
        cdef double value, excess, side = 0
        cdef Py_ssize_t row, found = -1
        for row in range(rows):
            if self.sides[row] == 0:
                value = dot(&self.normals[row, 0], y, self.dim)
                excess = max(value - self.upper[row], self.lower[row] - value)
                if excess > worst * self.row_norms[row]:
                    worst = excess / self.row_norms[row]
                    found = row
                    side = 1.0 if value > self.upper[row] else -1.0
        if found >= 0:
            self.sides[found] = side
        return found

    cdef double violation(self, const double* y, Py_ssize_t row) noexcept nogil:
        """The signed distance of y beyond the limit that `sides` names."""
        cdef double limit = self.upper[row] if self.sides[row] > 0 else self.lower[row]
        cdef double value = dot(&self.normals[row, 0], y, self.dim)
        return self.sides[row] * (value - limit) / self.row_norms[row]

    cdef bint enforce(self, double* y, Py_ssize_t row) noexcept nogil:
        """Step until a row is satisfied. Return False if that is impossible."""
        cdef double* u = &self.dual_direction[0]
        cdef double squared_norm, violation, t
        cdef Py_ssize_t i, other, blocking
        cdef bint is_dependent, may_block
        while True:
            squared_norm = self.orthogonalise(row)
            violation = self.violation(y, row)
            is_dependent = squared_norm == 0
            if not is_dependent:
                t = max(0.0, violation) / squared_norm
            elif violation <= DEPENDENT_ROW_TOLERANCE * sqrt(dot(y, y, self.dim)):
                return True
            else:
                t = INFINITY  # y cannot move until an active row is dropped

            # Solve for u by back substitution, and find the first multiplier to vanish.
            blocking = -1
            copy_row(u, &self.in_basis[0], self.active_count)
            for i in range(self.active_count - 1, -1, -1):
                u[i] /= self.triangle[i, i]
                add_row(u, -u[i], &self.triangle[i, 0], i)
                other = self.active[i]
                # An equality's multiplier may have either sign.
                may_block = self.lower[other] < self.upper[other] and u[i] > QP_ROUNDING
                if may_block and self.multipliers[other] < t * u[i]:
                    t = max(0.0, self.multipliers[other]) / u[i]
                    blocking = i
            if not t < INFINITY:
                return False

            add_row(y, 0.0 if is_dependent else -t, &self.primal_direction[0], self.dim)
            for i in range(self.active_count):
                self.multipliers[self.active[i]] -= t * u[i]
            self.multipliers[row] += t
            if blocking < 0:
                self.append(row, squared_norm)
                self.refine(y)
                return True
            self.drop(blocking)

    cdef double orthogonalise(self, Py_ssize_t row) noexcept nogil:
        """Compute d and z for a row. Return ‖z‖², or 0 if the row is dependent."""
        cdef double* z = &self.primal_direction[0]
        cdef double scale = self.sides[row] / self.row_norms[row], component
        cdef Py_ssize_t i, j, _
        for j in range(self.dim):
            z[j] = scale * self.normals[row, j]
            self.in_basis[j] = 0.0
        # Gram-Schmidt is accurate only when done twice.
        for _ in range(2):
            for i in range(self.active_count):
                component = dot(&self.basis[i, 0], z, self.dim)
                self.in_basis[i] += component
                add_row(z, -component, &self.basis[i, 0], self.dim)
        cdef double squared_norm = dot(z, z, self.dim)
        if squared_norm > MIN_SQUARED_SINE and self.active_count < self.dim:
            return squared_norm
        return 0.0

    cdef void append(self, Py_ssize_t row, double squared_norm) noexcept nogil:
        """Make the row that was just orthogonalised active, and extend T and Q."""
        cdef Py_ssize_t j, position = self.active_count
        cdef double norm = sqrt(max(MIN_SQUARED_SINE, squared_norm))
        copy_row(&self.triangle[position, 0], &self.in_basis[0], position)
        self.triangle[position, position] = norm
        for j in range(self.dim):
            self.basis[position, j] = self.primal_direction[j] / norm
        self.active[position] = row
        self.active_count += 1

    cdef void drop(self, Py_ssize_t position) noexcept nogil:
        """Remove an entry of the active set, and refactorise the rows after it."""
        cdef Py_ssize_t i, old_count = self.active_count
        self.multipliers[self.active[position]] = self.sides[self.active[position]] = 0.0
        self.active_count = position
        for i in range(position + 1, old_count):
            self.append(self.active[i], self.orthogonalise(self.active[i]))

    cdef void refine(self, double* y) noexcept nogil:
        """Put y back on the active limits: y -= Qᵀ T⁻¹ violations.

        The rounding error of a long step would otherwise look like a new violation.
        """
        cdef double* shift = &self.dual_direction[0]  # u is no longer needed
        cdef Py_ssize_t i
        for i in range(self.active_count):
            shift[i] = (
                self.violation(y, self.active[i]) - dot(&self.triangle[i, 0], shift, i)
            ) / self.triangle[i, i]
        for i in range(self.active_count):
            add_row(y, -shift[i], &self.basis[i, 0], self.dim)
