"""A model's parameters by name, with their starts, bounds and fixed values."""

import contextlib
import inspect
import math
import pickle
import reprlib
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._base.functions import pickled_with_code, signature_of
from cqdds._fit import pickling
from cqdds._fit.containers import as_numbers

_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


class NamedModel:
    """Called as `model(x, *values)`, with a value for each of `names`.

    An argument whose default is no number, or that a `partial` binds, is a setting of
    the model and not a parameter.

    Args:
        function: The user's model.
        start, others: The user's dicts by name. They name the parameters of a model with
            `*p` or `**p`, and make a parameter of an argument whose default is None.
    """

    def __init__(
        self, function: Callable[..., Any], start: Any = None, *others: Any
    ) -> None:
        if not callable(function):
            raise TypeError(f"model must be a function model(x, ...), got {function!r}")
        inner, bound = _unwrapped(function)
        arguments = arguments_of(function)
        taken = bound | {a.name for a in arguments if a.kind not in _VARIADIC}
        if arguments and arguments[0].kind not in _VARIADIC:
            arguments = arguments[1:]
        started, mentioned = _keys(start), _keys(start, *others)
        self.function = function
        self.names: list[str] = []
        self.defaults: dict[str, Any] = {}
        # The number of values passed by position. Those after a setting go by keyword.
        self._positional, has_met_setting = 0, False
        for argument in arguments:
            name, kind, default = argument.name, argument.kind, argument.default
            if kind == argument.VAR_POSITIONAL:
                own = [] if has_met_setting else [k for k in started if k not in taken]
            elif kind == argument.VAR_KEYWORD:
                own = [k for k in mentioned if k not in taken and k not in self.names]
            else:
                is_number = isinstance(default, Real) and not isinstance(default, bool)
                is_wanted = default is None and name in mentioned
                is_fitted = default is argument.empty or is_number or is_wanted
                own = [name] if is_fitted and name not in bound else []
                has_met_setting |= not own
                if own and is_number:
                    self.defaults[name] = default
            self.names += own
            if kind <= argument.VAR_POSITIONAL and not has_met_setting:
                self._positional = len(self.names)
        if not self.names:
            raise TypeError(
                "the signature of model must name x and then each parameter, as in "
                "model(x, height, rate). For model(x, *p) or model(x, **p), give their "
                "names in `start`, as a dict"
            )
        name = str(getattr(inner, "__name__", type(inner).__name__))
        self.title = "the model" if name == "<lambda>" else name

    def __call__(self, x: Any, *values: Any) -> Any:
        count = self._positional
        if count == len(values):
            return self.function(x, *values)
        keywords = dict(zip(self.names[count:], values[count:], strict=True))
        return self.function(x, *values[:count], **keywords)

    def sparsity(self) -> None:
        """Nothing is known of which values each parameter affects."""

    def __reduce__(self) -> tuple[Any, ...]:
        """For workers. cloudpickle can send a lambda, which pickle cannot."""
        return _received_model, (pickled_with_code(self.function), self.names)

    def state(self) -> pickling.State:
        function = pickling.pack(self.function)
        return {"function": function, "names": self.names, "title": self.title}

    @classmethod
    def from_state(cls, state: pickling.State) -> "NamedModel":
        """If the function cannot be used, the model keeps its names and refuses calls."""
        function = pickling.unpack(state["function"], "The model")
        if not isinstance(function, pickling.Unavailable):
            with contextlib.suppress(TypeError):
                model = cls(function, dict.fromkeys(state["names"]))
                if model.names == state["names"]:
                    return model
            # It was stored by name, and that name now stands for another function.
            reason = f"The model's parameters are no longer {', '.join(state['names'])}"
            function = pickling.Unavailable(state["function"], reason)
        self = object.__new__(cls)
        self.function, self.names, self.title = function, state["names"], state["title"]
        self.defaults, self._positional = {}, 0
        return self


def _received_model(function: bytes, names: list[str]) -> NamedModel:
    return NamedModel(pickle.loads(function), dict.fromkeys(names))


def _keys(*dicts: Any) -> list[str]:
    """In the order of first mention. What is no dict is refused later."""
    keys = (key for each in dicts if hasattr(each, "keys") for key in dict(each))
    return [key for key in dict.fromkeys(keys) if isinstance(key, str)]


def _unwrapped(function: Any) -> tuple[Any, set[str]]:
    """The function inside any decorators, `partial` and `numpy.vectorize`, and the names
    of the arguments that a `partial` binds on the way."""
    bound: set[str] = set()
    while True:
        if isinstance(function, partial):
            bound.update(function.keywords)
            function = function.func
        elif isinstance(function, np.vectorize):
            function = function.pyfunc
        elif hasattr(function, "__wrapped__"):
            function = function.__wrapped__
        else:
            return function, bound


def arguments_of(function: Any) -> list[inspect.Parameter]:
    """Those in its signature, or none if it has no signature."""
    try:
        return list(signature_of(_without_vectorize(function)).parameters.values())
    except ValueError:
        return []


def _without_vectorize(function: Any) -> Any:
    """A function with the same arguments, which `numpy.vectorize` may hide."""
    if isinstance(function, np.vectorize):
        return _without_vectorize(function.pyfunc)
    if isinstance(function, partial):
        inner = _without_vectorize(function.func)
        return partial(inner, *function.args, **function.keywords)
    return function


def default_start(low: float, high: float) -> float:
    """SciPy's start for a parameter that has no guess."""
    if math.isfinite(low):
        return low / 2 + high / 2 if math.isfinite(high) else low + 1
    return high - 1 if math.isfinite(high) else 1.0


