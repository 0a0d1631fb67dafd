"""A Levenberg-Marquardt descent for each curve of a block, behind ask and tell.

In each round the caller evaluates the model at every curve's trial point, and at one
forward-difference probe for each parameter beside it. Most trials are accepted, and then
come with their Jacobian J, so an iteration takes one round and not two. Only the
triangular factor of [J r] is kept, so the memory does not grow with the number of points.

A compiled model gives J exactly, and `advance` takes each curve through its whole descent
by the same rules. It leaves to `ask` and `tell` only the trials that the tape cannot
serve. J is taken to be no more accurate than differences are, so that both ways find the
same parameters undetermined.

Steps are measured in the lengths of J's columns, as in MINPACK, so the units and origins
of the parameters do not matter. The trust radius follows the single fit's rule.

Convergence is statistical. If the undamped step predicts the gain g, the minimum of the
model is sqrt(g / (cost / degrees of freedom)) standard errors away, and a descent stops
when that is small.
"""

cimport cython
from cpython.pyport cimport PY_SSIZE_T_MAX
from libc.math cimport INFINITY, fabs, sqrt

from cqdds._core.base cimport State
from cqdds._core.fitting cimport has_full_rank, invert_factored
from cqdds._core.inline.dense cimport add_rows_to_factor
from cqdds._core.inline.maths cimport clamp, square
from cqdds._core.inline.rows cimport copy_row, fill_row, padded, total
from cqdds._core.local cimport ACCEPT, GIVE_UP, Decision, PredictedReduction, TrustRegion
from cqdds._core.tape cimport aligned, form_products, weigh_difference

import numpy as np

cdef enum:
    # The stage of a curve says what its next trial is, or how its descent has ended.
    AT_START     # the start
    LINEAR_STEP  # a step in the linear parameters alone
    FULL_STEP    # a step in all parameters
    REPROBING    # the iterate again, with better finite-difference intervals
    CONVERGED
    FAILED

# A descent has converged if its next step is shorter than this many standard errors. That
# step is still returned as the last trial, and leaves about a tenth of the distance.
cdef double CONVERGED_DISTANCE = 0.03
# The same if the convergence is fast, so that the last step will leave less.
cdef double CONVERGED_DISTANCE_IF_FAST = 0.1
# Convergence is fast if a step is at most this share of the one before.
cdef double FAST_CONTRACTION = 0.1
# The same distance if the trust region can find no lower point.
cdef double CONVERGED_DISTANCE_IF_STUCK = 0.3

# The first step moves only the linear parameters if they give this share of its gain.
# While the amplitudes are far off, the other columns of J are wrongly scaled.
cdef double LINEAR_GAIN_SHARE = 0.8
# A scale is the length of its column, but it shrinks by at most this factor in a step.
cdef double SCALE_DECAY = 0.5
# The normal equations are used if each column is at least this share of its length away
# from the span of the columns before it.
cdef double MIN_COLUMN_INDEPENDENCE = 0.02

# A probe changes the model's values by the share precision ** e. This e balances the
# errors of truncation and rounding.
cdef double PROBE_EXPONENT = 0.5
# The same for a linear parameter, which has no error of truncation.
cdef double LINEAR_PROBE_EXPONENT = 0.25
# A probe moves a nonlinear parameter by at most this share of its magnitude.
cdef double MAX_RELATIVE_INTERVAL = 1e-3
# J is taken again if an interval turns out to have been wrong by this factor.
cdef double MAX_INTERVAL_ERROR = 1e3
# A column's relative error is taken to be this multiple of what one rounding would cause.
cdef double COLUMN_ERROR_FACTOR = 20.0
# A change is resolved if it exceeds this many roundings of the value that changes.
cdef double RESOLVED_ROUNDINGS = 100.0
# A probe has no effect if it changes the model by less than this many roundings.
cdef double NOISE_ROUNDINGS = 4.0


# The scalar state of one curve's descent.
cdef struct Progress:
    Py_ssize_t stage
    Py_ssize_t trials_left
    double cost           # at the iterate
    double radius         # of its trust region
    Py_ssize_t attempts   # the trust region's count of attempts at this step
    double rounding       # the gain that errors in the model's values may hide or feign
    double undamped_gain  # that the Gauss-Newton step predicts
    PredictedReduction prediction  # for the trial


