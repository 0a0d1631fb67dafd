"""Fitting the Gaussian process to the training set, and learning its hyperparameters.

Inputs are scaled so that their root mean square distance from the centre is 1, and each
output is standardised. The hyperparameters then keep their meaning as the training set
closes in on a minimum, and need only one or two steps after each evaluation.

A cost often spans decades, which a stationary kernel fits badly. So it is transformed to

    y = c log(1 + (f - f_min) / c),

which is linear below the knee c and logarithmic above it. The knee is the most likely of
a few multiples of the median of f - f_min, or infinity.

The steps descend minus the log posterior. The scalar hyperparameters have log-normal
priors. Their derivatives vary by many decades, so only the signs are used (Rprop:
Riedmiller and Braun, 1993). The metric takes a gradient step, in `learn_metric`.
"""

cimport cython
from libc.math cimport INFINITY, copysign, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp, log, square
from cqdds._core.inline.ranking cimport rank_by_key
from cqdds._core.inline.rows cimport copy_row, dot, total
from cqdds._core.schedule cimport History


# A normal prior on a hyperparameter's logarithm, and the limits of that logarithm.
cdef struct Prior:
    double mean, deviation, least, most


# ℓ is a few times the spread of the training set, and far longer for a quadratic cost.
cdef Prior LENGTH_PRIOR = Prior(1.0, 1.7, -5.0, 7.5)
# A cost is taken to be exact until the data say otherwise. The least nugget is 7e-13,
# which keeps K positive definite in floating point.
cdef Prior NUGGET_PRIOR = Prior(-20.0, 5.0, -28.0, 5.0)
# With `noisy=True`, the noise is taken to be considerable.
cdef Prior NOISY_NUGGET_PRIOR = Prior(-5.0, 4.0, -28.0, 5.0)
# Two categories of a variable have costs with a correlation of about 0.6.
cdef Prior CATEGORY_PRIOR = Prior(0.2, 1.2, -4.0, 5.0)

# Rprop lengthens a step by this factor while its derivative keeps its sign.
cdef double STEP_GROWTH = 1.4
# It shortens the step by this factor when the sign changes.
cdef double STEP_SHRINKAGE = 0.5
# The shortest, first and longest steps, in prior deviations. The shortest is not small,
# because the optimum moves with every evaluation.
cdef double SHORTEST_STEP = 0.03, FIRST_STEP = 0.1, LONGEST_STEP = 0.3
# The largest Frobenius norm of one change of the metric.
cdef double LARGEST_DEFORMATION = 0.35

# The lowest knee, relative to the median of f - f_min. A lower one would gain likelihood
# merely by stretching the gaps between the best points.
cdef double LOWEST_KNEE = 0.2
# Under noise the knee is at least this, so that the noise near the minimum is averaged
# nearly as it is.
cdef double LOWEST_NOISY_KNEE = 1.0
# The number of finite knees that are tried, and the ratio of each to the one before.
cdef Py_ssize_t KNEES = 3
cdef double KNEE_RATIO = 5.0


