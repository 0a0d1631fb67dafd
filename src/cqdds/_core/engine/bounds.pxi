"""Fast readers for the commonest forms of bounds, which avoid NumPy's overhead."""

cimport numpy as cnp
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.math cimport fabs
from libc.string cimport memcpy

import numpy as np


def packed_bounds(bounds) -> bytes | None:
    """Return the bounds as the bytes of an (n, 2) array of doubles, or None.

    Only such an array, or a list or tuple of pairs of Python numbers, is accepted. The
    bytes are hashable, and so can be the key of a cache.
    """
    cdef Py_ssize_t j
    cdef double[2] limits
    if type(bounds) is cnp.ndarray:
        is_plain = (
            cnp.PyArray_ISNOTSWAPPED(bounds)
            and cnp.PyArray_TYPE(bounds) == cnp.NPY_DOUBLE
            and cnp.PyArray_NDIM(bounds) == 2
            and cnp.PyArray_DIM(bounds, 1) == 2
        )
        return bounds.tobytes() if is_plain else None
    if not is_list(bounds):
        return None
    cdef tuple pairs = tuple(bounds)
    packed = PyBytes_FromStringAndSize(NULL, len(pairs) * sizeof(limits))
    for j in range(len(pairs)):
        pair = pairs[j]
        if not (is_list(pair) and len(pair) == 2 and is_real(pair[0]) & is_real(pair[1])):
            return None
        limits[0], limits[1] = pair[0], pair[1]
        memcpy(PyBytes_AS_STRING(packed) + j * sizeof(limits), limits, sizeof(limits))
    return packed


cdef bint is_real(object value) except -1:
    """Whether the value is a Python number that converts to a double safely."""
    return type(value) is float or type(value) is int and -1e300 < value < 1e300


def split_bounds(const double[:, ::1] pairs) -> tuple:
    """Return the lower limits, the upper limits, their largest magnitude, and an index.

    The index is that of the first pair whose width is negative or NaN, or else None.
    """
    cdef Py_ssize_t j, dim = pairs.shape[0]
    cdef double largest = 0.0
    lows, highs, faulty = np.empty(dim), np.empty(dim), None
    cdef double[::1] low = lows, high = highs
    for j in range(dim - 1, -1, -1):
        low[j], high[j] = pairs[j, 0], pairs[j, 1]
        largest = max(largest, fabs(low[j]), fabs(high[j]))
        if not high[j] - low[j] >= 0:
            faulty = j
    return lows, highs, largest, faulty
