"""Catching the exceptions that a C function cannot pass on.

numba, Cython, ctypes and cffi hand them to `sys.unraisablehook`, and return any number.
"""

import sys
import threading
from typing import Any

from cqdds._core.engine import fail_native_call


class _Hook:
    """Replaces `sys.unraisablehook` while any thread is inside a `Watch`."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.watches: dict[int, Watch] = {}
        self.previous = sys.unraisablehook

    def __call__(self, report: Any) -> None:
        watch = self.watches.get(threading.get_ident())
        # numba and Cython give a name, where Python's own reports give an object.
        is_from_c = isinstance(report.object, str) or any(
            f"{library} callback" in (report.err_msg or "")
            for library in ("ctypes", "cffi")
        )
        if watch is None or not is_from_c:
            self.previous(report)
        elif watch.error is None:
            watch.error = report.exc_value or report.exc_type()
            fail_native_call()


_HOOK = _Hook()


class Watch:
    """A context that catches the first exception of a native call in this thread.

    That call is marked as failed, and the exception is raised when the context exits.
    """

    error: BaseException | None = None

    def __enter__(self) -> None:
        self._thread = threading.get_ident()
        with _HOOK.lock:
            if sys.unraisablehook is not _HOOK:
                _HOOK.previous, sys.unraisablehook = sys.unraisablehook, _HOOK
            self._outer = _HOOK.watches.get(self._thread)
            _HOOK.watches[self._thread] = self

    def __exit__(self, *details: object) -> None:
        with _HOOK.lock:
            del _HOOK.watches[self._thread]
            if self._outer is not None:
                _HOOK.watches[self._thread] = self._outer
            if not _HOOK.watches and sys.unraisablehook is _HOOK:
                sys.unraisablehook = _HOOK.previous
        if self.error is not None:
            raise self.error
