"""Bringing the centre exactly onto its equality constraints, by the chord method.

The acquisition meets an equality only to the accuracy of its model, which is far from the
tolerance for feasibility. So when the centre has stopped moving, or the budget is nearly
spent, a few steps of this form are taken from it:

    minimise ‖T d‖  subject to  h + ∇μ_h d = 0  and  g + ∇μ_g d <= 0.

The values h and g are the evaluated ones, and only the gradients come from the model. So
each step multiplies the violation by the relative error of those gradients.
"""

cimport cython
from libc.math cimport INFINITY

from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport add_row, copy_row, fill_row

# The most steps from one centre.
cdef Py_ssize_t CORRECTION_STEPS = 6


@cython.final
cdef class EqualityCorrection:
    cdef SurrogateModel model
    cdef Metric metric
    cdef StepSubproblem subproblem
    cdef Py_ssize_t equalities, constraints

    cdef double[::1] point, values  # the latest point, and its constraints' values
    cdef double centre_cost         # that of the last centre which was corrected
    cdef Py_ssize_t steps_left
    cdef double awaited_index       # the batch index of the step that is out, or -1
    cdef double[::1] u, step, z, by_z, by_u, by_means, means

    def __init__(
        self, State state, SurrogateModel model, StepSubproblem subproblem,
        Py_ssize_t equalities,
    ) -> None:
        self.model, self.metric, self.subproblem = model, model.metric, subproblem
        dim = self.metric.dim
        self.equalities, self.constraints = equalities, self.model.history.constraints
        state = state.within("correction.")
        self.point = state.row("point", self.metric.dim)
        self.values = state.row("values", self.constraints)
        state.real("centre_cost", &self.centre_cost, INFINITY)
        state.count("steps_left", &self.steps_left, 0)
        state.real("awaited_index", &self.awaited_index, -1)
        self.u, self.step = state.scratch(dim), state.scratch(dim)
        self.z, self.by_z = state.scratch(dim), state.scratch(dim)
        self.by_u = state.scratch(dim)
        self.by_means = state.scratch(1 + self.constraints)
        self.means = state.scratch(1 + self.constraints)

    cdef void reset(self) noexcept nogil:
        self.centre_cost, self.steps_left, self.awaited_index = INFINITY, 0, -1

    cdef void consider(self, TrustRegion region, double remaining) noexcept nogil:
        """Begin at the centre, if it is infeasible and this is the time."""
        cdef bint is_due = (
            region.idle_steps > self.metric.dim or remaining <= CORRECTION_STEPS
        )
        cdef bint is_idle = self.steps_left == 0 and self.awaited_index < 0
        cdef bint is_needed = region.violation > 0 and region.cost != self.centre_cost
        if is_due and is_idle and is_needed:
            copy_row(&self.point[0], &self.metric.centre[0], self.metric.dim)
            copy_row(&self.values[0], &region.values[0], self.constraints)
            self.centre_cost = region.cost
            self.steps_left = CORRECTION_STEPS

    cdef bint write(self, Py_ssize_t index, double* x) noexcept nogil:
        """Write the next step, or return False if none is due or possible."""
        cdef Py_ssize_t i
        if self.steps_left == 0 or self.awaited_index >= 0:
            return False
        cdef double* u = &self.u[0]
        cdef double* d = &self.step[0]
        self.subproblem.prepare()
        self.metric.point_to_offset(&self.point[0], u)
        self.subproblem.constrain_step_from(u)
        for i in range(self.constraints):
            self.add_linearisation(i, u)
        self.subproblem.set_hessian(1.0)
        fill_row(d, 0.0, self.metric.dim)
        if not self.subproblem.solve(gradient=d, step=d):
            self.steps_left = 0
            return False
        add_row(u, 1.0, d, self.metric.reals)
        self.metric.offset_to_point(u, x)
        self.steps_left -= 1
        self.awaited_index = index
        return True

    cdef void add_linearisation(self, Py_ssize_t i, const double* u) noexcept nogil:
        """Add constraint i to the subproblem."""
        cdef double* z = &self.z[0]
        cdef double* normal = &self.by_u[0]
        fill_row(&self.by_means[0], 0.0, 1 + self.constraints)
        self.by_means[1 + i] = self.model.input_scale * self.model.spreads[1 + i]
        self.metric.offset_to_input(u, self.model.input_scale, z)
        self.model.process.predict(z, &self.means[0])
        self.model.process.prediction_gradient(z, &self.by_means[0], 0.0, &self.by_z[0])
        self.metric.pull_back(&self.by_z[0], normal)
        cdef double limit = -self.values[i]
        self.subproblem.add_row(
            normal, limit if i < self.equalities else -INFINITY, limit
        )

    cdef void observe(
        self, Py_ssize_t index, const double* x, double cost, double violation,
        const double* values,
    ) noexcept nogil:
        if index != self.awaited_index:
            return
        self.awaited_index = -1
        if violation == 0 or not cost < INFINITY:
            self.steps_left = 0
        else:
            copy_row(&self.point[0], x, self.metric.dim)
            copy_row(&self.values[0], values, self.constraints)
