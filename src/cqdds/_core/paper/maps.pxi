"""Other chaotic maps for the weight ρ, which section 9 proposes to try.

Each maps one value c of a sequence to the next, and the weight is ρ = |c|. They are the
nine that studies of chaotic metaheuristics usually set beside the Chebyshev map, with
their usual constants. Only "iterative" takes negative values.
"""

from libc.math cimport M_PI, fabs, floor

from cqdds._core.base cimport Stream
from cqdds._core.inline.maths cimport sin_turns

ctypedef double (*MapFormula)(double) noexcept nogil


cdef struct ChaoticMap:
    MapFormula formula
    # A sequence starts at a uniform point of this interval.
    double start_low, start_high


cdef double logistic_map(double c) noexcept nogil:
    return 4.0 * c * (1.0 - c)


cdef double tent_map(double c) noexcept nogil:
    """The skew tent, with its peak at 0.7. A symmetric one reaches 0 in 53 steps."""
    return c / 0.7 if c < 0.7 else (1.0 - c) / 0.3


cdef double sine_map(double c) noexcept nogil:
    """sin πc."""
    return sin_turns(0.5 * c)


cdef double circle_map(double c) noexcept nogil:
    """c + 0.2 - (0.5/2π) sin 2πc, modulo 1. It is invertible, and so not chaotic."""
    cdef double turns = c + 0.2 - (0.25 / M_PI) * sin_turns(c)
    return turns - floor(turns)


cdef double gauss_map(double c) noexcept nogil:
    """1/c modulo 1."""
    return 1.0 / c - floor(1.0 / c)


cdef double iterative_map(double c) noexcept nogil:
    """sin(0.7π/c)."""
    return sin_turns(0.35 / c)


cdef double piecewise_map(double c) noexcept nogil:
    """Four lines, each onto [0, 1], with their ends at 0, 0.4, 0.5, 0.6 and 1."""
    cdef double folded = min(c, 1.0 - c)
    return folded / 0.4 if folded < 0.4 else (folded - 0.4) / 0.1


cdef double singer_map(double c) noexcept nogil:
    return 1.07 * c * (7.86 + c * (-23.31 + c * (28.75 - 13.302875 * c)))


cdef double sinusoidal_map(double c) noexcept nogil:
    """2.3 c² sin πc."""
    return 2.3 * c * c * sin_turns(0.5 * c)


cdef ChaoticMap map_named(name) except *:
    """The map of that name. For any other value of `weights`, its formula is NULL."""
    if name == "logistic":
        return ChaoticMap(logistic_map, 0.0, 1.0)
    if name == "tent":
        return ChaoticMap(tent_map, 0.0, 1.0)
    if name == "sine":
        return ChaoticMap(sine_map, 0.0, 1.0)
    if name == "circle":
        return ChaoticMap(circle_map, 0.0, 1.0)
    if name == "gauss":
        return ChaoticMap(gauss_map, 0.0, 1.0)
    if name == "iterative":
        return ChaoticMap(iterative_map, 0.0, 1.0)
    if name == "piecewise":
        return ChaoticMap(piecewise_map, 0.0, 1.0)
    if name == "singer":
        # From above 0.9995 the sequence turns negative and diverges.
        return ChaoticMap(singer_map, 0.0, 0.999)
    if name == "sinusoidal":
        # From below 0.44 or above 0.93 the sequence falls to 0.
        return ChaoticMap(sinusoidal_map, 0.45, 0.92)
    return ChaoticMap(NULL, 0.0, 1.0)


cdef inline double first_value(const ChaoticMap* chaotic, Stream stream) noexcept nogil:
    cdef double width = chaotic.start_high - chaotic.start_low
    return chaotic.start_low + width * stream.uniform()


cdef inline double restarted_if_stuck(
    const ChaoticMap* chaotic, double c, Stream stream
) noexcept nogil:
    """c, or a new first value if it is 0 or ±1, from which most maps never return."""
    while not 0.0 < fabs(c) < 1.0:
        c = first_value(chaotic, stream)
    return c
