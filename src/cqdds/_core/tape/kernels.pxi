"""The loops of the operations, and the inner products of their results.

Every row of numbers is a whole number of blocks, and a block is as long as the widest
vector, so that no loop has a remainder. A truth value is 1 or 0.
"""

from libc.math cimport copysign, fabs, sqrt
from libc.stdint cimport uintptr_t

from cqdds._core.inline.rows cimport Unshared

cdef extern from *:
    """
    #if defined(__GNUC__)
    #define CQDDS_FLATTENED __attribute__((flatten)) void
    #else
    #define CQDDS_FLATTENED void
    #endif
    """
    # The result of a function whose calls are all inlined, so that its loops vectorise.
    ctypedef void Flattened "CQDDS_FLATTENED"

cdef enum:
    BLOCK = 8
    HALF_BLOCK = 4
    MAX_POINTS = 128  # in one call of a kernel. Twenty such rows fit in the nearest cache
    MAX_PENDING = 32  # the most inner products that wait for their totals

# The operations, in the order of `OPERATIONS`. In those whose names have SCALAR on one
# side, that operand is a single number.
cdef enum:
    ADD, SUBTRACT, MULTIPLY, DIVIDE
    ADD_SCALAR, SUBTRACT_SCALAR, MULTIPLY_SCALAR, DIVIDE_SCALAR
    SCALAR_SUBTRACT, SCALAR_DIVIDE, FILL, COPY
    LESS, LESS_EQUAL, EQUAL, WHERE, MAXIMUM, MINIMUM, COPYSIGN
    SQRT, EXP, EXPM1, LOG, LOG1P, POWER, SIN, COS, ARCTAN, SMALL_ERF, ERFC

TILE = MAX_POINTS
OPERATIONS = (
    "add subtract multiply divide "
    "add_scalar subtract_scalar multiply_scalar divide_scalar "
    "scalar_subtract scalar_divide fill copy "
    "less less_equal equal where maximum minimum copysign "
    "sqrt exp expm1 log log1p power sin cos arctan small_erf erfc"
).split()


