"""The trust region: its centre, its radius, and whether it still makes progress.

It follows every result that enters the history, whoever asked for it. A better point
becomes the centre, and if the step to it was not short, the radius grows. Any other point
in or near the region shrinks the radius, by a fixed factor for every n of them. A given
start may lie in a basin far smaller than the box, so until it has been beaten the radius
shrinks faster. Under noise, the search moves the centre by the model instead.

Points are compared by violation and then by cost. No point meets an equality exactly
until the search has converged, so until then an equality counts as met within a fraction
of its spread over the training set. That tolerance tightens as the training set
contracts.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from cqdds._core.base cimport State
from cqdds._core.engine cimport is_better
from cqdds._core.inline.maths cimport clamp, power
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.schedule cimport History

# After a success the radius is this multiple of the step, if that is an increase, and up
# to the tuned `radius_growth`.
cdef double RADII_PER_STEP = 3.0
# Until a given start has been beaten, each failure multiplies the radius by this.
cdef double FAST_SHRINKAGE = 0.6
# A failure beyond this many radii says nothing about the region.
cdef double NEAR_REGION = 3.0
# With informative bounds the radius is at most this times √n, which covers the whole box.
cdef double LARGEST_RADIUS = 0.5
# With uninformative bounds it may grow to this, in units of the first scales.
cdef double LARGEST_UNINFORMED_RADIUS = 1e6
# The region has collapsed below this radius.
cdef double LEAST_RADIUS = 1e-11
# The fraction of its spread within which an equality counts as met.
cdef double EQUALITY_TOLERANCE = 0.02
# Lowering the violation to this fraction of what it was counts as progress.
cdef double VIOLATION_PROGRESS = 0.9


@cython.final
cdef class TrustRegion:
    cdef SurrogateTuning tuning
    cdef History history
    cdef SurrogateModel model
    cdef Metric metric          # it holds the centre
    cdef Py_ssize_t equalities
    cdef double first_radius, least_radius, largest_radius

    cdef double radius
    cdef double cost, violation  # of the centre
    cdef Py_ssize_t is_at_start  # the centre is still the point that the search was given
    cdef double[::1] values      # its constraints' values
    # A decrease counts as progress if it is above a fraction of `cost_scale`, and a
    # fraction of the height above `cost_to_beat`.
    cdef double cost_scale       # the median of f - f_min at the first fit
    cdef double cost_to_beat
    cdef double cost_at_progress, violation_at_progress
    cdef Py_ssize_t idle_steps   # the proposals since there was progress
    cdef double[::1] u, z

    def __init__(
        self, State state, SurrogateModel model, Py_ssize_t equalities, bint is_bounded
    ) -> None:
        self.model, self.tuning, self.equalities = model, model.tuning, equalities
        self.history, self.metric = model.history, model.metric
        self.first_radius = self.tuning.surrogate_radius * sqrt(self.metric.dim)
        self.least_radius = LEAST_RADIUS
        if self.metric.reals < self.metric.dim:
            self.least_radius = self.tuning.discrete_radius * self.first_radius
        self.largest_radius = LARGEST_UNINFORMED_RADIUS
        if is_bounded:
            self.largest_radius = LARGEST_RADIUS * sqrt(self.metric.dim)
        state = state.within("region.")
        state.real("radius", &self.radius, 0)
        state.real("cost", &self.cost, INFINITY)
        state.real("violation", &self.violation, INFINITY)
        self.values = state.row("values", self.history.constraints + 1)
        state.count("is_at_start", &self.is_at_start, False, 0, 1)
        state.real("cost_scale", &self.cost_scale, 0)
        state.real("cost_to_beat", &self.cost_to_beat, INFINITY)
        state.real("cost_at_progress", &self.cost_at_progress, INFINITY)
        state.real("violation_at_progress", &self.violation_at_progress, INFINITY)
        state.count("idle_steps", &self.idle_steps, 0)
        self.u, self.z = state.scratch(self.metric.dim), state.scratch(self.metric.dim)

    cdef void reset(self, double cost_to_beat) noexcept nogil:
        self.radius = self.first_radius
        self.cost = self.violation = INFINITY
        self.cost_at_progress = self.violation_at_progress = INFINITY
        self.cost_scale, self.cost_to_beat = 0.0, cost_to_beat
        self.idle_steps = 0
        self.is_at_start = False

    cdef inline bint has_model(self) noexcept nogil:
        return self.model.spreads[0] > 0

    cdef double step_to(self, const double* x) noexcept nogil:
        self.metric.point_to_offset(x, &self.u[0])
        return sqrt(self.metric.squared_step(&self.u[0], &self.z[0]))

    cdef bint is_beside(self, const double* x, double distance) noexcept nogil:
        """Whether x is within a distance of the centre, with the same categories."""
        return self.step_to(x) < distance and not self.metric.changes_category(&self.u[0])

    cdef double relaxed(self, double violation, const double* values) noexcept nogil:
        """A point's violation, with the equalities' tolerance relaxed."""
        cdef Py_ssize_t i
        cdef double excess, relaxed = 0.0
        if self.equalities == 0 or violation == 0 or not self.has_model():
            return violation
        for i in range(self.history.constraints):
            excess = values[i] / self.model.spreads[1 + i]
            if i < self.equalities:
                excess = fabs(excess) - EQUALITY_TOLERANCE
            relaxed += max(0.0, excess)
        return relaxed

    cdef inline double centre_violation(self) noexcept nogil:
        if not self.cost < INFINITY:
            return INFINITY
        return self.relaxed(self.violation, &self.values[0])

    cdef void follow(self, Py_ssize_t row) noexcept nogil:
        """Update the region with a row of the history."""
        cdef double cost = self.history.costs[row]
        cdef double violation = self.relaxed(
            self.history.violations[row], &self.history.values[row, 0]
        )
        cdef bint is_success = self.model.training.is_usable(row) and is_better(
            cost, violation, self.cost, self.centre_violation()
        )
        # Under noise one sample cannot tell a better point; `move_to` is called instead.
        if self.model.is_noisy and self.has_model():
            return
        if self.has_model() or self.is_at_start:
            self.resize(self.step_to(&self.history.points[row, 0]), is_success)
        if is_success:
            self.move_to(row)
            self.check_progress()

    cdef void move_to(self, Py_ssize_t row) noexcept nogil:
        copy_row(&self.metric.centre[0], &self.history.points[row, 0], self.metric.dim)
        copy_row(&self.values[0], &self.history.values[row, 0], self.history.constraints)
        self.cost, self.violation = self.history.costs[row], self.history.violations[row]
        self.is_at_start = False

    cdef void resize(self, double step, bint is_success) noexcept nogil:
        cdef double largest
        if is_success:
            largest = min(self.tuning.radius_growth * self.radius, self.largest_radius)
            self.radius = clamp(RADII_PER_STEP * step, self.radius, largest)
        elif step >= NEAR_REGION * self.radius:
            return
        elif self.is_at_start and not self.model.is_noisy:
            self.radius *= FAST_SHRINKAGE
        else:
            self.radius *= power(self.tuning.radius_shrinkage, 1.0 / self.metric.dim)
        self.radius = max(self.radius, self.least_radius)

    cdef void limit_radius(self, double limit) noexcept nogil:
        self.radius = min(self.radius, max(limit, self.least_radius))

    cdef void check_progress(self) noexcept nogil:
        # With categories or integers, another setting of those is more likely to pay than
        # further digits in the reals.
        cdef bint has_discrete = self.metric.reals < self.metric.dim
        cdef double least_decrease = self.cost_scale * (
            self.tuning.discrete_progress if has_discrete else self.tuning.least_progress
        )
        cdef double height = self.cost - self.cost_to_beat
        if height > 0:
            least_decrease += self.tuning.restart_progress * height
        if (
            self.cost < self.cost_at_progress - least_decrease
            or self.violation < VIOLATION_PROGRESS * self.violation_at_progress
        ):
            self.cost_at_progress, self.violation_at_progress = self.cost, self.violation
            self.idle_steps = 0

    cdef bint has_stalled(self, Py_ssize_t batch_size) noexcept nogil:
        """Whether it has collapsed, or has gone too long without progress."""
        cdef double patience = self.tuning.patience * (self.metric.dim + 3 + batch_size)
        return self.radius <= LEAST_RADIUS or self.idle_steps > patience
