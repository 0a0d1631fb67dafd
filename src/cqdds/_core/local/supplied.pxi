"""Derivatives that the user supplies, with finite differences for whatever they lack.

Each trial is evaluated with its derivatives, and those of the best are kept. When that
trial is accepted, the iteration therefore needs no further evaluation. At any other
point, such as a start, the one probe is the point itself.

This class wraps a source of differences, and shares its arrays. Differences are used

- for the rows that the user does not supply, such as some constraints;
- at a point where a supplied derivative is not finite;
- for the rest of a fit's descent if it stalls, since they correct the variables' sizes;
- once `DerivativeCheck` has found a derivative wrong.

The check is made after the run's first step, since a start is often special: on a bound,
on a kink, or where an omitted penalty vanishes. It is also made where a descent stalls,
unless that is at a minimum above the incumbent. A failure after the first step or at the
best point ends the use of supplied derivatives for the run. Elsewhere it does so only for
that descent, since a sound gradient may overflow far from the minimum.
"""

cimport cython
from libc.math cimport NAN, fabs, isnan, sqrt
from libc.string cimport memcmp

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport square
from cqdds._core.inline.rows cimport copy_row, dot
from cqdds._core.local cimport Derivatives, Point, StallInfo
from cqdds._core.schedule cimport Context, UserDerivatives

cdef enum:
    # What the probes are for.
    NO_PROBES = 0
    THE_POINT = 1    # the user's derivatives at the point of the request
    DIFFERENCES = 2
    THE_CHECK = 3

# The first step has this Euclidean length, relative to the variables' minimum sizes. A
# length of 1 could put a variable exactly on zero, where many costs have a pole.
cdef double FIRST_STEP = 0.6
# The relative error of a supplied derivative, in machine epsilons.
cdef double SUPPLIED_ROUNDING = 5.0
# A variable is neglected if its slope has changed by less than this fraction.
cdef double NEGLECTED_CHANGE = 0.1
# That matters if a step of one size along it would gain this fraction of the cost.
cdef double NEGLECTED_DECREASE = 1e-9


