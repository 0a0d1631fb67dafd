"""Steps of mean 0 and variance 1 from the paper's double-well density.

dδ/dr is symmetric about r₀ = ln 5 / 4k. Between wells at r₀ ± a it is the density,
which a uniform δ and equation 25 sample. Outside them come the tails of equation 14.
"""

cimport cython
from libc.math cimport copysign, fabs, sqrt

from cqdds._core.base cimport Stream
from cqdds._core.inline.maths cimport exp, log
from cqdds._core.paper cimport root_of

from functools import cache

import numpy as np

cdef enum:
    INTERVALS = 512

cdef double K = 5.0
cdef double A = 0.27


@cache
def _quantiles():
    """|z| at even steps of probability. Draws interpolate between them."""
    result = np.empty(INTERVALS + 1)
    cdef double[::1] z = result
    cdef double ln5 = log(5.0), rise = exp(2 * K * A), variance = 0.0
    # Masses are in units of δ, from the centre outward.
    cdef double inside = sqrt(5.0) * (rise - 1 / rise) + 4 * K * A
    cdef double tail = sqrt(5.0) * (rise + 1 / rise) + 2, mass
    cdef Py_ssize_t i
    for i in range(INTERVALS + 1):
        # The last step stops short, where the tail's quantile is still finite.
        mass = (inside + tail) * min(<double>i, INTERVALS - 0.125) / INTERVALS
        if mass <= inside:
            z[i] = root_of(4 + ln5 + mass, K) - ln5 / (4 * K)
        else:
            z[i] = A - log(1 - (mass - inside) / tail) / (2 * K)
    for i in range(INTERVALS):
        variance += (z[i] * z[i] + z[i] * z[i + 1] + z[i + 1] * z[i + 1]) / 3
    return result / sqrt(variance / INTERVALS)


@cython.final
cdef class WellStep:
    def __init__(self, bint is_gaussian) -> None:
        self.quantiles = np.empty(0) if is_gaussian else _quantiles()

    cdef void draw(self, double* z, Py_ssize_t dim, Stream stream) noexcept nogil:
        if self.quantiles.shape[0] == 0:
            stream.fill_normal(z, dim)
            return
        cdef const double* u = stream.take(dim)
        cdef double place, below
        cdef Py_ssize_t j
        cdef int i
        for j in range(dim):
            place = fabs(u[j] - 0.5) * (2 * INTERVALS - 1e-9)
            i = <int>place
            below = self.quantiles[i]
            z[j] = copysign(
                below + (place - i) * (self.quantiles[i + 1] - below), u[j] - 0.5
            )

    def sample(self, Stream stream, Py_ssize_t count):
        result = np.empty(count)
        cdef double[::1] z = result
        cdef Py_ssize_t i
        for i in range(count):
            self.draw(&z[i], 1, stream)
        return result
