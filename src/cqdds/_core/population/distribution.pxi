"""The core of CMA-ES: a search distribution, and its update from one generation.

A generation has λ points in n variables. Each is

    x = into_cube(mean + sigmas * y),    y = correlation(z),

where z has independent entries of variance 1, and `into_cube` reflects x into the unit
cube. The z come in opposite pairs, in rows 2i and 2i + 1 (mirrored sampling).

Numbered equations are those of Hansen, "The CMA Evolution Strategy: A Tutorial"
(arXiv:1604.00772). Each variable's standard deviation is learnt apart from the
correlations, and faster. That is the diagonal decoding of Akimoto and Hansen, "Diagonal
Acceleration for Covariance Matrix Adaptation Evolution Strategies" (2020). There is no
separate step size σ: cumulative step-size adaptation multiplies all of `sigmas`.

For each generation the owner calls `sample`, weights the points (usually by `rank`), and
then calls `move_mean`, `adapt_covariance` and `limit_sigmas`, in that order.
"""

cimport cython
from libc.math cimport sqrt

from cqdds._core.base cimport State, Stream
from cqdds._core.inline.maths cimport clamp, exp, log, square
from cqdds._core.inline.ranking cimport rank_by_key
from cqdds._core.inline.rows cimport add_rows, copy_row, dot, fill_row, padded
from cqdds._core.population cimport (
    Correlation,
    Rates,
    StrategyParameters,
    WellStep,
    correlation_for,
    extend_path,
    into_cube,
    out_of_cube,
)
from cqdds._core.schedule cimport Context, Domain

# The largest sigma. With any more, the reflected points would be nearly uniform.
cdef double LARGEST_SIGMA = 0.3
# An integer's sigma is kept above this share of a unit step, or 2 / n if that is less.
# Otherwise all the points would soon round to one value, which would never change again.
cdef double INTEGER_SIGMA_FLOOR = 0.2
# A run whose first sigma is below this only polishes a point, so it has no such floors.
cdef double POLISHING_SIGMA = 1e-3
# P: the diagonal's learning rates are multiplied by P / (2 / shortest axis - 1). To
# rescale single variables would turn a thin, correlated ellipsoid away from its valley.
cdef double DIAGONAL_PACE = 0.2


# The weights of one generation's points.
cdef struct Weighting:
    const Py_ssize_t* rows  # all λ rows, in any order
    const double* weights   # weights[i] belongs to rows[i]
    double total            # the sum of the weights


