"""Turns nodes of a graph into the instructions and the memory of a `Tape`.

The memory is one array of doubles, in three parts.

1. A block of 8 for each scalar, which holds 8 copies of it. The parameters come first.
2. Registers, which hold one tile of an intermediate vector. Each is used again once the
   last instruction that reads it has run.
3. Rows, which hold all the points: the inputs, the outputs, and then constant vectors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqdds._base.checks import Floats
from cqdds._core.tape import OPERATIONS, TILE
from cqdds._fit.trace.graph import Node, NotCompilable, ancestors

# The length of the widest vector of any instruction set.
_BLOCK = 8

# The most doubles in a tape's memory, whose offsets have 32 bits.
_MAX_MEMORY = 2**31 - 1

_CODES = {name: code for code, name in enumerate(OPERATIONS)}


class Program(NamedTuple):
    code: NDArray[np.int32]  # a row for each instruction: operation, result, 3 operands
    memory: Floats  # its initial contents
    scalar_count: int  # of the instructions, which come first
    parameter_count: int
    input_count: int
    output_count: int
    size: int  # the number of points
    tile: int
    guard: int  # the offset of a scalar that is 0 if the program does not apply
    first_row: int  # the offset of the third part of the memory


def assemble(
    outputs: Sequence[Node],
    guard: Node,
    parameter_count: int,
    input_count: int,
    size: int,
) -> Program:
    """The program for `size` points, which is the length of every constant vector."""
    stride = -(-size // _BLOCK) * _BLOCK
    nodes = ancestors([*outputs, guard])
    assembler = _Assembler(parameter_count, input_count + len(outputs), stride)
    for node in nodes:
        if not node.is_vector:
            assembler.add_scalar(node)
    scalar_count = len(assembler.code)
    assembler.add_vectors(
        [node for node in nodes if node.is_vector], outputs, input_count
    )

    # Now that the second part's length is known, the rows get their offsets.
    first_row = assembler.length
    if first_row + assembler.row_count * stride > _MAX_MEMORY:
        raise NotCompilable("the length of the curve")
    code = np.array(assembler.code, np.int32)
    code = np.where(code < 0, first_row + ~code * stride, code)
    memory = np.zeros(first_row + assembler.row_count * stride)
    for offset, length, number in assembler.numbers:
        memory[offset : offset + length] = number
    rows = memory[first_row:].reshape(-1, stride)
    for row, array in assembler.arrays.items():
        rows[row, :size] = array
        rows[row, size:] = rows[row, size - 1]
    return Program(
        *(code, memory, scalar_count, parameter_count, input_count, len(outputs)),
        *(size, assembler.tile, assembler.places[guard], first_row),
    )


class _Assembler:
    """A place is an offset into the first two parts of the memory, or ~k for row k."""

    def __init__(self, parameter_count: int, row_count: int, stride: int) -> None:
        self.code: list[tuple[int, ...]] = []
        self.places: dict[Node, int] = {}
        self.length = _BLOCK * parameter_count  # of the first two parts, so far
        self.row_count = row_count
        self.tile = min(TILE, stride)
        self.numbers: list[tuple[int, int, float]] = []  # offset, length and value
        self.arrays: dict[int, Floats] = {}  # by row
        self._free_registers: list[int] = []
        self._filled: dict[Node, int] = {}  # registers that always hold one number

    def add_scalar(self, node: Node) -> None:
        if node.operation == "parameter":
            self.places[node] = _BLOCK * node.payload
            return
        place = self.places[node] = self._allocate(_BLOCK)
        if node.operation == "constant":
            self.numbers.append((place, _BLOCK, node.payload))
        else:
            self._emit(node.operation, place, *[self.places[n] for n in node.operands])

    def add_vectors(
        self, nodes: list[Node], outputs: Sequence[Node], input_count: int
    ) -> None:
        last_reader = {operand: node for node in nodes for operand in node.operands}
        rows = {node: ~(input_count + k) for k, node in enumerate(outputs)}
        for node in nodes:
            if node.operation == "input":
                self.places[node] = ~node.payload
            elif node.operation == "constant":
                self.places[node] = ~self.row_count
                self.arrays[self.row_count] = node.payload
                self.row_count += 1
            else:
                self.places[node] = rows[node] if node in rows else self._register()
                self._emit_vector(node)
                for operand in dict.fromkeys(node.operands):
                    is_in_register = operand.is_vector and self.places[operand] >= 0
                    if is_in_register and last_reader[operand] is node:
                        self._free_registers.append(self.places[operand])
        for k, node in enumerate(outputs, input_count):
            if self.places[node] != ~k:
                self._emit("copy" if node.is_vector else "fill", ~k, self.places[node])

    def _emit_vector(self, node: Node) -> None:
        name, operands = node.operation, node.operands
        places = [self.places[operand] for operand in operands]
        borrowed = []
        if not operands[-1].is_vector and f"{name}_scalar" in _CODES:
            name = f"{name}_scalar"
        elif not operands[0].is_vector and f"scalar_{name}" in _CODES:
            name = f"scalar_{name}"
        else:
            for k, operand in enumerate(operands):
                if operand.number is not None:
                    places[k] = self._register_of_number(operand)
                elif not operand.is_vector:
                    borrowed.append(self._register())
                    self._emit("fill", borrowed[-1], places[k])
                    places[k] = borrowed[-1]
        self._emit(name, self.places[node], *places)
        self._free_registers += borrowed

    def _register_of_number(self, node: Node) -> int:
        if node not in self._filled:
            self._filled[node] = self._allocate(self.tile)
            self.numbers.append((self._filled[node], self.tile, node.payload))
        return self._filled[node]

    def _register(self) -> int:
        free = self._free_registers
        return free.pop() if free else self._allocate(self.tile)

    def _allocate(self, length: int) -> int:
        self.length += length
        return self.length - length

    def _emit(self, name: str, result: int, a: int, b: int = 0, c: int = 0) -> None:
        self.code.append((_CODES[name], result, a, b, c))
