"""The correlations that CMA-ES learns: a linear map from independent steps z to steps y.

The covariance matrix is kept as D C D, where D = diag(sigmas) belongs to the caller and
C, kept here, is a correlation matrix. There are two forms of C:

- `FullCorrelation` stores C and its Cholesky factor R, with C = RᵀR and y = Rᵀz.
- `LowRankCorrelation` stores a few directions, and takes O(n) time for each point.

Rows are padded with zeros to a multiple of 8, the widest vector, so that loops have no
remainder. For the same reason, work on row i of a triangle starts at column i & ~7.
"""

cimport cython
from libc.math cimport sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport log
from cqdds._core.inline.rows cimport add_rows, copy_row, dot, fill_row, padded

# A full matrix takes O(n²) time for each point, which is too much above this n.
cdef Py_ssize_t MOST_FOR_FULL_MATRIX = 100
# C is factorised again once n times the sum of the positive weights of the updates since
# the last factorisation reaches this. It keeps the O(n³) work to O(n²) for each point.
cdef double REFACTORISING_THRESHOLD = 0.5
# C counts as singular if a pivot of its factorisation is no larger than this.
cdef double SMALLEST_PIVOT = 1e-15
# The number of directions in the low-rank form.
cdef Py_ssize_t LOW_RANK = 12


cdef class Correlation:
    """The interface of the two forms. Its fields are in population.pxd."""

    def __init__(self, State state, Py_ssize_t dim) -> None:
        self.dim = dim
        self.padded_dim = padded(dim)
        state.real("correlation.shortest_axis", &self.shortest_axis, 1.0)

    cdef void reset(self) noexcept nogil:
        """Return to the identity matrix."""

    cdef void apply(self, const double* z, double* y) noexcept nogil:
        """Write the correlated step y for the independent step z."""

    cdef bint learn(
        self, double[:, ::1] steps, const double* weights, Py_ssize_t count,
        double decay, const double* mean_z, double* sigmas,
    ) noexcept nogil:
        """Update C from one generation, and return False if it has become singular.

        The full form sets C to decay C + Σ wᵢ yᵢ yᵢᵀ over the first `count` rows yᵢ of
        `steps`. When it restores C's unit diagonal, it rescales `sigmas` so that D C D is
        unchanged. The low-rank form uses only `mean_z`, the weighted mean of the selected
        z, normalised to variance 1.
        """
        return True


@cython.final
cdef class FullCorrelation(Correlation):
    cdef double[:, ::1] matrix, factor  # C and R, as upper triangles
    cdef double staleness  # the sum of the positive weights since R was computed
    cdef double[::1] coefficients, inverse_scales  # workspace

    def __init__(self, State state, Py_ssize_t dim, Py_ssize_t capacity) -> None:
        Correlation.__init__(self, state, dim)
        self.matrix = state.reals("correlation.matrix", (dim, self.padded_dim))
        self.factor = state.reals("correlation.factor", (dim, self.padded_dim))
        state.real("correlation.staleness", &self.staleness, 0.0)
        self.coefficients = state.scratch(max(dim, capacity + 1))
        self.inverse_scales = state.scratch(self.padded_dim)

    cdef void reset(self) noexcept nogil:
        cdef Py_ssize_t i
        self.shortest_axis = 1.0
        self.staleness = 0.0
        fill_row(&self.matrix[0, 0], 0.0, self.dim * self.padded_dim)
        fill_row(&self.factor[0, 0], 0.0, self.dim * self.padded_dim)
        for i in range(self.dim):
            self.matrix[i, i] = self.factor[i, i] = 1.0

    cdef void apply(self, const double* z, double* y) noexcept nogil:
        cdef Py_ssize_t block, first, stride = self.padded_dim
        fill_row(y, 0.0, stride)
        for block in range(stride >> 3):
            first = 8 * block
            add_rows(
                y + first, stride - first, z + first, &self.factor[first, first],
                min(8, self.dim - first), stride,
            )

    cdef bint learn(
        self, double[:, ::1] steps, const double* weights, Py_ssize_t count,
        double decay, const double* mean_z, double* sigmas,
    ) noexcept nogil:
        cdef Py_ssize_t i, j, row, first
        for i in range(self.dim):
            first = i & ~7
            for row in range(count):
                self.coefficients[row] = weights[row] * steps[row, i]
            for j in range(first, self.padded_dim):
                self.matrix[i, j] *= decay
            add_rows(
                &self.matrix[i, first], self.padded_dim - first, &self.coefficients[0],
                &steps[0, first], count, self.padded_dim,
            )
        for row in range(count):
            self.staleness += max(0.0, weights[row])
        if self.staleness * self.dim < REFACTORISING_THRESHOLD:
            return True
        self.staleness = 0.0
        return self.normalise(sigmas) and self.factorise()

    cdef bint normalise(self, double* sigmas) noexcept nogil:
        """Move C's diagonal into `sigmas`. Return False unless it is positive."""
        cdef Py_ssize_t i, j
        cdef double scale
        for i in range(self.dim):
            if not self.matrix[i, i] > 0:
                return False
            scale = sqrt(self.matrix[i, i])
            sigmas[i] *= scale
            self.inverse_scales[i] = 1.0 / scale
        for i in range(self.dim):
            scale = self.inverse_scales[i]
            for j in range(i & ~7, self.padded_dim):
                self.matrix[i, j] *= scale * self.inverse_scales[j]
        return True

    cdef bint factorise(self) noexcept nogil:
        """Compute R by Cholesky's method, row by row. Return False if C is singular."""
        cdef Py_ssize_t i, j, first, stride = self.padded_dim
        cdef double inverse
        self.shortest_axis = 1.0
        for i in range(self.dim):
            first = i & ~7
            for j in range(i):
                self.coefficients[j] = -self.factor[j, i]
            copy_row(&self.factor[i, first], &self.matrix[i, first], stride - first)
            add_rows(
                &self.factor[i, first], stride - first, &self.coefficients[0],
                &self.factor[0, first], i, stride,
            )
            if not self.factor[i, i] > SMALLEST_PIVOT:
                return False
            inverse = 1.0 / sqrt(self.factor[i, i])
            for j in range(first, stride):
                self.factor[i, j] *= inverse if j >= i else 0.0
            self.shortest_axis = min(self.shortest_axis, self.factor[i, i])
        return True


