"""Sending any exception from a worker process to its caller, with its traceback."""

import pickle
import traceback
from contextlib import suppress
from typing import Any


class WorkerTraceback(Exception):
    """The text of a traceback in another process."""

    modules: list[str]  # as `modules_of` gave them in that process


class Portable:
    """Wraps an exception for pickling, even if the exception itself cannot be pickled.

    It unpickles as the exception, with a `WorkerTraceback` as its cause.
    """

    def __init__(self, error: BaseException) -> None:
        self._error = error

    def __reduce__(self) -> tuple[Any, ...]:
        error = self._error
        trace = WorkerTraceback(
            "\n" + "".join(traceback.format_exception(error)).rstrip()
        )
        trace.modules = modules_of(error)
        return _unpacked, (_packed(error), described(error), trace)


def described(error: BaseException) -> str:
    """Return the exception's type and text, even if its `__str__` raises."""
    with suppress(Exception):
        return f"{type(error).__name__}: {error}"
    return type(error).__name__


def modules_of(error: BaseException) -> list[str]:
    """Return the module of each frame in the exception's traceback, outermost first."""
    frames = traceback.walk_tb(error.__traceback__)
    here = [str(frame.f_globals.get("__name__")) for frame, _ in frames]
    cause = error.__cause__
    return here + cause.modules if isinstance(cause, WorkerTraceback) else here


def _packed(error: BaseException) -> bytes:
    """Pickle an exception or, failing that, its class, arguments and attributes.

    Plain pickle is tried first, so that the caller gets its own class and not a copy.
    """
    import cloudpickle

    def as_bytes(form: Any) -> bytes:
        for dumps in (pickle.dumps, cloudpickle.dumps):
            with suppress(Exception):
                return bytes(dumps(form))
        return b""

    # Unpickling calls the class again, which may fail or change the text.
    with suppress(Exception):
        if str(pickle.loads(packed := as_bytes(error))) == str(error):
            return packed
    arguments = tuple(each if as_bytes(each) else repr(each) for each in error.args)
    attributes = {name: value for name, value in vars(error).items() if as_bytes(value)}
    return as_bytes((type(error), arguments, attributes))


def _error_from(packed: bytes) -> BaseException:
    form = pickle.loads(packed)
    if isinstance(form, BaseException):
        return form
    kind, arguments, attributes = form
    error: BaseException = kind.__new__(kind)
    object.__setattr__(error, "args", arguments)
    vars(error).update(attributes)
    return error


def _unpacked(packed: bytes, text: str, trace: WorkerTraceback) -> BaseException:
    """Rebuild the exception, or a RuntimeError with its text if that fails."""
    try:
        error = _error_from(packed)
    except Exception:
        error = RuntimeError(text)
    object.__setattr__(error, "__cause__", trace)
    return error
