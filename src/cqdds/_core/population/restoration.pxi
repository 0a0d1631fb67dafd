"""Feasibility restoration: moves a point onto the constraints by Broyden's method.

The result of a noisy run is an average of points. It never meets an equality exactly,
and may miss any curved constraint. The constraints are assumed to have no noise, so they
can be solved for. The batches are:

1. the point x itself, which ends the restoration if it is feasible;
2. one probe for each variable, which give the Jacobian J by forward differences;
3. one correction at a time. Each is the shortest step d that meets the linearised
   constraints g + J d, the bounds and any linear inequalities.

After a move d that changes g by Δg, Broyden's update is J += (Δg - J d) dᵀ / dᵀd. Steps
and J are in scaled variables: a unit step in variable j changes x by scales[j].
"""

cimport cython
from libc.math cimport INFINITY, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport add_row, copy_row, dot, fill_row
from cqdds._core.local cimport QPSolver
from cqdds._core.population cimport in_whole_rounds
from cqdds._core.schedule cimport (
    CONVERGED,
    RUNNING,
    STALLED,
    Context,
    Domain,
    Polytope,
    Reason,
)

# The restoration fails if x is still infeasible after this many corrections.
cdef Py_ssize_t MOST_CORRECTIONS = 15
# The finite-difference step, in scaled variables.
cdef double DIFFERENCE_STEP = 1e-3
# The least scale, as a share of the variable's range, however small its sigma is.
cdef double LEAST_SCALE = 1e-3
# A correction aims this far inside each inequality, in scaled variables.
cdef double INTERIOR_MARGIN = 1e-6


