"""Elementary functions for every double, without branches or library calls.

Those of inline/maths.pxd serve arguments that the caller controls. A user's model may
pass anything, so these also follow IEEE 754 at zeros, infinities, NaN and subnormal
numbers. Both sides of each conditional expression are computed, and one is selected.

Their errors are at most a few units in the last place. The exception is the sine or
cosine of an angle beyond `MAX_ANGLE`, which is NaN, so that NumPy is asked instead.
"""

from libc.math cimport INFINITY, NAN, copysign, fabs

from cqdds._core.inline.maths cimport (
    bits_of,
    clamp,
    doublings_in,
    exponent_of,
    from_bits,
    less_doublings,
    mantissa_of,
    nearest,
    power_of_two,
    small_coshm1,
    small_sinh,
)


# The unevaluated sum of two doubles, of which the first has at most 26 significant bits.
cdef struct Split:
    double high, low


cdef inline double leading_bits(double x) noexcept nogil:
    """x truncated to 26 bits. The product of two such numbers is exact."""
    return from_bits(bits_of(x) & 0xFFFFFFFFF8000000ULL)


cdef inline double cubic(
    double t, double a, double b, double c, double d
) noexcept nogil:
    """a + b t + c t² + d t³. Polynomials are built of these, as in Estrin's scheme."""
    return (a + b * t) + (t * t) * (c + d * t)


cdef inline double scaled_exp(double t, double n) noexcept nogil:
    """2^n e^t for |t| <= ln 2 / 2 and |n| <= 1080, from a Chebyshev fit."""
    cdef double q = t * t, q2 = q * q
    cdef double head = cubic(
        t, 0.5000000000000001, 0.16666666666666669, 0.041666666666624136,
        0.008333333333330063,
    )
    cdef double middle = cubic(
        t, 0.001388888891720967, 0.00019841269863050506, 2.4801521302241082e-05,
        2.7557268464831627e-06,
    )
    cdef double tail = 2.7620085455018414e-07 + 2.510038319586702e-08 * t
    cdef double growth = t + q * (head + q2 * (middle + q2 * tail))
    # 2^n = 2^(n - shift) factor, so that the result overflows and underflows properly.
    cdef double shift = -64.0 if n < 0 else 64.0
    cdef double factor = 1 / 18446744073709551616.0 if n < 0 else 18446744073709551616.0
    return (1.0 + growth) * power_of_two(n - shift) * factor


cdef inline double exp_of_sum(double high, double low) noexcept nogil:
    """e^(high + low), for |low| <= |high| / 2 or so. NaN is left to the caller."""
    cdef double n = doublings_in(clamp(high + low, -748.0, 748.0))
    return scaled_exp(clamp(less_doublings(high, n) + low, -0.5, 0.5), n)


cdef inline double reduced_exponent(double x, double* n) noexcept nogil:
    """The t and n for which e^x is `scaled_exp(t, n)`."""
    cdef double limited = 748.0 if x > 748.0 else x  # unlike `clamp`, this keeps NaN
    limited = -748.0 if limited < -748.0 else limited
    n[0] = doublings_in(limited)
    return less_doublings(limited, n[0])


cdef inline double full_expm1(double x) noexcept nogil:
    """2^n (e^t - 1) + (2^n - 1), which is halved until the end lest 2^n overflow."""
    cdef double limited = clamp(x, -50.0, 710.0)
    cdef double n = doublings_in(limited), t = less_doublings(limited, n)
    cdef double half = power_of_two(n - 1.0), small = small_coshm1(t) + small_sinh(t)
    cdef double result = 2.0 * (half * small + (half - 0.5))
    return result if fabs(x) > 1e-17 else x


