"""Whose turn is next, by weighted fair queueing.

A row's debt is the evaluations that it has spent, and the row that owes least for its
share goes next. A debt at the outset delays its first turn.
"""

cimport cython
from libc.math cimport INFINITY

from cqdds._core.schedule cimport Context
from cqdds._core.base cimport State


@cython.final
cdef class BudgetShares:
    def __init__(self, State state, Context context, rows) -> None:
        """Each row has a `share`, and a `delay` in evaluations for each variable."""
        cdef Py_ssize_t index
        self.count = len(rows)
        self.shares = state.scratch(self.count)
        self.debts = state.row("debts", self.count)
        self.turns = state.row("turns", self.count)
        for index, row in enumerate(rows):
            self.shares[index] = row.share
            self.debts[index] = row.delay * context.domain.dim

    cdef double debt_for_share(self, Py_ssize_t row) noexcept nogil:
        return self.debts[row] / self.shares[row] if self.shares[row] else INFINITY
