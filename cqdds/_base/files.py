"""Writing a file so that it is either whole or unchanged."""

import os
import shutil
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias, TypeVar

PathLike: TypeAlias = str | os.PathLike[str]
_T = TypeVar("_T")

# Windows refuses to replace a file that a reader or a virus scanner has open, and to
# open one that is being replaced.
_BUSY_SECONDS = 5.0 if sys.platform == "win32" else 0.0
# The pause between attempts.
_RETRY_SECONDS = 0.02


def when_free(action: Callable[[], _T]) -> _T:
    """Run a file operation, retrying while another program may have the file open."""
    deadline = time.monotonic() + _BUSY_SECONDS
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            return action()
        time.sleep(_RETRY_SECONDS)
    return action()


def write_atomically(path: Path, content: bytes) -> None:
    """Write to a temporary file, and rename that over the target.

    A symbolic link remains a link, and an existing file keeps its permissions.
    """
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: {path.parent} is not a folder")
    if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
        path.write_bytes(content)
        return
    real = Path(os.path.realpath(path))
    partial = real.with_name(f".{real.name}.partial")
    try:
        with suppress(OSError):  # a killed run of another user's may have left one
            partial.unlink()
        with partial.open("wb") as file:
            with suppress(OSError):
                shutil.copymode(real, partial)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        when_free(lambda: partial.replace(real))
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from None
    finally:
        with suppress(OSError):
            partial.unlink()
