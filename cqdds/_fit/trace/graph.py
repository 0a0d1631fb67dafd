"""A graph of elementwise operations, in which equal subexpressions are one node.

Python's operators build nodes, so formulas can be written as they are for arrays. A
comparison gives 1 or 0. No simplification here changes a value, even for NaN or infinity.
"""

from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

# The operations that are applied at once to constants. IEEE 754 defines their results
# exactly, so NumPy's are the same as the tape's.
_FOLDED: dict[str, Callable[..., Any]] = {
    name: getattr(np, name)
    for name in ("add", "subtract", "multiply", "divide", "less", "equal", "where")
}
_COMMUTATIVE = {"add", "multiply", "equal"}
_INDEX = attrgetter("index")


class NotCompilable(Exception):
    """Its message says what prevents it, and can follow "because of"."""


class Node:
    """One value in a graph.

    Attributes:
        operation: One of the tape's operations, or "parameter", "input" or "constant".
        operands: The nodes that it is computed from.
        payload: The index of a parameter or an input, or the value of a constant.
        index: Its position in the graph, which is after those of its operands.
        is_vector: It has a value for each data point, and not one for all.
        parameters: A bit for each parameter that it depends on.
    """

    __slots__ = (
        *("graph", "operation", "operands", "payload"),
        *("index", "is_vector", "parameters"),
    )

    def __init__(
        self, graph: "Graph", operation: str, operands: tuple["Node", ...], payload: Any
    ) -> None:
        self.graph, self.operation, self.operands = graph, operation, operands
        self.payload, self.index = payload, len(graph.nodes)
        self.is_vector: bool = operation == "input" or type(payload) is np.ndarray
        self.parameters: int = 1 << payload if operation == "parameter" else 0
        for operand in operands:
            self.is_vector |= operand.is_vector
            self.parameters |= operand.parameters

    @property
    def number(self) -> float | None:
        """Its value, if it is a constant and the same at every point."""
        return self.payload if type(self.payload) is float else None

    def apply(self, operation: str, *others: "Operand") -> "Node":
        return self.graph.apply(operation, self, *others)

    def where(self, chosen: "Operand", other: "Operand") -> "Node":
        """`chosen` where this is not 0, and `other` elsewhere."""
        return self.graph.apply("where", self, chosen, other)

    def __add__(self, other: "Operand") -> "Node":
        return self.graph.apply("add", self, other)

    def __sub__(self, other: "Operand") -> "Node":
        return self.graph.apply("subtract", self, other)

    def __rsub__(self, other: float) -> "Node":
        return self.graph.apply("subtract", other, self)

    def __mul__(self, other: "Operand") -> "Node":
        return self.graph.apply("multiply", self, other)

    def __truediv__(self, other: "Operand") -> "Node":
        return self.graph.apply("divide", self, other)

    def __rtruediv__(self, other: float) -> "Node":
        return self.graph.apply("divide", other, self)

    def __neg__(self) -> "Node":
        return self.graph.apply("multiply", self, -1.0)

    def __abs__(self) -> "Node":
        return self.graph.apply("copysign", self, 1.0)

    def __lt__(self, other: "Operand") -> "Node":
        return self.graph.apply("less", self, other)

    def __le__(self, other: "Operand") -> "Node":
        return self.graph.apply("less_equal", self, other)

    def __gt__(self, other: "Operand") -> "Node":
        return self.graph.apply("less", other, self)

    def __ge__(self, other: "Operand") -> "Node":
        return self.graph.apply("less_equal", other, self)

    def is_zero(self) -> "Node":
        return self.graph.apply("equal", self, 0.0)

    def is_nonzero(self) -> "Node":
        return self.is_zero().is_zero()

    __radd__, __rmul__ = __add__, __mul__


Operand = Node | float


class Graph:
    """`nodes` maps a description of each node to that node, in the order of creation.

    Two graphs hold the same operations and constants if those descriptions are equal.
    """

    def __init__(self) -> None:
        self.nodes: dict[tuple[Any, ...], Node] = {}

    def parameter(self, index: int) -> Node:
        return self._node(("parameter", index), (), index)

    def input(self, index: int) -> Node:
        """An array that differs from curve to curve, such as the data."""
        return self._node(("input", index), (), index)

    def constant(self, value: Any) -> Node:
        """A number, or a copy of an array that broadcasts to the model's shape."""
        if type(value) is not float:
            array = np.array(value, float, order="C")
            content = array.tobytes()
            if not content or content[8:] != content[:-8]:  # its elements differ
                return self._node(("constant", array.shape, content), (), array)
            value = array.item(0)
        return self._node(("constant", value.hex()), (), value)

    def apply(self, operation: str, *operands: Operand) -> Node:
        nodes = [n if isinstance(n, Node) else self.constant(n) for n in operands]
        if operation in _COMMUTATIVE and _comes_first(nodes[1], nodes[0]):
            nodes.reverse()
        if operation in _FOLDED and (simpler := self._simplified(operation, nodes)):
            return simpler
        return self._node((operation, *map(_INDEX, nodes)), tuple(nodes), None)

    def _simplified(self, operation: str, nodes: list[Node]) -> Node | None:
        first, second = nodes[0], nodes[1]
        if operation == "where" and first.number is not None:
            return second if first.number else nodes[2]
        if second.operation != "constant":
            return None
        if operation in ("multiply", "divide") and second.number == 1:
            return first
        if first.operation == nodes[-1].operation == "constant":
            with np.errstate(all="ignore"):
                return self.constant(_FOLDED[operation](*[n.payload for n in nodes]))
        return None

    def _node(
        self, key: tuple[Any, ...], operands: tuple[Node, ...], payload: Any
    ) -> Node:
        if (node := self.nodes.get(key)) is None:
            node = self.nodes[key] = Node(self, key[0], operands, payload)
        return node


def _comes_first(node: Node, other: Node) -> bool:
    """The order of commutative operands: vectors, then scalars, and last a number."""
    if node.is_vector != other.is_vector:
        return node.is_vector
    if (is_number := type(node.payload) is float) != (type(other.payload) is float):
        return not is_number
    return node.index < other.index


def ancestors(results: Iterable[Node]) -> list[Node]:
    """These nodes and all that they are computed from, with operands first."""
    waiting = list(results)
    found = {}
    while waiting:
        node = waiting.pop()
        if node.index not in found:
            found[node.index] = node
            waiting += node.operands
    return [found[index] for index in sorted(found)]


def rebuilt(
    results: Sequence[Node], graph: Graph, leaf: Callable[[Node], Node]
) -> list[Node]:
    """The same operations in `graph`, on `leaf(node)` for each node without operands."""
    new: dict[Node, Node] = {}
    for node in ancestors(results):
        operands = [new[operand] for operand in node.operands]
        new[node] = graph.apply(node.operation, *operands) if operands else leaf(node)
    return [new[node] for node in results]
