"""Random values for the nonlinear parameters, informed by the residuals.

Nothing says what a parameter of a black-box model means. But in practice most are a
position on the x axis, a width or its reciprocal (a rate), a frequency, or a number of
order 1. So values of each kind are read from the residuals and tried on the parameters at
random. A value of the wrong kind costs one trial, and does no other harm.

`draw` gives a value for one parameter. `draw_shape` gives values that are only useful if
all are right together, such as the position and the width of a narrow peak.

While the search is confined, each value must stay near the user's guess: see
`is_near_guess`. The table of tuned values has the odds and the ranges of the draws.
"""

cimport cython
from libc.math cimport INFINITY, M_PI, NAN, fabs

from cqdds._core.base cimport State, Stream
from cqdds._core.inline.maths cimport nearest, power
from cqdds._core.inline.rows cimport total
from cqdds._core.schedule cimport Context, Domain

cdef enum:
    # The kinds of value for one parameter.
    UNCHANGED, NEAR_CURRENT, NEAR_GUESS, ANYWHERE, ORDER_ONE, POSITION, WIDTH, FREQUENCY,
    VALUE_KINDS

# A feature's width as a share of its extent: about a Gaussian's standard deviation.
cdef double WIDTH_PER_EXTENT = 0.4
# The draws that `draw` may reject before it falls back on the guess or a uniform value.
cdef Py_ssize_t MAX_REJECTED_DRAWS = 20
# The highest multiple of the sampling rate at which an alias is sought.
cdef double MAX_ALIAS_ORDER = 1e9

cdef enum:
    # The ways in which a model may express a frequency f: f, 2 pi f and 1 / f.
    CYCLES, RADIANS, PERIOD, FREQUENCY_UNITS

cdef enum:
    # The kinds of shape.
    FEATURE_SHAPE, SINE_SHAPE, PRODUCT_SHAPE, SHAPE_KINDS

cdef enum:
    NO_UNIT = -1
    # The shapes of each kind are counted modulo 7!, which every small count divides.
    SHAPE_CYCLE = 5040


# Values that must be right together, with the most reliable first.
cdef struct Shape:
    double[2 * MAX_AXES] values
    Py_ssize_t count
    Py_ssize_t unit        # if the shape is a single frequency; otherwise NO_UNIT
    Py_ssize_t assignment  # the number of the way in which its values go to parameters


cdef Py_ssize_t roulette(
    Stream stream, const double* odds, Py_ssize_t count
) noexcept nogil:
    """Draw an index with probability proportional to its odds: the last if all are 0."""
    cdef double remaining = stream.uniform() * total(odds, count)
    cdef Py_ssize_t i
    for i in range(count):
        remaining -= odds[i]
        if remaining < 0:
            return i
    return count - 1


cdef bint may_be_position(double value, Pattern pattern) noexcept nogil:
    """Whether a value lies within the abscissae of some axis."""
    cdef Py_ssize_t axis
    for axis in range(pattern.axes):
        if 0 < value - pattern.lowest(axis) < pattern.span(axis):
            return True
    return False


cdef bint is_near_guess(
    double value, double guess, double factor, Pattern pattern
) noexcept nogil:
    """Whether a value is within a factor of the guess, which is 0 if there is none.

    The size of a position means nothing, so any two positions count as near.
    """
    if guess == 0 or 1 / factor <= value / guess <= factor:
        return True
    return may_be_position(guess, pattern) and may_be_position(value, pattern)


cdef double in_unit(double frequency, Py_ssize_t unit) noexcept nogil:
    if unit == PERIOD:
        return 1 / frequency
    return frequency * (2 * M_PI) if unit == RADIANS else frequency


