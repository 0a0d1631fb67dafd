cimport cython
from libc.math cimport INFINITY

from ...base.maths cimport exp, log
from ..ground cimport Ground


@cython.final
cdef class Chart:
    cdef Ground ground
    cdef Py_ssize_t dim
    cdef Py_ssize_t[::1] is_log
    cdef double[::1] sizes   # what a large step is, in the chart's own units
    cdef double[::1] floors  # the least size, which carries a variable across zero
    # The logarithm of each size's latest change in one direction, and its iterations.
    cdef double[::1] drifts, drift_steps

    cdef void begin(self, const double* base, bint likes_logs) noexcept nogil
    cdef bint may_be_log(self, Py_ssize_t j) noexcept nogil
    cdef void measure(self, const double* base) noexcept nogil
    cdef void follow(
        self, const double* base, const double* end, double* taken
    ) noexcept nogil
    cdef double switch(
        self, Py_ssize_t j, double x, double slope, double bend, bint follows_down
    ) noexcept nogil
    cdef double reach_of(self, const double* step) noexcept nogil

    cdef inline double moved(self, Py_ssize_t j, double x, double step) noexcept nogil:
        return x * exp(step) if self.is_log[j] else x + step

    cdef inline double step_to(self, Py_ssize_t j, double x, double end) noexcept nogil:
        if not self.is_log[j]:
            return end - x
        return log(min(1e300, end / x)) if end / x > 1e-300 else -INFINITY

    cdef inline double unit(self, Py_ssize_t j, double x) noexcept nogil:
        """The step that changes a variable by about its own value."""
        return 1.0 if self.is_log[j] else max(x, -x)
