"""Derivatives by finite differences, from probes that stay in the feasible polytope.

This base class places the probes and forms the differences. Its subclasses choose the
intervals h_j: gradient.pxi for a cost, and jacobian.pxi for residuals.

Variable j has up to two probes, at offsets a and b from the centre. Normally a = h_j and
b = -ρ h_j, where ρ is `second_offset_ratio`. Near a bound or a linear constraint, a goes
to the side with more room, and b = a / 2 if there is too little room opposite. With
Δ(a) = f(x + a e_j) - f(x), one probe gives the forward difference Δ(a) / a. Two give the
derivatives of the parabola through the three points:

    f'  = b / (a (b - a)) Δ(a) + a / (b (a - b)) Δ(b),
    f'' = 2 (Δ(a) / a - f') / a.

The probes of variable j are numbered 2 j and 2 j + 1. In a corner of the polytope a
variable may be unable to move alone in either direction. The centre is then shifted
inwards, and is itself evaluated as probe 2 n.
"""

from libc.math cimport INFINITY, NAN, copysign, fabs

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport square
from cqdds._core.inline.rows cimport copy_row, fill_row, total, total_size
from cqdds._core.local cimport Derivatives, Point, Scaling
from cqdds._core.schedule cimport Context, Domain

# A probe whose relative change in every value is below this is lost in rounding.
cdef double MIN_RELATIVE_CHANGE = 1e-12
# A second difference is significant if |f''| h² exceeds this many errors in the cost,
# because f(x + h) - 2 f(x) + f(x - h) adds up four of them.
cdef double SECOND_DIFFERENCE_ERRORS = 4.0
# If the probes on both sides fail, the interval is multiplied by this factor.
cdef double RETRY_INTERVAL_FACTOR = 0.01
# A variable whose probes still fail in this round gets a derivative of 0.
cdef Py_ssize_t MAX_RETRY_ROUNDS = 3


