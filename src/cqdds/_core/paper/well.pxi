"""Equations 19 and 25: δ = e^s - 5e^-s + 2s + 4 with s = 2kr, and its inverse.

Representation. δ overflows a double at |s| = 710, which is |r| = 71 for the paper's
k = 5. So it is carried as mantissa * 2^exponent, where both parts are doubles. The
mantissa is in ±[1, 2), or it is 0 with the exponent -1e300.

Inversion. δ rises strictly with s. With u = s - ln √5, equation 25 reads

    sinh u + u/√5 = y,  where y = (δ - 4 - ln 5) / (2√5).

The solve starts from u = asinh y, and takes two Newton steps with higher-order terms
(`newton_step`). It has no branches, so it vectorises. A root whose second step is too
large to trust is found again by bisection.
"""

from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, copysign, fabs, sqrt

from cqdds._core.inline.maths cimport (
    clamp,
    doublings_in,
    exponent_of,
    less_doublings,
    mantissa_of,
    power_of_two,
    small_coshm1,
    small_sinh,
    square,
)

import numpy as np

# A last Newton-type step this small leaves an error below the last bit.
cdef double STEP_TOLERANCE = 4e-4

cdef enum:
    # Each stage of the solve is a short loop of its own, so that its iterations overlap
    # in the processor. This many numbers stay in the first cache between the stages.
    CHUNK = 256
    # Beyond 2^±80, δ is a pure exponential or a straight line to the last bit.
    CURVED_EXPONENTS = 80


cdef struct Exponentials:
    double up    # e^s - 1
    double down  # e^-s - 1


cdef inline double wide_mantissa(double value) noexcept nogil:
    """The mantissa of the value. A subnormal value counts as 0."""
    return mantissa_of(value) if fabs(value) >= DBL_MIN else 0.0


cdef inline double wide_exponent(double value, double exponent) noexcept nogil:
    """The exponent of value * 2^exponent."""
    return exponent + exponent_of(value) if fabs(value) >= DBL_MIN else -1e300


cdef inline Exponentials exponentials_at(double s) noexcept nogil:
    """Both from one range reduction: s = n ln 2 + t, and e^±t = cosh t ± sinh t."""
    cdef double n = doublings_in(s), t = less_doublings(s, n)
    cdef double even = small_coshm1(t), odd = small_sinh(t)
    cdef double scale = power_of_two(n), inverse = power_of_two(-n)
    cdef Exponentials terms
    terms.up = scale * (even + odd) + (scale - 1.0)
    terms.down = inverse * (even - odd) + (inverse - 1.0)
    return terms


cdef inline double delta_at(double s, Exponentials terms) noexcept nogil:
    """Equation 19 in a form whose three terms share their sign and cannot cancel."""
    return (terms.up + 2.0 * s) - 5.0 * terms.down


cdef void to_deltas(
    const double[:, ::1] r, Py_ssize_t rows, double k, double[::1] mantissas,
    double[::1] exponents,
) noexcept nogil:
    """Equation 19 for the first `rows` of r, laid end to end."""
    cdef double s, excess, least, value
    cdef Py_ssize_t i, count = rows * r.shape[1]
    cdef const double* flat = &r[0, 0] if count else NULL
    for i in range(count):
        # For large |s|, adding ln 2 to it only doubles δ. So remove `excess` multiples
        # of ln 2, which leaves |s| factor 80 ln 2 = 55.5, and add them to the exponent.
        # The clamp matters only where |s| is so large that rounding spoils this.
        s = 2.0 * (k * flat[i])
        excess = max(0.0, doublings_in(fabs(s)) - CURVED_EXPONENTS)
        least = 50.0 if excess > 0 else 0.0
        s = copysign(clamp(less_doublings(fabs(s), excess), least, 60.0), s)
        value = delta_at(s, exponentials_at(s))
        mantissas[i] = wide_mantissa(value)
        exponents[i] = wide_exponent(value, excess)


cdef inline double newton_step(
    double residual, double slope, double second, double third
) noexcept nogil:
    """Newton's step with three further terms of the inverse series.

    The arguments are f and its first three derivatives. For a sum of e^s, e^-s and a
    line, the fourth derivative equals the second. With w = -f/f', a = f''/2f' and
    b = f'''/6f', the step is w - a w² + (2a² - b) w³ + a (5b - 5a² - 1/12) w⁴.
    """
    cdef double inverse = 1.0 / slope, w = -residual * inverse
    cdef double a = 0.5 * second * inverse, b = (1 / 6.0) * third * inverse
    cdef double fourth = a * (5.0 * (b - a * a) - 1 / 12.0)
    return w + w * w * (w * ((2.0 * a * a - b) + w * fourth) - a)


cdef inline double rough_log(double x) noexcept nogil:
    """ln x to 3e-5, as n ln 2 + ln(1 + m) with a polynomial in m and no division."""
    cdef double n = exponent_of(x * 1.4142135623730951)
    cdef double m = x * power_of_two(-n) - 1.0
    cdef double tail = 0.3366878 + m * (-0.2701023 + m * 0.1734863)
    return n * 0.6931471805599453 + m * (0.9999622 + m * (-0.4995021 + m * tail))


cdef inline double right_hand_side(double delta) noexcept nogil:
    """y = (δ - 4 - ln 5) / (2√5)."""
    return (delta - 5.6094379124341) * 0.22360679774997896


