"""The frame of every differential evolution: a population that makes one trial each."""

from cqdds._core.base cimport State
from cqdds._core.population cimport Members

cdef enum:
    # A mutation needs three members beside the one whose trial it makes.
    SMALLEST_POPULATION = 4


cdef class Evolution(Baseline):
    cdef Members members  # trial i, in row i of `points`, belongs to the member of rank i
    cdef Py_ssize_t size

    def __init__(self, task, settings, State state) -> None:
        cdef Py_ssize_t size = settings._size(len(task.low))
        Baseline.__init__(self, task, settings, state, size, size)
        self.members = Members(state, self.first_size, self.dim)
        state.count("size", &self.size, size, SMALLEST_POPULATION, size)

    cdef void start(self) noexcept nogil:
        """If x0 has more points than the population, the best of them are kept."""
        cdef Py_ssize_t row
        for row in range(self.first_size):
            self.accept(row)
        self.members.sort(self.first_size, 0.0)

    cdef inline bint is_rejected(self, Py_ssize_t rank) noexcept nogil:
        """Whether a trial is worse than its member. A tie goes to the trial."""
        return self.members.beats(rank, self.costs[rank], self.violations[rank], 0.0)

    cdef void accept(self, Py_ssize_t rank) noexcept nogil:
        """Replace a member by its trial."""
        self.members.replace(
            rank, &self.points[rank, 0], self.costs[rank], self.violations[rank]
        )
