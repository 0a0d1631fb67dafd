"""The decisions that every kind of fit shares, as plain functions of numbers.

The single fit's policy, the descents of `fit_many` and the Python solver all call these,
so each threshold is defined here alone.

A cost is half a sum of squares, or its robust counterpart. Differences of cost are judged
in units of chi-square: a gain is (old cost - new cost) / unit, where the unit is the cost
for each degree of freedom, which estimates half the variance of the noise.
"""

from libc.math cimport INFINITY

from cqdds._core.inline.maths cimport clamp

# A gain in chi-square that the data supports: three standard deviations.
cdef double SIGNIFICANT_GAIN = 9.0

# A smaller cost is treated as zero, since products of such numbers underflow.
cdef double NEGLIGIBLE_COST = 1e-200
# Two costs are equal if they differ by less than this multiple of their numerical error.
cdef double TIE_ERROR_FACTOR = 100.0
# Costs with a smaller relative difference are always equal.
cdef double MIN_RELATIVE_TIE = 1e-9
# Costs with a larger relative difference are never equal.
cdef double MAX_RELATIVE_TIE = 1e-4

# If less of the data's variation is unexplained, residuals that look like noise are
# enough to accept a fit.
cdef double SLIGHT_SHARE = 0.05
# A fit that leaves more of the variation as a pattern is seldom the best one.
cdef double DOUBTFUL_SHARE = 0.2
# The same limit for a minimum that the user's guess led to, which is trusted further.
cdef double DOUBTFUL_SHARE_IF_GUESSED = 0.5

# The largest second difference of a linear parameter, relative to its first difference.
cdef double LINEARITY_TOLERANCE = 1e-6


cpdef bint is_preferred(
    double gain, bint is_protected, double penalty=0.0
) noexcept nogil:
    """Whether a minimum that is lower by `gain` in chi-square replaces the incumbent.

    The gain must exceed `penalty`, which says how much less plausible the challenger is,
    and is negative if it is more plausible. No penalty outweighs a significant difference
    in either direction. An incumbent that `is_protected`, such as the minimum that the
    user's guess led to, yields only to a significant gain.
    """
    if is_protected:
        return gain > SIGNIFICANT_GAIN
    return gain > clamp(penalty, -SIGNIFICANT_GAIN, SIGNIFICANT_GAIN)


cpdef double highest_rival(double cost, double unit) noexcept nogil:
    """The highest cost that is not significantly worse than `cost`.

    `unit` is the change of cost that corresponds to 1 in chi-square.
    """
    return cost + SIGNIFICANT_GAIN * unit


cpdef double cost_resolution(double cost, double error, bint is_root) noexcept nogil:
    """The smallest change of `cost` that is not due to its numerical `error`."""
    if is_root or cost == 0:
        return NEGLIGIBLE_COST + cost
    cdef double relative = TIE_ERROR_FACTOR * error / cost
    return NEGLIGIBLE_COST + cost * clamp(relative, MIN_RELATIVE_TIE, MAX_RELATIVE_TIE)


cpdef double unexplained_share(
    double patterned, double cost, double variation
) noexcept nogil:
    """The share of the data's variation that a better fit might still explain.

    `variation` is the cost of the best constant, and at most the share `patterned` of the
    fit's `cost` is a pattern. The rest is noise, which no fit explains.
    """
    if not cost < INFINITY:
        return 1.0
    return min(1.0, patterned * cost / variation) if cost > 0 else 0.0


cpdef bint is_slight(double unexplained) noexcept nogil:
    """Whether so little is unexplained that noise in the residuals settles the fit."""
    return unexplained < SLIGHT_SHARE


cpdef bint is_doubtful(double unexplained, bint is_guessed) noexcept nogil:
    """Whether a fit whose residuals show a pattern is probably not the best one."""
    return unexplained > (DOUBTFUL_SHARE_IF_GUESSED if is_guessed else DOUBTFUL_SHARE)


cpdef bint is_linear(
    double second_difference, double effect, double extent=0.0
) noexcept nogil:
    """Whether a model is linear in a parameter, jointly with those found linear so far.

    `effect` is the norm of the change that a test move of the parameter makes in the
    model. `second_difference` is the norm of the error with which that change, and those
    of the other linear parameters, predict a move of them all together.

    Relative curvature grows in proportion to the move. So if the caller will rely on
    linearity for changes of norm `extent`, the tolerance shrinks by effect / extent.
    """
    cdef double tested_share = effect / max(extent, effect)
    return second_difference < LINEARITY_TOLERANCE * effect * tested_share


cdef inline bint has_lost_sign(double value, double start) noexcept nogil:
    return value * start < 0


cdef bint restore_signs(
    double* flipped, const double* x, const double* start, Py_ssize_t dim,
    Py_ssize_t first, Py_ssize_t second,
) noexcept nogil:
    """Write x with two parameters negated, if both have lost the signs of their starts.

    A width often fits as well with either sign, alone or together with an area, and the
    user expects the sign of the start. Give one index twice to negate one parameter, or
    -1 twice to negate all that have lost their signs, if there are several. Return
    whether `flipped` is such a point. Only an evaluation can tell if it fits as well.
    """
    cdef Py_ssize_t j, count = 0
    cdef bint takes_all = first < 0
    for j in range(dim):
        flipped[j] = x[j]
        if (takes_all or j == first or j == second) and has_lost_sign(x[j], start[j]):
            flipped[j] = -x[j]
            count += 1
    cdef bint is_single = first == second and not takes_all
    return count >= (1 if is_single else 2)
