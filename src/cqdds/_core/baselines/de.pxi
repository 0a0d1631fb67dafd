"""Differential evolution, DE/rand/1/bin (Storn and Price, 1997).

For each member x, three others a, b and c are drawn, all different. The mutant is

    v = a + F (b - c).

The trial takes each coordinate from v with probability CR, and one random coordinate in
any case; the rest come from x. It replaces x in the next generation unless it is worse.
The paper has no bounds. A coordinate that leaves them is drawn anew, uniformly, as in
SciPy and pygmo.
"""

cimport cython

from cqdds._core.base cimport State
from cqdds._core.population cimport skipping


@cython.final
cdef class DE(Evolution):
    cdef double factor, rate  # F and CR

    def __init__(self, task, settings, State state) -> None:
        Evolution.__init__(self, task, settings, state)
        self.factor = settings.mutation
        self.rate = settings.crossover

    cdef Py_ssize_t generate(self) noexcept nogil:
        cdef Py_ssize_t rank, a, b, c
        for rank in range(self.size):
            a = self.stream.below(self.size - 1)
            b = self.stream.below(self.size - 2)
            c = skipping(self.stream.below(self.size - 3), b)
            b, c = skipping(b, a), skipping(c, a)
            self.make_trial(
                &self.points[rank, 0],
                self.members.point(rank),
                self.members.point(skipping(a, rank)),
                self.members.point(skipping(b, rank)),
                self.members.point(skipping(c, rank)),
            )
        return self.size

    cdef void make_trial(
        self, double* trial, const double* x, const double* a, const double* b,
        const double* c,
    ) noexcept nogil:
        cdef Py_ssize_t j, dim = self.dim, forced = self.stream.below(dim)
        cdef const double* u = self.stream.take(dim)
        cdef const double* low = &self.box.low[0]
        cdef const double* high = &self.box.high[0]
        cdef double factor = self.factor, rate = self.rate, v
        for j in range(dim):
            v = a[j] + factor * (b[j] - c[j])
            trial[j] = v if u[j] < rate else x[j]
        trial[forced] = a[forced] + factor * (b[forced] - c[forced])
        for j in range(dim):
            if not low[j] <= trial[j] <= high[j]:
                trial[j] = low[j] + self.stream.uniform() * self.box.width[j]

    cdef void update(self) noexcept nogil:
        cdef Py_ssize_t rank
        for rank in range(self.size):
            if not self.is_rejected(rank):
                self.accept(rank)
