"""Stand-ins for numbers and arrays, which record what NumPy does with them.

A tracer holds a node of a graph and the value that a plain call would have in its place.
NumPy hands it every operation through `__array_ufunc__` and `__array_function__`. It lets
NumPy compute the value, and adds the operation to the graph.

Nothing is raised at an operation that cannot be recorded, since the model might catch the
exception and carry on differently. The recording notes the obstacle and ends, and the
call goes on with plain values. From the end of its recording a tracer behaves as its
value, so one that the model has kept, as in a log, does no harm.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cqdds._fit.trace.graph import Graph, Node, ancestors, rebuilt
from cqdds._fit.trace.operations import FORMULAS, LOGICAL_FORMULAS

# A longer graph comes from a loop in Python, and would take too long to differentiate.
_MAX_NODES = 5000
# The types of the constants. Subclasses of arrays, such as masked ones, have other rules.
_PLAIN_TYPES = (float, int, bool, np.ndarray, list, tuple)
# The types of the results. Small integers, as in 2 * (x > edge), are exact as doubles.
_DTYPES = set(map(np.dtype, (float, bool, np.int64)))
# Functions that only move the elements of their first argument.
_REARRANGEMENTS = {"ravel", "reshape", "squeeze", "transpose", "flip", "copy", "real"}
# Functions that look only at the shapes and types of their arguments.
_INSPECTIONS = {
    *("shape", "ndim", "size", "iscomplexobj", "isrealobj", "result_type"),
    *("zeros_like", "ones_like", "empty_like"),
}
# Functions that return their argument if it is a single number.
_REDUCTIONS = {"any", "all", "sum", "min", "max", "amin", "amax"}


class Recording:
    """One call of a model.

    Attributes:
        guard: A scalar that is 1 for parameters that take the same branches as this call.
        obstacle: What could not be recorded, or None.
    """

    def __init__(self, graph: Graph | None = None) -> None:
        self.graph = graph or Graph()
        self.guard = self.graph.constant(1.0)
        self.obstacle: str | None = None
        self.is_open = True

    def refuse(self, obstacle: str) -> None:
        if self.is_open:
            self.obstacle, self.is_open = obstacle, False

    def node_of(self, operand: Any) -> Node | None:
        """The node of a tracer or a constant. Any other operand ends the recording."""
        if type(operand) is Tracer and operand._recording is self:
            return operand._node
        if type(operand) in (float, int):
            return self.graph.constant(float(operand))
        value = plain(operand)
        if type(value) not in _PLAIN_TYPES and not isinstance(value, np.generic):
            self.refuse(f"an operand of type {type(value).__name__}")
        elif (
            type(value) in (list, tuple) and next(_tracers_in(operand), None) is not None
        ):
            self.refuse("a list of values that depend on the parameters")
        elif (array := np.asarray(value)).dtype.kind in "biuf":
            return self.graph.constant(array)
        else:
            self.refuse(f"numbers of type {array.dtype}")
        return None

    def record(self, value: Any, formula: Callable[..., Node], *operands: Any) -> Any:
        """A tracer for the formula's result, whose plain `value` is known."""
        nodes = list(map(self.node_of, operands))
        if value.dtype not in _DTYPES:
            self.refuse(f"numbers of type {value.dtype}")
        if len(self.graph.nodes) > _MAX_NODES:
            self.refuse(f"more than {_MAX_NODES:,} operations")
        return Tracer(self, formula(*nodes), value) if self.is_open else value


def plain(item: Any) -> Any:
    """The item with values in the place of tracers, also inside lists and tuples."""
    if type(item) is Tracer:
        return item._value
    return type(item)(map(plain, item)) if type(item) in (list, tuple) else item


def is_recorded(item: Any) -> bool:
    """Whether it is a tracer whose recording is open."""
    return type(item) is Tracer and item._recording.is_open


