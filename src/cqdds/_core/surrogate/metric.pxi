"""The coordinates in which the surrogate search measures distance.

A point x has the offset u = (x - centre) / scales, with the variables reordered: first
the reals, then the integers, and last the categories. Reals and integers are "ordered".
Their coordinates are z = T u, for a matrix T of determinant 1 that is learned with the
Gaussian process. T plays the part of the square root of a Hessian, or of CMA-ES's inverse
covariance: it makes a narrow, rotated valley round. The kernel and the trust region both
use it. A categorical coordinate is only ever compared for equality.
"""

cimport cython
from libc.math cimport INFINITY

from cqdds._core.base cimport State
from cqdds._core.inline.dense cimport (
    add_outer,
    factorise_nearest,
    solve_lower,
    solve_upper,
)
from cqdds._core.inline.maths cimport clamp, exp, log
from cqdds._core.inline.rows cimport add_rows, copy_row, dot, fill_row
from cqdds._core.schedule cimport Domain

# Where points are ranked by distance, a different category adds this to the square.
cdef double CATEGORY_DISTANCE = 0.1


@cython.final
cdef class Metric:
    cdef Py_ssize_t dim, reals, ordered
    cdef Py_ssize_t[::1] variables   # the variable behind each element of an offset
    cdef double[::1] centre, scales  # in the variables' own order
    cdef double[::1] transform       # T
    cdef double[::1] gram, factor    # Tᵀ T and its Cholesky factor, after `refresh`
    cdef double[::1] matrix, matrix_factor, offset  # workspace

    def __init__(self, State state, Domain domain) -> None:
        cdef Py_ssize_t j, k
        self.dim = dim = domain.dim
        reals = [j for j in range(dim) if not domain.is_integer[j]]
        categories = [j for j in range(dim) if domain.is_categorical[j]]
        integers = [j for j in range(dim) if j not in reals and j not in categories]
        self.reals, self.ordered = len(reals), len(reals) + len(integers)
        self.variables = state.index_scratch(dim)
        for k, j in enumerate(reals + integers + categories):
            self.variables[k] = j
        self.centre, self.scales = state.row("centre", dim), state.row("scales", dim)
        self.transform = state.row("transform", dim * dim)
        self.gram, self.factor = state.scratch(dim * dim), state.scratch(dim * dim)
        self.matrix = state.scratch(dim * dim)
        self.matrix_factor = state.scratch(dim * dim)
        self.offset = state.scratch(dim)

    cdef void reset(self) noexcept nogil:
        """Make T the identity."""
        cdef Py_ssize_t k, p = self.ordered
        fill_row(&self.transform[0], 0.0, p * p)
        for k in range(p):
            self.transform[k * p + k] = 1.0

    cdef void refresh(self) noexcept nogil:
        """Compute `gram` and `factor` from T."""
        cdef Py_ssize_t k, p = self.ordered
        cdef const double* row
        fill_row(&self.gram[0], 0.0, p * p)
        for k in range(p):
            row = &self.transform[k * p]
            add_outer(&self.gram[0], 1.0, row, row, p)
        factorise_nearest(&self.factor[0], &self.gram[0], p)

    cdef void deform(self, const double* change) noexcept nogil:
        """T <- (I + E) T for the matrix E in `change`, rescaled to a determinant of 1."""
        cdef Py_ssize_t k, p = self.ordered
        cdef double log_determinant = 0.0
        copy_row(&self.matrix[0], &self.transform[0], p * p)
        for k in range(p):
            add_rows(&self.transform[k * p], p, change + k * p, &self.matrix[0], p, p)
        self.refresh()
        for k in range(p):
            log_determinant += log(self.factor[k * p + k])
        cdef double scale = exp(-log_determinant / p)
        for k in range(p * p):
            self.transform[k] *= scale

    cdef void write_anisotropy(self, double* out) noexcept nogil:
        """Write (C - I)(C + I)⁻¹ = I - 2 (C + I)⁻¹, where C = T Tᵀ.

        This is tanh(log(C) / 2). It is 0 for an isotropic metric, and is bounded.
        """
        cdef Py_ssize_t i, j, p = self.ordered
        cdef double* row
        for i in range(p):
            for j in range(i + 1):
                self.matrix[i * p + j] = dot(
                    &self.transform[i * p], &self.transform[j * p], p
                )
            self.matrix[i * p + i] += 1.0
        factorise_nearest(&self.matrix_factor[0], &self.matrix[0], p)
        for i in range(p):
            row = out + i * p
            fill_row(row, 0.0, p)
            row[i] = -2.0
            solve_lower(&self.matrix_factor[0], row, p)
            solve_upper(&self.matrix_factor[0], row, p)
            row[i] += 1.0

    cdef void point_to_offset(self, const double* x, double* u) noexcept nogil:
        cdef Py_ssize_t k, j
        for k in range(self.dim):
            j = self.variables[k]
            u[k] = (x[j] - self.centre[j]) / self.scales[j]

    cdef void offset_to_point(self, const double* u, double* x) noexcept nogil:
        cdef Py_ssize_t k, j
        for k in range(self.dim):
            j = self.variables[k]
            x[j] = self.centre[j] + u[k] * self.scales[j]

    cdef void offset_to_input(
        self, const double* u, double factor, double* z
    ) noexcept nogil:
        """z = factor · T u, followed by the categories as they are."""
        cdef Py_ssize_t k, p = self.ordered
        for k in range(p):
            z[k] = factor * dot(&self.transform[k * p], u, p)
        copy_row(z + p, u + p, self.dim - p)

    cdef void point_to_input(
        self, const double* x, double factor, double* z
    ) noexcept nogil:
        self.point_to_offset(x, &self.offset[0])
        self.offset_to_input(&self.offset[0], factor, z)

    cdef void pull_back(self, const double* by_z, double* by_u) noexcept nogil:
        """Convert a gradient by z into one by u, which is Tᵀ times it."""
        cdef Py_ssize_t p = self.ordered
        fill_row(by_u, 0.0, p)
        add_rows(by_u, p, by_z, &self.transform[0], p, p)

    cdef double squared_distance(
        self, const double* z, const double* other
    ) noexcept nogil:
        """Between two inputs. NULL stands for the centre."""
        cdef double difference, squares = 0.0
        cdef Py_ssize_t k
        for k in range(self.dim):
            difference = z[k] if other == NULL else z[k] - other[k]
            if k < self.ordered:
                squares += difference * difference
            elif difference != 0:
                squares += CATEGORY_DISTANCE
        return squares if squares == squares else INFINITY

    cdef double squared_step(self, const double* u, double* z) noexcept nogil:
        """The squared length of an offset for the trust region, whose z is also written.

        Each integer may move by 1 for free, or a small region would freeze it. Categories
        do not count.
        """
        cdef Py_ssize_t k
        cdef double unit
        copy_row(&self.offset[0], u, self.dim)
        for k in range(self.reals, self.ordered):
            unit = 1.0 / self.scales[self.variables[k]]
            self.offset[k] -= clamp(u[k], -unit, unit)
        self.offset_to_input(&self.offset[0], 1.0, z)
        return dot(z, z, self.ordered)

    cdef bint changes_category(self, const double* u) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.ordered, self.dim):
            if u[k] != 0:
                return True
        return False

    cdef void shape_draw(self, double* u) noexcept nogil:
        """Turn standard normal draws into an offset whose z is standard normal."""
        solve_upper(&self.factor[0], u, self.ordered)
