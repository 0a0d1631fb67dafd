"""The check of supplied derivatives against a directional difference.

Two probes are made, at x + p and x - p, where p_j is about ±h s_j with a random sign. For
a function F with the supplied gradient g, the errors of its tangent per unit of h are

    e± = (F(x ± p) - F(x) ∓ gᵀ p) / h,  with  a = (e₊ - e₋) / 2  and  c = (e₊ + e₋) / 2.

If g is right and F is smooth, then a is O(h²) and c is O(h). If g is wrong, a does not
depend on h. So when a is large, the probes are repeated with shorter h. A false alarm
would multiply the evaluations by n, so g is judged wrong only if a is the same again,
which rules out noise and curvature, and a exceeds the part of c that does not depend on
h, which rules out a kink. F's changes must also shrink with h. Otherwise the probes have
jumped over a narrow feature, or F has too few digits to change at all.

At a bound a variable moves in only one of the probes, and its error shows in c too. There
g is also judged wrong if c is negative and the same again: F then falls into the feasible
set faster than g says.

F is the cost, or for a fit a sum of its residuals with random weights. Each constraint is
another F.
"""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp, square
from cqdds._core.inline.rows cimport copy_row, dot
from cqdds._core.local cimport Point, Scaling
from cqdds._core.schedule cimport Context, Domain, UserDerivatives

# The first h, in double precision.
cdef double CHECK_INTERVAL = 1e-4
# The first h, in single precision.
cdef double SINGLE_CHECK_INTERVAL = 4e-3

cdef enum:
    CHECK_ROUNDS = 4

# The first h is divided by these in turn. Noise gives the same a by chance in one round
# of about thirty, so one repeat would not be enough.
cdef double[CHECK_ROUNDS] CHECK_DIVISORS = [1.0, 8.0, 3.0, 5.0]
# An error is tolerated up to this fraction of the norm of the vector g_j p_j.
cdef double GRADIENT_TOLERANCE = 3e-3
# Near a minimum g vanishes, so it is also tolerated up to this fraction of c.
cdef double CURVATURE_TOLERANCE = 0.01
# It is also tolerated up to this many rounding errors in F.
cdef double CHECK_ROUNDING_ERRORS = 20.0
# Two estimates are the same if they differ by less than this fraction.
cdef double CHECK_AGREEMENT = 0.15
# F's changes per unit of h may grow by at most this factor as h shrinks.
cdef double MAX_CHANGE_EXCESS = 2.0
# Derivatives whose machine epsilon is above this are in single precision.
cdef double DOUBLE_PRECISION_LIMIT = 1e-10


