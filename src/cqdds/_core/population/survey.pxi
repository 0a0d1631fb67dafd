"""A survey: the first phase of a run of CMA-ES on a cost with many small local minima.

For a given number of evaluations the sigmas are held at a fixed root mean square, too
wide for the run to feel ripples or noise. The distribution's mean then wanders about the
minimum of the broad trend. The average of those means is much closer to that minimum
than any one of them (Polyak averaging), so the run goes on from the average, with much
smaller sigmas.
"""

cimport cython
from libc.math cimport sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport square
from cqdds._core.inline.rows cimport dot
from cqdds._core.population cimport Distribution

# The factor for the sigmas when the survey ends.
cdef double FINAL_SIGMA_FACTOR = 0.05


@cython.final
cdef class Survey:
    cdef double length, spent  # in evaluations; a run without a survey has length 0
    cdef double held_sigma     # the root mean square that the sigmas are held at
    cdef double[::1] average   # the weighted average of the means so far
    cdef double total_weight

    def __init__(self, State state, Py_ssize_t dim) -> None:
        state.real("survey.length", &self.length, 0)
        state.real("survey.spent", &self.spent, 0)
        state.real("survey.held_sigma", &self.held_sigma, 0)
        self.average = state.row("survey.average", dim)
        state.real("survey.total_weight", &self.total_weight, 0)

    cdef void begin(self, double length, double sigma) noexcept nogil:
        self.length = length
        self.held_sigma = sigma
        self.spent = self.total_weight = 0

    cdef inline bint is_under_way(self) noexcept nogil:
        return self.spent < self.length

    cdef double advance(self, Distribution distribution) noexcept nogil:
        """Add the latest mean to the average, and return the factor for all the sigmas.

        After the survey's last generation, also move the distribution to the average.
        """
        cdef Py_ssize_t j, dim = distribution.dim
        cdef const double* mean = &distribution.mean[0]
        cdef const double* sigmas = &distribution.sigmas[0]
        self.spent += distribution.size
        # The early means are still on their way, so the first half has less weight.
        cdef double weight = square(min(1.0, 2.0 * self.spent / self.length))
        self.total_weight += weight
        for j in range(dim):
            self.average[j] += weight / self.total_weight * (mean[j] - self.average[j])
        if self.is_under_way():
            return self.held_sigma / sqrt(dot(sigmas, sigmas, dim) / dim)
        distribution.set_mean(&self.average[0])
        return FINAL_SIGMA_FACTOR