class Limits(NamedTuple):
    """One curve's start and bounds. NaN is no start, and equal bounds fix a parameter."""

    start: Floats
    low: Floats
    high: Floats

    def filled_start(self) -> Floats:
        """The start, with SciPy's default for each parameter that has none."""
        start = self.start.copy()
        for j in np.flatnonzero(np.isnan(start)).tolist():
            start[j] = default_start(self.low[j], self.high[j])
        return start

    def holding(self, j: int, values: Floats) -> "Limits":
        """Limits that start from `values`, with parameter j fixed at its value there."""
        low, high = self.low.copy(), self.high.copy()
        low[j] = high[j] = values[j]
        return Limits(np.clip(values, low, high), low, high)


class Parameters:
    """The dicts `start`, `bounds` and `fixed`, as arrays in the model's order.

    A start or a fixed value is one number, or one for each curve in `shape`.
    """

    def __init__(
        self,
        model: NamedModel,
        start: Mapping[str, Any] | None,
        bounds: Mapping[str, Any] | None,
        fixed: Mapping[str, Any] | None,
        shape: tuple[int, ...] = (),
    ) -> None:
        start, bounds, fixed = (
            by_name(what, given, model.names)
            for what, given in (("start", start), ("bounds", bounds), ("fixed", fixed))
        )
        pairs = [_pair(name, bounds.get(name)) for name in model.names]
        self.low, self.high = np.array(pairs).T.copy()
        self.is_fixed = (self.low == self.high) | [name in fixed for name in model.names]
        self._values = []
        for name, (low, high) in zip(model.names, pairs, strict=True):
            what, given = ("fixed", fixed) if name in fixed else ("start", start)
            if given.get(name) is not None or name in fixed:
                value = _checked(f"{what}[{name!r}]", given[name], low, high, shape)
            else:
                default = model.defaults.get(name, math.nan)
                is_usable = low <= default <= high and math.isfinite(default)
                value = np.array(default if is_usable else np.nan)
                if low == high:
                    value = np.array(low)
            self._values.append(np.broadcast_to(value, shape) if value.ndim else value)

    def state(self) -> pickling.State:
        return {
            "low": self.low,
            "high": self.high,
            "is_fixed": self.is_fixed,
            "starts": self._values,
        }

    @classmethod
    def from_state(cls, state: pickling.State) -> "Parameters":
        self = object.__new__(cls)
        self.low, self.high = state["low"], state["high"]
        self.is_fixed, self._values = state["is_fixed"], state["starts"]
        return self

    def starts(self, index: tuple[np.ndarray, ...], count: int) -> Floats:
        """A row for each of the curves that `index` picks, with the fixed values too."""
        starts = np.empty((count, len(self._values)))
        for j, value in enumerate(self._values):
            starts[:, j] = value[index] if value.ndim else value
        return starts

    def __getitem__(self, index: tuple[Any, ...]) -> Limits:
        return limits_from(self.starts(index, 1)[0], self.low, self.high, self.is_fixed)


def limits_from(start: Floats, low: Floats, high: Floats, is_fixed: np.ndarray) -> Limits:
    return Limits(start, np.where(is_fixed, start, low), np.where(is_fixed, start, high))


def index_of(name: str, names: list[str], what: str) -> int:
    """A parameter's index. `what` is the argument to blame for a wrong name."""
    if name in names:
        return names.index(name)
    close = get_close_matches(str(name), names, 1)
    raise ValueError(
        f"{what} names {name!r}, but the model's parameters are {', '.join(names)}"
        + (f". Did you mean {close[0]!r}?" if close else "")
    )


def by_name(what: str, given: Any, names: list[str]) -> dict[str, Any]:
    if given is None:
        return {}
    if not hasattr(given, "keys"):
        raise TypeError(
            f"{what} must be a dict by the names {', '.join(names)}; "
            f"got {reprlib.repr(given)}"
        )
    values = dict(given)
    for name in values:
        index_of(name, names, what)
    return values


def _pair(name: str, given: Any) -> tuple[float, float]:
    if given is None:
        return -math.inf, math.inf
    what = f"bounds[{name!r}]"
    sides = list(given) if np.iterable(given) else []
    if len(sides) != 2 or any(map(np.ndim, sides)):
        raise ValueError(f"{what} must be (low, high), got {reprlib.repr(given)}")
    low, high = (
        end if side is None else float(checks.floats(what, side))
        for side, end in zip(sides, (-math.inf, math.inf), strict=True)
    )
    if not (low <= high and low < math.inf and high > -math.inf):
        raise ValueError(f"{what} is ({low:g}, {high:g}), which holds no number")
    return low, high


def _checked(
    what: str, given: Any, low: float, high: float, shape: tuple[int, ...]
) -> Floats:
    """In an array, NaN stands for a curve without a value, as from an earlier fit."""
    if type(given) is float and low <= given <= high and math.isfinite(given):
        return np.array(given)
    value = np.ma.filled(as_numbers(what, given).astype(float), np.nan)
    if value.ndim and not is_broadcast(value.shape, shape):
        wanted = f" or one for each curve, of shape {shape}" if shape else ""
        raise ValueError(f"{what} must be one number{wanted}; it has shape {value.shape}")
    is_bad = np.isinf(value) if value.ndim else ~np.isfinite(value)
    if (is_bad := is_bad | (value < low) | (value > high)).any():
        where = str(np.argwhere(is_bad)[0].tolist()) if value.ndim else ""
        bad = value[is_bad][0]
        fault = f"outside its bounds ({low:g}, {high:g})"
        raise ValueError(
            f"{what}{where} is {bad:g}, which is "
            + (fault if math.isfinite(bad) else "not finite")
        )
    return value


def is_broadcast(own: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether an array of shape `own` broadcasts to `shape`."""
    pairs = zip(own[::-1], shape[::-1], strict=False)
    return len(own) <= len(shape) and all(a in (1, b) for a, b in pairs)
