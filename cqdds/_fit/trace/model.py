"""A model that has been traced, and the checks that the trace is the model.

The model is traced at two points near the start. A graph must be the same at both, or
else something has reached it unrecorded: random numbers, a changing state, or the value
of a parameter. The tape must then reproduce a plain call. These checks see only the
start, so whoever uses the tape also confirms its answers with the user's function.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqdds._base.checks import Floats
from cqdds._core.tape import Tape, TapeFunction
from cqdds._engine.failures import is_model_failure
from cqdds._fit.trace import derivatives
from cqdds._fit.trace.graph import Node, NotCompilable
from cqdds._fit.trace.program import Program, assemble
from cqdds._fit.trace.tracer import Recording, Tracer, is_recorded, plain

# The traces move each parameter by about this share, and by twice as much. That avoids a
# start's special values, such as 0, at which a model often takes a branch of its own.
_OFFSET = 1e-4
# The tape agrees with a plain call if they differ by less than this share of the largest
# value,
_AGREEMENT = 1e-11
# or than this multiple of the tape's rounding error, which cancellation amplifies.
_ROUNDINGS = 64

# Threads that share a model extend its graph one at a time.
_GRAPH_LOCK = threading.RLock()


class CompiledModel:
    """The graph of `function(x, *parameters)`, as one row of the data points.

    Args:
        function: It is called three times, and only within the bounds.
        x: What the function gets first.
        shape: That of the function's values.
        point: Typical parameters. The tape follows the branches that are taken there.
        low, high: The bounds. A parameter with equal ones is fixed.
        kept: Which of the function's values are wanted, or None for all.
        is_x_input: `x` is an array that differs between curves. Its last axis runs over
            the points, and each of its rows is an input of the tape.

    Attributes:
        size: The number of values that are kept.
        free: The indices of the parameters that are not fixed.
        input_count: The number of inputs that `x` takes up.
        values: The node of the model's values.

    Raises:
        NotCompilable: If the function cannot be traced, or is not what its trace says.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        x: Any,
        shape: tuple[int, ...],
        point: Floats,
        low: Floats,
        high: Floats,
        kept: NDArray[np.bool_] | None = None,
        is_x_input: bool = False,
    ) -> None:
        self._dim, self._shape, self._kept = len(point), shape, kept
        self._is_x_input = is_x_input
        self.size = int(np.prod(shape) if kept is None else kept.sum())
        self.free: list[int] = np.flatnonzero(low < high).tolist()
        self.input_count = x.size // x.shape[-1] if is_x_input else 0
        self._columns: list[Node] | None = None
        self._programs: dict[Any, Program] = {}

        first, second = _points_near(point, low, high)
        with np.errstate(all="ignore"):
            recording, self.values = self._trace(function, x, first)
            other, other_values = self._trace(function, x, second)
            expected = self._as_row(_call(function, x, second))
        self._graph, self._guard = recording.graph, recording.guard
        is_same = list(self._graph.nodes) == list(other.graph.nodes)
        if not is_same or self.values.index != other_values.index:
            raise NotCompilable("random numbers, or a state that changes between calls")
        inputs = np.array(x, order="C").reshape(1, -1, self.size) if is_x_input else None
        if self.disagree(second[None], expected, inputs).any():
            raise NotCompilable("a plain call that disagrees with the trace")

    def disagree(
        self, points: Floats, expected: Floats, inputs: Floats | None = None
    ) -> NDArray[np.bool_]:
        """Which values at these points are not as expected, even allowing for rounding.

        Where the tape has no value it is never used, and so does not disagree.
        """
        points = np.ascontiguousarray(points)
        found = self.tape().evaluate(points, inputs)[0][:, 0]
        with np.errstate(invalid="ignore"):
            if abs(found - expected).max() < _AGREEMENT * abs(found).max(axis=1).min():
                return np.zeros(found.shape, bool)
            errors = np.where(
                (found == expected) | np.isnan(found), 0, abs(found - expected)
            )
            largest = abs(found).max(
                1, initial=0, where=np.isfinite(found), keepdims=True
            )
            differ: NDArray[np.bool_] = ~(errors <= _AGREEMENT * largest)
        if differ.any():
            tape = self.tape_of(
                "rounding",
                lambda _: self.arrays([derivatives.rounding_bound(self.values)]),
            )
            bounds = tape.evaluate(points, inputs)[0][:, 0]
            differ &= ~(errors < _ROUNDINGS * np.finfo(float).eps * bounds)
        return differ

    @property
    def columns(self) -> list[Node]:
        """The derivative of the values with respect to each free parameter."""
        with _GRAPH_LOCK:
            if self._columns is None:
                self._columns = derivatives.jacobian(self.values, self.free)
            return self._columns

    @property
    def is_linear(self) -> list[bool]:
        """Whether the model is linear in each free parameter, jointly with the others."""
        return derivatives.linear_parameters(self.values, self.free, self.columns)

    def tape(self, with_derivatives: bool = False) -> Tape:
        """A new tape. Its outputs are the values, and then any derivatives."""
        return self.tape_of(
            with_derivatives,
            lambda values: [
                values,
                *(self.arrays(self.columns) if with_derivatives else ()),
            ],
        )

    def function(self, model: Callable[..., Any]) -> TapeFunction:
        """A new stand-in for the model. There must be no inputs, and no `kept`."""
        return TapeFunction(model, self._programs[False], self._shape, self)

    def is_confirmed(self, model: Callable[..., Any], x: Any, point: Floats) -> bool:
        """Whether a plain call of the model agrees with a tape that has no inputs."""
        try:
            with np.errstate(all="ignore"):
                expected = self._as_row(_call(model, x, point))
        except NotCompilable:
            return False
        return not self.disagree(point[None], expected).any()

    def holds_at(self, points: Floats) -> NDArray[np.bool_]:
        """Whether the model takes the tape's branches at each of these points."""
        inputs = np.zeros((len(points), self.input_count, self.size))
        return self.tape().evaluate(points, inputs if self.input_count else None)[1]

    def tape_of(
        self, key: Any, formula: Callable[..., Sequence[Any]], input_count: int = 0
    ) -> Tape:
        """A new tape for the outputs `formula(values, *inputs)`, which is NumPy code.

        These inputs follow those of `x`. The program is made once for each `key`.
        """
        with _GRAPH_LOCK:
            if key not in self._programs:
                count = self.input_count + input_count
                inputs = map(self._graph.input, range(self.input_count, count))
                self._recording = Recording(self._graph)
                with np.errstate(all="ignore"):
                    results = formula(*self.arrays([self.values, *inputs]))
                outputs = _nodes_of(results, self._recording)
                self._programs[key] = assemble(
                    outputs, self._guard, self._dim, count, self.size
                )
            return Tape(self._programs[key])

    def arrays(self, nodes: Sequence[Node]) -> list[Any]:
        """Tracers of these nodes, for use within a formula of `tape_of`."""
        return [Tracer(self._recording, node, np.ones(self.size)) for node in nodes]

    def _trace(
        self, function: Callable[..., Any], x: Any, point: Floats
    ) -> tuple[Recording, Node]:
        recording = Recording()
        graph = recording.graph
        parameters = [
            Tracer(recording, graph.parameter(j), p) for j, p in enumerate(point)
        ]
        if self._is_x_input:
            node = graph.input(0)
            for k in range(1, self.input_count):
                is_row = np.arange(self.input_count).reshape(*x.shape[:-1], 1) == k
                node = graph.constant(is_row).where(graph.input(k), node)
            x = Tracer(recording, node, np.array(x))
        try:
            [values] = _nodes_of(
                [self._as_row(_call(function, x, parameters))], recording
            )
        finally:
            recording.is_open = False
        return recording, values

    def _as_row(self, curve: Any) -> Any:
        """The values that are kept, from a plain or a traced call."""
        if not is_recorded(curve):
            curve = np.asarray(curve)
        if curve.dtype.kind not in "biuf":
            raise NotCompilable(f"numbers of type {curve.dtype}")
        if curve.ndim == 0:
            return curve
        lengths = tuple(length for length in self._shape if length != 1)
        own = tuple(length for length in curve.shape if length != 1)
        if own not in (lengths, (np.prod(self._shape),)):
            raise NotCompilable(
                f"values of shape {curve.shape} for data of {self._shape}"
            )
        row = curve if curve.ndim == 1 else curve.ravel()
        return row if self._kept is None else row[self._kept.ravel()]


