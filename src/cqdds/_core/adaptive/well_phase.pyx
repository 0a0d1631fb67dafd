"""The well phase: pairs of opposite double-well steps, with CMA-ES's learning rules.

Each variable's spread is learnt apart from the correlations, and faster (Akimoto and
Hansen's diagonal decoding, from which the learning rates also come).
"""

cimport cython
from libc.math cimport sqrt

from ..base.maths cimport clamp, exp, log, power, square
from ..engine.method cimport Method
from .mirror cimport into_cube, out_of_cube
from ..base.ranking cimport rank_by_key
from ..base.rows cimport add_rows, dot, fill_row, padded

import numpy as np

from .shape import shape_for

# Any wider, and the mirrored steps would be as good as uniform.
cdef double WIDEST_SPREAD = 0.3
# A survey learns its shape slowly, or a direction would narrow into one ripple.
cdef double SURVEY_PACE = 0.2


cdef inline Rates rates_for(
    double parameters, double dim, double size, double mass
) noexcept nogil:
    cdef Rates rates
    rates.one = 1.0 / (2.0 * (parameters / dim + 1.0) * power(dim + 1.0, 0.75) + mass / 2)
    rates.many = min(
        rates.one * (mass + 1.0 / mass - 2.0 + 0.5 * size / (size + 5.0)), 1.0 - rates.one
    )
    rates.path = 0.5 * sqrt(mass * rates.one)
    return rates


cdef inline void extend_path(
    double* path, const double* step, double rate, double gain, Py_ssize_t dim
) noexcept nogil:
    cdef Py_ssize_t j
    gain *= sqrt(rate * (2.0 - rate))
    for j in range(dim):
        path[j] += gain * step[j] - rate * path[j]


