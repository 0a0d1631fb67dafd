"""Where the default method may put points, and what the bounds say about scale.

Bounds such as (-5, 5) are informative: their width is the variable's scale. Bounds such
as (0, 1e6), or none, may only mean "unknown", and the variable's own magnitude is then
the better guide. The uninformativeness of variable j's bounds at the value x is

    w = clip((log10((high - low) / max(1, |x|)) - a) / (b - a), 0, 1),

where a and b are the tuned values `informative_decades` and `uninformative_decades`.
Lengths are interpolated geometrically between the two cases with the weight w, and random
draws follow the uninformative case with probability w. So behaviour changes continuously
with the bounds. A range also becomes informative once a point far from zero proves good.

Bounds such as (1e-6, 1) exclude zero and span decades. They say that the magnitude is
unknown, however narrow they are, so random points are log-uniform in them too.
"""

cimport cython
from libc.math cimport M_LN10, fabs, rint

from cqdds._core.inline.maths cimport clamp, log, power
from cqdds._core.schedule cimport Polytope

import numpy as np

# A range that is this many times its variable's magnitude is treated as unbounded.
cdef double OPEN_RATIO = 1e15
# The limit that stands in for a missing bound.
cdef double OPEN_LIMIT = 1e100
# A variable beyond this fraction of that limit has diverged.
cdef double DIVERGED_FRACTION = 1e-10
# With uninformative bounds, a large change of a variable near zero is this fraction of
# its typical magnitude.
cdef double SCALE_NEAR_ZERO = 1e-3
# Without x0, a log-uniform draw covers all magnitudes with this probability.
cdef double ANY_MAGNITUDE_PROBABILITY = 0.1
# The smallest magnitude of such a draw.
cdef double SMALLEST_MAGNITUDE = 1e-9
# A log-uniform draw is positive with this probability, as most unknown quantities are.
cdef double POSITIVE_PROBABILITY = 0.6
# Bounds of one sign begin to count as spanning decades when their ratio exceeds 10 to
# this power, and count wholly from one decade more.
cdef double FEWEST_DECADES = 2.0
# In such bounds, a random point is log-uniform with this probability.
cdef double DECADE_PROBABILITY = 0.85
# A perturbed guess changes its sign with this probability.
cdef double SIGN_CHANGE_PROBABILITY = 0.1
# In informative bounds, a guess moves by this fraction of the range where it would
# otherwise be scaled by one decade.
cdef double RANGE_PER_DECADE = 0.3
# A window's half-width is at least this multiple of its centre's magnitude.
cdef double CLOSE_ZOOM = 2.0
# An integer counts as having at least this magnitude, so that its window holds many
# values.
cdef double LEAST_INTEGER_MAGNITUDE = 6.0


