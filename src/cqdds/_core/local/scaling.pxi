"""The coordinates in which a descent steps, and the typical size s_j of each.

Radii and difference intervals are relative to the sizes, which makes a descent
independent of the variables' units. For a variable with bounds [l_j, u_j],

    s_j = k_j max(m_j, min(|x_j|, RANGE_FRACTION (u_j - l_j))).

So the size follows the variable's magnitude, down to a minimum m_j (`min_sizes`) that
lets it cross zero. The factor k_j (`size_factors`) is 1 unless the derivatives have shown
that the magnitude misleads, as it does for the centre of a narrow peak far from zero.

A descent may also step in log |x_j|, with s_j = k_j. The variable then keeps its sign and
can change by decades, and a valley along which a product of parameters is constant
becomes straight.
"""

cimport cython
from libc.math cimport INFINITY, M_LN10, fabs, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp, exp, log, square
from cqdds._core.schedule cimport Domain

# Within informative bounds, a large step is this fraction of the range.
cdef double RANGE_FRACTION = 0.25
# If the bounds fix a variable's sign, m_j is at most this multiple of its first |x_j|,
# since a small value in a wide range suggests a small scale.
cdef double MAGNITUDE_MULTIPLE = 3.0
# A guess spans decades if log10 |x_j| has more than this standard deviation. For normal
# draws it is about 0.5.
cdef double GUESS_DECADES = 0.8
# A variable has vanished if it is below this fraction of m_j.
cdef double VANISHED_FRACTION = 1e-4


