"""Calling a job so that an exception becomes a value, a `Failure`.

Pools also return a `Failure` for an item that timed out or killed its worker. The caller
decides whether to raise it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from itertools import takewhile
from typing import Any

from cqdds._base.checks import Floats
from cqdds._problem import constraint_function, costs, derivatives
from cqdds._problem.costs import shown_point
from cqdds._workers.exception_transport import Portable, described, modules_of


class Cause(StrEnum):
    """Why an item failed. The values are the wording of the warning that counts them."""

    RAISED = "raised an exception"
    TIMED_OUT = "timed out"
    DIED = "killed a worker"
    MALFORMED = "returned an improper value"
    # Ctrl-C, an improper constraint value or derivative, or a fault of the pool itself.
    FATAL = "cannot be skipped"


@dataclass(frozen=True)
class Failure:
    """Takes the place of a result. It can be pickled even if its exception cannot."""

    error: BaseException
    cause: Cause

    def __reduce__(self) -> tuple[Any, ...]:
        return Failure, (Portable(self.error), self.cause)

    def __float__(self) -> float:
        """Raise the original error if a user's map treats the failure as a cost."""
        raise self.error

    @property
    def reason(self) -> str:
        return described(self.error)


def attempt(job: Callable[[Any], Any], item: Any) -> Any:
    """Return `job(item)`, or a `Failure` if it raises.

    This is for the caller's thread, so KeyboardInterrupt and SystemExit propagate.
    """
    try:
        return job(item)
    except Exception as error:
        return Failure(error, _cause_of(error))


def attempt_in_worker(job: Callable[[Any], Any], item: Any) -> Any:
    """Like `attempt`, but catch every exception, so that the worker survives."""
    try:
        return attempt(job, item)
    except SystemExit as error:
        return Failure(error, Cause.RAISED)
    except BaseException as error:
        return Failure(error, Cause.FATAL)


def _cause_of(error: BaseException) -> Cause:
    """Tell an error in the user's function from our rejection of its return value.

    A rejection is raised in the module `costs`, with no frame of the user's before it.
    """
    own_modules = set(
        takewhile(lambda name: name.startswith("cqdds."), modules_of(error))
    )
    if costs.__name__ not in own_modules:
        return Cause.RAISED
    is_fatal = own_modules & {constraint_function.__name__, derivatives.__name__}
    return Cause.FATAL if is_fatal else Cause.MALFORMED


def add_note(error: BaseException, note: str) -> None:
    """Add a note once. Unlike `error.add_note`, this works on a frozen dataclass."""
    notes = vars(error).setdefault("__notes__", [])
    if isinstance(notes, list) and note not in notes:
        notes.append(note)


def name_points(error: BaseException, points: Floats) -> None:
    """Add a note that says at which point, or in which batch, the error occurred."""
    if len(points) == 1:
        add_note(error, f"It happened at {shown_point(points[0])}")
    elif len(points):
        add_note(error, f"It happened at one of the rows of\n{shown_point(points)}")
