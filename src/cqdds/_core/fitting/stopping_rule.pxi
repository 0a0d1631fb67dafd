"""When the search for a better fit stops. Its effort follows what is still unexplained.

Effort is counted in rounds since the last progress. A round is a residual-guided restart
and the descent from its result. A fit needs no round if `is_settled` holds. Otherwise it
stops after

    min(MAX_ROUNDS, g (MIN_ROUNDS + R u + D d))

rounds for each nonlinear parameter. Here u is the unexplained share of the data's
variation, d is 1 if a parameter is insignificant, and g is 1 if the user's guess led to
the best minimum and G if not.

Restarts and descents rely on informative residuals and derivatives. Where either is
lacking, the portfolio of searches for a plain cost must also have had its turn.

The values were chosen on `python -m bench.everyday --tuning`.
"""

cimport cython

from cqdds._core.base cimport State
from cqdds._core.schedule cimport Context

# The rounds for each nonlinear parameter, even if nothing is unexplained.
cdef double MIN_ROUNDS = 1.0
# R: the further rounds if all of the data is unexplained.
cdef double ROUNDS_PER_UNEXPLAINED = 40.0
# D: the further rounds if a parameter is insignificant.
cdef double ROUNDS_FOR_INSIGNIFICANCE = 2.0
# G: the factor for a minimum that the user's guess does not support.
cdef double UNGUESSED_FACTOR = 2.0
# The most rounds for each nonlinear parameter.
cdef double MAX_ROUNDS = 25.0
# After this many for each nonlinear parameter, the portfolio gets half the evaluations.
cdef double ROUNDS_BEFORE_SHARING = 6.0
# Where the portfolio is needed, it gets this many evaluations for each parameter, unless
# its searches agree sooner.
cdef double PORTFOLIO_EVALUATIONS = 500.0
# A fit is plainly bad if more than this share of the data's variation is unexplained.
cdef double BAD_FIT_SHARE = 0.15


cpdef double allowed_rounds(
    double unexplained, bint has_insignificant_parameter, bint is_guessed
) noexcept nogil:
    """The rounds without progress that end a fit, for each nonlinear parameter."""
    cdef double rounds = MIN_ROUNDS + ROUNDS_PER_UNEXPLAINED * unexplained
    if has_insignificant_parameter:
        rounds += ROUNDS_FOR_INSIGNIFICANCE
    if not is_guessed:
        rounds *= UNGUESSED_FACTOR
    return min(rounds, MAX_ROUNDS)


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
        return self.diagnosis.unexplained() > BAD_FIT_SHARE

    cdef bint needs_no_search(self) noexcept nogil:
        cdef bint may_have_aliases = self.diagnosis.pattern.axes > 0
        cdef bint is_reliably_noise = (
            self.diagnosis.is_noise and self.can_test_residuals()
            and not self.is_nonsmooth
        )
        return is_settled(
            self.diagnosis.is_root, self.best.is_guessed, may_have_aliases,
            is_reliably_noise, self.diagnosis.unexplained(),
        )

    cdef bint has_used_rounds(self) noexcept nogil:
        cdef double each = MIN_ROUNDS
        if self.can_test_residuals():
            each = allowed_rounds(
                self.diagnosis.unexplained(), self.diagnosis.has_insignificant_parameter,
                self.best.is_guessed,
            )
        return self.rounds >= each * self.nonlinear_count()

    cdef bint are_restarts_stuck(self) noexcept nogil:
        return self.rounds >= ROUNDS_BEFORE_SHARING * self.nonlinear_count()

    cdef bint is_portfolio_behind(self) noexcept nogil:
        return self.portfolio_evaluations <= self.own_evaluations

    cdef inline double portfolio_allowance(self) noexcept nogil:
        return PORTFOLIO_EVALUATIONS * self.best.dim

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
