"""The random choices of JADE (Zhang and Sanderson, 2009), which L-SHADE inherits."""

from libc.math cimport fabs

from cqdds._core.base cimport Stream
from cqdds._core.inline.maths cimport small_sin_pi


cdef inline double draw_scale_factor(double location, Stream stream) noexcept nogil:
    """Draw F from a Cauchy distribution of scale 0.1: again if F <= 0, and at most 1."""
    cdef double factor = 0.0, angle, tangent
    while not factor > 0:
        angle = stream.uniform() - 0.5  # in units of π
        tangent = small_sin_pi(angle) / small_sin_pi(0.5 - fabs(angle))
        # The location is positive, unless it was read from a damaged checkpoint.
        factor = max(0.0, location) + 0.1 * tangent
    return min(1.0, factor)


cdef inline void make_pbest_trial(
    double* trial, const double* x, const double* elite, const double* a, const double* b,
    double elite_weight, double factor, double rate, const double* low,
    const double* high, Py_ssize_t dim, Stream stream,
) noexcept nogil:
    """Write a trial within [low, high], by current-to-pbest/1 with binomial crossover.

    The mutant is v = x + elite_weight (elite - x) + factor (a - b). The trial takes each
    coordinate from v with probability `rate`, and otherwise from x.
    """
    cdef Py_ssize_t j, forced = stream.below(dim)  # this one always comes from v
    cdef const double* u = stream.take(dim)
    cdef double v
    for j in range(dim):
        v = x[j] + elite_weight * (elite[j] - x[j]) + factor * (a[j] - b[j])
        # A coordinate that would cross a bound goes halfway from x to that bound.
        v = 0.5 * x[j] + 0.5 * low[j] if v < low[j] else v
        v = 0.5 * x[j] + 0.5 * high[j] if v > high[j] else v
        # `|` in place of `or` has no branch, so that the loop vectorises.
        trial[j] = v if (u[j] < rate) | (j == forced) else x[j]


cdef inline Py_ssize_t skipping(Py_ssize_t index, Py_ssize_t excluded) noexcept nogil:
    """Map 0, 1, 2, ... onto the same numbers without `excluded`."""
    return index + 1 if index >= excluded else index
