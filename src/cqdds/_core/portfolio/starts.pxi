"""Where the portfolio's descents start.

Several strategies take turns, by the shares in cqdds/_methods/searches.py. The chosen one
draws a few candidates, and the descent evaluates them and starts from the best.
"""

cimport cython
from libc.math cimport INFINITY, copysign, fabs

from cqdds._core.base cimport State, Stream
from cqdds._core.inline.maths cimport clamp, power, square
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.schedule cimport (
    STALLED,
    Archive,
    Context,
    Domain,
    Launch,
    Search,
    Summary,
    Tuning,
)

cdef enum:
    GIVEN = 0           # a row of x0 that no descent has started from
    ANYWHERE = 1        # a random point
    NEAR_GUESS = 2      # a row of x0, with its variables scaled up or down
    NEAR_INCUMBENT = 3  # the incumbent, with a few variables drawn anew
    CONFIRMATION = 4    # an unbiased point, to test whether descents return to it
    MIDPOINT = 5        # midway between the incumbent and a copy; see symmetry.pxi
    HOP_ALL = 6         # the two kinds of hop in hopping.pxi
    HOP_FEW = 7

cdef dict STRATEGIES = {
    "given": GIVEN,
    "anywhere": ANYWHERE,
    "near the guess": NEAR_GUESS,
    "near the incumbent": NEAR_INCUMBENT,
    "confirmation": CONFIRMATION,
    "midpoint": MIDPOINT,
    "hop all": HOP_ALL,
    "hop a few": HOP_FEW,
}
# The candidates for one start use at most this fraction of the remaining budget.
cdef double CANDIDATES_SHARE = 0.05
# In uninformative bounds, one restart in this many steps in the variables themselves, so
# that they can change sign. The others may step in logarithms.
cdef double LINEAR_PERIOD = 3.0
# The range by which a guess is scaled grows by this many decades with each turn.
cdef double DECADES_PER_TURN = 0.1
# The limit of that range.
cdef double MOST_DECADES = 3.0
# One confirmation in this many starts on the far side of the range from the incumbent in
# every variable, where chance alone might never put one.
cdef double OPPOSITE_PERIOD = 3.0
# An integer that is drawn anew moves by 1, plus at most this fraction of its size.
cdef double LONGEST_INTEGER_MOVE = 0.3
# The boldness falls by this much when a descent from near the incumbent ends elsewhere,
# and rises by 1 when it returns. So about a third of them return.
cdef double BOLDNESS_DECLINE = 0.5
# The limit of the boldness.
cdef double MOST_BOLDNESS = 10.0
# The fraction of the variables that are drawn anew is multiplied by this factor for each
# unit of boldness above half of its limit, by when there is only one candidate.
cdef double REDRAWN_GROWTH = 1.2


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
    cdef SymmetryTest symmetry
    cdef BasinHopping hopping
    # The best of many candidates near the incumbent is usually the one that differs
    # least, and returns to it. So their number is divided by 2^boldness.
    cdef double boldness

    def __init__(self, State state, Context context, rows, SymmetryTest symmetry) -> None:
        cdef Py_ssize_t index
        self.symmetry = symmetry
        if context.task.has_derivatives:
            self.hopping = BasinHopping(state, context)
        state.real("starts.boldness", &self.boldness, 0)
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
        cdef double candidates = min(
            CANDIDATES_SHARE * self.context.remaining, search.starts.shape[0]
        )
        if self.context.has_cheap_derivatives():
            candidates = min(candidates, self.tuning.gradient_candidates)
        if launch.is_guess or self.strategies[row] == MIDPOINT:
            candidates = 1
        elif self.has_copies(self.strategies[row]):
            candidates = 1  # the best of many is much the same start each time
        elif self.is_hop(search):
            candidates = min(candidates, self.tuning.hop_candidates)
        elif self.strategies[row] == NEAR_INCUMBENT:
            candidates *= power(0.5, self.boldness)
        launch.starts = <Py_ssize_t>clamp(candidates, 1, search.starts.shape[0])
        # These three draw magnitudes by decade, and most of their descents go on so.
        launch.in_logs = (
            self.context.residuals == 0
            and self.strategies[row] in (ANYWHERE, NEAR_GUESS, NEAR_INCUMBENT)
            and self.shares.turns[row] % LINEAR_PERIOD != 1
        )
        for k in range(launch.starts):
            self.draw(row, &search.starts[k, 0])
        self.shares.begin_turn(row)

    cdef inline Py_ssize_t row_of(self, Search search) noexcept nogil:
        # The limit guards against a damaged checkpoint.
        return min(search.label, self.shares.count - 1)

    cdef inline bint has_copies(self, Py_ssize_t strategy) noexcept nogil:
        """Whether this strategy confirms an incumbent that has separate copies."""
        return strategy == CONFIRMATION and self.symmetry.stage == SEPARATE_COPIES

    cdef bint is_hop(self, Search search) noexcept nogil:
        cdef Py_ssize_t strategy = self.strategies[self.row_of(search)]
        return self.hopping is not None and (strategy == HOP_ALL or strategy == HOP_FEW)

    cdef bint learn(self, Search search, const Summary* summary) noexcept nogil:
        """Charge a descent that has ended to its strategy, and adapt that.

        Return whether it is independent evidence: a descent whose start did not favour
        the incumbent, or the end of a chain of hops.
        """
        cdef Py_ssize_t row = self.row_of(search)
        cdef bint has_returned
        self.shares.charge(row, summary.evaluations)
        if self.strategies[row] == MIDPOINT:
            self.symmetry.decide(summary)
        elif self.strategies[row] == NEAR_INCUMBENT:
            # On a plateau every descent repeats the cost, and candidates are what helps.
            has_returned = summary.is_repeat and summary.reason != STALLED
            self.boldness += 1.0 if has_returned else -BOLDNESS_DECLINE
            self.boldness = clamp(self.boldness, 0.0, MOST_BOLDNESS)
        if self.is_hop(search):
            return self.hopping.learn(summary, self.strategies[row] == HOP_ALL)
        return self.strategies[row] != NEAR_INCUMBENT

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
        if strategy == MIDPOINT:
            return self.context.stops_when_done and self.symmetry.stage == MIDPOINT_DUE
        # The others favour the guess or the incumbent, and would confirm it too readily.
        if is_confirming:
            return False
        if strategy == HOP_ALL or strategy == HOP_FEW:
            # A fit has its own restarts, and comes here only when descents have failed.
            return self.context.has_cheap_derivatives() and not self.context.residuals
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
        elif strategy == MIDPOINT:
            self.symmetry.stage = MIDPOINT_STARTED
            copy_row(x, &self.symmetry.midpoint[0], self.dim)
        elif strategy == HOP_ALL or strategy == HOP_FEW:
            self.hopping.draw(x, strategy == HOP_ALL)
        elif strategy == CONFIRMATION:
            self.draw_confirmation(x, turn)
            if self.has_copies(strategy) and turn % OPPOSITE_PERIOD != 0:
                self.symmetry.contract(x)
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
        cdef double share = self.tuning.redrawn_share * power(
            REDRAWN_GROWTH, max(0.0, self.boldness - 0.5 * MOST_BOLDNESS)
        )
        for j in range(self.dim):
            incumbent = self.archive.point[j]
            is_changed = j == forced or self.stream.uniform() < share
            if is_changed and self.domain.is_integer[j]:
                # The fifth power of a uniform draw makes most moves a single unit.
                u = 2.0 * self.stream.uniform() - 1.0
                x[j] = incumbent + copysign(1.0, u) + (
                    LONGEST_INTEGER_MOVE * u * square(square(u))
                    * self.domain.size_at(j, incumbent)
                )
            elif not (is_changed and moves_reals):
                x[j] = incumbent
