"""The best point known when a phase began, and how the phase compares with it."""

cimport cython
from libc.math cimport INFINITY, fabs

from ..engine.method cimport is_better
from ..base.rows cimport largest_gap
from ..base.state cimport State


@cython.final
cdef class Record:
    def __init__(self, State state, Py_ssize_t dim) -> None:
        self.point = state.reals("record.point", dim)
        state.real("record.cost", &self.cost, INFINITY)
        state.real("record.violation", &self.violation, INFINITY)
        state.count("record.is_exact", &self.is_exact, False, 0, 1)

    cdef bint update(self, Method method) noexcept nogil:
        """Take over the run's best point. Return whether that is a new one."""
        cdef Py_ssize_t j
        if not is_better(
            method.best_cost, method.best_violation, self.cost, self.violation
        ):
            return False
        self.cost, self.violation = method.best_cost, method.best_violation
        for j in range(method.dim):
            self.point[j] = (method.best[j] - method.box.low[j]) / method.box.width[j]
        return True

    cdef double distance_to(self, Phase phase) noexcept nogil:
        return largest_gap(&phase.best[0], &self.point[0], phase.dim)

    cdef bint is_beaten_by(self, Phase phase) noexcept nogil:
        return is_better(phase.best_cost, phase.best_violation, self.cost, self.violation)

    cdef bint is_repeated_by(self, Phase phase) noexcept nogil:
        return phase.best_violation == 0 == self.violation and (
            fabs(phase.best_cost - self.cost) <= 1e-9 * fabs(self.cost)
            or self.distance_to(phase) < 1e-7
        )

    cdef bint is_approached_by(self, WellPhase well) noexcept nogil:
        """Whether a well is closing in on it so smoothly that it need not finish."""
        return (
            self.is_exact
            and well.settling.is_bowl
            and self.distance_to(well) < well.settling.marked_extent < 1e-3
            and not self.is_beaten_by(well)
        )
