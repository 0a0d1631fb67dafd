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

A change of sign can mean more than a tie. Two blended peaks may be fitted nearly as well
by a large one and a negative one. So if the guess led to the incumbent, and the two are
not one curve in two forms, the minimum that keeps more of the guess's signs wins unless
it is higher by 1 in chi-square.
"""

cimport cython
from libc.math cimport INFINITY, fabs

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport log, square
from cqdds._core.inline.rows cimport copy_row, dot, fill_row
from cqdds._core.local cimport Descent
from cqdds._core.schedule cimport STALLED, Context

# Two minima are equally good if they differ by less than this in chi-square.
cdef double MATCHING_GAIN = 1.0
# They are taken for one curve in two forms if they differ by less than this.
cdef double SAME_CURVE_GAIN = 1e-3
# A gain counts as progress if it exceeds both 1 in chi-square and this share of the cost.
cdef double MIN_RELATIVE_PROGRESS = 1e-3
# Two minima that fit as well are aliases if their sensitivities differ by this factor.
cdef double ALIAS_SENSITIVITY_RATIO = 1.5
# The user hears of a higher alias if it is this many times nearer to the guess.
cdef double ALIAS_NEARNESS_RATIO = 2.0
# A minimum is clearly nearer the start if its D is lower by this, as it is for one sign.
cdef double CLEAR_DISTANCE = 0.7

cdef enum:
    NO_ALIAS = -1


cdef struct Plausibility:
    double sensitivity         # S
    double distance            # D
    Py_ssize_t most_sensitive  # the parameter with the largest part in S


cpdef double plausibility_penalty(
    double sensitivity_ratio, double extra_distance, FitTuning tuning
) noexcept nogil:
    """A challenger's penalty in chi-square, from S / S_incumbent and D - D_incumbent."""
    cdef double occam = tuning.occam_penalty * log(sensitivity_ratio)
    return tuning.distance_penalty * extra_distance + occam