@cython.final
cdef class SuppliedDerivatives(Derivatives):
    cdef Derivatives differences
    cdef UserDerivatives supplied
    cdef DerivativeCheck check
    cdef Py_ssize_t purpose

    # The user's derivatives at one point, laid out as `UserDerivatives.latest`.
    cdef double[::1] point
    cdef double[:, ::1] rows
    cdef Py_ssize_t has_rows

    cdef Py_ssize_t is_first             # no derivatives have been ready since `begin`
    cdef Py_ssize_t prefers_differences  # for the rest of this descent
    cdef Py_ssize_t is_check_decisive    # its failure would hold for the whole run
    cdef Py_ssize_t is_checked_here      # the check has been made at the iterate
    cdef double[::1] first_gradient
    cdef double[::1] curvatures          # for the next new model; NaN where unknown

    def __init__(self, State state, Context context, Derivatives differences) -> None:
        self.differences, self.supplied = differences, context.supplied
        self.scaling, self.dim = differences.scaling, differences.dim
        self.residuals, self.outputs = differences.residuals, differences.outputs
        self.gradient, self.jacobian = differences.gradient, differences.jacobian
        self.absolute_errors = differences.absolute_errors
        self.relative_errors = differences.relative_errors
        state = state.within("supplied.")
        self.check = DerivativeCheck(state, context, self.scaling)
        self.point = state.row("point", self.dim)
        self.rows = state.reals("rows", (1 + self.outputs, self.dim))
        self.first_gradient = state.row("first_gradient", self.dim)
        self.curvatures = state.row("curvatures", self.dim)
        state.real("noise", &self.noise, 0)
        state.count("count", &self.count, 0, 0, 2 * self.dim + 1)
        state.count("purpose", &self.purpose, NO_PROBES, NO_PROBES, THE_CHECK)
        state.count("is_cheap", &self.is_cheap, False, 0, 1)
        state.count("voids_model", &self.voids_model, False, 0, 1)
        state.count("has_rows", &self.has_rows, False, 0, 1)
        state.count("is_first", &self.is_first, False, 0, 1)
        state.count("prefers_differences", &self.prefers_differences, False, 0, 1)
        state.count("is_check_decisive", &self.is_check_decisive, False, 0, 1)
        state.count("is_checked_here", &self.is_checked_here, False, 0, 1)

    cdef void begin(self, bint is_guess) noexcept nogil:
        self.differences.begin(is_guess)
        self.noise = 0.0
        self.is_first = True
        self.has_rows = self.prefers_differences = False
        self.is_cheap = self.reads_trials() and self.supplied.is_complete

    cdef bint reads_trials(self) noexcept nogil:
        return self.supplied.are_usable() and not self.prefers_differences

    cdef bint wants_derivatives(self) noexcept nogil:
        return self.purpose == THE_POINT

    cdef void keep(self, const double* x) noexcept nogil:
        cdef const double* latest = self.supplied.latest
        copy_row(&self.point[0], x, self.dim)
        self.has_rows = latest != NULL
        if self.has_rows:
            copy_row(&self.rows[0, 0], latest, (1 + self.outputs) * self.dim)

    cdef void request(
        self, const double* x, Point near, const double* curvatures
    ) noexcept nogil:
        cdef size_t length = self.dim * sizeof(double)
        cdef bint is_kept = self.has_rows and memcmp(x, &self.point[0], length) == 0
        self.is_checked_here = False
        if not self.reads_trials():
            self.is_cheap = self.has_rows = False
            self.request_differences(x, near, curvatures)
        elif not is_kept:
            copy_row(&self.point[0], x, self.dim)
            self.has_rows = False
            self.purpose, self.count = THE_POINT, 1
        elif self.lacks_rows():
            self.request_differences(x, near, curvatures)
        else:
            self.cancel()

    cdef void request_differences(
        self, const double* x, Point near, const double* curvatures
    ) noexcept nogil:
        # A source that has not been in use has no intervals to go on from.
        if self.is_cheap:
            curvatures = NULL
        self.differences.request(x, near, curvatures)
        self.purpose, self.count = DIFFERENCES, self.differences.count

    cdef void request_check(self, Point at, bint is_decisive) noexcept nogil:
        self.is_check_decisive = is_decisive
        self.check.begin(&at.x[0])
        self.is_checked_here = True
        self.purpose, self.count = THE_CHECK, 2

    cdef void cancel(self) noexcept nogil:
        self.differences.cancel()
        self.purpose, self.count = NO_PROBES, 0

    cdef void write(self, Py_ssize_t index, double* x) noexcept nogil:
        if self.purpose == DIFFERENCES:
            self.differences.write(index, x)
        elif self.purpose == THE_CHECK:
            self.check.write(index & 1, x)
        else:
            copy_row(x, &self.point[0], self.dim)

    cdef void observe(
        self, Py_ssize_t index, const double* x, double cost, const double* outcome
    ) noexcept nogil:
        if self.purpose == DIFFERENCES:
            self.differences.observe(index, x, cost, outcome)
        elif self.purpose == THE_CHECK:
            self.check.observe(index & 1, x, cost, outcome)
        else:
            self.keep(x)

    cdef bint learn(self, Point at) noexcept nogil:
        if self.purpose == THE_CHECK:
            return self.learn_from_check(at)
        if self.purpose == THE_POINT and self.lacks_rows():
            self.request_differences(&at.x[0], at, NULL)
            return False
        if self.purpose == DIFFERENCES:
            if not self.differences.learn(at):
                self.count = self.differences.count
                return False
            self.noise = self.differences.noise
        self.cancel()
        if not self.has_rows:
            return True
        self.read_rows(at)
        if self.is_first:
            self.is_first = False
            copy_row(&self.first_gradient[0], &self.gradient[0], self.dim)
            if self.is_cheap and not self.residuals:
                self.guess_curvatures(at)
            return True
        if self.supplied.is_checked:
            return True
        self.supplied.is_checked = True
        self.request_check(at, True)
        return False

    cdef bint learn_from_check(self, Point at) noexcept nogil:
        if not self.check.learn(at, &self.gradient[0], self.jacobian):
            return False
        self.cancel()
        if self.check.wrong_row < 0:
            return True
        if self.is_check_decisive:
            self.supplied.wrong_row = self.check.wrong_row
        self.change_to_differences(at)
        return False

    cdef void change_to_differences(self, Point at) noexcept nogil:
        """Use differences from now on. They begin by checking the variables' sizes."""
        self.differences.begin(True)
        self.prefers_differences = self.voids_model = True
        self.request(&at.x[0], at, NULL)

    cdef inline bint has_row(self, Py_ssize_t row) noexcept nogil:
        return self.has_rows and not isnan(self.rows[row, 0])

    cdef bint lacks_rows(self) noexcept nogil:
        """Whether the kept point needs differences. A fit does without row 0."""
        cdef Py_ssize_t row
        for row in range(min(1, self.residuals), 1 + self.outputs):
            if not self.has_row(row):
                return True
        return False

    cdef void read_rows(self, Point at) noexcept nogil:
        """Overwrite the derivatives with those supplied, in the descent's coordinates."""
        cdef Py_ssize_t i, j
        cdef double factor
        if self.has_row(0):
            for j in range(self.dim):
                factor = at.x[j] if self.scaling.is_log[j] else 1.0
                self.gradient[j] = factor * self.rows[0, j]
        for i in range(self.outputs):
            if self.has_row(1 + i):
                for j in range(self.dim):
                    factor = at.x[j] if self.scaling.is_log[j] else 1.0
                    self.jacobian[j, i] = factor * self.rows[1 + i, j]
        if self.residuals and not self.lacks_rows():
            self.estimate_errors(at)

    cdef void estimate_errors(self, Point at) noexcept nogil:
        """The errors of a fit's Jacobian, and its noise as in jacobian.pxi."""
        cdef Py_ssize_t j, m = self.residuals
        cdef double norm = sqrt(dot(&at.outcome[0], &at.outcome[0], m))
        cdef double term_size = norm, column_norm
        for j in range(self.dim):
            column_norm = sqrt(dot(&self.jacobian[j, 0], &self.jacobian[j, 0], m))
            self.gradient[j] = dot(&self.jacobian[j, 0], &at.outcome[0], m)
            self.relative_errors[j] = SUPPLIED_ROUNDING * self.supplied.epsilon
            self.absolute_errors[j] = self.relative_errors[j] * column_norm
            term_size = max(term_size, column_norm * self.scaling.magnitude(j, at.x[j]))
        cdef double delta = self.supplied.epsilon * term_size
        self.noise = delta * (norm / sqrt(m) + delta)

    cdef void guess_curvatures(self, Point at) noexcept nogil:
        """Choose B_jj = γ / m_j², with γ such that the first step is FIRST_STEP long."""
        cdef double squares = 0.0, size
        cdef Py_ssize_t j
        self.scaling.even_out(&at.x[0], &self.gradient[0])
        for j in range(self.dim):
            size = 1.0 if self.scaling.is_log[j] else self.scaling.min_sizes[j]
            self.curvatures[j] = 1.0 / square(size)
            squares += square(self.gradient[j] * size)
        cdef double gamma = sqrt(squares) / FIRST_STEP if squares > 0 else NAN
        for j in range(self.dim):
            self.curvatures[j] *= gamma

    cdef bint refine(
        self, Point at, const double* curvatures, StallInfo stall
    ) noexcept nogil:
        cdef bint matters = stall.is_best or not stall.is_minimum
        if self.is_cheap and not self.residuals:
            copy_row(&self.curvatures[0], curvatures, self.dim)
            self.voids_model = self.forget_neglected_curvatures(at)
        if self.reads_trials() and matters and not self.is_checked_here:
            self.request_check(at, stall.is_best)
            return True
        if not self.is_cheap:
            if not self.differences.refine(at, curvatures, stall):
                return False
            self.purpose, self.count = DIFFERENCES, self.differences.count
            return True
        if self.residuals and not stall.is_minimum and not stall.is_final:
            self.change_to_differences(at)
            return True
        self.cancel()
        return self.voids_model

    cdef bint forget_neglected_curvatures(self, Point at) noexcept nogil:
        """Mark the curvature unknown for each variable whose slope has not changed.

        A variable whose scale is far above its size has so small a slope that the model
        all but ignores it. Return whether there is any.
        """
        cdef Py_ssize_t j
        cdef double size, slope, bound
        cdef bint has_any = False
        for j in range(self.dim):
            size, slope = self.scaling.sizes[j], self.gradient[j]
            bound = self.scaling.domain.high[j]
            if slope > 0:
                bound = self.scaling.domain.low[j]
            if (
                fabs(slope) * size > NEGLECTED_DECREASE * fabs(at.cost)
                and fabs(slope - self.first_gradient[j]) < NEGLECTED_CHANGE * fabs(slope)
                and at.x[j] != bound
                and not self.scaling.is_log[j]
            ):
                self.curvatures[j] = NAN
                self.first_gradient[j] = NAN  # so that it is tried only once
                has_any = True
        return has_any

    cdef double error_at(self, Point at) noexcept nogil:
        if not self.is_cheap:
            return self.differences.error_at(at)
        if self.residuals:
            return max(self.noise, COST_ROUNDING * at.cost)
        # COST_ROUNDING allows for long sums, but in single precision no digits are spare.
        return Derivatives.error_at(self, at) * max(
            1.0, self.supplied.epsilon / COST_ROUNDING
        )

    cdef double second_derivative(self, Py_ssize_t j, double error) noexcept nogil:
        if self.is_cheap:
            return self.curvatures[j]
        return self.differences.second_derivative(j, error)

    cdef bint is_on_plateau(self, Point at) noexcept nogil:
        """Whether the gradient is zero, and the check's probes changed nothing either."""
        if not self.is_cheap:
            return self.differences.is_on_plateau(at)
        if dot(&self.gradient[0], &self.gradient[0], self.dim) != 0:
            return False
        if not self.is_checked_here:
            return True
        return not min(self.check.values[0, 0], self.check.values[1, 0]) > at.cost
