"""Elementary functions without branches or library calls.

Loops over them vectorise, and they give the same bits on every processor. Each reduces
its argument to a short interval, and evaluates a polynomial there:

    exp x = 2^n (cosh t + sinh t),  where x = n ln 2 + t and |t| <= ln 2 / 2;
    ln x  = n ln 2 + 2 atanh((m - 1) / (m + 1)),  where x = 2^n m and 1 / √2 <= m < √2;
    sines and cosines come from sin πx with |x| <= 1/2.

Angles are in turns or half turns, for which the reduction is exact. Conversions between
doubles and integers do not vectorise on every instruction set, so they are done on the
bits: for an integer 0 <= k < 2^52, the low bits of the double 2^52 + k are k itself.
2^52 is 4503599627370496, or 0x4330000000000000 as bits, and 1023 is the exponent's bias.
"""

from libc.math cimport copysign, fabs
from libc.stdint cimport uint64_t
from libc.string cimport memcpy


cdef inline uint64_t bits_of(double x) noexcept nogil:
    cdef uint64_t bits
    memcpy(&bits, &x, 8)
    return bits


cdef inline double from_bits(uint64_t bits) noexcept nogil:
    cdef double x
    memcpy(&x, &bits, 8)
    return x


cdef inline double clamp(double x, double low, double high) noexcept nogil:
    """Limit x to the interval. NaN gives `low`."""
    return min(high, max(low, x))


cdef inline double square(double x) noexcept nogil:
    return x * x


cdef inline double nearest(double x) noexcept nogil:
    """The nearest integer, for |x| < 2^51: adding 1.5 * 2^52 drops the fraction."""
    return (x + 6755399441055744.0) - 6755399441055744.0


cdef inline double power_of_two(double n) noexcept nogil:
    """2^n for an integer n <= 1023, and 0 below the normal range."""
    return from_bits(bits_of(max(-1023.0, n) + (4503599627370496.0 + 1023.0)) << 52)


cdef inline double exponent_of(double x) noexcept nogil:
    """floor(log2 |x|) for a normal x."""
    cdef uint64_t biased = bits_of(fabs(x)) >> 52
    return from_bits(biased | 0x4330000000000000ULL) - (4503599627370496.0 + 1023.0)


cdef inline double mantissa_of(double x) noexcept nogil:
    """x scaled by a power of two into ±[1, 2)."""
    return from_bits((bits_of(x) & 0x800FFFFFFFFFFFFFULL) | 0x3FF0000000000000ULL)


cdef inline double doublings_in(double x) noexcept nogil:
    """The integer n nearest to x / ln 2."""
    return nearest(x * 1.4426950408889634)


cdef inline double less_doublings(double x, double n) noexcept nogil:
    """x - n ln 2. As in Cody and Waite, ln 2 is split so that one product is exact."""
    return (x - n * 0.6931471803691238) - n * 1.9082149292705877e-10


cdef inline double small_sinh(double t) noexcept nogil:
    """sinh t for |t| <= ln 2 / 2, by its Taylor series."""
    cdef double q = t * t
    cdef double tail = 1 / 362880.0 + q * (1 / 39916800.0 + q * (1 / 6227020800.0))
    return t + t * q * (1 / 6.0 + q * (1 / 120.0 + q * (1 / 5040.0 + q * tail)))


cdef inline double small_coshm1(double t) noexcept nogil:
    """cosh t - 1 for |t| <= ln 2 / 2, by its Taylor series."""
    cdef double q = t * t
    cdef double tail = 1 / 40320.0 + q * (1 / 3628800.0 + q * (1 / 479001600.0))
    return q * (0.5 + q * (1 / 24.0 + q * (1 / 720.0 + q * tail)))


cdef inline double exp(double x) noexcept nogil:
    """e^x; 0 below -708, and e^709 above 709."""
    cdef double limited = clamp(x, -708.0, 709.0)
    cdef double n = doublings_in(limited), t = less_doublings(limited, n)
    cdef double scale = 0.0 if x < -708.0 else power_of_two(n)
    return scale * (1.0 + (small_coshm1(t) + small_sinh(t)))


cdef inline double expm1(double x) noexcept nogil:
    """e^x - 1, without cancellation near 0. x is limited to [-708, 709]."""
    cdef double limited = clamp(x, -708.0, 709.0)
    cdef double n = doublings_in(limited), t = less_doublings(limited, n)
    cdef double scale = power_of_two(n)
    return scale * (small_coshm1(t) + small_sinh(t)) + (scale - 1.0)


cdef inline double log(double x) noexcept nogil:
    """ln x for a positive normal x, by the series of 2 atanh z."""
    cdef double n = exponent_of(x * 1.4142135623730951)
    cdef double m = x * power_of_two(-n)
    cdef double z = (m - 1.0) / (m + 1.0), q = z * z
    cdef double series = 1 / 15.0 + q * (1 / 17.0 + q * (1 / 19.0))
    series = 1 / 9.0 + q * (1 / 11.0 + q * (1 / 13.0 + q * series))
    series = 1 / 3.0 + q * (1 / 5.0 + q * (1 / 7.0 + q * series))
    return n * 0.6931471805599453 + 2.0 * (z + z * q * series)


cdef inline double power(double base, double exponent) noexcept nogil:
    """base^exponent for a positive base."""
    return exp(exponent * log(base))


cdef inline double small_sin_pi(double x) noexcept nogil:
    """sin πx for |x| <= 1/2, from a Chebyshev fit."""
    cdef double q = x * x, q2 = q * q
    cdef double head = (3.141592653589793 - 5.167712780049969 * q) + q2 * (
        2.5501640398773007 - 0.5992645293189447 * q
    )
    cdef double tail = (0.0821458865731029 - 0.007370430505916944 * q) + q2 * (
        0.0004662998161898394 - 2.1903497074626018e-05 * q + 7.697826768224191e-07 * q2
    )
    return x * (head + q2 * q2 * tail)


cdef inline double fraction_of(double x) noexcept nogil:
    """x minus the nearest integer, which lies in [-1/2, 1/2]."""
    return clamp(x - nearest(x), -0.5, 0.5)


cdef inline double sin_pi_squared(double x) noexcept nogil:
    """sin² πx."""
    return square(small_sin_pi(fraction_of(x)))


cdef inline double cos_turns(double turns) noexcept nogil:
    """cos 2πt."""
    return 1.0 - 2.0 * sin_pi_squared(turns)


cdef inline double sin_turns(double turns) noexcept nogil:
    """sin 2πt."""
    cdef double half_turns = 2.0 * fraction_of(turns), size = fabs(half_turns)
    return small_sin_pi(copysign(min(size, 1.0 - size), half_turns))
