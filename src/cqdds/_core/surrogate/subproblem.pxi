"""The quadratic programme for a step d in the real variables' offsets:

    minimise gᵀ d + dᵀ B d / 2  subject to linear constraints.

With B = L Lᵀ, Lᵀ d is the projection of -L⁻¹ g onto the feasible set. The constraints are
the bounds, the user's linear inequalities, and one half-space for each recent failure.
That half-space holds the points that are nearer to the centre than to the failed point,
so the boundary of a region of failures is approached by bisection.
"""

cimport cython
from libc.math cimport INFINITY

from cqdds._core.base cimport State
from cqdds._core.inline.dense cimport factorise_nearest, solve_lower, solve_upper
from cqdds._core.inline.rows cimport copy_row, dot, fill_row
from cqdds._core.local cimport QPSolver
from cqdds._core.schedule cimport Domain


@cython.final
cdef class StepSubproblem:
    cdef Domain domain
    cdef Metric metric
    cdef TrainingSet training
    cdef QPSolver solver
    cdef Py_ssize_t linear_rows       # the user's
    cdef Py_ssize_t rows              # those written into the solver so far
    cdef double[:, ::1] failed_inputs
    cdef double[::1] hessian, factor  # B and L
    cdef double[::1] x, z, normal

    def __init__(self, State state, Domain domain, TrainingSet training) -> None:
        self.domain, self.training, self.metric = domain, training, training.metric
        dim, reals = domain.dim, self.metric.reals
        self.linear_rows = 0 if domain.polytope is None else domain.polytope.count
        other_rows = MOST_FAILURES + training.history.constraints
        if reals > 0:
            self.solver = QPSolver(state, reals, reals + self.linear_rows + other_rows)
        self.failed_inputs = state.matrix(MOST_FAILURES, dim)
        self.hessian, self.factor = state.scratch(dim * dim), state.scratch(dim * dim)
        self.x, self.z = state.scratch(dim), state.scratch(dim)
        self.normal = state.scratch(dim)

    cdef void prepare(self) noexcept nogil:
        """Take in the present metric and failures."""
        cdef Py_ssize_t k
        cdef const double* failed
        self.metric.refresh()
        for k in range(self.training.failure_count):
            failed = &self.training.history.points[self.training.failures[k], 0]
            self.metric.point_to_input(failed, 1.0, &self.failed_inputs[k, 0])

    cdef double failure_slack(self, Py_ssize_t k, const double* u) noexcept nogil:
        """An offset's squared distance from failure k, less that from the centre."""
        cdef double* z = &self.z[0]
        self.metric.offset_to_input(u, 1.0, z)
        return (
            self.metric.squared_distance(z, &self.failed_inputs[k, 0])
            - self.metric.squared_distance(z, NULL)
        )

    cdef bint is_near_failure(self, const double* u) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.training.failure_count):
            if self.failure_slack(k, u) < 0:
                return True
        return False

    cdef void set_hessian(self, double curvature) noexcept nogil:
        """B = curvature · Tᵀ T."""
        cdef Py_ssize_t i, j, n = self.metric.reals, ordered = self.metric.ordered
        for i in range(n):
            for j in range(i + 1):
                self.hessian[i * n + j] = curvature * self.metric.gram[i * ordered + j]

    cdef void constrain_step_from(self, const double* u) noexcept nogil:
        """Begin a new set of constraints, for a step from an allowed offset."""
        cdef Py_ssize_t i, j, k, n = self.metric.reals
        cdef double* x = &self.x[0]
        cdef double* normal = &self.normal[0]
        cdef const double* row
        cdef double scale, slack
        self.metric.offset_to_point(u, x)
        self.rows = 0
        for i in range(n):
            j = self.metric.variables[i]
            scale = self.metric.scales[j]
            fill_row(normal, 0.0, n)
            normal[i] = 1.0
            self.add_row(
                normal, (self.domain.low[j] - x[j]) / scale,
                (self.domain.high[j] - x[j]) / scale,
            )
        # The slacks can be negative only by rounding.
        for k in range(self.linear_rows):
            row = &self.domain.polytope.rows[k, 0]
            for i in range(n):
                j = self.metric.variables[i]
                normal[i] = row[j] * self.metric.scales[j]
            slack = self.domain.polytope.limits[k] - dot(row, x, self.metric.dim)
            self.add_row(normal, -INFINITY, max(0.0, slack))
        for k in range(self.training.failure_count):
            # This slack is linear in the offset, with the gradient -2 Tᵀ z_failed.
            self.metric.pull_back(&self.failed_inputs[k, 0], normal)
            self.add_row(normal, -INFINITY, max(0.0, 0.5 * self.failure_slack(k, u)))

    cdef void add_row(self, const double* normal, double low, double high) noexcept nogil:
        """Require low <= normal · d <= high."""
        copy_row(&self.solver.normals[self.rows, 0], normal, self.metric.reals)
        self.solver.lower[self.rows], self.solver.upper[self.rows] = low, high
        self.rows += 1

    cdef bint solve(self, const double* gradient, double* step) noexcept nogil:
        """Write d, or return False if there is none. It uses up the constraints."""
        cdef Py_ssize_t i, n = self.metric.reals
        cdef double* factor = &self.factor[0]
        if not factorise_nearest(factor, &self.hessian[0], n):
            return False
        for i in range(self.rows):
            solve_lower(factor, &self.solver.normals[i, 0], n)
        for i in range(n):
            step[i] = -gradient[i]
        solve_lower(factor, step, n)
        if not self.solver.solve(step, self.rows):
            return False
        solve_upper(factor, step, n)
        return True
