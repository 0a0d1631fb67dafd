"""How a descent weighs cost against constraints: Han's exact penalty function."""

cimport cython
from libc.math cimport INFINITY, fabs

from cqdds._core.schedule cimport Context
from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport square
from cqdds._core.inline.rows cimport dot, fill_row
from cqdds._core.local cimport Subproblem

# The merit's minimum is the problem's only if each penalty exceeds its multiplier.
cdef double PENALTY = 1.3


@cython.final
cdef class Merit:
    def __init__(self, State state, Context context, Subproblem subproblem) -> None:
        self.subproblem, self.first = subproblem, context.residuals
        self.count, self.equalities = context.constraints, context.equalities
        self.multipliers = state.row("merit.multipliers", self.count + 1)
        self.penalties = state.row("merit.penalties", self.count + 1)
        self.scales = state.row("merit.scales", self.count + 1)
        state.count("merit.is_restoring", &self.is_restoring, False, 0, 1)

    cdef void reset(self) noexcept nogil:
        fill_row(&self.multipliers[0], 0.0, self.count)
        fill_row(&self.penalties[0], 0.0, self.count)
        self.is_restoring = False

    cdef double of(self, double cost, const double* outcome) noexcept nogil:
        cdef double merit = 0.0 if self.is_restoring else cost
        cdef Py_ssize_t i
        if not cost < INFINITY:
            return INFINITY
        for i in range(self.count):
            merit += self.term(i, outcome[self.first + i])
        return merit if merit < INFINITY else INFINITY

    cdef double term(self, Py_ssize_t i, double value) noexcept nogil:
        cdef double miss = fabs(value) if i < self.equalities else max(0.0, value)
        if self.is_restoring:
            return square(miss / (self.scales[i] or INFINITY))
        return self.penalties[i] * miss

    cdef void adapt(self) noexcept nogil:
        """Follow a new step's multipliers, rising at once and falling by halves."""
        cdef double needed
        cdef Py_ssize_t i
        self.is_restoring = self.count and self.subproblem.is_relaxed
        for i in range(self.count):
            self.scales[i] = self.subproblem.scale_of(i)
            if not self.is_restoring:
                self.multipliers[i] = self.subproblem.multipliers[i]
                needed = PENALTY * fabs(self.multipliers[i])
                self.penalties[i] = max(needed, 0.5 * (self.penalties[i] + needed))

    cdef double relief(self, const double* outcome, const double* step) noexcept nogil:
        """How far a step should lower the constraints' part of the merit."""
        cdef double value, relief = 0.0
        cdef Py_ssize_t i
        for i in range(self.count):
            value = outcome[self.first + i]
            relief += self.term(i, value)
            relief -= self.term(i, value + self.subproblem.change(i, step))
        return relief

    cdef void add_gradient(self, double* gradient, double sign) noexcept nogil:
        """Add the constraints' part of the Lagrangian's gradient."""
        cdef Py_ssize_t j
        for j in range(self.subproblem.dim if self.count else 0):
            gradient[j] += sign * dot(
                &self.subproblem.jacobian[j, self.first], &self.multipliers[0], self.count
            )