cdef class FiniteDifferences(Derivatives):
    cdef Domain domain
    cdef double second_offset_ratio  # ρ
    cdef Py_ssize_t is_guess         # the sizes come from a guess, and are unchecked

    cdef double[::1] centre
    cdef Py_ssize_t is_centre_shifted
    cdef Py_ssize_t rounds  # of probes, since the centre was set

    # For each variable.
    cdef double[::1] intervals           # h_j
    cdef double[::1] second_differences  # f'', or NaN without two usable probes
    cdef Py_ssize_t[::1] probe_counts    # how many of its probes have been asked for
    cdef Py_ssize_t[::1] is_pending      # `learn` has yet to read its probes

    # For each probe.
    cdef double[::1] offsets, costs
    cdef double[:, ::1] outcomes

    cdef Py_ssize_t[::1] batch  # the numbers of the `count` probes that are wanted now

    def __init__(self, State state, Context context, Scaling scaling) -> None:
        Derivatives.__init__(self, state, context, scaling)
        cdef Py_ssize_t dim = self.dim, probes = 2 * dim + 1
        cdef bint may_shift_centre = context.domain.polytope is not None
        # An outcome can be long, so the centre has a row only if it may need one.
        cdef Py_ssize_t outcome_rows = probes if may_shift_centre else probes - 1
        self.domain = context.domain
        self.second_offset_ratio = 1.0
        state = state.within("differences.")
        self.centre = state.row("centre", dim)
        self.intervals = state.row("intervals", dim)
        self.second_differences = state.row("second_differences", dim)
        self.probe_counts = state.index_row("probe_counts", dim, 3)
        self.is_pending = state.index_row("is_pending", dim, 2)
        self.offsets = state.row("offsets", probes)
        self.costs = state.row("costs", probes)
        self.outcomes = state.reals("outcomes", (outcome_rows, self.outputs + 1))
        self.batch = state.index_row("batch", probes, outcome_rows)
        state.count(
            "is_centre_shifted", &self.is_centre_shifted, False, 0, may_shift_centre
        )
        state.count("rounds", &self.rounds, 0)
        state.count("is_guess", &self.is_guess, False, 0, 1)

    cdef void begin(self, bint is_guess) noexcept nogil:
        Derivatives.begin(self, is_guess)
        self.is_guess = is_guess

    cdef void write(self, Py_ssize_t index, double* x) noexcept nogil:
        # Here and below, `min` keeps a damaged checkpoint from indexing out of range.
        cdef Py_ssize_t probe = self.batch[min(index, 2 * self.dim)]
        cdef Py_ssize_t j = probe >> 1
        copy_row(x, &self.centre[0], self.dim)
        if j < self.dim:
            x[j] = self.scaling.add_step(j, x[j], self.offsets[probe])

    cdef void observe(
        self, Py_ssize_t index, const double* x, double cost, const double* outcome
    ) noexcept nogil:
        cdef Py_ssize_t probe = self.batch[min(index, 2 * self.dim)]
        self.costs[probe] = cost
        if outcome != NULL:
            copy_row(&self.outcomes[probe, 0], outcome, self.outputs)

    cdef double second_derivative(self, Py_ssize_t j, double error) noexcept nogil:
        cdef double change = fabs(self.second_differences[j]) * square(self.intervals[j])
        if change > SECOND_DIFFERENCE_ERRORS * error:
            return self.second_differences[j]
        return NAN

    cdef bint is_on_plateau(self, Point at) noexcept nogil:
        """Whether no probe changed the cost."""
        cdef Py_ssize_t probe
        for probe in range(2 * self.dim):
            if self.is_usable(probe) and self.costs[probe] != at.cost:
                return False
        return True

    cdef void probe_all(self, const double* x, Py_ssize_t probes_each) noexcept nogil:
        """Ask for one or two probes of every real variable about x, at `intervals`."""
        cdef Py_ssize_t j
        cdef double shortest, needed
        copy_row(&self.centre[0], x, self.dim)
        self.is_centre_shifted = False
        self.count = self.rounds = 0
        for j in range(self.dim):
            shortest = COST_ROUNDING * self.scaling.magnitude(j, x[j])
            self.intervals[j] = max(fabs(self.intervals[j]), shortest)
            if self.domain.polytope is not None and not self.domain.is_integer[j]:
                needed = min(self.intervals[j], self.scaling.sizes[j])
                if max(self.room(j, 1), self.room(j, -1)) < needed:
                    self.is_centre_shifted = True
        if self.is_centre_shifted:
            self.domain.polytope.deepen(&self.centre[0], &self.intervals[0])
            self.batch[0] = 2 * self.dim
            self.count = 1
        for j in range(self.dim):
            self.probe_variable(j, 0 if self.domain.is_integer[j] else probes_each)

    cdef void probe_variable(self, Py_ssize_t j, Py_ssize_t probes) noexcept nogil:
        """Choose the offsets a and b of one variable, and ask for 0, 1 or 2 probes."""
        cdef double x = self.centre[j], a = self.intervals[j]
        cdef double room_ahead = self.room(j, 1), room_behind = self.room(j, -1)
        if room_ahead < a and room_behind > room_ahead:
            a = -a
            room_ahead, room_behind = room_behind, room_ahead
        a = copysign(min(fabs(a), room_ahead), a)
        cdef double b = -self.second_offset_ratio * a
        if room_behind < fabs(b):
            b = 0.5 * a
        if not self.scaling.is_log[j]:
            # Use the offsets that the probes really have, once they are rounded.
            a = x + a - x
            b = x + b - x
        self.offsets[2 * j], self.offsets[2 * j + 1] = a, b
        self.probe_counts[j] = 0
        self.is_pending[j] = False
        while self.probe_counts[j] < probes:
            self.add_probe(j)

    cdef void add_probe(self, Py_ssize_t j) noexcept nogil:
        """Add a variable's next probe to the batch."""
        self.batch[min(self.count, 2 * self.dim)] = 2 * j + min(1, self.probe_counts[j])
        self.count = min(self.count + 1, 2 * self.dim + 1)
        self.probe_counts[j] = min(2, self.probe_counts[j] + 1)
        self.is_pending[j] = True

    cdef void retry_failed_probes(self, Py_ssize_t j) noexcept nogil:
        """After probes without a finite value, try the other side, and then nearer."""
        if self.probe_counts[j] == 1:
            self.add_probe(j)
        elif self.rounds < MAX_RETRY_ROUNDS:
            self.intervals[j] *= RETRY_INTERVAL_FACTOR
            self.probe_variable(j, 2)

    cdef double room(self, Py_ssize_t j, double sign) noexcept nogil:
        """The longest feasible step of this sign in coordinate j, from the centre."""
        # A positive step in log |x| lowers a negative x.
        cdef bint is_reversed = self.scaling.is_log[j] > 0 and self.centre[j] < 0
        cdef bint raises_x = (sign > 0) != is_reversed
        cdef double bound = self.domain.high[j] if raises_x else self.domain.low[j]
        cdef double room = fabs(self.scaling.step_between(j, self.centre[j], bound))
        if self.domain.polytope is None:
            return room
        return min(room, self.domain.polytope.room(&self.centre[0], j, sign))

    cdef bint is_usable(self, Py_ssize_t probe) noexcept nogil:
        """Whether a probe was asked for, differs from the centre, and is finite."""
        cdef Py_ssize_t j = probe >> 1, side = probe & 1
        if j < self.dim and (side >= self.probe_counts[j] or self.offsets[probe] == 0):
            return False
        # A finite cost implies finite residuals, so only the constraints are added.
        cdef double constraint_sum = total(
            &self.outcomes[probe, self.residuals], self.outputs - self.residuals
        )
        return fabs(self.costs[probe] + constraint_sum) < INFINITY

    cdef const double* centre_outcome(self, Point at) noexcept nogil:
        if self.is_centre_shifted:
            return &self.outcomes[2 * self.dim, 0]
        return &at.outcome[0]

    cdef double differentiate(
        self, Py_ssize_t j, Point at, Py_ssize_t outputs
    ) noexcept nogil:
        """Differentiate the cost and the first `outputs` outputs by variable j.

        Return the relative change that the first usable probe made in the cost or in
        those outputs, whichever is larger. Return NaN if no probe was usable.
        """
        # If only one probe is usable, it is both `first` and `second`.
        cdef Py_ssize_t first = 2 * j if self.is_usable(2 * j) else 2 * j + 1
        cdef Py_ssize_t second = 2 * j + 1 if self.is_usable(2 * j + 1) else 2 * j
        cdef double a = self.offsets[first], b = self.offsets[second]
        cdef double cost = self.costs[2 * self.dim] if self.is_centre_shifted else at.cost
        cdef const double* centre = self.centre_outcome(at)
        cdef double* slopes = &self.jacobian[j, 0]
        cdef Py_ssize_t i
        self.gradient[j] = 0.0
        self.second_differences[j] = NAN
        cdef bint lacks_centre = (
            self.is_centre_shifted and not self.is_usable(2 * self.dim)
        )
        if lacks_centre or not self.is_usable(first):
            fill_row(slopes, 0.0, outputs)
            return NAN

        cdef double weight_a = 1.0 / a if a == b else b / (b - a) / a
        cdef double weight_b = 0.0 if a == b else a / (a - b) / b
        cdef double cost_change = self.costs[first] - cost
        self.gradient[j] = weight_a * cost_change + weight_b * (self.costs[second] - cost)
        if a != b:
            self.second_differences[j] = 2.0 * (cost_change / a - self.gradient[j]) / a

        for i in range(outputs):
            slopes[i] = weight_a * (self.outcomes[first, i] - centre[i])
        cdef double output_change = total_size(slopes, outputs) / fabs(weight_a)
        if weight_b != 0:
            for i in range(outputs):
                slopes[i] += weight_b * (self.outcomes[second, i] - centre[i])
        return max(
            fabs(cost_change) / (fabs(cost) + 1e-300),
            output_change / (total_size(centre, outputs) + 1e-300),
        )