@cython.final
cdef class LowRankCorrelation(Correlation):
    """The rule of LM-MA-ES (Loshchilov, Glasmachers and Beyer, 2019).

    Direction mᵢ is an evolution path of `mean_z` with the rate (4 + 3 ln n) / (4ⁱ n), so
    each remembers four times as long as the one before. A step is stretched along each in
    turn: y ← (1 - cᵢ) y + cᵢ mᵢ (mᵢ · y), with cᵢ = 1 / (1.5ⁱ n).
    """

    cdef double[:, ::1] directions

    def __init__(self, State state, Py_ssize_t dim) -> None:
        Correlation.__init__(self, state, dim)
        self.directions = state.reals("correlation.directions", (LOW_RANK, dim))

    cdef void reset(self) noexcept nogil:
        fill_row(&self.directions[0, 0], 0.0, self.directions.shape[0] * self.dim)

    cdef void apply(self, const double* z, double* y) noexcept nogil:
        cdef double rate = 1.0 / self.dim, along
        cdef Py_ssize_t i, j
        copy_row(y, z, self.dim)
        for i in range(self.directions.shape[0]):
            along = rate * dot(&self.directions[i, 0], y, self.dim)
            for j in range(self.dim):
                y[j] = (1.0 - rate) * y[j] + along * self.directions[i, j]
            rate /= 1.5

    cdef bint learn(
        self, double[:, ::1] steps, const double* weights, Py_ssize_t count,
        double decay, const double* mean_z, double* sigmas,
    ) noexcept nogil:
        cdef double rate = min(1.0, (4.0 + 3.0 * log(self.dim)) / self.dim), gain
        cdef Py_ssize_t i, j
        for i in range(self.directions.shape[0]):
            gain = sqrt(rate * (2.0 - rate))
            for j in range(self.dim):
                self.directions[i, j] += gain * mean_z[j] - rate * self.directions[i, j]
            rate /= 4.0
        return True


cdef Correlation full_correlation(State state, Py_ssize_t dim, Py_ssize_t capacity):
    """Return the full form, for updates from up to `capacity` points and one path."""
    return FullCorrelation(state, dim, capacity)


cdef Correlation correlation_for(State state, Py_ssize_t dim, Py_ssize_t capacity):
    """Return the form that suits `dim` variables and up to `capacity` points."""
    if dim <= MOST_FOR_FULL_MATRIX:
        return full_correlation(state, dim, capacity)
    return LowRankCorrelation(state, dim)
