"""Objectives that are C functions."""

import ctypes
from typing import Any

from cqdds._base.checks import Floats
from cqdds._core.engine import Native
from cqdds._problem.unraisable import Watch

# The base class of all ctypes function pointers.
_ANY_C_FUNCTION = ctypes.CFUNCTYPE(None).__bases__
_SIGNATURES = ("double (int, double *, void *)", "double (int, const double *, void *)")


def is_native(fun: Any) -> bool:
    """Whether `fun` is a C function from ctypes, cffi, numba, SciPy or a capsule."""
    return (
        isinstance(_pointer(fun), _ANY_C_FUNCTION)
        or type(fun).__module__ == "_cffi_backend"
        or type(fun).__name__ in ("LowLevelCallable", "PyCapsule")
    )


class CFunction:
    """A C function whose signature has been validated. Threads may share it."""

    def __init__(self, capsule: Any, owner: Any, dim: int) -> None:
        self._parts = capsule, owner, dim

    def for_one_thread(self) -> Native:
        """Return a compiled objective for one thread, to be called under a `Watch`."""
        return Native(*self._parts)

    def cost_of(self, point: Floats) -> float:
        """Call it without the GIL, and raise whatever it raised."""
        with Watch():
            return float(self.for_one_thread().costs(point[None])[0])


def compile_native(fun: Any, dim: int) -> CFunction:
    """Validate a native objective's signature, and wrap it. Nothing is compiled."""
    from scipy import LowLevelCallable

    if not _pointer(fun):
        raise ValueError("a native objective must not be a null pointer")
    try:
        wrapped = LowLevelCallable(_pointer(fun))
        signature = wrapped.signature
    except (AttributeError, TypeError, ValueError):
        signature = "none declared"
    if signature not in _SIGNATURES:
        accepted = " or ".join(map(repr, _SIGNATURES))
        raise ValueError(
            f"a native objective must have the signature {accepted}; got {signature!r}"
        )
    # LowLevelCallable is a tuple that refuses indexing, and starts with its capsule.
    capsule = tuple.__getitem__(wrapped, 0)
    return CFunction(capsule, (fun, wrapped), dim)


def _pointer(fun: Any) -> Any:
    is_numba_cfunc = type(fun).__name__ == "CFunc"
    return fun.ctypes if is_numba_cfunc else fun
