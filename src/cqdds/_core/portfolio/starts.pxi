"""Where descents start: each from the best of some draws of one strategy.

The table of strategies is in cqdds/_methods/searches.py.
"""

cimport cython
from libc.math cimport INFINITY, copysign, fabs

from cqdds._core.schedule cimport Context, Search
from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp, square
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.portfolio cimport BudgetShares

cdef enum:
    GIVEN = 0
    ANYWHERE = 1
    NEAR_GUESS = 2
    NEAR_RECORD = 3
    TEST = 4

cdef dict STRATEGIES = {
    "given": GIVEN,
    "anywhere": ANYWHERE,
    "near the guess": NEAR_GUESS,
    "near the record": NEAR_RECORD,
    "test of the record": TEST,
}
# The draws for one start take at most this share of the budget that is left.
cdef double DRAWS_SHARE = 0.05
# A guess is scaled by this many more decades in each turn, up to a limit.
cdef double REACH_GROWTH = 0.1
cdef double LONGEST_REACH = 3.0
# One test in so many starts on the far side, where chance alone might never put one.
cdef double TESTS_PER_OPPOSITE = 3.0


@cython.final
cdef class Starts:
    def __init__(self, State state, Context context, rows) -> None:
        cdef Py_ssize_t index
        self.context, self.domain, self.archive = context, context.domain, context.archive
        self.tuning, self.stream = &context.tuning, self.domain.stream
        self.dim = self.domain.dim
        self.accounts = BudgetShares(state.within("starts."), context, rows)
        self.strategies = state.index_scratch(len(rows))
        for index, row in enumerate(rows):
            self.strategies[index] = STRATEGIES[row.name]
        self.is_used = state.index_row("starts.is_used", len(context.start_costs), 2)

    cdef void write(self, Search search, Launch* launch, bint is_testing) noexcept nogil:
        """The search's `label` is then the row of its strategy."""
        cdef Py_ssize_t row, chosen = 0
        cdef double debt, least = INFINITY
        for row in range(self.accounts.count):
            debt = self.accounts.debt_for_share(row)
            if debt < least and self.suits(self.strategies[row], is_testing):
                chosen, least = row, debt
        search.label = chosen
        launch.is_guess = self.strategies[chosen] == GIVEN
        launch.starts = 1 if launch.is_guess else <Py_ssize_t>clamp(
            DRAWS_SHARE * self.context.remaining, 1, search.starts.shape[0]
        )
        for row in range(launch.starts):
            self.draw(chosen, &search.starts[row, 0])
        self.accounts.turns[chosen] += 1

    cdef bint is_independent(self, Py_ssize_t row) noexcept nogil:
        return self.strategies[row] != NEAR_RECORD

    cdef bint suits(self, Py_ssize_t strategy, bint is_testing) noexcept nogil:
        if strategy == GIVEN:
            return self.best_unused() >= 0
        # The others favour the guess or the record, and so would agree too readily.
        if strategy == TEST or is_testing:
            return strategy == TEST and is_testing
        if strategy == NEAR_GUESS:
            return self.domain.starts.shape[0] > 0 and self.domain.has_uninformative_bounds
        return strategy != NEAR_RECORD or self.archive.cost < INFINITY

    cdef Py_ssize_t best_unused(self) noexcept nogil:
        """Of the rows of x0 but the best, which has had its descent; or -1."""
        cdef Py_ssize_t row, best = 0, found = -1
        cdef const double* costs = &self.context.start_costs[0]
        for row in range(self.domain.starts.shape[0]):
            best = row if costs[row] < costs[best] else best
        for row in range(self.domain.starts.shape[0]):
            if row != best and not self.is_used[row] and costs[row] < INFINITY:
                found = row if found < 0 or costs[row] < costs[found] else found
        return found

    cdef void draw(self, Py_ssize_t row, double* x) noexcept nogil:
        cdef Py_ssize_t j, guess, strategy = self.strategies[row]
        cdef double turn = self.accounts.turns[row]
        if strategy == GIVEN:
            guess = max(0, self.best_unused())
            self.is_used[guess] = True
            copy_row(x, &self.domain.starts[guess, 0], self.dim)
        elif strategy == TEST:
            self.draw_test(x, turn)
        elif strategy == ANYWHERE or not self.domain.starts.shape[0]:
            self.domain.draw(x, &self.archive.point[0])
        else:
            guess = self.stream.below(self.domain.starts.shape[0])
            for j in range(self.dim):
                x[j] = self.domain.near(
                    j, self.domain.starts[guess, j],
                    min(LONGEST_REACH, self.tuning.guess_reach + REACH_GROWTH * turn),
                )
        if strategy == NEAR_RECORD:
            self.cross_with_record(x, not self.domain.has_integers or turn % 2 == 1)

    cdef void draw_test(self, double* x, double turn) noexcept nogil:
        """Anywhere in a tidy range, and in a loose one on the scale of the record."""
        cdef const double* record = &self.archive.point[0]
        cdef double size, zoom = self.tuning.test_zoom
        cdef Py_ssize_t j
        # A variable may be small by nature, or only by chance.
        cdef double largest = self.domain.largest_unscaled_magnitude(record) if turn % 2 else 0.0
        for j in range(self.dim):
            size = max(fabs(record[j]), self.domain.typical[j], largest)
            x[j] = self.domain.around(j, record[j], zoom * size)
            if turn % TESTS_PER_OPPOSITE == 0:
                x[j] = self.domain.opposite(j, x[j], record[j])
        self.domain.move_into_polytope(x)

    cdef void cross_with_record(self, double* x, bint moves_reals) noexcept nogil:
        """Keep a few of a draw's variables, and take the others from the record."""
        cdef Py_ssize_t j, forced = self.stream.below(self.dim)
        cdef double luck, record
        cdef bint is_new
        for j in range(self.dim):
            record = self.archive.point[j]
            is_new = j == forced or self.stream.uniform() < self.tuning.redrawn_share
            if is_new and self.domain.is_integer[j]:
                # Mostly by one, and now and then by up to a third of its range.
                luck = 2.0 * self.stream.uniform() - 1.0
                x[j] = record + copysign(1.0, luck) + (
                    0.3 * luck * square(square(luck)) * self.domain.size_at(j, record)
                )
            elif not (is_new and moves_reals):
                x[j] = record
