"""What the residuals and the Jacobian at a minimum say about the fit.

The stopping rule decides from these findings how much further to search:

- whether the cost is zero to within its numerical error, so that nothing can be lower;
- whether the residuals look like noise, and what share of the data is unexplained;
- whether a parameter is insignificant. A term that has vanished, or two terms that share
  one feature, often mark a wrong minimum even if the residuals pass as noise.
"""

cimport cython
from libc.math cimport INFINITY, NAN

from cqdds._core.base cimport State
from cqdds._core.inline.dense cimport factorise
from cqdds._core.inline.maths cimport square
from cqdds._core.inline.rows cimport copy_row, dot
from cqdds._core.local cimport Descent
from cqdds._core.schedule cimport Context

# A cost may count as zero if it is at most this multiple of its own numerical error.
cdef double ROOT_ERROR_FACTOR = 1e3
# Extreme parameters make that error large. So the cost must also have fallen to this
# share of the descent's first cost, or to the square of this number.
cdef double ROOT_REDUCTION = 1e-10
# At a root at the origin, the error vanishes together with the cost. So for a system of
# equations this cost is small enough, whatever its error.
cdef double EQUATIONS_ROOT_COST = 1e-60
# If the data is unknown, its noise is assumed to be this share of its variation.
cdef double ASSUMED_NOISE_SHARE = 0.02


cpdef bint is_zero_cost(
    double cost, double error, double first_cost, bint are_equations
) noexcept nogil:
    """Whether a cost is zero but for its numerical `error`.

    The residuals `are_equations` if there are no more of them than parameters.
    """
    if cost <= NEGLIGIBLE_COST:
        return True
    cdef double limit = max(ROOT_REDUCTION * first_cost, square(ROOT_REDUCTION))
    cdef bint has_fallen = cost <= limit
    cdef bint is_within_error = cost <= ROOT_ERROR_FACTOR * error or (
        are_equations and cost <= EQUATIONS_ROOT_COST
    )
    return has_fallen and is_within_error


cdef bint has_found_root(Descent descent) noexcept nogil:
    return is_zero_cost(
        descent.iterate.cost, descent.derivatives.error_at(descent.iterate),
        descent.start_cost, descent.context.residuals <= descent.dim,
    )


