"""Which of a fit's minima is the answer.

The lowest is, unless the data can hardly tell it from one that is more plausible: the
guess's own, or one that is less sensitive to its parameters, as the slowest of a
frequency's aliases is. That is Occam's factor (MacKay, 1992), in units of chi-square.
"""

cimport cython
from libc.math cimport INFINITY, fabs

from cqdds._core.schedule cimport Context
from cqdds._core.base cimport State
from cqdds._core.fitting cimport LEAST_COST, Traits, is_root
from cqdds._core.inline.maths cimport clamp, log, square
from cqdds._core.inline.rows cimport copy_row, dot
from cqdds._core.local cimport Descent

# A gain in chi-square that the data supports: three deviations.
cdef double SUPPORTED = 9.0
# The chi-square that is charged for each factor of e in the squared sensitivity, and far
# less for straying from the start.
cdef double OCCAM = 2.0
cdef double STRAYING = 0.01
# A gain that counts is 1 in chi-square, and this share of the cost.
LEAST_GAIN = 1e-3
# Two minima are aliases only if their squared sensitivities differ by this factor.
cdef double ALIAS_RATIO = 1.5
# Costs that differ by this share, or by so many times their error, are equal; but not
# if they differ by more than the last.
cdef double TIE = 1e-9
cdef double TIE_ERRORS = 100.0
cdef double WIDEST_TIE = 1e-4


