"""The acquisition function, which says how much an evaluation at a point is worth.

With the predicted mean μ and deviation σ of the cost, and the threshold t to improve on,
the expected improvement is σ h((t - μ) / σ), where h(z) = φ(z) + z Φ(z). It is multiplied
by the probability Φ(-μ_i / σ_i) that each inequality constraint holds (Gardner et al.,
2014), and by exp(-μ_i² / 2σ_i²) for each equality. All of these underflow over most of
the region, so their logarithms are used (Ament et al., 2023). The loss to be minimised is

    -log(expected improvement) - Σ log(probability) + w (r / radius)⁴,

where r is the distance from the centre. The last term is a soft trust region, which keeps
the loss smooth. While no feasible point is known, the first term is left out.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport exp, log, square

# log(2π) / 2.
cdef double LOG_SQRT_TWO_PI = 0.9189385332046727
# Added to a standardised constraint's deviation, which is 0 if the constraint is
# constant.
cdef double LEAST_DEVIATION = 1e-12


# A function's value and derivative.
cdef struct Differentiated:
    double value, derivative


cdef inline double mills_tail(double t) noexcept nogil:
    """The d for which Mills's ratio Φ(-t) / φ(t) is 1 / (t + 1 / d), for t >= 0.

    Laplace's continued fraction gives d = t + 2 / (t + 3 / (t + ...)). This closed form
    is exact at 0 and as t grows, and is within 1% between them.
    """
    return t + 4.0 / (t + sqrt(t * t + 10.185916357881302))  # that is 32 / π


cpdef Differentiated log_expected_improvement(double z) noexcept nogil:
    """log h(z). It uses h(-t) = φ(t) / (1 + t d), h(t) = t + h(-t), and h' = Φ."""
    cdef double t = fabs(z), d = mills_tail(t), ratio = 1.0 / (1.0 + t * d)
    cdef double log_density = -0.5 * z * z - LOG_SQRT_TWO_PI
    if z < 0:
        return Differentiated(log_density + log(ratio), d)
    cdef double lower_h = exp(log_density) * ratio
    return Differentiated(log(z + lower_h), (1.0 - lower_h * d) / (z + lower_h))


cpdef Differentiated log_normal_cdf(double z) noexcept nogil:
    """log Φ(z)."""
    cdef double t = fabs(z), mills_ratio = 1.0 / (t + 1.0 / mills_tail(t))
    cdef double log_density = -0.5 * z * z - LOG_SQRT_TWO_PI
    if z < 0:
        return Differentiated(log_density + log(mills_ratio), 1.0 / mills_ratio)
    cdef double density = exp(log_density), cdf = 1.0 - density * mills_ratio
    return Differentiated(log(cdf), density / cdf)


@cython.final
cdef class Acquisition:
    cdef SurrogateTuning tuning
    cdef SurrogateModel model
    cdef Metric metric
    cdef GaussianProcess process
    cdef Py_ssize_t equalities

    # Set by `prepare`.
    cdef double radius
    # The radius in another category, whose best reals may be far from the centre's.
    cdef double category_radius
    cdef double threshold
    cdef bint has_feasible_centre

    cdef double[::1] z, step, means, by_means, by_z

    def __init__(self, State state, SurrogateModel model, Py_ssize_t equalities) -> None:
        self.model, self.tuning, self.equalities = model, model.tuning, equalities
        self.metric, self.process = model.metric, model.process
        dim, outputs = self.metric.dim, self.process.outputs
        self.z, self.step = state.scratch(dim), state.scratch(dim)
        self.means, self.by_means = state.scratch(outputs), state.scratch(outputs)
        self.by_z = state.scratch(dim)

    cdef double mean_at(self, const double* x) noexcept nogil:
        """The predicted cost, transformed and standardised."""
        self.metric.point_to_input(x, self.model.input_scale, &self.z[0])
        self.process.predict(&self.z[0], &self.means[0])
        return self.means[0]

    cdef void prepare(
        self, double radius, double category_radius, bint has_feasible_centre
    ) noexcept nogil:
        self.radius, self.category_radius = radius, category_radius
        self.has_feasible_centre = has_feasible_centre
        # The centre's own cost is the lowest of many, and so is biased low by any noise.
        self.threshold = self.mean_at(&self.metric.centre[0])

    cdef void expect(self, const double* x) noexcept nogil:
        """Count on a pending point's predicted cost, if it looks feasible."""
        cdef Py_ssize_t output
        cdef double mean = self.mean_at(x)
        for output in range(1 + self.equalities, self.process.outputs):
            if self.means[output] > self.standardised_limit(output):
                return
        self.threshold = min(self.threshold, mean)

    cdef inline double standardised_limit(self, Py_ssize_t output) noexcept nogil:
        """A constraint's limit, which is 0, in the units of its standardised values."""
        return -self.model.offsets[output] / self.model.spreads[output]

    cdef inline double radius_at(self, const double* u) noexcept nogil:
        return self.category_radius if self.metric.changes_category(u) else self.radius

    cdef double loss(self, const double* u, double* gradient) noexcept nogil:
        """The loss at an offset. Its gradient is also written, unless that is NULL."""
        cdef Py_ssize_t k, output
        cdef double* z = &self.z[0]
        cdef double loss = 0.0, by_log_deviation = 0.0, deviation, score
        cdef Differentiated term
        self.metric.offset_to_input(u, self.model.input_scale, z)
        cdef double variance = self.process.predict(z, &self.means[0])
        if self.process.is_query_known() and not self.model.is_noisy:
            return INFINITY

        self.by_means[0] = 0.0
        if self.has_feasible_centre:
            deviation = sqrt(variance * self.process.variances[0])
            deviation *= self.tuning.exploration
            score = (self.threshold - self.means[0]) / deviation
            term = log_expected_improvement(score)
            loss = -term.value - log(deviation)
            self.by_means[0] = term.derivative / deviation
            by_log_deviation = term.derivative * score - 1.0
        for output in range(1, self.process.outputs):
            deviation = sqrt(variance * self.process.variances[output]) + LEAST_DEVIATION
            score = (self.standardised_limit(output) - self.means[output]) / deviation
            if output <= self.equalities:
                term = Differentiated(-0.5 * score * score, -score)
            else:
                term = log_normal_cdf(score)
            loss -= term.value
            self.by_means[output] = term.derivative / deviation
            by_log_deviation += term.derivative * score

        cdef double squared_radius = square(self.radius_at(u))
        cdef double ratio = self.metric.squared_step(u, &self.step[0]) / squared_radius
        cdef double by_step = 4.0 * self.tuning.region_penalty * ratio / squared_radius
        if gradient != NULL:
            self.process.prediction_gradient(
                z, &self.by_means[0], 0.5 * by_log_deviation / variance, &self.by_z[0]
            )
            for k in range(self.metric.ordered):
                self.by_z[k] *= self.model.input_scale
                self.by_z[k] += by_step * self.step[k]
            self.metric.pull_back(&self.by_z[0], gradient)
        return loss + self.tuning.region_penalty * ratio * ratio
