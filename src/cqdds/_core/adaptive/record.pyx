"""What the searches know in common: the best point, the minima, and the budget."""

cimport cython
from libc.math cimport INFINITY, NAN, fabs

from ..base.rows cimport copy_row
from ..base.state cimport State

import numpy as np

cdef Py_ssize_t MOST_MINIMA = 64
cdef Py_ssize_t MOST_CELLS = 200_000
# Relative distances: searches that end this close have found one minimum,
cdef double SAME_MINIMUM = 1e-3
# and this close, the same point, even if its cost is too near zero to compare.
cdef double SAME_POINT = 1e-7
cdef double SAME_COST = 1e-9


@cython.final
cdef class Record:
    def __init__(self, State state, Ground ground) -> None:
        cdef Py_ssize_t j, dim = ground.dim
        self.ground, self.dim = ground, dim
        self.point, self.lead = state.reals("record.points", (2, dim))
        for j in range(self.dim):
            self.point[j] = min(ground.high[j], max(ground.low[j], 0.0))
        state.real("record.cost", &self.cost, INFINITY)
        state.real("record.violation", &self.violation, INFINITY)
        state.real("record.polish_spread", &self.polish_spread, 0)
        state.count("record.is_exact", &self.is_exact, False, 0, 1)
        state.count("record.has_lead", &self.has_lead, False, 0, 1)
        state.count("record.smooth_descents", &self.smooth_descents, 0)
        state.count("record.rough_descents", &self.rough_descents, 0)
        state.count("record.needs_agreement", &self.needs_agreement, False, 0, 1)
        room = min(MOST_MINIMA, MOST_CELLS // dim)
        self.minima = state.reals("record.minima", (room, dim))
        self.minimum_costs = state.reals("record.minimum_costs", room)
        state.count("record.minimum_count", &self.minimum_count, 0, 0, room)
        self.estimate = NAN

    def others_than(self, const double[::1] best, double cost):
        cdef Py_ssize_t place
        places = [
            place
            for place in range(self.minimum_count)
            if self.ground.distance(&best[0], &self.minima[place, 0]) >= SAME_MINIMUM
            and self.minimum_costs[place] >= cost
        ]
        if not places:
            return None
        return np.asarray(self.minima)[places], np.asarray(self.minimum_costs)[places]

    cdef bint is_repeated_by(
        self, const double* point, double cost, double violation
    ) noexcept nogil:
        return violation == 0 == self.violation and (
            fabs(cost - self.cost) <= SAME_COST * fabs(self.cost)
            or self.ground.distance(point, &self.point[0]) < SAME_POINT
        )

    cdef Py_ssize_t minimum_near(self, const double* point, double reach) noexcept nogil:
        """The place of a known minimum within this relative distance, or -1."""
        cdef Py_ssize_t place
        for place in range(self.minimum_count):
            if self.ground.distance(point, &self.minima[place, 0]) < reach:
                return place
        return -1

    cdef bint has_room_for(self, double cost) noexcept nogil:
        cdef Py_ssize_t room = self.minima.shape[0]
        return self.minimum_count < room or cost < self.minimum_costs[room - 1]

    cdef void add_minimum(self, const double* point, double cost) noexcept nogil:
        cdef Py_ssize_t place = self.minimum_near(point, SAME_MINIMUM)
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