@cython.final
cdef class Domain:
    def __init__(self, State state, task, Tuning tuning, Stream stream) -> None:
        cdef Py_ssize_t j
        cdef double origin, guess
        self.dim, self.starts = len(task.low), task.starts
        self.stream, self.tuning = stream, tuning
        self.is_integer = task.is_integer.view(np.uint8)
        self.is_categorical = task.is_categorical.view(np.uint8)
        for j in range(self.dim):
            if self.is_integer[j]:
                self.has_integers = True
            else:
                self.has_reals = True
        low, high = task.low, task.high
        if self.has_integers:  # the task's box extends 1/2 beyond an integer's limits
            low, high = low + 0.5 * task.is_integer, high - 0.5 * task.is_integer
        self.low, self.high = low, high
        if task.inequalities is not None:
            self.polytope = Polytope(task.inequalities, low, high, task.is_integer)
        self.typical, self.scales = state.scratch(self.dim), state.scratch(self.dim)
        for j in range(self.dim):
            origin = clamp(0.0, self.low[j], self.high[j])
            guess = fabs(self.starts[0, j]) if self.starts.shape[0] else 0.0
            if guess == 0 and self.polytope is not None:
                guess = fabs(self.polytope.anchor[j])
            self.typical[j] = guess if guess != 0 else max(1.0, fabs(origin))
            self.scales[j] = self.blend(
                j, origin, self.high[j] - self.low[j],
                SCALE_NEAR_ZERO * min(1.0, self.typical[j]),
            )
            if self.uninformativeness(j, origin) > 0:
                self.has_uninformative_bounds = True
            if self.decade_weight(j) > 0:
                self.has_decade_bounds = True

    cdef double repair(self, double* x) noexcept nogil:
        """Make x an allowed point. Return any violation of linear rows that remains."""
        cdef Py_ssize_t j
        cdef double excess = 0.0
        for j in range(self.dim):
            x[j] = clamp(x[j], self.low[j], self.high[j])
        if self.polytope is not None:
            excess = self.polytope.repair(x)
        if self.has_integers:
            for j in range(self.dim):
                if self.is_integer[j]:
                    x[j] = rint(x[j])
        return excess

    cdef double uninformativeness(self, Py_ssize_t j, double x) noexcept nogil:
        """The weight w: 0 if the bounds give the variable's scale, 1 if they do not."""
        cdef double ratio = clamp((self.high[j] - self.low[j]) / max(1, fabs(x)), 1, 1e30)
        cdef double a = self.tuning.informative_decades
        cdef double b = self.tuning.uninformative_decades
        return clamp((log(ratio) / M_LN10 - a) / (b - a), 0.0, 1.0)

    cdef double decade_weight(self, Py_ssize_t j) noexcept nogil:
        """1 if the bounds of a real variable are finite, of one sign and span decades."""
        cdef double low = fabs(self.low[j]), high = fabs(self.high[j])
        cdef bint has_one_sign = self.low[j] > 0 or self.high[j] < 0
        if not has_one_sign or self.is_integer[j] or max(low, high) >= OPEN_LIMIT:
            return 0.0
        return clamp(fabs(log(high) - log(low)) / M_LN10 - FEWEST_DECADES, 0.0, 1.0)

    cdef double largest_unscaled_magnitude(self, const double* x) noexcept nogil:
        """max w_j |x_j|: a guess at the scale of variables whose bounds give none."""
        cdef double largest = 0.0
        cdef Py_ssize_t j
        for j in range(self.dim):
            largest = max(largest, fabs(x[j]) * self.uninformativeness(j, x[j]))
        return largest

    cdef double blend(
        self, Py_ssize_t j, double x, double if_informative, double if_uninformative
    ) noexcept nogil:
        """The geometric mean of two lengths, with the weights 1 - w and w."""
        cdef double w = self.uninformativeness(j, x)
        if w == 0:
            return if_informative
        if w == 1:
            return if_uninformative
        return if_informative * power(max(1e-300, if_uninformative / if_informative), w)

    cdef double uniform(self, Py_ssize_t j) noexcept nogil:
        """A uniform draw of variable j, or a log-uniform one if it is unbounded."""
        cdef double width = self.high[j] - self.low[j]
        cdef double margin = rounding_margin(self.is_integer[j])
        if width > OPEN_RATIO * self.typical[j]:
            return self.by_decade(j, 0.0)
        return self.low[j] - margin + self.stream.uniform() * (width + 2.0 * margin)

    cdef double by_decade(self, Py_ssize_t j, double shift) noexcept nogil:
        """A draw whose distance from the allowed value nearest zero is log-uniform.

        The distance is typical · 10^(D (shift + U - 1/2)), with U uniform and D the tuned
        `log_uniform_decades`. So `shift`, within ±1/2, favours large or small values.
        """
        cdef const double* u = self.stream.take(3)
        cdef double low = self.low[j], high = self.high[j]
        cdef double origin = clamp(0.0, low, high)
        cdef bint is_up = origin == low or (origin < high and u[1] < POSITIVE_PROBABILITY)
        cdef double largest = min(OPEN_RATIO, high - origin if is_up else origin - low)
        cdef double decades = self.tuning.log_uniform_decades * (shift + u[0] - 0.5)
        cdef double size = self.typical[j] * power(10.0, decades)
        cdef bint tries_any_magnitude = (
            u[2] < ANY_MAGNITUDE_PROBABILITY and self.starts.shape[0] == 0
        )
        if tries_any_magnitude or size > high - low:
            size = largest * power(SMALLEST_MAGNITUDE / largest, u[0])
        return clamp(origin + (size if is_up else -size), low, high)

    cdef double near(self, Py_ssize_t j, double guess, double decades) noexcept nogil:
        """Perturb a guess by an offset t, drawn from the triangular density on ±decades.

        With uninformative bounds the guess is multiplied by 10^t. Otherwise it moves by a
        fraction of the range that is proportional to t.
        """
        cdef const double* u = self.stream.take(4)
        cdef double offset = decades * (u[0] + u[1] - 1.0)
        cdef double x = guess + RANGE_PER_DECADE * offset * (self.high[j] - self.low[j])
        if u[3] < self.uninformativeness(j, guess):
            x = guess if guess != 0 else offset * self.typical[j]
            x *= power(10.0, offset)
            if u[2] < SIGN_CHANGE_PROBABILITY * min(1.0, decades):
                x = -x
        if self.low[j] <= x <= self.high[j]:
            return x
        # Clipping would pile draws on the bound, so go a random part of the way to it.
        x = clamp(x, self.low[j], self.high[j])
        return guess + self.stream.uniform() * (x - guess)

    cdef double around(self, Py_ssize_t j, double x, double radius) noexcept nogil:
        """A uniform draw within `radius` of x, or anywhere in informative bounds."""
        cdef double margin = rounding_margin(self.is_integer[j])
        radius = self.blend(j, x, self.high[j] - self.low[j], radius)
        cdef double low = max(self.low[j], x - radius) - margin
        cdef double high = min(self.high[j], x + radius) + margin
        return low + self.stream.uniform() * (high - low)

    cdef double opposite(self, Py_ssize_t j, double x, double other) noexcept nogil:
        """x or its mirror image, whichever lies across the range's middle from `other`.

        The middle of an uninformative range is taken to be zero.
        """
        cdef bint is_uninformative = (
            self.stream.uniform() < self.uninformativeness(j, other)
        )
        cdef double middle = 0.5 * (self.low[j] + self.high[j])
        if is_uninformative:
            middle = 0.0
        cdef double image = 2.0 * middle - x
        cdef bint is_across = (x - middle) * (other - middle) <= 0
        return x if is_across or not self.low[j] <= image <= self.high[j] else image

    cdef void draw(self, double* x, const double* best) noexcept nogil:
        """Draw a point anywhere, log-uniformly in variables with uninformative bounds.

        One threshold and one shift serve all the variables. So some points are uniform
        throughout, and some are small or large throughout, as real solutions often are.
        """
        cdef double u = self.stream.uniform()
        cdef double threshold = u / self.tuning.log_uniform_share
        cdef double shift = self.stream.uniform() - 0.5
        cdef double origin, w = 0.0
        cdef Py_ssize_t j
        for j in range(self.dim):
            if self.has_uninformative_bounds:
                # The best point may lie on a plateau far out, where its magnitude means
                # nothing. So average the weights there and at the origin.
                origin = clamp(0.0, self.low[j], self.high[j])
                w = 0.5 * (
                    self.uninformativeness(j, best[j]) + self.uninformativeness(j, origin)
                )
            if self.has_decade_bounds and u < DECADE_PROBABILITY * self.decade_weight(j):
                x[j] = self.low[j] * power(
                    self.high[j] / self.low[j], self.stream.uniform()
                )
            else:
                x[j] = self.by_decade(j, shift) if threshold < w else self.uniform(j)
        self.move_into_polytope(x)

    cdef void move_into_polytope(self, double* x) noexcept nogil:
        """Move a point that is outside to a random depth on its line to the anchor.

        The fraction U^(1/n) spreads such points evenly through the volume. Near the
        anchor, binary variables would all be rounded alike, so integers get a uniform
        offset that makes their rounding random and unbiased.
        """
        cdef Py_ssize_t j
        if self.polytope is None:
            return
        cdef bint is_outside = self.has_integers and self.polytope.excess(x) > 0
        cdef double share = power(1.0 - self.stream.uniform(), 1.0 / self.dim)
        self.polytope.pull_toward_anchor(x, share)
        if is_outside:
            for j in range(self.dim):
                if self.is_integer[j]:
                    x[j] += self.stream.uniform() - 0.5

    cdef void frame(
        self, const double* centre, bint is_close, double* low, double* width
    ) noexcept nogil:
        """Write a search box: the bounds, or a window about `centre` if uninformative.

        A window's half-width is a zoom factor times the variable's magnitude. The factor
        is log-uniform up to the tuned `window_zoom`, unless the search is to stay close.
        """
        cdef double threshold = 1.0, choice = 0.0, zoom = CLOSE_ZOOM, largest = 0.0
        cdef double margin, high, magnitude, half_width
        cdef bint is_unbounded
        cdef Py_ssize_t j
        if self.has_uninformative_bounds:
            threshold = self.stream.uniform()
            choice = self.stream.uniform()
            largest = self.largest_unscaled_magnitude(centre)
            if not is_close:
                threshold /= self.tuning.window_share
                zoom = power(self.tuning.window_zoom, self.stream.uniform())
        for j in range(self.dim):
            margin = rounding_margin(self.is_integer[j])
            low[j], high = self.low[j] - margin, self.high[j] + margin
            width[j] = high - low[j]
            if not self.has_uninformative_bounds:
                continue
            is_unbounded = (
                width[j] > OPEN_RATIO * max(1.0, fabs(centre[j]))
                or width[j] >= OPEN_LIMIT
            )
            if not (is_unbounded or threshold < self.uninformativeness(j, centre[j])):
                continue
            # A variable near zero may be small by nature or only by chance. So in two
            # windows of five it has at least its typical magnitude, in two more at least
            # that of the largest variable, and in the fifth only its own.
            magnitude = fabs(centre[j])
            if choice < 0.4:
                magnitude = max(magnitude, self.typical[j])
            elif choice < 0.8:
                magnitude = max(magnitude, largest)
            if self.is_integer[j]:
                magnitude = max(magnitude, LEAST_INTEGER_MAGNITUDE)
            half_width = zoom * magnitude if magnitude > 0 else self.typical[j]
            low[j] = max(low[j], centre[j] - half_width)
            width[j] = min(high, centre[j] + half_width) - low[j]

    cdef double size_at(self, Py_ssize_t j, double x) noexcept nogil:
        """The length that counts as a large change of variable j at the value x."""
        return clamp(fabs(x), self.scales[j], self.high[j] - self.low[j])

    cdef double distance(self, const double* x, const double* y) noexcept nogil:
        """The maximum norm of x - y, with each variable in units of its size at x."""
        cdef double largest = 0.0
        cdef Py_ssize_t j
        for j in range(self.dim):
            largest = max(largest, fabs(x[j] - y[j]) / self.size_at(j, x[j]))
        return largest

    cdef bint is_open(self, Py_ssize_t j, double x) noexcept nogil:
        """Whether variable j has no bound on the side of zero on which x lies."""
        return (self.high[j] if x > 0 else -self.low[j]) == OPEN_LIMIT

    cdef bint has_run_off(self, const double* x) noexcept nogil:
        """Whether a variable has diverged toward a missing bound."""
        cdef Py_ssize_t j
        if self.has_uninformative_bounds:
            for j in range(self.dim):
                if fabs(x[j]) > DIVERGED_FRACTION * OPEN_LIMIT and self.is_open(j, x[j]):
                    return True
        return False


cdef inline double rounding_margin(bint is_integer) noexcept nogil:
    """How far a draw may exceed the bounds, so that all integers are equally likely."""
    return 0.5 if is_integer else 0.0
