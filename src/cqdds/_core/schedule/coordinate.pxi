"""The coordinate search: a global search along each variable, while their effects add up.

Each batch probes some lines through one base point, and tries the best places so far
all together. If that cost is not the sum of its parts, the search ends at once. Each
line is searched by Brent-STEP (Baudiš and Pošík).
"""

cimport cython
from libc.math cimport INFINITY, NAN, fabs, sqrt

from cqdds._core.schedule cimport (
    ABANDONED,
    OUT_OF_BUDGET,
    RUNNING,
    STALLED,
    Context,
    CubeSearch,
)
from cqdds._core.base cimport State
from cqdds._core.inline.rows cimport copy_row

cdef Py_ssize_t MOST_SAMPLES = 384
cdef Py_ssize_t MOST_LINE_CELLS = 2_000_000
# Below this width, only parabolas refine a line.
cdef double NARROWEST_GAP = 1e-4


@cython.final
cdef class CoordinateSearch(CubeSearch):
    cdef double[::1] base     # every line passes through this point
    cdef double[::1] leaders  # the best place on each line
    cdef double[::1] lowest   # and its cost
    cdef double base_cost, budget

    # Each line's samples, in order of place.
    cdef double[:, ::1] places, heights
    cdef Py_ssize_t samples   # on each line whose turn has not come in this round
    cdef Py_ssize_t first     # the batch's first line
    cdef Py_ssize_t improved_at

    def __init__(self, State state, Context context) -> None:
        CubeSearch.__init__(self, state, context)
        dim = self.dim
        room = min(MOST_SAMPLES, MOST_LINE_CELLS // dim)
        self.base = state.reals("base", dim)
        self.leaders = state.reals("leaders", dim)
        self.lowest = state.reals("lowest", dim)
        self.places = state.reals("places", (dim, room))
        self.heights = state.reals("heights", (dim, room))
        state.real("base_cost", &self.base_cost, INFINITY)
        state.real("budget", &self.budget, 0)
        state.count("samples", &self.samples, 1, 1, room - 1)
        state.count("first", &self.first, 0, 0, dim - 1)
        state.count("improved_at", &self.improved_at, 0)

    cdef void begin(self, const Launch* launch) noexcept nogil:
        self.frame(&self.context.archive.point[0], False)
        self.draw(&self.base[0])
        copy_row(&self.leaders[0], &self.base[0], self.dim)
        self.budget = 0.5 * self.context.remaining
        self.samples, self.first, self.improved_at = 1, 0, 0

    cdef Py_ssize_t propose(self) noexcept nogil:
        cdef Py_ssize_t row, probes = min(self.capacity - 1, self.dim - self.first)
        copy_row(&self.trials[0, 0], &self.leaders[0], self.dim)
        for row in range(probes):
            copy_row(&self.trials[1 + row, 0], &self.base[0], self.dim)
            self.trials[1 + row, self.first + row] = self.next_place(self.first + row)
        return 1 + probes

    cdef Reason learn(self) noexcept nogil:
        cdef Py_ssize_t line, row
        if self.samples == 1 and self.first == 0:
            self.base_cost = self.costs[0]
            for line in range(self.dim):
                self.places[line, 0] = self.base[line]
                self.heights[line, 0] = self.lowest[line] = self.base_cost
        if not self.is_separable():
            return ABANDONED
        if self.spent >= self.budget:
            return OUT_OF_BUDGET
        for row in range(1, min(self.capacity, 1 + self.dim - self.first)):
            self.insert(self.first, self.trials[row, self.first], self.costs[row])
            self.first += 1
        if self.first < self.dim:
            return RUNNING
        self.first = 0
        if self.samples + 1 == self.places.shape[1]:
            return OUT_OF_BUDGET
        self.samples += 1
        return STALLED if self.samples > 25 + 2 * self.improved_at else RUNNING

    cdef bint is_separable(self) noexcept nogil:
        cdef double gain = 0.0
        cdef Py_ssize_t line
        for line in range(self.dim):
            gain += self.base_cost - self.lowest[line]
        cdef double rounding = 1e-14 * self.dim * fabs(self.base_cost)
        return fabs(self.base_cost - gain - self.costs[0]) <= 1e-3 * gain + rounding

    cdef double next_place(self, Py_ssize_t line) noexcept nogil:
        if self.samples <= 2:
            return self.stream.uniform()
        if self.samples <= 4:
            return self.samples - 3  # the two faces
        cdef double goal = self.lowest[line] - 1e-14 * fabs(self.base_cost)
        # Now and then, refine a dip even if it promises nothing.
        cdef double place = self.likeliest_dip(
            line, goal if self.samples % 10 else INFINITY
        )
        return place if place == place else self.easiest_gap(line, goal)

    cdef double likeliest_dip(self, Py_ssize_t line, double goal) noexcept nogil:
        """The vertex of the lowest parabola through a local minimum, if below `goal`."""
        cdef const double* x = &self.places[line, 0]
        cdef const double* y = &self.heights[line, 0]
        cdef double left, right, fall, curve, step, found = NAN
        cdef Py_ssize_t i
        for i in range(1, self.samples - 1):
            left, right = x[i] - x[i - 1], x[i + 1] - x[i]
            if not (y[i] < y[i - 1] and y[i] < y[i + 1] and min(left, right) > 1e-15):
                continue
            fall = (y[i] - y[i - 1]) / left
            curve = ((y[i + 1] - y[i]) / right - fall) / (left + right)
            step = -0.5 * (fall / curve + left)
            if y[i] - curve * step * step < goal:
                goal = y[i] - curve * step * step
                # Parabolas creep when the bracket is lopsided; a golden section does not.
                if max(left, right) > 20.0 * min(left, right) and self.samples & 1:
                    step = 0.382 * (right if right > left else -left)
                found = x[i] + step
        return found

    cdef double easiest_gap(self, Py_ssize_t line, double goal) noexcept nogil:
        """The middle of the gap that needs the least curvature to reach `goal`."""
        cdef const double* x = &self.places[line, 0]
        cdef const double* y = &self.heights[line, 0]
        cdef double depth = sqrt(y[0] - goal), next_depth, ease, greatest = 0.0
        cdef double found = self.stream.uniform()
        cdef Py_ssize_t i
        for i in range(1, self.samples):
            next_depth = sqrt(y[i] - goal)
            ease = (x[i] - x[i - 1]) / (depth + next_depth)
            if ease > greatest and x[i] - x[i - 1] > NARROWEST_GAP:
                greatest, found = ease, 0.5 * (x[i - 1] + x[i])
            depth = next_depth
        return found

    cdef void insert(self, Py_ssize_t line, double place, double height) noexcept nogil:
        cdef Py_ssize_t i = self.samples
        while i > 0 and self.places[line, i - 1] > place:
            self.places[line, i] = self.places[line, i - 1]
            self.heights[line, i] = self.heights[line, i - 1]
            i -= 1
        self.places[line, i], self.heights[line, i] = place, height
        if height < self.lowest[line]:
            if self.lowest[line] - height > 1e-13 * fabs(self.base_cost):
                self.improved_at = self.samples
            self.leaders[line], self.lowest[line] = place, height