@cython.final
cdef class BestMinimum:
    cdef FitTuning tuning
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
    cdef Py_ssize_t is_confirmed   # another descent has matched it
    cdef Py_ssize_t has_stalled    # its descent ended at no clear minimum, as at a kink

    cdef double lowest_rejected  # the lowest cost among the minima that have lost
    # An alias that fits as well and is nearer the guess: its parameter, and the value.
    cdef Py_ssize_t alias_parameter
    cdef double alias_value

    cdef double[::1] challenger_squares  # workspace

    def __init__(self, State state, Context context, FitTuning tuning) -> None:
        cdef bint has_start = context.domain.starts.shape[0] > 0
        cdef double[::1] ones
        self.context, self.dim = context, context.domain.dim
        self.tuning = tuning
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
        state.count("has_stalled", &self.has_stalled, False, 0, 1)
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

    cdef bint resembles(self, Descent descent, bint has_jacobian) noexcept nogil:
        """Whether a descent's iterate is neither an alias nor clearly nearer the start.

        Until it has a Jacobian, that of the best minimum stands in.
        """
        cdef double* squares = &self.column_squares[0]
        if has_jacobian:
            squares = &self.challenger_squares[0]
            self.measure_columns(descent, squares)
        cdef Plausibility own = self.plausibility_of(descent, squares)
        cdef double ratio = own.sensitivity / self.sensitivity
        cdef bint is_alias = not max(ratio, 1 / ratio) < ALIAS_SENSITIVITY_RATIO
        return not is_alias and own.distance > self.distance - CLEAR_DISTANCE

    cdef bint is_tied_by(self, double cost) noexcept nogil:
        return cost <= self.cost + self.resolution

    cdef bint offer(
        self, Descent descent, Py_ssize_t origin, bint is_paused
    ) noexcept nogil:
        """Make the end of a descent the best minimum if it is preferred, and say if so.

        The descent has converged, or else the policy has paused it.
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

    cdef void confirm(self) noexcept nogil:
        """Another descent has come to the same fit."""
        self.is_confirmed = not self.is_paused

    cdef void end_pause(self) noexcept nogil:
        self.is_paused = False

    cdef void disown_guess(self) noexcept nogil:
        """The next continuation starts from a point that the guess did not lead to."""
        self.is_from_guess = False

    cdef bint challenge(self, Descent descent, bint is_independent) noexcept nogil:
        """Whether a descent's end is preferred. Note the loser's cost, and any alias."""
        cdef const double* x = &descent.iterate.x[0]
        cdef double gain = self.gain_of(descent)
        self.measure_columns(descent, &self.challenger_squares[0])
        cdef Plausibility own = self.plausibility_of(descent, &self.challenger_squares[0])
        cdef double penalty = plausibility_penalty(
            own.sensitivity / (self.sensitivity or own.sensitivity),
            own.distance - self.distance, self.tuning,
        )
        cdef bint is_protected = self.is_guessed and is_independent
        cdef bint signs_decide = (
            self.has_whole_guess and self.is_from_guess and fabs(gain) > SAME_CURVE_GAIN
        )
        cdef Py_ssize_t extra_signs = self.lost_signs(x) - self.lost_signs(&self.point[0])
        if signs_decide and extra_signs > 0:
            penalty = max(penalty, MATCHING_GAIN)
        elif signs_decide and extra_signs < 0:
            penalty = min(penalty, -MATCHING_GAIN)
            is_protected = False
        cdef bint wins = is_preferred(gain, is_protected, penalty)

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

    cdef Py_ssize_t lost_signs(self, const double* x) noexcept nogil:
        cdef Py_ssize_t j, count = 0
        for j in range(self.dim):
            count += has_lost_sign(x[j], self.start[j])
        return count

    cdef bint has_lost_signs(self) noexcept nogil:
        return self.lost_signs(&self.point[0]) > 0

    cdef double guess_error(self) noexcept nogil:
        """As in stopping_rule.pxi, or infinity if a parameter has no guess."""
        cdef double error = 0.0
        cdef Py_ssize_t j
        if not self.has_whole_guess:
            return INFINITY
        for j in range(self.dim):
            error += self.column_squares[j] * square(self.point[j] - self.start[j])
        cdef double excess = 2.0 * max(0.0, self.context.start_costs[0] - self.cost)
        return min(error, self.tuning.guess_excess_factor * excess)

    cdef void adopt(self, Descent descent) noexcept nogil:
        cdef double error = descent.derivatives.error_at(descent.iterate)
        self.measure_columns(descent, &self.column_squares[0])
        cdef Plausibility own = self.plausibility_of(descent, &self.column_squares[0])
        copy_row(&self.point[0], &descent.iterate.x[0], self.dim)
        self.cost = descent.iterate.cost
        self.is_root = has_found_root(descent)
        self.resolution = cost_resolution(self.cost, error, self.is_root)
        self.sensitivity, self.distance = own.sensitivity, own.distance
        self.has_stalled = descent.verdict == STALLED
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

    cdef void measure_columns(self, Descent descent, double* squares) noexcept nogil:
        """Write each |J_j|² at a descent's iterate."""
        cdef const double* column
        cdef Py_ssize_t j
        for j in range(self.dim):
            column = &descent.derivatives.jacobian[j, 0]
            squares[j] = dot(column, column, self.context.residuals)
            if descent.scaling.is_log[j]:  # the column is x_j J_j
                squares[j] /= square(descent.iterate.x[j])

    cdef Plausibility plausibility_of(
        self, Descent descent, const double* squares
    ) noexcept nogil:
        """S and D at a descent's iterate, given each |J_j|²."""
        cdef const double* x = &descent.iterate.x[0]
        cdef double noise = 2.0 * descent.iterate.cost + NEGLIGIBLE_COST
        cdef double sensitivity = noise, displacement = noise
        cdef Py_ssize_t j, largest = 0
        for j in range(self.dim):
            sensitivity += squares[j] * square(x[j])
            if self.guess[j]:
                displacement += squares[j] * square(x[j] - self.guess[j])
            if squares[j] * square(x[j]) > squares[largest] * square(x[largest]):
                largest = j
        cdef double distance = self.lost_signs(x) + log(displacement / noise)
        return Plausibility(sensitivity, distance, largest)
