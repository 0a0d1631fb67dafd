"""A descent steps either in a variable or in its logarithm.

In the logarithm the variable keeps its sign, may change by decades, and products of
parameters, which make a fit's valleys curve, become straight.
"""

from libc.math cimport INFINITY

from ...base.maths cimport exp, log


cdef inline double moved(double x, double step, bint is_log) noexcept nogil:
    return x * exp(step) if is_log else x + step


cdef inline double step_to(double x, double end, bint is_log) noexcept nogil:
    if not is_log:
        return end - x
    return log(min(1e300, end / x)) if end / x > 1e-300 else -INFINITY
