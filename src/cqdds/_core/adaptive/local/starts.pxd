from ..search cimport Search


cdef class LocalSearch(Search):
    cdef double[::1] given  # the start, where it is not drawn
    cdef Py_ssize_t is_given

    cdef void plan_start(self) noexcept nogil
    cdef Py_ssize_t draw_count(self) noexcept nogil
    cdef void draw(self, double* x) noexcept nogil
    cdef bint draws_again(self, Py_ssize_t rounds) noexcept nogil
    cdef bint wakes_idle(self) noexcept nogil
    cdef void redraw_some(self, double* x, bint moves_reals) noexcept nogil
    cdef double redrawn(self, Py_ssize_t j, bint by_decade) noexcept nogil
    cdef double reach(self) noexcept nogil

    cdef inline bint is_explorer(self) noexcept nogil:
        """Every fifth starts from a single draw and finishes, to find lesser minima."""
        return not self.is_polish and self.turn % 5 == 3