cdef inline double split_log(double x, Split* parts) noexcept nogil:
    """ln x for a finite x > 0. `parts` gets it with 6 bits more than a double holds.

    With x = 2^n (1 + f) and z = f / (2 + f), ln x = n ln 2 + 2 z + 2 z³ / 3 + ...
    """
    cdef bint is_subnormal = x < 2.2250738585072014e-308
    cdef double normal = x * (18014398509481984.0 if is_subnormal else 1.0)  # 2^54
    cdef double m = mantissa_of(normal)
    cdef bint is_large = m > 1.4142135623730951
    cdef double n = exponent_of(normal) - (54.0 if is_subnormal else 0.0)
    n += 1.0 if is_large else 0.0
    cdef double f = m * (0.5 if is_large else 1.0) - 1.0
    cdef double reciprocal = 1.0 / (2.0 + f), f_high = leading_bits(f)
    cdef double z_high = leading_bits(f * reciprocal)
    cdef double z_low = reciprocal * (
        ((f - 2.0 * z_high) - z_high * f_high) - z_high * (f - f_high)
    )
    cdef double z = z_high + z_low, q = z * z, q4 = (q * q) * (q * q)
    cdef double series = cubic(q, 1 / 3.0, 1 / 5.0, 1 / 7.0, 1 / 9.0) + q4 * (
        cubic(q, 1 / 11.0, 1 / 13.0, 1 / 15.0, 1 / 17.0)
        + q4 * (1 / 19.0 + q * (1 / 21.0 + q * (1 / 23.0)))
    )
    cdef double whole = n * 0.6931471803691238  # exact, since ln 2 is split
    cdef double rest = n * 1.9082149292705877e-10 + 2.0 * (z_low + z * q * series)
    cdef double result = whole + (2.0 * z_high + rest)
    parts.high = leading_bits(result)
    parts.low = ((whole - parts.high) + 2.0 * z_high) + rest
    return result


cdef inline double full_log(double x) noexcept nogil:
    cdef Split parts
    cdef double result = split_log(x, &parts)
    result = result if x < INFINITY else x
    result = -INFINITY if x == 0 else result
    return NAN if x < 0 else result


cdef inline double full_log1p(double x) noexcept nogil:
    """ln u for u = 1 + x, corrected to first order for the rounding of u."""
    cdef double u = 1.0 + x, correction = (x - (u - 1.0)) / u
    cdef double result = full_log(u) + (correction if fabs(correction) < 1 else 0.0)
    return x if u == 1 else result


cdef inline double distance_to_integer(double x) noexcept nogil:
    """For x >= 0. Adding 2^52 drops the fraction, and larger numbers have none."""
    cdef double limited = min(x, 4503599627370496.0)
    return fabs(limited - ((limited + 4503599627370496.0) - 4503599627370496.0))


cdef inline double full_power(double x, double y) noexcept nogil:
    """e^(y ln |x|), with the product in two parts, and the special cases of C's pow."""
    cdef Split parts
    cdef double size = fabs(x)
    split_log(size, &parts)
    # Beyond this exponent, every base but 1 overflows or underflows.
    cdef double limited = clamp(y, -1e20, 1e20), y_high = leading_bits(limited)
    cdef double result = exp_of_sum(
        y_high * parts.high, (limited - y_high) * parts.high + limited * parts.low
    )
    result = (0.0 if y > 0 else INFINITY) if size == 0 else result
    result = (INFINITY if y > 0 else 0.0) if size == INFINITY else result
    cdef double signed_result = copysign(result, x)
    cdef double if_fractional = NAN if x < 0 else result
    if_fractional = result if size == INFINITY else if_fractional
    result = signed_result if distance_to_integer(0.5 * fabs(y)) == 0.5 else result
    result = if_fractional if distance_to_integer(fabs(y)) > 0 else result
    result = result if x == x else x
    result = result if y == y else y
    result = 1.0 if x == 1 else result
    return 1.0 if y == 0 else result


# The reduction of a larger angle would need more digits of pi.
cdef double MAX_ANGLE = 1e14


cdef inline double shifted_sin(double x, double quarter_turns) noexcept nogil:
    """sin(x + quarter_turns pi / 2), from Taylor series in r = x - k pi / 2.

    As in Cody and Waite, k and pi / 2 are split into pieces whose products are exact.
    """
    cdef double k = nearest(x * 0.6366197723675814)
    cdef double k_high = nearest(k * (1 / 67108864.0)) * 67108864.0, k_low = k - k_high
    cdef double r = (x - k_high * 1.5707963109016418) - k_low * 1.5707963109016418
    r = (r - k_high * 1.5893254712295857e-08) - k_low * 1.5893254712295857e-08
    r = (r - k_high * 6.123233932053594e-17) - k_low * 6.123233932053594e-17
    r -= k * 6.36831716351095e-25
    cdef double q = r * r, q4 = (q * q) * (q * q)
    cdef double sine = r * (1.0 + q * (
        cubic(q, -1 / 6.0, 1 / 120.0, -1 / 5040.0, 1 / 362880.0) + q4 * cubic(
            q, -1 / 39916800.0, 1 / 6227020800.0, -1 / 1307674368000.0,
            1 / 355687428096000.0,
        )
    ))
    cdef double cosine = 1.0 + q * (
        cubic(q, -1 / 2.0, 1 / 24.0, -1 / 720.0, 1 / 40320.0) + q4 * cubic(
            q, -1 / 3628800.0, 1 / 479001600.0, -1 / 87178291200.0, 1 / 20922789888000.0
        )
    )
    cdef double turns = k + quarter_turns
    cdef double quadrant = turns - 4.0 * nearest(0.25 * turns)  # from -2 to 2
    cdef double result = sine if quadrant == 0 else -sine
    result = quadrant * cosine if fabs(quadrant) == 1 else result
    return result if fabs(x) <= MAX_ANGLE else NAN


