"""CMA-ES, with pairs of opposite steps from the paper's double-well density.

Numbered equations are those of Hansen, "The CMA Evolution Strategy: A Tutorial"
(arXiv:1604.00772). Each variable's spread is learnt apart from the correlations, and
faster: that is the diagonal decoding of Akimoto and Hansen, "Diagonal Acceleration for
Covariance Matrix Adaptation Evolution Strategies", whose learning rates these are.
"""

from libc.math cimport INFINITY, sqrt

from cqdds._core.schedule cimport (
    CONVERGED,
    DIVERGED,
    JOINED,
    RUNNING,
    STALLED,
    Context,
    CubeSearch,
    Launch,
    Reason,
)
from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp, exp, log, power, square
from cqdds._core.inline.ranking cimport rank_by_key
from cqdds._core.inline.rows cimport (
    add_row,
    add_rows,
    copy_row,
    dot,
    fill_row,
    padded,
    spread_of,
)
from cqdds._core.population cimport (
    Lagrangian,
    Rates,
    Survey,
    Termination,
    WellStep,
    into_cube,
    out_of_cube,
    shape_for,
)

# Any wider, and the mirrored steps would be as good as uniform.
cdef double WIDEST_SPREAD = 0.3
# A survey learns its shape slowly, or a direction would narrow into one ripple.
cdef double SURVEY_PACE = 0.2
# A smooth descent on the record that is already this narrow need not finish.
cdef double RETURNING_EXTENT = 1e-3
# A search that begins narrower than this is a polish, and leaves the integers alone.
cdef double NARROW_SPREAD = 1e-3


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


