"""Where the portfolio's descents start.

Several strategies take turns, by the shares in cqdds/_methods/searches.py. The chosen one
draws a few candidates, and the descent evaluates them and starts from the best.
"""

cimport cython
from libc.math cimport INFINITY, copysign, fabs

from cqdds._core.base cimport State, Stream
from cqdds._core.inline.maths cimport clamp, square
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.schedule cimport Archive, Context, Domain, Launch, Search, Tuning

cdef enum:
    GIVEN = 0           # a row of x0 that no descent has started from
    ANYWHERE = 1        # a random point
    NEAR_GUESS = 2      # a row of x0, with its variables scaled up or down
    NEAR_INCUMBENT = 3  # the incumbent, with a few variables drawn anew
    CONFIRMATION = 4    # an unbiased point, to test whether descents return to it

cdef dict STRATEGIES = {
    "given": GIVEN,
    "anywhere": ANYWHERE,
    "near the guess": NEAR_GUESS,
    "near the incumbent": NEAR_INCUMBENT,
    "confirmation": CONFIRMATION,
}
# The candidates for one start use at most this fraction of the remaining budget.
cdef double CANDIDATES_SHARE = 0.05
# The range by which a guess is scaled grows by this many decades with each turn.
cdef double DECADES_PER_TURN = 0.1
# The limit of that range.
cdef double MOST_DECADES = 3.0
# One confirmation in this many starts on the far side of the range from the incumbent in
# every variable, where chance alone might never put one.
cdef double OPPOSITE_PERIOD = 3.0
# An integer that is drawn anew moves by 1, plus at most this fraction of its size.
cdef double LONGEST_INTEGER_MOVE = 0.3


