from ..base.box cimport Box
from ..base.state cimport State
from ..base.stream cimport Stream


cdef class Method:
    cdef State state
    cdef Stream stream
    cdef Box box
    cdef Py_ssize_t dim
    cdef const double[:, ::1] starts  # the user's x0
    cdef double horizon               # the iterations that schedules are spread over

    # One batch. The method writes `points`; the driver clips them to the box and
    # writes the rest. A cost is never NaN: it is +inf instead.
    cdef double[:, ::1] points
    cdef double[::1] costs
    cdef double[::1] violations       # 0 for a feasible point
    cdef double[:, ::1] constraints   # each wanted = 0 (equalities, first) or <= 0
    cdef Py_ssize_t equalities

    # Kept by the driver for the method to read.
    cdef double[::1] best
    cdef double best_cost, best_violation
    cdef Py_ssize_t evaluations

    # Kept by the method for the driver to read.
    cdef Py_ssize_t iteration
    cdef Py_ssize_t converged

    cdef Py_ssize_t propose(self) noexcept nogil
    cdef void learn(self, Py_ssize_t count) noexcept nogil
    cdef Py_ssize_t propose_uniformly(self) noexcept nogil
    cdef void place_starts(self) noexcept nogil


cdef inline bint is_better(
    double cost, double violation, double other_cost, double other_violation
) noexcept nogil:
    """Less violation wins; at equal violation, strictly lower cost."""
    if violation == other_violation:
        return cost < other_cost
    return violation < other_violation
