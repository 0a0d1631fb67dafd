"""δ outgrows a double at |r| = 71, so it is carried as mantissa * 2^exponent.

Both parts are doubles. The mantissa is in ±[1, 2), or 0 with a vastly negative
exponent.
"""

from libc.float cimport DBL_MIN
from libc.math cimport fabs

from ..base.maths cimport exponent_of, mantissa_of


cdef inline double wide_mantissa(double value) noexcept nogil:
    return mantissa_of(value) if fabs(value) >= DBL_MIN else 0.0


cdef inline double wide_exponent(double value, double exponent) noexcept nogil:
    """The exponent of value * 2^exponent."""
    return exponent + exponent_of(value) if fabs(value) >= DBL_MIN else -1e300


cdef void to_deltas(
    const double[:, ::1] r, Py_ssize_t rows, double k, double[::1] mantissas,
    double[::1] exponents,
) noexcept nogil

cdef Py_ssize_t to_roots(
    const double[::1] mantissas, const double[::1] exponents, double k,
    double[::1] roots, Py_ssize_t count, double tolerance=*,
) noexcept nogil

cdef double root_of(double delta, double k) noexcept nogil