cdef double* aligned(double* memory) noexcept nogil:
    """The first address from here at which a block does not straddle two cache lines."""
    cdef uintptr_t line = BLOCK * sizeof(double)
    return <double*>((<uintptr_t>memory + line - 1) // line * line)


cdef inline void apply_simple(
    int operation, Unshared out, const double* a, const double* b, const double* c,
    Py_ssize_t blocks,
) noexcept nogil:
    """Apply an operation that the processor has an instruction or two for."""
    cdef Py_ssize_t i, n = BLOCK * blocks
    cdef double first = a[0], second = b[0], chosen, other
    if operation == ADD:
        for i in range(n):
            out[i] = a[i] + b[i]
    elif operation == SUBTRACT:
        for i in range(n):
            out[i] = a[i] - b[i]
    elif operation == MULTIPLY:
        for i in range(n):
            out[i] = a[i] * b[i]
    elif operation == DIVIDE:
        for i in range(n):
            out[i] = a[i] / b[i]
    elif operation == ADD_SCALAR:
        for i in range(n):
            out[i] = a[i] + second
    elif operation == SUBTRACT_SCALAR:
        for i in range(n):
            out[i] = a[i] - second
    elif operation == MULTIPLY_SCALAR:
        for i in range(n):
            out[i] = a[i] * second
    elif operation == DIVIDE_SCALAR:
        for i in range(n):
            out[i] = a[i] / second
    elif operation == SCALAR_SUBTRACT:
        for i in range(n):
            out[i] = first - b[i]
    elif operation == SCALAR_DIVIDE:
        for i in range(n):
            out[i] = first / b[i]
    elif operation == FILL:
        for i in range(n):
            out[i] = first
    elif operation == COPY:
        for i in range(n):
            out[i] = a[i]
    elif operation == LESS:
        for i in range(n):
            out[i] = 1.0 if a[i] < b[i] else 0.0
    elif operation == LESS_EQUAL:
        for i in range(n):
            out[i] = 1.0 if a[i] <= b[i] else 0.0
    elif operation == EQUAL:
        for i in range(n):
            out[i] = 1.0 if a[i] == b[i] else 0.0
    elif operation == WHERE:
        for i in range(n):
            chosen, other = b[i], c[i]
            out[i] = chosen if a[i] != 0 else other
    elif operation == MAXIMUM:  # NaN in either operand gives NaN, as in NumPy
        for i in range(n):
            chosen = a[i] if a[i] > b[i] else b[i]
            out[i] = chosen if a[i] == a[i] else a[i]
    elif operation == MINIMUM:
        for i in range(n):
            chosen = a[i] if a[i] < b[i] else b[i]
            out[i] = chosen if a[i] == a[i] else a[i]
    elif operation == COPYSIGN:
        for i in range(n):
            out[i] = copysign(fabs(a[i]), b[i])
    elif operation == SQRT:
        for i in range(n):
            out[i] = sqrt(a[i])


cdef Flattened apply_function(
    int operation, Unshared out, const double* a, const double* b, Py_ssize_t blocks
) noexcept nogil:
    """Apply one of the elementary functions."""
    cdef Py_ssize_t i, n = BLOCK * blocks
    cdef double quarter_turns = 1.0 if operation == COS else 0.0
    cdef double[MAX_POINTS] doublings
    if operation == EXP:
        # In two loops the chains of dependent operations are shorter, and overlap more.
        for i in range(n):
            out[i] = reduced_exponent(a[i], &doublings[i])
        for i in range(n):
            out[i] = scaled_exp(out[i], doublings[i])
    elif operation == EXPM1:
        for i in range(n):
            out[i] = full_expm1(a[i])
    elif operation == LOG:
        for i in range(n):
            out[i] = full_log(a[i])
    elif operation == LOG1P:
        for i in range(n):
            out[i] = full_log1p(a[i])
    elif operation == POWER:
        for i in range(n):
            out[i] = full_power(a[i], b[i])
    elif operation == SIN or operation == COS:
        for i in range(n):
            out[i] = shifted_sin(a[i], quarter_turns)
    elif operation == ARCTAN:
        for i in range(n):
            out[i] = full_arctan(a[i])
    elif operation == SMALL_ERF:
        for i in range(n):
            out[i] = small_erf(a[i])
    elif operation == ERFC:
        for i in range(n):
            out[i] = full_erfc(a[i])


cdef inline double total_of_block(const double* block) noexcept nogil:
    cdef double[HALF_BLOCK] halves
    cdef Py_ssize_t k
    for k in range(HALF_BLOCK):
        halves[k] = block[k] + block[HALF_BLOCK + k]
    return (halves[0] + halves[2]) + (halves[1] + halves[3])


cdef inline void multiply_blocks(
    Unshared out, const double* u, const double* v, Py_ssize_t blocks
) noexcept nogil:
    """Write an inner product as a partial sum for each position in a block.

    Its bits then do not depend on the width of the vectors.
    """
    cdef double[BLOCK] sums
    cdef Py_ssize_t block, k
    for k in range(BLOCK):
        sums[k] = u[k] * v[k]
    for block in range(1, blocks):
        for k in range(BLOCK):
            sums[k] += u[BLOCK * block + k] * v[BLOCK * block + k]
    for k in range(BLOCK):
        out[k] = sums[k]


cdef inline double dot_of_blocks(
    const double* u, const double* v, Py_ssize_t blocks
) noexcept nogil:
    cdef double[BLOCK] sums
    multiply_blocks(sums, u, v, blocks)
    return total_of_block(sums)


cdef double block_squares(const double* row, Py_ssize_t stride) noexcept nogil:
    """The sum of the squares of a row of `stride` numbers, which fill whole blocks."""
    return dot_of_blocks(row, row, stride // BLOCK)


cdef double block_total(const double* row, Py_ssize_t stride) noexcept nogil:
    """The sum of a row of `stride` numbers, which fill whole blocks."""
    cdef double[BLOCK] sums
    cdef Py_ssize_t block, k
    for k in range(BLOCK):
        sums[k] = row[k]
    for block in range(1, stride // BLOCK):
        for k in range(BLOCK):
            sums[k] += row[BLOCK * block + k]
    return total_of_block(sums)


cdef void form_products(
    double* products, const double* rows, Py_ssize_t count, Py_ssize_t stride,
    const double* last,
) noexcept nogil:
    """Write the lower half of the matrix of the inner products of `count` such rows.

    Its final entry is instead the product of the row `last` with itself.
    """
    cdef const double* u
    cdef const double* v
    cdef double[MAX_PENDING * BLOCK] sums
    cdef Py_ssize_t[MAX_PENDING] targets
    cdef Py_ssize_t i, j, k, pending = 0, blocks = stride // BLOCK
    # A block's total is taken later, since reading it at once would wait for its store.
    for i in range(count):
        for j in range(i + 1):
            u = last if j == count - 1 else rows + i * stride
            v = last if j == count - 1 else rows + j * stride
            multiply_blocks(&sums[BLOCK * pending], u, v, blocks)
            targets[pending] = i * count + j
            pending += 1
            if pending == MAX_PENDING or j == count - 1:
                for k in range(pending):
                    products[targets[k]] = total_of_block(&sums[BLOCK * k])
                pending = 0


cdef void weigh_difference(
    double* out, const double* u, const double* v, const double* weights, double factor,
    Py_ssize_t size,
) noexcept nogil:
    """Write factor weights (u - v). It is 0 wherever the weight is, even for NaN."""
    cdef Py_ssize_t i
    cdef double entry
    for i in range(size):
        entry = (u[i] - v[i]) * weights[i] * factor
        out[i] = entry if weights[i] != 0 else 0.0
