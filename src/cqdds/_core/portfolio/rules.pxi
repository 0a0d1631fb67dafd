"""The portfolio's decisions, as plain functions of numbers that tests can call."""

from libc.math cimport INFINITY, M_LN10, fabs, floor, rint

from cqdds._core.inline.maths cimport log, power

# A descent beside a known minimum is taken to be approaching it, if the rest of the way
# down is at most this many times the decrease that it predicts for its next step.
cdef double JOINING_DECREASE_FACTOR = 4.0
# Descents may stall this many times before the cost counts as rough.
cdef Py_ssize_t STALLS_TOLERATED = 2
# Each descent that converges makes up for this many more that stall.
cdef Py_ssize_t STALLS_PER_CONVERGENCE = 3
# Three values are not straight if the middle one is off the chord by this fraction of the
# change along it. A finite difference would be wrong by about as much.
cdef double MOST_CROOKEDNESS = 0.01
# A deviation below this fraction of the values is only the rounding error of a formula.
cdef double FORMULA_ROUNDING = 1e-13
# A value looks printed if it has at most this many significant digits.
cdef double PRINTED_DIGITS = 8.0


cpdef bint looks_rounded(double value) noexcept nogil:
    """Whether a value has few digits, or fits single precision. Zero does not count."""
    if not 1e-30 < fabs(value) < 1e30:
        return False
    cdef double exponent = floor(log(fabs(value)) / M_LN10)
    cdef double digits = value * power(10.0, PRINTED_DIGITS - 1.0 - exponent)
    return fabs(digits - rint(digits)) < 1e-5 or <float>value == value


cpdef bint is_crooked(double first, double middle, double last, double t) noexcept nogil:
    """Whether a value at the fraction t of a short line lies off the chord."""
    cdef double deviation = fabs(middle - (first + t * (last - first)))
    cdef double rounding = FORMULA_ROUNDING * fabs(first)
    return deviation > MOST_CROOKEDNESS * fabs(last - first) + rounding


cpdef bint is_joining(double height, double predicted_decrease) noexcept nogil:
    """Whether a descent that is `height` above a nearby minimum will end there."""
    return 0 <= height <= JOINING_DECREASE_FACTOR * predicted_decrease


cpdef bint is_out_of_reach(double gap, double decrease, double factor) noexcept nogil:
    """Whether `factor` times a recent decrease falls short of the incumbent."""
    return gap > factor * decrease


cpdef bint looks_smooth(Py_ssize_t converged, Py_ssize_t stalled) noexcept nogil:
    """Whether descents have mostly converged, or too few have stalled to tell."""
    return stalled < STALLS_TOLERATED + STALLS_PER_CONVERGENCE * converged


cpdef double expected_unseen_minima(double minima, double starts) noexcept nogil:
    """How many local minima remain, when N independent starts have found w of them.

    The posterior mean is w (w + 1) / (N - w - 2) (Boender and Rinnooy Kan, 1987).
    """
    if starts <= minima + 2:
        return INFINITY
    return minima * (minima + 1) / (starts - minima - 2)