@cython.final
cdef class WellPhase(Phase):
    def __init__(self, Method method, trials, is_integer, bint is_gaussian) -> None:
        Phase.__init__(self, method, "well", trials)
        state, dim, capacity = method.state, self.dim, self.capacity
        has_constraints = method.constraints.shape[1] > 0
        self.step = WellStep(is_gaussian)
        self.shape = shape_for(state, dim, capacity)
        self.settling = Settling(state, dim, has_constraints)
        self.survey = Survey(state, dim)
        self.lagrangian = Lagrangian(method) if has_constraints else None
        widths = np.where(is_integer, method.box.width, np.inf)
        self.floors = min(0.2, 2.0 / dim) / widths
        self.usual_size = 2 * <Py_ssize_t>(2.5 + 1.5 * log(dim))

        state.count("well.size", &self.size, 4, 4, capacity - 1)
        state.count("well.holds_floors", &self.holds_floors, True, 0, 1)
        self.centre = state.reals("well.centre", dim)
        self.spreads = state.reals("well.spreads", dim)
        self.size_path = state.reals("well.size_path", dim)
        self.spread_path = state.reals("well.spread_path", dim)
        self.shape_path = state.reals("well.shape_path", dim)
        self.z = state.reals("well.z", (capacity, padded(dim)))
        self.y = state.reals("well.y", (capacity, padded(dim)))
        self.merits, self.row_weights, self.weights = np.zeros((3, capacity))
        self.shift, self.growth = np.zeros((2, padded(dim)))
        self.order, self.spare = np.zeros((2, capacity), np.intp)

    cdef void begin(
        self, const double* centre, double spread, double size, double record
    ) noexcept nogil:
        """Start afresh. `record` is the cost to beat."""
        cdef Py_ssize_t j
        self.forget_best()
        self.shape.reset()
        self.survey.begin(0, 0)
        if self.lagrangian is not None:
            self.lagrangian.reset()
        self.size = <Py_ssize_t>clamp(size, self.usual_size, self.capacity - 1) & ~1
        self.holds_floors = True
        # A crawl along a valley looks like settling, so a few cheap phases wait longer.
        cdef double luck = 1.0 - self.stream.uniform()
        self.settling.reset(record, luck if self.size == self.usual_size else 1.0)
        # With few points for its variables, a wide population drifts blindly.
        spread *= min(1.0, sqrt(2.0 * self.size / self.dim))
        for j in range(self.dim):
            self.centre[j], self.spreads[j] = out_of_cube(centre[j]), spread
            self.size_path[j] = self.spread_path[j] = self.shape_path[j] = 0.0

    cdef void hold_wide(self, double length) noexcept nogil:
        """Make the first `length` evaluations of this phase a survey."""
        self.survey.begin(length, self.spreads[0])

    cdef void shrink_to_fit(self, double remaining) noexcept nogil:
        """Shrink the population in time to settle before the budget ends."""
        cdef double affordable = remaining / (30.0 + 4.0 * self.dim)
        self.size = <Py_ssize_t>clamp(affordable, self.usual_size, self.size) & ~1

    cdef Py_ssize_t propose(self) noexcept nogil:
        cdef Py_ssize_t pair, row, j, count = self.size + (self.lagrangian is not None)
        for pair in range(self.size >> 1):
            row = 2 * pair
            self.step.draw(&self.z[row, 0], self.dim, self.stream)
            self.shape.apply(&self.z[row, 0], &self.y[row, 0])
            for j in range(self.z.shape[1]):
                self.z[row + 1, j], self.y[row + 1, j] = -self.z[row, j], -self.y[row, j]
        # The Lagrangian also needs the values at the centre.
        fill_row(&self.y[self.size, 0], 0.0, self.dim)
        for row in range(count):
            for j in range(self.dim):
                self.trials[row, j] = into_cube(
                    self.centre[j] + self.spreads[j] * self.y[row, j]
                )
        return count

    cdef bint learn(self, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t row
        cdef bint improved = self.keep_best(count)
        if self.lagrangian is None:
            for row in range(self.size):
                self.merits[row] = self.costs[row]
        else:
            self.lagrangian.rate(&self.merits[0], self.size)
        rank_by_key(&self.order[0], self.size, &self.merits[0], &self.spare[0])
        if self.weighted_size != self.size:
            self.weigh()
        cdef double growth = self.move_centre()
        cdef bint is_survey = self.survey.is_under_way()
        if is_survey:
            growth = self.survey.observe(&self.centre[0], &self.spreads[0], count)
        if not self.learn_spreads(growth, SURVEY_PACE if is_survey else 1.0):
            return True
        cdef double extent = self.limit_spreads()
        return not is_survey and self.settling.is_over(
            self.size,
            self.merits[self.order[0]],
            self.merits[self.order[self.size >> 1]],
            extent,
            improved,
        )

    cdef void weigh(self) noexcept nogil:
        """Set each rank's weight, negative in the worse half, and the rates."""
        cdef double positive = 0, negative = 0, positive_2 = 0, negative_2 = 0, weight
        cdef double dim = self.dim, size = self.size
        cdef Py_ssize_t rank
        for rank in range(self.size):
            weight = self.weights[rank] = log(0.5 * (size + 1) / (rank + 1))
            positive += max(0.0, weight)
            negative -= min(0.0, weight)
            positive_2 += square(max(0.0, weight))
            negative_2 += square(min(0.0, weight))
        cdef double mass = square(positive) / positive_2
        # Makes the mean step's variance 1 when ranks are random, opposites included.
        self.gain = 1.0 / sqrt(1.0 / mass - (1.0 - 1.0 / mass) / (size - 1))
        self.shape_rates = rates_for(0.4 * dim * (dim + 1), dim, size, mass)
        self.spread_rates = rates_for(dim, dim, size, mass)
        self.size_rate = (mass + 2.0) / (dim + mass + 5.0)
        if dim > 100:
            self.size_rate = max(self.size_rate, min(0.5, size / dim))
        self.size_damping = 1.0 + self.size_rate + 2.0 * max(
            0.0, sqrt((mass - 1.0) / (dim + 1.0)) - 1.0
        )
        cdef double one = self.shape_rates.one, many = self.shape_rates.many
        self.negative_share = min(
            1.0 + one / many,
            1.0 + 2.0 * square(negative) / negative_2 / (mass + 2.0),
            2.0 * (1.0 - one - many) / (dim * many),
        )
        for rank in range(self.size):
            if self.weights[rank] > 0:
                self.weights[rank] /= positive
            else:
                self.weights[rank] *= self.negative_share / negative
        self.weighted_size = self.size

    cdef double move_centre(self) noexcept nogil:
        """Move to the better half's mean. Return the factor for all the spreads."""
        cdef Py_ssize_t rank, j, dim = self.dim, width = self.z.shape[1]
        cdef double* shift = &self.shift[0]
        cdef double* step = &self.y[self.size, 0]
        for rank in range(self.size):
            self.row_weights[self.order[rank]] = self.gain * max(0.0, self.weights[rank])
        fill_row(shift, 0.0, width)
        add_rows(shift, width, &self.row_weights[0], &self.z[0, 0], self.size, width)
        self.shape.apply(shift, step)
        cdef double inverse_gain = 1.0 / self.gain
        for j in range(dim):
            step[j] *= self.spreads[j]
            self.centre[j] += inverse_gain * step[j]

        extend_path(&self.size_path[0], shift, self.size_rate, 1.0, dim)
        cdef double length_2 = dot(&self.size_path[0], &self.size_path[0], dim) / dim
        # While the spreads are still catching up, the other paths would overshoot.
        cdef double is_steady = length_2 < 2.0 + 4.0 / (dim + 1)
        extend_path(&self.spread_path[0], shift, self.spread_rates.path, is_steady, dim)
        extend_path(&self.shape_path[0], step, self.shape_rates.path, is_steady, dim)
        cdef double excess = sqrt(length_2) / (1.0 - 0.25 / dim) - 1.0
        return exp(min(1.0, self.size_rate / self.size_damping * excess))

    cdef bint learn_spreads(self, double overall_growth, double pace) noexcept nogil:
        cdef Py_ssize_t rank, row, j, dim = self.dim
        cdef double weight, balance = 1.0 - self.negative_share
        cdef Rates rates = self.spread_rates
        for j in range(dim):
            self.growth[j] = (
                rates.one * (square(self.spread_path[j]) - 1.0) - rates.many * balance
            )
        for rank in range(self.size):
            row, weight = self.order[rank], self.weights[rank]
            if weight < 0:
                # Bad steps count as if all had one length, or long ones would rule.
                weight *= dim / (1e-300 + dot(&self.z[row, 0], &self.z[row, 0], dim))
            self.row_weights[row] = pace * self.shape_rates.many * weight
            weight *= rates.many
            for j in range(dim):
                self.growth[j] += weight * square(self.z[row, j])

        # Rescaling the variables would tear up a thin shape, so it slows down there.
        cdef double spread_pace = pace * 0.2 / (2.0 / self.shape.thinnest - 1.0)
        for j in range(dim):
            self.y[self.size, j] = self.shape_path[j] / self.spreads[j]
            self.shape_path[j] *= overall_growth
            self.spreads[j] *= overall_growth * exp(spread_pace * self.growth[j])
        rates = self.shape_rates
        self.row_weights[self.size] = pace * rates.one
        return self.shape.learn(
            self.y, &self.row_weights[0], self.size + 1,
            1.0 - pace * (rates.one + rates.many * balance),
            &self.shift[0], &self.spreads[0],
        )

    cdef double limit_spreads(self) noexcept nogil:
        """Return the largest spread that no floor holds up."""
        cdef double extent = 0.0, floor, holds = self.holds_floors
        cdef Py_ssize_t j
        for j in range(self.dim):
            floor = holds * self.floors[j]
            self.spreads[j] = clamp(self.spreads[j], floor, WIDEST_SPREAD)
            extent = max(extent, 0.0 if floor else self.spreads[j])
        return extent or WIDEST_SPREAD
