"""When the search for a better fit stops. Its length follows what is still in doubt.

A round is a residual-guided restart and the descent from its result. A fit needs no round
if `is_settled` holds. Otherwise it stops when either of two allowances has been used
since the last progress:

    (g (R₀ + R_u u + R_d d) + R_e e p k) k    rounds, for k nonlinear parameters, or
    (E₀ + E_u u + E_e e) (n + 1)              evaluations, for n parameters in all.

The second is about a number of Jacobians. It bounds the search as a whole, where many
parameters or slow descents make the rounds both numerous and dear. In both,

    u  is the unexplained share of the data's variation;
    d  is 1 if a parameter is insignificant;
    p  is 1 if the residuals show a pattern;
    g  is 1 if the user's guess led to the best minimum, and G if not;
    e  is the error of the guess, as a share of the data's variation. It is at most 1,
       which it is without a guess.

That error is sum_j |J_j|² (x_j - guess_j)² at the best minimum, but at most C times the
excess of the guess's own sum of squares. The limit is for sloppy models, whose parameters
can move far together without changing the fit.

The residuals of real data nearly always show a pattern, so they cannot confirm a fit. But
a user whose guess was close to the minimum has confirmed it, and e says how close.
Without that, the search grows as k², since more terms have more ways to be misplaced.

Restarts and descents rely on informative residuals and derivatives. Where either is
lacking, the portfolio of searches for a plain cost must also have had its turn.
"""

cimport cython

from cqdds._core.base cimport State
from cqdds._core.schedule cimport Context


cpdef double allowed_rounds(
    Py_ssize_t nonlinear_count, double unexplained, double guess_error,
    bint has_insignificant_parameter, bint has_pattern, bint is_guessed, FitTuning tuning,
) noexcept nogil:
    """The rounds without progress that end a fit."""
    cdef double rounds = tuning.min_rounds + tuning.rounds_per_unexplained * unexplained
    if has_insignificant_parameter:
        rounds += tuning.rounds_for_insignificance
    if not is_guessed:
        rounds *= tuning.unguessed_factor
    if has_pattern:
        rounds += tuning.rounds_per_guess_error * guess_error * nonlinear_count
    return rounds * nonlinear_count


cpdef double allowed_effort(
    double unexplained, double guess_error, FitTuning tuning
) noexcept nogil:
    """The evaluations without progress that end a fit, in units of n + 1."""
    return (
        tuning.min_effort + tuning.effort_per_unexplained * unexplained
        + tuning.effort_per_guess_error * guess_error
    )


cpdef bint is_settled(
    bint is_root, bint is_guessed, bint may_have_aliases, bint is_noise,
    double unexplained,
) noexcept nogil:
    """Whether there is nothing to search for: no better fit, and no lower alias."""
    if is_root:
        return is_guessed or not may_have_aliases
    return is_guessed and is_noise and is_slight(unexplained)


