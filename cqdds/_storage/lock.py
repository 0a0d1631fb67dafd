"""An exclusive lock, so that only one run at a time uses a stored file.

It is an operating system lock, and so is released when the process ends. It is held on an
empty marker file beside the stored one, because the stored file is replaced at each save.
The lock belongs to our handle of the marker. It therefore excludes other threads too, and
survives another opening of the marker, as when the folder is copied.
"""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# The markers that this process holds, by handle.
_held: dict[int, Path] = {}
# If the marker seems to have been replaced this often, the file system lacks stable inode
# numbers, and the lock is accepted as it is.
_MOST_TRIES = 100

if sys.platform == "win32":
    import msvcrt

    def _lock(handle: int) -> None:
        # A locked byte cannot be read, so lock one far beyond the end of the file.
        os.lseek(handle, 2**30, os.SEEK_SET)
        msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)

    def _release(handle: int, marker: Path) -> None:
        with suppress(OSError):
            msvcrt.locking(handle, msvcrt.LK_UNLCK, 1)
        os.close(handle)
        with suppress(OSError):  # refused if the next run has it open
            marker.unlink()

else:
    import fcntl

    def _lock(handle: int) -> None:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _release(handle: int, marker: Path) -> None:
        with suppress(OSError):
            marker.unlink()
        os.close(handle)

    def _disown() -> None:
        """Close a forked child's handles, which would keep a dead parent's locks."""
        while _held:
            os.close(_held.popitem()[0])

    os.register_at_fork(after_in_child=_disown)


@contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Hold `path`, or raise OSError if another run does. It need not exist.

    Where the folder is read-only, or its file system has no locks, the run goes on.
    """
    real = Path(os.path.realpath(path))
    marker = real.with_name(f".{real.name}.lock")
    if (handle := _acquire(marker, path)) is not None:
        _held[handle] = marker
    try:
        yield
    finally:
        if handle is not None and _held.get(handle) is marker:  # not in a forked child
            _release(handle, _held.pop(handle))


def _acquire(marker: Path, path: Path) -> int | None:
    """Return a locked handle of the marker, or None if it cannot be created."""
    tries = 0
    while True:
        tries += 1
        try:
            handle = os.open(marker, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:
            return None
        try:
            _lock(handle)
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EAGAIN):
                return handle  # the file system has no locks
            os.close(handle)
            raise OSError(
                f"{path} is in use by another process or run. Wait for that to end, or "
                "use another file"
            ) from None
        # The last holder may have removed the marker just after we opened it.
        with suppress(FileNotFoundError):
            if tries >= _MOST_TRIES or os.path.samestat(os.fstat(handle), marker.stat()):
                return handle
        os.close(handle)
