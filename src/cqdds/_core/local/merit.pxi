"""The merit function, by which a descent weighs the cost against the constraints.

Let v_i be the violation of constraint i: |c_i| for an equality, and max(0, c_i) for an
inequality. The merit is Han's exact ℓ1 penalty function,

    φ = f + Σ μ_i v_i,

which without constraints is the cost. Its minimum is the problem's if each penalty μ_i
exceeds the magnitude of the Lagrange multiplier λ_i. See section 18.3 of Nocedal and
Wright, "Numerical Optimization", 2nd ed.

While the subproblem is infeasible, the merit is what a restoring step minimises:
φ = Σ (v_i / σ_i)², where σ_i is `Subproblem.constraint_scale`.
"""

cimport cython
from libc.math cimport INFINITY, fabs

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport square
from cqdds._core.inline.rows cimport dot, fill_row
from cqdds._core.local cimport Subproblem
from cqdds._core.schedule cimport Context

# The least μ_i / |λ_i|. It is above 1 because the multipliers are only estimates.
cdef double PENALTY_FACTOR = 1.3


@cython.final
cdef class Merit:
    def __init__(self, State state, Context context, Subproblem subproblem) -> None:
        self.subproblem = subproblem
        self.constraints, self.equalities = context.constraints, context.equalities
        self.first_constraint = context.residuals
        # Each has a spare entry, so that it is not empty without constraints.
        self.multipliers = state.row("merit.multipliers", self.constraints + 1)
        self.penalties = state.row("merit.penalties", self.constraints + 1)
        self.scales = state.row("merit.scales", self.constraints + 1)
        state.count("merit.is_restoring", &self.is_restoring, False, 0, 1)

    cdef void reset(self) noexcept nogil:
        fill_row(&self.multipliers[0], 0.0, self.constraints)
        fill_row(&self.penalties[0], 0.0, self.constraints)
        self.is_restoring = False

    cdef double of(self, double cost, const double* outcome) noexcept nogil:
        """φ at an evaluated point. It is infinite, never NaN, if that failed."""
        cdef double merit = 0.0 if self.is_restoring else cost
        cdef Py_ssize_t i
        if not cost < INFINITY:
            return INFINITY
        for i in range(self.constraints):
            merit += self.penalty_term(i, outcome[self.first_constraint + i])
        return merit if merit < INFINITY else INFINITY

    cdef double penalty_term(self, Py_ssize_t i, double value) noexcept nogil:
        """What constraint i adds to φ when it has this value."""
        cdef double violation = fabs(value) if i < self.equalities else max(0.0, value)
        if self.is_restoring:
            # A constraint without a gradient adds nothing, as in the restoring step.
            return square(violation / (self.scales[i] or INFINITY))
        return self.penalties[i] * violation

    cdef void update_penalties(self) noexcept nogil:
        """Adapt φ to the subproblem that has just been solved, by Powell's rule.

        A penalty rises at once to what is needed, and falls only half way toward it.
        """
        cdef double needed
        cdef Py_ssize_t i
        self.is_restoring = self.constraints > 0 and self.subproblem.is_infeasible
        for i in range(self.constraints):
            self.scales[i] = self.subproblem.constraint_scale(i)
            if not self.is_restoring:
                self.multipliers[i] = self.subproblem.multipliers[i]
                needed = PENALTY_FACTOR * fabs(self.multipliers[i])
                self.penalties[i] = max(needed, 0.5 * (self.penalties[i] + needed))

    cdef double penalty_decrease(
        self, const double* outcome, const double* step
    ) noexcept nogil:
        """How far a step lowers the constraints' part of φ, if they are linear."""
        cdef double value, change, decrease = 0.0
        cdef Py_ssize_t i
        for i in range(self.constraints):
            value = outcome[self.first_constraint + i]
            change = self.subproblem.linear_change(i, step)
            decrease += self.penalty_term(i, value)
            decrease -= self.penalty_term(i, value + change)
        return decrease

    cdef void add_constraint_gradients(
        self, double* gradient, double sign
    ) noexcept nogil:
        """Add ± Σ λ_i ∇c_i, the constraints' part of the Lagrangian's gradient."""
        cdef Py_ssize_t j
        if not self.constraints:
            return
        for j in range(self.subproblem.dim):
            gradient[j] += sign * dot(
                &self.subproblem.jacobian[j, self.first_constraint],
                &self.multipliers[0],
                self.constraints,
            )
