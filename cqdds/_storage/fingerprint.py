"""A digest that changes when a function's code or the data that it reads does.

It is only a hint. Stored work whose digest differs is tested by running the
function, and is refused only if the function then answers differently.
"""

import dis
import hashlib
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_DEPTH = 6


def fingerprint(*objects: Any) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(objects, _DEPTH):
        digest.update(piece)
    return digest.hexdigest()


def _pieces(item: Any, depth: int) -> Iterator[bytes]:
    if isinstance(item, int | float | complex | str | bytes | np.generic | None):
        yield repr(item).encode()
    elif isinstance(item, np.ndarray) and not item.dtype.hasobject:
        yield item.tobytes()
    elif isinstance(item, type | ModuleType):
        yield item.__name__.encode()
    else:
        yield type(item).__name__.encode()
        for part in _parts(item) if depth else ():
            yield from _pieces(part, depth - 1)


def _parts(item: Any) -> list[Any]:
    if isinstance(item, tuple | list):
        return list(item)
    if isinstance(item, dict):
        return [*item, *item.values()]
    if isinstance(item, CodeType):
        return [item.co_code, item.co_names, *item.co_consts]
    if isinstance(item, FunctionType):
        data = _data(item, _captured(item))
        return [item.__code__, item.__defaults__, item.__kwdefaults__, *data]
    if isinstance(item, MethodType):
        return [
            item.__func__,
            *_data(item.__func__, getattr(item.__self__, "__dict__", {})),
        ]
    if isinstance(item, partial):
        return [item.func, item.args, item.keywords]
    if type(item).__module__.startswith("pandas") and hasattr(item, "to_numpy"):
        return [item.to_numpy()]
    call = type(item).__call__ if callable(item) else None
    fields = _data(call, getattr(item, "__dict__", {}))
    return [getattr(item, "__name__", None), call, *fields]


def _captured(function: FunctionType) -> dict[str, Any]:
    """The values that a function takes from its module and its closure."""
    code = function.__code__
    values = {name: function.__globals__.get(name) for name in code.co_names}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            values[name] = cell.cell_contents
    return values


def _data(function: Any, values: dict[str, Any]) -> list[Any]:
    """Leave out the function's own counters and logs, which change as it runs."""
    steps = (
        list(dis.get_instructions(function)) if isinstance(function, FunctionType) else []
    )
    stored = {step.argval for step in steps if step.opname.startswith("STORE_")}
    keeps_logs = any(step.argval == "append" for step in steps)
    return [
        value
        for name, value in values.items()
        if name not in stored and not (keeps_logs and isinstance(value, list))
    ]