@cython.final
cdef class DescentStarts:
    cdef Context context
    cdef const Tuning* tuning
    cdef Domain domain
    cdef Archive archive
    cdef Stream stream
    cdef Py_ssize_t dim
    cdef BudgetShares shares
    cdef Py_ssize_t[::1] strategies  # of each row of the table
    cdef Py_ssize_t[::1] is_used     # whether each row of x0 has had a descent

    def __init__(self, State state, Context context, rows) -> None:
        cdef Py_ssize_t index
        self.context, self.tuning = context, &context.tuning
        self.domain, self.archive = context.domain, context.archive
        self.stream, self.dim = self.domain.stream, self.domain.dim
        self.shares = BudgetShares(state.within("starts."), context, rows)
        self.strategies = state.index_scratch(len(rows))
        for index, row in enumerate(rows):
            self.strategies[index] = STRATEGIES[row.name]
        self.is_used = state.index_row("starts.is_used", len(context.start_costs), 2)

    cdef void write(
        self, Search search, Launch* launch, bint is_confirming
    ) noexcept nogil:
        """Write a descent's candidates, and label it with the row of their strategy."""
        cdef Py_ssize_t k, row = self.choose(is_confirming)
        search.label = row
        launch.is_guess = self.strategies[row] == GIVEN
        if launch.is_guess:
            launch.starts = 1
        else:
            launch.starts = <Py_ssize_t>clamp(
                CANDIDATES_SHARE * self.context.remaining, 1, search.starts.shape[0]
            )
        for k in range(launch.starts):
            self.draw(row, &search.starts[k, 0])
        self.shares.begin_turn(row)

    cdef inline Py_ssize_t row_of(self, Search search) noexcept nogil:
        # The limit guards against a damaged checkpoint.
        return min(search.label, self.shares.count - 1)

    cdef bint was_independent(self, Search search) noexcept nogil:
        """Whether a descent's start was drawn without favouring the incumbent."""
        return self.strategies[self.row_of(search)] != NEAR_INCUMBENT

    cdef void charge(self, Search search, double evaluations) noexcept nogil:
        self.shares.charge(self.row_of(search), evaluations)

    cdef Py_ssize_t choose(self, bint is_confirming) noexcept nogil:
        cdef Py_ssize_t row, chosen = 0
        cdef double time, earliest = INFINITY
        for row in range(self.shares.count):
            time = self.shares.virtual_time(row)
            if time < earliest and self.applies(self.strategies[row], is_confirming):
                chosen, earliest = row, time
        return chosen

    cdef bint applies(self, Py_ssize_t strategy, bint is_confirming) noexcept nogil:
        if strategy == GIVEN:
            return self.best_unused() >= 0
        if strategy == CONFIRMATION:
            return is_confirming
        # The others favour the guess or the incumbent, and would confirm it too readily.
        if is_confirming:
            return False
        if strategy == NEAR_GUESS:
            return (
                self.domain.starts.shape[0] > 0 and self.domain.has_uninformative_bounds
            )
        if strategy == NEAR_INCUMBENT:
            return self.archive.cost < INFINITY
        return True

    cdef Py_ssize_t best_unused(self) noexcept nogil:
        """The best row of x0 that has had no descent, or -1.

        The best of all does not count, since the run's first descent starts there.
        """
        cdef Py_ssize_t row, best = 0, found = -1
        cdef const double* costs = &self.context.start_costs[0]
        for row in range(self.domain.starts.shape[0]):
            if costs[row] < costs[best]:
                best = row
        for row in range(self.domain.starts.shape[0]):
            if row == best or self.is_used[row] or not costs[row] < INFINITY:
                continue
            if found < 0 or costs[row] < costs[found]:
                found = row
        return found

    cdef void draw(self, Py_ssize_t row, double* x) noexcept nogil:
        """Draw one candidate by the strategy of a row of the table."""
        cdef Py_ssize_t guess, strategy = self.strategies[row]
        cdef double turn = self.shares.turns[row]
        if strategy == GIVEN:
            guess = max(0, self.best_unused())
            self.is_used[guess] = True
            copy_row(x, &self.domain.starts[guess, 0], self.dim)
        elif strategy == CONFIRMATION:
            self.draw_confirmation(x, turn)
        elif strategy == ANYWHERE or self.domain.starts.shape[0] == 0:
            self.domain.draw(x, &self.archive.point[0])
        else:
            self.draw_near_guess(x, turn)
        if strategy == NEAR_INCUMBENT:
            # With integers, every other turn changes those alone.
            self.cross_with_incumbent(x, not self.domain.has_integers or turn % 2 == 1)

    cdef void draw_near_guess(self, double* x, double turn) noexcept nogil:
        cdef Py_ssize_t j, guess = self.stream.below(self.domain.starts.shape[0])
        cdef double decades = min(
            MOST_DECADES, self.tuning.guess_decades + DECADES_PER_TURN * turn
        )
        for j in range(self.dim):
            x[j] = self.domain.near(j, self.domain.starts[guess, j], decades)

    cdef void draw_confirmation(self, double* x, double turn) noexcept nogil:
        """Draw anywhere in informative bounds, and otherwise on the incumbent's scale."""
        cdef const double* incumbent = &self.archive.point[0]
        cdef double size, zoom = self.tuning.confirmation_zoom, largest = 0.0
        cdef Py_ssize_t j
        # A variable may be small only by chance, so in every other turn each has the
        # scale of the largest.
        if turn % 2 == 1:
            largest = self.domain.largest_unscaled_magnitude(incumbent)
        for j in range(self.dim):
            size = max(fabs(incumbent[j]), self.domain.typical[j], largest)
            x[j] = self.domain.around(j, incumbent[j], zoom * size)
            if turn % OPPOSITE_PERIOD == 0:
                x[j] = self.domain.opposite(j, x[j], incumbent[j])
        self.domain.move_into_polytope(x)

    cdef void cross_with_incumbent(self, double* x, bint moves_reals) noexcept nogil:
        """Binomial crossover: keep a few variables of x, and reset the others."""
        cdef Py_ssize_t j, forced = self.stream.below(self.dim)
        cdef double u, incumbent
        cdef bint is_changed
        for j in range(self.dim):
            incumbent = self.archive.point[j]
            is_changed = j == forced or self.stream.uniform() < self.tuning.redrawn_share
            if is_changed and self.domain.is_integer[j]:
                # The fifth power of a uniform draw makes most moves a single unit.
                u = 2.0 * self.stream.uniform() - 1.0
                x[j] = incumbent + copysign(1.0, u) + (
                    LONGEST_INTEGER_MOVE * u * square(square(u))
                    * self.domain.size_at(j, incumbent)
                )
            elif not (is_changed and moves_reals):
                x[j] = incumbent
