from ..search cimport CubeSearch
from .lagrangian cimport Lagrangian
from .settling cimport Settling
from .shape cimport Shape
from .survey cimport Survey
from .well_step cimport WellStep


cdef struct Rates:
    double one   # for the evolution path
    double many  # for the ranked steps
    double path  # at which that path fades


cdef class Cmaes(CubeSearch):
    cdef WellStep step
    cdef Shape shape
    cdef Settling settling
    cdef Survey survey
    cdef Lagrangian lagrangian  # None without constraints
    cdef Py_ssize_t residuals

    # The distribution: centre + spreads * shape(z), mirrored into the cube.
    cdef Py_ssize_t size, usual_size
    cdef double[::1] centre, spreads
    cdef double[::1] size_path, spread_path, shape_path

    # An integer's spread is held above its floor, or it would soon stop changing.
    cdef double[::1] floors
    cdef Py_ssize_t holds_floors

    # One generation. y has a further row, for `shape_path`.
    cdef double[:, ::1] z, y
    cdef double[::1] repairs  # the squared length of the move into the polytope
    cdef double[::1] merits, row_weights, shift, growth
    cdef Py_ssize_t[::1] order, spare

    # Derived from `size`.
    cdef Py_ssize_t weighted_size
    cdef double[::1] weights
    cdef double gain, size_rate, size_damping, negative_share
    cdef Rates shape_rates, spread_rates

    cdef void start(
        self, bint is_at_record, double spread, double size, double to_beat
    ) noexcept nogil
    cdef void hold_wide(self, double length) noexcept nogil
    cdef void place(self, Py_ssize_t row) noexcept nogil
    cdef void rate(self) noexcept nogil
    cdef Py_ssize_t update(self) noexcept nogil
    cdef bint is_approaching_record(self) noexcept nogil
    cdef double exact_record(self) noexcept nogil
    cdef double record_to_beat(self) noexcept nogil
    cdef void shrink_to_fit(self, double remaining) noexcept nogil
    cdef void weigh(self) noexcept nogil
    cdef double move_centre(self) noexcept nogil
    cdef bint learn_spreads(self, double overall_growth, double pace) noexcept nogil
    cdef double limit_spreads(self) noexcept nogil
