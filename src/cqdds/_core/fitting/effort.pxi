"""How long a fit goes on: in proportion to what is unexplained.

Effort is counted in rounds without a gain, for each parameter that is not linear. A
round is a pursuit, and a descent from where that ends. The values were chosen on
`python -m bench.everyday --tuning`.
"""

cimport cython

from cqdds._core.schedule cimport Context
from cqdds._core.base cimport State
from cqdds._core.fitting cimport Answer, Diagnosis
from cqdds._core.inline.rows cimport fill_row, total

# Shares of the data that are unexplained: so little that noise in the residuals settles
# it, and so much that the fit is plainly bad.
cdef double SLIGHT = 0.05
cdef double PLAINLY_BAD = 0.15
# The rounds that end a fit: at least, for each unexplained share, and for a parameter in
# doubt; times a factor unless the guess led to the answer; and at most.
cdef double LEAST_ROUNDS = 1.0
cdef double ROUNDS_FOR_ALL = 40.0
cdef double ROUNDS_FOR_DOUBT = 2.0
cdef double UNGUESSED = 2.0
cdef double MOST_ROUNDS = 25.0
# After so many, the portfolio takes every other evaluation. Where it is needed, it has
# so many evaluations for each parameter, unless its searches agree sooner.
cdef double ROUNDS_ALONE = 6.0
cdef double PORTFOLIO_ALLOWANCE = 500.0


@cython.final
cdef class Effort:
    def __init__(
        self, State state, Context context, Diagnosis diagnosis, Answer answer
    ) -> None:
        self.context, self.diagnosis, self.answer = context, diagnosis, answer
        state = state.within("effort.")
        self.is_searched = state.row("is_searched", answer.dim)
        fill_row(&self.is_searched[0], 1.0, answer.dim)
        state.count("is_rough", &self.is_rough, context.domain.has_integers, 0, 1)
        state.real("rounds", &self.rounds, 0)
        state.real("own_spent", &self.own_spent, 0)
        state.real("portfolio_spent", &self.portfolio_spent, 0)

    cdef void renew(self) noexcept nogil:
        self.rounds = self.own_spent = self.portfolio_spent = 0

    cdef double searched(self) noexcept nogil:
        """A robust loss can have several minima even if all parameters are linear."""
        cdef double count = total(&self.is_searched[0], self.answer.dim)
        return count or self.context.loss.robust is not None

    cdef bint has_evidence(self) noexcept nogil:
        """A few residuals may be equations, and need not look like anything."""
        cdef bint are_many = self.context.residuals > 2 * self.answer.dim + 1
        return are_many or self.diagnosis.pattern.axes

    cdef bint is_bad(self) noexcept nogil:
        return self.diagnosis.unexplained() > PLAINLY_BAD

    cdef bint is_needless(self) noexcept nogil:
        """Whether there is nothing to look for: no better fit, and no slower alias."""
        if self.diagnosis.is_root:
            return self.answer.is_guessed or not self.diagnosis.pattern.axes
        return (
            self.answer.is_guessed and self.diagnosis.is_noise and self.has_evidence()
            and self.diagnosis.unexplained() < SLIGHT and not self.is_rough
        )

    cdef bint is_spent(self) noexcept nogil:
        cdef double rounds = LEAST_ROUNDS
        if self.has_evidence():
            rounds += ROUNDS_FOR_ALL * self.diagnosis.unexplained()
            rounds += ROUNDS_FOR_DOUBT * self.diagnosis.is_in_doubt
            rounds *= 1.0 if self.answer.is_guessed else UNGUESSED
        return self.rounds >= min(rounds, MOST_ROUNDS) * self.searched()

    cdef bint is_stuck(self) noexcept nogil:
        return self.rounds >= ROUNDS_ALONE * self.searched()

    cdef inline double allowance(self) noexcept nogil:
        return PORTFOLIO_ALLOWANCE * self.answer.dim

    cdef bint needs_portfolio(self) noexcept nogil:
        """Whether neither residuals nor derivatives can vouch for the answer."""
        return (
            (self.is_rough or self.diagnosis.is_flat or not self.has_evidence())
            and not self.diagnosis.is_root and self.portfolio_spent < self.allowance()
        )