cdef inline double first_guess(double delta, double u, double cosh) noexcept nogil:
    """s to 1e-4, by one step from u = asinh |y|.

    There sinh u = |y| and cosh u are known, so the step needs no exponential. The
    constants are 1/√5 and ln √5. Near 0, δ = 8s gives a smaller relative error.
    """
    cdef double y = right_hand_side(delta)
    u += newton_step(u * 0.4472135954999579, cosh + 0.4472135954999579, fabs(y), cosh)
    return 0.125 * delta if fabs(delta) < 0.01 else copysign(u, y) + 0.8047189562170501


cdef inline double correction(double s, Exponentials terms, double delta) noexcept nogil:
    """The step from s toward the root of equation 25."""
    cdef double rising = terms.up + 1.0, falling = 5.0 * terms.down + 5.0
    return newton_step(
        delta_at(s, terms) - delta,
        rising + falling + 2.0,
        rising - falling,
        rising + falling,
    )


cdef double bisect(double delta) noexcept nogil:
    """s for |δ| < 2^82, by halving a bracket until no double lies inside it."""
    # The slope of δ is never below 6, which bounds the root.
    cdef double inner = 0.0, outer = clamp(delta / 6.0, -60.0, 60.0)
    cdef double middle = 0.5 * outer
    while middle != inner and middle != outer:
        if fabs(delta_at(middle, exponentials_at(middle))) < fabs(delta):
            inner = middle
        else:
            outer = middle
        middle = 0.5 * (inner + outer)
    return outer


cdef double root_of(double delta, double k) noexcept nogil:
    """The r that gives δ, by bisection: slow, but enough for a table made once."""
    return 0.5 * bisect(delta) / k


cdef Py_ssize_t to_roots(
    const double[::1] mantissas, const double[::1] exponents, double k,
    double[::1] roots, Py_ssize_t count, double tolerance,
) noexcept nogil:
    """Solve equation 25 for the first `count` values; return how many were bisected.

    Any root whose last step exceeds `tolerance` is found again by bisection.
    """
    cdef double[CHUNK] deltas, coshes, s, ups, downs, steps
    cdef Exponentials terms
    cdef double exponent, shift, factor
    cdef Py_ssize_t first = 0, i, length, unconverged, bisected = 0
    while first < count:
        length = min(<Py_ssize_t>CHUNK, count - first)
        for i in range(length):
            exponent = clamp(exponents[first + i], -CURVED_EXPONENTS, CURVED_EXPONENTS)
            deltas[i] = mantissas[first + i] * power_of_two(exponent)
            coshes[i] = sqrt(1.0 + square(right_hand_side(deltas[i])))
        for i in range(length):
            s[i] = rough_log(fabs(right_hand_side(deltas[i])) + coshes[i])
        for i in range(length):
            s[i] = first_guess(deltas[i], s[i], coshes[i])
        for i in range(length):
            terms = exponentials_at(s[i])
            ups[i], downs[i] = terms.up, terms.down
        for i in range(length):
            terms.up, terms.down = ups[i], downs[i]
            steps[i] = correction(s[i], terms, deltas[i])
        unconverged = 0
        for i in range(length):
            s[i] += steps[i]
            unconverged += not fabs(steps[i]) <= tolerance
        if unconverged > 0:
            for i in range(length):
                if not fabs(steps[i]) <= tolerance:
                    s[i] = bisect(deltas[i])
        # Undo the clamp on the exponent. Each doubling of δ above it adds ln 2 to |s|,
        # and each halving below it halves s. Then r = s / 2k.
        for i in range(length):
            exponent = exponents[first + i]
            shift = max(0.0, exponent - CURVED_EXPONENTS) * 0.6931471805599453
            factor = 0.5 * power_of_two(min(0.0, exponent + CURVED_EXPONENTS))
            roots[first + i] = (s[i] + copysign(shift, s[i])) * factor / k
        bisected += unconverged
        first += length
    return bisected


def delta(
    const double[:, ::1] r, double k, double[::1] mantissas, double[::1] exponents
) -> None:
    """Write the δ of each r to `mantissas` and `exponents`."""
    to_deltas(r, r.shape[0], k, mantissas, exponents)


def solve(double[::1] values, double k, double tolerance=STEP_TOLERANCE) -> int:
    """Replace each δ by its root. Return how many were found by bisection."""
    cdef double[::1] mantissas, exponents, roots
    mantissas, exponents, roots = np.empty((3, CHUNK))
    cdef Py_ssize_t first = 0, i, length, bisected = 0
    cdef double value, scaled, shift
    with nogil:
        while first < values.shape[0]:
            length = min(<Py_ssize_t>CHUNK, values.shape[0] - first)
            for i in range(length):
                value = values[first + i]
                # Lift subnormal values into the range that has an exponent.
                scaled = value * 2.0 ** 64 if fabs(value) < 1.0 else value
                shift = -64.0 if fabs(value) < 1.0 else 0.0
                mantissas[i] = wide_mantissa(scaled)
                exponents[i] = wide_exponent(scaled, shift)
            bisected += to_roots(mantissas, exponents, k, roots, length, tolerance)
            for i in range(length):
                value, scaled = values[first + i], roots[i]
                values[first + i] = scaled if fabs(value) < INFINITY else value
            first += length
    return bisected
