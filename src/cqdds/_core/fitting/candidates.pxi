"""Values to try for the parameters that are not linear.

Nothing says what a parameter means, but most are a place, a width, a frequency or a plain
number. So values of each kind, from what the residuals show, go to parameters at random.
"""

cimport cython
from libc.math cimport INFINITY, M_PI, NAN, fabs

from cqdds._core.schedule cimport Context
from cqdds._core.base cimport State, Stream
from cqdds._core.fitting cimport FEATURE_KINDS, MOST_AXES, Feature, Pattern, Shape
from cqdds._core.inline.maths cimport nearest, power
from cqdds._core.inline.rows cimport total

cdef enum:
    # The kinds of value.
    SAME, NEAR, SHIFTED, NEAR_GUESS, ANYWHERE, NUMBER,
    HEIGHT, PLACE, WIDTH, FREQUENCY, KINDS

cdef enum:
    # The kinds of shape.
    FEATURE, SINE, PRODUCT, SHAPE_KINDS

cdef enum:
    MOST_TURNS = 5040  # every small count divides it


# How often each kind is drawn, where it applies.
cdef double[KINDS] ODDS = [0.6, 1.4, 1.5, 1.0, 0.7, 1.2, 0.3, 1.5, 2.2, 0.8]
# A shape is a sine this often, and more by the share of the residuals that one explains.
# So many of those are a product of two, as beats and a squared sine are.
cdef double SINES = 0.1
cdef double PRODUCTS = 0.25
# A width may be given as a rate; and so often squared, as a variance or a curvature.
cdef double SQUARED = 0.2
# A confined parameter stays within this factor of its guess.
cdef double CONFINEMENT = 30.0
cdef Py_ssize_t MOST_REFUSALS = 20


cdef bint is_among_places(double value, Pattern pattern) noexcept nogil:
    cdef Py_ssize_t axis
    for axis in range(pattern.axes):
        if 0 < value - pattern.first(axis) < pattern.span(axis):
            return True
    return False


cdef bint is_near_guess(double value, double guess, Pattern pattern) noexcept nogil:
    """With its sign and about its size; or, if it may be a place, another place."""
    return guess == 0 or 1 / CONFINEMENT <= value / guess <= CONFINEMENT or (
        is_among_places(guess, pattern) and is_among_places(value, pattern)
    )


cdef double in_unit(double frequency, Py_ssize_t unit) noexcept nogil:
    """In cycles, in radians, or as a period."""
    return 1 / frequency if unit == 2 else frequency * (2 * M_PI if unit else 1.0)


