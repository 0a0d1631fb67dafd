"""One stretch of the adaptive method's search, which ends of its own accord."""

from libc.math cimport INFINITY

from ..engine.method cimport is_better
from ..base.rows cimport copy_row


cdef class Phase:
    def __init__(self, Method method, str name, trials) -> None:
        self.dim, self.capacity = method.dim, len(trials)
        self.stream = method.stream
        self.trials, self.costs, self.violations = trials, method.costs, method.violations
        self.best = method.state.reals(f"{name}.best", self.dim)
        method.state.real(f"{name}.best_cost", &self.best_cost, INFINITY)
        method.state.real(f"{name}.best_violation", &self.best_violation, INFINITY)
        method.state.real(f"{name}.first_cost", &self.first_cost, INFINITY)

    cdef Py_ssize_t propose(self) noexcept nogil:
        """Write at least one row of `trials` and return how many."""
        copy_row(&self.trials[0, 0], self.stream.take(self.dim), self.dim)
        return 1

    cdef bint learn(self, Py_ssize_t count) noexcept nogil:
        """Read the batch's costs, and return whether the phase is over."""
        return True

    cdef void forget_best(self) noexcept nogil:
        self.best_cost = self.best_violation = INFINITY

    cdef bint keep_best(self, Py_ssize_t count) noexcept nogil:
        """Return whether the batch improved on this phase's best."""
        cdef Py_ssize_t row, found = -1
        if self.best_cost == INFINITY:
            self.first_cost = self.costs[0]
        for row in range(count):
            if is_better(
                self.costs[row], self.violations[row], self.best_cost, self.best_violation
            ):
                self.best_cost = self.costs[row]
                self.best_violation = self.violations[row]
                found = row
        if found >= 0:
            copy_row(&self.best[0], &self.trials[found, 0], self.dim)
        return found >= 0
