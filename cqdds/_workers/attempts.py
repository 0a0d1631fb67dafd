"""Work that raised, took too long or killed its worker."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from itertools import takewhile
from typing import Any

from cqdds._base.checks import Floats
from cqdds._problem import constraint_function, costs
from cqdds._problem.costs import shown_point
from cqdds._workers.exception_transport import Portable, described, modules_of


class Cause(StrEnum):
    RAISED = "raised an exception"
    TIMED_OUT = "timed out"
    DIED = "killed a worker"
    MALFORMED = "returned an improper value"
    # Ctrl-C, a constraint's improper value, or a fault of the pool itself.
    FATAL = "cannot be skipped"


@dataclass(frozen=True)
class Failure:
    """Stands in place of a result. It pickles, whatever its exception holds."""

    error: BaseException
    cause: Cause

    def __reduce__(self) -> tuple[Any, ...]:
        return Failure, (Portable(self.error), self.cause)

    def __float__(self) -> float:
        """A user's map may take it for a cost."""
        raise self.error

    @property
    def reason(self) -> str:
        return described(self.error)


def attempt(job: Callable[[Any], Any], item: Any) -> Any:
    """In the caller's thread, where Ctrl-C and a signal handler's exit must pass."""
    try:
        return job(item)
    except Exception as error:
        return Failure(error, _cause_of(error))


def attempt_in_worker(job: Callable[[Any], Any], item: Any) -> Any:
    try:
        return attempt(job, item)
    except SystemExit as error:
        return Failure(error, Cause.RAISED)
    except BaseException as error:
        return Failure(error, Cause.FATAL)


def _cause_of(error: BaseException) -> Cause:
    """The user's function may have returned, and `costs` refused the value."""
    ours = set(takewhile(lambda name: name.startswith("cqdds."), modules_of(error)))
    if costs.__name__ not in ours:
        return Cause.RAISED
    return Cause.FATAL if constraint_function.__name__ in ours else Cause.MALFORMED


def add_note(error: BaseException, note: str) -> None:
    """Unlike `error.add_note`, it works on a frozen dataclass."""
    notes = vars(error).setdefault("__notes__", [])
    if isinstance(notes, list) and note not in notes:
        notes.append(note)


def name_points(error: BaseException, points: Floats) -> None:
    if len(points) == 1:
        add_note(error, f"It happened at {shown_point(points[0])}")
    elif len(points):
        add_note(error, f"It happened at one of the rows of\n{shown_point(points)}")
