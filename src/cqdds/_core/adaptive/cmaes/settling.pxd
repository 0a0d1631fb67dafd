cimport cython


@cython.final
cdef class Settling:
    cdef Py_ssize_t dim
    cdef double slack  # lengthens every wait
    cdef double record, patience, best_median, recent_range, least_extent
    cdef Py_ssize_t generation, improved_at, flat_points
    cdef Py_ssize_t has_converged

    # Whether the merits' range fell as in a smooth bowl, over the last tenfold
    # fall of the extent.
    cdef Py_ssize_t is_bowl
    cdef double marked_extent, marked_range

    # A racing search must soon be lower than each of the last few were at that age.
    cdef Py_ssize_t is_racing, heat
    cdef double[::1] heat_costs

    cdef void reset(self, double record, double luck) noexcept nogil
    cdef bint is_over(
        self, Py_ssize_t size, double lowest, double median, double extent, bint improved
    ) noexcept nogil
    cdef void watch_for_bowl(self, double extent) noexcept nogil
    cdef bint loses_heat(self, double lowest) noexcept nogil

    cdef inline bint is_exact(self) noexcept nogil:
        """Converged, or stuck only where rounding hides any further descent."""
        return self.has_converged or self.least_extent < 1e-10