def _points_near(point: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Two points on one side of `point`. No two parameters move by the same share."""
    shares = _OFFSET * (1 + np.arange(len(point)) / len(point))
    steps = shares * np.where(point == 0, 1.0, abs(point))
    above, below = high - point, point - low
    steps = np.where(
        above >= below, np.minimum(steps, above / 4), -np.minimum(steps, below / 4)
    )
    steps[low >= high] = 0
    return point + steps, point + 2 * steps


def _call(function: Callable[..., Any], x: Any, parameters: Any) -> Any:
    """The function gets a copy of an array `x`, and must leave it as it is."""
    is_array = type(plain(x)) is np.ndarray
    before = plain(x).copy() if is_array else None
    given = x.copy() if type(x) is np.ndarray else x
    try:
        curve = function(given, *parameters)
    except Exception as error:
        if not is_model_failure(error):
            raise
        raise NotCompilable(f"a {type(error).__name__} in a call: {error}") from None
    if before is not None and plain(given).tobytes() != before.tobytes():
        raise NotCompilable("a change to x")
    return curve


def _nodes_of(results: Sequence[Any], recording: Recording) -> list[Node]:
    nodes = [recording.node_of(result) for result in results]
    if recording.obstacle is not None:
        raise NotCompilable(recording.obstacle)
    return [node for node in nodes if node is not None]