@cython.final
cdef class Answer:
    def __init__(self, State state, Context context) -> None:
        self.context, self.domain, self.dim = context, context.domain, context.domain.dim
        self.guess = context.task.guess
        self.has_guess = context.task.curve.has_guess and self.domain.starts.shape[0]
        state = state.within("answer.")
        self.point = state.row("point", self.dim)
        self.slopes, self.spare = state.row("slopes", self.dim), state.scratch(self.dim)
        state.real("straying", &self.straying, 0)
        state.real("cost", &self.cost, INFINITY)
        state.real("rounding", &self.rounding, 0)
        state.real("sensitivity", &self.sensitivity, 0)
        state.count("is_root", &self.is_root, False, 0, 1)
        state.count("is_from_guess", &self.is_from_guess, False, 0, 1)
        state.count("is_paused", &self.is_paused, False, 0, 1)
        state.count("is_guessed", &self.is_guessed, False, 0, 1)
        state.count("is_repeated", &self.is_repeated, False, 0, 1)
        state.real("passed_over", &self.passed_over, INFINITY)
        state.count("aliased", &self.aliased, -1, -1, self.dim - 1)
        state.real("alias", &self.alias, 0)

    cdef double unit(self, double cost) noexcept nogil:
        """The cost of 1 in chi-square. Too few residuals do not show the noise."""
        cdef Py_ssize_t freedom = self.context.residuals - self.dim
        return max(cost / freedom if freedom >= self.dim else 0.0, self.rounding)

    cdef double highest_rival(self) noexcept nogil:
        """The highest cost that could still be preferred."""
        return self.cost + SUPPORTED * self.unit(self.cost)

    cdef double cost_to_beat(self) noexcept nogil:
        """What a point must cost to be preferred, whatever it is like."""
        cdef double cost = min(self.cost, self.passed_over)
        if self.is_guessed and self.cost:
            cost = min(cost, self.cost * (self.cost / self.highest_rival()))
        return cost - self.rounding

    cdef double gain_of(self, Descent descent) noexcept nogil:
        """In chi-square."""
        cdef double cost = descent.iterate.cost
        if self.cost == INFINITY or self.is_root and is_root(descent):
            return 0.0 if self.is_root else INFINITY
        return (self.cost - cost) / self.unit(min(cost, self.cost))

    cdef bint has_gained_on(self, double cost) noexcept nogil:
        return cost - self.cost > max(self.unit(self.cost), LEAST_GAIN * self.cost)

    cdef bint is_matched_by(self, Descent descent) noexcept nogil:
        return fabs(self.gain_of(descent)) < 1

    cdef bint is_tied_by(self, double cost) noexcept nogil:
        return cost <= self.cost + self.rounding

    cdef bint considers(self, Descent descent, bint is_elsewhere) noexcept nogil:
        """Make the end of a descent the answer if it is to be preferred, and say so.

        Unless it `is_elsewhere`, it is the answer in another form.
        """
        cdef const double* x = &descent.iterate.x[0]
        cdef double gain = self.gain_of(descent), cost = descent.iterate.cost
        cdef Traits traits = self.traits_of(descent, &self.spare[0])
        cdef double sensitive = traits.sensitivity, charge = SUPPORTED
        cdef Py_ssize_t steepest = traits.steepest
        if not (self.is_guessed and is_elsewhere):
            charge = STRAYING * (traits.straying - self.straying)
            charge += OCCAM * log(sensitive / (self.sensitivity or sensitive))
        cdef bint is_preferred = gain > clamp(charge, -SUPPORTED, SUPPORTED)
        if not fabs(gain) < SUPPORTED:
            self.aliased = -1 if is_preferred else self.aliased
        elif is_preferred and self.sensitivity > ALIAS_RATIO * sensitive:
            self.note_alias(steepest, x[steepest], self.point[steepest])
        elif not is_preferred and sensitive > ALIAS_RATIO * self.sensitivity:
            self.note_alias(steepest, self.point[steepest], x[steepest])
        self.passed_over = min(self.passed_over, self.cost if is_preferred else cost)
        if is_preferred:
            self.take(descent)
        return is_preferred

    cdef void take(self, Descent descent) noexcept nogil:
        copy_row(&self.point[0], &descent.iterate.x[0], self.dim)
        self.cost, self.is_root = descent.iterate.cost, is_root(descent)
        cdef double error = TIE_ERRORS * descent.differences.error_at(descent.iterate)
        self.rounding = LEAST_COST + self.cost * (
            1.0 if self.is_root else clamp(error / self.cost, TIE, WIDEST_TIE)
        )
        cdef Traits traits = self.traits_of(descent, &self.slopes[0])
        self.sensitivity, self.straying = traits.sensitivity, traits.straying
        self.is_guessed = False

    cdef void note_alias(self, Py_ssize_t j, double slow, double fast) noexcept nogil:
        cdef double guess = self.start(j)
        # A guess of 1 is how many people say that they have none.
        if guess != 1 and 2.0 * fabs(fast - guess) < fabs(slow - guess):
            self.aliased, self.alias = j, fast

    cdef inline double start(self, Py_ssize_t j) noexcept nogil:
        return self.domain.starts[0, j] if self.domain.starts.shape[0] else 1.0

    cdef inline bint has_lost_sign(self, Py_ssize_t j, double value) noexcept nogil:
        return value * self.start(j) < 0

    cdef Py_ssize_t lost_signs(self) noexcept nogil:
        cdef Py_ssize_t j, count = 0
        for j in range(self.dim):
            count += self.has_lost_sign(j, self.point[j])
        return count

    cdef Traits traits_of(self, Descent descent, double* slopes) noexcept nogil:
        """Both are at least the noise, or a model that does nothing would be best."""
        cdef const double* x = &descent.iterate.x[0]
        cdef const double* row
        cdef double floor = 2.0 * descent.iterate.cost + LEAST_COST, distance = floor
        cdef Traits traits = Traits(floor, 0.0, 0)
        cdef Py_ssize_t j, top = 0
        for j in range(self.dim):
            row = &descent.differences.jacobian[j, 0]
            slopes[j] = dot(row, row, self.context.residuals)
            traits.sensitivity += slopes[j] * square(x[j])
            traits.straying += self.has_lost_sign(j, x[j])
            if self.guess[j]:
                distance += slopes[j] * square(x[j] - self.guess[j])
            if slopes[j] * square(x[j]) > slopes[top] * square(x[top]):
                top = j
        traits.straying += log(distance / floor)
        traits.steepest = top
        return traits
