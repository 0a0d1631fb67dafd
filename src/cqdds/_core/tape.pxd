"""What the descents of `batch` need of a tape. See tape/interpreter.pxi."""

cimport cython


cdef struct Instruction:
    int operation
    double* places[4]  # of its result and three operands, for the current tile


@cython.final
cdef class Tape:
    cdef readonly Py_ssize_t size  # the number of points
    cdef Py_ssize_t stride         # that number, rounded up to a whole number of blocks
    cdef Py_ssize_t output_count
    cdef double* outputs           # a row of `stride` numbers for each, padded with zeros

    cdef void load(self, Py_ssize_t index, const double* values) noexcept nogil
    cdef bint run(self, const double* parameters) noexcept nogil

    # The rest is private to `tape`.
    cdef object code, array  # they own `instructions` and `memory`
    cdef Instruction* instructions
    cdef double* memory
    cdef Py_ssize_t parameter_count, input_count
    cdef Py_ssize_t scalar_count, count  # of the scalar instructions, and of all
    cdef Py_ssize_t tile                 # the most points that a register holds
    cdef Py_ssize_t guard, first_row     # offsets into the memory

    cdef void execute(
        self, Py_ssize_t begin, Py_ssize_t end, Py_ssize_t blocks
    ) noexcept nogil
    cdef void move_along_rows(self, Py_ssize_t points) noexcept nogil


# See tape/kernels.pxi.
cdef double* aligned(double* memory) noexcept nogil
cdef void form_products(
    double* products, const double* rows, Py_ssize_t count, Py_ssize_t stride,
    const double* last,
) noexcept nogil
cdef double block_squares(const double* row, Py_ssize_t stride) noexcept nogil
cdef double block_total(const double* row, Py_ssize_t stride) noexcept nogil
cdef void weigh_difference(
    double* out, const double* u, const double* v, const double* weights, double factor,
    Py_ssize_t size,
) noexcept nogil
