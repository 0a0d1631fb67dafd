"""Variable projection: solve for the linear parameters, given the nonlinear ones.

Many models are linear in some parameters, such as the heights of peaks. With the
nonlinear parameters p held, the residuals are then (Golub and Pereyra, 1973)

    r(a, p) = b(p) + sum_k c_k t_k(p),    where a_k = anchor_k + c_k step_k,

and the best coefficients c follow from linear least squares. The model is a black box, so
its terms are measured by probes. The base term b is the residuals with every linear
parameter a_k at its anchor, which is 0 if the bounds allow. Term t_k is the change in the
residuals when a_k alone moves by its step.

Term k has the index of its linear parameter, and the base term has the index `dim`. When
some nonlinear parameters move, only the terms that depend on them are probed again.
`LinearityTest` finds which parameters are linear, and on what each term depends.

A caller writes probes with `write_probe`, hands their residuals to `record`, chooses the
terms with `use_probes` or `use_stored_terms`, and then calls `solve`.
"""

cimport cython
from libc.math cimport INFINITY, NAN

from cqdds._core.base cimport State
from cqdds._core.engine cimport Loss
from cqdds._core.inline.dense cimport factorise, solve_lower, solve_upper
from cqdds._core.inline.maths cimport clamp, square
from cqdds._core.inline.rows cimport add_row, copy_row, dot, fill_row, total
from cqdds._core.schedule cimport Context, Domain

# The diagonal of the normal equations is raised by this share, so that identical terms
# divide their coefficient equally.
cdef double PROJECTION_RIDGE = 1e-10
# A term is treated as zero if its squares are at most this share of the base term's.
cdef double NEGLIGIBLE_TERM = 1e-16

cdef enum:
    LEFT_OUT = -1  # in `sources`: the term takes no part in the solve