@cython.final
cdef class Distribution:
    cdef Domain domain
    cdef Stream stream
    cdef WellStep step
    cdef StrategyParameters parameters
    cdef Py_ssize_t dim
    cdef Py_ssize_t size          # λ, which is even and below `capacity`
    cdef Py_ssize_t default_size  # the λ of equation 48, and the least that is used
    cdef Py_ssize_t capacity      # the most points in a batch

    cdef double[::1] mean  # before reflection, so it may lie outside the cube
    cdef double[::1] sigmas
    cdef double[::1] sigma_floors  # 0 for a continuous variable
    cdef Correlation correlation

    # The evolution paths.
    cdef double[::1] step_path         # p_σ, in units of z
    cdef double[::1] diagonal_path     # p_c for `sigmas`, in units of z
    cdef double[::1] correlation_path  # p_c for the correlations, in units of x

    # The generation's steps, in padded rows. Row λ of y is workspace.
    cdef double[:, ::1] z, y

    # Workspace of one update.
    cdef Py_ssize_t[::1] order, spare  # the rows from best to worst, and room to sort
    cdef double[::1] row_weights
    cdef double[::1] mean_z            # the weighted mean of z, normalised to variance 1
    cdef double[::1] diagonal_change   # the relative change in each variable's variance

    def __init__(self, State state, Context context, Py_ssize_t capacity) -> None:
        cdef Py_ssize_t dim = context.domain.dim
        self.dim = dim
        self.capacity = capacity
        self.domain = context.domain
        self.stream = context.domain.stream
        self.step = WellStep(context.settings.steps == "gaussian")
        self.parameters = StrategyParameters(state, dim, capacity)
        self.correlation = correlation_for(state, dim, capacity)
        # 4 + 3 ln n, rounded to an even number.
        self.default_size = 2 * <Py_ssize_t>(2.5 + 1.5 * log(dim))
        state.count("cmaes.size", &self.size, 4, 4, capacity - 1)
        self.mean = state.row("cmaes.mean", dim)
        self.sigmas = state.row("cmaes.sigmas", dim)
        self.sigma_floors = state.row("cmaes.sigma_floors", dim)
        self.step_path = state.row("cmaes.step_path", dim)
        self.diagonal_path = state.row("cmaes.diagonal_path", dim)
        self.correlation_path = state.row("cmaes.correlation_path", dim)
        self.z = state.reals("cmaes.z", (capacity, padded(dim)))
        self.y = state.reals("cmaes.y", (capacity, padded(dim)))
        self.order = state.index_scratch(capacity)
        self.spare = state.index_scratch(capacity)
        self.row_weights = state.scratch(capacity)
        self.mean_z = state.scratch(padded(dim))
        self.diagonal_change = state.scratch(padded(dim))

    cdef void restart(
        self, const double* start, double sigma, double size_factor, const double* ranges
    ) noexcept nogil:
        """Begin at a point of the cube, with λ = `size_factor` times the default.

        `ranges` are the lengths that the cube's sides stand for, in the variables' units.
        """
        cdef Py_ssize_t j
        cdef bint is_polish = sigma < POLISHING_SIGMA
        cdef double floor = min(INTEGER_SIGMA_FLOOR, 2.0 / self.dim)
        self.correlation.reset()
        self.resize(min(size_factor * self.default_size, self.capacity - 1))
        # With λ < n / 2, selection is too weak to steer a wide distribution.
        sigma *= min(1.0, sqrt(2.0 * self.size / self.dim))
        for j in range(self.dim):
            self.mean[j] = out_of_cube(start[j])
            self.sigmas[j] = sigma
            self.sigma_floors[j] = 0.0
            if self.domain.is_integer[j] and not is_polish:
                self.sigma_floors[j] = floor / ranges[j]
            self.step_path[j] = self.diagonal_path[j] = self.correlation_path[j] = 0.0

    cdef inline void resize(self, double size) noexcept nogil:
        """Set λ to `size` rounded down to an even number, but at least the default."""
        size = clamp(size, self.default_size, self.capacity - 1)
        self.size = <Py_ssize_t>size & ~1

    cdef Py_ssize_t sample(self, double[:, ::1] points, bint adds_mean) noexcept nogil:
        """Write λ points (equations 38-40), then the mean if asked. Return how many."""
        cdef Py_ssize_t pair, row, j, count = self.size
        for pair in range(self.size >> 1):
            row = 2 * pair
            self.step.draw(&self.z[row, 0], self.dim, self.stream)
            self.correlation.apply(&self.z[row, 0], &self.y[row, 0])
            for j in range(self.z.shape[1]):
                self.z[row + 1, j] = -self.z[row, j]
                self.y[row + 1, j] = -self.y[row, j]
        if adds_mean:
            fill_row(&self.y[self.size, 0], 0.0, self.dim)
            count += 1
        for row in range(count):
            self.write_point(row, &points[row, 0])
        return count

    cdef void write_point(self, Py_ssize_t row, double* point) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.dim):
            point[j] = into_cube(self.mean[j] + self.sigmas[j] * self.y[row, j])

    cdef Weighting rank(self, const double* merits) noexcept nogil:
        """Return the usual weights, by rank. Their rows are in order, best first."""
        rank_by_key(&self.order[0], self.size, merits, &self.spare[0])
        self.parameters.set_size(self.size)
        return Weighting(
            &self.order[0],
            &self.parameters.weights[0],
            1.0 - self.parameters.negative_mass,
        )

    cdef double normaliser(self) noexcept nogil:
        """The factor by which `move_mean` scales its step for the evolution paths."""
        self.parameters.set_size(self.size)
        return self.parameters.normaliser

    cdef double move_mean(self, Weighting weighting) noexcept nogil:
        """Move the mean by the positive weights, and extend the paths (equations 41-45).

        Return the factor for all the sigmas that equation 44 recommends.
        """
        cdef Py_ssize_t i, j, dim = self.dim, stride = self.z.shape[1]
        cdef double* mean_z = &self.mean_z[0]
        cdef double* mean_step = &self.y[self.size, 0]
        cdef double normaliser = self.normaliser()
        cdef double inverse_normaliser = 1.0 / normaliser
        for i in range(self.size):
            self.row_weights[weighting.rows[i]] = (
                normaliser * max(0.0, weighting.weights[i])
            )
        fill_row(mean_z, 0.0, stride)
        add_rows(mean_z, stride, &self.row_weights[0], &self.z[0, 0], self.size, stride)
        self.correlation.apply(mean_z, mean_step)
        for j in range(dim):
            mean_step[j] *= self.sigmas[j]
            self.mean[j] += inverse_normaliser * mean_step[j]

        cdef double step_rate = self.parameters.step_rate
        extend_path(&self.step_path[0], mean_z, step_rate, 1.0, dim)
        cdef double mean_square = dot(&self.step_path[0], &self.step_path[0], dim) / dim
        # A long p_σ means that the sigmas are still growing. The other two paths then
        # take no input (h_σ = 0), or the covariance would grow for the same reason.
        cdef double h_sigma = 1.0 if mean_square < 2.0 + 4.0 / (dim + 1) else 0.0
        extend_path(
            &self.diagonal_path[0], mean_z, self.parameters.diagonal_rates.path,
            h_sigma, dim,
        )
        extend_path(
            &self.correlation_path[0], mean_step, self.parameters.correlation_rates.path,
            h_sigma, dim,
        )
        # Without selection, the expected length of p_σ is about √n (1 - 1 / 4n).
        cdef double excess = sqrt(mean_square) / (1.0 - 0.25 / dim) - 1.0
        return exp(min(1.0, step_rate / self.parameters.step_damping * excess))

    cdef bint adapt_covariance(
        self, Weighting weighting, double sigma_factor, double pace
    ) noexcept nogil:
        """Apply equations 46 and 47 to the diagonal, and then to the correlations.

        All the sigmas are also multiplied by `sigma_factor`, and all the learning rates
        by `pace`. Return False if the covariance has become singular.
        """
        cdef Py_ssize_t i, row, j, dim = self.dim
        cdef Rates diagonal = self.parameters.diagonal_rates
        cdef Rates full = self.parameters.correlation_rates
        cdef double* change = &self.diagonal_change[0]
        cdef double weight
        # change = c₁ (p² - 1) + c_μ Σ wᵢ (zᵢ² - 1), for each variable.
        for j in range(dim):
            change[j] = (
                diagonal.rank_one * (square(self.diagonal_path[j]) - 1.0)
                - diagonal.rank_mu * weighting.total
            )
        for i in range(self.size):
            row, weight = weighting.rows[i], weighting.weights[i]
            if weight < 0:
                # Count a bad step as if |z|² = n, so that no long one can make a variance
                # negative (equation 46).
                weight *= dim / (1e-300 + dot(&self.z[row, 0], &self.z[row, 0], dim))
            self.row_weights[row] = pace * full.rank_mu * weight
            weight *= diagonal.rank_mu
            for j in range(dim):
                change[j] += weight * square(self.z[row, j])

        cdef double diagonal_pace = (
            pace * DIAGONAL_PACE / (2.0 / self.correlation.shortest_axis - 1.0)
        )
        for j in range(dim):
            # The rank-one update enters as one more weighted step, in row λ.
            self.y[self.size, j] = self.correlation_path[j] / self.sigmas[j]
            self.correlation_path[j] *= sigma_factor
            self.sigmas[j] *= sigma_factor * exp(diagonal_pace * change[j])
        self.row_weights[self.size] = pace * full.rank_one
        cdef double decay = 1.0 - pace * (full.rank_one + full.rank_mu * weighting.total)
        return self.correlation.learn(
            self.y, &self.row_weights[0], self.size + 1, decay, &self.mean_z[0],
            &self.sigmas[0],
        )

    cdef double limit_sigmas(self) noexcept nogil:
        """Clip the sigmas, and return the largest of those that have no floor.

        If all have floors the run cannot converge, and LARGEST_SIGMA is returned.
        """
        cdef double largest = 0.0, floor
        cdef Py_ssize_t j
        for j in range(self.dim):
            floor = self.sigma_floors[j]
            self.sigmas[j] = clamp(self.sigmas[j], floor, LARGEST_SIGMA)
            largest = max(largest, 0.0 if floor else self.sigmas[j])
        return largest or LARGEST_SIGMA

    cdef inline double position(self, Py_ssize_t j) noexcept nogil:
        """Coordinate j of the mean, reflected into the cube."""
        return into_cube(self.mean[j])

    cdef inline void set_mean(self, const double* mean) noexcept nogil:
        copy_row(&self.mean[0], mean, self.dim)

    cdef inline void scale_sigma(self, Py_ssize_t j, double factor) noexcept nogil:
        self.sigmas[j] *= factor

    cdef void shift_position(self, Py_ssize_t j, double shift) noexcept nogil:
        """Move `position(j)` by about `shift`, whichever way it has been reflected."""
        cdef double nudged = into_cube(self.mean[j] + 1e-3 * self.sigmas[j])
        cdef bint is_increasing = nudged > self.position(j)
        self.mean[j] += shift if is_increasing else -shift

    cdef void change_range(
        self, Py_ssize_t j, double position, double old_over_new
    ) noexcept nogil:
        """Adjust to a new range for side j of the cube, with the mean at `position`.

        The sigma keeps its share of the side, and so grows with the range.
        """
        self.mean[j] = out_of_cube(position)
        self.sigma_floors[j] *= old_over_new
