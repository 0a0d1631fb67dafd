"""A compiled model's tape, together with the data of a block of curves."""

cimport cython
from libc.math cimport NAN

from cqdds._core.inline.rows cimport copy_row, fill_row, padded
from cqdds._core.tape cimport Tape, aligned, block_squares, block_total, weigh_difference

import numpy as np


# An array of the caller's, with a row for each curve. A stride of 0 repeats one row.
cdef struct Table:
    const double* first
    Py_ssize_t stride


cdef Table table_of(const double[:, ::1] array) noexcept:
    return Table(&array[0, 0], array.shape[1] if array.shape[0] > 1 else 0)


cdef inline const double* row_of(Table table, Py_ssize_t row) noexcept nogil:
    return table.first + row * table.stride


@cython.final
cdef class BlockTape:
    """Twice the cost is the sum of squares of one output, or else the sum of the last."""

    cdef Tape tape
    cdef list inputs       # their arrays, which own the tables' rows
    cdef bytearray memory  # it holds `tables`
    cdef Table* tables
    cdef Py_ssize_t input_count
    cdef Py_ssize_t squared  # the index of that output, or -1

    def __init__(self, Tape tape, list inputs, Py_ssize_t squared) -> None:
        """Each input has a row for each curve, or one row for all."""
        cdef Py_ssize_t k
        self.tape, self.inputs, self.input_count = tape, inputs, len(inputs)
        self.squared = squared
        self.memory = bytearray(len(inputs) * sizeof(Table))
        self.tables = <Table*><char*>self.memory
        for k in range(self.input_count):
            self.tables[k] = table_of(inputs[k])
            tape.load(k, self.tables[k].first)

    cdef void select(self, Py_ssize_t row) noexcept nogil:
        """Give the tape one curve's data."""
        cdef Py_ssize_t k
        for k in range(self.input_count):
            if self.tables[k].stride:
                self.tape.load(k, row_of(self.tables[k], row))

    cdef inline double* output(self, Py_ssize_t k) noexcept nogil:
        return self.tape.outputs + k * self.tape.stride

    cdef double cost_at(self, const double* point) noexcept nogil:
        """Run the tape for the selected curve. The cost is NaN if a guard fails."""
        if not self.tape.run(point):
            return NAN
        if self.squared >= 0:
            return 0.5 * block_squares(self.output(self.squared), self.tape.stride)
        cdef const double* terms = self.output(self.tape.output_count - 1)
        return 0.5 * block_total(terms, self.tape.stride)

    def evaluate(
        self, const Py_ssize_t[::1] rows, const double[:, ::1] points,
        const double[:, :] values=None, double[:, ::1] out=None,
    ):
        """The cost of each curve at its point, which is NaN if a guard fails.

        `values` has a contiguous row for each of `rows`, which replaces the first input.
        `out` gets the first output.
        """
        cdef Py_ssize_t i
        cdef double[::1] costs = np.empty(len(rows))
        with nogil:
            for i in range(rows.shape[0]):
                self.select(rows[i])
                if values is not None:
                    self.tape.load(0, &values[i, 0])
                costs[i] = self.cost_at(&points[i, 0])
                if out is not None:
                    copy_row(&out[i, 0], self.output(0), self.tape.size)
        return costs.base


def half_squares(
    const Py_ssize_t[::1] rows, const double[:, ::1] curves, y, weights
):
    """The costs of plain least squares, which a tape would have to copy its inputs for.

    `curves` has the values for each of `rows`, or one constant.
    """
    cdef Table data = table_of(y), factors = table_of(weights)
    cdef Py_ssize_t i, size = y.shape[1], stride = padded(size)
    cdef double[::1] costs = np.empty(len(rows))
    cdef double[::1] memory = np.zeros(2 * stride + padded(1))
    cdef double* residuals = aligned(&memory[0])
    cdef const double* values = residuals + stride
    with nogil:
        for i in range(rows.shape[0]):
            if curves.shape[1] == size:
                values = &curves[i, 0]
            else:
                fill_row(residuals + stride, curves[i, 0], size)
            weigh_difference(
                residuals, values, row_of(data, rows[i]), row_of(factors, rows[i]), 1.0,
                size,
            )
            costs[i] = 0.5 * block_squares(residuals, stride)
    return costs.base
