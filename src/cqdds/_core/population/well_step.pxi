"""The random steps of CMA-ES: normal, or from the C-QDDS paper's double-well density.

In the paper, a uniform δ is turned into a position r by inverting δ(r) (equation 25), so
r has a density proportional to dδ/dr. That density is symmetric about r₀ = ln 5 / 4k.
We use it between two wells at r₀ ± a, and the exponential tails of equation 14 outside
them. The step is r - r₀, scaled to variance 1 so that it can stand in for a normal draw.

Steps are drawn by inverse transform sampling, with linear interpolation in a table of
quantiles. That takes one uniform draw and no transcendental function.
"""

cimport cython
from libc.math cimport copysign, fabs, sqrt

from cqdds._core.base cimport Stream
from cqdds._core.inline.maths cimport exp, log
from cqdds._core.paper cimport root_of

from functools import cache

import numpy as np

cdef enum:
    # The intervals of equal probability in the table of quantiles.
    INTERVALS = 512

# k, the paper's stiffness of the wells.
cdef double WELL_STIFFNESS = 5.0
# a, the distance of each well from the centre of the density.
cdef double WELL_OFFSET = 0.27


@cache
def _quantiles():
    """Return |z| at the probabilities 0, 1 / INTERVALS, ..., 1."""
    result = np.empty(INTERVALS + 1)
    cdef double[::1] z = result
    cdef double k = WELL_STIFFNESS, a = WELL_OFFSET
    cdef double ln5 = log(5.0), rise = exp(2 * k * a)
    # The unnormalised probability masses of one half, in units of δ.
    cdef double inner_mass = sqrt(5.0) * (rise - 1 / rise) + 4 * k * a
    cdef double tail_mass = sqrt(5.0) * (rise + 1 / rise) + 2
    cdef double mass, variance = 0.0
    cdef Py_ssize_t i
    for i in range(INTERVALS + 1):
        # The quantile at probability 1 is infinite, so the last entry stops short of it.
        mass = (inner_mass + tail_mass) * min(<double>i, INTERVALS - 0.125) / INTERVALS
        if mass <= inner_mass:  # δ(r₀) = 4 + ln 5
            z[i] = root_of(4 + ln5 + mass, k) - ln5 / (4 * k)
        else:
            z[i] = a - log(1 - (mass - inner_mass) / tail_mass) / (2 * k)
    # The interpolated draws are uniform within each interval.
    for i in range(INTERVALS):
        variance += (z[i] * z[i] + z[i] * z[i + 1] + z[i + 1] * z[i + 1]) / 3
    return result / sqrt(variance / INTERVALS)


@cython.final
cdef class WellStep:
    """Draws vectors of independent steps with mean 0 and variance 1."""

    cdef const double[::1] quantiles  # empty for normal steps

    def __init__(self, bint is_gaussian) -> None:
        self.quantiles = np.empty(0) if is_gaussian else _quantiles()

    cdef void draw(self, double* z, Py_ssize_t dim, Stream stream) noexcept nogil:
        if self.quantiles.shape[0] == 0:
            stream.fill_normal(z, dim)
            return
        cdef const double* u = stream.take(dim)
        cdef double position, below
        cdef Py_ssize_t j
        cdef int i
        for j in range(dim):
            # u - 1/2 gives both the sign and a position strictly inside the table.
            position = fabs(u[j] - 0.5) * (2 * INTERVALS - 1e-9)
            i = <int>position
            below = self.quantiles[i]
            z[j] = copysign(
                below + (position - i) * (self.quantiles[i + 1] - below), u[j] - 0.5
            )

    def sample(self, Stream stream, Py_ssize_t count):
        """Return an array of steps, for testing their distribution."""
        result = np.empty(count)
        cdef double[::1] z = result
        cdef Py_ssize_t i
        for i in range(count):
            self.draw(&z[i], 1, stream)
        return result
