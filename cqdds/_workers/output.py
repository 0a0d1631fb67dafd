"""What users' functions print, from Python or from compiled code."""

import ctypes
import io
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from functools import cache

# Fortran has buffers of its own, and reads this when its library is loaded.
UNBUFFERED_FORTRAN = "GFORTRAN_UNBUFFERED_PRECONNECTED"


@cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)


def flush() -> None:
    for stream in (sys.stdout, sys.__stdout__, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()  # type: ignore[union-attr]
    with suppress(AttributeError, OSError):
        _c_library().fflush(None)


@contextmanager
def standard_streams() -> Iterator[None]:
    """Stand in for any that are missing or closed, as under pythonw or in a service.

    A closed descriptor is filled for good: a pipe in its place would get all prints.
    """
    while (handle := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(handle, True)
    os.close(handle)
    with ExitStack() as stack:
        for name in ("stdout", "stderr"):
            try:
                (stream := getattr(sys, name)).flush()
            except (AttributeError, OSError, ValueError):
                stack.callback(setattr, sys, name, stream)
                setattr(sys, name, io.StringIO())
        yield


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """For compiled code and new processes too."""
    flush()
    with ExitStack() as stack:
        if UNBUFFERED_FORTRAN not in os.environ:
            os.environ[UNBUFFERED_FORTRAN] = "y"
            stack.callback(os.environ.pop, UNBUFFERED_FORTRAN, None)
        with suppress(OSError):  # either may be closed
            saved = os.dup(1)
            stack.callback(os.close, saved)
            stack.callback(os.dup2, saved, 1)
            os.dup2(2, 1)
        stack.callback(flush)
        with redirect_stdout(sys.stderr):
            yield
