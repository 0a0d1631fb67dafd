"""The units in which a descent steps: each variable's own size, or its logarithm.

In the logarithm a variable keeps its sign and may change by decades, and products of
parameters, which make a fit's valleys curve, become straight.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from cqdds._core.schedule cimport Domain
from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport exp, log, square

# A large step in a tidy range: this share of it, or so many times a small value.
cdef double TIDY_SHARE = 0.25
cdef double SMALL_VALUE_STEPS = 3.0


@cython.final
cdef class Scaling:
    def __init__(self, State state, Domain domain) -> None:
        self.domain, self.dim = domain, domain.dim
        self.is_log = state.index_row("scaling.is_log", self.dim, 2)
        self.sizes = state.row("scaling.sizes", self.dim)
        self.floors = state.row("scaling.floors", self.dim)
        self.stretches = state.row("scaling.stretches", self.dim)

    cdef void begin(self, const double* x) noexcept nogil:
        cdef Py_ssize_t j
        cdef double tidy
        for j in range(self.dim):
            tidy = TIDY_SHARE * (self.domain.high[j] - self.domain.low[j])
            if x[j] and not self.domain.low[j] < 0 < self.domain.high[j]:
                tidy = min(tidy, SMALL_VALUE_STEPS * fabs(x[j]))
            self.floors[j] = self.domain.blend(
                j, x[j], tidy, fabs(x[j]) or self.domain.typical[j]
            )
            self.is_log[j], self.stretches[j] = False, 1.0
        self.move_to(x)

    cdef bint switch(self, const double* x, bint may_enter) noexcept nogil:
        """Out of logarithms, or else into them. Return whether anything has changed."""
        cdef Py_ssize_t j
        cdef bint is_log, has_changed = False
        for j in range(self.dim):
            may_enter &= not self.is_log[j]
        for j in range(self.dim):
            is_log = may_enter and self.may_be_log(j, x[j])
            if is_log != self.is_log[j]:
                self.is_log[j], self.stretches[j], has_changed = is_log, 1.0, True
        self.move_to(x)
        return has_changed

    cdef bint may_be_log(self, Py_ssize_t j, double x) noexcept nogil:
        """It needs a sign, from its bounds or from a guess in loose ones."""
        cdef bint has_sign = not self.domain.low[j] < 0 < self.domain.high[j]
        if self.domain.starts.shape[0] and self.domain.starts[0, j]:
            has_sign |= self.domain.uninformativeness(j, x) > 0
        # Linear constraints would curve.
        return has_sign and x != 0 and self.stretches[j] == 1 and not (
            self.domain.polytope is not None or self.domain.is_integer[j]
        )

    cdef void move_to(self, const double* x) noexcept nogil:
        cdef Py_ssize_t j
        cdef double most
        for j in range(self.dim):
            most = TIDY_SHARE * (self.domain.high[j] - self.domain.low[j])
            self.sizes[j] = self.stretches[j] * (
                1.0 if self.is_log[j] else max(self.floors[j], min(fabs(x[j]), most))
            )

    cdef void limit(self, Py_ssize_t j, double length) noexcept nogil:
        """A variable that the cost feels over a short length is smaller than thought."""
        if not self.is_log[j]:
            self.floors[j] = min(self.floors[j], max(length, self.domain.scales[j]))

    cdef void enlarge(self, Py_ssize_t j, double size) noexcept nogil:
        """And one that it hardly feels is larger."""
        size = min(size, self.domain.high[j] - self.domain.low[j])
        if size > self.sizes[j] and not self.is_log[j]:
            self.floors[j] = self.sizes[j] = size

    cdef void stretch(self, Py_ssize_t j, double size) noexcept nogil:
        self.stretches[j] *= size / self.sizes[j]
        self.sizes[j] = size

    cdef bint unstretch(self) noexcept nogil:
        """After a step has failed: what is straight alone may not be so in company."""
        cdef Py_ssize_t j
        cdef bint has_changed = False
        for j in range(self.dim):
            if self.stretches[j] > 1:
                self.sizes[j] /= self.stretches[j]
                self.stretches[j], has_changed = 1.0, True
        return has_changed

    cdef double reach_of(self, const double* step) noexcept nogil:
        """A step's largest part, relative to the sizes before any lengthening."""
        cdef double reach = 0.0
        cdef Py_ssize_t j
        for j in range(self.dim):
            reach = max(reach, fabs(step[j]) / self.sizes[j] * max(1, self.stretches[j]))
        return reach

    cdef double length_of(self, const double* step) noexcept nogil:
        """Its norm, relative to the sizes."""
        cdef double squares = 0.0
        cdef Py_ssize_t j
        for j in range(self.dim):
            squares += square(step[j] / self.sizes[j])
        return sqrt(squares)

    cdef double moved(self, Py_ssize_t j, double x, double step) noexcept nogil:
        return x * exp(step) if self.is_log[j] else x + step

    cdef double step_to(self, Py_ssize_t j, double x, double end) noexcept nogil:
        if not self.is_log[j]:
            return end - x
        return log(min(1e300, end / x)) if end / x > 1e-300 else -INFINITY

    cdef double unit(self, Py_ssize_t j, double x) noexcept nogil:
        """The step that changes a variable by about its own value."""
        return 1.0 if self.is_log[j] else fabs(x)
