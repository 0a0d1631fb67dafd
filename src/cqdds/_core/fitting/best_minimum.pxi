"""The minimum that a fit will return, and the choice between it and a challenger.

The lowest minimum wins, unless the data can hardly tell it from a more plausible one.
`is_preferred` in rules.pxi takes that decision, from a gain in chi-square and two inputs
that this file supplies.

The first is whether the incumbent is protected. It is if the descent from the user's
guess converged on it, and `Diagnosis` finds no insignificant parameter there.

The second is the challenger's penalty,

    A ln(S / S_incumbent) + B (D - D_incumbent).

Below, x are the parameters at a minimum, and J_j is the Jacobian's column for x_j.

S = 2 cost + sum_j |J_j|² x_j² is the sensitivity of the residuals to relative changes of
the parameters. A sensitive model needs finer tuning to fit, and its evidence is lower by
Occam's factor (MacKay, 1992). In particular, evenly spaced samples of a sine fit many
frequencies equally well (its aliases), and the penalty prefers the lowest.

D is the distance from the start: the number of parameters that have changed sign, plus
ln(1 + sum_j |J_j|² (x_j - guess_j)² / 2 cost). B is so small that D only breaks ties,
such as that between a width and its negative. The cost stands in both formulas so that a
model which does nothing is not infinitely plausible.
"""

cimport cython
from libc.math cimport INFINITY, fabs

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport log, square
from cqdds._core.inline.rows cimport copy_row, dot, fill_row
from cqdds._core.local cimport Descent
from cqdds._core.schedule cimport Context

# A: the penalty in chi-square for each factor of e in the sensitivity.
cdef double OCCAM_PENALTY = 2.0
# B: the penalty in chi-square for each unit of distance from the start.
cdef double DISTANCE_PENALTY = 0.01
# Two minima are equally good if they differ by less than this in chi-square.
cdef double MATCHING_GAIN = 1.0
# A gain counts as progress if it exceeds both 1 in chi-square and this share of the cost.
cdef double MIN_RELATIVE_PROGRESS = 1e-3
# Two minima that fit as well are aliases if their sensitivities differ by this factor.
cdef double ALIAS_SENSITIVITY_RATIO = 1.5
# The user hears of a higher alias if it is this many times nearer to the guess.
cdef double ALIAS_NEARNESS_RATIO = 2.0

cdef enum:
    NO_ALIAS = -1


cdef struct Plausibility:
    double sensitivity         # S
    double distance            # D
    Py_ssize_t most_sensitive  # the parameter with the largest part in S


cpdef double plausibility_penalty(
    double sensitivity_ratio, double extra_distance
) noexcept nogil:
    """A challenger's penalty in chi-square, from S / S_incumbent and D - D_incumbent."""
    return DISTANCE_PENALTY * extra_distance + OCCAM_PENALTY * log(sensitivity_ratio)