@cython.final
cdef class VariableProjection:
    cdef Domain domain
    cdef Loss loss
    cdef Py_ssize_t dim, size  # the numbers of parameters and of residuals

    # The structure of the model.
    cdef Py_ssize_t[::1] linear      # whether each parameter is linear
    cdef double[::1] anchors, steps  # of the linear parameters
    cdef double[:, ::1] depends      # [j, k] is 1 if term k depends on parameter j

    # The first dim + 1 rows are the stored terms, at the caller's current point. The
    # other dim + 1 are the results of the latest batch of evaluations.
    cdef double[:, ::1] rows

    # One solve: the row that holds each term, and the solution c with its residuals.
    cdef Py_ssize_t[::1] sources
    cdef double[::1] coefficients, residuals

    # Workspace.
    cdef Py_ssize_t[::1] unknowns  # the terms whose coefficients are not yet held
    cdef double[::1] gram, factor, solution
    cdef double[::1] weights, weighted  # only for a robust loss

    def __init__(self, State state, Context context) -> None:
        cdef Py_ssize_t dim = context.domain.dim, size = context.residuals
        self.domain, self.loss = context.domain, context.loss
        self.dim, self.size = dim, size
        self.linear = state.index_row("linear", dim, 2)
        self.anchors, self.steps = state.row("anchors", dim), state.row("steps", dim)
        self.depends = state.reals("depends", (dim, dim + 1))
        self.rows = state.reals("rows", (2 * (dim + 1), size))
        self.sources = state.index_scratch(dim + 1)
        self.coefficients = state.scratch(dim)
        self.residuals = state.scratch(size)
        self.unknowns = state.index_scratch(dim + 1)
        self.gram, self.factor = state.scratch(dim * dim), state.scratch(dim * dim)
        self.solution = state.scratch(dim)
        if self.loss.robust is not None:
            self.weights, self.weighted = state.scratch(size), state.scratch(size)

    cdef void reset(self) noexcept nogil:
        """Treat all parameters as nonlinear, so that the base term is the only term."""
        cdef Py_ssize_t j
        fill_row(&self.depends[0, 0], 0.0, self.dim * (self.dim + 1))
        for j in range(self.dim):
            self.linear[j] = False
            self.depends[j, self.dim] = self.domain.low[j] < self.domain.high[j]

    cdef void mark_linear(self, Py_ssize_t j, double anchor, double step) noexcept nogil:
        self.linear[j] = True
        self.anchors[j], self.steps[j] = anchor, step
        self.depends[j, self.dim] = False

    cdef void set_dependence(
        self, Py_ssize_t j, Py_ssize_t term, bint is_dependent
    ) noexcept nogil:
        self.depends[j, term] = is_dependent

    cdef inline bint is_term(self, Py_ssize_t k) noexcept nogil:
        return k == self.dim or self.linear[k]

    cdef bint depends_on_any(self, Py_ssize_t term, const double* mask) noexcept nogil:
        """Whether a term depends on any of the parameters that `mask` marks."""
        cdef Py_ssize_t j
        for j in range(self.dim):
            if mask[j] and self.depends[j, term]:
                return True
        return False

    cdef inline double dependent_terms(self, Py_ssize_t j) noexcept nogil:
        """The number of terms that depend on parameter j."""
        return total(&self.depends[j, 0], self.dim + 1)

    cdef Py_ssize_t list_terms(
        self, const double* moved, const double* absent, Py_ssize_t* terms
    ) noexcept nogil:
        """List and count the terms to probe when the parameters marked in `moved` move.

        If that is NULL, list all. The terms that `leave_out(absent)` would omit are not
        listed, unless `absent` is NULL.
        """
        cdef Py_ssize_t k, count = 0
        for k in range(self.dim + 1):
            if absent != NULL and k < self.dim and self.depends_on_any(k, absent):
                continue
            if self.is_term(k) and (moved == NULL or self.depends_on_any(k, moved)):
                terms[count] = k
                count += 1
        return count

    cdef void write_probe(self, Py_ssize_t term, double* x) noexcept nogil:
        """Set the linear parameters of x to the values that measure a term."""
        cdef Py_ssize_t j
        for j in range(self.dim):
            if self.linear[j]:
                x[j] = self.anchors[j] + (self.steps[j] if j == term else 0.0)

    cdef inline const double* stored(self, Py_ssize_t row) noexcept nogil:
        return &self.rows[row, 0]

    cdef inline double* result(self, Py_ssize_t index) noexcept nogil:
        return &self.rows[self.dim + 1 + index, 0]

    cdef void record(self, Py_ssize_t index, const double* residuals) noexcept nogil:
        """Take the result at a batch index. NULL stands for a failed evaluation."""
        if residuals == NULL:
            fill_row(self.result(index), NAN, self.size)
        else:
            copy_row(self.result(index), residuals, self.size)

    cdef void store(self, Py_ssize_t row, Py_ssize_t index) noexcept nogil:
        """Keep the result at a batch index in one of the first dim + 1 rows."""
        copy_row(&self.rows[row, 0], self.result(index), self.size)

    cdef void store_terms(
        self, const Py_ssize_t* terms, Py_ssize_t count, Py_ssize_t first
    ) noexcept nogil:
        """Keep the terms that `use_probes` has made, given the same arguments."""
        cdef Py_ssize_t i
        for i in range(count):
            self.store(terms[i], first + i)

    cdef void use_stored_terms(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.dim + 1):
            self.sources[k] = k if self.is_term(k) else LEFT_OUT

    cdef void use_probes(
        self, const Py_ssize_t* terms, Py_ssize_t count, Py_ssize_t first
    ) noexcept nogil:
        """Use new probes for the listed terms, and the stored terms for the others.

        The probes' results begin at batch index `first`. The base term is subtracted
        from them in place, so this may be called only once for each.
        """
        cdef Py_ssize_t i
        self.use_stored_terms()
        for i in range(count):
            self.sources[terms[i]] = self.dim + 1 + first + i
        cdef const double* base = self.term(self.dim)
        for i in range(count):
            if terms[i] != self.dim:
                add_row(self.result(first + i), -1.0, base, self.size)

    cdef void leave_out(self, const double* mask) noexcept nogil:
        """Omit from the solve the terms t_k that depend on the marked parameters."""
        cdef Py_ssize_t k
        for k in range(self.dim):
            if self.depends_on_any(k, mask):
                self.sources[k] = LEFT_OUT

    cdef inline const double* term(self, Py_ssize_t k) noexcept nogil:
        return &self.rows[self.sources[k], 0]

    cdef double solve(self) noexcept nogil:
        """Find the coefficients, and return the cost, which is infinite on failure.

        A robust loss gets one step of iteratively reweighted least squares.
        """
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
        """Set the linear parameters of x to those of the latest solve."""
        cdef Py_ssize_t k
        for k in range(self.dim):
            if self.linear[k]:
                x[k] = self.anchors[k] + self.coefficients[k] * self.steps[k]

    cdef double data_variation(self) noexcept nogil:
        """The data's sum of squares about its mean, or NaN if that cannot be inferred.

        A base term that depends on no parameter is the data, up to its sign.
        """
        cdef const double* base = self.stored(self.dim)
        cdef double mean = total(base, self.size) / self.size, squares = 0.0
        cdef Py_ssize_t i, j
        for j in range(self.dim):
            if self.depends[j, self.dim]:
                return NAN
        for i in range(self.size):
            squares += square(base[i] - mean)
        return squares

    cdef bint solve_within_bounds(self, bint is_weighted) noexcept nogil:
        """Hold any parameter that passes a bound there, and solve again for the rest.

        None is released again, since the solution is only the start of a descent.
        """
        cdef const double* base = self.term(self.dim)
        cdef double negligible = NEGLIGIBLE_TERM * dot(base, base, self.size)
        cdef double value, clipped
        cdef Py_ssize_t i, k, count = 0, still_free
        copy_row(&self.residuals[0], base, self.size)
        fill_row(&self.coefficients[0], 0.0, self.dim)
        for k in range(self.dim):
            if self.sources[k] == LEFT_OUT:
                continue
            # A term that holds NaN is kept, so that the solve fails.
            if not dot(self.term(k), self.term(k), self.size) <= negligible:
                self.unknowns[count] = k
                count += 1
        while count:
            if not self.solve_unbounded(count, is_weighted):
                return False
            still_free = 0
            for i in range(count):
                k = self.unknowns[i]
                value = self.anchors[k] + self.solution[i] * self.steps[k]
                clipped = clamp(value, self.domain.low[k], self.domain.high[k])
                self.coefficients[k] = (clipped - self.anchors[k]) / self.steps[k]
                if clipped == value:
                    self.unknowns[still_free] = k
                    still_free += 1
                else:
                    self.add_to_residuals(k)
            if still_free == count:
                break
            count = still_free
        for i in range(count):
            self.add_to_residuals(self.unknowns[i])
        return True

    cdef inline void add_to_residuals(self, Py_ssize_t k) noexcept nogil:
        add_row(&self.residuals[0], self.coefficients[k], self.term(k), self.size)

    cdef bint solve_unbounded(self, Py_ssize_t count, bint is_weighted) noexcept nogil:
        """Solve the normal equations Tᵀ W T c = -Tᵀ W r for the first `count` unknowns.

        r is `residuals`, which includes the terms that are held at bounds.
        """
        cdef const double* column
        cdef Py_ssize_t i, j
        for i in range(count):
            column = self.term(self.unknowns[i])
            if is_weighted:
                for j in range(self.size):
                    self.weighted[j] = self.weights[j] * column[j]
                column = &self.weighted[0]
            self.solution[i] = -dot(column, &self.residuals[0], self.size)
            for j in range(i + 1):
                self.gram[i * count + j] = dot(
                    column, self.term(self.unknowns[j]), self.size
                )
        if not factorise(&self.factor[0], &self.gram[0], count, PROJECTION_RIDGE):
            return False
        solve_lower(&self.factor[0], &self.solution[0], count)
        solve_upper(&self.factor[0], &self.solution[0], count)
        return True