@cython.final
cdef class StoppingRule:
    cdef FitTuning tuning
    cdef Context context
    cdef Diagnosis diagnosis  # of the best minimum
    cdef BestMinimum best

    cdef Py_ssize_t[::1] known_linear  # whether each parameter is known to be linear
    cdef Py_ssize_t is_nonsmooth       # derivatives cannot finish this fit

    # The effort since the last progress.
    cdef double rounds
    cdef double own_evaluations  # by restarts and their descents
    cdef double portfolio_evaluations

    def __init__(
        self, State state, Context context, Diagnosis diagnosis, BestMinimum best
    ) -> None:
        self.context, self.diagnosis, self.best = context, diagnosis, best
        self.tuning = best.tuning
        state = state.within("stopping.")
        self.known_linear = state.index_row("known_linear", best.dim, 2)
        state.count("is_nonsmooth", &self.is_nonsmooth, context.domain.has_integers, 0, 1)
        state.real("rounds", &self.rounds, 0)
        state.real("own_evaluations", &self.own_evaluations, 0)
        state.real("portfolio_evaluations", &self.portfolio_evaluations, 0)

    cdef void count_evaluations(self, double count, bint by_portfolio) noexcept nogil:
        if by_portfolio:
            self.portfolio_evaluations += count
        else:
            self.own_evaluations += count

    cdef void count_round(self) noexcept nogil:
        self.rounds += 1

    cdef void learn_terms(self, VariableProjection projection) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.best.dim):
            self.known_linear[j] = projection.linear[j]

    cdef void on_new_best(self, bint is_progress, bint is_at_kink) noexcept nogil:
        if is_progress:
            self.rounds = self.own_evaluations = self.portfolio_evaluations = 0
        self.is_nonsmooth = self.context.domain.has_integers or is_at_kink

    cdef Py_ssize_t nonlinear_count(self) noexcept nogil:
        """The number of nonlinear parameters. It is 0 only if the minimum is unique.

        A robust loss can have several minima even for a linear model, so it counts as 1.
        """
        cdef Py_ssize_t j, count = self.best.dim
        for j in range(self.best.dim):
            count -= self.known_linear[j]
        return 1 if count == 0 and self.context.loss.robust is not None else count

    cdef bint can_test_residuals(self) noexcept nogil:
        """A few residuals without abscissae may be equations, and not data with noise."""
        cdef bint are_many = self.context.residuals > 2 * self.best.dim + 1
        return are_many or self.diagnosis.pattern.axes > 0

    cdef bint is_bad_fit(self) noexcept nogil:
        return self.diagnosis.unexplained() > self.tuning.bad_fit_share

    cdef bint needs_no_search(self) noexcept nogil:
        cdef bint may_have_aliases = self.diagnosis.pattern.axes > 0
        cdef bint is_reliably_noise = (
            self.diagnosis.is_noise and self.can_test_residuals()
            and not self.is_nonsmooth
        )
        # A descent that has changed a sign may have jumped out of the guess's basin.
        cdef bint is_expected = self.best.is_guessed and (
            self.diagnosis.is_root or not self.best.has_lost_signs()
        )
        return is_settled(
            self.diagnosis.is_root, is_expected, may_have_aliases,
            is_reliably_noise, self.diagnosis.unexplained(),
        )

    cdef bint has_used_allowance(self) noexcept nogil:
        if not self.can_test_residuals():
            return self.rounds >= self.tuning.min_rounds * self.nonlinear_count()
        cdef double unexplained = self.diagnosis.unexplained()
        cdef double error = self.diagnosis.share_of_variation(self.best.guess_error())
        cdef bint has_pattern = not (self.diagnosis.is_noise or self.diagnosis.is_root)
        cdef double rounds = allowed_rounds(
            self.nonlinear_count(), unexplained, error,
            self.diagnosis.has_insignificant_parameter, has_pattern, self.best.is_guessed,
            self.tuning,
        )
        cdef double effort = allowed_effort(unexplained, error, self.tuning)
        cdef double evaluations = effort * (self.best.dim + 1)
        cdef double spent = self.own_evaluations + self.portfolio_evaluations
        return self.rounds >= rounds or spent >= evaluations

    cdef bint are_restarts_stuck(self) noexcept nogil:
        return self.rounds >= self.tuning.rounds_before_sharing * self.nonlinear_count()

    cdef bint is_portfolio_behind(self) noexcept nogil:
        return self.portfolio_evaluations <= self.own_evaluations

    cdef inline double portfolio_allowance(self) noexcept nogil:
        return self.tuning.portfolio_evaluations * self.best.dim

    cdef bint needs_portfolio(self) noexcept nogil:
        """Whether the portfolio must still confirm the best minimum."""
        cdef bint lacks_guidance = (
            self.is_nonsmooth or self.diagnosis.has_zero_derivative
            or not self.can_test_residuals()
        )
        return (
            lacks_guidance and not self.diagnosis.is_root
            and self.portfolio_evaluations < self.portfolio_allowance()
        )
