"""Enlarges the window of a noisy run when the minimum may lie outside it.

Where the bounds are uninformative (missing, or far wider than the variable), CMA-ES's
unit cube stands for a window about the start, and not for the bounds. Without noise, a
search that ends at the edge of its window is followed by others. A noisy run may use the
whole budget, so its window must grow while it runs.
"""

cimport cython

from cqdds._core.base cimport State
from cqdds._core.population cimport NoisyCmaes
from cqdds._core.schedule cimport Domain

# A side grows if the mean is within this share of it from an edge that is not a bound.
cdef double NEAR_EDGE_SHARE = 0.1
# A side may also grow if noise dominates although sigma is above this share of it.
cdef double WIDE_SIGMA = 0.2
# At first, a side that grows extends this many of its old lengths each way from the mean.
cdef double FIRST_ZOOM = 2.0
# The factor for that number after each growth on a slope that is clear of the noise.
cdef double ZOOM_GROWTH = 4.0


@cython.final
cdef class WindowGrowth:
    cdef Domain domain
    cdef double zoom  # the old lengths that the next growth extends each way

    def __init__(self, State state, Domain domain) -> None:
        self.domain = domain
        state.real("window.zoom", &self.zoom, 0)

    cdef inline void reset(self) noexcept nogil:
        self.zoom = FIRST_ZOOM

    cdef void apply(self, NoisyCmaes run, double* low, double* width) noexcept nogil:
        """Enlarge each side of the window [low, low + width] that confines the run."""
        cdef bint has_grown = False
        cdef double x, padding, extent, new_low, new_width
        cdef Py_ssize_t j
        for j in range(self.domain.dim):
            if not self.confines(run, j, low[j], width[j]):
                continue
            x = low[j] + run.distribution.position(j) * width[j]
            extent = self.zoom * width[j]
            # An integer's end values need half a step beyond them, as the others have.
            padding = 0.5 if self.domain.is_integer[j] else 0.0
            new_low = max(self.domain.low[j] - padding, x - extent)
            new_width = min(self.domain.high[j] + padding, x + extent) - new_low
            run.change_range(j, low[j], width[j], new_low, new_width)
            low[j], width[j] = new_low, new_width
            has_grown = True
        if has_grown and not run.noise.dominates():
            self.zoom *= ZOOM_GROWTH

    cdef bint confines(
        self, NoisyCmaes run, Py_ssize_t j, double low, double width
    ) noexcept nogil:
        cdef double position = run.distribution.position(j)
        cdef double rounding = 1e-9 * width
        cdef bint can_grow_down = low > self.domain.low[j] + rounding
        cdef bint can_grow_up = low + width < self.domain.high[j] - rounding
        if can_grow_down and position < NEAR_EDGE_SHARE:
            return True
        if can_grow_up and position > 1.0 - NEAR_EDGE_SHARE:
            return True
        # The variable may have no visible effect within the window. That justifies growth
        # only if its bounds say something of its scale, or it could grow without end.
        return (
            (can_grow_down or can_grow_up)
            and run.noise.dominates()
            and run.distribution.sigmas[j] > WIDE_SIGMA
            and self.domain.uninformativeness(j, low + position * width) < 1
        )