def _tracers_in(item: Any) -> Iterator["Tracer"]:
    """Those whose recording is open, also inside lists and tuples."""
    if is_recorded(item):
        yield item
    elif type(item) in (list, tuple):
        for each in item:
            yield from _tracers_in(each)


def _unrecorded(
    obstacle: str, function: Callable[..., Any], /, *args: Any, **kw: Any
) -> Any:
    """Call a function on plain values, and end the recording of any tracer among them."""
    for tracer in _tracers_in((args, tuple(kw.values()))):
        tracer._recording.refuse(obstacle)
    return function(*plain(args), **{key: plain(item) for key, item in kw.items()})


def _operator(ufunc: np.ufunc, python: Callable[..., Any]) -> tuple[Any, Any, Any]:
    """The methods for a binary operator: forward, reflected and in place."""

    name = ufunc.__name__
    is_known = name in FORMULAS or name in LOGICAL_FORMULAS

    def forward(left: Any, right: Any) -> Any:
        tracer = left if is_recorded(left) else right
        if not (is_known and is_recorded(tracer)):
            return _unrecorded(f"numpy.{name}", python, left, right)
        value = python(plain(left), plain(right))
        return _applied(tracer._recording, name, value, (left, right))

    def reflected(self: "Tracer", other: Any) -> Any:
        return forward(other, self)

    def in_place(self: "Tracer", other: Any) -> Any:
        if type(self._value) is np.ndarray:
            return ufunc(self, other, out=(self,))
        return forward(self, other)

    return forward, reflected, in_place


def _applied(
    recording: Recording, name: str, value: Any, operands: tuple[Any, ...]
) -> Any:
    """Record the universal function that has given this value."""
    formula = FORMULAS.get(name)
    if type(value) is not np.ndarray and not isinstance(value, np.generic):
        recording.refuse(f"a result of type {type(value).__name__}")
        return value
    if value.dtype.kind == "b":
        formula = LOGICAL_FORMULAS.get(name, formula)
    if formula is None or (name == "reciprocal" and value.dtype != float):
        recording.refuse(f"the function {name}")
        return value
    return recording.record(value, formula, *operands)


def _conversion(obstacle: str, function: Callable[..., Any]) -> Any:
    """A method whose result the graph cannot follow."""

    def method(self: "Tracer", *args: Any, **keywords: Any) -> Any:
        return _unrecorded(obstacle, function, self, *args, **keywords)

    return method


