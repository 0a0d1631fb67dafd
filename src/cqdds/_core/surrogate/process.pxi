"""Gaussian process regression of several outputs that share one kernel.

An input z has `ordered` coordinates, followed by categorical ones. The kernel is Matérn
5/2 plus a constant, which stands for an unknown mean:

    k(z, z') = 1 + (1 + s + s² / 3) exp(-s),  s = sqrt(5 r²),
    r² = Σ_ordered (z_j - z'_j)² / ℓ² + Σ_categorical [z_j ≠ z'_j] / ℓ_j².

The m training points have the matrix K = [k(z_i, z_j)] + η I, where the nugget η absorbs
rounding, jitter and noise. An output y has the covariance σ² K, with the maximum
likelihood estimate σ² = yᵀ K⁻¹ y / m. With k the vector of k(z, z_i), the prediction has

    the mean kᵀ α, where α = K⁻¹ y, and the variance σ² (k(z, z) - ‖L⁻¹ k‖²).

Sharing K among the cost and the constraints lets one factorisation serve them all. See
Rasmussen and Williams, "Gaussian processes for machine learning", chapters 2 and 5.
"""

cimport cython
from libc.math cimport sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport exp, square
from cqdds._core.inline.rows cimport (
    add_row,
    add_rows,
    copy_row,
    dot,
    fill_row,
    padded,
    total,
)

import numpy as np

cdef enum:
    # The positions of the hyperparameters' logarithms in their vector.
    LENGTH = 0          # ℓ
    NUGGET = 1          # η
    FIRST_CATEGORY = 2  # each ℓ_j

# k(z, z).
cdef double PRIOR_VARIANCE = 2.0
# The rounding error of a predicted variance, which is added so that it stays positive.
cdef double LEAST_VARIANCE = 2e-15
# Two inputs are the same point if r² is below this.
cdef double SAME_INPUT = 1e-24
# An output whose σ² is below this is constant, and says nothing about the kernel.
cdef double CONSTANT_VARIANCE = 1e-200


