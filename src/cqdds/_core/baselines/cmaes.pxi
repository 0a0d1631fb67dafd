"""IPOP-CMA-ES: CMA-ES that restarts with twice the population whenever it converges.

The algorithm and its equation numbers are those of Hansen, "The CMA Evolution Strategy: A
Tutorial" (arXiv:1604.00772), with negative weights. The restarts follow Auger and Hansen,
"A Restart CMA Evolution Strategy With Increasing Population Size" (CEC 2005).

It works in the unit cube, and each of a generation's λ points is

    x = into_cube(mean + σ D y),    y = Rᵀz,    z ~ Normal(0, I).

The covariance matrix is D RᵀR D, where D is diagonal and R is the Cholesky factor of the
correlation matrix. The tutorial uses an eigendecomposition instead. The points have the
same distribution, and z takes the place of the tutorial's C^(-1/2) y (Krause, Arbonès and
Igel, 2016). The papers' bounds are handled as in pycma: `into_cube` reflects points at
them, and no variable's standard deviation may exceed a third of its range.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport exp, square
from cqdds._core.inline.rows cimport add_row, copy_row, dot, fill_row, padded
from cqdds._core.population cimport (
    Correlation,
    extend_path,
    full_correlation,
    into_cube,
    out_of_cube,
    sort_by_feasibility,
)

# The largest standard deviation of a variable in the unit cube, unless σ starts higher.
cdef double LARGEST_DEVIATION = 1.0 / 3.0
# TolX: a run ends once its steps are below this share of the first σ in every variable.
cdef double STEP_TOLERANCE = 1e-12
# A run ends once an axis of the correlations is this short: a condition number of 1e14.
cdef double SHORTEST_AXIS = 1e-7


@cython.final
cdef class CMAES(Baseline):
    cdef double first_sigma
    cdef double cost_tolerance   # TolFun
    cdef Py_ssize_t size         # λ
    cdef Py_ssize_t largest_size
    cdef Py_ssize_t generation   # of this run; at 0 the distribution is still to be set
    cdef Py_ssize_t has_mean     # the next run's mean is given, and is not to be drawn

    # These follow from λ.
    cdef Parameters parameters
    cdef double[::1] weights     # of each rank

    # The distribution and its evolution paths.
    cdef double[::1] mean
    cdef double sigma
    cdef double[::1] scales      # the diagonal of D
    cdef Correlation correlation
    cdef double[::1] sigma_path, covariance_path  # p_σ and p_c
    # The variance that p_σ has by now without selection: 1 - (1 - c_σ)^(2 generation).
    cdef double sigma_path_variance

    # The generation's steps. y has padded rows, and one more for the rank-one update.
    cdef double[:, ::1] z, y
    cdef double[::1] recent_bests  # the best value of recent generations: a ring buffer

    # Workspace.
    cdef Py_ssize_t[::1] order, spare
    cdef double[::1] row_weights, mean_z, mean_y

    def __init__(self, task, settings, State state) -> None:
        cdef Py_ssize_t dim = len(task.low), size = settings._size(dim)
        cdef Py_ssize_t largest = settings._largest_size(dim)
        Baseline.__init__(self, task, settings, state, 0, largest)
        self.first_sigma = settings.sigma
        self.cost_tolerance = settings.ftol
        self.largest_size = largest
        state.count("size", &self.size, size, size, largest)
        state.count("generation", &self.generation, 0)
        state.count("has_mean", &self.has_mean, False, 0, 1)
        self.weights = state.scratch(largest)
        self.mean = state.row("mean", dim)
        state.real("sigma", &self.sigma, 0)
        self.scales = state.row("scales", dim)
        self.correlation = full_correlation(state, dim, largest)
        self.sigma_path = state.row("sigma_path", dim)
        self.covariance_path = state.row("covariance_path", dim)
        state.real("sigma_path_variance", &self.sigma_path_variance, 0)
        self.z = state.reals("z", (largest, dim))
        self.y = state.matrix(largest + 1, padded(dim))
        self.recent_bests = state.row("recent_bests", self.history_length())
        self.order = state.index_scratch(largest)
        self.spare = state.index_scratch(largest)
        self.row_weights = state.scratch(largest + 1)
        self.mean_z = state.scratch(dim)
        self.mean_y = state.scratch(dim)

    def resume(self) -> None:
        """The parameters and y are not saved, since they follow from what is."""
        cdef Py_ssize_t row
        self.parameters = default_parameters(self.dim, self.size, &self.weights[0])
        for row in range(self.size):
            self.correlation.apply(&self.z[row, 0], &self.y[row, 0])

    cdef void start(self) noexcept nogil:
        """The first run starts from the best point of x0."""
        cdef Py_ssize_t j
        for j in range(self.dim):
            self.mean[j] = (self.best[j] - self.box.low[j]) / self.box.width[j]
        self.has_mean = True

    cdef void begin_run(self) noexcept nogil:
        cdef Py_ssize_t j
        if not self.has_mean:
            copy_row(&self.mean[0], self.stream.take(self.dim), self.dim)
        self.has_mean = False
        for j in range(self.dim):
            self.mean[j] = out_of_cube(self.mean[j])
            self.scales[j] = 1.0
            self.sigma_path[j] = self.covariance_path[j] = 0.0
        self.sigma = self.first_sigma
        self.sigma_path_variance = 0.0
        self.correlation.reset()
        self.parameters = default_parameters(self.dim, self.size, &self.weights[0])

    cdef Py_ssize_t generate(self) noexcept nogil:
        """Equations 38-40."""
        cdef Py_ssize_t row, j, dim = self.dim
        cdef const double* mean = &self.mean[0]
        cdef const double* scales = &self.scales[0]
        cdef double* x
        cdef double* y
        if self.generation == 0:
            self.begin_run()
        cdef double sigma = self.sigma
        for row in range(self.size):
            x, y = &self.points[row, 0], &self.y[row, 0]
            self.stream.fill_normal(&self.z[row, 0], dim)
            self.correlation.apply(&self.z[row, 0], y)
            for j in range(dim):
                x[j] = into_cube(mean[j] + sigma * scales[j] * y[j])
            self.box.stretch(x, x)
        return self.size

    cdef void update(self) noexcept nogil:
        cdef Py_ssize_t row
        for row in range(self.size):
            self.order[row] = row
        sort_by_feasibility(
            &self.order[0], self.size, &self.costs[0], &self.violations[0], 0.0,
            &self.row_weights[0], &self.spare[0],
        )
        self.recent_bests[self.generation % self.history_length()] = self.value(0)
        self.generation += 1
        self.move_mean()
        cdef double path_length = self.extend_sigma_path()
        cdef bint is_singular = not self.adapt_covariance(path_length)
        self.adapt_sigma(path_length)
        if is_singular or self.has_flat_values() or self.has_negligible_steps():
            self.size = min(2 * self.size, self.largest_size)
            self.generation = 0

    cdef void move_mean(self) noexcept nogil:
        """Equations 41 and 42. Also leave the weighted means of z and of y."""
        cdef Py_ssize_t rank, row, j
        fill_row(&self.mean_z[0], 0.0, self.dim)
        fill_row(&self.mean_y[0], 0.0, self.dim)
        for rank in range(self.size // 2):
            row = self.order[rank]
            add_row(&self.mean_z[0], self.weights[rank], &self.z[row, 0], self.dim)
            add_row(&self.mean_y[0], self.weights[rank], &self.y[row, 0], self.dim)
        for j in range(self.dim):
            self.mean_y[j] *= self.scales[j]  # it is now the tutorial's <y>_w
            self.mean[j] += self.sigma * self.mean_y[j]

    cdef double extend_sigma_path(self) noexcept nogil:
        """Equation 43. Return |p_σ| over its expected value without selection."""
        cdef double n = self.dim, c_sigma = self.parameters.c_sigma
        cdef double* path = &self.sigma_path[0]
        cdef double expected = sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
        extend_path(
            path, &self.mean_z[0], c_sigma, sqrt(self.parameters.mu_eff), self.dim
        )
        self.sigma_path_variance = (
            1 - square(1 - c_sigma) * (1 - self.sigma_path_variance)
        )
        return sqrt(dot(path, path, self.dim)) / expected

    cdef bint adapt_covariance(self, double path_length) noexcept nogil:
        """Equations 45-47. Return False if the matrix has become all but singular."""
        cdef Parameters p = self.parameters
        cdef Py_ssize_t rank, row, j, dim = self.dim
        cdef double weight
        cdef double decay = 1 - p.c_1 - p.c_mu * p.weight_sum
        # h_σ: while σ is still growing fast, p_c takes no input.
        cdef double longest = (1.4 + 2.0 / (dim + 1)) * sqrt(self.sigma_path_variance)
        cdef double gain = sqrt(p.mu_eff)
        if not path_length < longest:
            gain = 0.0
            decay += p.c_1 * p.c_c * (2 - p.c_c)
        extend_path(&self.covariance_path[0], &self.mean_y[0], p.c_c, gain, dim)

        for rank in range(self.size):
            row, weight = self.order[rank], self.weights[rank]
            if weight < 0:
                weight *= dim / (1e-300 + dot(&self.z[row, 0], &self.z[row, 0], dim))
            self.row_weights[row] = p.c_mu * weight
        for j in range(dim):
            self.y[self.size, j] = self.covariance_path[j] / self.scales[j]
        self.row_weights[self.size] = p.c_1
        return self.correlation.learn(
            self.y, &self.row_weights[0], self.size + 1, decay, NULL, &self.scales[0]
        ) and self.correlation.shortest_axis > SHORTEST_AXIS

    cdef void adapt_sigma(self, double path_length) noexcept nogil:
        """Equation 44, and then the limit on each variable's standard deviation."""
        cdef double rate = self.parameters.c_sigma / self.parameters.d_sigma
        cdef double limit = max(LARGEST_DEVIATION, self.first_sigma)
        cdef Py_ssize_t j
        self.sigma *= exp(rate * (path_length - 1))
        for j in range(self.dim):
            self.scales[j] = min(self.scales[j], limit / self.sigma)

    cdef Py_ssize_t history_length(self) noexcept nogil:
        """10 + ⌈30 n / λ⌉, the generations over which a run's values must be flat."""
        return 10 + (30 * self.dim + self.size - 1) // self.size

    cdef double value(self, Py_ssize_t rank) noexcept nogil:
        """What a point is ranked by: its violation, or its cost if it is feasible."""
        cdef Py_ssize_t row = self.order[rank]
        return self.violations[row] if self.violations[row] > 0 else self.costs[row]

    cdef bint has_flat_values(self) noexcept nogil:
        """EqualFunValues and TolFun.

        They are met if the best values of the recent generations are all equal, or if
        those and all the latest values lie within the tolerance.
        """
        cdef double lowest = INFINITY, highest = -INFINITY
        cdef Py_ssize_t i, length = self.history_length()
        if self.generation < length:
            return False
        for i in range(length):
            lowest = min(lowest, self.recent_bests[i])
            highest = max(highest, self.recent_bests[i])
        if lowest == highest:
            return True
        for i in range(self.size):
            lowest = min(lowest, self.value(i))
            highest = max(highest, self.value(i))
        return highest - lowest < self.cost_tolerance

    cdef bint has_negligible_steps(self) noexcept nogil:
        """NoEffectCoord, for any one variable, and TolX, for all of them."""
        cdef double deviation, longest = 0.0
        cdef Py_ssize_t j
        for j in range(self.dim):
            deviation = self.sigma * self.scales[j]
            if self.mean[j] + 0.2 * deviation == self.mean[j]:
                return True
            longest = max(longest, deviation, self.sigma * fabs(self.covariance_path[j]))
        return longest < STEP_TOLERANCE * self.first_sigma
