"""The classes of `engine` that other modules use. Its files document their methods."""

cimport cython

from cqdds._core.base cimport Box, HeldError, State, Stream

cdef enum:
    # The values of `Method.ending`: a method's own reasons to stop.
    GOING_ON = 0       # it has none
    FINISHED = 1       # it has converged
    NO_POINT_LEFT = 2  # it has evaluated every point of an integer grid
    NO_MINIMUM = 3     # the cost seems unbounded below

cdef enum:
    # Row i of x0 has the ticket FIRST_START - i.
    FIRST_START = -2
    # The ticket of a point that the user evaluated although no method proposed it. Such
    # a point gets `calibrate` and `observe`, in a borrowed row 0, but no `learn`.
    EXTERNAL = -(1 << 30) - 1


@cython.final
cdef class Loss:
    cdef readonly object robust  # a RobustLoss, or None for plain least squares
    cdef HeldError held          # receives any exception that the loss raises

    cdef double cost(self, const double* residuals, Py_ssize_t count) noexcept nogil
    cdef void weigh(
        self, const double* residuals, Py_ssize_t count, double* slopes, double* weights
    ) noexcept nogil


cdef class Method:
    cdef State state
    cdef Stream stream
    cdef Box box
    cdef Py_ssize_t dim
    cdef const double[:, ::1] starts  # the user's x0
    cdef double horizon  # the number of iterations that parameter schedules span

    # The current batch. The method writes `points`; the driver clips them to the box
    # and writes the rest. A NaN cost is replaced by +inf.
    cdef double[:, ::1] points
    cdef double[::1] costs
    cdef double[::1] violations       # 0 for a feasible point

    # Written by the driver, and read by the method.
    cdef double[::1] best  # the incumbent
    cdef double best_cost, best_violation
    cdef Py_ssize_t evaluations
    cdef Py_ssize_t known  # the number of results supplied without evaluation, as by f0
    cdef bint is_first_batch  # during `propose`: no batch was proposed before

    # Written by the method, and read by the driver.
    cdef Py_ssize_t iteration
    cdef Py_ssize_t ending   # GOING_ON, or the method's reason to stop
    cdef Py_ssize_t reserve  # evaluations of `maxfev` set aside for its final phase

    # The remaining fields serve a method that sets `observes`. The driver then calls
    # `observe` with each result as it arrives, as well as `learn` after each batch.
    cdef bint observes
    cdef Py_ssize_t[::1] tickets  # the method's own identifier for each row's point
    # The user may evaluate another point than was proposed, such as its rounding. During
    # `observe`, `was_moved` then says that `points[row]` holds the point evaluated,
    # clipped to the box, and that `moved_from` holds the point proposed.
    cdef bint was_moved
    cdef const double* moved_from
    # An outcome holds the residuals, then the equality constraints (c = 0), then the
    # inequality constraints (c <= 0). `bind` sets their numbers, and `is_bound`.
    cdef bint is_bound
    cdef Py_ssize_t residuals, constraints, equalities  # `constraints` counts both kinds
    cdef readonly Loss loss                 # None unless there are residuals
    cdef double[::1] outcome, best_outcome  # of the latest result, and of the incumbent
    cdef double[::1] tolerances             # of the equalities, at the latest point
    # Under noise, the method chooses the incumbent: `observe` makes its point the
    # incumbent by setting the estimated mean cost there, and its standard error.
    cdef double estimate, estimate_error

    # Derivatives that the user supplies. Unless `may_have_derivatives`, the arrays below
    # are not allocated, and `has_derivatives` is always false.
    cdef bint may_have_derivatives
    # The method sets this to 0 or 1 for each row that it proposes. A flagged row is an
    # ordinary evaluation that also calls the user's `jac` functions.
    cdef Py_ssize_t[::1] wants_derivatives
    # During `observe`: whether `derivatives` belongs to this result. A flagged row may
    # lack them, as after a failure. With jac=True an unflagged row has the objective's.
    cdef bint has_derivatives
    # Row 0 is the cost's gradient, and row 1 + i is that of `outcome[i]`. They are with
    # respect to the free variables, and are 0 for integers. No robust loss is applied. A
    # row that is not supplied, not computed or not finite is NaN throughout.
    cdef double[:, ::1] derivatives
    cdef double derivative_epsilon  # the machine epsilon of the coarsest type among them
    cdef const unsigned char[::1] is_supplied  # for each of those rows, from `bind` on
    # The method sets this to a row of `derivatives` that disagrees with differences, and
    # the user is then warned. It is -1 until then.
    cdef readonly Py_ssize_t wrong_derivative

    cdef Py_ssize_t propose(self) noexcept nogil
    cdef void learn(self, Py_ssize_t count) noexcept nogil
    cdef Py_ssize_t propose_uniformly(self) noexcept nogil
    cdef void place_starts(self) noexcept nogil
    cdef bint propose_one(self) noexcept nogil
    cdef void calibrate(self, Py_ssize_t row) noexcept nogil
    cdef void observe(self, Py_ssize_t row) noexcept nogil
    cdef bint winds_up(self, bint must_stop) noexcept nogil


cdef inline bint is_better(
    double cost, double violation, double other_cost, double other_violation
) noexcept nogil:
    """Compare two results by their violations, and by their costs if those are equal."""
    if violation == other_violation:
        return cost < other_cost
    return violation < other_violation


cdef class Compiled:
    cdef Py_ssize_t dim
    cdef bint has_failed  # set if a call raised, which ends the driver's loop

    cdef double cost(self, const double* point) noexcept nogil