@cython.final
cdef class GaussianProcess:
    cdef Py_ssize_t ordered, dim, outputs
    cdef Py_ssize_t stride         # of the matrices below
    cdef Py_ssize_t count          # m. The factor may also hold points without outputs
    cdef double[:, ::1] inputs     # a row for each coordinate, so that loops vectorise
    cdef double[:, ::1] targets    # y, a row for each output
    cdef double[:, ::1] weights    # α, likewise
    cdef double[::1] variances     # σ², likewise
    cdef Cholesky factor
    cdef double nugget
    cdef double[::1] precisions    # 1 / ℓ², for each coordinate
    cdef double[:, ::1] pair_slopes  # dk / d(r²) of training pairs, below the diagonal

    # Between the latest query and each point of the factor: r², k, and dk / d(r²).
    cdef double[::1] distances, covariances, slopes
    cdef double[::1] work, point
    cdef double[:, ::1] laplacian  # see `likelihood_gradient`

    def __init__(
        self, State state, Py_ssize_t ordered, Py_ssize_t dim, Py_ssize_t outputs,
        Py_ssize_t capacity,
    ) -> None:
        self.ordered, self.dim, self.outputs = ordered, dim, outputs
        self.stride = stride = padded(capacity)
        self.inputs = state.matrix(dim, stride)
        self.targets = state.matrix(outputs, stride)
        self.weights = state.matrix(outputs, stride)
        self.variances = state.scratch(outputs)
        self.factor = Cholesky(state, capacity)
        self.precisions = state.scratch(dim)
        self.pair_slopes = state.matrix(capacity, stride)
        self.distances = state.scratch(stride)
        self.covariances, self.slopes = state.scratch(stride), state.scratch(stride)
        self.work, self.point = state.scratch(stride), state.scratch(dim)
        self.laplacian = state.matrix(capacity, stride)

    cdef void set_input(self, Py_ssize_t i, const double* z) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.dim):
            self.inputs[j, i] = z[j]

    cdef void evaluate_kernel(self, const double* z) noexcept nogil:
        """Write `distances`, `covariances` and `slopes`."""
        cdef double* r2 = &self.distances[0]
        cdef double* covariances = &self.covariances[0]
        cdef double* slopes = &self.slopes[0]
        cdef const double* coordinates
        cdef double value, precision, s, decay
        cdef Py_ssize_t i, j, length = padded(self.factor.size)
        fill_row(r2, 0.0, length)
        for j in range(self.dim):
            coordinates, value, precision = &self.inputs[j, 0], z[j], self.precisions[j]
            if j < self.ordered:
                for i in range(length):
                    r2[i] += precision * square(coordinates[i] - value)
            else:
                for i in range(length):
                    r2[i] += precision if coordinates[i] != value else 0.0
        for i in range(length):
            s = sqrt(5.0 * r2[i])
            decay = exp(-s)
            covariances[i] = 1.0 + (1.0 + s + s * s * (1 / 3.0)) * decay
            slopes[i] = (-5 / 6.0) * (1.0 + s) * decay

    cdef void condition_on(self, const double* z) noexcept nogil:
        """Add an input to the factor, which lowers the predicted variance near it.

        After `solve`, this leaves the predicted means as they are. It is then the same as
        observing the predicted mean there (the "kriging believer").
        """
        self.evaluate_kernel(z)
        self.set_input(self.factor.size, z)
        self.factor.append(
            &self.covariances[0], PRIOR_VARIANCE + self.nugget, self.nugget
        )

    cdef void factorise(self, const double* logs) noexcept nogil:
        """Factorise K for the first `count` inputs, with these hyperparameters."""
        cdef Py_ssize_t i, j, position
        self.nugget = exp(logs[NUGGET])
        for j in range(self.dim):
            position = LENGTH if j < self.ordered else FIRST_CATEGORY + j - self.ordered
            self.precisions[j] = exp(-2.0 * logs[position])
        self.factor.size = 0
        for i in range(self.count):
            for j in range(self.dim):
                self.point[j] = self.inputs[j, i]
            self.condition_on(&self.point[0])
            copy_row(&self.pair_slopes[i, 0], &self.slopes[0], i)

    cdef double estimate_variance(self, Py_ssize_t output) noexcept nogil:
        """Return σ² for an output's targets, and leave L⁻¹ y in its `weights`."""
        cdef double* whitened = &self.weights[output, 0]
        copy_row(whitened, &self.targets[output, 0], self.count)
        self.factor.solve_lower(whitened, 0)
        return max(1e-300, dot(whitened, whitened, self.count) / self.count)

    cdef void solve(self) noexcept nogil:
        """Compute σ² and α for each output."""
        cdef Py_ssize_t output
        for output in range(self.outputs):
            self.variances[output] = self.estimate_variance(output)
            self.factor.solve_upper(&self.weights[output, 0], 0)

    cdef double predict(self, const double* z, double* means) noexcept nogil:
        """Write each output's mean, and return the variance in units of σ²."""
        cdef double* k = &self.covariances[0]
        cdef Py_ssize_t output
        self.evaluate_kernel(z)
        for output in range(self.outputs):
            means[output] = dot(k, &self.weights[output, 0], self.count)
        self.factor.solve_lower(k, 0)
        return max(0.0, PRIOR_VARIANCE - dot(k, k, self.factor.size)) + LEAST_VARIANCE

    cdef bint is_query_known(self) noexcept nogil:
        """Whether the input of the latest prediction is in the factor."""
        cdef Py_ssize_t i
        for i in range(self.factor.size):
            if self.distances[i] < SAME_INPUT:
                return True
        return False

    cdef void prediction_gradient(
        self, const double* z, const double* by_means, double by_variance, double* by_z
    ) noexcept nogil:
        """Apply the chain rule to a function of the latest prediction, which was at z.

        Given its derivatives by the means and by the variance, this writes those by the
        ordered coordinates. The variance's derivative by k is -2 K⁻¹ k.
        """
        cdef Py_ssize_t i, j, size = self.factor.size
        cdef double* by_k = &self.covariances[0]  # it holds L⁻¹ k
        self.factor.solve_upper(by_k, 0)
        for i in range(size):
            by_k[i] *= -2.0 * by_variance
        add_rows(
            by_k, self.count, by_means, &self.weights[0, 0], self.outputs, self.stride
        )
        cdef double* by_r2 = &self.work[0]
        for i in range(size):
            by_r2[i] = by_k[i] * self.slopes[i]
        cdef double by_all = total(by_r2, size)
        for j in range(self.ordered):
            by_z[j] = 2.0 * self.precisions[j] * (
                by_all * z[j] - dot(by_r2, &self.inputs[j, 0], size)
            )

    cdef void likelihood_gradient(self, double* by_logs, double* by_map) noexcept nogil:
        """Differentiate minus the log likelihood, summed over the outputs.

        Its differential is tr(W dK) / 2, with W = Σ_outputs (K⁻¹ - α αᵀ / σ²). `by_logs`
        gets the derivatives by the hyperparameters' logarithms. `by_map` gets those by
        the matrix E of a linear map z -> (I + E) z of the ordered coordinates, at E = 0:

            G = Σ_{i<j} a_ij (z_i - z_j)(z_i - z_j)ᵀ,  a_ij = 2 W_ij dk/d(r²) / ℓ².

        That is Zᵀ A Z for the graph Laplacian A of the weights a, which takes m² n
        operations. So learning a full matrix costs no more than learning n length scales.
        """
        cdef Py_ssize_t i, j, k, m = self.count, p = self.ordered
        cdef double* w = &self.work[0]
        cdef double by_r2, a
        fill_row(by_logs, 0.0, FIRST_CATEGORY + self.dim - p)
        for i in range(m):
            self.laplacian[i, i] = 0.0
        for i in range(m):
            self.write_row_of_w(i, w)
            by_logs[NUGGET] += 0.5 * w[i] * self.nugget
            for j in range(i + 1, m):
                by_r2 = w[j] * self.pair_slopes[j, i]
                a = 2.0 * by_r2 * self.precisions[0]
                self.laplacian[i, j] = self.laplacian[j, i] = -a
                self.laplacian[i, i] += a
                self.laplacian[j, j] += a
                for k in range(p, self.dim):
                    if self.inputs[k, i] != self.inputs[k, j]:
                        by_logs[FIRST_CATEGORY + k - p] -= 2 * by_r2 * self.precisions[k]
        for j in range(p):
            fill_row(w, 0.0, m)
            add_rows(w, m, &self.inputs[j, 0], &self.laplacian[0, 0], m, self.stride)
            for k in range(j + 1):
                by_map[j * p + k] = by_map[k * p + j] = dot(w, &self.inputs[k, 0], m)
            # Enlarging ℓ is the same as shrinking all the ordered coordinates.
            by_logs[LENGTH] -= by_map[j * p + j]

    cdef void write_row_of_w(self, Py_ssize_t i, double* w) noexcept nogil:
        """Write row i of W, from the diagonal on."""
        cdef Py_ssize_t j, output, varying = 0
        for output in range(self.outputs):
            if self.variances[output] > CONSTANT_VARIANCE:
                varying += 1
        self.factor.inverse_row(i, w)
        for j in range(i, self.count):
            w[j] *= varying
        for output in range(self.outputs):
            add_row(
                w + i, -self.weights[output, i] / self.variances[output],
                &self.weights[output, i], self.count - i,
            )


