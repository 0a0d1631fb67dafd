"""The base class of methods, which propose points and are told their results.

The driver calls `propose`, which writes a batch into `points`. It evaluates the rows in
order, writes `costs` and `violations`, and calls `learn`. A method that sets `observes`
also gets a call of `observe` for each row, and may implement `propose_one` for
asynchronous runs. The base class itself is uniform random search.

`engine.pxd` describes the fields, and says which of them the driver writes.
"""

from libc.math cimport INFINITY, fabs

from cqdds._core.base cimport METHOD_ROW
from cqdds._core.engine cimport Loss
from cqdds._core.inline.rows cimport copy_row

import numpy as np

# By default, an equality is met within this fraction of its largest residual so far.
cdef double RELATIVE_EQUALITY_TOLERANCE = 1e-10
# That tolerance never exceeds this.
cdef double MAX_EQUALITY_TOLERANCE = 1e-8


cdef class Method:
    def __init__(self, task, State state, Py_ssize_t capacity) -> None:
        """Prepare for batches of up to `capacity` points."""
        self.state = state
        self.box = task.box
        self.dim = self.box.dim
        self.stream = Stream(state, "stream", METHOD_ROW, self.dim)
        self.starts = task.starts
        self.horizon = task.horizon
        if task.has_residuals:
            self.loss = Loss(state, task.loss)

        self.points = state.reals("batch.points", (capacity, self.dim))
        self.costs = state.row("batch.costs", capacity)
        self.violations = state.row("batch.violations", capacity)

        self.best = state.row("best.point", self.dim)
        state.real("best.cost", &self.best_cost, INFINITY)
        state.real("best.violation", &self.best_violation, INFINITY)
        state.count("evaluations", &self.evaluations, 0)
        state.count("iteration", &self.iteration, 0)
        state.count("converged", &self.ending, GOING_ON, 0, NO_MINIMUM)
        state.count("known", &self.known, 0)

        self.wrong_derivative = -1
        self.may_have_derivatives = task.has_derivatives
        if self.may_have_derivatives:
            self.wants_derivatives = state.index_row("batch.wants", capacity, 2)
            state.count("wrong_derivative", &self.wrong_derivative, -1, -1)

    def bind(self, Py_ssize_t residuals, Py_ssize_t constraints, equalities) -> None:
        """Allocate outcomes, now that the numbers of their parts are known."""
        self.residuals = residuals
        self.constraints = constraints
        self.equalities = equalities
        self.is_bound = True
        # The spare element gives an address to a part that is empty.
        self.outcome = np.zeros(residuals + constraints + 1)
        self.best_outcome = self.state.reals("best.outcome", len(self.outcome))
        self.tolerances = np.zeros(equalities + 1)
        if not self.observes:
            # The default `calibrate` accumulates them, so they must be saved.
            self.tolerances = self.state.reals("tolerances", equalities + 1)

    def parts(self) -> list:
        """Return codes for the parts that were added to the state after construction."""
        return []

    def rebuild(self, parts) -> None:
        """Add the parts with these codes again, so that a saved state can be restored."""

    def resume(self) -> None:
        """Recompute whatever is derived from the state, after that has been restored."""

    def minima(self, point):
        """Return the local minima found, other than `point`, and their costs; or None."""

    def runaway(self):
        """Return a variable along which the cost seems unbounded below, or None."""

    def searches(self):
        """Return (name, evaluations, lowest cost, reason) for each search, or None."""

    cdef Py_ssize_t propose(self) noexcept nogil:
        """Write at least one row of `points` and return how many."""
        return self.propose_uniformly()

    cdef Py_ssize_t propose_uniformly(self) noexcept nogil:
        cdef Py_ssize_t row
        for row in range(self.points.shape[0]):
            self.box.scatter(&self.points[row, 0], self.stream)
        self.place_starts()
        return self.points.shape[0]

    cdef void learn(self, Py_ssize_t count) noexcept nogil:
        """Read the evaluated batch, and count the iteration if it ends one."""
        self.iteration += 1

    cdef void place_starts(self) noexcept nogil:
        """Put the user's points at the head of the first batch."""
        cdef Py_ssize_t row
        if self.is_first_batch:
            for row in range(self.starts.shape[0]):
                copy_row(&self.points[row, 0], &self.starts[row, 0], self.dim)

    cdef bint propose_one(self) noexcept nogil:
        """Write one point to row 0, without waiting for pending results.

        Returns false if no point can be proposed until more results arrive.
        """
        return False

    cdef void calibrate(self, Py_ssize_t row) noexcept nogil:
        """Write the equalities' `tolerances` for the row whose `outcome` has arrived."""
        cdef double residual, tolerance
        cdef Py_ssize_t i
        for i in range(self.equalities):
            residual = fabs(self.outcome[self.residuals + i])
            if row >= 0 and residual < INFINITY:
                tolerance = min(
                    RELATIVE_EQUALITY_TOLERANCE * residual, MAX_EQUALITY_TOLERANCE
                )
                self.tolerances[i] = max(self.tolerances[i], tolerance)

    cdef void observe(self, Py_ssize_t row) noexcept nogil:
        """Read one row's cost, violation and `outcome`."""

    cdef bint winds_up(self, bint must_stop) noexcept nogil:
        """Return whether the method needs its `reserve` of evaluations before stopping.

        `must_stop` says whether a stopping rule is met.
        """
        return False
