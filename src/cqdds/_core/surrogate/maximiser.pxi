"""Finding the point with the best acquisition, in two stages.

First, a few rounds of random candidates are drawn about the best one so far, at many
scales. Only this stage changes integers and categories. Then a quasi-Newton method
refines the reals of the best candidate, which gives fast convergence with many variables.
Each of its steps solves a `StepSubproblem`, which holds the linear constraints.
"""

cimport cython
from libc.math cimport INFINITY, rint, sqrt

from cqdds._core.base cimport State, Stream
from cqdds._core.inline.dense cimport add_outer, multiply
from cqdds._core.inline.maths cimport clamp, power, square
from cqdds._core.inline.rows cimport copy_row, dot, fill_row
from cqdds._core.schedule cimport Domain

# The rounds of candidates.
cdef Py_ssize_t CANDIDATE_ROUNDS = 3
# A round has this many, and this many more for each integer or category.
cdef Py_ssize_t CANDIDATES = 15
# A candidate moves by between this fraction of the radius and all of it.
cdef double SHORTEST_MOVE = 0.003
# The limit on quasi-Newton iterations is this, times 5 + the number of reals.
cdef Py_ssize_t ITERATION_FACTOR = 2
# Constraints make the loss ill conditioned, so with any the limit is this many times
# more.
cdef Py_ssize_t CONSTRAINED_ITERATION_FACTOR = 3
# The iterations end when a step promises to lower the loss by less than this. The loss is
# a logarithm, so this is a relative gain in the acquisition.
cdef double LEAST_GAIN = 5e-3
# The trials of one backtracking line search.
cdef Py_ssize_t MOST_BACKTRACKS = 8
# Powell's damping keeps the curvature along a step above this fraction of the model's.
cdef double LEAST_CURVATURE = 0.2


