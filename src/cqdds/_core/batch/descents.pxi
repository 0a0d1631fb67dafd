"""A Levenberg-Marquardt descent for each curve of a block.

Each round, the caller evaluates a curve's trial and the probes beside it. A trial that
is accepted so comes with its Jacobian, and only the triangle of that is kept. Steps are
measured by the lengths of its columns, as in MINPACK, so units and origins do not
matter.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.dense cimport add_rows_to_factor, factorise, solve_lower
from cqdds._core.inline.maths cimport clamp, square
from cqdds._core.inline.rows cimport copy_row, dot, fill_row, total
from cqdds._core.local cimport ACCEPT, GIVE_UP, Decision, PredictedReduction, TrustRegion
from cqdds._core.batch cimport Step

import numpy as np

cdef enum:
    # What a curve's trial is: its start, a step in the linear parameters alone, a whole
    # step, or its iterate again with better probes. After these come the two ends.
    START, HEIGHTS, STEP, SAME, CONVERGED, FAILED

# A descent has converged once the next step is this many standard errors long. That step
# is still offered, and leaves about a tenth. It may be longer if it is a small share of
# the one before, or if the descent can go no further.
cdef double LAST_STEP = 0.03
cdef double LAST_STEP_IF_QUICK = 0.1
cdef double QUICK_FALL = 0.1
cdef double LAST_STEP_IF_STUCK = 0.3
# The linear parameters go first if they can make this share of the first step's gain.
cdef double MOSTLY_LINEAR = 0.8
# A scale follows a column that shrinks by at most this factor in a step.
cdef double FADING = 0.5
# A probe moves its parameter by at most this share of its size, unless it is linear.
cdef double WIDEST_PROBE = 1e-3
# The Jacobian is taken again if a probe's distance was wrong by this factor.
cdef double WRONG_PROBE = 1e3
# The normal equations will do if each column adds this share of itself to those before.
cdef double WELL_APART = 0.02


cdef struct Table:
    const double* first
    Py_ssize_t stride


cdef inline const double* row_of(Table table, Py_ssize_t row) noexcept nogil:
    return table.first + row * table.stride


cdef struct Progress:
    Py_ssize_t stage, attempts
    double cost, radius
    double rounding  # the gain that errors in the model's values may hide or feign
    double promise   # the gain of the undamped step
    PredictedReduction forecast


@cython.final
cdef class Descents:
    cdef Py_ssize_t count, dim, size
    cdef const unsigned char[::1] is_linear
    cdef const double[::1] freedoms
    cdef double precision
    cdef const double[::1] shares  # of the model's values, that each probe should change
    cdef Step step
    cdef TrustRegion control  # it serves each curve in turn

    cdef bytearray memory     # of `progress` and `tables`
    cdef Table* tables        # the arrays that it is being told

    # A row for each curve.
    cdef Progress* progress
    cdef double[:, ::1] points, trials
    cdef double[:, ::1] sizes, intervals  # of each parameter's start, and of its probe
    cdef double[:, ::1] lengths, scales   # of J's columns: now, and of late
    cdef double[:, :, ::1] roots

    cdef readonly object blurs  # the relative error of each column
    cdef const double[::1] ridge

    # Of the curve at hand: J's columns and the residuals; and the lengths of the columns
    # and of the model's weighted values.
    cdef double[:, ::1] block
    cdef double[::1] norms

    def __init__(
        self, starts, low, high, is_linear, freedoms, Py_ssize_t size, double precision
    ) -> None:
        """`precision` is the relative error of the model's `size` values."""
        count, dim = starts.shape
        self.count, self.dim = count, dim
        self.size, self.precision = size, precision
        self.is_linear, self.freedoms = is_linear.view(np.uint8), freedoms
        self.step = Step(low, high)
        self.control = TrustRegion(State(None, False))
        self.memory = bytearray(count * sizeof(Progress) + (dim + 2) * sizeof(Table))
        self.progress = <Progress*><char*>self.memory
        self.tables = <Table*>(self.progress + self.count)
        self.points, self.trials = np.array([starts, starts], order="C")
        self.sizes = sizes = np.ascontiguousarray(np.where(starts == 0, 1.0, abs(starts)))
        self.shares = shares = precision ** np.where(is_linear, 0.25, 0.5)
        self.intervals = sizes * shares
        self.lengths, self.scales = np.zeros((2, count, dim))
        self.roots = np.zeros((count, dim + 1, dim + 1))
        self.ridge = self.blurs = 20 * precision / shares
        self.block, self.norms = np.zeros((dim + 1, size)), np.zeros(dim + 1)

    def due(self):
        """The curves that have not ended."""
        cdef Py_ssize_t[::1] curves = np.empty(self.count, np.intp)
        cdef Py_ssize_t curve, found = 0
        for curve in range(self.count):
            curves[found] = curve
            found += self.progress[curve].stage < CONVERGED
        return curves.base[:found]

    def ask(self, const Py_ssize_t[::1] curves):
        """Their trials, and each parameter's value in its probe: a column for each."""
        cdef double[:, :, ::1] out = np.empty((2, self.dim, len(curves)))
        cdef Py_ssize_t i, j
        for i in range(curves.shape[0]):
            for j in range(self.dim):
                out[0, j, i] = self.trials[curves[i], j]
                out[1, j, i] = self.probe(curves[i], j)
        return out.base

    cdef double probe(self, Py_ssize_t curve, Py_ssize_t j) noexcept nogil:
        cdef double x = self.trials[curve, j], interval = self.intervals[curve, j]
        cdef double low = self.step.low[j], high = self.step.high[j]
        if x + interval > high and x - low > high - x:
            interval = -interval
        return clamp(x + interval, low, high)

    def tell(
        self, const Py_ssize_t[::1] curves, list values, const double[::1] costs,
        const double[:, ::1] residuals, weights,
    ) -> None:
        """`values` has the model's at each probe and then at the trial, and `weights`
        turn its derivatives into J. Each has a row for each curve, or one for all."""
        cdef const double[:, ::1] array
        cdef Py_ssize_t i, j
        for j, array in enumerate([*values, weights]):
            self.tables[j] = Table(&array[0, 0], self.size * (array.shape[0] > 1))
        with nogil:
            for i in range(curves.shape[0]):
                if self.accepts(curves[i], costs[i]) and self.linearise(
                    curves[i], i, &residuals[i, 0]
                ):
                    self.move(curves[i], costs[i])
                else:
                    self.retreat(curves[i], costs[i])

    cdef bint accepts(self, Py_ssize_t curve, double cost) noexcept nogil:
        cdef Progress* progress = self.progress + curve
        if progress.stage == START or progress.stage == SAME:
            return cost < INFINITY
        return cost < progress.cost

    cdef Decision judge(self, Progress* progress, double cost) noexcept nogil:
        """Let the trust region hear how a step has done."""
        self.control.begin(progress.radius)
        self.control.attempts = progress.attempts
        self.control.start(progress.forecast)
        self.control.observe(1.0, cost)
        cdef Decision decision = self.control.decide()
        if decision == ACCEPT:
            self.control.accept(1.0, cost)
        progress.radius, progress.attempts = self.control.radius, self.control.attempts
        return decision

    cdef bint linearise(
        self, Py_ssize_t curve, Py_ssize_t row, const double* residuals
    ) noexcept nogil:
        """Write J and the residuals into the block, and return whether J is finite."""
        cdef Py_ssize_t i, j, n = self.dim
        cdef const double* centre = row_of(self.tables[n], row)
        cdef const double* weights = row_of(self.tables[n + 1], row)
        cdef const double* probed
        cdef double* column
        cdef double slope
        for j in range(n):
            column, probed = &self.block[j, 0], row_of(self.tables[j], row)
            slope = 1.0 / (self.probe(curve, j) - self.trials[curve, j])
            for i in range(self.size):
                column[i] = (probed[i] - centre[i]) * weights[i] * slope
            self.norms[j] = sqrt(dot(column, column, self.size))
        column = &self.block[n, 0]
        for i in range(self.size):
            column[i] = centre[i] * weights[i]
        self.norms[n] = sqrt(dot(column, column, self.size))
        copy_row(column, residuals, self.size)
        return total(&self.norms[0], n + 1) < INFINITY

    cdef void move(self, Py_ssize_t curve, double cost) noexcept nogil:
        """Make the trial the iterate."""
        cdef Progress* progress = self.progress + curve
        cdef Py_ssize_t j, n = self.dim
        cdef double* scales = &self.scales[curve, 0]
        cdef bint is_first = progress.stage == START
        if progress.stage == STEP:
            self.judge(progress, cost)
        else:
            progress.radius = sqrt(2.0 * cost)
            fill_row(scales, 0.0, n)
        progress.cost = cost
        copy_row(&self.points[curve, 0], &self.trials[curve, 0], n)
        copy_row(&self.lengths[curve, 0], &self.norms[0], n)
        for j in range(n):
            scales[j] = max(self.norms[j], FADING * scales[j]) or 1.0
        if not self.factorise_quickly(&self.roots[curve, 0, 0]):
            self.factorise_exactly(&self.roots[curve, 0, 0], scales)
        if self.space_probes(curve):
            self.plan(curve, is_first)
        elif not is_first:
            progress.stage = SAME

    cdef bint factorise_quickly(self, double* root) noexcept nogil:
        """From the normal equations, unless they would lose too many digits."""
        cdef Py_ssize_t i, j, n = self.dim
        cdef double* row
        for i in range(n + 1):
            row = root + i * (n + 1)
            for j in range(i):
                row[j] = dot(&self.block[i, 0], &self.block[j, 0], self.size)
            row[i] = square(self.norms[i])
        root[n * (n + 2)] = 1e300  # what J leaves of the residuals is not needed
        if not factorise(root, root, n + 1, 0.0):
            return False
        root[n * (n + 2)] = 0.0
        for j in range(n):
            if root[j * (n + 2)] < WELL_APART * self.norms[j]:
                return False
        return True

    cdef void factorise_exactly(self, double* root, const double* scales) noexcept nogil:
        """A ridge as high as the columns' errors keeps the step from following those."""
        cdef Py_ssize_t j, n = self.dim
        fill_row(root, 0.0, (n + 1) * (n + 1))
        for j in range(n):
            root[j * (n + 2)] = self.ridge[j] * (self.norms[j] or scales[j])
        add_rows_to_factor(root, &self.block[0, 0], n + 1, self.size, self.size)

    cdef bint space_probes(self, Py_ssize_t curve) noexcept nogil:
        """By the slopes just found. Return whether the last were about right."""
        cdef double magnitude = self.norms[self.dim], x, size, wanted, ratio
        cdef Py_ssize_t j
        cdef bint is_right = True
        # Linear terms may cancel, and leave their rounding behind.
        for j in range(self.dim):
            magnitude += self.is_linear[j] * fabs(self.points[curve, j]) * self.norms[j]
        self.progress[curve].rounding = square(100.0 * self.precision * magnitude)
        magnitude = magnitude or sqrt(2.0 * self.progress[curve].cost)
        for j in range(self.dim):
            x = fabs(self.points[curve, j])
            size = max(x, self.sizes[curve, j])
            wanted = INFINITY
            if self.norms[j] and magnitude:
                wanted = self.shares[j] * magnitude / self.norms[j]
            if not self.is_linear[j]:
                wanted = min(wanted, WIDEST_PROBE * size)
            elif wanted == INFINITY:
                wanted = max(size, 1.0)
            wanted = max(wanted, 100.0 * self.precision * x)
            ratio, self.intervals[curve, j] = self.intervals[curve, j] / wanted, wanted
            if ratio < 1 / WRONG_PROBE or ratio > WRONG_PROBE and not self.is_linear[j]:
                is_right = False
        return is_right

    cdef void retreat(self, Py_ssize_t curve, double cost) noexcept nogil:
        """After a trial that gained nothing, or whose Jacobian is not finite."""
        cdef Progress* progress = self.progress + curve
        if progress.stage == START or progress.stage == SAME:
            progress.stage = FAILED
        elif progress.stage == HEIGHTS or self.judge(
            progress, cost if cost >= progress.cost else INFINITY
        ) != GIVE_UP:
            self.plan(curve, False)
        elif self.is_near(curve, LAST_STEP_IF_STUCK):
            progress.stage = CONVERGED
        else:
            progress.stage = FAILED

    cdef bint is_near(self, Py_ssize_t curve, double errors) noexcept nogil:
        """Whether the model's minimum is within so many standard errors."""
        cdef Progress* progress = self.progress + curve
        cdef double gain = square(errors) * progress.cost / self.freedoms[curve]
        return progress.promise <= gain + progress.rounding

    cdef void plan(self, Py_ssize_t curve, bint is_first) noexcept nogil:
        """Write the next trial."""
        cdef Progress* progress = self.progress + curve
        self.step.begin(
            &self.points[curve, 0], &self.roots[curve, 0, 0], &self.scales[curve, 0]
        )
        self.step.solve(0.0, NULL)
        cdef bint is_quick = self.step.gain < square(QUICK_FALL) * progress.promise
        progress.promise, progress.stage = self.step.gain, STEP
        if self.is_near(curve, LAST_STEP_IF_QUICK if is_quick else LAST_STEP):
            progress.stage = CONVERGED
        if is_first and progress.stage == STEP:
            self.step.solve(0.0, &self.is_linear[0])
            if self.step.gain > MOSTLY_LINEAR * progress.promise:
                progress.stage = HEIGHTS
            else:
                self.step.solve(0.0, NULL)
        if progress.stage == STEP:
            self.step.confine(progress.radius)
        self.step.write(&self.trials[curve, 0])
        progress.forecast = PredictedReduction(
            progress.cost, self.step.slope, self.step.gain,
            progress.rounding + self.precision * progress.cost, 0.0, self.step.length,
        )

    def ends(self):
        """Each curve's iterate, last trial and cost, and whether it has converged."""
        cdef double[::1] costs = np.empty(self.count)
        cdef Py_ssize_t[::1] stages = np.empty(self.count, np.intp)
        cdef Py_ssize_t curve
        for curve in range(self.count):
            costs[curve] = self.progress[curve].cost
            stages[curve] = self.progress[curve].stage
        has_converged = stages.base == CONVERGED
        return np.asarray(self.points), np.asarray(self.trials), costs.base, has_converged

    def jacobians(self):
        """For each curve, the triangle of J's QR factors, and the inverse of JᵀJ."""
        cdef Py_ssize_t curve, i, j, n = self.dim
        cdef double[:, :, ::1] inverses = np.empty((self.count, n, n))
        cdef double[:, ::1] columns = np.empty((n, n + 1))  # of L⁻¹
        for curve in range(self.count):
            for i in range(n):
                fill_row(&columns[i, 0], 0.0, n + 1)
                columns[i, i] = 1.0
                solve_lower(&self.roots[curve, 0, 0], &columns[i, 0], n + 1)
                for j in range(i + 1):
                    inverses[curve, i, j] = inverses[curve, j, i] = dot(
                        &columns[i, 0], &columns[j, 0], n
                    )
        is_seen = np.asarray(self.lengths)[:, :, None] > 0
        triangles = np.asarray(self.roots)[:, :n, :n] * is_seen
        return triangles.transpose(0, 2, 1), inverses.base
