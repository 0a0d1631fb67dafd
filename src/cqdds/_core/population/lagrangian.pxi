"""Constraints in CMA-ES: an augmented Lagrangian that tunes itself.

The rule for its coefficients follows Atamna, Auger and Hansen. They start from the
spreads that a population shows, so the units of costs and constraints do not matter.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from cqdds._core.schedule cimport Context
from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport power
from cqdds._core.inline.rows cimport copy_row, fill_row, spread_of

import numpy as np


@cython.final
cdef class Lagrangian:
    def __init__(self, State state, Context context, costs, Py_ssize_t dim) -> None:
        count = context.constraints
        self.dim, self.equalities, self.costs = dim, context.equalities, costs
        self.constraints = state.reals("lagrangian.constraints", (len(costs), count))
        self.multipliers = state.reals("lagrangian.multipliers", count)
        self.stiffness = state.reals("lagrangian.stiffness", count)
        self.last_values = state.reals("lagrangian.last_values", count)
        self.margins = np.zeros(count)
        state.real("lagrangian.last_cost", &self.last_cost, INFINITY)

    cdef void reset(self) noexcept nogil:
        fill_row(&self.multipliers[0], 0.0, self.multipliers.shape[0])
        fill_row(&self.stiffness[0], 0.0, self.multipliers.shape[0])
        self.last_cost = INFINITY

    cdef void rate(self, double* merits, Py_ssize_t count) noexcept nogil:
        """Write the merit of `count` points. The batch's next row is their centre."""
        cdef Py_ssize_t row, j, width = self.constraints.shape[1]
        cdef double cost_spread = spread_of(&self.costs[0], count, 1) or 1.0, spread
        for j in range(width):
            spread = spread_of(&self.constraints[0, j], count, width)
            if self.stiffness[j] == 0 and spread > 0:
                self.stiffness[j] = cost_spread / spread / spread
            # Aim a little inside, so that many points are strictly feasible.
            self.margins[j] = 0.0 if j < self.equalities else 0.3 * spread
        for row in range(count):
            merits[row] = self.merit(self.costs[row], &self.constraints[row, 0])
        self.adapt(count)

    cdef double merit(self, double cost, const double* values) noexcept nogil:
        cdef double value
        cdef Py_ssize_t j
        for j in range(self.constraints.shape[1]):
            value = values[j] + self.margins[j]
            if j >= self.equalities and self.stiffness[j] > 0:
                value = max(value, -self.multipliers[j] / self.stiffness[j])
            cost += value * (self.multipliers[j] + 0.5 * self.stiffness[j] * value)
        return min(INFINITY, cost)

    cdef void adapt(self, Py_ssize_t centre) noexcept nogil:
        cdef const double* values = &self.constraints[centre, 0]
        cdef double merit = self.merit(self.costs[centre], values), value, force
        cdef double last_merit = self.merit(self.last_cost, &self.last_values[0])
        cdef double change = fabs(merit - last_merit)
        cdef double growth = power(2.0, 0.25 / sqrt(self.dim))
        cdef Py_ssize_t j
        if not merit < INFINITY:
            return
        for j in range(self.constraints.shape[1] if change < INFINITY else 0):
            value = values[j] + self.margins[j]
            force = self.stiffness[j] * value
            if j < self.equalities or self.multipliers[j] + force > 0:
                # Stiffen if the penalty hardly counts, or the value hardly moves.
                if (
                    force * value < 60.0 * change / self.dim
                    or 4.0 * fabs(values[j] - self.last_values[j]) < fabs(value)
                ):
                    self.stiffness[j] *= growth
                else:
                    self.stiffness[j] /= growth * growth * growth * growth
            self.multipliers[j] += force / 6.0
            if j >= self.equalities:
                self.multipliers[j] = max(0.0, self.multipliers[j])
        self.last_cost = self.costs[centre]
        copy_row(&self.last_values[0], values, self.constraints.shape[1])
