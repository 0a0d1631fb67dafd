"""An update of CMA-ES's distribution from the merits' values, for when noise dominates.

Selection by rank minimises the median of a noisy cost. Under skewed noise that does not
minimise its mean. Weights that are linear in the merits have no such bias. With the
standard score sᵢ = (meritᵢ - mean merit) / standard deviation, for λ points in n
variables:

- The mean moves along each pair of opposite steps ±z in proportion to s(-z) - s(z). This
  is a central-difference estimate of the gradient (Kiefer and Wolfowitz, 1952).
- The covariance is updated with weights proportional to -sᵢ / λ, as in natural evolution
  strategies.
- The gradient is that of the cost smoothed over the distribution, so small sigmas have
  less bias, but give less signal. They are steered to where the cost's curvature can just
  be detected, and so shrink as the generations grow.

The constants were chosen on the `--tuning` problems of `bench.work noise` and
`bench.skewed`.
"""

cimport cython
from libc.math cimport sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp, exp, square
from cqdds._core.inline.rows cimport dot
from cqdds._core.population cimport Distribution, Weighting, finite_mean, finite_variance

# α: the mean's normalised step is α / √λ Σ (s(-z) - s(z)) z, with one term for each pair.
cdef double MEAN_GAIN = 0.7
# β: a point's weight in the covariance update is -β sᵢ / λ.
cdef double COVARIANCE_GAIN = 1.5
# Curvature shows as a correlation ρ between the scores and the squared step lengths. With
# N evaluations its standard error is 1 / √N, and its target is this times √(n / N).
cdef double TARGET_SIGNIFICANCE = 1.0
# The largest target. Even without noise, an imperfect covariance allows little more.
cdef double LARGEST_TARGET = 0.7
# η: the sigmas are multiplied by exp(η (1 - ρ / target)), with the bracket within ±2.
cdef double STEERING_RATE = 0.15
# Reflection biases the gradient of a variable that is within this many sigmas of a bound.
cdef double NEAR_BOUND_SIGMAS = 1.5
# The factor for such a variable's sigma, in each generation.
cdef double NEAR_BOUND_NARROWING = 0.9
# κ: such a variable moves by -κ cov(s, x), if that takes it away from the bound.
cdef double LEAVING_GAIN = 4.0


@cython.final
cdef class ValueUpdate:
    cdef Distribution distribution
    cdef const double[:, ::1] points  # the generation, in the unit cube

    # Workspace, with an entry for each point.
    cdef Py_ssize_t[::1] rows  # 0, 1, 2, ...
    cdef double[::1] scores, weights, squared_lengths

    def __init__(
        self, State state, Distribution distribution, const double[:, ::1] points
    ) -> None:
        cdef Py_ssize_t row, capacity = distribution.capacity
        self.distribution = distribution
        self.points = points
        self.rows = state.index_scratch(capacity)
        for row in range(capacity):
            self.rows[row] = row
        self.scores = state.scratch(capacity)
        self.weights = state.scratch(capacity)
        self.squared_lengths = state.scratch(capacity)

    cdef bint apply(
        self, const double* merits, double variance, double evaluations
    ) noexcept nogil:
        """Update the distribution. Return False if its covariance has become singular.

        `variance` is that of the merits, and `evaluations` is N, the generation's effort.
        """
        cdef Py_ssize_t row, size = self.distribution.size
        cdef double mean = finite_mean(merits, size)
        # Both sets of weights sum to zero.
        cdef Weighting weighting = Weighting(&self.rows[0], &self.weights[0], 0.0)
        for row in range(size):
            self.scores[row] = (merits[row] - mean) / sqrt(variance)

        cdef double gain = MEAN_GAIN / (self.distribution.normaliser() * sqrt(size))
        for row in range(size):  # row ^ 1 has the opposite step
            self.weights[row] = gain * (self.scores[row ^ 1] - self.scores[row])
        self.distribution.move_mean(weighting)

        for row in range(size):
            self.weights[row] = -COVARIANCE_GAIN * self.scores[row] / size
        cdef double sigma_factor = self.sigma_factor(evaluations)
        if not self.distribution.adapt_covariance(weighting, sigma_factor, 1.0):
            return False
        self.correct_near_bounds()
        self.distribution.limit_sigmas()
        return True

    cdef double sigma_factor(self, double evaluations) noexcept nogil:
        """Return the factor for all the sigmas that steers ρ towards its target."""
        cdef Py_ssize_t size = self.distribution.size
        cdef const double* lengths = self.measure_steps()
        cdef double correlation = dot(lengths, &self.scores[0], size) / size
        correlation /= sqrt(finite_variance(lengths, size)) or 1.0
        cdef double target = min(
            TARGET_SIGNIFICANCE * sqrt(self.distribution.dim / evaluations),
            LARGEST_TARGET,
        )
        return exp(STEERING_RATE * clamp(1.0 - correlation / target, -2.0, 2.0))

    cdef const double* measure_steps(self) noexcept nogil:
        """Return each step's |z|², corrected for what reflection at the bounds did."""
        cdef Py_ssize_t row, j, size = self.distribution.size, dim = self.distribution.dim
        cdef double* lengths = &self.squared_lengths[0]
        cdef const double* z
        cdef double centroid, sigma
        for row in range(size):
            z = &self.distribution.z[row, 0]
            lengths[row] = dot(z, z, dim)
        for j in range(dim):
            sigma = self.distribution.sigmas[j]
            centroid = 0.0
            for row in range(size):
                centroid += self.points[row, j] / size
            # The step taken replaces the step drawn. Away from a bound they are equal.
            for row in range(size):
                lengths[row] += square((self.points[row, j] - centroid) / sigma)
                lengths[row] -= square(self.distribution.y[row, j])
        return lengths

    cdef void correct_near_bounds(self) noexcept nogil:
        """Narrow each variable that is near a bound, and move it inward if that pays.

        At a bound, opposite steps are reflected to the same value, so their difference
        cannot show that the cost falls inward. The covariance of s and x still does.
        """
        cdef Py_ssize_t row, j, size = self.distribution.size
        cdef double position, clearance, shift
        cdef bint is_inward
        for j in range(self.distribution.dim):
            position = self.distribution.position(j)
            clearance = min(position, 1.0 - position)
            if clearance < NEAR_BOUND_SIGMAS * self.distribution.sigmas[j]:
                self.distribution.scale_sigma(j, NEAR_BOUND_NARROWING)
                shift = 0.0
                for row in range(size):
                    shift -= LEAVING_GAIN * self.scores[row] * self.points[row, j] / size
                is_inward = shift * (0.5 - position) > 0
                if is_inward:
                    self.distribution.shift_position(j, shift)
