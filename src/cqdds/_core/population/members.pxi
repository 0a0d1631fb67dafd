"""The population of a differential evolution, ordered by Deb's feasibility rules.

Of two points, the one with less constraint violation is better, and at equal violation
the one with the lower cost (Deb, 2000). Members are addressed by their rank at the latest
sort. Sorting moves only indices, so to shrink the population is to ignore the last ranks.
The fields, and the methods for single members, are in population.pxd.
"""

cimport cython

from cqdds._core.base cimport State
from cqdds._core.inline.ranking cimport sort_by_key


cdef void sort_by_feasibility(
    Py_ssize_t* order, Py_ssize_t count, const double* costs, const double* violations,
    double tolerance, double* keys, Py_ssize_t* spare,
) noexcept nogil:
    """Sort the rows in `order` by violation and then by cost, with two stable sorts.

    Violations up to `tolerance` count as equal. `keys` and `spare` are workspace.
    """
    cdef Py_ssize_t i
    cdef double largest = 0.0
    sort_by_key(order, count, costs, spare)
    for i in range(count):
        keys[order[i]] = max(tolerance, violations[order[i]])
        largest = max(largest, violations[order[i]])
    if largest > tolerance:
        sort_by_key(order, count, keys, spare)


@cython.final
cdef class Members:
    def __init__(self, State state, Py_ssize_t capacity, Py_ssize_t dim) -> None:
        self.points = state.reals("members.points", (capacity, dim))
        self.costs = state.row("members.costs", capacity)
        self.violations = state.row("members.violations", capacity)
        self.order = state.index_row("members.order", capacity, capacity)
        self.keys = state.scratch(capacity)
        self.spare = state.index_scratch(capacity)
        self.reset()

    cdef void reset(self) noexcept nogil:
        """Give each rank a row of its own, before a new population is written."""
        cdef Py_ssize_t row
        for row in range(self.order.shape[0]):
            self.order[row] = row

    cdef void sort(self, Py_ssize_t size, double tolerance) noexcept nogil:
        """Put the first `size` ranks in order, best first."""
        sort_by_feasibility(
            &self.order[0], size, &self.costs[0], &self.violations[0], tolerance,
            &self.keys[0], &self.spare[0],
        )
