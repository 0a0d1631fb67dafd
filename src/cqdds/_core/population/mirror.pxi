"""The map from the whole line onto [0, 1] that keeps steps inside the cube.

It reflects at the faces. Within 0.02 of each it is a parabola, so that a minimum on
a face is a smooth one.
"""

from libc.math cimport fabs, sqrt

from cqdds._core.inline.maths cimport nearest, square


cdef inline double into_cube(double v) noexcept nogil:
    cdef double bend = 0.02, period = 2.0 + 4.0 * bend, shifted = v + bend
    cdef double folded = fabs(shifted - nearest(shifted * (1.0 / period)) * period) - bend
    cdef double u = v if fabs(v - 0.5) <= 0.5 else folded
    cdef double low = square(u + bend) * (0.25 / bend)
    cdef double high = 1.0 - square(1.0 + bend - u) * (0.25 / bend)
    return low if u < bend else high if u > 1.0 - bend else u


cdef inline double out_of_cube(double u) noexcept nogil:
    cdef double bend = 0.02
    if u < bend:
        return 2.0 * sqrt(bend * max(0.0, u)) - bend
    if u > 1.0 - bend:
        return 1.0 + bend - 2.0 * sqrt(bend * max(0.0, 1.0 - u))
    return u
