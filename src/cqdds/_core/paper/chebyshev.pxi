"""The Chebyshev map of equation 27: c(t) = cos(t arccos c(t-1)).

That is the Chebyshev polynomial of degree t, T_t(c(t-1)). The map ranges over [-1, 1]
and the paper wants a weight in [0, 1], so the weight is ρ = |c|.
"""

from libc.math cimport fabs

from cqdds._core.base cimport Stream
from cqdds._core.inline.maths cimport exponent_of


cdef inline double chebyshev(Py_ssize_t degree, double c) noexcept nogil:
    """The polynomial T_degree(c), from two products for each bit of the degree.

    The map magnifies any difference between maths libraries, so it uses none. With
    V = 2T, V(2n) = V(n)^2 - 2 and V(2n + 1) = V(n) V(n + 1) - V(1). `lower` and `upper`
    are V(n) and V(n + 1), where n consists of the leading bits of the degree.
    """
    cdef double first = 2.0 * c, lower = first, upper = first * first - 2.0, odd
    cdef int bit
    for bit in range(<int>exponent_of(<double>degree) - 1, -1, -1):
        odd = lower * upper - first
        if (degree >> bit) & 1:
            lower, upper = odd, upper * upper - 2.0
        else:
            lower, upper = lower * lower - 2.0, odd
    return 0.5 * lower


cdef inline double next_weight(
    double* c, Py_ssize_t degree, Stream stream
) noexcept nogil:
    """Advance c and return |c|. A c that would stay at 0 or ±1 is drawn anew."""
    c[0] = chebyshev(degree, c[0])
    while not 0.0 < fabs(c[0]) < 1.0:
        c[0] = stream.uniform()
    return fabs(c[0])
