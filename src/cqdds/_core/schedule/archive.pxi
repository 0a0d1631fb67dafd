"""What the searches that have ended found: the record, and the distinct minima."""

cimport cython
from libc.math cimport INFINITY, fabs

from cqdds._core.schedule cimport Domain
from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp
from cqdds._core.inline.rows cimport copy_row

import numpy as np

cdef Py_ssize_t MOST_MINIMA = 64
cdef Py_ssize_t MOST_MINIMA_CELLS = 200_000
# Relative distances: searches that end this close have found one minimum,
cdef double SAME_MINIMUM = 1e-3
# and this close, the same point, even if its cost is too near zero to compare.
cdef double SAME_POINT = 1e-7
cdef double SAME_COST = 1e-9


@cython.final
cdef class Archive:
    def __init__(self, State state, Domain domain) -> None:
        cdef Py_ssize_t j, room = min(MOST_MINIMA, MOST_MINIMA_CELLS // domain.dim)
        cdef double guess
        self.domain, self.dim = domain, domain.dim
        self.point = state.row("archive.point", self.dim)
        for j in range(self.dim):
            guess = domain.starts[0, j] if domain.starts.shape[0] else 0.0
            self.point[j] = clamp(guess, domain.low[j], domain.high[j])
        state.real("archive.cost", &self.cost, INFINITY)
        state.real("archive.violation", &self.violation, INFINITY)
        state.count("archive.is_minimum", &self.is_minimum, False, 0, 1)
        self.minima = state.reals("archive.minima", (room, self.dim))
        self.minimum_costs = state.row("archive.minimum_costs", room)
        state.count("archive.minimum_count", &self.minimum_count, 0, 0, room)

    def others_than(self, const double[::1] best):
        cdef Py_ssize_t place
        places = [
            place
            for place in range(self.minimum_count)
            if self.domain.distance(&best[0], &self.minima[place, 0]) >= SAME_MINIMUM
        ]
        if not places:
            return None
        return np.asarray(self.minima)[places], np.asarray(self.minimum_costs)[places]

    cdef void set_incumbent(
        self, const double* point, double cost, double violation
    ) noexcept nogil:
        copy_row(&self.point[0], point, self.dim)
        self.cost, self.violation = cost, violation

    cdef bint is_repeated_by(
        self, const double* point, double cost, double violation
    ) noexcept nogil:
        return violation == 0 == self.violation and (
            fabs(cost - self.cost) <= SAME_COST * fabs(self.cost)
            or self.domain.distance(point, &self.point[0]) < SAME_POINT
        )

    cdef Py_ssize_t minimum_near(self, const double* point) noexcept nogil:
        """The place of a known minimum that is all but this point, or -1."""
        cdef Py_ssize_t place
        for place in range(self.minimum_count):
            if self.domain.distance(point, &self.minima[place, 0]) < SAME_MINIMUM:
                return place
        return -1

    cdef bint has_room_for(self, double cost) noexcept nogil:
        cdef Py_ssize_t room = self.minima.shape[0]
        return self.minimum_count < room or cost < self.minimum_costs[room - 1]

    cdef void add_minimum(self, const double* point, double cost) noexcept nogil:
        cdef Py_ssize_t place = self.minimum_near(point)
        if place < 0 and self.has_room_for(cost):
            self.minimum_count = min(self.minimum_count + 1, self.minima.shape[0])
            place = self.minimum_count - 1
        elif place < 0 or not cost < self.minimum_costs[place]:
            return
        while place > 0 and cost < self.minimum_costs[place - 1]:
            copy_row(&self.minima[place, 0], &self.minima[place - 1, 0], self.dim)
            self.minimum_costs[place] = self.minimum_costs[place - 1]
            place -= 1
        copy_row(&self.minima[place, 0], point, self.dim)
        self.minimum_costs[place] = cost
