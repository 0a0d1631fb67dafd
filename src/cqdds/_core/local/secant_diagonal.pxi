"""The initial matrix of L-BFGS, when there are no second differences to give it.

There are two candidates for this diagonal D. One is the first guess. The other learns the
variables' scales: after each step p, with the change y of the gradient, it becomes the
diagonal of its own BFGS update,

    D_j <- D_j + y_j² / pᵀ y - (D_j p_j)² / pᵀ D p.

See Gilbert and Lemaréchal, "Some numerical experiments with variable-storage quasi-Newton
algorithms" (1989). That is essential if the scales differ by decades, but where they are
alike it only adds noise. So each candidate is scored on each new pair by

    κ = (pᵀ D p) (yᵀ D⁻¹ y) / (pᵀ y)²,

which is 1 if y is parallel to D p and is otherwise larger. The learnt diagonal is used
while its κ is clearly the lower. Either is multiplied by yᵀ D⁻¹ y / pᵀ y.
"""

cimport cython

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport log
from cqdds._core.inline.rows cimport copy_row, dot

# The advantage is a moving average of log(κ_guessed / κ_learnt), in which the latest pair
# has this weight.
cdef double ADVANTAGE_WEIGHT = 0.2
# The learnt diagonal is used while its advantage exceeds this.
cdef double REQUIRED_ADVANTAGE = 0.6
# The smallest factor for an entry, which rounding could otherwise make negative.
cdef double MIN_ENTRY_RATIO = 1e-15


@cython.final
cdef class SecantDiagonal:
    cdef Py_ssize_t dim
    cdef double[::1] guessed, learnt
    cdef double advantage
    cdef double[::1] work

    def __init__(self, State state, Py_ssize_t dim) -> None:
        self.dim = dim
        self.guessed = state.row("diagonal.guessed", dim)
        self.learnt = state.row("diagonal.learnt", dim)
        state.real("diagonal.advantage", &self.advantage, 0)
        self.work = state.scratch(dim)

    cdef void reset(self, const double* guess) noexcept nogil:
        copy_row(&self.guessed[0], guess, self.dim)
        copy_row(&self.learnt[0], guess, self.dim)
        self.advantage = 0.0

    cdef (double, double) norms(
        self, const double* diagonal, const double* step, const double* y
    ) noexcept nogil:
        """pᵀ D p and yᵀ D⁻¹ y."""
        cdef double* work = &self.work[0]
        cdef Py_ssize_t j
        for j in range(self.dim):
            work[j] = diagonal[j] * step[j]
        cdef double modelled = dot(work, step, self.dim)
        for j in range(self.dim):
            work[j] = y[j] / diagonal[j]
        return modelled, dot(work, y, self.dim)

    cdef void update(
        self, const double* step, const double* y, double* chosen
    ) noexcept nogil:
        """Learn from a pair with pᵀ y > 0, and write the better diagonal to `chosen`."""
        cdef double* learnt = &self.learnt[0]
        cdef const double* guessed = &self.guessed[0]
        cdef double observed = dot(step, y, self.dim)
        cdef double guessed_p, guessed_y, learnt_p, learnt_y, kept
        cdef Py_ssize_t j
        guessed_p, guessed_y = self.norms(guessed, step, y)
        learnt_p, learnt_y = self.norms(learnt, step, y)
        cdef double ratio = (guessed_p / learnt_p) * (guessed_y / learnt_y)
        if 1e-300 < ratio < 1e300:
            self.advantage += ADVANTAGE_WEIGHT * (log(ratio) - self.advantage)

        cdef double scale = learnt_y / observed, least = MIN_ENTRY_RATIO
        cdef double removed = 1.0 / learnt_p, added = 1.0 / observed
        for j in range(self.dim):
            kept = max(least, 1.0 - removed * learnt[j] * step[j] * step[j])
            learnt[j] = scale * kept * learnt[j] + added * y[j] * y[j]
        if self.advantage > REQUIRED_ADVANTAGE:
            copy_row(chosen, learnt, self.dim)
            return
        scale = guessed_y / observed
        for j in range(self.dim):
            chosen[j] = scale * guessed[j]
