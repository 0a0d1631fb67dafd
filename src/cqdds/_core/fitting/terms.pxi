"""Residuals as a sum of terms, whose heights are solved for: variable projection.

With the other parameters held, the residuals are a free term plus a column for each
linear parameter (Golub and Pereyra, 1973). Column k is the change that one step of
parameter k makes from its anchor, and the free term, at the anchors, is number `dim`.
"""

cimport cython
from libc.math cimport INFINITY, NAN

from cqdds._core.schedule cimport Context
from cqdds._core.base cimport State
from cqdds._core.inline.dense cimport factorise, solve_lower, solve_upper
from cqdds._core.inline.maths cimport clamp, square
from cqdds._core.inline.rows cimport add_row, copy_row, dot, fill_row, total

# The diagonal is raised by this share, so that equal terms share their height.
cdef double RIDGE = 1e-10
# A column whose square is under this share of the free term's is taken to be zero.
cdef double FAINT = 1e-16


@cython.final
cdef class Terms:
    def __init__(self, State state, Context context) -> None:
        cdef Py_ssize_t dim = context.domain.dim, size = context.residuals
        self.domain, self.loss = context.domain, context.loss
        self.dim, self.size = dim, size
        self.anchors, self.steps = state.row("anchors", dim), state.row("steps", dim)
        self.depends = state.reals("depends", (dim, dim + 1))
        self.rows = state.reals("rows", (2 * (dim + 1), size))
        self.sources = state.index_scratch(dim + 1)
        self.unknowns = state.index_scratch(dim + 1)
        self.heights, self.solution = state.scratch(dim), state.scratch(dim)
        self.gram, self.factor = state.scratch(dim * dim), state.scratch(dim * dim)
        self.residuals = state.scratch(size)
        if self.loss.robust is not None:
            self.weights, self.weighted = state.scratch(size), state.scratch(size)

    cdef inline bint is_term(self, Py_ssize_t k) noexcept nogil:
        return k == self.dim or self.steps[k] != 0

    cdef inline double* result(self, Py_ssize_t place) noexcept nogil:
        return &self.rows[self.dim + 1 + place, 0]

    cdef bint changes(self, const double* chosen, Py_ssize_t k) noexcept nogil:
        """Whether any of the chosen parameters changes term k."""
        cdef Py_ssize_t j
        for j in range(self.dim):
            if chosen[j] and self.depends[j, k]:
                return True
        return False

    cdef Py_ssize_t list_terms(
        self, const double* chosen, Py_ssize_t* listed
    ) noexcept nogil:
        """Those to evaluate after the chosen parameters change, or with NULL all."""
        cdef Py_ssize_t k, count = 0
        cdef bint is_all = chosen == NULL or self.changes(chosen, self.dim)
        for k in range(self.dim + 1):
            if self.is_term(k) and (is_all or self.changes(chosen, k)):
                listed[count] = k
                count += 1
        return count

    cdef void write_probe(self, Py_ssize_t k, double* x) noexcept nogil:
        """Set the linear parameters of x to show term k."""
        cdef Py_ssize_t j
        for j in range(self.dim):
            if self.steps[j]:
                x[j] = self.anchors[j] + self.steps[j] * (j == k)

    cdef void take_probes(
        self, const Py_ssize_t* listed, Py_ssize_t count, Py_ssize_t first
    ) noexcept nogil:
        """Turn the results from `first` on into the listed terms, and solve with them."""
        cdef Py_ssize_t i
        for i in range(self.dim + 1):
            self.sources[i] = i if self.is_term(i) else -1
        for i in range(count):
            self.sources[listed[i]] = self.dim + 1 + first + i
        cdef const double* free = &self.rows[self.sources[self.dim], 0]
        for i in range(count):
            if listed[i] < self.dim:
                add_row(self.result(first + i), -1.0, free, self.size)

    cdef void keep(
        self, const Py_ssize_t* listed, Py_ssize_t count, Py_ssize_t first
    ) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            copy_row(&self.rows[listed[i], 0], self.result(first + i), self.size)

    cdef void leave_out(self, const double* chosen) noexcept nogil:
        """Solve without the columns that the chosen parameters change."""
        cdef Py_ssize_t k
        for k in range(self.dim):
            if self.changes(chosen, k):
                self.sources[k] = -1

    cdef double solve(self) noexcept nogil:
        """Return the cost. A robust one gets a round of reweighting."""
        if not self.solve_within_bounds(False):
            return INFINITY
        if self.loss.robust is not None:
            self.loss.weigh(
                &self.residuals[0], self.size, &self.weights[0], &self.weighted[0]
            )
            if not self.solve_within_bounds(True):
                return INFINITY
        cdef double cost = self.loss.cost(&self.residuals[0], self.size)
        return cost if cost < INFINITY else INFINITY

    cdef void write_solution(self, double* x) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.dim):
            if self.steps[k]:
                x[k] = self.anchors[k] + self.heights[k] * self.steps[k]

    cdef double variation(self) noexcept nogil:
        """A fixed free term is the data. Its squares about its mean, or else NaN."""
        cdef const double* free = &self.rows[self.dim, 0]
        cdef double mean = total(free, self.size) / self.size, squares = 0.0
        cdef Py_ssize_t i
        for i in range(self.dim):
            if self.depends[i, self.dim]:
                return NAN
        for i in range(self.size):
            squares += square(free[i] - mean)
        return squares

    cdef inline const double* column(self, Py_ssize_t k) noexcept nogil:
        return &self.rows[self.sources[k], 0]

    cdef bint solve_within_bounds(self, bint is_weighted) noexcept nogil:
        """A height that passes a bound is held there, and the rest are solved again."""
        cdef const double* free = self.column(self.dim)
        cdef double value, held, faint = FAINT * dot(free, free, self.size)
        cdef Py_ssize_t i, k, count = 0, left
        copy_row(&self.residuals[0], free, self.size)
        fill_row(&self.heights[0], 0.0, self.dim)
        for k in range(self.dim):
            if self.sources[k] >= 0:
                self.unknowns[count] = k
                count += not dot(self.column(k), self.column(k), self.size) <= faint
        while count:
            if not self.solve_freely(count, is_weighted):
                return False
            left = 0
            for i in range(count):
                k = self.unknowns[i]
                value = self.anchors[k] + self.solution[i] * self.steps[k]
                held = clamp(value, self.domain.low[k], self.domain.high[k])
                self.heights[k] = (held - self.anchors[k]) / self.steps[k]
                if held == value:
                    self.unknowns[left] = k
                    left += 1
                else:
                    self.add_term(k)
            if left == count:
                break
            count = left
        for i in range(count):
            self.add_term(self.unknowns[i])
        return True

    cdef inline void add_term(self, Py_ssize_t k) noexcept nogil:
        add_row(&self.residuals[0], self.heights[k], self.column(k), self.size)

    cdef bint solve_freely(self, Py_ssize_t count, bint is_weighted) noexcept nogil:
        """The normal equations, for the heights that best cancel `residuals`."""
        cdef const double* column
        cdef Py_ssize_t i, j
        for i in range(count):
            column = self.column(self.unknowns[i])
            if is_weighted:
                for j in range(self.size):
                    self.weighted[j] = self.weights[j] * column[j]
                column = &self.weighted[0]
            self.solution[i] = -dot(column, &self.residuals[0], self.size)
            for j in range(i + 1):
                self.gram[i * count + j] = dot(
                    column, self.column(self.unknowns[j]), self.size
                )
        if not factorise(&self.factor[0], &self.gram[0], count, RIDGE):
            return False
        solve_lower(&self.factor[0], &self.solution[0], count)
        solve_upper(&self.factor[0], &self.solution[0], count)
        return True
