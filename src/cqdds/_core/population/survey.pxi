"""The start of a run of CMA-ES that stays too wide to feel ripples or noise.

Its centre jitters about the bottom of the broad trend. The average of those centres
is far closer to that bottom than any one of them, and the descent starts there.
"""

cimport cython
from libc.math cimport sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport square
from cqdds._core.inline.rows cimport copy_row, dot

cdef double FINAL_NARROWING = 0.05


@cython.final
cdef class Survey:
    def __init__(self, State state, Py_ssize_t dim) -> None:
        self.mean = state.reals("survey.mean", dim)
        state.real("survey.mean_weight", &self.mean_weight, 0)
        state.real("survey.length", &self.length, 0)
        state.real("survey.spent", &self.spent, 0)
        state.real("survey.spread", &self.spread, 0)

    cdef void begin(self, double length, double spread) noexcept nogil:
        self.length, self.spread = length, spread
        self.spent = self.mean_weight = 0

    cdef double observe(
        self, double* centre, const double* spreads, Py_ssize_t count
    ) noexcept nogil:
        """Take in a generation, and return the factor for all the spreads.

        The last generation also moves `centre` to the average.
        """
        cdef Py_ssize_t j, dim = self.mean.shape[0]
        self.spent += count
        # The early centres are still on their way.
        cdef double weight = square(min(1.0, 2.0 * self.spent / self.length))
        self.mean_weight += weight
        for j in range(dim):
            self.mean[j] += weight / self.mean_weight * (centre[j] - self.mean[j])
        if self.is_under_way():
            return self.spread / sqrt(dot(spreads, spreads, dim) / dim)
        copy_row(centre, &self.mean[0], dim)
        return FINAL_NARROWING

    cdef inline bint is_under_way(self) noexcept nogil:
        return self.spent < self.length
