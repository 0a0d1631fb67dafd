"""Rows that nothing else in a function overlaps, so that its loops need no checks."""

cdef extern from *:
    ctypedef double* Unshared "double* __restrict"
