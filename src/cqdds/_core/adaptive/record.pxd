cimport cython

from ..engine.method cimport Method
from .phase cimport Phase
from .well_phase cimport WellPhase


@cython.final
cdef class Record:
    cdef double[::1] point  # in the unit cube
    cdef double cost, violation
    cdef Py_ssize_t is_exact  # a well has converged on it

    cdef bint update(self, Method method) noexcept nogil
    cdef double distance_to(self, Phase phase) noexcept nogil
    cdef bint is_beaten_by(self, Phase phase) noexcept nogil
    cdef bint is_repeated_by(self, Phase phase) noexcept nogil
    cdef bint is_approached_by(self, WellPhase well) noexcept nogil
