"""A digest that changes when a function's code or its plain data does.

It is only a hint. Stored work whose digest differs is tested by running the
function, and is refused only if the function then answers differently.
"""

import hashlib
from collections.abc import Iterator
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
        return [item.__code__, item.__defaults__, item.__kwdefaults__, *_read_by(item)]
    if isinstance(item, MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, partial):
        return [item.func, item.args, item.keywords]
    if hasattr(item, "__array__"):
        return [np.asarray(item)]
    call = type(item).__call__ if callable(item) else None
    fields = getattr(item, "__dict__", {})
    return [getattr(item, "__name__", None), call, *fields.values()]


def _read_by(function: FunctionType) -> list[Any]:
    """The values that a function takes from its closure and its module."""
    values = [function.__globals__.get(name) for name in function.__code__.co_names]
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:
            continue
    return values
