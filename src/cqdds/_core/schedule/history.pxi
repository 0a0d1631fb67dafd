"""The evaluated points of a run, from which the surrogate search builds its models.

Every result enters, whichever search asked for it, and so do the rows of x0 and points
that the user supplies. The capacity is fixed, so memory does not grow with the run. When
it is full, a new point replaces the worst of the older half. Finding that one takes time,
which would show in a long run on a cheap cost. So until a search has used the history,
the searches' own points simply overwrite the rows in turn.
"""

cimport cython

from cqdds._core.base cimport State
from cqdds._core.engine cimport is_better
from cqdds._core.inline.rows cimport copy_row


@cython.final
cdef class History:
    def __init__(
        self, State state, Py_ssize_t capacity, Py_ssize_t dim, Py_ssize_t constraints
    ) -> None:
        state = state.within("history.")
        self.dim, self.constraints, self.capacity = dim, constraints, capacity
        self.points = state.reals("points", (capacity, dim))
        self.values = state.reals("values", (capacity, max(1, constraints)))
        self.costs = state.row("costs", capacity)
        self.violations = state.row("violations", capacity)
        self.serials = state.row("serials", capacity)
        state.count("count", &self.count, 0, 0, capacity)
        state.count("added", &self.added, 0)
        state.count("is_in_use", &self.is_in_use, False, 0, 1)

    cdef void add(
        self, const double* x, double cost, double violation, const double* values,
        bint is_given,
    ) noexcept nogil:
        """Enter a result. `is_given` says that it came from the user, not a search."""
        cdef Py_ssize_t row = self.count
        if self.count < self.capacity:
            self.count += 1
        elif self.is_in_use or is_given:
            row = self.worst_old_row()
        else:
            row = self.added % self.capacity
        copy_row(&self.points[row, 0], x, self.dim)
        copy_row(&self.values[row, 0], values, self.constraints)
        self.costs[row], self.violations[row] = cost, violation
        self.serials[row] = self.added
        self.added += 1

    cdef Py_ssize_t worst_old_row(self) noexcept nogil:
        cdef Py_ssize_t row, worst = -1
        for row in range(self.count):
            if self.serials[row] >= self.added - self.capacity // 2:
                continue
            if worst < 0 or is_better(
                self.costs[worst], self.violations[worst],
                self.costs[row], self.violations[row],
            ):
                worst = row
        return max(0, worst)
