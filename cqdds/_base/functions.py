"""Inspecting and pickling a user's functions, without evaluating their annotations.

From Python 3.14, annotations are evaluated when they are first read. They may name types
that are imported only for a type checker, and reading them then raises NameError.
"""

import inspect
import io
import sys
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any


def signature_of(function: Callable[..., Any]) -> inspect.Signature:
    """Return `inspect.signature(function)`. Its annotations may be strings."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        return inspect.signature(function, annotation_format=Format.STRING)
    return inspect.signature(function)


def pickled_with_code(value: Any) -> bytes:
    """Pickle with cloudpickle, which stores the code of lambdas and local functions."""
    file = io.BytesIO()
    _pickler_class()(file).dump(value)
    return file.getvalue()


@cache
def _pickler_class() -> Any:
    import cloudpickle  # not above, since most runs never need it

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            try:
                return super().reducer_override(value)
            except Exception:
                if not isinstance(value, FunctionType):
                    raise
                return super().reducer_override(_without_annotations(value))

    return Pickler if sys.version_info >= (3, 14) else cloudpickle.Pickler


def _without_annotations(function: FunctionType) -> FunctionType:
    copy = FunctionType(
        function.__code__,
        function.__globals__,
        function.__name__,
        function.__defaults__,
        function.__closure__,
    )
    for name in ("__kwdefaults__", "__module__", "__qualname__", "__doc__", "__dict__"):
        setattr(copy, name, getattr(function, name))
    return copy