@cython.final
cdef class BestMinimum:
    cdef Context context
    cdef Py_ssize_t dim
    cdef const double[::1] guess  # the user's, with 0 for a parameter that has none
    cdef const double[::1] start  # the first row of x0, or ones if there is none
    cdef bint has_whole_guess     # the user has guessed every parameter

    cdef double[::1] point
    cdef double cost                   # infinite until there is a minimum
    cdef double resolution             # smaller changes of the cost are numerical error
    cdef double[::1] column_squares    # |J_j|²
    cdef double sensitivity, distance  # S and D
    cdef Py_ssize_t is_root

    cdef Py_ssize_t is_from_guess  # the first descent led here
    cdef Py_ssize_t is_guessed     # it is also protected, as defined above
    cdef Py_ssize_t is_paused      # its descent was interrupted, and is to be continued
    cdef Py_ssize_t is_confirmed   # another descent matched it, or its own stalled here

    cdef double lowest_rejected  # the lowest cost among the minima that have lost
    # An alias that fits as well and is nearer the guess: its parameter, and the value.
    cdef Py_ssize_t alias_parameter
    cdef double alias_value

    cdef double[::1] challenger_squares  # workspace

    def __init__(self, State state, Context context) -> None:
        cdef bint has_start = context.domain.starts.shape[0] > 0
        cdef double[::1] ones
        self.context, self.dim = context, context.domain.dim
        self.guess = context.task.guess
        self.has_whole_guess = context.task.fit.has_guess and has_start
        if has_start:
            self.start = context.domain.starts[0]
        else:
            ones = state.scratch(self.dim)
            fill_row(&ones[0], 1.0, self.dim)
            self.start = ones
        state = state.within("best.")
        self.point = state.row("point", self.dim)
        state.real("cost", &self.cost, INFINITY)
        state.real("resolution", &self.resolution, 0)
        self.column_squares = state.row("column_squares", self.dim)
        state.real("sensitivity", &self.sensitivity, 0)
        state.real("distance", &self.distance, 0)
        state.count("is_root", &self.is_root, False, 0, 1)
        state.count("is_from_guess", &self.is_from_guess, False, 0, 1)
        state.count("is_guessed", &self.is_guessed, False, 0, 1)
        state.count("is_paused", &self.is_paused, False, 0, 1)
        state.count("is_confirmed", &self.is_confirmed, False, 0, 1)
        state.real("lowest_rejected", &self.lowest_rejected, INFINITY)
        state.count(
            "alias_parameter", &self.alias_parameter, NO_ALIAS, NO_ALIAS, self.dim - 1
        )
        state.real("alias_value", &self.alias_value, 0)
        self.challenger_squares = state.scratch(self.dim)

    cdef double chi2_unit(self, double cost) noexcept nogil:
        """The change of cost that is 1 in chi-square, for a fit with this cost.

        With fewer degrees of freedom than parameters, the residuals do not measure the
        noise, and every difference that can be resolved counts.
        """
        cdef Py_ssize_t freedom = self.context.residuals - self.dim
        return max(cost / freedom if freedom >= self.dim else 0.0, self.resolution)

    cdef double highest_rival_cost(self) noexcept nogil:
        """The highest cost at which a challenger could still be preferred."""
        return highest_rival(self.cost, self.chi2_unit(self.cost))

    cdef double cost_to_beat(self) noexcept nogil:
        """The cost below which a point is new, and low enough to deserve a descent."""
        cdef double cost = min(self.cost, self.lowest_rejected)
        if self.is_guessed and self.cost:
            # This is the cost whose own highest rival is the incumbent.
            cost = min(cost, self.cost * (self.cost / self.highest_rival_cost()))
        return cost - self.resolution

    cdef double gain_of(self, Descent descent) noexcept nogil:
        """By how much a descent is lower, in chi-square. All roots are equally low."""
        cdef double cost = descent.iterate.cost
        if self.cost == INFINITY:
            return INFINITY
        if self.is_root and has_found_root(descent):
            return 0.0
        return (self.cost - cost) / self.chi2_unit(min(cost, self.cost))

    cdef bint is_progress_from(self, double earlier_cost) noexcept nogil:
        return earlier_cost - self.cost > max(
            self.chi2_unit(self.cost), MIN_RELATIVE_PROGRESS * self.cost
        )

    cdef bint is_matched_by(self, Descent descent) noexcept nogil:
        return fabs(self.gain_of(descent)) < MATCHING_GAIN

    cdef bint is_tied_by(self, double cost) noexcept nogil:
        return cost <= self.cost + self.resolution

    cdef bint offer(
        self, Descent descent, Py_ssize_t origin, bint is_paused, bint has_stalled
    ) noexcept nogil:
        """Make the end of a descent the best minimum if it is preferred, and say if so.

        The descent has converged, or else the policy has paused it or found it stalled.
        """
        cdef double earlier_cost = self.cost
        cdef bint is_continuation = origin == CONTINUATION
        cdef bint is_independent = not (is_continuation or origin == FROM_SYMMETRY)
        # An unfinished descent displaces a minimum only if it is clearly lower already.
        if is_paused and not is_continuation and self.gain_of(descent) < MATCHING_GAIN:
            return False
        if is_independent and not is_paused and self.is_matched_by(descent):
            self.is_confirmed = True

        cdef bint is_refinement = is_continuation and descent.iterate.cost <= self.cost
        if not (is_refinement or self.challenge(descent, is_independent)):
            return False
        self.adopt(descent)
        if self.is_progress_from(earlier_cost):
            self.is_confirmed = False
        if has_stalled:
            self.is_confirmed = True
        self.is_paused = is_paused
        if is_independent:
            self.is_from_guess = origin == FROM_GUESS
        return True

    cdef void adopt_final_point(self, Descent descent) noexcept nogil:
        """Take the best point of a run that has stopped, with the Jacobian there."""
        if not self.is_matched_by(descent):
            self.is_confirmed = False
        self.adopt(descent)
        self.is_paused = False

    cdef void protect_if_guessed(self, bint is_proper_minimum) noexcept nogil:
        self.is_guessed = (
            self.has_whole_guess and self.is_from_guess and is_proper_minimum
        )

    cdef void end_pause(self) noexcept nogil:
        self.is_paused = False

    cdef void disown_guess(self) noexcept nogil:
        """The next continuation starts from a point that the guess did not lead to."""
        self.is_from_guess = False

    cdef bint challenge(self, Descent descent, bint is_independent) noexcept nogil:
        """Whether a descent's end is preferred. Note the loser's cost, and any alias."""
        cdef const double* x = &descent.iterate.x[0]
        cdef double gain = self.gain_of(descent)
        cdef Plausibility own = self.plausibility_of(descent, &self.challenger_squares[0])
        cdef double penalty = plausibility_penalty(
            own.sensitivity / (self.sensitivity or own.sensitivity),
            own.distance - self.distance,
        )
        cdef bint wins = is_preferred(gain, self.is_guessed and is_independent, penalty)

        cdef bint fits_as_well = fabs(gain) < SIGNIFICANT_GAIN
        cdef Py_ssize_t j = own.most_sensitive
        if not fits_as_well:
            if wins:
                self.alias_parameter = NO_ALIAS
        elif wins and self.sensitivity > ALIAS_SENSITIVITY_RATIO * own.sensitivity:
            self.note_alias(j, x[j], self.point[j])
        elif not wins and own.sensitivity > ALIAS_SENSITIVITY_RATIO * self.sensitivity:
            self.note_alias(j, self.point[j], x[j])
        cdef double losing_cost = self.cost if wins else descent.iterate.cost
        self.lowest_rejected = min(self.lowest_rejected, losing_cost)
        return wins

    cdef void adopt(self, Descent descent) noexcept nogil:
        cdef double error = descent.derivatives.error_at(descent.iterate)
        cdef Plausibility own = self.plausibility_of(descent, &self.column_squares[0])
        copy_row(&self.point[0], &descent.iterate.x[0], self.dim)
        self.cost = descent.iterate.cost
        self.is_root = has_found_root(descent)
        self.resolution = cost_resolution(self.cost, error, self.is_root)
        self.sensitivity, self.distance = own.sensitivity, own.distance
        self.is_guessed = False

    cdef void note_alias(self, Py_ssize_t j, double kept, double rejected) noexcept nogil:
        """Remember a rejected alias in parameter j, if the user seems to expect it."""
        cdef double start = self.start[j]
        cdef bint is_placeholder = start == 1  # many give 1 when they have no guess
        cdef bint is_nearer = (
            ALIAS_NEARNESS_RATIO * fabs(rejected - start) < fabs(kept - start)
        )
        if is_nearer and not is_placeholder:
            self.alias_parameter, self.alias_value = j, rejected

    cdef Plausibility plausibility_of(
        self, Descent descent, double* squares
    ) noexcept nogil:
        """S and D at the end of a descent. It also writes each |J_j|² to `squares`."""
        cdef const double* x = &descent.iterate.x[0]
        cdef const double* column
        cdef double noise = 2.0 * descent.iterate.cost + NEGLIGIBLE_COST
        cdef double sensitivity = noise, displacement = noise
        cdef Py_ssize_t j, largest = 0, lost_signs = 0
        for j in range(self.dim):
            column = &descent.derivatives.jacobian[j, 0]
            squares[j] = dot(column, column, self.context.residuals)
            sensitivity += squares[j] * square(x[j])
            if has_lost_sign(x[j], self.start[j]):
                lost_signs += 1
            if self.guess[j]:
                displacement += squares[j] * square(x[j] - self.guess[j])
            if squares[j] * square(x[j]) > squares[largest] * square(x[largest]):
                largest = j
        return Plausibility(sensitivity, lost_signs + log(displacement / noise), largest)