cdef inline double full_arctan(double x) noexcept nogil:
    """0, pi / 4 or pi / 2, plus arctan t for |t| <= tan(pi / 8) from a Chebyshev fit."""
    cdef double size = fabs(x)
    cdef bint is_small = size < 0.41421356237309503, is_large = size > 2.414213562373095
    cdef double above = size if is_small else size - 1.0
    cdef double below = 1.0 if is_small else size + 1.0
    cdef double angle = 0.0 if is_small else 0.7853981633974483
    above = -1.0 if is_large else above
    below = size if is_large else below
    angle = 1.5707963267948966 if is_large else angle
    cdef double t = above / below, q = t * t, q4 = (q * q) * (q * q)
    cdef double series = cubic(
        q, -0.052304374642516874, 0.045515165635903104, -0.0345685906686069,
        0.01628357235648259,
    )
    series = q4 * series + cubic(
        q, -0.09090908753118594, 0.07692296363979952, -0.066664246872465,
        0.05878926715756726,
    )
    series = q4 * series + cubic(
        q, -0.3333333333333333, 0.19999999999999804, -0.14285714285659748,
        0.11111111105147764,
    )
    return copysign(angle + (t + t * q * series), x)


cdef inline double small_erf(double x) noexcept nogil:
    """erf x for |x| <= 1, from a Chebyshev fit in x²."""
    cdef double q = x * x, q4 = (q * q) * (q * q)
    cdef double series = cubic(
        q, 1.6447424703317362e-06, -1.6208483801871705e-07, 1.3720064546777686e-08,
        -7.795898827002142e-10,
    )
    series = q4 * series + cubic(
        q, 0.0052239776071164225, -0.0008548325975389692, 0.00012055294904839707,
        -1.492473690741966e-05,
    )
    series = q4 * series + cubic(
        q, 1.1283791670955126, -0.37612638903183543, 0.11283791670945006,
        -0.02686617064323777,
    )
    return x * series


cdef inline double full_erfc(double x) noexcept nogil:
    """From a Chebyshev fit of (1 + 2 s) e^(s²) erfc s, in t = (s - 4) / (s + 4), s = |x|.

    That form is from Shepherd and Laframboise, Mathematics of Computation 36 (1981).
    """
    cdef double s = clamp(fabs(x), 0.0, 28.0), s_high = leading_bits(s)
    cdef double t = (s - 4.0) / (s + 4.0), t4 = (t * t) * (t * t)
    cdef double series = cubic(
        t, -1.799947545903142e-08, -1.4091982822555755e-08, 1.868487385473519e-09,
        1.263782858042137e-09,
    )
    series = t4 * series + cubic(
        t, 2.9377854943443786e-07, -8.254699744871162e-07, 7.471952780500971e-08,
        1.1005996198640057e-07,
    )
    series = t4 * series + cubic(
        t, 0.00015062169704678355, -2.439924428312988e-05, -1.1222046316669005e-05,
        5.709784760966506e-06,
    )
    series = t4 * series + cubic(
        t, -0.01619773405599449, 0.005031969975753176, -0.0007577732973669146,
        -0.00019925668432389153,
    )
    series = t4 * series + cubic(
        t, -0.10103906603629459, 0.09373283499833023, -0.0663303658124095,
        0.03716751553777026,
    )
    series = t4 * series + cubic(
        t, 1.2329951186255526, -0.13962111684056253, 0.015379652102619558,
        0.06809705425469323,
    )
    cdef double gaussian = exp_of_sum(-s_high * s_high, (s_high - s) * (s_high + s))
    cdef double result = series / (1.0 + 2.0 * s) * gaussian
    result = 2.0 - result if x < 0 else result
    return result if x == x else x
