"""Basin hopping: descents from perturbations of a minimum, when a gradient is supplied.

A descent then takes about 1/n of the evaluations that differences need, so a search can
afford to move from minimum to minimum (Wales and Doye, 1997). A chain starts with a
descent from a random point. Each hop displaces the chain's minimum and descends, and the
chain moves if the result is lower. That is the monotonic variant (Leary, 2000).

There are two kinds of hop, which take turns:

- Every variable moves by up to L times its size. This rearranges a cluster of atoms.
- Up to K neighbouring variables are drawn anew. This moves one atom to another site, or
  one part of a mixture to other data.

L and K grow when a hop falls back to the chain's minimum, and shrink when one ends
higher. Only a new incumbent needs all its digits, so other descents end as soon as it is
clear where they lead. Costs are compared on the scale H of the differences between
minima.

A chain stays in one funnel of minima, so it ends once it has failed for longer than it
took to get there, and at least P times. Where good minima lie together, as a cluster's
do, chains end below every descent from a random point, and P then grows. Otherwise it
shrinks, until the search is little more than restarts. Chains are independent, and each
is one piece of evidence.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from cqdds._core.base cimport State, Stream
from cqdds._core.inline.maths cimport clamp, power
from cqdds._core.inline.rows cimport copy_row, dot
from cqdds._core.schedule cimport (
    ABANDONED,
    JOINED,
    RUNNING,
    Context,
    Domain,
    Reason,
    Summary,
    Tuning,
)

# Within informative bounds, a variable's size is this fraction of its range.
cdef double HOP_RANGE_FRACTION = 0.25
# L or K is multiplied by this when a hop falls back to the chain's minimum.
cdef double LENGTH_GROWTH = 1.15
# It is multiplied by this when a hop ends higher. So about a quarter fall back.
cdef double LENGTH_SHRINKAGE = 0.955
# The limits of L.
cdef double LEAST_LENGTH = 1e-3, MOST_LENGTH = 4.0
# P is multiplied by this after a chain that ends below the first minimum of every chain.
cdef double PATIENCE_GROWTH = 1.6
# It is multiplied by this after any other chain.
cdef double PATIENCE_SHRINKAGE = 0.6
# The limits of P.
cdef double LEAST_PATIENCE = 1.0, MOST_PATIENCE = 40.0
# The first and least K, which covers the coordinates of a point in space.
cdef double LEAST_BLOCK = 4.0
# Two minima are the same if their costs differ by less than this fraction of H.
cdef double SAME_HEIGHT_FRACTION = 1e-3
# H is a geometric moving average, in which the latest difference has this weight.
cdef double HEIGHT_WEIGHT = 0.2
# A descent's cost is known to that tolerance once its steps gain this many times less.
cdef double SETTLING_MARGIN = 30.0


@cython.final
cdef class BasinHopping:
    cdef Context context
    cdef const Tuning* tuning
    cdef Domain domain
    cdef Stream stream
    cdef Py_ssize_t dim

    cdef double[::1] point      # the chain's minimum
    cdef double cost            # infinite while a new chain has none
    cdef double length          # L
    cdef double block           # K
    cdef double height          # H, or 0 until two minima have differed
    cdef double patience        # P
    cdef double best_first      # the lowest of the chains' first minima
    cdef Py_ssize_t hops        # in this chain
    cdef Py_ssize_t failures    # those since its last gain
    cdef Py_ssize_t chains      # that have ended

    def __init__(self, State state, Context context) -> None:
        self.context, self.tuning = context, &context.tuning
        self.domain, self.stream = context.domain, context.domain.stream
        self.dim = self.domain.dim
        state = state.within("hopping.")
        self.point = state.row("point", self.dim)
        state.real("cost", &self.cost, INFINITY)
        state.real("length", &self.length, self.tuning.hop_length)
        state.real("block", &self.block, LEAST_BLOCK)
        state.real("height", &self.height, 0)
        state.real("patience", &self.patience, self.tuning.hop_patience)
        state.real("best_first", &self.best_first, INFINITY)
        state.count("hops", &self.hops, 0)
        state.count("failures", &self.failures, 0)
        state.count("chains", &self.chains, 0)

    cdef void draw(self, double* x, bint moves_all) noexcept nogil:
        """Write a candidate for the start of the next descent."""
        cdef const double* incumbent = &self.context.archive.point[0]
        cdef Py_ssize_t first, count
        # The first chain continues from what the run has found.
        if self.chains == 0 and self.hops == 0 and self.context.archive.violation == 0:
            copy_row(&self.point[0], incumbent, self.dim)
            self.cost = self.best_first = self.context.archive.cost
        if not self.cost < INFINITY:
            self.redraw(x, incumbent, 0, self.dim)
        elif moves_all:
            self.displace(x)
        else:
            copy_row(x, &self.point[0], self.dim)
            count = 1 + self.stream.below(<Py_ssize_t>clamp(self.block, 1, self.dim))
            first = self.stream.below(self.dim - count + 1)
            self.redraw(x, &self.point[0], first, first + count)

    cdef double common_size(self, const double* x) noexcept nogil:
        """The root mean square of x, for variables whose bounds give no size."""
        return sqrt(dot(x, x, self.dim) / self.dim) or 1.0

    cdef void redraw(
        self, double* x, const double* centre, Py_ssize_t first, Py_ssize_t end
    ) noexcept nogil:
        """Draw variables anywhere in informative bounds, or on the centre's scale."""
        cdef double radius = 2.0 * self.common_size(centre)
        cdef Py_ssize_t j
        for j in range(first, end):
            x[j] = self.domain.around(j, centre[j], radius)

    cdef void displace(self, double* x) noexcept nogil:
        cdef double common = self.common_size(&self.point[0]), reach, low, high
        cdef Py_ssize_t j
        for j in range(self.dim):
            low, high = self.domain.low[j], self.domain.high[j]
            reach = self.length * self.domain.blend(
                j, self.point[j], HOP_RANGE_FRACTION * (high - low), common
            )
            low, high = max(low, self.point[j] - reach), min(high, self.point[j] + reach)
            x[j] = low + self.stream.uniform() * (high - low)

    cdef Reason review(self, double cost, double decrease) noexcept nogil:
        """Whether a hop's descent goes on, given its cost and its recent decrease."""
        cdef double tolerance = SAME_HEIGHT_FRACTION * self.height
        cdef double gap = cost - self.context.archive.cost
        if SETTLING_MARGIN * decrease < tolerance and gap > tolerance:
            return ABANDONED
        # A minimum could be a little below the incumbent, so this test is stricter.
        if SETTLING_MARGIN * decrease < tolerance and self.context.archive.is_minimum:
            if 0 <= gap < JOINING_DECREASE_FACTOR * decrease:
                return JOINED
        if is_out_of_reach(cost - self.cost, decrease, self.tuning.hop_abandon_factor):
            return ABANDONED
        return RUNNING

    cdef bint learn(self, const Summary* summary, bint moved_all) noexcept nogil:
        """Move the chain if a hop has gained. Return whether the chain has ended.

        It also ends on reaching the incumbent's cost, since an earlier chain has already
        searched about that.
        """
        cdef double cost = summary.cost if summary.violation == 0 else INFINITY
        cdef double tolerance = max(SAME_HEIGHT_FRACTION * self.height, summary.accuracy)
        cdef bint is_at_incumbent = self.cost <= self.context.archive.cost + tolerance
        cdef bint has_fallen_back = (
            fabs(cost - self.cost) <= tolerance < INFINITY
            or (summary.is_repeat and is_at_incumbent)
        )
        cdef bint has_gained = cost < self.cost and not has_fallen_back
        cdef double factor = LENGTH_GROWTH if has_fallen_back else LENGTH_SHRINKAGE
        cdef double difference = fabs(cost - self.cost)
        if not has_fallen_back and 0 < difference < INFINITY:
            self.height = self.height or difference
            self.height *= power(difference / self.height, HEIGHT_WEIGHT)
        self.hops += 1
        self.failures += 1
        if has_gained:
            if self.cost == INFINITY:
                self.best_first = min(self.best_first, cost)
            copy_row(&self.point[0], summary.point, self.dim)
            self.cost = cost
            self.failures = 0
        elif moved_all:
            self.length = clamp(factor * self.length, LEAST_LENGTH, MOST_LENGTH)
        else:
            self.block = max(LEAST_BLOCK, min(factor * self.block, self.dim))

        cdef bint has_met_incumbent = has_gained and summary.is_repeat
        cdef bint is_stuck = self.failures >= max(
            self.patience, self.hops - self.failures - 1
        )
        if not (has_met_incumbent or is_stuck):
            return False
        factor = PATIENCE_SHRINKAGE
        if self.cost < self.best_first - tolerance:
            factor = PATIENCE_GROWTH
        self.patience = clamp(factor * self.patience, LEAST_PATIENCE, MOST_PATIENCE)
        self.cost = INFINITY
        self.hops = self.failures = 0
        self.chains += 1
        return True
