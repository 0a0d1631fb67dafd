"""Control of the standard streams, to which users' Python or compiled code prints."""

import ctypes
import io
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from functools import cache

# This environment variable turns off gfortran's own buffers. It is read when the Fortran
# library is loaded.
UNBUFFERED_FORTRAN = "GFORTRAN_UNBUFFERED_PRECONNECTED"


@cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)


def flush() -> None:
    """Flush the output buffers of Python and of the C library."""
    for stream in (sys.stdout, sys.__stdout__, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()  # type: ignore[union-attr]
    with suppress(AttributeError, OSError):
        _c_library().fflush(None)


@contextmanager
def standard_streams() -> Iterator[None]:
    """Provide substitutes for missing or closed streams, as under pythonw or a service.

    A closed descriptor 0, 1 or 2 is opened permanently on the null device. Otherwise a
    new pipe could be given its number, and would receive everything that is printed.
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
    """Redirect standard output to standard error, for compiled code and children too."""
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
