from .descent cimport Descent


cdef class LineDescent(Descent):
    # The line search's bracket about the lowest trial: lengths and their merits.
    cdef double shorter, shorter_merit, longer, longer_merit, middle, middle_merit

    cdef void guess_diagonal(self) noexcept nogil
    cdef bint finish_change(self) noexcept nogil
    cdef double next_length(self) noexcept nogil