@cython.final
cdef class Scaling:
    def __init__(self, State state, Domain domain) -> None:
        self.domain = domain
        self.dim = domain.dim
        self.is_log = state.index_row("scaling.is_log", self.dim, 2)
        self.sizes = state.row("scaling.sizes", self.dim)
        self.min_sizes = state.row("scaling.min_sizes", self.dim)
        self.size_factors = state.row("scaling.size_factors", self.dim)

    cdef void begin(self, const double* x) noexcept nogil:
        """Set each m_j from the range if the bounds are informative, and else from x.

        In between, `Domain.blend` takes a weighted geometric mean of the two.
        """
        cdef Py_ssize_t j
        cdef double from_bounds, from_start
        cdef bint spans_zero
        for j in range(self.dim):
            from_bounds = RANGE_FRACTION * (self.domain.high[j] - self.domain.low[j])
            spans_zero = self.domain.low[j] < 0 < self.domain.high[j]
            if x[j] != 0 and not spans_zero:
                from_bounds = min(from_bounds, MAGNITUDE_MULTIPLE * fabs(x[j]))
            from_start = fabs(x[j]) if x[j] != 0 else self.domain.typical[j]
            self.min_sizes[j] = self.domain.blend(j, x[j], from_bounds, from_start)
            self.is_log[j] = False
            self.size_factors[j] = 1.0
        self.move_to(x)

    cdef void move_to(self, const double* x) noexcept nogil:
        """Recompute the sizes at a new iterate."""
        cdef Py_ssize_t j
        cdef double largest, size
        for j in range(self.dim):
            if self.is_log[j]:
                size = 1.0
            else:
                largest = RANGE_FRACTION * (self.domain.high[j] - self.domain.low[j])
                size = max(self.min_sizes[j], min(fabs(x[j]), largest))
            self.sizes[j] = self.size_factors[j] * size

    cdef bint switch_logs(self, const double* x, bint may_use_logs) noexcept nogil:
        """Leave logarithms if any are in use, and otherwise enter them if allowed.

        Return whether any coordinate has changed.
        """
        cdef Py_ssize_t j
        cdef bint is_log, enters_logs = may_use_logs, has_changed = False
        for j in range(self.dim):
            if self.is_log[j]:
                enters_logs = False
        for j in range(self.dim):
            is_log = enters_logs and self.may_be_log(j, x[j])
            if is_log != self.is_log[j]:
                self.is_log[j] = is_log
                self.size_factors[j] = 1.0
                has_changed = True
        self.move_to(x)
        return has_changed

    cdef bint may_be_log(self, Py_ssize_t j, double x) noexcept nogil:
        """Whether a variable has a known sign, and its magnitude is its scale."""
        # Linear constraints would be nonlinear in the logarithms.
        if self.domain.polytope is not None or self.domain.is_integer[j]:
            return False
        if x == 0 or self.size_factors[j] != 1:
            return False
        if not self.domain.low[j] < 0 < self.domain.high[j]:
            return True
        # Where the bounds are uninformative, the user's guess is trusted for the sign.
        cdef bint has_guess = self.domain.starts.shape[0] and self.domain.starts[0, j]
        return has_guess and self.domain.uninformativeness(j, x) > 0

    cdef bint suggests_logs(self, const double* x) noexcept nogil:
        """Whether the bounds fix a variable's sign, or a guess spans decades."""
        cdef double count = 0.0, mean = 0.0, squares = 0.0, deviation
        cdef Py_ssize_t j
        for j in range(self.dim):
            if x[j] != 0:
                if not self.domain.low[j] < 0 < self.domain.high[j]:
                    return True
                count += 1
                deviation = log(fabs(x[j])) - mean
                mean += deviation / count
                squares += square(deviation) * (count - 1) / count
        return squares > count * square(GUESS_DECADES * M_LN10)

    cdef bint has_vanished(self, const double* x) noexcept nogil:
        """Whether a variable in logarithms seems to be heading for zero."""
        cdef Py_ssize_t j
        for j in range(self.dim):
            if self.is_log[j] and fabs(x[j]) < VANISHED_FRACTION * self.min_sizes[j]:
                return True
        return False

    cdef void even_out(self, const double* x, const double* gradient) noexcept nogil:
        """Move the m_j toward their geometric mean, unless the gradient bears them out.

        Without second derivatives, the m_j are also the first model's metric. But a start
        may be small in some variables by chance. If the m_j are real scales, then |g_j|
        tends to be proportional to 1 / m_j. So log |g_j| is regressed on log m_j, and the
        deviations of log m_j from their mean are multiplied by α, which is minus that
        slope, within [0, 1].
        """
        cdef double count = 0.0, mean_size = 0.0, mean_slope = 0.0
        cdef double squares = 0.0, products = 0.0, deviation, slope
        cdef Py_ssize_t j
        for j in range(self.dim):
            if gradient[j] != 0 and not self.is_log[j]:
                count += 1
                deviation = log(self.min_sizes[j]) - mean_size
                slope = log(fabs(gradient[j]))
                mean_size += deviation / count
                mean_slope += (slope - mean_slope) / count
                squares += square(deviation) * (count - 1) / count
                products += deviation * (slope - mean_slope)
        if squares == 0:
            return
        cdef double alpha = clamp(-products / squares, 0.0, 1.0)
        for j in range(self.dim):
            self.min_sizes[j] = min(
                exp(mean_size + alpha * (log(self.min_sizes[j]) - mean_size)),
                RANGE_FRACTION * (self.domain.high[j] - self.domain.low[j]),
            )
        self.move_to(x)

    cdef void cap_min_size(self, Py_ssize_t j, double length) noexcept nogil:
        """Lower m_j to a length over which the cost has proved to change greatly."""
        if not self.is_log[j]:
            self.min_sizes[j] = min(self.min_sizes[j], max(length, self.domain.scales[j]))

    cdef void lower_min_size(self, Py_ssize_t j, double x, double size) noexcept nogil:
        """Lower m_j, for a variable near zero that needed a short probe."""
        if not self.is_log[j]:
            self.min_sizes[j] = min(self.min_sizes[j], size)
            self.sizes[j] = min(self.sizes[j], max(size, fabs(x)))

    cdef void raise_min_size(self, Py_ssize_t j, double size) noexcept nogil:
        """Raise m_j, at most to the range, for a variable that needed a long probe."""
        size = min(size, self.domain.high[j] - self.domain.low[j])
        if size > self.sizes[j] and not self.is_log[j]:
            self.min_sizes[j] = self.sizes[j] = size

    cdef void correct_size(self, Py_ssize_t j, double size) noexcept nogil:
        """Set k_j so that s_j has the given value."""
        self.size_factors[j] *= size / self.sizes[j]
        self.sizes[j] = size

    cdef bint undo_enlargements(self) noexcept nogil:
        """Reset every k_j above 1, and return whether there was any.

        A size was enlarged because the residuals looked linear along that variable.
        Cross terms can spoil that, so it is undone after a rejected step.
        """
        cdef Py_ssize_t j
        cdef bint has_changed = False
        for j in range(self.dim):
            if self.size_factors[j] > 1:
                self.sizes[j] /= self.size_factors[j]
                self.size_factors[j] = 1.0
                has_changed = True
        return has_changed

    cdef double max_norm(self, const double* step) noexcept nogil:
        """max |p_j| / s_j, where the sizes are taken without their enlargements."""
        cdef const double* sizes = &self.sizes[0]
        cdef const double* factors = &self.size_factors[0]
        cdef double largest = 0.0, length
        cdef Py_ssize_t j
        for j in range(self.dim):
            # Most variables are ruled out without a division.
            if fabs(step[j]) > 0.99 * largest * sizes[j] or factors[j] > 1:
                length = fabs(step[j]) / sizes[j] * max(1, factors[j])
                largest = max(largest, length)
        return largest

    cdef double norm(self, const double* step) noexcept nogil:
        """The Euclidean norm of the vector p_j / s_j."""
        cdef double squares = 0.0
        cdef Py_ssize_t j
        for j in range(self.dim):
            squares += square(step[j] / self.sizes[j])
        return sqrt(squares)

    cdef double add_step(self, Py_ssize_t j, double x, double step) noexcept nogil:
        """The value of variable j after a step from x."""
        return x * exp(step) if self.is_log[j] else x + step

    cdef double step_between(self, Py_ssize_t j, double x, double end) noexcept nogil:
        """The step from x to `end`. In logarithms, zero and beyond are at -infinity."""
        if not self.is_log[j]:
            return end - x
        return log(min(1e300, end / x)) if end / x > 1e-300 else -INFINITY

    cdef double magnitude(self, Py_ssize_t j, double x) noexcept nogil:
        """The step that changes variable j by about its own value, x."""
        return 1.0 if self.is_log[j] else fabs(x)