@cython.final
cdef class Maximiser:
    cdef Acquisition acquisition
    cdef Metric metric
    cdef Domain domain
    cdef Stream stream
    cdef StepSubproblem subproblem  # it holds the BFGS matrix B

    cdef double[::1] best      # the best offset so far
    cdef double best_loss
    cdef double[::1] gradient  # of the loss there
    cdef double[::1] trial, trial_gradient, direction, x, z, work

    def __init__(
        self, State state, Acquisition acquisition, StepSubproblem subproblem
    ) -> None:
        self.acquisition, self.subproblem = acquisition, subproblem
        self.metric, self.domain = subproblem.metric, subproblem.domain
        self.stream, dim = self.domain.stream, self.domain.dim
        self.best, self.gradient = state.scratch(dim), state.scratch(dim)
        self.trial, self.trial_gradient = state.scratch(dim), state.scratch(dim)
        self.direction, self.work = state.scratch(dim), state.scratch(dim)
        self.x, self.z = state.scratch(dim), state.scratch(dim)

    cdef bint maximise(self, double* x) noexcept nogil:
        """Write the best point, or return False if no candidate was new and allowed."""
        cdef Py_ssize_t turn, _, discrete = self.metric.dim - self.metric.reals
        self.subproblem.prepare()
        self.best_loss = INFINITY
        fill_row(&self.best[0], 0.0, self.metric.dim)
        for turn in range(CANDIDATE_ROUNDS):
            for _ in range(CANDIDATES * (1 + discrete)):
                self.try_candidate(is_about_centre=turn == 0)
        if not self.best_loss < INFINITY:
            return False
        if self.metric.reals > 0:
            self.refine()
        self.metric.offset_to_point(&self.best[0], x)
        return True

    cdef void try_candidate(self, bint is_about_centre) noexcept nogil:
        cdef Py_ssize_t k, dim = self.metric.dim, ordered = self.metric.ordered
        cdef double* u = &self.trial[0]
        cdef double* x = &self.x[0]
        cdef double* move = &self.direction[0]
        if is_about_centre:
            copy_row(x, &self.metric.centre[0], dim)
        else:
            self.metric.offset_to_point(&self.best[0], x)
        self.mutate_discrete(x)
        self.metric.point_to_offset(x, u)
        # The square favours long moves.
        cdef double length = power(SHORTEST_MOVE, square(self.stream.uniform()))
        length *= self.acquisition.radius_at(u) / sqrt(max(1, ordered))
        if ordered > 0:
            self.stream.fill_normal(move, ordered)
            self.metric.shape_draw(move)
        for k in range(ordered):
            u[k] += length * move[k]
        self.metric.offset_to_point(u, x)
        if self.domain.repair(x) != 0:
            return
        self.metric.point_to_offset(x, u)
        if self.subproblem.is_near_failure(u):
            return
        cdef double loss = self.acquisition.loss(u, NULL)
        if loss < self.best_loss:
            self.best_loss = loss
            copy_row(&self.best[0], u, dim)

    cdef void mutate_discrete(self, double* x) noexcept nogil:
        """Change each of the d discrete variables with probability 1 / (d + 1)."""
        cdef Py_ssize_t j, k, dim = self.metric.dim
        cdef double probability = 1.0 / (1 + dim - self.metric.reals)
        for k in range(self.metric.reals, dim):
            j = self.metric.variables[k]
            if self.domain.is_categorical[j]:
                x[j] = rint(x[j])
            if not self.stream.uniform() < probability:
                continue
            if self.domain.is_categorical[j]:
                x[j] = rint(self.domain.uniform(j))
            else:
                x[j] += 1.0 if self.stream.uniform() < 0.5 else -1.0

    cdef void refine(self) noexcept nogil:
        """Minimise the loss over the reals, by damped BFGS with a backtracking search."""
        cdef Py_ssize_t _, n = self.metric.reals
        cdef Py_ssize_t iterations = ITERATION_FACTOR * (5 + n)
        cdef double slope
        if self.acquisition.process.outputs > 1:
            iterations *= CONSTRAINED_ITERATION_FACTOR
        # The loss changes by about 1 over the candidate's own distance from the centre.
        cdef double squared_length = max(
            self.metric.squared_step(&self.best[0], &self.z[0]),
            square(SHORTEST_MOVE * self.acquisition.radius),
        )
        self.subproblem.set_hessian(2.0 / squared_length)
        self.acquisition.loss(&self.best[0], &self.gradient[0])
        for _ in range(iterations):
            self.subproblem.constrain_step_from(&self.best[0])
            if not self.subproblem.solve(&self.gradient[0], &self.direction[0]):
                return
            slope = dot(&self.gradient[0], &self.direction[0], n)
            if not (slope < -LEAST_GAIN and self.search_line(slope)):
                return
            self.accept_trial()

    cdef bint search_line(self, double slope) noexcept nogil:
        """Backtrack by quadratic interpolation until `trial` has a lower loss."""
        cdef Py_ssize_t i, _
        cdef double length = 1.0, loss, curvature
        copy_row(&self.trial[0], &self.best[0], self.metric.dim)
        for _ in range(MOST_BACKTRACKS):
            for i in range(self.metric.reals):
                self.trial[i] = self.best[i] + length * self.direction[i]
            loss = self.acquisition.loss(&self.trial[0], &self.trial_gradient[0])
            if loss < self.best_loss:
                self.best_loss = loss
                return True
            curvature = loss - self.best_loss - slope * length
            length *= clamp(-0.5 * slope * length / curvature, 0.05, 0.5)
        return False

    cdef void accept_trial(self) noexcept nogil:
        """Move to the trial, and update B by the step s and the gradient's change y."""
        cdef Py_ssize_t i, n = self.metric.reals
        cdef double* s = &self.direction[0]
        cdef double* y = &self.gradient[0]
        cdef double* hessian = &self.subproblem.hessian[0]
        cdef double* Bs = &self.work[0]
        cdef double weight
        for i in range(n):
            s[i] = self.trial[i] - self.best[i]
            y[i] = self.trial_gradient[i] - y[i]
        multiply(Bs, hessian, s, n)
        cdef double sy = dot(s, y, n), sBs = dot(s, Bs, n)
        if sy < LEAST_CURVATURE * sBs:
            weight = (1.0 - LEAST_CURVATURE) * sBs / (sBs - sy)
            for i in range(n):
                y[i] = weight * y[i] + (1.0 - weight) * Bs[i]
            sy = LEAST_CURVATURE * sBs
        add_outer(hessian, 1.0 / sy, y, y, n)
        add_outer(hessian, -1.0 / sBs, Bs, Bs, n)
        copy_row(&self.best[0], &self.trial[0], n)
        copy_row(&self.gradient[0], &self.trial_gradient[0], n)