@cython.final
cdef class Candidates:
    def __init__(self, State state, Context context) -> None:
        self.domain, self.stream = context.domain, context.domain.stream
        curve, is_robust = context.task.curve, context.loss.robust is not None
        self.pattern = Pattern(state, curve, context.residuals, is_robust)
        self.guess, self.height = context.task.guess, curve.height()
        self.frequencies = state.reals("frequencies", (MOST_AXES, 2))
        self.places = state.reals("places", (MOST_AXES, FEATURE_KINDS))
        self.widths = state.reals("widths", (MOST_AXES, FEATURE_KINDS))
        self.strengths = state.row("strengths", FEATURE_KINDS)
        state.real("sine_share", &self.sine_share, 0)
        self.turns = state.index_row("turns", SHAPE_KINDS, MOST_TURNS)
        state.count("is_confined", &self.is_confined, False, 0, 1)

    cdef void read(self, const double* residuals) noexcept nogil:
        cdef Feature[FEATURE_KINDS] features
        cdef Py_ssize_t axis, kind
        if not self.pattern.axes:
            return
        self.pattern.read(residuals)
        self.pattern.find_features(features)
        self.sine_share = min(1.0 - SINES, SINES + self.pattern.periodic)
        for axis in range(self.pattern.axes):
            self.frequencies[axis, 0] = self.pattern.frequency(axis)
            self.frequencies[axis, 1] = self.pattern.second(axis)
            for kind in range(FEATURE_KINDS):
                self.locate(features[kind], axis, kind)

    cdef void locate(
        self, Feature feature, Py_ssize_t axis, Py_ssize_t kind
    ) noexcept nogil:
        """Its width is about a standard deviation."""
        cdef double low = INFINITY, high = -INFINITY, place
        cdef Py_ssize_t i
        for i in range(feature.first, feature.first + feature.count):
            place = self.pattern.place(axis, self.pattern.path[i])
            low, high = min(low, place), max(high, place)
        self.strengths[kind] = feature.strength
        self.places[axis, kind] = 0.5 * (low + high)
        self.widths[axis, kind] = 0.4 * (high - low) or (
            self.pattern.span(axis) / self.pattern.size
        )

    cdef Shape draw_shape(self) noexcept nogil:
        """Each kind goes through its units in turn, since chance would miss some."""
        cdef Py_ssize_t axis, axes = self.pattern.axes, kind = FEATURE
        cdef Py_ssize_t feature = roulette(self.stream, &self.strengths[0], FEATURE_KINDS)
        cdef double first, second, exponent = 1 + (self.stream.uniform() < SQUARED)
        cdef Shape shape
        if self.stream.uniform() < self.sine_share:
            kind = PRODUCT if axes == 1 and self.stream.uniform() < PRODUCTS else SINE
        cdef Py_ssize_t turn = self.turns[kind]
        shape.unit = turn % 3 if kind == SINE and axes == 1 else -1
        self.turns[kind] = (turn + 1) % MOST_TURNS
        if kind == FEATURE:
            shape.count, shape.deal = 2 * axes, turn // 2
            for axis in range(axes):
                shape.values[axis] = self.places[axis, feature]
                shape.values[axes + axis] = power(
                    self.widths[axis, feature], -exponent if turn % 2 else exponent
                )
        elif kind == SINE:
            shape.count, shape.deal = axes, turn // 3
            for axis in range(axes):
                shape.values[axis] = in_unit(self.frequencies[axis, 0], turn % 3)
        else:
            first = self.frequencies[0, 0]
            second = self.frequencies[0, 1] * (self.stream.uniform() < 0.5)
            shape.count, shape.deal = 2 if second else 1, turn // 3
            shape.values[0] = in_unit(0.5 * (first + second), turn % 3)
            shape.values[1] = in_unit(0.5 * fabs(first - second), turn % 3)
        return shape

    cdef double alias_near_guess(self, Py_ssize_t j, Py_ssize_t unit) noexcept nogil:
        """Of the strongest frequency, for a guess that the places are too sparse for."""
        cdef double rate = 2.0 * self.pattern.highest(0), slowest = self.frequencies[0, 0]
        cdef double guess = fabs(self.guess[j])
        guess = 1 / guess if unit == 2 else guess / in_unit(1.0, unit)
        cdef double multiple = rate * nearest(min(guess / rate, 1e9))
        return in_unit(multiple + (slowest if guess > multiple else -slowest), unit)

    cdef bint allows(self, Py_ssize_t j, double value) noexcept nogil:
        return self.domain.low[j] <= value <= self.domain.high[j] and (
            not self.is_confined or is_near_guess(value, self.guess[j], self.pattern)
        )

    cdef double draw(self, Py_ssize_t j, double now, bint must_change) noexcept nogil:
        """An allowed value for a parameter that is `now` another, or NaN."""
        cdef double value
        cdef Py_ssize_t _
        for _ in range(MOST_REFUSALS):
            value = self.of_kind(self.kind(j, now), j, now)
            if self.allows(j, value) and not (must_change and value == now):
                return value
        return self.is_confined * self.guess[j] or self.domain.uniform(j)

    cdef double draw_broad(self, Py_ssize_t j) noexcept nogil:
        """One that is likely to have an effect: any place, or a slow change."""
        cdef Py_ssize_t axis = self.stream.below(self.pattern.axes)
        cdef double luck = self.stream.uniform(), value
        if not self.pattern.axes or luck < 0.2:
            return self.draw(j, NAN, True)
        value = self.pattern.place(axis, self.stream.below(self.pattern.size))
        if luck < 0.4:
            value = self.between(0.2, 1.0) * self.pattern.span(axis)
        elif luck < 0.55:
            value = 1 / (fabs(self.pattern.first(axis)) + self.pattern.span(axis))
        return value if self.allows(j, value) else self.draw(j, NAN, True)

    cdef Py_ssize_t kind(self, Py_ssize_t j, double now) noexcept nogil:
        cdef double[KINDS] odds = ODDS
        if now != now:
            odds[SAME] = odds[NEAR] = 0.0
        if not is_among_places(now, self.pattern):
            odds[SHIFTED] = 0.0
        if not self.guess[j]:
            odds[NEAR_GUESS] = 0.0
        if not self.pattern.axes:
            odds[ANYWHERE] += odds[PLACE] + odds[WIDTH] + odds[FREQUENCY]
            odds[HEIGHT] = odds[PLACE] = odds[WIDTH] = odds[FREQUENCY] = 0.0
        return roulette(self.stream, odds, KINDS)

    cdef double of_kind(self, Py_ssize_t kind, Py_ssize_t j, double now) noexcept nogil:
        cdef Py_ssize_t axis = self.stream.below(self.pattern.axes)
        cdef Py_ssize_t feature = roulette(self.stream, &self.strengths[0], FEATURE_KINDS)
        cdef double luck = self.stream.uniform(), width
        if kind == SAME:
            return now
        if kind == NEAR or kind == NEAR_GUESS:
            now = now if kind == NEAR else self.guess[j]
            return self.domain.near(j, now, self.between(0.03, 3.0))
        if kind == SHIFTED:
            width = self.between(0.005, 0.2) * self.pattern.span(axis)
            return now + (width if luck < 0.5 else -width)
        if kind == ANYWHERE:
            if self.stream.uniform() < self.domain.uninformativeness(j, self.guess[j]):
                return self.domain.by_decade(j, 0.0)
            # A range that reaches zero often holds its answer in a lower decade.
            return self.domain.uniform(j) * (self.between(0.03, 1) if luck < 0.7 else 1)
        if kind == NUMBER:
            return self.between(0.2, 5.0) * (1.0 if luck < 0.75 else -1.0)
        if kind == HEIGHT:
            return self.between(0.1, 1.0) * self.height
        if kind == FREQUENCY:
            return in_unit(self.frequencies[axis, 0], <Py_ssize_t>(3 * luck))
        if kind == PLACE and luck < 0.5:
            return self.places[axis, feature]
        if kind == PLACE:
            return self.pattern.place(axis, self.stream.below(self.pattern.size))
        width = self.between(0.02, 1.0) * self.pattern.span(axis)
        width = self.widths[axis, feature] if luck < 0.3 else width
        width *= width if self.stream.uniform() < SQUARED else 1.0
        return width if self.stream.uniform() < 0.5 else 1 / width

    cdef inline double between(self, double low, double high) noexcept nogil:
        """Evenly in the logarithm."""
        return low * power(high / low, self.stream.uniform())


cdef Py_ssize_t roulette(
    Stream stream, const double* odds, Py_ssize_t count
) noexcept nogil:
    """An index, in proportion to its odds; the last if there are none."""
    cdef double luck = stream.uniform() * total(odds, count)
    cdef Py_ssize_t i
    for i in range(count):
        luck -= odds[i]
        if luck < 0:
            return i
    return count - 1