@cython.final
cdef class Restoration:
    cdef Context context
    cdef Domain domain
    cdef Polytope polytope  # None without linear inequalities
    cdef QPSolver solver
    cdef Py_ssize_t dim
    cdef Py_ssize_t constraints, equalities  # their numbers; equalities come first

    cdef Py_ssize_t evaluated     # the points of the batches so far
    cdef double[::1] x
    cdef double[::1] scales       # 0 for an integer, which is held
    cdef double[::1] values       # g at x
    cdef double[:, ::1] jacobian
    cdef double[::1] correction   # the next step from x
    cdef double[::1] move         # workspace

    def __init__(self, State state, Context context) -> None:
        self.context = context
        self.domain = context.domain
        self.polytope = context.domain.polytope
        self.constraints, self.equalities = context.constraints, context.equalities
        self.dim = dim = self.domain.dim
        linear_rows = 0 if self.polytope is None else self.polytope.count
        self.solver = QPSolver(state, dim, self.constraints + dim + linear_rows)
        state.count("restoration.evaluated", &self.evaluated, 0)
        self.x = state.row("restoration.x", dim)
        self.scales = state.row("restoration.scales", dim)
        self.values = state.row("restoration.values", self.constraints)
        self.jacobian = state.reals("restoration.jacobian", (self.constraints, dim))
        self.correction = state.row("restoration.correction", dim)
        self.move = state.scratch(dim)

    cdef double evaluations_needed(self) noexcept nogil:
        """The budget to keep in reserve for one restoration."""
        return (
            in_whole_rounds(self.context, self.dim)
            + in_whole_rounds(self.context, 1) * MOST_CORRECTIONS
        )

    cdef void begin(
        self, const double* x, const double* sigmas, const double* ranges
    ) noexcept nogil:
        """Start from x. Each variable's scale is its sigma, a share of its range."""
        cdef Py_ssize_t j
        self.evaluated = 0
        copy_row(&self.x[0], x, self.dim)
        for j in range(self.dim):
            if self.domain.is_integer[j]:
                self.scales[j] = 0.0
            else:
                self.scales[j] = ranges[j] * max(sigmas[j], LEAST_SCALE)
        fill_row(&self.correction[0], 0.0, self.dim)
        fill_row(&self.jacobian[0, 0], 0.0, self.constraints * self.dim)

    cdef inline bint is_probing(self) noexcept nogil:
        return 0 < self.evaluated <= self.dim

    cdef Py_ssize_t batch_size(self) noexcept nogil:
        """All the probes that remain, or else one point."""
        return self.dim + 1 - self.evaluated if self.is_probing() else 1

    cdef void write(self, Py_ssize_t index, double* x) noexcept nogil:
        cdef Py_ssize_t j
        cdef double side
        for j in range(self.dim):
            x[j] = self.x[j] + self.scales[j] * self.correction[j]
        if self.is_probing():
            j = min(self.evaluated + index, self.dim) - 1
            side = 1.0 if self.room(j, 1.0) >= self.room(j, -1.0) else -1.0
            x[j] += DIFFERENCE_STEP * self.scales[j] * side

    cdef double room(self, Py_ssize_t j, double side) noexcept nogil:
        """How far variable j can move up (side = 1) or down (side = -1) from x."""
        cdef double bound = self.domain.high[j] if side > 0 else self.domain.low[j]
        if self.polytope is None:
            return side * (bound - self.x[j])
        return min(side * (bound - self.x[j]), self.polytope.room(&self.x[0], j, side))

    cdef void observe(self, const double* x, const double* values) noexcept nogil:
        """Take in a point's constraint values. Unless it is a probe, it becomes x."""
        if self.evaluated > 0:
            self.update_jacobian(x, values)
        if not self.is_probing():
            copy_row(&self.x[0], x, self.dim)
            copy_row(&self.values[0], values, self.constraints)

    cdef void update_jacobian(self, const double* x, const double* values) noexcept nogil:
        """Make Broyden's update. For the orthogonal probes it gives plain differences."""
        cdef double* move = &self.move[0]
        cdef double error
        cdef Py_ssize_t i, j
        for j in range(self.dim):
            move[j] = (x[j] - self.x[j]) / self.scales[j] if self.scales[j] else 0.0
        cdef double squared_length = dot(move, move, self.dim)
        if squared_length == 0:
            return
        for i in range(self.constraints):
            error = values[i] - self.values[i] - dot(&self.jacobian[i, 0], move, self.dim)
            if -INFINITY < error < INFINITY:
                add_row(&self.jacobian[i, 0], error / squared_length, move, self.dim)

    cdef Reason learn(self, Py_ssize_t count, double first_violation) noexcept nogil:
        """End a batch of `count` points. The reason is CONVERGED once x is feasible."""
        if not self.is_probing() and first_violation == 0:
            return CONVERGED
        self.evaluated += count
        if self.is_probing():
            return RUNNING
        cdef bint may_correct = self.evaluated <= self.dim + MOST_CORRECTIONS
        return RUNNING if may_correct and self.find_correction() else STALLED

    cdef bint find_correction(self) noexcept nogil:
        """Solve for the shortest feasible step, and return False if there is none.

        The solver's rows are the constraints, the bounds and the linear inequalities.
        """
        cdef Py_ssize_t i, j, row
        cdef const double* normal
        cdef double slack
        for i in range(self.constraints):
            normal = &self.jacobian[i, 0]
            copy_row(&self.solver.normals[i, 0], normal, self.dim)
            self.solver.lower[i] = self.solver.upper[i] = -self.values[i]
            if i >= self.equalities:
                slack = INTERIOR_MARGIN * sqrt(dot(normal, normal, self.dim))
                self.solver.lower[i] = -INFINITY
                self.solver.upper[i] -= slack
        row = self.constraints
        for j in range(self.dim):
            self.solver.normals[row, j] = self.scales[j]
            self.solver.lower[row] = self.domain.low[j] - self.x[j]
            self.solver.upper[row] = self.domain.high[j] - self.x[j]
            row += 1
        if self.polytope is not None:
            for i in range(self.polytope.count):
                normal = &self.polytope.rows[i, 0]
                for j in range(self.dim):
                    self.solver.normals[row, j] = normal[j] * self.scales[j]
                slack = self.polytope.limits[i] - dot(normal, &self.x[0], self.dim)
                self.solver.lower[row] = -INFINITY
                self.solver.upper[row] = max(0.0, slack)
                row += 1
        fill_row(&self.correction[0], 0.0, self.dim)
        return self.solver.solve(&self.correction[0], row)
