"""What the end of a descent says of a fit: its residuals, and its Jacobian."""

cimport cython
from libc.math cimport INFINITY, NAN, sqrt

from cqdds._core.schedule cimport Context
from cqdds._core.base cimport State
from cqdds._core.fitting cimport Pattern
from cqdds._core.inline.dense cimport factorise, solve_lower
from cqdds._core.inline.maths cimport square
from cqdds._core.inline.rows cimport add_row, dot, fill_row
from cqdds._core.local cimport Descent

# A cost is zero if it is under this many times its own error, and (since wild parameters
# make any error large) this share of the first cost; or if it is too small to square.
cdef double ROOT_ERRORS = 1e3
cdef double ROOT_SHARE = 1e-10
LEAST_COST = 1e-200
# The error vanishes with the cost at a root at zero, so for equations this will do.
cdef double EQUATIONS_COST = 1e-60
# Where the data is not known, its noise is taken to be this share of its variation.
cdef double USUAL_NOISE = 0.02
# A parameter is in doubt if it is within so many deviations of zero, and either the
# others inflate its variance so many times, or the residuals have no order to test.
cdef double SIGNIFICANT = 4.0
cdef double INFLATION = 100.0


cdef bint is_root(Descent descent) noexcept nogil:
    cdef double error = descent.differences.error_at(descent.iterate)
    cdef double cost = descent.iterate.cost
    cdef bint are_equations = descent.context.residuals <= descent.dim
    if cost <= LEAST_COST:
        return True
    return cost <= max(ROOT_SHARE * descent.start_cost, square(ROOT_SHARE)) and (
        cost <= max(ROOT_ERRORS * error, are_equations * EQUATIONS_COST)
    )


@cython.final
cdef class Diagnosis:
    def __init__(self, State state, Context context) -> None:
        self.dim, self.size = context.domain.dim, context.residuals
        curve, robust = context.task.curve, context.loss.robust
        self.pattern = Pattern(state, curve, self.size, robust is not None)
        self.deviations = curve.deviations(robust)
        self.gram = state.scratch(self.dim * self.dim)
        self.factor = state.scratch(self.dim * self.dim)
        self.spare = state.scratch(self.dim)
        state = state.within("diagnosis.")
        state.real("variation", &self.variation, NAN)
        state.real("squares", &self.squares, INFINITY)
        state.real("patterned", &self.patterned, 1)
        state.count("is_root", &self.is_root, False, 0, 1)
        state.count("is_noise", &self.is_noise, False, 0, 1)
        state.count("is_in_doubt", &self.is_in_doubt, False, 0, 1)
        state.count("is_flat", &self.is_flat, False, 0, 1)

    cdef void examine(self, Descent descent) noexcept nogil:
        cdef const double* residuals = &descent.iterate.outcome[0]
        cdef const double* values = &self.pattern.values[0]
        cdef bint is_ordered = self.pattern.axes or self.find_order(descent)
        cdef Py_ssize_t i
        self.pattern.read(residuals)
        self.is_root, self.squares = is_root(descent), dot(values, values, self.size)
        if self.deviations is not None:
            self.variation = 0.0
            for i in range(self.size):
                self.variation += square(self.deviations[i] - (residuals[i] - values[i]))
        self.is_noise, self.patterned = self.pattern.is_noise, self.pattern.patterned
        self.examine_parameters(descent, is_ordered)

    cdef double unexplained(self) noexcept nogil:
        """The share of the data's variation that a better fit might still explain."""
        if self.is_root or self.squares == INFINITY:
            return not self.is_root
        if self.variation > 0:
            return min(1.0, self.patterned * self.squares / self.variation)
        return min(1.0, USUAL_NOISE * self.patterned / (1.0 - self.patterned))

    cdef bint find_order(self, Descent descent) noexcept nogil:
        """Without places, neighbours are points with like derivatives. Return whether
        the residuals came in such an order."""
        cdef double* keys = &self.pattern.values[0]
        cdef const double* row
        cdef Py_ssize_t j
        fill_row(keys, 0.0, self.size)
        for j in range(self.dim):
            row = &descent.differences.jacobian[j, 0]
            if 0 < dot(row, row, self.size) < INFINITY:
                add_row(keys, 1 / sqrt(dot(row, row, self.size)), row, self.size)
        return self.pattern.order_by_values()

    cdef void examine_parameters(self, Descent descent, bint is_ordered) noexcept nogil:
        cdef double variance = self.squares / max(1, self.size - self.dim), inflation
        cdef Py_ssize_t i, j, n = self.dim
        self.is_flat = False
        for i in range(n):
            for j in range(i + 1):
                self.gram[i * n + j] = dot(
                    &descent.differences.jacobian[i, 0],
                    &descent.differences.jacobian[j, 0], self.size,
                )
            self.is_flat |= self.gram[i * n + i] == 0
        self.is_in_doubt = not factorise(&self.factor[0], &self.gram[0], n, 0.0)
        for j in range(0 if self.is_in_doubt else n):
            fill_row(&self.spare[0], 0.0, n)
            self.spare[j] = sqrt(self.gram[j * n + j])
            solve_lower(&self.factor[0], &self.spare[0], n)
            inflation = dot(&self.spare[0], &self.spare[0], n)
            self.is_in_doubt |= (inflation > INFLATION or not is_ordered) and (
                square(descent.iterate.x[j]) * self.gram[j * n + j]
                < square(SIGNIFICANT) * variance * inflation
            )