def regression(inputs, targets, logs, query, Py_ssize_t ordered) -> dict:
    """Fit a process and predict at one point, so that tests can check the formulas."""
    count, dim = np.shape(inputs)
    outputs = len(targets)
    cdef GaussianProcess process = GaussianProcess(
        State(None, False), ordered, dim, outputs, count
    )
    cdef double[::1] theta = np.array(logs, float), z = np.array(query, float)
    cdef double[::1] by_logs = np.zeros(len(logs)), by_map = np.zeros(dim * dim)
    cdef double[::1] means = np.zeros(outputs), ones = np.ones(outputs)
    cdef double[::1] by_z = np.zeros(dim)
    np.asarray(process.inputs)[:, :count] = np.transpose(inputs)
    np.asarray(process.targets)[:, :count] = targets
    process.count = count
    process.factorise(&theta[0])
    process.solve()
    process.likelihood_gradient(&by_logs[0], &by_map[0])
    variance = process.predict(&z[0], &means[0])
    process.prediction_gradient(&z[0], &ones[0], 1.0, &by_z[0])
    return {
        "means": np.asarray(means),
        "variance": variance,
        "gradient of their sum": np.asarray(by_z)[:ordered],
        "by logs": np.asarray(by_logs),
        "by map": np.asarray(by_map)[:ordered * ordered].reshape(ordered, ordered),
    }
