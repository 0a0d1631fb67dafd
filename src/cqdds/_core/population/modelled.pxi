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
    cdef Py_ssize_t evaluated

    def __init__(self, State state, Context context) -> None:
        Cmaes.__init__(self, state, context)
        capacity = self.capacity
        self.model = Quadratic(state, self.shape, self.centre, self.spreads)
        self.known = state.reals("known", capacity)
        self.rows = state.indices("rows", capacity, capacity)
        state.count("evaluated", &self.evaluated, 0, 0, capacity)

    cdef void begin(self, const Launch* launch) noexcept nogil:
        cdef Launch plain = launch[0]
        if not launch.starts:  # a small budget has no room to try many basins
            plain.spread, plain.is_racing = self.tuning.first_sigma, False
        Cmaes.begin(self, &plain)
        self.model.added = self.evaluated = 0

    cdef Py_ssize_t propose(self) noexcept nogil:
        """The points that look best: one at first, then half as many again each time."""
        cdef Py_ssize_t rank, row, count = 0
        cdef Py_ssize_t wanted = max(1, (self.evaluated + 1) >> 1, 4 - self.model.added)
        if self.evaluated == 0:
            self.draw_generation()
            rank_by_key(&self.order[0], self.size, &self.merits[0], &self.spare[0])
        for rank in range(self.size):
            row = self.order[rank]
            if count < wanted and self.known[row] != self.known[row]:
                self.rows[count] = row
                count += 1
        return count

    cdef void draw_generation(self) noexcept nogil:
        cdef Py_ssize_t row, last = self.size - 1
        Cmaes.propose(self)
        self.model.fit()
        if self.model.added > self.dim and self.model.find_bottom(&self.shift[0]):
            copy_row(&self.z[last, 0], &self.shift[0], self.dim)
            self.shape.apply(&self.z[last, 0], &self.y[last, 0])
            self.place(last)
        for row in range(self.size):
            self.known[row] = NAN
            self.merits[row] = self.model.predict(&self.trials[row, 0])

    cdef void write(self, Py_ssize_t place, double* x) noexcept nogil:
        Cmaes.write(self, self.rows[place], x)

    cdef Reason learn(self) noexcept nogil:
        cdef Py_ssize_t place, row
        cdef bint is_trusted = True
        cdef double lowest = INFINITY, lowest_guess = INFINITY
        for place in range(self.count):
            row = self.rows[place]
            self.known[row] = self.costs[place]
            if self.costs[place] < INFINITY:
                self.model.add(&self.trials[row, 0], self.costs[place])
        self.evaluated = min(self.size, self.evaluated + self.count)
        if self.evaluated == self.size:
            copy_row(&self.merits[0], &self.known[0], self.size)
            self.evaluated = 0
            return self.update()
        self.model.fit()
        for row in range(self.size):
            self.merits[row] = self.model.predict(&self.trials[row, 0])
            lowest_guess = min(lowest_guess, self.merits[row])
            lowest = min(lowest, self.known[row])
            is_trusted &= self.known[row] != INFINITY
        if not (is_trusted and self.model.agreement() >= TRUSTED_AGREEMENT):
            rank_by_key(&self.order[0], self.size, &self.merits[0], &self.spare[0])
            return RUNNING
        for row in range(self.size):
            self.merits[row] += lowest - lowest_guess
        self.evaluated = 0
        return self.update()