@cython.final
cdef class SurrogateModel:
    cdef SurrogateTuning tuning
    cdef History history
    cdef Metric metric
    cdef TrainingSet training
    cdef GaussianProcess process
    cdef bint is_noisy

    # The scalar hyperparameters' logarithms, their steps, and their last derivatives.
    cdef double[::1] logs, steps, last_derivatives

    # The results of `fit`.
    cdef double input_scale            # the process's input is input_scale · T u
    cdef double[::1] offsets, spreads  # the mean and deviation of each output's values
    cdef bint is_flat                  # all the costs are equal
    cdef double median_excess          # of f - f_min

    cdef double[::1] excesses, z, by_logs, by_map, anisotropy
    cdef Py_ssize_t[::1] order, spare

    def __init__(
        self, State state, TrainingSet training, SurrogateTuning tuning,
        Py_ssize_t most_pending, bint is_noisy,
    ) -> None:
        self.tuning, self.training, self.is_noisy = tuning, training, is_noisy
        self.history, self.metric = training.history, training.metric
        dim, ordered = self.metric.dim, self.metric.ordered
        outputs = 1 + self.history.constraints
        capacity = training.capacity + most_pending + MOST_FAILURES
        self.process = GaussianProcess(state, ordered, dim, outputs, capacity)
        scalars = FIRST_CATEGORY + dim - ordered
        self.logs = state.row("hyperparameters", scalars)
        self.steps = state.row("hyperparameter_steps", scalars)
        self.last_derivatives = state.row("hyperparameter_derivatives", scalars)
        self.offsets = state.row("output_offsets", outputs)
        self.spreads = state.row("output_spreads", outputs)
        self.excesses, self.z = state.scratch(training.capacity), state.scratch(dim)
        self.by_logs, self.by_map = state.scratch(scalars), state.scratch(dim * dim)
        self.anisotropy = state.scratch(dim * dim)
        self.order = state.index_scratch(training.capacity)
        self.spare = state.index_scratch(training.capacity)

    cdef Prior prior(self, Py_ssize_t k) noexcept nogil:
        if k == NUGGET:
            return NOISY_NUGGET_PRIOR if self.is_noisy else NUGGET_PRIOR
        return LENGTH_PRIOR if k == LENGTH else CATEGORY_PRIOR

    cdef void reset(self) noexcept nogil:
        cdef Py_ssize_t k
        self.metric.reset()
        for k in range(self.logs.shape[0]):
            self.logs[k] = self.prior(k).mean
            self.steps[k] = FIRST_STEP * self.prior(k).deviation
            self.last_derivatives[k] = 0.0
        for k in range(self.spreads.shape[0]):
            self.spreads[k] = 0.0

    cdef void fit(self) noexcept nogil:
        """Condition the process on the training set, with the present hyperparameters."""
        cdef Py_ssize_t i, k, m = self.training.count
        cdef const Py_ssize_t* rows = &self.training.rows[0]
        cdef double* z = &self.z[0]
        cdef double squares = 0.0
        self.process.count = m
        for i in range(m):
            self.metric.point_to_input(&self.history.points[rows[i], 0], 1.0, z)
            self.process.set_input(i, z)
            squares += dot(z, z, self.metric.ordered)
        self.input_scale = sqrt(m / squares) if squares > 0 else 1.0
        for k in range(self.metric.ordered):
            for i in range(m):
                self.process.inputs[k, i] *= self.input_scale
        self.process.factorise(&self.logs[0])
        self.transform_costs()
        for k in range(self.history.constraints):
            for i in range(m):
                self.process.targets[1 + k, i] = self.history.values[rows[i], k]
            self.standardise(1 + k)
        self.process.solve()

    cdef void add_believed(self, const double* x) noexcept nogil:
        """After `fit`, lower the uncertainty about a point that has no result."""
        self.metric.point_to_input(x, self.input_scale, &self.z[0])
        self.process.condition_on(&self.z[0])

    cdef void standardise(self, Py_ssize_t output) noexcept nogil:
        cdef double* y = &self.process.targets[output, 0]
        cdef Py_ssize_t i, m = self.training.count
        cdef double mean = total(y, m) / m
        for i in range(m):
            y[i] -= mean
        cdef double spread = sqrt(dot(y, y, m) / m)
        if spread == 0:
            spread = 1.0
        for i in range(m):
            y[i] /= spread
        self.offsets[output], self.spreads[output] = mean, spread

    cdef void transform_costs(self) noexcept nogil:
        """Write the cost's targets, with the most likely knee."""
        cdef Py_ssize_t i, _, m = self.training.count
        cdef double* excesses = &self.excesses[0]
        cdef double knee, misfit, least_misfit, best_knee = INFINITY
        for i in range(m):
            excesses[i] = self.history.costs[self.training.rows[i]]
        rank_by_key(&self.order[0], m, excesses, &self.spare[0])
        cdef double least_cost = excesses[self.order[0]]
        for i in range(m):
            excesses[i] -= least_cost
        # A largest cost that is repeated is a penalty for failure, and gives no scale.
        cdef Py_ssize_t ordinary = m
        while ordinary > 1 and (
            excesses[self.order[ordinary - 2]] == excesses[self.order[m - 1]]
        ):
            ordinary -= 1
        self.is_flat = excesses[self.order[m - 1]] == 0
        self.median_excess = excesses[self.order[ordinary // 2]]
        if self.median_excess > 1e-280:
            least_misfit = self.transform_with(INFINITY)
            knee = LOWEST_NOISY_KNEE if self.is_noisy else LOWEST_KNEE
            knee *= self.median_excess
            for _ in range(KNEES):
                misfit = self.transform_with(knee)
                if misfit < least_misfit:
                    least_misfit, best_knee = misfit, knee
                knee *= KNEE_RATIO
        self.transform_with(best_knee)

    cdef double transform_with(self, double knee) noexcept nogil:
        """Write the cost's targets, and return minus the log likelihood of the costs.

        That is m log(σ · spread) - Σ log(dy / df), apart from terms without the knee.
        """
        cdef double* y = &self.process.targets[0, 0]
        cdef Py_ssize_t i, m = self.training.count
        cdef double log_jacobian = 0.0
        copy_row(y, &self.excesses[0], m)
        if knee < INFINITY:
            for i in range(m):
                y[i] = knee * log(min(1e300, 1.0 + y[i] / knee))
            log_jacobian = -total(y, m) / knee
        self.standardise(0)
        cdef double variance = self.process.estimate_variance(0)
        return m * (0.5 * log(variance) + log(self.spreads[0])) - log_jacobian

    cdef double fitted_cost(self, Py_ssize_t i) noexcept nogil:
        """After `fit`, the predicted mean at training point i, which is y - η α."""
        cdef double residual = self.process.nugget * self.process.weights[0, i]
        return self.process.targets[0, i] - residual

    cdef double noise_deviation(self) noexcept nogil:
        """After `fit`, the noise that the nugget stands for, in the units of the cost."""
        return self.spreads[0] * sqrt(self.process.nugget * self.process.variances[0])

    cdef void learn(self) noexcept nogil:
        """After `fit`, take one step in all the hyperparameters."""
        cdef Py_ssize_t k
        cdef double derivative, step
        cdef Prior prior
        self.process.likelihood_gradient(&self.by_logs[0], &self.by_map[0])
        for k in range(self.logs.shape[0]):
            prior = self.prior(k)
            derivative = (
                self.by_logs[k] + (self.logs[k] - prior.mean) / square(prior.deviation)
            )
            if derivative != derivative:
                continue
            if derivative * self.last_derivatives[k] > 0:
                step = min(STEP_GROWTH * self.steps[k], LONGEST_STEP * prior.deviation)
            else:
                step = max(
                    STEP_SHRINKAGE * self.steps[k], SHORTEST_STEP * prior.deviation
                )
            self.steps[k], self.last_derivatives[k] = step, derivative
            self.logs[k] = clamp(
                self.logs[k] - copysign(step, derivative), prior.least, prior.most
            )
        if self.metric.ordered > 1:
            self.learn_metric()

    cdef void learn_metric(self) noexcept nogil:
        """Change T by E = -rate (G + a A + b S) / (a + 2 b + outputs · m / n).

        G is the traceless part of the likelihood's gradient. The other two terms are
        priors. The anisotropy A pulls T toward the identity, but its pull is bounded, so
        enough data can teach any condition number. S is the inputs' second moment, scaled
        to a mean eigenvalue of 1, less I. It pulls T toward the shape of the training
        set, which follows a valley. The denominator is a rough curvature of the whole
        sum.

        The weight a is the tuned `anisotropy_prior` on the diagonal and `rotation_prior`
        off it, and b is `whitening_prior`.
        """
        cdef Py_ssize_t i, j, m = self.training.count, n = self.metric.ordered
        cdef double* change = &self.by_map[0]
        cdef double a, b = self.tuning.whitening_prior, moment, mean_diagonal = 0.0
        cdef double information = self.process.outputs * <double>m / n
        self.metric.write_anisotropy(&self.anisotropy[0])
        for i in range(n):
            mean_diagonal += change[i * n + i] / n
        for i in range(n):
            for j in range(n):
                moment = dot(&self.process.inputs[i, 0], &self.process.inputs[j, 0], m)
                moment *= <double>n / m
                a = self.tuning.rotation_prior
                if i == j:
                    a = self.tuning.anisotropy_prior
                    moment -= 1.0
                    change[i * n + j] -= mean_diagonal
                change[i * n + j] += a * self.anisotropy[i * n + j] + b * moment
                change[i * n + j] *= -self.tuning.metric_rate / (a + 2 * b + information)
        cdef double norm = sqrt(dot(change, change, n * n))
        if not norm < INFINITY:
            return
        if norm > LARGEST_DEFORMATION:
            for i in range(n * n):
                change[i] *= LARGEST_DEFORMATION / norm
        self.metric.deform(change)
