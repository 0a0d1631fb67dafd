"""Where the adaptive method may put points, and what the bounds say of scale.

Bounds such as (-5, 5) are tidy: they give a variable's scale. Those such as (0, 1e6),
or none, may only mean "unknown", and its own magnitude is then the better guide. One
number, the looseness, says how far to trust the one or the other. It rises smoothly with
the ratio of the range to the variable, and so falls once a point far out proves good.
"""

cimport cython
from libc.math cimport M_LN10, fabs, rint

from cqdds._core.schedule cimport Polytope
from cqdds._core.inline.maths cimport clamp, log, power

import numpy as np

# A range that is this many times a variable is as good as open, and one that is this
# large is the stand-in for an open side.
cdef double OPEN_RATIO = 1e15
cdef double OPEN_LIMIT = 1e100
# How often a blind draw takes any decade at all, or a guess has the wrong sign.
cdef double RARELY = 0.1
# Unknown quantities are more often positive than not.
cdef double POSITIVE = 0.6


@cython.final
cdef class Domain:
    def __init__(self, State state, task, Tuning tuning, Stream stream) -> None:
        cdef Py_ssize_t j
        cdef double origin, guess
        self.dim, self.stream, self.starts = len(task.low), stream, task.starts
        self.tuning, self.is_integer = tuning, task.is_integer.view(np.uint8)
        for j in range(self.dim):
            self.has_integers |= self.is_integer[j]
            self.has_reals |= not self.is_integer[j]
        low, high = task.low, task.high
        if self.has_integers:  # the task's box gives each half a step more on either side
            low, high = low + 0.5 * task.is_integer, high - 0.5 * task.is_integer
        self.low, self.high = low, high
        if task.inequalities is not None:
            self.polytope = Polytope(task.inequalities, low, high, task.is_integer)
        self.typical, self.scales = state.scratch(self.dim), state.scratch(self.dim)
        for j in range(self.dim):
            origin = clamp(0.0, self.low[j], self.high[j])
            guess = fabs(self.starts[0, j]) if self.starts.shape[0] else 0.0
            if not guess and self.polytope is not None:
                guess = fabs(self.polytope.anchor[j])
            self.typical[j] = guess or max(1.0, fabs(origin))
            self.scales[j] = self.blend(
                j, origin, self.high[j] - self.low[j], 1e-3 * min(1.0, self.typical[j])
            )
            self.has_uninformative_bounds |= self.uninformativeness(j, origin) > 0

    cdef double repair(self, double* x) noexcept nogil:
        """Make x an allowed point. Return how far it still breaks linear constraints."""
        cdef Py_ssize_t j
        cdef double excess = 0.0
        for j in range(self.dim):
            x[j] = clamp(x[j], self.low[j], self.high[j])
        if self.polytope is not None:
            excess = self.polytope.repair(x)
        for j in range(self.dim if self.has_integers else 0):
            if self.is_integer[j]:
                x[j] = rint(x[j])
        return excess

    cdef double uninformativeness(self, Py_ssize_t j, double x) noexcept nogil:
        """From 0 if the bounds give a variable's scale, to 1 if they say nothing."""
        cdef double ratio = clamp((self.high[j] - self.low[j]) / max(1, fabs(x)), 1, 1e30)
        cdef double first = self.tuning.tidy_decades, last = self.tuning.loose_decades
        return clamp((log(ratio) / M_LN10 - first) / (last - first), 0.0, 1.0)

    cdef double largest_unscaled_magnitude(self, const double* x) noexcept nogil:
        """The largest magnitude in x, with each weighted by its looseness."""
        cdef double largest = 0.0
        cdef Py_ssize_t j
        for j in range(self.dim):
            largest = max(largest, fabs(x[j]) * self.uninformativeness(j, x[j]))
        return largest

    cdef double blend(
        self, Py_ssize_t j, double x, double tidy, double loose
    ) noexcept nogil:
        """The geometric mean of two lengths, weighted by the looseness at x."""
        cdef double looseness = self.uninformativeness(j, x)
        if looseness == 0 or looseness == 1:
            return loose if looseness else tidy
        return tidy * power(max(1e-300, loose / tidy), looseness)

    cdef double uniform(self, Py_ssize_t j) noexcept nogil:
        cdef double half = 0.5 * self.is_integer[j], width = self.high[j] - self.low[j]
        if width > OPEN_RATIO * self.typical[j]:
            return self.by_decade(j, 0.0)
        return self.low[j] - half + self.stream.uniform() * (width + 2.0 * half)

    cdef double by_decade(self, Py_ssize_t j, double shift) noexcept nogil:
        """About the typical magnitude. `shift`, within ±1/2, makes it large or small."""
        cdef const double* u = self.stream.take(3)
        cdef double low = self.low[j], high = self.high[j], origin = clamp(0.0, low, high)
        cdef bint is_up = origin == low or (origin < high and u[1] < POSITIVE)
        cdef double reach = min(OPEN_RATIO, high - origin if is_up else origin - low)
        cdef double decades = self.tuning.blind_decades * (shift + u[0] - 0.5)
        cdef double size = self.typical[j] * power(10.0, decades)
        if u[2] < RARELY and not self.starts.shape[0] or size > high - low:
            size = reach * power(1e-9 / reach, u[0])
        return clamp(origin + (size if is_up else -size), low, high)

    cdef double near(self, Py_ssize_t j, double guess, double reach) noexcept nogil:
        """Scale a guess by up to `reach` decades, or move it across a tidy range."""
        cdef const double* u = self.stream.take(4)
        cdef double offset = reach * (u[0] + u[1] - 1.0)
        cdef double x = guess + 0.3 * offset * (self.high[j] - self.low[j])
        if u[3] < self.uninformativeness(j, guess):
            x = (guess or offset * self.typical[j]) * power(10.0, offset)
            x = -x if u[2] < RARELY * min(1.0, reach) else x
        if self.low[j] <= x <= self.high[j]:
            return x
        x = clamp(x, self.low[j], self.high[j])
        return guess + self.stream.uniform() * (x - guess)

    cdef double around(self, Py_ssize_t j, double x, double reach) noexcept nogil:
        """Uniform within `reach` of x, or over the whole of a tidy range."""
        cdef double half = 0.5 * self.is_integer[j]
        reach = self.blend(j, x, self.high[j] - self.low[j], reach)
        cdef double low = max(self.low[j], x - reach) - half
        cdef double high = min(self.high[j], x + reach) + half
        return low + self.stream.uniform() * (high - low)

    cdef double opposite(self, Py_ssize_t j, double x, double other) noexcept nogil:
        """x or its mirror image, whichever is across the range's middle from `other`.

        The middle of a loose range is zero.
        """
        cdef bint is_loose = self.stream.uniform() < self.uninformativeness(j, other)
        cdef double middle = 0.0 if is_loose else 0.5 * (self.low[j] + self.high[j])
        cdef double image = 2.0 * middle - x
        cdef bint is_across = (x - middle) * (other - middle) <= 0
        return x if is_across or not self.low[j] <= image <= self.high[j] else image

    cdef void draw(self, double* x, const double* best) noexcept nogil:
        """A point anywhere: uniform, or by decade as far as the bounds look loose."""
        cdef double luck = self.stream.uniform() / self.tuning.by_decade
        cdef double shift = self.stream.uniform() - 0.5, origin
        cdef Py_ssize_t j
        for j in range(self.dim):
            # The best point may lie on a plateau, and so is only half believed.
            origin = clamp(0.0, self.low[j], self.high[j])
            if self.has_uninformative_bounds and (
                2.0 * luck < self.uninformativeness(j, best[j]) + self.uninformativeness(j, origin)
            ):
                x[j] = self.by_decade(j, shift)
            else:
                x[j] = self.uniform(j)
        self.move_into_polytope(x)

    cdef void move_into_polytope(self, double* x) noexcept nogil:
        """Spread the points that are outside the polytope through it."""
        if self.polytope is not None:
            self.polytope.move_into_polytope(x, power(1.0 - self.stream.uniform(), 1.0 / self.dim))

    cdef void frame(
        self, const double* centre, bint is_close, double* low, double* width
    ) noexcept nogil:
        """A box to search: the bounds, or where they look loose a window about centre."""
        cdef double largest = 0.0, luck = 1.0, choice = 0.0, zoom = 2.0, half, high
        cdef Py_ssize_t j
        if self.has_uninformative_bounds:
            luck, choice = self.stream.uniform(), self.stream.uniform()
            largest = self.largest_unscaled_magnitude(centre)
        if self.has_uninformative_bounds and not is_close:
            luck /= self.tuning.window_share
            zoom = power(self.tuning.window_zoom, self.stream.uniform())
        for j in range(self.dim):
            half = 0.5 * self.is_integer[j]
            low[j], high = self.low[j] - half, self.high[j] + half
            if self.has_uninformative_bounds and (
                luck < self.uninformativeness(j, centre[j])
                or high - low[j] > OPEN_RATIO * max(1.0, fabs(centre[j]))
                or high - low[j] >= OPEN_LIMIT
            ):
                # A variable near zero may be small by nature, or only by chance.
                half = self.typical[j] if choice < 0.4 else largest * (choice < 0.8)
                half = zoom * max(fabs(centre[j]), half, 6.0 * self.is_integer[j])
                half = half or self.typical[j]
                low[j], high = max(low[j], centre[j] - half), min(high, centre[j] + half)
            width[j] = high - low[j]

    cdef double size_at(self, Py_ssize_t j, double x) noexcept nogil:
        """What a large change in a variable is."""
        return clamp(fabs(x), self.scales[j], self.high[j] - self.low[j])

    cdef double distance(self, const double* x, const double* y) noexcept nogil:
        """The largest difference, relative to the variables' sizes."""
        cdef double largest = 0.0
        cdef Py_ssize_t j
        for j in range(self.dim):
            largest = max(largest, fabs(x[j] - y[j]) / self.size_at(j, x[j]))
        return largest

    cdef bint is_open(self, Py_ssize_t j, double x) noexcept nogil:
        """Whether a variable has no bound on the side of zero that x lies on."""
        return (self.high[j] if x > 0 else -self.low[j]) == OPEN_LIMIT

    cdef bint has_run_off(self, const double* x) noexcept nogil:
        """Whether a variable has all but reached the stand-in for an open side."""
        cdef Py_ssize_t j
        for j in range(self.dim if self.has_uninformative_bounds else 0):
            if fabs(x[j]) > 1e-10 * OPEN_LIMIT and self.is_open(j, x[j]):
                return True
        return False