@cython.final
cdef class Descents:
    cdef Py_ssize_t count, dim, size  # the numbers of curves, parameters and residuals
    cdef const unsigned char[::1] linear  # whether each parameter is linear
    cdef const double[::1] freedoms       # each curve's degrees of freedom
    cdef double precision                 # the relative error of the model's values
    cdef double ftol, xtol                # the user's loose tolerances, or 0
    cdef const double[::1] probe_shares   # of those values, that each probe should change
    cdef const double[::1] errors         # the relative error of each column of J
    cdef readonly object column_errors    # the same, for Python

    # These serve each curve in turn.
    cdef BoundedStep step
    cdef TrustRegion trust_region

    cdef bytearray memory  # it holds `progress` and `tables`
    cdef Table* tables     # during `tell`: the values at each probe and at the trial

    # These have a row for each curve.
    cdef Progress* progress
    cdef double[:, ::1] iterates, trials
    cdef double[:, ::1] magnitudes    # of the parameters at the start, or 1 for zero
    cdef double[:, ::1] intervals     # of the finite differences
    cdef double[:, ::1] lengths       # of J's columns at the iterate
    cdef double[:, ::1] scales        # in which steps are measured
    cdef double[:, :, ::1] triangles  # L, where L Lᵀ = [J r]ᵀ [J r]

    # Workspace for the current curve.
    cdef Py_ssize_t stride          # of the columns, which are padded with zeros
    cdef double* columns            # those of J, then r, and then the weighted model
    cdef double[::1] differences    # it holds them, unless a tape does
    cdef double[:, ::1] products    # the lower half of [J r]ᵀ [J r]
    cdef double[::1] norms          # of J's columns, and then of the weighted model

    def __init__(
        self, starts, low, high, linear, freedoms, Py_ssize_t size, double precision,
        double ftol=0.0, double xtol=0.0, const Py_ssize_t[::1] max_trials=None,
    ) -> None:
        """`starts` and `max_trials` are for each curve. See the fields for the others."""
        cdef Py_ssize_t curve
        count, dim = starts.shape
        self.count, self.dim, self.size = count, dim, size
        self.linear = linear.view(np.uint8)
        self.freedoms = freedoms
        self.precision = precision
        self.ftol, self.xtol = ftol, xtol
        shares = precision ** np.where(linear, LINEAR_PROBE_EXPONENT, PROBE_EXPONENT)
        self.probe_shares = shares
        self.errors = self.column_errors = COLUMN_ERROR_FACTOR * precision / shares
        self.step = BoundedStep(low, high)
        self.trust_region = TrustRegion(State(None, False))

        # The memory is zeroed, so every curve begins in the stage AT_START.
        self.memory = bytearray(count * sizeof(Progress) + (dim + 1) * sizeof(Table))
        self.progress = <Progress*><char*>self.memory
        self.tables = <Table*>(self.progress + self.count)
        for curve in range(self.count):
            self.progress[curve].trials_left = (
                PY_SSIZE_T_MAX if max_trials is None else max_trials[curve]
            )
        starts = np.array(starts, order="C")
        self.iterates, self.trials = starts, starts.copy()
        magnitudes = abs(starts) + (starts == 0)
        self.magnitudes = magnitudes
        self.intervals = magnitudes * shares
        self.lengths, self.scales = np.zeros((2, count, dim))
        self.triangles = np.zeros((count, dim + 1, dim + 1))
        self.stride = padded(size)
        self.differences = np.zeros((dim + 2) * self.stride + padded(1))
        self.products = np.zeros((dim + 1, dim + 1))
        self.norms = np.zeros(dim + 1)

    def unfinished(self):
        """The indices of the curves whose descents have not ended."""
        cdef Py_ssize_t[::1] curves = np.empty(self.count, np.intp)
        cdef Py_ssize_t curve, found = 0
        for curve in range(self.count):
            if self.is_unfinished(curve):
                curves[found] = curve
                found += 1
        return curves.base[:found]

    cdef inline bint is_unfinished(self, Py_ssize_t curve) noexcept nogil:
        cdef Progress* progress = self.progress + curve
        cdef bint has_ended = progress.stage == CONVERGED or progress.stage == FAILED
        return progress.trials_left > 0 and not has_ended

    def advance(
        self, BlockTape tape, const Py_ssize_t[::1] rows, const double[:, ::1] starts,
        const Py_ssize_t[::1] free,
    ) -> None:
        """Go on with each descent until it ends, or the tape cannot serve its trial.

        The tape's outputs are J's columns, r, and the weighted model.
        `rows` are the curves' indices in its block. `starts` holds all of the model's
        parameters, of which those at the indices `free` are the descents'.
        """
        cdef double[::1] point = np.empty(starts.shape[1])
        cdef Py_ssize_t curve, j
        cdef double cost
        self.columns = tape.output(0)
        with nogil:
            for curve in range(self.count):
                if self.is_unfinished(curve):
                    tape.select(rows[curve])
                    copy_row(&point[0], &starts[curve, 0], starts.shape[1])
                while self.is_unfinished(curve):
                    for j in range(self.dim):
                        point[free[j]] = self.trials[curve, j]
                    cost = tape.cost_at(&point[0])
                    if cost != cost:
                        break
                    if not self.is_acceptable(curve, cost):
                        self.reject(curve, cost)
                    elif self.take_exact_jacobian(curve):
                        self.accept(curve, cost, True)
                    else:
                        break
                    self.progress[curve].trials_left -= 1

    cdef bint take_exact_jacobian(self, Py_ssize_t curve) noexcept nogil:
        """Measure a tape's columns. Return False if differences must replace them.

        That is so if one is not finite. It is also so if one vanishes while its parameter
        is at its start or on a bound. That may be a kink, where a difference has a slope.
        """
        cdef Py_ssize_t j, n = self.dim
        cdef double x, magnitude, reach
        cdef bint is_unmoved
        self.measure_columns()
        for j in range(n):
            x = self.trials[curve, j]
            magnitude = max(fabs(x), self.magnitudes[curve, j])
            reach = INFINITY if self.linear[j] else MAX_RELATIVE_INTERVAL * magnitude
            if self.norms[j] == 0 or self.drop_if_rounding(j, reach):
                is_unmoved = x == 0 or fabs(x) == self.magnitudes[curve, j]
                if is_unmoved or x == self.step.low[j] or x == self.step.high[j]:
                    return False
        return total(&self.norms[0], n + 1) < INFINITY

    def ask(self, const Py_ssize_t[::1] curves):
        """The trials, and each parameter's value in its probe, with a column a curve."""
        cdef double[:, :, ::1] out = np.empty((2, self.dim, len(curves)))
        cdef Py_ssize_t i, j
        for i in range(curves.shape[0]):
            for j in range(self.dim):
                out[0, j, i] = self.trials[curves[i], j]
                out[1, j, i] = self.probe(curves[i], j)
        return out.base

    cdef double probe(self, Py_ssize_t curve, Py_ssize_t j) noexcept nogil:
        """Parameter j in its probe. It steps backward if a bound leaves more room so."""
        cdef double x = self.trials[curve, j], interval = self.intervals[curve, j]
        cdef double low = self.step.low[j], high = self.step.high[j]
        if x + interval > high and x - low > high - x:
            interval = -interval
        return clamp(x + interval, low, high)

    def tell(
        self, const Py_ssize_t[::1] curves, list values, const double[::1] costs,
        const double[:, ::1] residuals, weights,
    ) -> None:
        """Take the results for the points that `ask` gave, and plan the next trials.

        `values` lists the model's values at each probe, and then at the trial. `weights`
        turn the model's derivatives into J. Each of these arrays has a row for each
        curve, or one row for all. `costs` and `residuals` are those at the trials.
        """
        cdef Table factors = table_of(weights)
        cdef Py_ssize_t i
        self.take_values(values)
        with nogil:
            for i in range(curves.shape[0]):
                self.observe(curves[i], i, costs[i], &residuals[i, 0], row_of(factors, i))

    def tell_values(
        self, const Py_ssize_t[::1] curves, list values, BlockTape likelihood,
        const Py_ssize_t[::1] rows,
    ) -> None:
        """The same, with a tape that turns the values into residuals, weights and costs.

        `rows` are the curves' indices in its block. Its one parameter is given as 0.
        """
        cdef Py_ssize_t i
        cdef double cost, zero = 0.0
        self.take_values(values)
        with nogil:
            for i in range(curves.shape[0]):
                likelihood.select(rows[i])
                likelihood.tape.load(0, row_of(self.tables[self.dim], i))
                cost = likelihood.cost_at(&zero)
                self.observe(
                    curves[i], i, cost, likelihood.output(0), likelihood.output(1)
                )

    cdef take_values(self, list values):
        cdef Py_ssize_t j
        for j in range(self.dim + 1):
            self.tables[j] = table_of(values[j])
        self.columns = aligned(&self.differences[0])

    cdef void observe(
        self, Py_ssize_t curve, Py_ssize_t row, double cost, const double* residuals,
        const double* weights,
    ) noexcept nogil:
        """Take the trial whose values are in this row of the tables."""
        if self.is_acceptable(curve, cost) and self.linearise(
            curve, row, residuals, weights
        ):
            self.accept(curve, cost, False)
        else:
            self.reject(curve, cost)
        self.progress[curve].trials_left -= 1

    cdef bint is_acceptable(self, Py_ssize_t curve, double cost) noexcept nogil:
        cdef Progress* progress = self.progress + curve
        if progress.stage == AT_START or progress.stage == REPROBING:
            return cost < INFINITY
        return cost < progress.cost

    cdef Decision update_radius(self, Progress* progress, double cost) noexcept nogil:
        """Load a curve's trust region, tell it the cost of a full step, and save it."""
        self.trust_region.begin(progress.radius)
        self.trust_region.attempts = progress.attempts
        self.trust_region.start(progress.prediction)
        self.trust_region.observe(1.0, cost)
        cdef Decision decision = self.trust_region.decide()
        if decision == ACCEPT:
            self.trust_region.accept(1.0, cost)
        progress.radius = self.trust_region.radius
        progress.attempts = self.trust_region.attempts
        return decision

    cdef bint linearise(
        self, Py_ssize_t curve, Py_ssize_t row, const double* residuals,
        const double* weights,
    ) noexcept nogil:
        """Fill `columns` and `norms` from a row of the tables. Say if J is finite."""
        cdef Py_ssize_t j, n = self.dim
        cdef const double* centre = row_of(self.tables[n], row)
        cdef double* last = self.columns + n * self.stride
        for j in range(n):
            weigh_difference(
                self.columns + j * self.stride, row_of(self.tables[j], row), centre,
                weights, 1.0 / (self.probe(curve, j) - self.trials[curve, j]), self.size,
            )
        fill_row(last, 0.0, self.size)
        weigh_difference(last + self.stride, centre, last, weights, 1.0, self.size)
        copy_row(last, residuals, self.size)
        self.measure_columns()
        for j in range(n):
            self.drop_if_rounding(j, self.intervals[curve, j])
        return total(&self.norms[0], n + 1) < INFINITY

    cdef void measure_columns(self) noexcept nogil:
        """Fill `products` and `norms`."""
        cdef Py_ssize_t j, n = self.dim
        cdef const double* model = self.columns + (n + 1) * self.stride
        # In the last entry, the model's squares take the place of r's, which go unused.
        form_products(&self.products[0, 0], self.columns, n + 1, self.stride, model)
        for j in range(n + 1):
            self.norms[j] = sqrt(self.products[j, j])

    cdef inline bint drop_if_rounding(self, Py_ssize_t j, double interval) noexcept nogil:
        """Zero a column if its effect over this interval is lost in rounding, and say so.

        Steps are scaled by the columns, so one of rounding errors would allow any step.
        That of an ellipse's angle is such a column while the ellipse is a circle.
        """
        cdef double rounding = NOISE_ROUNDINGS * self.precision * self.norms[self.dim]
        cdef Py_ssize_t i
        if not self.norms[j] * interval < rounding:
            return False
        fill_row(self.columns + j * self.stride, 0.0, self.size)
        for i in range(self.dim + 1):
            self.products[max(i, j), min(i, j)] = 0.0
        self.norms[j] = 0.0
        return True

    cdef void accept(self, Py_ssize_t curve, double cost, bint is_exact) noexcept nogil:
        """Make the trial the iterate, and plan the next. `is_exact` is said of J."""
        cdef Progress* progress = self.progress + curve
        cdef Py_ssize_t j, n = self.dim
        cdef double* scales = &self.scales[curve, 0]
        cdef bint is_first = progress.stage == AT_START
        if progress.stage == FULL_STEP:
            self.update_radius(progress, cost)
        else:
            # Start anew, with a radius that lets a step change the model by |r|.
            progress.radius = sqrt(2.0 * cost)
            fill_row(scales, 0.0, n)
        progress.cost = cost
        for j in range(n):
            self.iterates[curve, j] = self.trials[curve, j]
            self.lengths[curve, j] = self.norms[j]
            scales[j] = max(self.norms[j], SCALE_DECAY * scales[j]) or 1.0
        if not self.factorise_by_cholesky(&self.triangles[curve, 0, 0]):
            self.factorise_by_householder(&self.triangles[curve, 0, 0], scales)
        # Linear terms may cancel each other, and leave their rounding errors behind.
        cdef double model_size = self.norms[n]
        for j in range(n):
            if self.linear[j]:
                model_size += fabs(self.iterates[curve, j]) * self.norms[j]
        progress.rounding = square(RESOLVED_ROUNDINGS * self.precision * model_size)
        if is_exact or self.update_intervals(curve, model_size):
            self.plan(curve, is_first)
        elif not is_first:  # at the start the stage stays, and the same point is retried
            progress.stage = REPROBING

    cdef bint factorise_by_cholesky(self, double* triangle) noexcept nogil:
        """Find L from the normal equations. Return False if they lose too many digits.

        The matrix is tiny, so the time is that of the chain of dependent operations. The
        form U D Uᵀ keeps the square roots out of that chain. `products` is overwritten.
        """
        cdef Py_ssize_t i, j, k, order = self.dim + 1
        cdef double* products = &self.products[0, 0]
        cdef double pivot, reciprocal, root, multiplier
        for j in range(order - 1):  # the last diagonal entry is not needed
            pivot = products[j * order + j]
            if not pivot > square(MIN_COLUMN_INDEPENDENCE * self.norms[j]):
                return False
            reciprocal, root = 1.0 / pivot, sqrt(pivot)
            triangle[j * order + j] = root
            for i in range(j + 1, order):
                multiplier = products[i * order + j] * reciprocal
                triangle[i * order + j] = multiplier * root
                for k in range(j + 1, i + 1):
                    products[i * order + k] -= multiplier * products[k * order + j]
        return True

    cdef void factorise_by_householder(
        self, double* triangle, const double* scales
    ) noexcept nogil:
        """Find L by a QR factorisation, for columns that are nearly dependent.

        A ridge as large as the columns' errors keeps the step from following those.
        """
        cdef Py_ssize_t j, n = self.dim
        fill_row(triangle, 0.0, (n + 1) * (n + 1))
        for j in range(n):
            triangle[j * (n + 2)] = self.errors[j] * (self.norms[j] or scales[j])
        add_rows_to_factor(triangle, self.columns, n + 1, self.size, self.stride)

    cdef bint update_intervals(self, Py_ssize_t curve, double model_size) noexcept nogil:
        """Choose each interval so that its probe changes the model by `probe_shares`.

        Return whether the intervals that gave the present J were near enough to those.
        """
        cdef Progress* progress = self.progress + curve
        cdef double resolution = RESOLVED_ROUNDINGS * self.precision
        cdef double x, magnitude, wanted, ratio
        cdef Py_ssize_t j
        cdef bint is_accurate = True, was_too_short, was_too_long
        model_size = model_size or sqrt(2.0 * progress.cost)
        for j in range(self.dim):
            x = fabs(self.iterates[curve, j])
            magnitude = max(x, self.magnitudes[curve, j])
            wanted = INFINITY
            if self.norms[j] and model_size:
                wanted = self.probe_shares[j] * model_size / self.norms[j]
            if not self.linear[j]:
                wanted = min(wanted, MAX_RELATIVE_INTERVAL * magnitude)
            elif wanted == INFINITY:
                wanted = max(magnitude, 1.0)
            wanted = max(wanted, resolution * x)
            ratio = self.intervals[curve, j] / wanted
            self.intervals[curve, j] = wanted
            was_too_short = ratio < 1 / MAX_INTERVAL_ERROR
            was_too_long = ratio > MAX_INTERVAL_ERROR and not self.linear[j]
            if was_too_short or was_too_long:
                is_accurate = False
        return is_accurate

    cdef void reject(self, Py_ssize_t curve, double cost) noexcept nogil:
        """Go on after a trial that is no lower, or whose Jacobian is not finite."""
        cdef Progress* progress = self.progress + curve
        if progress.stage == AT_START or progress.stage == REPROBING:
            progress.stage = FAILED
            return
        # A lower trial without a Jacobian is treated as a failed evaluation.
        cdef double reported = cost if cost >= progress.cost else INFINITY
        cdef bint is_stuck = (
            progress.stage == FULL_STEP
            and self.update_radius(progress, reported) == GIVE_UP
        )
        if not is_stuck:
            self.plan(curve, False)
        elif self.is_within(curve, CONVERGED_DISTANCE_IF_STUCK):
            progress.stage = CONVERGED
        else:
            progress.stage = FAILED

    cdef bint is_within(self, Py_ssize_t curve, double distance) noexcept nogil:
        """Whether the minimum of the model is within `distance` standard errors."""
        cdef Progress* progress = self.progress + curve
        cdef double gain = square(distance) * progress.cost / self.freedoms[curve]
        return progress.undamped_gain <= gain + progress.rounding

    cdef bint meets_tolerance(self, Py_ssize_t curve) noexcept nogil:
        """Whether the undamped step gains less than ftol, or is shorter than xtol."""
        cdef Py_ssize_t j
        if self.step.gain < self.ftol * self.progress[curve].cost:
            return True
        for j in range(self.dim):
            if not fabs(self.step.step[j]) < self.xtol * fabs(self.iterates[curve, j]):
                return False
        return True

    cdef void plan(self, Py_ssize_t curve, bint is_first) noexcept nogil:
        """Test for convergence, and write the next trial."""
        cdef Progress* progress = self.progress + curve
        self.step.begin(
            &self.iterates[curve, 0], &self.triangles[curve, 0, 0], &self.scales[curve, 0]
        )
        self.step.solve_undamped()
        cdef bint is_fast = (
            self.step.gain < square(FAST_CONTRACTION) * progress.undamped_gain
        )
        progress.undamped_gain = self.step.gain
        cdef bint has_converged = self.is_within(
            curve, CONVERGED_DISTANCE_IF_FAST if is_fast else CONVERGED_DISTANCE
        ) or self.meets_tolerance(curve)
        progress.stage = CONVERGED if has_converged else FULL_STEP
        cdef double needed_gain = LINEAR_GAIN_SHARE * progress.undamped_gain
        if (
            is_first
            and not has_converged
            and not self.step.unbounded_gain(&self.linear[0]) < needed_gain
        ):
            self.step.solve(0.0, &self.linear[0])
            if self.step.gain > needed_gain:
                progress.stage = LINEAR_STEP
            else:
                self.step.solve_undamped()
        if progress.stage == FULL_STEP:
            self.step.restrict_to(progress.radius)
        self.step.write(&self.trials[curve, 0])
        cdef double cost_error = progress.rounding + self.precision * progress.cost
        progress.prediction = PredictedReduction(
            progress.cost, self.step.slope, self.step.gain, cost_error, 0.0,
            self.step.length,
        )

    def results(self):
        """Each curve's iterate, untried last step, cost, and whether it has converged."""
        cdef double[::1] costs = np.empty(self.count)
        cdef Py_ssize_t[::1] stages = np.empty(self.count, np.intp)
        cdef Py_ssize_t curve
        for curve in range(self.count):
            costs[curve] = self.progress[curve].cost
            stages[curve] = self.progress[curve].stage
        iterates, trials = np.asarray(self.iterates), np.asarray(self.trials)
        return iterates, trials, costs.base, stages.base == CONVERGED

    def inverses(self):
        """Each curve's (JᵀJ)⁻¹, and whether it holds, since J clearly has full rank."""
        cdef Py_ssize_t curve, i, n = self.dim
        cdef double[:, :, ::1] inverses = np.empty((self.count, n, n))
        cdef unsigned char[::1] is_valid = np.empty(self.count, np.uint8)
        cdef double[:, ::1] factor = np.empty((n, n))  # L without the residuals' row
        for curve in range(self.count):
            for i in range(n):
                copy_row(&factor[i, 0], &self.triangles[curve, i, 0], i + 1)
            invert_factored(&inverses[curve, 0, 0], &factor[0, 0], n)
            is_valid[curve] = has_full_rank(
                &inverses[curve, 0, 0], &self.lengths[curve, 0], &self.errors[0], n
            )
        return inverses.base, is_valid.base != 0

    def reduced_jacobians(self, curves):
        """The R of J = Q R, for these curves. A column of zeros has no ridge here."""
        is_nonzero = np.asarray(self.lengths)[curves, None] > 0
        factors = np.asarray(self.triangles)[curves, : self.dim, : self.dim]
        return factors.swapaxes(1, 2) * is_nonzero
