"""Warnings that point at the user's own line."""

import sys
import warnings
from types import FrameType

# contextlib is among these because a warning may be issued as a run's `ExitStack` closes.
_SKIPPED_PACKAGES = ("cqdds", "contextlib")


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Issue a warning that is attributed to the innermost caller outside cqdds."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while (
        frame
        and frame.f_globals.get("__name__", "").partition(".")[0] in _SKIPPED_PACKAGES
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
