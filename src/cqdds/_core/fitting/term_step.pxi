"""A Gauss-Newton step for the few nonlinear parameters of one term.

The residuals r(p) are those that `VariableProjection` leaves once it has solved for all
the linear parameters, and the Jacobian J is their forward difference in each of the k
parameters. A step so takes k + 1 probes of one term, where a step of the whole descent
takes n + 1 evaluations. It solves

    (JᵀJ + λ diag(JᵀJ)) s = -Jᵀ r

with a small fixed λ. The caller tries p + t s, and shortens t if the cost does not fall.
"""

cimport cython
from libc.math cimport INFINITY, fabs

from cqdds._core.base cimport State
from cqdds._core.inline.dense cimport factorise, solve_lower, solve_upper
from cqdds._core.inline.maths cimport clamp
from cqdds._core.inline.rows cimport add_row, copy_row, dot, fill_row
from cqdds._core.schedule cimport Domain

# The difference interval, relative to the parameter. It is long, since a rough step will
# do, and the model may be noisy or in single precision.
cdef double TERM_INTERVAL = 1e-5
# λ.
cdef double TERM_DAMPING = 1e-4
# The factor by which t shrinks after a step that fails.
cdef double TERM_BACKTRACKING = 0.3


@cython.final
cdef class TermStep:
    cdef VariableProjection projection
    cdef Candidates candidates
    cdef Domain domain
    cdef Py_ssize_t dim
    cdef double[::1] step  # t s, with 0 for the parameters of other terms

    # Workspace.
    cdef double[::1] gram, gradient, solution

    def __init__(
        self, State state, VariableProjection projection, Candidates candidates
    ) -> None:
        self.projection, self.candidates = projection, candidates
        self.domain, self.dim = projection.domain, projection.dim
        self.step = state.row("term_step", self.dim)
        self.gram = state.scratch(self.dim * self.dim)
        self.gradient, self.solution = state.scratch(self.dim), state.scratch(self.dim)

    cdef Py_ssize_t member(self, const double* mask, Py_ssize_t i) noexcept nogil:
        """Parameter number i of those that `mask` marks."""
        cdef Py_ssize_t j
        for j in range(self.dim):
            if mask[j]:
                if i == 0:
                    return j
                i -= 1
        return 0

    cdef double interval(self, Py_ssize_t j, double value) noexcept nogil:
        cdef double length = TERM_INTERVAL * fabs(value or self.domain.typical[j])
        return length if value + length <= self.domain.high[j] else -length

    cdef void add_interval(
        self, const double* mask, Py_ssize_t i, double* x
    ) noexcept nogil:
        """Make the move for difference number i."""
        cdef Py_ssize_t j = self.member(mask, i)
        x[j] += self.interval(j, x[j])

    cdef double solve(
        self, const double* mask, const double* x, Py_ssize_t k, Py_ssize_t stride
    ) noexcept nogil:
        """Find s at x, and return the decrease that it predicts, or 0 on failure.

        The projection's `residuals` must be r(x), and its result at batch index
        i * `stride` must be r after move number i. Those results are overwritten.
        """
        cdef Py_ssize_t i, j, size = self.projection.size
        cdef const double* residuals = &self.projection.residuals[0]
        cdef double* change  # a column of J, times its interval
        for i in range(k):
            change = self.projection.result(i * stride)
            add_row(change, -1.0, residuals, size)
            self.gradient[i] = dot(change, residuals, size)
            for j in range(i + 1):
                self.gram[i * k + j] = dot(
                    change, self.projection.result(j * stride), size
                )
        if not factorise(&self.gram[0], &self.gram[0], k, TERM_DAMPING):
            return 0.0
        copy_row(&self.solution[0], &self.gradient[0], k)
        solve_lower(&self.gram[0], &self.solution[0], k)
        solve_upper(&self.gram[0], &self.solution[0], k)
        fill_row(&self.step[0], 0.0, self.dim)
        for i in range(k):
            j = self.member(mask, i)
            self.step[j] = -self.solution[i] * self.interval(j, x[j])
        cdef double decrease = 0.5 * dot(&self.gradient[0], &self.solution[0], k)
        return decrease if decrease < INFINITY else 0.0

    cdef void shorten(self) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.dim):
            self.step[j] *= TERM_BACKTRACKING

    cdef void add_step(self, double* x) noexcept nogil:
        """Add t s to x, within the bounds. No parameter leaves a confinement."""
        cdef Py_ssize_t j
        cdef double value
        for j in range(self.dim):
            value = clamp(x[j] + self.step[j], self.domain.low[j], self.domain.high[j])
            if self.candidates.allows(j, value):
                x[j] = value
