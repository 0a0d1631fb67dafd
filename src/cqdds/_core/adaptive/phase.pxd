from ..engine.method cimport Method
from ..base.stream cimport Stream


cdef class Phase:
    cdef Py_ssize_t dim, capacity
    cdef Stream stream

    # The method's batch. A phase writes `trials`, in the unit cube.
    cdef double[:, ::1] trials
    cdef double[::1] costs, violations

    # The best of this phase since it last began.
    cdef double[::1] best
    cdef double best_cost, best_violation
    cdef double first_cost  # of its very first point

    cdef Py_ssize_t propose(self) noexcept nogil
    cdef bint learn(self, Py_ssize_t count) noexcept nogil
    cdef void forget_best(self) noexcept nogil
    cdef bint keep_best(self, Py_ssize_t count) noexcept nogil
