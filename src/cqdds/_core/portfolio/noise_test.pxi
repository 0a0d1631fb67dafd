"""A test of whether finite differences can be trusted, in three evaluations.

A cost that is printed to a few digits, or comes from a mesh or an inner iteration, has a
small error that changes erratically with x. The test evaluates three points on a line, as
far apart as a finite difference's, at t = 0, 0.382 and 1. On that scale a smooth function
is straight. So the cost is inexact if the three values are equal, or if the middle one
lies off the chord. This is the lowest order of the difference table of Moré and Wild,
"Estimating computational noise" (2011). The spacing is uneven so that rounded values
cannot be collinear by chance. Each constraint is tested too.
"""

cimport cython
from libc.math cimport INFINITY, fabs

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport copy_row, largest_gap
from cqdds._core.schedule cimport OUT_OF_BUDGET, Context, Launch, Reason, Search

# The line's length in each variable, relative to that variable's size.
cdef double LINE_LENGTH = 3e-8
# It is at least this relative to the variable's magnitude, so that x itself is resolved.
cdef double LEAST_LINE_LENGTH = 1e-12
# The line lies this far from the start, relative to the sizes. At a minimum or on a kink,
# even an exact cost would not be straight.
cdef double LINE_OFFSET = 1e-3
# The middle point's position along the line.
cdef double MIDDLE = 0.381966


@cython.final
cdef class NoiseTest(Search):
    cdef double[:, ::1] points
    cdef double[:, ::1] values      # of the constraints at each point
    cdef Py_ssize_t is_on_line      # every point was evaluated as it was proposed
    cdef Py_ssize_t has_found_noise

    def __init__(self, State state, Context context) -> None:
        Search.__init__(self, state, context, 3)
        self.points = state.reals("points", (3, self.dim))
        self.values = state.reals("values", (3, context.constraints + 1))
        state.count("is_on_line", &self.is_on_line, False, 0, 1)
        state.count("has_found_noise", &self.has_found_noise, False, 0, 1)

    cdef void begin(self, const Launch* launch) noexcept nogil:
        cdef double* first = &self.points[0, 0]
        cdef double* steps = &self.points[1, 0]  # until the other points are written
        cdef double size, room_above
        cdef Py_ssize_t j
        copy_row(first, &self.starts[0, 0], self.dim)
        for j in range(self.dim):
            steps[j] = 0.0
            if self.domain.is_integer[j]:
                continue
            # Both the offset and the line lead away from the nearer bound.
            room_above = self.domain.high[j] - first[j]
            size = (0.5 + self.stream.uniform()) * self.domain.size_at(j, first[j])
            steps[j] = max(LINE_LENGTH * size, LEAST_LINE_LENGTH * fabs(first[j]))
            if room_above < first[j] - self.domain.low[j]:
                size, steps[j] = -size, -steps[j]
            first[j] += LINE_OFFSET * size
        self.domain.repair(first)
        if self.domain.polytope is not None:
            for j in range(self.dim):
                self.points[2, j] = self.dim * steps[j]
            self.domain.polytope.deepen(first, &self.points[2, 0])
        for j in range(self.dim):
            self.points[2, j] = first[j] + steps[j]
            self.points[1, j] = first[j] + MIDDLE * steps[j]
        self.is_on_line = True

    cdef Py_ssize_t propose(self) noexcept nogil:
        return 3

    cdef void write(self, Py_ssize_t index, double* x) noexcept nogil:
        copy_row(x, &self.points[index, 0], self.dim)

    cdef void observe(
        self, Py_ssize_t index, const double* x, const double* outcome
    ) noexcept nogil:
        if outcome == NULL or largest_gap(x, &self.points[index, 0], self.dim) > 0:
            self.is_on_line = False
        else:
            copy_row(
                &self.values[index, 0], outcome + self.context.residuals,
                self.context.constraints,
            )

    cdef Reason learn(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef const double* costs = &self.costs[0]
        self.has_found_noise = False
        if not self.is_on_line:
            return OUT_OF_BUDGET
        if costs[0] == costs[1] == costs[2] and costs[0] < INFINITY:
            self.has_found_noise = True
        if is_crooked(costs[0], costs[1], costs[2], MIDDLE):
            self.has_found_noise = True
        for i in range(self.context.constraints):
            if self.is_constraint_inexact(i):
                self.has_found_noise = True
        return OUT_OF_BUDGET

    cdef bint is_constraint_inexact(self, Py_ssize_t i) noexcept nogil:
        cdef double first = self.values[0, i]
        cdef Py_ssize_t row
        if not first == self.values[1, i] == self.values[2, i]:
            return is_crooked(first, self.values[1, i], self.values[2, i], MIDDLE)
        # An exact constraint is flat too if it is clipped at zero, if it depends only on
        # integers, or if it is constant.
        if first == 0 or self.domain.has_integers:
            return False
        for row in range(self.context.history.count):
            if fabs(self.context.history.values[row, i] - first) > 0:
                return True
        return False
