"""The single fits' test for noise, on each curve's residuals."""

cimport cython

from cqdds._core.base cimport State
from cqdds._core.fitting cimport Pattern

import numpy as np


@cython.final
cdef class NoiseTest:
    cdef Pattern pattern
    cdef readonly double chance  # the share of pattern that noise itself may hide

    def __init__(self, curve, Py_ssize_t size, bint is_robust) -> None:
        self.pattern = Pattern(State(None, False), curve, size, is_robust)
        self.chance = self.read(np.zeros((1, size)))[1][0]

    def read(self, const double[:, ::1] residuals):
        """Whether each row is noise, and the most of it that may be a pattern."""
        cdef unsigned char[::1] is_noise = np.empty(len(residuals), np.uint8)
        cdef double[::1] patterned = np.empty(len(residuals))
        cdef Py_ssize_t i
        with nogil:
            for i in range(residuals.shape[0]):
                self.pattern.read(&residuals[i, 0])
                is_noise[i], patterned[i] = self.pattern.is_noise, self.pattern.patterned
        return is_noise.base != 0, patterned.base
