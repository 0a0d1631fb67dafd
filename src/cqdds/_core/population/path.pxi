"""An evolution path of CMA-ES: a moving sum of steps that keeps their variance."""

from libc.math cimport sqrt


cdef inline void extend_path(
    double* path, const double* step, double rate, double gain, Py_ssize_t dim
) noexcept nogil:
    """Update an evolution path: p ← (1 - c) p + gain √(c (2 - c)) step, for rate c."""
    cdef Py_ssize_t j
    gain *= sqrt(rate * (2.0 - rate))
    for j in range(dim):
        path[j] += gain * step[j] - rate * path[j]
