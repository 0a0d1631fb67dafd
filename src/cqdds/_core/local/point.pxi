"""An evaluated point: its coordinates, cost, constraint violation, outcome and merit."""

cimport cython
from libc.math cimport INFINITY, NAN

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport copy_row, fill_row


@cython.final
cdef class Point:
    def __init__(self, State state, str name, Py_ssize_t dim, Py_ssize_t outputs) -> None:
        state = state.within(name)
        self.outputs = outputs
        self.x = state.row("x", dim)
        # One spare entry, so that &outcome[0] is valid even without outputs.
        self.outcome = state.row("outcome", outputs + 1)
        state.real("cost", &self.cost, INFINITY)
        state.real("violation", &self.violation, INFINITY)
        state.real("merit", &self.merit, INFINITY)

    cdef void assign(
        self, const double* x, double cost, double violation, const double* outcome
    ) noexcept nogil:
        """Store a point, with its cost as its merit. A NULL outcome is stored as NaN."""
        copy_row(&self.x[0], x, self.x.shape[0])
        self.cost = self.merit = cost
        self.violation = violation
        if outcome == NULL:
            fill_row(&self.outcome[0], NAN, self.outputs)
        else:
            copy_row(&self.outcome[0], outcome, self.outputs)

    cdef void copy(self, Point other) noexcept nogil:
        self.assign(&other.x[0], other.cost, other.violation, &other.outcome[0])
        self.merit = other.merit
