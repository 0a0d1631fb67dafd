"""The merit by which CMA-ES compares points: the cost, plus penalties for constraints.

Nonlinear constraints enter through an augmented Lagrangian. Linear inequalities are met
by repair: the schedule moves each point into their polytope before it is evaluated. The
cost is then flat outside the polytope, and nothing would draw the mean back in. So a
repaired point is penalised by

    spread(merits) / 2 * Σ (repairⱼ / sigmaⱼ)².
"""

cimport cython
from libc.math cimport INFINITY

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport log, square
from cqdds._core.inline.rows cimport add_row, copy_row, spread_of
from cqdds._core.population cimport Distribution, Lagrangian
from cqdds._core.schedule cimport CubeSearch


@cython.final
cdef class MeritFunction:
    cdef Lagrangian lagrangian  # None without nonlinear constraints
    cdef bint has_polytope
    cdef Py_ssize_t residuals   # the entries of an outcome before its constraint values

    # Views of the search's arrays, and of its distribution's sigmas.
    cdef const double[::1] costs, violations, low, width, sigmas
    cdef const double[:, ::1] trials

    # For each point of the batch.
    cdef double[::1] repairs  # Σ (repairⱼ / sigmaⱼ)²
    cdef double[::1] values   # the merits

    def __init__(self, State state, CubeSearch search, Distribution distribution) -> None:
        if search.context.constraints:
            self.lagrangian = Lagrangian(state, search.context, search.costs)
        self.has_polytope = search.domain.polytope is not None
        self.residuals = search.context.residuals
        self.costs, self.violations = search.costs, search.violations
        self.low, self.width = search.low, search.width
        self.trials = search.trials
        self.sigmas = distribution.sigmas
        self.repairs = state.row("merit.repairs", search.capacity)
        self.values = state.scratch(search.capacity)

    cdef void reset(self) noexcept nogil:
        if self.lagrangian is not None:
            self.lagrangian.reset()

    cdef inline bint needs_mean(self) noexcept nogil:
        """Whether the distribution's mean must be evaluated after each generation."""
        return self.lagrangian is not None

    cdef inline void observe(
        self, Py_ssize_t row, const double* x, const double* outcome
    ) noexcept nogil:
        """Note a point as it was evaluated, after rounding and repair."""
        cdef Py_ssize_t j
        cdef double repair
        cdef const double* constraint_values = NULL
        if outcome != NULL:
            constraint_values = outcome + self.residuals
        if self.lagrangian is not None:
            self.lagrangian.observe(row, constraint_values)
        if self.has_polytope:
            self.repairs[row] = 0.0
            for j in range(self.trials.shape[1]):
                repair = x[j] - (self.low[j] + self.trials[row, j] * self.width[j])
                self.repairs[row] += square(repair / self.width[j] / self.sigmas[j])

    cdef const double* evaluate(self, Py_ssize_t size) noexcept nogil:
        """Return the merits of a generation of `size` points. Call it once a batch."""
        cdef double* merits = &self.values[0]
        cdef double spread
        cdef Py_ssize_t row
        if self.lagrangian is None:
            copy_row(merits, &self.costs[0], size)
        else:
            self.lagrangian.write_merits(merits, size)
        if self.has_polytope:
            spread = spread_of(merits, size, 1) or 1.0
            add_row(merits, 0.5 * spread, &self.repairs[0], size)
        for row in range(size):
            if self.costs[row] == INFINITY and self.violations[row] < INFINITY:
                # Points without a cost rank after all the others, in order of violation.
                # The logarithm is within ±750, so this is positive and finite.
                merits[row] = 1e300 * (1e3 + log(self.violations[row]))
        return merits

    cdef const double* evaluate_for_averaging(self, Py_ssize_t size) noexcept nogil:
        """Like `evaluate`, but a failed point gets the worst merit of the others.

        Its usual merit is huge, and would swamp any mean.
        """
        cdef double worst = -INFINITY
        cdef Py_ssize_t row
        self.evaluate(size)
        for row in range(size):
            if self.costs[row] < INFINITY and self.values[row] < INFINITY:
                worst = max(worst, self.values[row])
        if worst > -INFINITY:
            for row in range(size):
                self.values[row] = min(self.values[row], worst)
        return &self.values[0]
