"""Bounds for CMA-ES: a smooth map from the real line onto [0, 1].

CMA-ES samples without limits, and each coordinate v is mapped into the unit cube before
it is evaluated. With a margin a = 0.02, v is first reflected at -a and 1 + a until it
lies between them. The result u then becomes

    (u + a)² / 4a             if u < a,
    1 - (1 + a - u)² / 4a     if u > 1 - a,
    u                         otherwise.

The map has zero slope where it reaches 0 or 1, so CMA-ES sees a minimum on a bound as a
smooth one. The same construction is pycma's `BoundTransform`.
"""

from libc.math cimport fabs, sqrt

from cqdds._core.inline.maths cimport nearest, square


cdef inline double mirror_margin() noexcept nogil:
    """a. It is a function so that the compiler can fold it into vectorised loops."""
    return 0.02


cdef inline double into_cube(double v) noexcept nogil:
    cdef double a = mirror_margin()
    cdef double period = 2.0 + 4.0 * a
    cdef double shifted = v + a
    cdef double reflected = fabs(shifted - nearest(shifted * (1.0 / period)) * period) - a
    # The reflection adds rounding error, so a value that is already inside skips it.
    cdef double u = v if fabs(v - 0.5) <= 0.5 else reflected
    cdef double near_zero = square(u + a) * (0.25 / a)
    cdef double near_one = 1.0 - square(1.0 + a - u) * (0.25 / a)
    return near_zero if u < a else near_one if u > 1.0 - a else u


cdef inline double out_of_cube(double u) noexcept nogil:
    """The inverse of `into_cube`, with its value in [-a, 1 + a]."""
    cdef double a = mirror_margin()
    if u < a:
        return 2.0 * sqrt(a * max(0.0, u)) - a
    if u > 1.0 - a:
        return 1.0 + a - 2.0 * sqrt(a * max(0.0, 1.0 - u))
    return u
