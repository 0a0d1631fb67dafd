"""Nonlinear constraints in CMA-ES: an adaptive augmented Lagrangian.

Points are ranked by

    L = f + Σ (γⱼ vⱼ + ωⱼ vⱼ² / 2),

with multipliers γ and penalty coefficients ω. For an equality gⱼ = 0, vⱼ = gⱼ. For an
inequality gⱼ <= 0, vⱼ = max(gⱼ + marginⱼ, -γⱼ / ωⱼ).

After each generation, γ and ω are updated from the values at the distribution's mean, by
the rule of Atamna, Auger and Hansen, "Augmented Lagrangian Constraint Handling for
CMA-ES" (2016). Each ω starts at spread(f) / spread(gⱼ)² over a generation, so the units
of the cost and of the constraints do not matter.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport power
from cqdds._core.inline.rows cimport copy_row, fill_row, spread_of
from cqdds._core.schedule cimport Context

# An inequality's margin, as a share of its spread over the generation. The run then aims
# a little inside the feasible region, so that many of its points are strictly feasible.
cdef double MARGIN_SHARE = 0.3
# k₁: ω grows if the penalty hardly affects L, that is if ω v² < k₁ |ΔL| / n.
cdef double WEAK_PENALTY_FACTOR = 60.0
# k₂: ω also grows if the constraint's value hardly changes, that is if k₂ |Δg| < |v|.
cdef double SLOW_PROGRESS_FACTOR = 4.0
# d_γ: each generation adds ω v / d_γ to the multiplier.
cdef double MULTIPLIER_DAMPING = 6.0


@cython.final
cdef class Lagrangian:
    cdef Py_ssize_t dim
    cdef Py_ssize_t count, equalities  # of the constraints; equalities come first
    cdef const double[::1] costs       # the search's, for each point of the batch
    cdef double[:, ::1] constraints    # g, for each point of the batch
    cdef double[::1] multipliers       # γ
    cdef double[::1] penalties         # ω, or 0 until a constraint's values have varied
    cdef double[::1] margins

    # f and g at the previous generation's mean.
    cdef double last_cost
    cdef double[::1] last_values

    def __init__(self, State state, Context context, const double[::1] costs) -> None:
        count = self.count = context.constraints
        self.equalities = context.equalities
        self.dim = context.domain.dim
        self.costs = costs
        self.constraints = state.reals("lagrangian.constraints", (costs.shape[0], count))
        self.multipliers = state.row("lagrangian.multipliers", count)
        self.penalties = state.row("lagrangian.penalties", count)
        self.margins = state.scratch(count)
        state.real("lagrangian.last_cost", &self.last_cost, INFINITY)
        self.last_values = state.row("lagrangian.last_values", count)

    cdef void reset(self) noexcept nogil:
        fill_row(&self.multipliers[0], 0.0, self.count)
        fill_row(&self.penalties[0], 0.0, self.count)
        self.last_cost = INFINITY

    cdef void observe(self, Py_ssize_t row, const double* values) noexcept nogil:
        """Store a point's constraint values, which are NULL if it was not evaluated."""
        if values == NULL:
            fill_row(&self.constraints[row, 0], INFINITY, self.count)
        else:
            copy_row(&self.constraints[row, 0], values, self.count)

    cdef void write_merits(self, double* merits, Py_ssize_t size) noexcept nogil:
        """Write L for the first `size` points, and adapt. Row `size` is their mean."""
        cdef Py_ssize_t row, j
        cdef double cost_spread = spread_of(&self.costs[0], size, 1) or 1.0, spread
        for j in range(self.count):
            spread = spread_of(&self.constraints[0, j], size, self.count)
            if self.penalties[j] == 0 and spread > 0:
                self.penalties[j] = cost_spread / spread / spread
            self.margins[j] = 0.0 if j < self.equalities else MARGIN_SHARE * spread
        for row in range(size):
            merits[row] = self.merit(self.costs[row], &self.constraints[row, 0])
        self.adapt(self.costs[size], &self.constraints[size, 0])

    cdef double merit(self, double cost, const double* values) noexcept nogil:
        """Return L, or infinity in place of NaN."""
        cdef double v
        cdef Py_ssize_t j
        for j in range(self.count):
            v = values[j] + self.margins[j]
            if j >= self.equalities and self.penalties[j] > 0:
                v = max(v, -self.multipliers[j] / self.penalties[j])
            cost += v * (self.multipliers[j] + 0.5 * self.penalties[j] * v)
        return min(INFINITY, cost)

    cdef void adapt(self, double cost, const double* values) noexcept nogil:
        """Update γ and ω from the cost and constraint values at the mean."""
        cdef double merit = self.merit(cost, values)
        if not merit < INFINITY:
            return
        cdef double last_merit = self.merit(self.last_cost, &self.last_values[0])
        cdef double merit_change = fabs(merit - last_merit)
        cdef double growth = power(2.0, 0.25 / sqrt(self.dim))
        cdef Py_ssize_t j
        if merit_change < INFINITY:  # otherwise there is no earlier mean to compare with
            for j in range(self.count):
                self.adapt_constraint(j, values[j], merit_change, growth)
        self.last_cost = cost
        copy_row(&self.last_values[0], values, self.count)

    cdef inline void adapt_constraint(
        self, Py_ssize_t j, double value, double merit_change, double growth
    ) noexcept nogil:
        """If the constraint is active, multiply ω by `growth` or divide it by growth⁴."""
        cdef double v = value + self.margins[j]
        cdef double slope = self.penalties[j] * v
        cdef double progress = fabs(value - self.last_values[j])
        cdef bint is_equality = j < self.equalities
        cdef bint is_active = is_equality or self.multipliers[j] + slope > 0
        cdef bint is_weak = slope * v < WEAK_PENALTY_FACTOR * merit_change / self.dim
        cdef bint is_slow = SLOW_PROGRESS_FACTOR * progress < fabs(v)
        if is_active and (is_weak or is_slow):
            self.penalties[j] *= growth
        elif is_active:
            self.penalties[j] /= growth * growth * growth * growth
        self.multipliers[j] += slope / MULTIPLIER_DAMPING
        if not is_equality:
            self.multipliers[j] = max(0.0, self.multipliers[j])
