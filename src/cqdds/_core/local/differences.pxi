"""Finite differences, from probes that stay in the box and the polytope.

Subclasses choose the intervals.
"""

from libc.math cimport INFINITY, NAN, copysign, fabs

from cqdds._core.schedule cimport Context
from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport copy_row, fill_row, total, total_size
from cqdds._core.local cimport Point, Scaling

# The error that a cost is assumed to have, relative to itself.
COST_ROUNDING = 1e-14
# A smaller relative change in every value is lost in rounding.
LEAST_SIGNAL = 1e-12


cdef class FiniteDifferences:
    def __init__(self, State state, Context context, Scaling scaling) -> None:
        cdef Py_ssize_t dim = scaling.dim, probes = 2 * dim + 1
        cdef bint has_polytope = context.domain.polytope is not None
        self.domain, self.scaling, self.dim = context.domain, scaling, dim
        self.residuals, self.second_probe = context.residuals, 1.0
        self.width = context.residuals + context.constraints
        state = state.within("differences.")
        self.gradient, self.bends = state.row("gradient", dim), state.row("bends", dim)
        self.jacobian = state.reals("jacobian", (dim, self.width + 1))
        self.errors, self.centre = state.row("errors", dim), state.row("centre", dim)
        self.shares = state.row("shares", dim)
        self.intervals = state.row("intervals", dim)
        self.offsets = state.row("offsets", probes)
        self.costs = state.row("costs", probes)
        self.outcomes = state.reals(
            "outcomes", (probes - (not has_polytope), self.width + 1)
        )
        self.sides = state.index_row("sides", dim, 3)
        self.is_due = state.index_row("is_due", dim, 2)
        self.batch = state.index_row("batch", probes, self.outcomes.shape[0])
        state.real("noise", &self.noise, 0)
        state.count("count", &self.count, 0, 0, probes)
        state.count("is_moved", &self.is_moved, False, 0, has_polytope)
        state.count("rounds", &self.rounds, 0)
        state.count("is_guess", &self.is_guess, False, 0, 1)

    cdef void begin(self, bint is_guess) noexcept nogil:
        """Forget all that an earlier descent showed."""
        self.noise, self.is_guess = 0.0, is_guess
        fill_row(&self.gradient[0], 0.0, self.dim)
        fill_row(&self.shares[0], NAN, self.dim)

    cdef void lay_out(
        self, const double* x, Point near, const double* curvatures
    ) noexcept nogil:
        """Plan probes about x. `curvatures` are the model's, or NULL if it has none."""

    cdef bint learn(self, Point at) noexcept nogil:
        """Read the probes. Return whether the derivatives are ready."""
        return True

    cdef bint refine(
        self, Point at, const double* curvatures, Impasse impasse
    ) noexcept nogil:
        """Plan probes for better derivatives at the same point, if there can be any."""
        return False

    cdef double error_at(self, Point at) noexcept nogil:
        """The error to expect in a cost near this point, from its own and from x's."""
        cdef double terms = 0.0
        cdef Py_ssize_t j
        for j in range(self.dim):
            terms += fabs(self.gradient[j]) * self.scaling.unit(j, at.x[j])
        return max(self.noise, COST_ROUNDING * (fabs(at.cost) + 0.1 * terms))

    cdef bint is_felt(self, Point at) noexcept nogil:
        """Whether any probe changed the cost."""
        cdef Py_ssize_t probe
        for probe in range(2 * self.dim):
            if self.is_usable(probe) and self.costs[probe] != at.cost:
                return True
        return False

    cdef void centre_on(self, const double* x, Py_ssize_t sides) noexcept nogil:
        """Ask for forward differences (one side) or central ones, at the `intervals`."""
        cdef Py_ssize_t j
        cdef double step
        copy_row(&self.centre[0], x, self.dim)
        self.is_moved = self.count = self.rounds = 0
        for j in range(self.dim):
            self.intervals[j] = max(
                fabs(self.intervals[j]), COST_ROUNDING * self.scaling.unit(j, x[j])
            )
            # In a corner of the polytope a variable may be unable to move alone.
            if self.domain.polytope is not None and not self.domain.is_integer[j]:
                step = min(self.intervals[j], self.scaling.sizes[j])
                self.is_moved |= max(self.room(j, 1), self.room(j, -1)) < step
        if self.is_moved:
            self.domain.polytope.deepen(&self.centre[0], &self.intervals[0])
            self.batch[0], self.count = 2 * self.dim, 1
        for j in range(self.dim):
            self.ask(j, 0 if self.domain.is_integer[j] else sides)

    cdef void ask(self, Py_ssize_t j, Py_ssize_t sides) noexcept nogil:
        """Add probes of one variable to the batch."""
        cdef double x = self.centre[j], first = self.intervals[j]
        cdef double ahead = self.room(j, 1), behind = self.room(j, -1)
        if ahead < first and behind > ahead:
            first, ahead, behind = -first, behind, ahead
        first = copysign(min(fabs(first), ahead), first)
        cdef double second = -self.second_probe * first
        if behind < fabs(second):
            second = 0.5 * first
        if not self.scaling.is_log[j]:  # the steps that are left once points are rounded
            first, second = x + first - x, x + second - x
        self.offsets[2 * j], self.offsets[2 * j + 1], self.sides[j] = first, second, 0
        self.is_due[j] = False
        while self.sides[j] < sides:
            self.ask_other_side(j)

    cdef void ask_other_side(self, Py_ssize_t j) noexcept nogil:
        self.batch[min(self.count, 2 * self.dim)] = 2 * j + min(1, self.sides[j])
        self.count = min(self.count + 1, 2 * self.dim + 1)
        self.sides[j], self.is_due[j] = min(2, self.sides[j] + 1), True

    cdef double room(self, Py_ssize_t j, double side) noexcept nogil:
        cdef bint is_flipped = self.scaling.is_log[j] > 0 and self.centre[j] < 0
        cdef bint is_up = (side > 0) != is_flipped
        cdef double limit = self.domain.high[j] if is_up else self.domain.low[j]
        cdef double room = fabs(self.scaling.step_to(j, self.centre[j], limit))
        if self.domain.polytope is None:
            return room
        return min(room, self.domain.polytope.room(&self.centre[0], j, side))

    cdef void write(self, Py_ssize_t place, double* x) noexcept nogil:
        cdef Py_ssize_t probe = self.batch[min(place, 2 * self.dim)], j = probe >> 1
        copy_row(x, &self.centre[0], self.dim)
        if j < self.dim:
            x[j] = self.scaling.moved(j, x[j], self.offsets[probe])

    cdef void observe(
        self, Py_ssize_t place, double cost, const double* outcome
    ) noexcept nogil:
        cdef Py_ssize_t probe = self.batch[min(place, 2 * self.dim)]
        self.costs[probe] = cost
        if outcome != NULL:
            copy_row(&self.outcomes[probe, 0], outcome, self.width)

    cdef bint is_usable(self, Py_ssize_t probe) noexcept nogil:
        # The cost answers for the residuals.
        cdef double values = total(
            &self.outcomes[probe, self.residuals], self.width - self.residuals
        )
        if probe < 2 * self.dim and not (
            self.offsets[probe] and probe & 1 < self.sides[probe >> 1]
        ):
            return False
        return fabs(self.costs[probe] + values) < INFINITY

    cdef const double* central_outcome(self, Point at) noexcept nogil:
        return &self.outcomes[2 * self.dim, 0] if self.is_moved else &at.outcome[0]

    cdef double derive(
        self, Py_ssize_t j, Point at, Py_ssize_t first, Py_ssize_t last
    ) noexcept nogil:
        """Differentiate the cost and these values of the outcome by one variable.

        Return the largest relative change that a probe made, or NaN if none was usable.
        """
        cdef Py_ssize_t i, near = 2 * j + (not self.is_usable(2 * j))
        cdef Py_ssize_t far = 2 * j + self.is_usable(2 * j + 1)
        cdef double a = self.offsets[near], b = self.offsets[far]
        cdef double cost = self.costs[2 * self.dim] if self.is_moved else at.cost
        cdef const double* centre = self.central_outcome(at)
        cdef double* slopes = &self.jacobian[j, 0]
        self.gradient[j], self.bends[j] = 0.0, NAN
        if not self.is_usable(near) or self.is_moved and not self.is_usable(2 * self.dim):
            fill_row(slopes + first, 0.0, last - first)
            return NAN
        # The slope of the line, or of the parabola, through the centre and the probes.
        cdef double near_weight = 1.0 / a if a == b else b / (b - a) / a
        cdef double far_weight = 0.0 if a == b else a / (a - b) / b
        cdef double rise = self.costs[near] - cost
        self.gradient[j] = near_weight * rise + far_weight * (self.costs[far] - cost)
        if a != b:
            self.bends[j] = 2.0 * (rise / a - self.gradient[j]) / a
        for i in range(first, last):
            slopes[i] = near_weight * (self.outcomes[near, i] - centre[i])
        cdef double changes = total_size(slopes + first, last - first) / fabs(near_weight)
        for i in range(first, last if far_weight else first):
            slopes[i] += far_weight * (self.outcomes[far, i] - centre[i])
        return max(
            fabs(rise) / (fabs(cost) + 1e-300),
            changes / (total_size(centre + first, last - first) + 1e-300),
        )

    cdef bint asks_again(self, Py_ssize_t j) noexcept nogil:
        """After probes without a value, try the other side, and then nearer."""
        if self.sides[j] == 1:
            self.ask_other_side(j)
        elif self.rounds < 3:
            self.intervals[j] *= 0.01
            self.ask(j, 2)
        else:
            return False
        return True
