"""Under noise: choosing the answer, and measuring its mean cost without bias.

The answer is the centre, which is the training point with the lowest predicted mean. Its
own sample and that prediction are both biased low, because they were selected for being
low. So the centre is evaluated again from time to time, and for the whole last part of
the budget, and only those fresh samples are averaged.
"""

cimport cython
from libc.math cimport INFINITY, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport clamp, square
from cqdds._core.inline.rows cimport copy_row, largest_gap

# One proposal in this many repeats the centre, so that an early stop has a recent answer.
cdef Py_ssize_t REPLICATION_PERIOD = 8
# The final repeats take this fraction of the budget.
cdef double FINAL_SHARE = 0.08
# The limits on their number.
cdef double LEAST_FINAL = 3.0, MOST_FINAL = 50.0
# The model's estimate of the noise counts for this many degrees of freedom beside theirs.
cdef double MODEL_FREEDOM = 3.0


@cython.final
cdef class Replication:
    cdef Py_ssize_t dim
    cdef double[::1] point      # the one that is being measured
    cdef Py_ssize_t has_point
    cdef Py_ssize_t is_settled  # it was chosen for the final repeats
    cdef double count, mean     # of its fresh samples
    cdef double squares         # their summed squared deviations from the mean
    cdef double model_variance  # the noise's, by the model
    cdef Py_ssize_t proposals

    def __init__(self, State state, Py_ssize_t dim) -> None:
        self.dim = dim
        state = state.within("replication.")
        self.point = state.row("point", dim)
        state.count("has_point", &self.has_point, False, 0, 1)
        state.count("is_settled", &self.is_settled, False, 0, 1)
        state.real("count", &self.count, 0)
        state.real("mean", &self.mean, 0)
        state.real("squares", &self.squares, 0)
        state.real("model_variance", &self.model_variance, 0)
        state.count("proposals", &self.proposals, 0)

    cdef bint is_final(self, double spent, double remaining) noexcept nogil:
        """Whether the rest of the budget goes on repeats."""
        cdef double repeats = FINAL_SHARE * (spent + remaining)
        return remaining <= clamp(repeats, LEAST_FINAL, MOST_FINAL)

    cdef bint is_due(self) noexcept nogil:
        """Count a proposal, and return whether it is to be a repeat."""
        self.proposals += 1
        return self.proposals % REPLICATION_PERIOD == 0

    cdef void measure(self, const double* x, double noise_deviation) noexcept nogil:
        """Make x the point that is being measured."""
        self.model_variance = square(noise_deviation)
        if not self.is_at(x):
            copy_row(&self.point[0], x, self.dim)
            self.has_point = True
            self.count = self.mean = self.squares = 0.0

    cdef inline bint is_at(self, const double* x) noexcept nogil:
        return self.has_point and largest_gap(&self.point[0], x, self.dim) == 0

    cdef bint add(self, const double* x, double cost) noexcept nogil:
        """Average a sample by Welford's update, or return False if x is elsewhere."""
        if not (self.is_at(x) and cost < INFINITY):
            return False
        cdef double deviation = cost - self.mean
        self.count += 1
        self.mean += deviation / self.count
        self.squares += deviation * (cost - self.mean)
        return True

    cdef double standard_error(self) noexcept nogil:
        cdef double variance = (self.squares + MODEL_FREEDOM * self.model_variance) / (
            self.count - 1 + MODEL_FREEDOM
        )
        return sqrt(variance / self.count)
