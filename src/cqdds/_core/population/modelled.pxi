"""CMA-ES that evaluates only as much of each generation as a model needs to rank it.

This is lq-CMA-ES (Hansen, "A Global Surrogate Assisted CMA-ES"). Fitting the model takes
far longer than the rest of the search, so it is for small budgets and few variables.
"""

cimport cython
from libc.math cimport INFINITY, NAN

from cqdds._core.schedule cimport RUNNING, Context, Launch, Reason
from cqdds._core.base cimport State
from cqdds._core.inline.ranking cimport rank_by_key
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.population cimport Cmaes, Quadratic

# The model ranks a generation once it agrees this well with the latest costs.
cdef double TRUSTED_AGREEMENT = 0.85


@cython.final
cdef class ModelledCmaes(Cmaes):
    cdef Quadratic model
    cdef double[::1] known     # each point's cost, or NaN if it has not been evaluated
    cdef Py_ssize_t[::1] rows  # of the batch's points
    cdef Py_ssize_t evaluated  # the points of this generation that have a cost
    cdef double[::1] merits, step      # workspace
    cdef Py_ssize_t[::1] order, spare  # the rows by predicted cost, and room to sort

    def __init__(self, State state, Context context) -> None:
        Cmaes.__init__(self, state, context)
        capacity = self.capacity
        self.model = Quadratic(state, self.distribution)
        self.known = state.reals("known", capacity)
        self.rows = state.indices("rows", capacity, capacity)
        state.count("evaluated", &self.evaluated, 0, 0, capacity)
        self.merits = state.scratch(capacity)
        self.step = state.scratch(self.dim)
        self.order = state.index_scratch(capacity)
        self.spare = state.index_scratch(capacity)

    cdef void begin(self, const Launch* launch) noexcept nogil:
        cdef Launch plain = launch[0]
        if not launch.starts:  # a small budget has no room to try many basins
            plain.sigma, plain.is_racing = self.tuning.first_sigma, False
        Cmaes.begin(self, &plain)
        self.model.added = self.evaluated = 0

    cdef Py_ssize_t propose(self) noexcept nogil:
        """The points that look best: one at first, then half as many again each time."""
        cdef Py_ssize_t rank, row, count = 0, size = self.distribution.size
        cdef Py_ssize_t wanted = max(1, (self.evaluated + 1) >> 1, 4 - self.model.added)
        if self.evaluated == 0:
            self.draw_generation()
            rank_by_key(&self.order[0], size, &self.merits[0], &self.spare[0])
        for rank in range(size):
            row = self.order[rank]
            if count < wanted and self.known[row] != self.known[row]:
                self.rows[count] = row
                count += 1
        return count

    cdef void draw_generation(self) noexcept nogil:
        cdef Py_ssize_t row, size = self.distribution.size
        Cmaes.propose(self)
        self.model.fit()
        if self.model.added > self.dim and self.model.find_minimum(&self.step[0]):
            self.distribution.inject(size - 1, &self.step[0], &self.trials[size - 1, 0])
        for row in range(size):
            self.known[row] = NAN
            self.merits[row] = self.model.predict(&self.trials[row, 0])

    cdef void write(self, Py_ssize_t index, double* x) noexcept nogil:
        Cmaes.write(self, self.rows[index], x)

    cdef Reason learn(self) noexcept nogil:
        cdef Py_ssize_t index, row, size = self.distribution.size
        cdef bint is_trusted = True
        cdef double lowest = INFINITY, lowest_guess = INFINITY
        for index in range(self.count):
            row = self.rows[index]
            self.known[row] = self.costs[index]
            if self.costs[index] < INFINITY:
                self.model.add(&self.trials[row, 0], self.costs[index])
        self.evaluated = min(size, self.evaluated + self.count)
        if self.evaluated == size:
            copy_row(&self.merits[0], &self.known[0], size)
            self.evaluated = 0
            return self.update(&self.merits[0])
        self.model.fit()
        for row in range(size):
            self.merits[row] = self.model.predict(&self.trials[row, 0])
            lowest_guess = min(lowest_guess, self.merits[row])
            lowest = min(lowest, self.known[row])
            is_trusted &= self.known[row] != INFINITY
        if not (is_trusted and self.model.agreement() >= TRUSTED_AGREEMENT):
            rank_by_key(&self.order[0], size, &self.merits[0], &self.spare[0])
            return RUNNING
        for row in range(size):
            self.merits[row] += lowest - lowest_guess
        self.evaluated = 0
        return self.update(&self.merits[0])
