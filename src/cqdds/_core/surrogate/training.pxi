"""Which evaluated points the surrogate is trained on: those nearest to the centre.

A local model needs no single length scale to suit the whole cost, and its size is fixed.
Points far outside the trust region are left out once there are enough nearer ones,
because their large costs would drown the small differences near a minimum.

Failed evaluations have no cost to train on. The latest are listed apart, so that the next
point can keep away from them.
"""

cimport cython
from libc.math cimport fabs, sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport square
from cqdds._core.inline.ranking cimport sort_by_key
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.schedule cimport History

cdef enum:
    # The most failed points that are listed.
    MOST_FAILURES = 16

# A failure is listed for this many evaluations per variable. It is then forgotten, so
# that a chance failure beside the minimum does not bar the way for ever.
cdef double FAILURE_MEMORY = 4.0
# A point this close to the one before it, relative to the radius, adds nothing and is
# skipped. Such points come from finite differences.
cdef double NEAR_DUPLICATE = 1e-6
# A larger cost or constraint counts as a failure, since its square could overflow.
cdef double LARGEST_VALUE = 1e140


@cython.final
cdef class TrainingSet:
    cdef History history
    cdef Metric metric
    cdef Py_ssize_t capacity
    cdef Py_ssize_t least_size  # below this, even distant points are taken
    cdef double reach           # in radii: what counts as distant
    cdef bint keeps_replicates  # under noise, a repeated point adds information

    # The selection, as rows of the history in order of distance.
    cdef Py_ssize_t[::1] rows, failures
    cdef Py_ssize_t count, failure_count
    cdef double extent          # the distance of the farthest of `rows`

    cdef Py_ssize_t[::1] order, spare
    cdef double[::1] squared_distances, z, previous_z

    def __init__(
        self, State state, History history, Metric metric, SurrogateTuning tuning,
        Py_ssize_t capacity, bint is_noisy,
    ) -> None:
        self.history, self.metric, self.capacity = history, metric, capacity
        self.least_size = min(capacity, int(tuning.least_training_size * metric.dim) + 2)
        self.reach, self.keeps_replicates = tuning.training_reach, is_noisy
        self.rows = state.index_scratch(capacity)
        self.failures = state.index_scratch(MOST_FAILURES)
        self.order = state.index_scratch(history.capacity)
        self.spare = state.index_scratch(history.capacity)
        self.squared_distances = state.scratch(history.capacity)
        self.z, self.previous_z = state.scratch(metric.dim), state.scratch(metric.dim)

    cdef void select(self, double first_serial, double radius) noexcept nogil:
        """Choose among the points whose serial number is at least `first_serial`."""
        cdef Py_ssize_t i, row, found = self.sort_by_distance(first_serial)
        cdef bint is_distant
        self.count = self.failure_count = 0
        for i in range(found):
            row = self.order[i]
            is_distant = self.squared_distances[row] > square(self.reach * radius)
            if self.count >= (self.least_size if is_distant else self.capacity):
                break
            if not self.is_usable(row):
                self.add_failure(row)
            elif self.keeps_replicates or self.is_distinct(row, radius):
                self.rows[self.count] = row
                self.count += 1
                self.extent = sqrt(self.squared_distances[row])

    cdef Py_ssize_t sort_by_distance(self, double first_serial) noexcept nogil:
        cdef Py_ssize_t row, found = 0
        for row in range(self.history.count):
            if self.history.serials[row] >= first_serial:
                self.metric.point_to_input(&self.history.points[row, 0], 1.0, &self.z[0])
                self.squared_distances[row] = self.metric.squared_distance(
                    &self.z[0], NULL
                )
                self.order[found] = row
                found += 1
        sort_by_key(&self.order[0], found, &self.squared_distances[0], &self.spare[0])
        return found

    cdef bint is_usable(self, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.history.constraints):
            if not fabs(self.history.values[row, i]) < LARGEST_VALUE:
                return False
        return fabs(self.history.costs[row]) < LARGEST_VALUE

    cdef void add_failure(self, Py_ssize_t row) noexcept nogil:
        cdef double age = self.history.added - self.history.serials[row]
        if age <= FAILURE_MEMORY * self.metric.dim and self.failure_count < MOST_FAILURES:
            self.failures[self.failure_count] = row
            self.failure_count += 1

    cdef bint is_distinct(self, Py_ssize_t row, double radius) noexcept nogil:
        """Whether a point differs from the last one taken, which it then becomes.

        Near duplicates are almost equally far from the centre, so they are adjacent.
        """
        cdef double* z = &self.z[0]
        cdef double least = square(NEAR_DUPLICATE * radius)
        self.metric.point_to_input(&self.history.points[row, 0], 1.0, z)
        cdef double gap = self.metric.squared_distance(z, &self.previous_z[0])
        if self.count > 0 and gap <= least:
            return False
        copy_row(&self.previous_z[0], z, self.metric.dim)
        return True
