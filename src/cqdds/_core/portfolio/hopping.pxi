"""Basin hopping: descents from perturbations of a minimum, when a gradient is supplied.

A descent then takes about 1/n of the evaluations that differences need, so a search can
afford to move from minimum to minimum (Wales and Doye, 1997). A chain starts with a
descent from a random point. Each hop displaces the chain's minimum and descends, and the
chain moves if the result is lower. That is the monotonic variant (Leary, 2000).

There are two kinds of hop, which take turns:

- Every variable moves by up to L times its size. This rearranges a cluster of atoms. L
  grows when a hop falls back to the chain's minimum, and shrinks when one ends higher.
- A few neighbouring variables are drawn anew. This moves one atom to another site, or one
  part of a mixture to other data.

A chain stays in one funnel of minima, so it ends once it has failed for longer than it
took to get there. Chains are independent, and each is one piece of evidence.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from cqdds._core.base cimport State, Stream
from cqdds._core.inline.maths cimport clamp
from cqdds._core.inline.rows cimport copy_row, dot
from cqdds._core.schedule cimport Context, Domain, Summary, Tuning

# Within informative bounds, a variable's size is this fraction of its range.
cdef double HOP_RANGE_FRACTION = 0.25
# L is multiplied by this when a hop falls back to the chain's minimum.
cdef double LENGTH_GROWTH = 1.15
# It is multiplied by this when a hop ends higher. So about a quarter fall back.
cdef double LENGTH_SHRINKAGE = 0.955
# The limits of L.
cdef double LEAST_LENGTH = 1e-3, MOST_LENGTH = 4.0
# A hop that draws variables anew takes up to this many neighbours.
cdef Py_ssize_t LONGEST_BLOCK = 4
# A hop has fallen back if its cost is within this fraction of the chain's.
cdef double SAME_CHAIN_COST = 1e-6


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
            self.cost = self.context.archive.cost
        if not self.cost < INFINITY:
            self.redraw(x, incumbent, 0, self.dim)
        elif moves_all:
            self.displace(x)
        else:
            copy_row(x, &self.point[0], self.dim)
            count = 1 + self.stream.below(min(LONGEST_BLOCK, self.dim))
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

    cdef bint learn(self, const Summary* summary, bint moved_all) noexcept nogil:
        """Move the chain if a hop has gained. Return whether the chain has ended.

        It also ends on reaching the incumbent's cost, since an earlier chain has already
        searched about that.
        """
        cdef double cost = summary.cost if summary.violation == 0 else INFINITY
        cdef double tolerance = max(SAME_CHAIN_COST * fabs(cost), summary.accuracy)
        cdef bint is_at_incumbent = self.cost <= self.context.archive.cost + tolerance
        cdef bint has_fallen_back = (
            fabs(cost - self.cost) <= tolerance < INFINITY
            or (summary.is_repeat and is_at_incumbent)
        )
        cdef bint has_gained = cost < self.cost and not has_fallen_back
        self.hops += 1
        self.failures += 1
        if has_gained:
            copy_row(&self.point[0], summary.point, self.dim)
            self.cost = cost
            self.failures = 0
        elif moved_all:
            self.length *= LENGTH_GROWTH if has_fallen_back else LENGTH_SHRINKAGE
            self.length = clamp(self.length, LEAST_LENGTH, MOST_LENGTH)

        cdef bint has_met_incumbent = has_gained and summary.is_repeat
        cdef bint is_stuck = self.failures > max(
            self.tuning.hop_patience, self.hops - self.failures
        )
        if not (has_met_incumbent or is_stuck):
            return False
        self.cost = INFINITY
        self.hops = self.failures = 0
        self.chains += 1
        return True