@cython.final
cdef class Diagnosis:
    cdef FitTuning tuning
    cdef Pattern pattern
    cdef Py_ssize_t dim, size          # the numbers of parameters and of residuals
    cdef const double[::1] deviations  # of the data from its mean, or None if unknown
    cdef double[::1] gram, factor, inverse  # JᵀJ, its Cholesky factor and its inverse
    cdef double[::1] residuals         # at the minimum

    # The findings. Under a robust loss, both sums of squares have outliers clipped.
    cdef double variation  # the sum of squares of `deviations`, or NaN while unknown
    cdef double squares    # the sum of squares of the residuals
    cdef double patterned  # the largest share of `squares` that may be a pattern
    cdef Py_ssize_t is_root, is_noise
    cdef Py_ssize_t has_insignificant_parameter
    cdef Py_ssize_t has_zero_derivative  # as the position of a sharp step has

    def __init__(self, State state, Context context, FitTuning tuning) -> None:
        self.tuning = tuning
        curve, robust = context.task.fit, context.loss.robust
        self.dim, self.size = context.domain.dim, context.residuals
        self.pattern = Pattern(state, curve, self.size, robust is not None)
        self.deviations = curve.deviations(robust)
        self.gram = state.scratch(self.dim * self.dim)
        self.factor = state.scratch(self.dim * self.dim)
        self.inverse = state.scratch(self.dim * self.dim)
        state = state.within("diagnosis.")
        state.real("variation", &self.variation, NAN)
        self.residuals = state.row("residuals", self.size)
        state.real("squares", &self.squares, INFINITY)
        state.real("patterned", &self.patterned, 1)
        state.count("is_root", &self.is_root, False, 0, 1)
        state.count("is_noise", &self.is_noise, False, 0, 1)
        state.count(
            "has_insignificant_parameter", &self.has_insignificant_parameter, False, 0, 1
        )
        state.count("has_zero_derivative", &self.has_zero_derivative, False, 0, 1)

    cdef void examine(self, Descent descent) noexcept nogil:
        """Replace the findings by those at the end of a descent."""
        cdef const double* columns = &descent.derivatives.jacobian[0, 0]
        cdef Py_ssize_t stride = descent.derivatives.jacobian.strides[0] // sizeof(double)
        cdef bint is_ordered = self.pattern.axes > 0
        if not is_ordered:
            is_ordered = self.pattern.order_by_derivatives(columns, stride, self.dim)
        self.is_root = has_found_root(descent)
        self.examine_residuals(&descent.iterate.outcome[0])
        form_gram(&self.gram[0], columns, stride, self.dim, self.size)
        self.examine_parameters(descent, is_ordered)

    cdef void examine_residuals(self, const double* residuals) noexcept nogil:
        cdef const double* clipped = &self.pattern.values[0]
        cdef Py_ssize_t i
        copy_row(&self.residuals[0], residuals, self.size)
        self.pattern.analyse(residuals)
        self.squares = dot(clipped, clipped, self.size)
        self.is_noise = self.pattern.is_noise
        self.patterned = self.pattern.patterned
        if self.deviations is not None:
            # What was clipped from an outlier's residual is taken from the data too.
            self.variation = 0.0
            for i in range(self.size):
                self.variation += square(self.deviations[i] - (residuals[i] - clipped[i]))

    cdef void examine_parameters(self, Descent descent, bint is_ordered) noexcept nogil:
        cdef double noise_variance = self.squares / max(1, self.size - self.dim)
        cdef double variance, inflation, magnitude
        cdef bint is_near_zero, is_replaceable
        cdef Py_ssize_t j, n = self.dim
        self.has_zero_derivative = False
        for j in range(n):
            if self.gram[j * n + j] == 0:
                self.has_zero_derivative = True
        cdef bint is_singular = not factorise(&self.factor[0], &self.gram[0], n, 0.0)
        self.has_insignificant_parameter = is_singular
        if is_singular:
            return
        invert_factored(&self.inverse[0], &self.factor[0], n)
        for j in range(n):
            variance = noise_variance * self.inverse[j * n + j]
            inflation = self.gram[j * n + j] * self.inverse[j * n + j]
            # This is |x_j|, in the coordinates of the Jacobian.
            magnitude = descent.scaling.magnitude(j, descent.iterate.x[j])
            is_near_zero = square(magnitude / self.tuning.significant_errors) < variance
            is_replaceable = inflation > self.tuning.high_inflation or not is_ordered
            if is_near_zero and is_replaceable:
                self.has_insignificant_parameter = True

    cdef void infer_variation(self, VariableProjection projection) noexcept nogil:
        """In `least_squares` the data is hidden, but the model's terms may reveal it."""
        if not self.knows_variation():
            self.variation = projection.data_variation()

    cdef inline bint knows_variation(self) noexcept nogil:
        return self.variation > 0

    cdef double share_of_variation(self, double squares) noexcept nogil:
        """A sum of squares as a share of the data's variation, and at most 1."""
        cdef double variation = self.variation
        if not self.knows_variation():
            variation = self.squares / ASSUMED_NOISE_SHARE
        return squares / variation if squares < variation else 1.0

    cdef double unexplained(self) noexcept nogil:
        """The share of the data's variation that a better fit might still explain."""
        if self.is_root:
            return 0.0
        if self.squares == INFINITY:  # nothing has been examined yet
            return 1.0
        if self.knows_variation():
            return unexplained_share(self.patterned, self.squares, self.variation)
        # The pattern is patterned / (1 - patterned) times as large as the noise.
        return min(1.0, ASSUMED_NOISE_SHARE * self.patterned / (1.0 - self.patterned))
