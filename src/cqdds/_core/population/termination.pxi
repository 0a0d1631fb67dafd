"""When a run of CMA-ES should end, and why."""

cimport cython
from libc.math cimport INFINITY, fabs

from cqdds._core.schedule cimport ABANDONED, CONVERGED, RUNNING, STALLED, Reason
from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport power

cdef enum:
    HEATS = 4


@cython.final
cdef class Termination:
    def __init__(self, State state, Py_ssize_t dim, bint has_constraints) -> None:
        self.dim = dim
        # Merits move about while the Lagrangian tunes itself.
        self.slack = 2.5 if has_constraints else 1.0
        state.real("termination.record", &self.record, INFINITY)
        state.real("termination.patience", &self.patience, 0)
        state.real("termination.best_median", &self.best_median, INFINITY)
        state.real("termination.recent_range", &self.recent_range, 0)
        state.real("termination.least_extent", &self.least_extent, INFINITY)
        state.count("termination.generation", &self.generation, 0)
        state.count("termination.improved_at", &self.improved_at, 0)
        state.count("termination.flat_points", &self.flat_points, 0)
        state.count("termination.has_converged", &self.has_converged, False, 0, 1)
        state.count("termination.is_bowl", &self.is_bowl, False, 0, 1)
        state.real("termination.marked_extent", &self.marked_extent, INFINITY)
        state.real("termination.marked_range", &self.marked_range, 0)
        state.count("termination.is_racing", &self.is_racing, False, 0, 1)
        state.count("termination.heat", &self.heat, 0, 0, HEATS - 1)
        self.heat_costs = state.reals("termination.heat_costs", HEATS)
        self.heat_costs[:] = -INFINITY

    cdef void reset(self, double record, double luck, bint is_racing) noexcept nogil:
        """A `luck` below 1 makes the search slower to give up on beating `record`."""
        self.patience = (3.0 + self.dim / 8.0) / power(luck, 2.5)
        self.record = record
        self.recent_range = self.marked_range = 0.0
        self.best_median = self.least_extent = self.marked_extent = INFINITY
        self.generation = self.improved_at = self.flat_points = 0
        self.has_converged, self.is_bowl, self.is_racing = False, False, is_racing

    cdef Reason judge(
        self, Py_ssize_t size, double lowest, double median, double extent, bint improved
    ) noexcept nogil:
        """Judge a generation by its merits and by `extent`, its largest spread."""
        cdef double merit_range = median - lowest if median < INFINITY else 0.0
        self.generation += 1
        self.recent_range = max(merit_range, 0.7 * self.recent_range)
        self.watch_for_bowl(extent)
        if extent < 0.5 * self.least_extent:
            self.least_extent, improved = extent, True
        if median < self.best_median:
            self.best_median, improved = median, True
        if improved:
            self.improved_at = self.generation

        cdef bint is_flat = median == lowest or median - lowest <= 2e-15 * fabs(lowest)
        self.flat_points = self.flat_points + size if is_flat else 0
        self.has_converged = extent < 1e-16 or self.flat_points > 30
        cdef double longest_wait = self.slack * (25.0 + 30.0 * self.dim / size)
        cdef bint is_stuck = self.generation - self.improved_at > longest_wait
        cdef double hope = self.patience * self.recent_range if extent > 1e-10 else 0.0
        cdef bint is_outdone = (
            self.generation > 6 * self.slack
            and median < INFINITY
            and lowest - self.record > hope
        )
        if self.has_converged or is_stuck:
            return CONVERGED if self.has_converged else STALLED
        return ABANDONED if is_outdone or self.loses_heat(lowest) else RUNNING

    cdef void watch_for_bowl(self, double extent) noexcept nogil:
        if extent < 0.1 * self.marked_extent:
            self.is_bowl = self.recent_range < 0.03 * self.marked_range
            self.marked_extent, self.marked_range = extent, self.recent_range

    cdef bint loses_heat(self, double lowest) noexcept nogil:
        cdef double fastest = INFINITY
        cdef Py_ssize_t heat
        if not (self.is_racing and self.generation == 10 + self.dim):
            return False
        for heat in range(HEATS):
            fastest = min(fastest, self.heat_costs[heat])
        self.heat_costs[self.heat] = lowest
        self.heat = (self.heat + 1) % HEATS
        return lowest > max(fastest, self.record)

    cdef inline bint is_exact(self) noexcept nogil:
        """Converged, or stuck only where rounding hides any further descent."""
        return self.has_converged or self.least_extent < 1e-10
