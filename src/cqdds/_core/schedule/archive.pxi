"""What the finished searches have found: the incumbent, and the distinct local minima.

Distances here are those of `Domain.distance`, which are relative to the variables' sizes.
"""

cimport cython
from libc.math cimport INFINITY, fabs

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.schedule cimport Domain

import numpy as np

# The archive holds at most this many minima.
cdef Py_ssize_t MOST_MINIMA = 64
# With many variables it holds fewer, so that they take at most this many numbers.
cdef Py_ssize_t MOST_MINIMA_CELLS = 200_000
# Two searches that end within this distance have found the same local minimum.
cdef double SAME_MINIMUM = 1e-3
# A result repeats the incumbent if their costs agree to this relative tolerance.
cdef double SAME_COST = 1e-9
# Costs near zero have no relative accuracy, so it also does so within this distance.
cdef double SAME_POINT = 1e-7


@cython.final
cdef class Archive:
    def __init__(self, State state, Domain domain) -> None:
        cdef Py_ssize_t j, capacity = min(MOST_MINIMA, MOST_MINIMA_CELLS // domain.dim)
        capacity = max(1, capacity)
        cdef double guess
        self.domain, self.dim = domain, domain.dim
        # Until a search ends, the point only tells the first searches where to look.
        self.point = state.row("archive.point", self.dim)
        for j in range(self.dim):
            guess = domain.starts[0, j] if domain.starts.shape[0] else 0.0
            self.point[j] = clamp(guess, domain.low[j], domain.high[j])
        state.real("archive.cost", &self.cost, INFINITY)
        state.real("archive.violation", &self.violation, INFINITY)
        state.count("archive.is_minimum", &self.is_minimum, False, 0, 1)
        self.minima = state.reals("archive.minima", (capacity, self.dim))
        self.minimum_costs = state.row("archive.minimum_costs", capacity)
        state.count("archive.minimum_count", &self.minimum_count, 0, 0, capacity)

    def others_than(self, const double[::1] best):
        """The minima that are distinct from `best`, and their costs, or None."""
        cdef Py_ssize_t k
        others = [
            k
            for k in range(self.minimum_count)
            if self.domain.distance(&best[0], &self.minima[k, 0]) >= SAME_MINIMUM
        ]
        if not others:
            return None
        return np.asarray(self.minima)[others], np.asarray(self.minimum_costs)[others]

    cdef void set_incumbent(
        self, const double* point, double cost, double violation
    ) noexcept nogil:
        copy_row(&self.point[0], point, self.dim)
        self.cost, self.violation = cost, violation

    cdef bint is_repeated_by(
        self, const double* point, double cost, double violation
    ) noexcept nogil:
        """Whether a feasible result has the feasible incumbent's cost or position."""
        if violation != 0 or self.violation != 0:
            return False
        return (
            fabs(cost - self.cost) <= SAME_COST * fabs(self.cost)
            or self.domain.distance(point, &self.point[0]) < SAME_POINT
        )

    cdef Py_ssize_t minimum_near(self, const double* point) noexcept nogil:
        """The index of a known minimum within SAME_MINIMUM of the point, or -1."""
        cdef Py_ssize_t j, k
        cdef double gap
        # This runs at every step of a descent, so it stops at the first distant variable.
        for k in range(self.minimum_count):
            for j in range(self.dim):
                gap = fabs(point[j] - self.minima[k, j])
                if gap / self.domain.size_at(j, point[j]) >= SAME_MINIMUM:
                    break
            else:
                return k
        return -1

    cdef bint has_room_for(self, double cost) noexcept nogil:
        """Whether a new minimum with this cost would be kept."""
        cdef Py_ssize_t capacity = self.minima.shape[0]
        return self.minimum_count < capacity or cost < self.minimum_costs[capacity - 1]

    cdef void add_minimum(self, const double* point, double cost) noexcept nogil:
        """Insert a minimum. It replaces a higher estimate of itself, or the worst."""
        cdef Py_ssize_t k = self.minimum_near(point)
        if k >= 0:
            if not cost < self.minimum_costs[k]:
                return
        elif self.has_room_for(cost):
            self.minimum_count = min(self.minimum_count + 1, self.minima.shape[0])
            k = self.minimum_count - 1
        else:
            return
        while k > 0 and cost < self.minimum_costs[k - 1]:
            copy_row(&self.minima[k, 0], &self.minima[k - 1, 0], self.dim)
            self.minimum_costs[k] = self.minimum_costs[k - 1]
            k -= 1
        copy_row(&self.minima[k, 0], point, self.dim)
        self.minimum_costs[k] = cost
