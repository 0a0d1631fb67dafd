from .population cimport Population


cdef class Particles(Population):
    cdef double[:, ::1] memories  # each agent's best point
    cdef double[::1] memory_costs
