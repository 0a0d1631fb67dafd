"""The test of whether the incumbent has copies: separate minima with the same cost.

Relabelling the atoms of a cluster, or the parts of a mixture, gives the same cost at
another point. Such a cost has many basins, even if every descent so far has ended at one
value. But descents also end far apart in a single flat valley, as when a model has a
redundant parameter. The cost midway between two such ends tells the cases apart, which is
the hill-valley test of Ursem, "Multinational evolutionary algorithms" (1999).

The centroid of the copies tends to a point that relabelling leaves alone, where all the
parts coincide. From a start near it, the parts separate together and not one by one, and
so reach other basins, often the more symmetric ones. For six Lennard-Jones atoms, the
least energy is found from about 1% of uniform starts, and 5% of contracted ones.
"""

cimport cython
from libc.math cimport fabs

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport power
from cqdds._core.schedule cimport Archive, Context, Domain, Summary

cdef enum:
    # The stages of the test.
    NO_COPY_SEEN = 0
    MIDPOINT_DUE = 1      # a descent has ended elsewhere with the incumbent's cost
    MIDPOINT_STARTED = 2  # another has started midway between the two
    ONE_VALLEY = 3
    SEPARATE_COPIES = 4

# With more variables there is no test. A cluster or mixture of that size has enough
# minima that its descents end at different costs anyway, and a cost whose descents do
# agree, such as that of a matrix factorisation, usually has one minimum and its copies.
cdef Py_ssize_t MOST_TESTED_VARIABLES = 100
# Two ends are tested if they are further apart than this (`Domain.distance`).
cdef double COPY_DISTANCE = 1e-2
# The midpoint is this fraction of the way. Exactly half way between mirror images, a
# variable is zero, where many costs have a pole.
cdef double MIDPOINT_FRACTION = 0.382
# A contracted start keeps at least this fraction of its distance from the centroid.
cdef double LEAST_CONTRACTION = 0.15
# A hill separates them if the midpoint's cost differs from theirs by this fraction.
cdef double LEAST_HILL = 1e-6


@cython.final
cdef class SymmetryTest:
    cdef Domain domain
    cdef Archive archive
    cdef Py_ssize_t stage
    cdef double[::1] midpoint  # and, once the test is over, the centroid of the copies
    cdef double copies         # the weight of that centroid

    def __init__(self, State state, Context context) -> None:
        self.domain, self.archive = context.domain, context.archive
        state.count("symmetry.stage", &self.stage, NO_COPY_SEEN, 0, SEPARATE_COPIES)
        self.midpoint = state.row("symmetry.midpoint", self.domain.dim)
        state.real("symmetry.copies", &self.copies, 2)

    cdef inline bint is_undecided(self) noexcept nogil:
        return self.stage == MIDPOINT_DUE or self.stage == MIDPOINT_STARTED

    cdef void add_descent(self, const Summary* summary) noexcept nogil:
        """Ask for a midpoint if this descent has the incumbent's cost elsewhere."""
        cdef const double* incumbent = &self.archive.point[0]
        cdef Py_ssize_t j
        if self.domain.dim > MOST_TESTED_VARIABLES:
            return
        if self.stage == SEPARATE_COPIES and summary.is_repeat:
            self.copies += 1
            for j in range(self.domain.dim):
                self.midpoint[j] += (summary.point[j] - self.midpoint[j]) / self.copies
        if self.stage != NO_COPY_SEEN or not summary.is_repeat:
            return
        if self.domain.distance(summary.point, incumbent) > COPY_DISTANCE:
            self.stage = MIDPOINT_DUE
            for j in range(self.domain.dim):
                self.midpoint[j] = incumbent[j] + MIDPOINT_FRACTION * (
                    summary.point[j] - incumbent[j]
                )

    cdef void contract(self, double* x) noexcept nogil:
        """Move a start toward the centroid, by a log-uniform factor."""
        cdef double factor = power(LEAST_CONTRACTION, self.domain.stream.uniform())
        cdef Py_ssize_t j
        for j in range(self.domain.dim):
            x[j] = self.midpoint[j] + factor * (x[j] - self.midpoint[j])

    cdef void decide(self, const Summary* summary) noexcept nogil:
        """Learn from the descent that started at the midpoint."""
        cdef double hill = fabs(summary.first_cost - self.archive.cost)
        cdef bint is_flat = hill <= max(
            LEAST_HILL * fabs(self.archive.cost), summary.accuracy
        )
        self.stage = ONE_VALLEY if is_flat else SEPARATE_COPIES