@cython.final
cdef class DerivativeCheck:
    cdef Scaling scaling
    cdef Domain domain
    cdef UserDerivatives supplied
    cdef Py_ssize_t dim, residuals, constraints

    cdef double[::1] centre, direction
    cdef double[::1] weights     # of the residuals
    cdef double first_interval   # the first h
    cdef Py_ssize_t round        # of probes
    cdef Py_ssize_t wrong_row    # of `UserDerivatives`, as of the latest `learn`; or -1
    cdef double[:, ::1] points   # the two probes, as they were evaluated
    cdef double[:, ::1] values   # each F at each probe
    # For each F in the first round: a, c and the sum of the changes; 0 once it passes.
    cdef double[:, ::1] earlier
    cdef double[::1] slopes      # workspace: the gradient of one F

    def __init__(self, State state, Context context, Scaling scaling) -> None:
        self.scaling, self.domain = scaling, context.domain
        self.supplied, self.dim = context.supplied, scaling.dim
        self.residuals, self.constraints = context.residuals, context.constraints
        state = state.within("check.")
        self.centre = state.row("centre", self.dim)
        self.direction = state.row("direction", self.dim)
        self.weights = state.row("weights", self.residuals + 1)
        state.real("first_interval", &self.first_interval, 0)
        state.count("round", &self.round, 0, 0, CHECK_ROUNDS - 1)
        self.points = state.reals("points", (2, self.dim))
        self.values = state.reals("values", (2, 1 + self.constraints))
        self.earlier = state.reals("earlier", (3, 1 + self.constraints))
        self.slopes = state.scratch(self.dim)

    cdef void begin(self, const double* x) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef double u
        cdef bint is_single = self.supplied.epsilon > DOUBLE_PRECISION_LIMIT
        self.first_interval = SINGLE_CHECK_INTERVAL if is_single else CHECK_INTERVAL
        self.round = 0
        copy_row(&self.centre[0], x, self.dim)
        for j in range(self.dim):
            u = self.domain.stream.uniform() - 0.5
            self.direction[j] = (u + copysign(0.5, u)) * self.scaling.sizes[j]
            if self.domain.is_integer[j]:
                self.direction[j] = 0.0
        for i in range(self.residuals):
            self.weights[i] = self.domain.stream.uniform() - 0.5

    cdef inline double interval(self) noexcept nogil:
        return self.first_interval / CHECK_DIVISORS[self.round]

    cdef inline double step(self, Py_ssize_t side, Py_ssize_t j) noexcept nogil:
        return (-1.0 if side else 1.0) * self.interval() * self.direction[j]

    cdef void write(self, Py_ssize_t side, double* x) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.dim):
            x[j] = self.scaling.add_step(j, self.centre[j], self.step(side, j))
            x[j] = clamp(x[j], self.domain.low[j], self.domain.high[j])

    cdef double value_of(
        self, Py_ssize_t k, double cost, const double* outcome
    ) noexcept nogil:
        """F number k, where 0 is the objective and the constraints follow."""
        if outcome == NULL or not cost < INFINITY:
            return INFINITY
        if k > 0:
            return outcome[self.residuals + k - 1]
        return dot(&self.weights[0], outcome, self.residuals) if self.residuals else cost

    cdef void observe(
        self, Py_ssize_t side, const double* x, double cost, const double* outcome
    ) noexcept nogil:
        cdef Py_ssize_t k
        copy_row(&self.points[side, 0], x, self.dim)
        for k in range(1 + self.constraints):
            self.values[side, k] = self.value_of(k, cost, outcome)

    cdef bint learn(
        self, Point at, const double* gradient, double[:, ::1] jacobian
    ) noexcept nogil:
        """Return whether the check is over. Its verdict is then in `wrong_row`."""
        cdef Py_ssize_t j, k, row, suspect = -1
        for k in range(1 + self.constraints):
            row = self.residuals + k if k > 0 else min(1, self.residuals)
            if not self.supplied.is_supplied[row]:
                continue
            for j in range(self.dim):
                if k > 0:
                    self.slopes[j] = jacobian[j, row - 1]
                else:
                    self.slopes[j] = self.value_of(0, gradient[j], &jacobian[j, 0])
            if self.disagrees(k, self.value_of(k, at.cost, &at.outcome[0])):
                suspect = row
            else:
                self.earlier[0, k] = self.earlier[1, k] = self.earlier[2, k] = 0.0
        if suspect < 0 or self.round == CHECK_ROUNDS - 1:
            self.wrong_row = suspect
            return True
        self.round += 1
        return False

    cdef bint disagrees(self, Py_ssize_t k, double value) noexcept nogil:
        """Whether F number k, with this value and `slopes`, fails the present probes."""
        cdef double errors[2]
        cdef double step, squares = 0.0, changes = 0.0, h = self.interval()
        cdef bint is_one_sided = False
        cdef Py_ssize_t j, side
        for side in range(2):
            errors[side] = self.values[side, k] - value
            changes += fabs(errors[side])
            for j in range(self.dim):
                step = self.scaling.step_between(j, self.centre[j], self.points[side, j])
                errors[side] -= self.slopes[j] * step
                squares += 0.5 * square(self.slopes[j] * step)
                if fabs(step) < 0.5 * fabs(self.step(side, j)):
                    is_one_sided = True
        cdef double a = 0.5 * (errors[0] - errors[1]) / h
        cdef double c = 0.5 * (errors[0] + errors[1]) / h
        cdef bint is_informative = changes > 0 and fabs(a) + fabs(c) < INFINITY
        cdef double tolerance = (
            GRADIENT_TOLERANCE * sqrt(squares)
            + CHECK_ROUNDING_ERRORS * self.supplied.epsilon * fabs(value)
        ) / h
        cdef bint is_tilted = fabs(a) > tolerance + CURVATURE_TOLERANCE * fabs(c)
        cdef bint falls_inward = is_one_sided and c < -tolerance
        cdef bint is_suspect = is_informative and (is_tilted or falls_inward)
        if self.round == 0:
            self.earlier[0, k], self.earlier[1, k] = a, c
            self.earlier[2, k] = changes
            return is_suspect
        if changes * CHECK_DIVISORS[self.round] > MAX_CHANGE_EXCESS * self.earlier[2, k]:
            return False

        cdef double first_a = self.earlier[0, k], first_c = self.earlier[1, k]
        # The limit of c as h tends to 0, by Richardson extrapolation.
        cdef double kink = c + (c - first_c) / (CHECK_DIVISORS[self.round] - 1.0)
        if is_tilted and fabs(a - first_a) < CHECK_AGREEMENT * fabs(a):
            if fabs(kink) < (1.0 - CHECK_AGREEMENT) * fabs(a):
                return is_informative
        return is_suspect and falls_inward and (
            fabs(c - first_c) < CHECK_AGREEMENT * fabs(c)
        )
