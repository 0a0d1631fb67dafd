"""The coordinate search: a global line search along each variable of a separable cost.

A separable cost is a sum of one-variable terms, so its variables can be minimised
independently. All lines pass through one random base point. Each batch takes one new
sample on each line, and also evaluates the point that combines the best abscissae of all
the lines. If the cost is separable, that point's decrease from the base is the sum of the
lines' decreases. If it is not, the search ends at once, having cost about n evaluations.

Each line is searched by Brent-STEP (Baudiš and Pošík, 2015). A parabola through a
bracketed minimum gives the next sample if it promises a decrease. Otherwise the STEP rule
bisects the interval in which a parabola needs the least curvature to reach a new best.
"""

cimport cython
from libc.math cimport INFINITY, NAN, fabs, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.schedule cimport (
    ABANDONED,
    OUT_OF_BUDGET,
    RUNNING,
    STALLED,
    Context,
    CubeSearch,
)

# A line has at most this many samples.
cdef Py_ssize_t MOST_SAMPLES = 384
# With many variables it has fewer, so that all lines together have at most this many.
cdef Py_ssize_t MOST_LINE_CELLS = 2_000_000
# The search uses at most this fraction of the budget that remains when it begins.
cdef double LINE_BUDGET_SHARE = 0.5
# It stalls when the lines have this many samples more than twice the number at which one
# of them last improved.
cdef Py_ssize_t STALL_SAMPLES = 25
# The cost counts as separable if the decreases add up to this relative tolerance.
cdef double SEPARABILITY_TOLERANCE = 1e-3
# The relative rounding error that is assumed in a cost.
cdef double COST_ROUNDING = 1e-14
# A decrease below this fraction of the cost does not count as an improvement.
cdef double LEAST_IMPROVEMENT = 1e-13
# STEP does not bisect a narrower interval than this; parabolas refine it much faster.
cdef double NARROWEST_INTERVAL = 1e-4
# Once in this many samples, a bracket is refined even if it promises no decrease.
cdef Py_ssize_t FORCED_PARABOLA_PERIOD = 10
# Parabolic steps converge slowly if one side of a bracket is this many times the other,
# so every other step there is a golden section.
cdef double LOPSIDED_RATIO = 20.0
cdef double GOLDEN_SECTION = 0.382


