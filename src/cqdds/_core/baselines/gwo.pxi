"""The grey wolf optimiser (Mirjalili, Mirjalili and Lewis, 2014).

The leaders α, β and δ are the three best points so far. In each iteration every wolf x
moves, whether or not that lowers its cost, to the mean over the leaders L of

    L - A |C L - x|        (equations 3.5-3.7).

A = a (2 r₁ - 1) and C = 2 r₂ are drawn for each leader and coordinate, from uniform r₁
and r₂. a falls linearly from 2 to 0 over the budget. The driver clips moves to the box.

C multiplies the leader's position itself, so the steps vanish only if the leaders are at
the origin. The method therefore does far better when the minimum lies there.
"""

cimport cython
from libc.math cimport fabs

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport copy_row, fill_row
from cqdds._core.population cimport Members

cdef enum:
    LEADERS = 3


@cython.final
cdef class GWO(Baseline):
    cdef Py_ssize_t size
    cdef double[:, ::1] wolves
    cdef Members leaders

    def __init__(self, task, settings, State state) -> None:
        self.size = settings._size(len(task.low))
        Baseline.__init__(self, task, settings, state, self.size, self.size)
        self.wolves = state.reals("wolves", (self.size, self.dim))
        self.leaders = Members(state, LEADERS, self.dim)

    cdef void start(self) noexcept nogil:
        """If x0 has more points than the pack, the others may still become leaders."""
        cdef Py_ssize_t row
        for row in range(LEADERS):
            self.leaders.replace(
                row, &self.points[row, 0], self.costs[row], self.violations[row]
            )
        self.leaders.sort(LEADERS, 0.0)
        self.take_in(LEADERS, self.first_size)

    cdef void update(self) noexcept nogil:
        self.take_in(0, self.size)

    cdef void take_in(self, Py_ssize_t first, Py_ssize_t end) noexcept nogil:
        """Keep the wolves' positions, and let these rows of the batch become leaders."""
        cdef Py_ssize_t row, last = LEADERS - 1
        cdef double cost, violation
        copy_row(&self.wolves[0, 0], &self.points[0, 0], self.size * self.dim)
        for row in range(first, end):
            cost, violation = self.costs[row], self.violations[row]
            if self.leaders.improvement(last, cost, violation, 0.0) > 0:
                self.leaders.replace(last, &self.points[row, 0], cost, violation)
                self.leaders.sort(LEADERS, 0.0)

    cdef Py_ssize_t generate(self) noexcept nogil:
        cdef double a = 2.0 * (1.0 - self.progress())
        cdef Py_ssize_t row, rank, j, dim = self.dim
        cdef const double* x
        cdef const double* leader
        cdef const double* r
        cdef double* moved
        cdef double distance
        for row in range(self.size):
            x, moved = &self.wolves[row, 0], &self.points[row, 0]
            fill_row(moved, 0.0, dim)
            for rank in range(LEADERS):
                leader = self.leaders.point(rank)
                r = self.stream.take(2 * dim)
                for j in range(dim):
                    distance = fabs(2.0 * r[dim + j] * leader[j] - x[j])
                    moved[j] += leader[j] - a * (2.0 * r[j] - 1.0) * distance
            for j in range(dim):
                moved[j] /= LEADERS
        return self.size
