from ..engine.method cimport Method


cdef class Population(Method):
    cdef Py_ssize_t agents
    cdef Py_ssize_t movers       # in each iteration: 1, or all the agents
    cdef bint takes_turns        # each mover is evaluated before the next one moves
    cdef bint counts_start       # evaluating the start is the first iteration
    cdef double[:, ::1] positions
    cdef double[::1] agent_costs

    cdef Py_ssize_t has_started
    cdef Py_ssize_t mover        # the first agent of the batch
    cdef Py_ssize_t rounds       # completed iterations of moves

    cdef void start(self) noexcept nogil
    cdef void prepare(self) noexcept nogil
    cdef void move(self, Py_ssize_t agent, double* x) noexcept nogil
    cdef void absorb(self, Py_ssize_t count) noexcept nogil

    cdef inline double tau(self, Py_ssize_t first_t) noexcept nogil:
        """t / T, for a method that numbers its first move `first_t`."""
        return min(1.0, (self.rounds + first_t) / self.horizon)
