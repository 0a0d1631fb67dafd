"""How the variables move together: a linear map from independent steps z to steps y.

The size of each variable's step is not kept here, but in the search's `spreads`.
"""

cimport cython
from libc.math cimport sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport log
from cqdds._core.inline.rows cimport add_rows, copy_row, dot, fill_row, padded


cdef Shape shape_for(State state, Py_ssize_t dim, Py_ssize_t capacity):
    """A full matrix costs dim² for each point, which is too much past 100."""
    return FullShape(state, dim, capacity) if dim <= 100 else LimitedShape(state, dim)


cdef class Shape:
    """No correlation at all. Rows are `width` long, with zeros past `dim`."""

    def __init__(self, State state, Py_ssize_t dim) -> None:
        self.dim, self.width = dim, padded(dim)
        state.real("shape.thinnest", &self.thinnest, 1.0)

    cdef void reset(self) noexcept nogil:
        self.thinnest = 1.0

    cdef void apply(self, const double* z, double* y) noexcept nogil:
        copy_row(y, z, self.dim)

    cdef void undo(self, double* y) noexcept nogil:
        """Turn y back into z. Only a full shape can."""

    cdef bint learn(
        self, double[:, ::1] steps, const double* weights, Py_ssize_t count,
        double decay, const double* shift, double* spreads,
    ) noexcept nogil:
        """Learn from weighted steps y, or from `shift`, the selected mean of z.

        Any change in a variable's spread is handed on to `spreads`. Return False if
        the shape has become too thin to go on.
        """
        return True


@cython.final
cdef class FullShape(Shape):
    """A correlation matrix and its Cholesky factor, both as upper triangles."""

    cdef double[:, ::1] correlation, factor
    cdef double[::1] column, inverse_spreads
    cdef double staleness  # how far the matrix has moved since it was factorised

    def __init__(self, State state, Py_ssize_t dim, Py_ssize_t capacity) -> None:
        Shape.__init__(self, state, dim)
        self.correlation = state.reals("shape.correlation", (dim, self.width))
        self.factor = state.reals("shape.factor", (dim, self.width))
        state.real("shape.staleness", &self.staleness, 0.0)
        self.column = state.scratch(max(dim, capacity + 1))
        self.inverse_spreads = state.scratch(self.width)

    cdef void reset(self) noexcept nogil:
        cdef Py_ssize_t i
        self.thinnest, self.staleness = 1.0, 0.0
        fill_row(&self.correlation[0, 0], 0.0, self.dim * self.width)
        fill_row(&self.factor[0, 0], 0.0, self.dim * self.width)
        for i in range(self.dim):
            self.correlation[i, i] = self.factor[i, i] = 1.0

    cdef void apply(self, const double* z, double* y) noexcept nogil:
        cdef Py_ssize_t block, first
        fill_row(y, 0.0, self.width)
        for block in range(self.width >> 3):
            first = 8 * block
            add_rows(
                y + first, self.width - first, z + first, &self.factor[first, first],
                min(8, self.dim - first), self.width,
            )

    cdef void undo(self, double* y) noexcept nogil:
        cdef Py_ssize_t i, j
        for i in range(self.dim):
            y[i] /= self.factor[i, i]
            for j in range(i + 1, self.dim):
                y[j] -= y[i] * self.factor[i, j]

    cdef bint learn(
        self, double[:, ::1] steps, const double* weights, Py_ssize_t count,
        double decay, const double* shift, double* spreads,
    ) noexcept nogil:
        cdef Py_ssize_t i, j, row, first
        for i in range(self.dim):
            first = i & ~7
            for row in range(count):
                self.column[row] = weights[row] * steps[row, i]
            for j in range(first, self.width):
                self.correlation[i, j] *= decay
            add_rows(
                &self.correlation[i, first], self.width - first, &self.column[0],
                &steps[0, first], count, self.width,
            )
        for row in range(count):
            self.staleness += max(0.0, weights[row])
        if self.staleness * self.dim < 0.5:
            return True
        self.staleness = 0.0
        return self.normalise(spreads) and self.factorise()

    cdef bint normalise(self, double* spreads) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef double spread
        for i in range(self.dim):
            if not self.correlation[i, i] > 0:
                return False
            spread = sqrt(self.correlation[i, i])
            spreads[i] *= spread
            self.inverse_spreads[i] = 1.0 / spread
        for i in range(self.dim):
            spread = self.inverse_spreads[i]
            for j in range(i & ~7, self.width):
                self.correlation[i, j] *= spread * self.inverse_spreads[j]
        return True

    cdef bint factorise(self) noexcept nogil:
        cdef Py_ssize_t i, j, first
        cdef double inverse
        self.thinnest = 1.0
        for i in range(self.dim):
            first = i & ~7
            for j in range(i):
                self.column[j] = -self.factor[j, i]
            copy_row(
                &self.factor[i, first], &self.correlation[i, first], self.width - first
            )
            add_rows(
                &self.factor[i, first], self.width - first, &self.column[0],
                &self.factor[0, first], i, self.width,
            )
            if not self.factor[i, i] > 1e-15:
                return False
            inverse = 1.0 / sqrt(self.factor[i, i])
            for j in range(first, self.width):
                self.factor[i, j] *= inverse if j >= i else 0.0
            self.thinnest = min(self.thinnest, self.factor[i, i])
        return True


@cython.final
cdef class LimitedShape(Shape):
    """A few directions of recent progress, each averaged over a different span.

    This is the rule of LM-MA-ES (Loshchilov, Glasmachers and Beyer).
    """

    cdef double[:, ::1] directions

    def __init__(self, State state, Py_ssize_t dim) -> None:
        Shape.__init__(self, state, dim)
        self.directions = state.reals("shape.directions", (12, dim))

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
        double decay, const double* shift, double* spreads,
    ) noexcept nogil:
        cdef double rate = min(1.0, (4.0 + 3.0 * log(self.dim)) / self.dim), gain
        cdef Py_ssize_t i, j
        for i in range(self.directions.shape[0]):
            gain = sqrt(rate * (2.0 - rate))
            for j in range(self.dim):
                self.directions[i, j] += gain * shift[j] - rate * self.directions[i, j]
            rate /= 4.0
        return True