class Tracer:
    __slots__ = ("_node", "_recording", "_value")

    def __init__(self, recording: Recording, node: Node, value: Any) -> None:
        self._recording, self._node, self._value = recording, node, value

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """`isinstance` asks this, so a model's tests of type go as in a plain call."""
        return type(self._value)

    def __bool__(self) -> bool:
        """A branch in Python. The graph holds for as long as it goes the same way."""
        truth, recording = bool(self._value), self._recording
        if self._node.is_vector:
            recording.refuse("a branch on a value that depends on x and the parameters")
        elif recording.is_open:
            holds = self._node if truth else self._node.is_zero()
            recording.guard = recording.guard.where(holds, 0.0)
        return truth

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any
    ) -> Any:
        name, [target, *_] = ufunc.__name__, keywords.get("out", [None])
        is_simple = (
            method == "__call__" and ufunc.nout == 1 and keywords.keys() <= {"out"}
        )
        tracer = next(filter(is_recorded, inputs), None)
        if not is_simple or tracer is None:
            obstacle = (
                f"{name}.{method}" if method != "__call__" else f"this use of {name}"
            )
            return _unrecorded(obstacle, getattr(ufunc, method), *inputs, **keywords)
        result = _applied(tracer._recording, name, ufunc(*map(plain, inputs)), inputs)
        if target is None:
            return result
        np.copyto(plain(target), plain(result))
        if type(result) is not Tracer:
            return target
        if plain(target).dtype != result.dtype or type(plain(target)) is not np.ndarray:
            result._recording.refuse(f"an output of type {plain(target).dtype}")
            return target
        if type(target) is Tracer:
            target._node = result._node
            return target
        # In `total += term`, the name now gets a tracer. If the array itself is used
        # again, the graph gets a constant that depends on the parameters, and `model`
        # notices that.
        return Tracer(result._recording, result._node, target)

    def __array_function__(
        self, function: Callable[..., Any], types: Any, args: Any, keywords: Any
    ) -> Any:
        name, first = function.__name__, args[0] if args else None
        is_only_first = next(_tracers_in((args[1:], [*keywords.values()])), None) is None
        if name in _INSPECTIONS:
            return function(*plain(args), **{k: plain(v) for k, v in keywords.items()})
        if self._recording.is_open and first is self and is_only_first:
            if name in _REARRANGEMENTS:
                return self._rearranged(lambda a: function(a, *args[1:], **keywords))
            if name in _REDUCTIONS and len(args) == 1 and not keywords and not self.ndim:
                formula = (
                    Node.is_nonzero if name in ("any", "all") else FORMULAS["positive"]
                )
                return self._recording.record(function(self._value), formula, self)
        if self._recording.is_open and not keywords:
            if name == "where" and len(args) == 3:
                return self._recording.record(function(*plain(args)), Node.where, *args)
            if name == "clip" and len(args) == 3:
                raised = args[0] if args[1] is None else np.maximum(args[0], args[1])
                return +raised if args[2] is None else np.minimum(raised, args[2])
            if name == "diff" and len(args) == 1 and self.dtype == float:
                return self[..., 1:] - self[..., :-1]
            if name == "sinc":
                angle = np.pi * np.where(self == 0, 1e-20, self)
                return np.sin(angle) / angle
        return _unrecorded(f"numpy.{name}", function, *args, **keywords)

    def _rearranged(self, move: Callable[[Any], Any]) -> Any:
        """Apply a function that only selects or moves elements.

        That commutes with elementwise operations, so it is applied to the constants.
        """
        value, shape, graph = move(self._value), self.shape, self._recording.graph
        if not self._recording.is_open:
            return value
        if any(node.operation == "input" for node in ancestors([self._node])):
            # An input runs along the last axis, and must still do so.
            points = np.arange(shape[-1])
            moved_points = move(np.broadcast_to(points, shape).copy())
            if value.shape[-1:] != points.shape or (moved_points != points).any():
                self._recording.refuse("indexing of an x that differs between curves")
                return value

        def moved(leaf: Node) -> Node:
            if leaf.operation != "constant" or not leaf.is_vector:
                return leaf
            return graph.constant(move(np.broadcast_to(leaf.payload, shape).copy()))

        # The value is copied, so that a later assignment changes one tracer alone.
        [node] = rebuilt([self._node], graph, moved)
        return Tracer(self._recording, node, value.copy())

    def __getitem__(self, index: Any) -> Any:
        if next(_tracers_in(index), None) is not None:
            obstacle = "an index that depends on the parameters"
            return _unrecorded(obstacle, operator.getitem, self, index)
        return self._rearranged(lambda array: array[plain(index)])

    def __setitem__(self, index: Any, item: Any) -> None:
        """Setting some elements to one number is a `where`."""
        is_mask = (
            type(index) is Tracer and index.dtype == bool and index.shape == self.shape
        )
        is_fixed = next(_tracers_in(index), None) is None
        is_simple = (is_mask or is_fixed) and np.ndim(item) == 0 and self.dtype == float
        if not (is_simple and self._recording.is_open):
            _unrecorded("an assignment to elements", operator.setitem, self, index, item)
            return
        mask = index
        if not is_mask:
            mask = np.zeros(self.shape, bool)
            mask[plain(index)] = True
        result = self._recording.record(self._value, Node.where, mask, item, self)
        self._value[plain(index)] = plain(item)
        if type(result) is Tracer:
            self._node = result._node

    def __getattr__(self, name: str) -> Any:
        if name in Tracer.__slots__ or name.startswith("__array"):
            raise AttributeError(name)  # NumPy would read the value through these
        attribute = getattr(self._value, name)
        if name in ("shape", "ndim", "size", "dtype") or not self._recording.is_open:
            return attribute
        if name in ("real", "T"):
            return self._rearranged(operator.attrgetter(name))
        if name in _REARRANGEMENTS or name == "flatten":
            return lambda *args, **keywords: self._rearranged(
                operator.methodcaller(name, *args, **keywords)
            )
        if name in _REDUCTIONS or name == "clip":
            return lambda *args, **keywords: getattr(np, name)(self, *args, **keywords)
        self._recording.refuse(f"the attribute .{name}")
        return attribute

    def __len__(self) -> int:
        return len(self._value)

    def __iter__(self) -> Iterator[Any]:
        if self.ndim > 1:
            return (self[k] for k in range(len(self)))
        elements: Iterator[Any] = _unrecorded("a loop over an array", iter, self)
        return elements

    def __index__(self) -> int:
        """NumPy 1 tries this on any exponent, so a TypeError here ends no recording."""
        index = operator.index(self._value)
        self._recording.refuse("a conversion to an index")
        return index

    def __copy__(self) -> Any:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()

    def __neg__(self) -> Any:
        return np.negative(self)

    def __pos__(self) -> Any:
        return np.positive(self)

    def __abs__(self) -> Any:
        return np.absolute(self)

    def __invert__(self) -> Any:
        return np.invert(self)

    __add__, __radd__, __iadd__ = _operator(np.add, operator.add)
    __sub__, __rsub__, __isub__ = _operator(np.subtract, operator.sub)
    __mul__, __rmul__, __imul__ = _operator(np.multiply, operator.mul)
    __truediv__, __rtruediv__, __itruediv__ = _operator(np.divide, operator.truediv)
    __pow__, __rpow__, __ipow__ = _operator(np.power, operator.pow)
    __mod__, __rmod__, __imod__ = _operator(np.remainder, operator.mod)
    __floordiv__, __rfloordiv__, __ifloordiv__ = _operator(
        np.floor_divide, operator.floordiv
    )
    __matmul__, __rmatmul__, __imatmul__ = _operator(np.matmul, operator.matmul)
    __and__, __rand__, __iand__ = _operator(np.bitwise_and, operator.and_)
    __or__, __ror__, __ior__ = _operator(np.bitwise_or, operator.or_)
    __xor__, __rxor__, __ixor__ = _operator(np.bitwise_xor, operator.xor)
    __lt__ = _operator(np.less, operator.lt)[0]
    __le__ = _operator(np.less_equal, operator.le)[0]
    __gt__ = _operator(np.greater, operator.gt)[0]
    __ge__ = _operator(np.greater_equal, operator.ge)[0]
    __eq__ = _operator(np.equal, operator.eq)[0]
    __ne__ = _operator(np.not_equal, operator.ne)[0]

    __array__ = _conversion("a conversion to an array, as by numpy.asarray", np.array)
    __float__ = _conversion("a conversion to float, as in the math module", float)
    __complex__ = _conversion("a conversion to complex", complex)
    __int__ = _conversion("a conversion to int", int)
    __round__ = _conversion("round", round)
    __trunc__ = _conversion("a conversion to int", int)
    __divmod__ = _conversion("divmod", divmod)
    __hash__ = _conversion("a parameter as a key, as in a cache", hash)
    __repr__ = _conversion("a conversion to text", repr)
    __str__ = _conversion("a conversion to text", str)
    __format__ = _conversion("a conversion to text", format)
    __reduce_ex__ = _conversion(
        "pickling", lambda value, protocol: value.__reduce_ex__(protocol)
    )
