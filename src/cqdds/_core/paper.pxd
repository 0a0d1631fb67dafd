"""What other modules use of `paper`: the Chebyshev map and the root of equation 25."""

include "paper/chebyshev.pxi"

cdef double root_of(double delta, double k) noexcept nogil

# It stands in `qdds.pxi` with the rest of Algorithm 1, and is declared here because
# `deltas.pxi`, which is included before that file, applies it.
cdef double updated_delta(
    double previous, double older, double rate, double in_band_factor
) noexcept nogil
