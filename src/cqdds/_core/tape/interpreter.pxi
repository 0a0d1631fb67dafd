"""Runs a program of cqdds/_fit/trace/program.py, which also describes its memory.

The scalar instructions depend on the parameters alone, and run first. The others then run
on one tile of points after another, so that a long curve's registers stay in the cache.
"""

cimport cython
from libc.math cimport NAN

from cqdds._core.inline.rows cimport copy_row, padded

import numpy as np


@cython.final
cdef class Tape:
    """A program with a memory of its own. It serves one thread at a time."""

    def __init__(self, program) -> None:
        cdef const int[:, ::1] code = program.code
        cdef const double[::1] initial = program.memory
        self.scalar_count, self.count = program.scalar_count, code.shape[0]
        self.parameter_count = program.parameter_count
        self.input_count, self.output_count = program.input_count, program.output_count
        self.size, self.tile = program.size, program.tile
        self.stride = padded(self.size)
        self.guard, self.first_row = program.guard, program.first_row

        cdef double[::1] array = np.empty(initial.shape[0] + BLOCK)
        self.array = array
        self.memory = aligned(&array[0])
        copy_row(self.memory, &initial[0], initial.shape[0])
        self.outputs = self.memory + self.first_row + self.input_count * self.stride

        cdef bytearray instructions = bytearray(self.count * sizeof(Instruction))
        cdef Py_ssize_t i, k
        self.code, self.instructions = instructions, <Instruction*><char*>instructions
        for i in range(self.count):
            self.instructions[i].operation = code[i, 0]
            for k in range(4):
                self.instructions[i].places[k] = self.memory + code[i, k + 1]

    cdef void load(self, Py_ssize_t index, const double* values) noexcept nogil:
        """Set one of the inputs, which have a number for each point."""
        copy_row(self.memory + self.first_row + index * self.stride, values, self.size)

    cdef bint run(self, const double* parameters) noexcept nogil:
        """Compute the outputs. Return False, and leave them, if a guard fails."""
        cdef Py_ssize_t j, k, point = 0
        for j in range(self.parameter_count):
            for k in range(BLOCK):
                self.memory[BLOCK * j + k] = parameters[j]
        self.execute(0, self.scalar_count, 1)
        if self.memory[self.guard] == 0:
            return False
        while self.stride - point > self.tile:
            self.execute(self.scalar_count, self.count, self.tile // BLOCK)
            self.move_along_rows(self.tile)
            point += self.tile
        self.execute(self.scalar_count, self.count, (self.stride - point) // BLOCK)
        if point:
            self.move_along_rows(-point)
        for k in range(self.size, self.stride):
            for j in range(self.output_count):
                self.outputs[j * self.stride + k] = 0.0
        return True

    cdef void execute(
        self, Py_ssize_t begin, Py_ssize_t end, Py_ssize_t blocks
    ) noexcept nogil:
        """Run a range of the instructions on this many blocks."""
        cdef Py_ssize_t i
        cdef int operation
        cdef double** places
        for i in range(begin, end):
            operation = self.instructions[i].operation
            places = self.instructions[i].places
            if operation <= SQRT:
                apply_simple(
                    operation, places[0], places[1], places[2], places[3], blocks
                )
            else:
                apply_function(operation, places[0], places[1], places[2], blocks)

    cdef void move_along_rows(self, Py_ssize_t points) noexcept nogil:
        """Move the places in the rows to another tile. Those of the registers stay."""
        cdef const double* rows = self.memory + self.first_row
        cdef Py_ssize_t i, k
        for i in range(self.scalar_count, self.count):
            for k in range(4):
                if self.instructions[i].places[k] >= rows:
                    self.instructions[i].places[k] += points

    def evaluate(self, const double[:, ::1] points, const double[:, :, ::1] inputs=None):
        """The outputs for each row of `points`, and whether the guards hold there.

        `inputs` has the shape (points, inputs, size), and the outputs likewise. They are
        NaN where a guard fails.
        """
        cdef Py_ssize_t i, j, count = points.shape[0]
        cdef bint has_inputs = inputs is not None and (
            inputs.shape[0] == count
            and inputs.shape[1] == self.input_count
            and inputs.shape[2] == self.size
        )
        cdef bint needs_inputs = self.input_count > 0
        if points.shape[1] != self.parameter_count or has_inputs != needs_inputs:
            raise ValueError("the parameters or inputs do not match the tape's")
        results = np.full((count, self.output_count, self.size), NAN)
        are_valid = np.empty(count, bool)
        cdef double[:, :, ::1] out = results
        cdef unsigned char[::1] is_valid = are_valid.view(np.uint8)
        with nogil:
            for i in range(count):
                for j in range(self.input_count):
                    self.load(j, &inputs[i, j, 0])
                is_valid[i] = self.run(&points[i, 0])
                for j in range(self.output_count if is_valid[i] else 0):
                    copy_row(&out[i, j, 0], self.outputs + j * self.stride, self.size)
        return results, are_valid