@cython.final
cdef class CoordinateSearch(CubeSearch):
    cdef double[::1] base            # every line passes through this point
    cdef double base_cost
    cdef double[::1] best_abscissae  # of each line
    cdef double[::1] best_values     # the costs there
    cdef double budget               # the evaluations that this search may use

    # The samples of each line, in order of abscissa.
    cdef double[:, ::1] abscissae, values
    # A round adds a sample to each line. It takes several batches if n is large.
    cdef Py_ssize_t samples      # on each line at the start of this round
    cdef Py_ssize_t first_line   # of the current batch
    cdef Py_ssize_t improved_at  # the value of `samples` when a line last improved

    def __init__(self, State state, Context context) -> None:
        CubeSearch.__init__(self, state, context)
        dim = self.dim
        most_samples = min(MOST_SAMPLES, MOST_LINE_CELLS // dim)
        self.base = state.reals("base", dim)
        self.best_abscissae = state.reals("best_abscissae", dim)
        self.best_values = state.reals("best_values", dim)
        self.abscissae = state.reals("abscissae", (dim, most_samples))
        self.values = state.reals("values", (dim, most_samples))
        state.real("base_cost", &self.base_cost, INFINITY)
        state.real("budget", &self.budget, 0)
        state.count("samples", &self.samples, 1, 1, most_samples - 1)
        state.count("first_line", &self.first_line, 0, 0, dim - 1)
        state.count("improved_at", &self.improved_at, 0)

    cdef void begin(self, const Launch* launch) noexcept nogil:
        self.frame(&self.context.archive.point[0], False)
        self.draw(&self.base[0])
        copy_row(&self.best_abscissae[0], &self.base[0], self.dim)
        self.budget = LINE_BUDGET_SHARE * self.context.remaining
        self.samples = 1
        self.first_line = self.improved_at = 0

    cdef inline Py_ssize_t lines_in_batch(self) noexcept nogil:
        return min(self.capacity - 1, self.dim - self.first_line)

    cdef Py_ssize_t propose(self) noexcept nogil:
        """The combined point comes first, and then one sample for each line."""
        cdef Py_ssize_t k, line, lines = self.lines_in_batch()
        copy_row(&self.trials[0, 0], &self.best_abscissae[0], self.dim)
        for k in range(lines):
            line = self.first_line + k
            copy_row(&self.trials[1 + k, 0], &self.base[0], self.dim)
            self.trials[1 + k, line] = self.next_abscissa(line)
        return 1 + lines

    cdef Reason learn(self) noexcept nogil:
        cdef Py_ssize_t k, line, lines = self.lines_in_batch()
        cdef bint is_first_batch = self.samples == 1 and self.first_line == 0
        if is_first_batch:  # its combined point was the base itself
            self.base_cost = self.costs[0]
            for line in range(self.dim):
                self.abscissae[line, 0] = self.base[line]
                self.values[line, 0] = self.best_values[line] = self.base_cost
        if not self.is_separable():
            return ABANDONED
        if self.spent >= self.budget:
            return OUT_OF_BUDGET
        for k in range(lines):
            line = self.first_line + k
            self.insert(line, self.trials[1 + k, line], self.costs[1 + k])
        self.first_line += lines
        if self.first_line < self.dim:
            return RUNNING
        self.first_line = 0
        if self.samples + 1 == self.abscissae.shape[1]:
            return OUT_OF_BUDGET
        self.samples += 1
        return STALLED if self.samples > STALL_SAMPLES + 2 * self.improved_at else RUNNING

    cdef bint is_separable(self) noexcept nogil:
        """Whether the combined point's decrease is the sum of the lines' decreases."""
        cdef double decrease = 0.0
        cdef Py_ssize_t line
        for line in range(self.dim):
            decrease += self.base_cost - self.best_values[line]
        cdef double error = fabs(self.base_cost - decrease - self.costs[0])
        cdef double rounding = COST_ROUNDING * self.dim * fabs(self.base_cost)
        return error <= SEPARABILITY_TOLERANCE * decrease + rounding

    cdef double next_abscissa(self, Py_ssize_t line) noexcept nogil:
        """Two random samples, then the two ends of the line, and then Brent-STEP."""
        if self.samples <= 2:
            return self.stream.uniform()
        if self.samples <= 4:
            return 0.0 if self.samples == 3 else 1.0
        cdef double goal = self.best_values[line] - COST_ROUNDING * fabs(self.base_cost)
        cdef bint is_forced = self.samples % FORCED_PARABOLA_PERIOD == 0
        cdef double abscissa = self.parabolic_step(line, INFINITY if is_forced else goal)
        return abscissa if abscissa == abscissa else self.step_bisection(line, goal)

    cdef double parabolic_step(self, Py_ssize_t line, double goal) noexcept nogil:
        """The vertex of the lowest parabola through a bracket; NaN if not below goal."""
        cdef const double* x = &self.abscissae[line, 0]
        cdef const double* y = &self.values[line, 0]
        cdef double left, right, left_slope, curvature, step, vertex_value
        cdef double found = NAN
        cdef bint is_lopsided
        cdef Py_ssize_t i
        for i in range(1, self.samples - 1):
            left, right = x[i] - x[i - 1], x[i + 1] - x[i]
            if not (y[i] < y[i - 1] and y[i] < y[i + 1] and min(left, right) > 1e-15):
                continue
            left_slope = (y[i] - y[i - 1]) / left
            curvature = ((y[i + 1] - y[i]) / right - left_slope) / (left + right)
            step = -0.5 * (left_slope / curvature + left)
            vertex_value = y[i] - curvature * step * step
            if vertex_value < goal:
                goal = vertex_value
                is_lopsided = max(left, right) > LOPSIDED_RATIO * min(left, right)
                if is_lopsided and self.samples % 2 == 1:
                    step = GOLDEN_SECTION * (right if right > left else -left)
                found = x[i] + step
        return found

    cdef double step_bisection(self, Py_ssize_t line, double goal) noexcept nogil:
        """The middle of the interval that needs the least curvature to reach `goal`.

        A parabola through the ends of an interval of length h touches `goal` if its
        curvature is 1 / e², where e = h / (sqrt(y₀ - goal) + sqrt(y₁ - goal)).
        """
        cdef const double* x = &self.abscissae[line, 0]
        cdef const double* y = &self.values[line, 0]
        cdef double left_root = sqrt(y[0] - goal), right_root, e, largest_e = 0.0
        cdef double found = self.stream.uniform()
        cdef Py_ssize_t i
        for i in range(1, self.samples):
            right_root = sqrt(y[i] - goal)
            e = (x[i] - x[i - 1]) / (left_root + right_root)
            if e > largest_e and x[i] - x[i - 1] > NARROWEST_INTERVAL:
                largest_e = e
                found = 0.5 * (x[i - 1] + x[i])
            left_root = right_root
        return found

    cdef void insert(self, Py_ssize_t line, double abscissa, double value) noexcept nogil:
        cdef Py_ssize_t i = self.samples
        while i > 0 and self.abscissae[line, i - 1] > abscissa:
            self.abscissae[line, i] = self.abscissae[line, i - 1]
            self.values[line, i] = self.values[line, i - 1]
            i -= 1
        self.abscissae[line, i], self.values[line, i] = abscissa, value
        if value < self.best_values[line]:
            if self.best_values[line] - value > LEAST_IMPROVEMENT * fabs(self.base_cost):
                self.improved_at = self.samples
            self.best_abscissae[line], self.best_values[line] = abscissa, value