cdef class Cmaes(CubeSearch):
    def __init__(self, State state, Context context) -> None:
        CubeSearch.__init__(self, state, context)
        dim, capacity = self.dim, self.capacity
        self.step = WellStep(context.settings.steps == "gaussian")
        self.shape = shape_for(state, dim, capacity)
        self.termination = Termination(state, dim, context.constraints > 0)
        self.survey = Survey(state, dim)
        if context.constraints:
            self.lagrangian = Lagrangian(state, context, self.costs, dim)
        # Equation 48, rounded to an even number.
        self.usual_size = 2 * <Py_ssize_t>(2.5 + 1.5 * log(dim))

        self.floors = state.reals("floors", dim)
        self.repairs = state.reals("repairs", capacity)
        state.count("size", &self.size, 4, 4, capacity - 1)
        state.count("holds_floors", &self.holds_floors, True, 0, 1)
        self.centre = state.reals("centre", dim)
        self.spreads = state.reals("spreads", dim)
        self.size_path = state.reals("size_path", dim)
        self.spread_path = state.reals("spread_path", dim)
        self.shape_path = state.reals("shape_path", dim)
        self.z = state.reals("z", (capacity, padded(dim)))
        self.y = state.reals("y", (capacity, padded(dim)))
        self.merits, self.weights = state.scratch(capacity), state.scratch(capacity)
        self.row_weights = state.scratch(capacity)
        self.shift, self.growth = state.scratch(padded(dim)), state.scratch(padded(dim))
        self.order = state.index_scratch(capacity)
        self.spare = state.index_scratch(capacity)

    cdef void begin(self, const Launch* launch) noexcept nogil:
        cdef Py_ssize_t j
        cdef double size = launch.population * self.usual_size, spread = launch.spread
        if launch.starts:
            self.frame(&self.starts[0, 0], True)
            self.into_frame(&self.starts[0, 0], &self.centre[0])
        else:
            self.frame(&self.context.archive.point[0], False)
            self.draw(&self.centre[0])
        self.shape.reset()
        if self.lagrangian is not None:
            self.lagrangian.reset()
        self.size = <Py_ssize_t>clamp(size, self.usual_size, self.capacity - 1) & ~1
        self.holds_floors = spread >= NARROW_SPREAD
        # A crawl along a valley looks like settling, so a few cheap searches wait longer.
        cdef double luck = 1.0 - self.stream.uniform()
        self.termination.reset(
            launch.cost_to_beat, luck if self.size == self.usual_size else 1.0,
            launch.is_racing,
        )
        # With few points for its variables, a wide population drifts blindly.
        spread *= min(1.0, sqrt(2.0 * self.size / self.dim))
        for j in range(self.dim):
            self.centre[j], self.spreads[j] = out_of_cube(self.centre[j]), spread
            self.floors[j] = self.domain.is_integer[j] * min(0.2, 2.0 / self.dim)
            self.floors[j] /= self.width[j]
            self.size_path[j] = self.spread_path[j] = self.shape_path[j] = 0.0
        self.survey.begin(launch.survey, spread)

    cdef void shrink_to_fit(self, double remaining) noexcept nogil:
        """Shrink the population in time to settle before the budget ends."""
        cdef double affordable = remaining / (30.0 + 4.0 * self.dim)
        self.size = <Py_ssize_t>clamp(affordable, self.usual_size, self.size) & ~1

    cdef Py_ssize_t propose(self) noexcept nogil:
        """Equations 38-40."""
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
            self.place(row)
        return count

    cdef void place(self, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.dim):
            self.trials[row, j] = into_cube(
                self.centre[j] + self.spreads[j] * self.y[row, j]
            )

    cdef void observe(
        self, Py_ssize_t place, const double* x, const double* outcome
    ) noexcept nogil:
        cdef Py_ssize_t j, count
        cdef double moved
        if self.lagrangian is not None:
            count = self.lagrangian.constraints.shape[1]
            for j in range(count):
                self.lagrangian.constraints[place, j] = (
                    INFINITY if outcome == NULL else outcome[self.context.residuals + j]
                )
        if self.domain.polytope is not None:
            self.repairs[place] = 0.0
            for j in range(self.dim):
                moved = x[j] - (self.low[j] + self.trials[place, j] * self.width[j])
                self.repairs[place] += square(moved / self.width[j] / self.spreads[j])

    cdef Reason learn(self) noexcept nogil:
        self.rate()
        return self.update()

    cdef void rate(self) noexcept nogil:
        """Write each point's merit: its cost, with penalties for any constraints."""
        cdef Py_ssize_t row
        cdef double price
        if self.lagrangian is None:
            copy_row(&self.merits[0], &self.costs[0], self.size)
        else:
            self.lagrangian.rate(&self.merits[0], self.size)
        if self.domain.polytope is not None:
            # Outside it costs are flat, and nothing else would draw the centre in.
            price = spread_of(&self.merits[0], self.size, 1) or 1.0
            add_row(&self.merits[0], 0.5 * price, &self.repairs[0], self.size)
        for row in range(self.size):
            if self.costs[row] == INFINITY and self.violations[row] < INFINITY:
                self.merits[row] = 1e300 * (1e3 + log(self.violations[row]))

    cdef Reason update(self) noexcept nogil:
        """Learn from the merits' ranks, and say whether to go on."""
        rank_by_key(&self.order[0], self.size, &self.merits[0], &self.spare[0])
        if self.weighted_size != self.size:
            self.weigh()
        cdef double growth = self.move_centre()
        cdef bint is_survey = self.survey.is_under_way()
        if is_survey:
            growth = self.survey.observe(&self.centre[0], &self.spreads[0], self.size)
        cdef bint has_shape = self.learn_spreads(
            growth, SURVEY_PACE if is_survey else 1.0
        )
        cdef double extent = self.limit_spreads()
        cdef Reason reason = RUNNING if has_shape else STALLED
        if has_shape and not is_survey:
            reason = self.termination.judge(
                self.size,
                self.merits[self.order[0]],
                self.merits[self.order[self.size >> 1]],
                extent,
                self.has_improved,
            )
        self.iteration += 1
        self.shrink_to_fit(self.context.remaining)
        if self.is_approaching_record():
            return JOINED
        if reason != RUNNING and self.domain.has_run_off(&self.best[0]):
            return DIVERGED
        if reason == RUNNING or not self.termination.is_exact():
            return reason
        # A plateau that it never left is no minimum.
        return CONVERGED if self.best_cost != self.first_cost else STALLED

    cdef bint is_approaching_record(self) noexcept nogil:
        cdef double extent = self.termination.marked_extent
        return (
            self.context.archive.is_minimum
            and self.termination.is_bowl
            and extent < RETURNING_EXTENT
            and self.best_cost >= self.context.archive.cost
            and extent > self.domain.distance(
                &self.best[0], &self.context.archive.point[0]
            )
        )

    cdef void weigh(self) noexcept nogil:
        """Each rank's weight (equations 49-53), and the rates (equation 55)."""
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
        """Equations 41-45: move, extend the paths, and return the spreads' factor."""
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
        """Equations 46 and 47, for the diagonal and then for the correlations."""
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