@cython.final
cdef class Candidates:
    cdef FitTuning tuning
    cdef Domain domain
    cdef Stream stream
    cdef Pattern pattern
    cdef const double[::1] guess  # the user's, with 0 for a parameter that has none
    cdef Py_ssize_t is_confined

    # What the latest residuals showed. Each table has a row for each axis.
    cdef double[:, ::1] frequencies        # the two strongest
    cdef double[:, ::1] positions, widths  # of the feature of each kind
    cdef double[::1] strengths             # of those features
    cdef double periodic_probability       # that a shape is periodic

    cdef Py_ssize_t[::1] shapes_drawn      # of each kind

    def __init__(self, State state, Context context, FitTuning tuning) -> None:
        curve = context.task.fit
        self.tuning = tuning
        self.domain, self.stream = context.domain, context.domain.stream
        self.pattern = Pattern(
            state, curve, context.residuals, context.loss.robust is not None
        )
        self.guess = context.task.guess
        state.count("is_confined", &self.is_confined, False, 0, 1)
        self.frequencies = state.reals("frequencies", (MAX_AXES, 2))
        self.positions = state.reals("positions", (MAX_AXES, FEATURE_KINDS))
        self.widths = state.reals("widths", (MAX_AXES, FEATURE_KINDS))
        self.strengths = state.row("strengths", FEATURE_KINDS)
        state.real("periodic_probability", &self.periodic_probability, 0)
        self.shapes_drawn = state.index_row("shapes_drawn", SHAPE_KINDS, SHAPE_CYCLE)

    cdef void set_confined(self, bint is_confined) noexcept nogil:
        self.is_confined = is_confined

    cdef void analyse(self, const double* residuals) noexcept nogil:
        """Base the coming draws on the features and frequencies of these residuals."""
        cdef Feature[FEATURE_KINDS] features
        cdef Py_ssize_t axis, kind
        if not self.pattern.axes:
            return
        self.pattern.analyse(residuals)
        self.pattern.find_features(features)
        cdef double least = self.tuning.min_shape_probability
        self.periodic_probability = min(1.0 - least, least + self.pattern.periodic)
        for axis in range(self.pattern.axes):
            self.frequencies[axis, 0] = self.pattern.frequency(axis)
            self.frequencies[axis, 1] = self.pattern.second_frequency(axis)
            for kind in range(FEATURE_KINDS):
                self.locate(features[kind], axis, kind)

    cdef void locate(
        self, Feature feature, Py_ssize_t axis, Py_ssize_t kind
    ) noexcept nogil:
        """Turn a feature's points into its position and width along one axis."""
        cdef double low = INFINITY, high = -INFINITY, abscissa
        cdef Py_ssize_t i
        for i in range(feature.first, feature.first + feature.count):
            abscissa = self.pattern.abscissa(axis, self.pattern.path[i])
            low, high = min(low, abscissa), max(high, abscissa)
        cdef double mean_spacing = self.pattern.span(axis) / self.pattern.size
        self.strengths[kind] = feature.strength
        self.positions[axis, kind] = 0.5 * (low + high)
        self.widths[axis, kind] = WIDTH_PER_EXTENT * (high - low) or mean_spacing

    cdef inline double log_uniform(self, Range limits) noexcept nogil:
        return limits[0] * power(limits[1] / limits[0], self.stream.uniform())

    cdef inline double random_abscissa(self, Py_ssize_t axis) noexcept nogil:
        return self.pattern.abscissa(axis, self.stream.below(self.pattern.size))

    cdef inline Py_ssize_t random_feature(self) noexcept nogil:
        return roulette(self.stream, &self.strengths[0], FEATURE_KINDS)

    cdef Shape draw_shape(self) noexcept nogil:
        """Draw a feature's positions and widths, or the frequencies of an oscillation.

        The shapes of one kind cycle through their units, and then through the ways to
        assign their values to parameters, since random choices would miss some.
        """
        cdef Py_ssize_t axis, axes = self.pattern.axes, kind = FEATURE_SHAPE
        cdef Py_ssize_t feature = self.random_feature()
        cdef bint is_squared = self.stream.uniform() < self.tuning.squared_probability
        cdef double exponent = 2.0 if is_squared else 1.0
        cdef double first, second
        if self.stream.uniform() < self.periodic_probability:
            kind = SINE_SHAPE
            if axes == 1 and self.stream.uniform() < self.tuning.product_probability:
                kind = PRODUCT_SHAPE
        cdef Py_ssize_t number = self.shapes_drawn[kind], unit = number % FREQUENCY_UNITS
        self.shapes_drawn[kind] = (number + 1) % SHAPE_CYCLE

        cdef Shape shape
        shape.unit = unit if kind == SINE_SHAPE and axes == 1 else NO_UNIT
        if kind == FEATURE_SHAPE:
            # Every other one has the reciprocals of its widths.
            if number % 2:
                exponent = -exponent
            shape.count = 2 * axes
            shape.assignment = number // 2
            for axis in range(axes):
                shape.values[axis] = self.positions[axis, feature]
                shape.values[axes + axis] = power(self.widths[axis, feature], exponent)
        elif kind == SINE_SHAPE:
            shape.count = axes
            shape.assignment = number // FREQUENCY_UNITS
            for axis in range(axes):
                shape.values[axis] = in_unit(self.frequencies[axis, 0], unit)
        else:
            # Sines of frequencies (f + g) / 2 and (f - g) / 2 multiply to give peaks at
            # f and g. A squared sine is the case g = 0.
            first, second = self.frequencies[0, 0], 0.0
            if self.stream.below(2):
                second = self.frequencies[0, 1]
            shape.count = 2 if second else 1
            shape.assignment = number // FREQUENCY_UNITS
            shape.values[0] = in_unit(0.5 * (first + second), unit)
            shape.values[1] = in_unit(0.5 * fabs(first - second), unit)
        return shape

    cdef double alias_near_guess(self, Py_ssize_t j, Py_ssize_t unit) noexcept nogil:
        """The alias of the strongest frequency f that is nearest to parameter j's guess.

        At the sampling rate s, the frequencies k s ± f cannot be told apart. The
        periodogram shows only the lowest, but the user may know that the truth is higher.
        """
        cdef double rate = 2.0 * self.pattern.nyquist(0), lowest = self.frequencies[0, 0]
        cdef double guess = fabs(self.guess[j])
        guess = 1 / guess if unit == PERIOD else guess / in_unit(1.0, unit)  # in cycles
        cdef double multiple = rate * nearest(min(guess / rate, MAX_ALIAS_ORDER))
        return in_unit(multiple + (lowest if guess > multiple else -lowest), unit)

    cdef bint allows(self, Py_ssize_t j, double value) noexcept nogil:
        """Whether a value keeps to parameter j's bounds, and to any confinement."""
        if not self.domain.low[j] <= value <= self.domain.high[j]:
            return False
        return not self.is_confined or is_near_guess(
            value, self.guess[j], self.tuning.confinement_factor, self.pattern
        )

    cdef double draw(self, Py_ssize_t j, double current) noexcept nogil:
        """Draw an allowed value for parameter j. `current` is NaN if it has no value."""
        cdef double value
        cdef Py_ssize_t _
        for _ in range(MAX_REJECTED_DRAWS):
            value = self.draw_of_kind(self.draw_kind(j, current), j, current)
            if self.allows(j, value):
                return value
        if self.is_confined and self.guess[j]:
            return self.guess[j]
        return self.domain.uniform(j)

    cdef double draw_broad(self, Py_ssize_t j) noexcept nogil:
        """Draw a value that is likely to let its term be seen over much of the data."""
        cdef Py_ssize_t axis = self.stream.below(self.pattern.axes)
        if not self.pattern.axes:
            return self.draw(j, NAN)
        cdef double u = self.stream.uniform(), span = self.pattern.span(axis), value = NAN
        cdef double width_below = self.tuning.broad_width_probability
        cdef double rate_below = width_below + self.tuning.broad_rate_probability
        if u < width_below:
            value = self.log_uniform(self.tuning.broad_width_shares) * span
        elif u < rate_below:
            value = 1 / (fabs(self.pattern.lowest(axis)) + span)
        elif u < rate_below + self.tuning.broad_position_probability:
            value = self.random_abscissa(axis)
        return value if self.allows(j, value) else self.draw(j, NAN)

    cdef Py_ssize_t draw_kind(self, Py_ssize_t j, double current) noexcept nogil:
        cdef double[VALUE_KINDS] odds
        cdef bint has_value = current == current
        odds[UNCHANGED] = self.tuning.unchanged_odds if has_value else 0.0
        odds[NEAR_CURRENT] = self.tuning.near_current_odds if has_value else 0.0
        odds[NEAR_GUESS] = self.tuning.near_guess_odds if self.guess[j] else 0.0
        odds[ANYWHERE] = self.tuning.anywhere_odds
        odds[ORDER_ONE] = self.tuning.order_one_odds
        odds[POSITION] = self.tuning.position_odds
        odds[WIDTH] = self.tuning.width_odds
        odds[FREQUENCY] = self.tuning.frequency_odds
        if not self.pattern.axes:
            odds[ANYWHERE] += odds[POSITION] + odds[WIDTH] + odds[FREQUENCY]
            odds[POSITION] = odds[WIDTH] = odds[FREQUENCY] = 0.0
        return roulette(self.stream, odds, VALUE_KINDS)

    cdef double draw_of_kind(
        self, Py_ssize_t kind, Py_ssize_t j, double current
    ) noexcept nogil:
        cdef Py_ssize_t axis = self.stream.below(self.pattern.axes)
        cdef Py_ssize_t feature = self.random_feature()
        cdef double u = self.stream.uniform(), size, centre
        if kind == UNCHANGED:
            return current
        if kind == NEAR_CURRENT or kind == NEAR_GUESS:
            centre = current if kind == NEAR_CURRENT else self.guess[j]
            return self.domain.near(j, centre, self.log_uniform(self.tuning.near_decades))
        if kind == ANYWHERE:
            if self.stream.uniform() < self.domain.uninformativeness(j, self.guess[j]):
                return self.domain.by_decade(j, 0.0)
            size = 1.0
            if u < self.tuning.scale_down_probability:
                size = self.log_uniform(self.tuning.scale_down_factors)
            return self.domain.uniform(j) * size
        if kind == ORDER_ONE:
            size = self.log_uniform(self.tuning.order_one_magnitudes)
            return size if u < self.tuning.positive_probability else -size
        if kind == FREQUENCY:
            return in_unit(self.frequencies[axis, 0], <Py_ssize_t>(u * FREQUENCY_UNITS))
        if kind == POSITION:
            if u < self.tuning.feature_position_probability:
                return self.positions[axis, feature]
            return self.random_abscissa(axis)
        # The remaining kind is WIDTH.
        size = self.log_uniform(self.tuning.width_shares) * self.pattern.span(axis)
        if u < self.tuning.feature_width_probability:
            size = self.widths[axis, feature]
        if self.stream.uniform() < self.tuning.squared_probability:
            size *= size
        return size if self.stream.below(2) else 1 / size
