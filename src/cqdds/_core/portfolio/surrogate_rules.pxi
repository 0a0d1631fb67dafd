"""When the portfolio uses the surrogate search.

That search needs the fewest evaluations and no exact differences, but takes a thousand
times as long as the others to choose a point. So it is used where evaluations are likely
to be slow, which is when the budget is small, and at any budget once a noise test has
found the cost inexact. That test runs when a descent starts badly or fails.
"""

cimport cython

from cqdds._core.base cimport State
from cqdds._core.schedule cimport Context, Search, Tuning

# On an exact cost, one surrogate search takes at most this fraction of the budget, unless
# that is less than its head start.
cdef double MOST_BUDGET_SHARE = 0.6
# A descent is watched for signs of noise during this many iterations.
cdef Py_ssize_t WATCHED_ITERATIONS = 2
# Each of them may take this many evaluations beyond the n for its gradient.
cdef Py_ssize_t SPARE_TRIALS = 3

cdef enum:
    # What is known of the accuracy of the cost.
    UNTESTED = 0
    BEING_TESTED = 1
    EXACT = 2
    INEXACT = 3


@cython.final
cdef class SurrogateRules:
    cdef Context context
    cdef const Tuning* tuning
    cdef bint is_available      # the table has the search
    cdef bint can_test          # the table has the noise test

    cdef Py_ssize_t accuracy
    cdef Py_ssize_t is_leading   # a surrogate search is running from the best point
    cdef Py_ssize_t has_refined  # a surrogate search has already ended at the incumbent
    cdef double evaluations      # of all the surrogate searches that have ended

    def __init__(
        self, State state, Context context, bint is_available, bint can_test
    ) -> None:
        self.context, self.tuning = context, &context.tuning
        self.is_available, self.can_test = is_available, can_test
        state = state.within("surrogate.")
        state.count("accuracy", &self.accuracy, UNTESTED, UNTESTED, INEXACT)
        state.count("is_leading", &self.is_leading, False, 0, 1)
        state.count("has_refined", &self.has_refined, False, 0, 1)
        state.real("evaluations", &self.evaluations, 0)

    cdef inline bint has_small_budget(self) noexcept nogil:
        cdef double budget = self.context.spent + self.context.remaining
        return budget <= self.tuning.small_budget * self.context.domain.dim

    cdef inline bint is_inexact(self) noexcept nogil:
        # Rounded points spoil finite differences just as a rounded cost does.
        return self.is_available and (
            self.accuracy == INEXACT or self.context.are_points_rounded
        )

    cdef bint goes_before_descent(self) noexcept nogil:
        """Whether the surrogate should be tried before any descent.

        If its differences are sound, a descent copes better with unknown scales, with
        equalities, and with a good start in a narrow basin. But it never changes an
        integer, and learns nothing from many rows of x0.
        """
        cdef Py_ssize_t starts = self.context.domain.starts.shape[0]
        if self.is_inexact():
            return True
        if not (self.is_available and self.has_small_budget()):
            return False
        if self.context.equalities > 0:
            return False
        if self.context.domain.has_integers or starts > self.context.domain.dim:
            return True
        return starts == 0 and not self.context.domain.has_uninformative_bounds

    cdef bint should_refine(self, bint has_descent_failed) noexcept nogil:
        """Whether the surrogate should refine the incumbent now."""
        if self.has_refined or not self.is_available:
            return False
        if has_descent_failed and self.replaces_polish():
            return True
        return self.goes_before_descent()

    cdef bint should_give_way(self, Search surrogate) noexcept nogil:
        """Whether a slow surrogate search should leave the rest to a descent."""
        cdef double budget = self.context.spent + self.context.remaining
        cdef double head_start = self.tuning.surrogate_head_start * surrogate.dim
        return (
            self.can_test
            and not self.is_inexact()
            and surrogate.spent > max(head_start, MOST_BUDGET_SHARE * budget)
        )

    cdef bint replaces_descents(self) noexcept nogil:
        """Whether to run no more descents.

        On an inexact cost a descent can still progress by widening its difference
        intervals, but that takes more evaluations than a small budget has.
        """
        if not self.is_inexact():
            return False
        return self.has_small_budget() or self.context.are_points_rounded

    cdef bint replaces_polish(self) noexcept nogil:
        """Whether the budget is too small for CMA-ES to add to the surrogate's work."""
        return (
            self.is_available and self.has_small_budget() and self.context.equalities == 0
        )

    cdef inline bint is_untested(self) noexcept nogil:
        return self.can_test and self.accuracy == UNTESTED and not self.is_inexact()

    cdef void on_stalled_descent(self) noexcept nogil:
        """Allow another test. An error that a steep slope hid may show near a minimum."""
        if self.accuracy == EXACT:
            self.accuracy = UNTESTED

    cdef bint should_test(self, bint has_descent_failed) noexcept nogil:
        """Whether to test for noise before refining. Most exact costs never need it."""
        return self.is_untested() and (has_descent_failed or self.has_refined)

    cdef bint should_test_during(self, Search descent, Py_ssize_t starts) noexcept nogil:
        """Whether the first iterations of a descent suggest an inexact cost.

        They do if its values look rounded, or if it has used too many evaluations. On an
        exact cost it uses `starts` to choose its start, n for its first central
        differences, and about n + 1 for each iteration.
        """
        cdef double expected = (descent.iteration + 1) * (descent.dim + SPARE_TRIALS)
        if not self.is_untested() or descent.iteration >= WATCHED_ITERATIONS:
            return False
        cdef bint is_slow = descent.spent > expected + descent.dim + starts
        return is_slow or (descent.spent > starts and self.is_latest_result_rounded())

    cdef bint is_latest_result_rounded(self) noexcept nogil:
        cdef Py_ssize_t i, row = self.context.history.count - 1
        if row < 0 or self.context.history.added > self.context.history.capacity:
            return False
        for i in range(self.context.constraints):
            if looks_rounded(self.context.history.values[row, i]):
                return True
        return looks_rounded(self.context.history.costs[row])

    cdef bint may_restart(self) noexcept nogil:
        """Whether restarts get their share. The limit bounds the time of a long run."""
        return self.goes_before_descent() and (
            self.evaluations < self.tuning.small_budget * self.context.domain.dim
        )

    cdef bint runs_alone(self) noexcept nogil:
        """Whether the surrogate search is still within its head start."""
        return self.goes_before_descent() and (
            self.evaluations < self.tuning.surrogate_head_start * self.context.domain.dim
        )
