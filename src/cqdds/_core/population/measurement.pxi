"""The mean of a noisy cost at one point, from repeated evaluations (Welford's method)."""

cimport cython
from libc.math cimport INFINITY, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport copy_row


@cython.final
cdef class Measurement:
    cdef double[::1] point
    cdef double remaining  # the evaluations still to be made

    # Of the finite costs so far.
    cdef double count, mean
    cdef double squares    # the sum of their squared deviations from the mean

    def __init__(self, State state, Py_ssize_t dim) -> None:
        self.point = state.row("measurement.point", dim)
        state.real("measurement.remaining", &self.remaining, 0)
        state.real("measurement.count", &self.count, 0)
        state.real("measurement.mean", &self.mean, 0)
        state.real("measurement.squares", &self.squares, 0)

    cdef void begin(self, const double* point, double repeats) noexcept nogil:
        self.move_to(point)
        self.remaining = repeats
        self.count = self.mean = self.squares = 0.0

    cdef inline void move_to(self, const double* point) noexcept nogil:
        """Change the point, before its first evaluation."""
        copy_row(&self.point[0], point, self.point.shape[0])

    cdef inline bint is_complete(self) noexcept nogil:
        return not self.remaining > 0

    cdef bint add(self, double cost) noexcept nogil:
        """Count one evaluation. Return whether it gave a new mean and standard error."""
        cdef double deviation = cost - self.mean
        self.remaining -= 1
        if not cost < INFINITY:
            # A result can be reported only along with a successful evaluation. So if the
            # last one fails and there is a result to report, one more is made.
            if self.remaining <= 0 and self.count > 1:
                self.remaining += 1
            return False
        self.count += 1
        self.mean += deviation / self.count
        self.squares += deviation * (cost - self.mean)
        return self.count >= 2

    cdef double standard_deviation(self) noexcept nogil:
        return sqrt(self.squares / max(1.0, self.count - 1.0))

    cdef double standard_error(self, double least_variance) noexcept nogil:
        """Of the mean, if one evaluation is known to have at least this variance."""
        return max(self.standard_deviation(), sqrt(least_variance)) / sqrt(self.count)
