"""An exclusive lock, so that only one run at a time uses a stored file.

It is an operating system lock, and so is released when the process ends. It is held on an
empty marker file beside the stored one, because the stored file is replaced at each save.
The lock belongs to our handle of the marker. It therefore excludes other threads too, and
survives another opening of the marker, as when the folder is copied.
"""

import errno
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

# The markers that this process holds, by handle.
_held: dict[int, Path] = {}
# If the marker seems to have been replaced this often, the file system lacks stable inode
# numbers, and the lock is accepted as it is.
_MOST_TRIES = 100
# The errors of a lock that another process holds.
_HELD_ELSEWHERE = (errno.EACCES, errno.EAGAIN)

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

    def _share(handle: int) -> None:
        """A new file takes its permissions from its folder."""

    def has_record_locks(path: Path) -> bool:
        return True

else:
    import fcntl

    def _lock(handle: int) -> None:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _release(handle: int, marker: Path) -> None:
        with suppress(OSError):
            marker.unlink()
        os.close(handle)

    def _share(handle: int) -> None:
        """Let every user open a new marker for writing, which NFS needs for a lock."""
        with suppress(OSError):
            os.fchmod(handle, 0o666)

    def has_record_locks(path: Path) -> bool:
        """Whether the file system of `path` has the POSIX locks that SQLite uses.

        The trial is made on a temporary file if possible, because closing any handle of
        a file releases all such locks that this process holds on it.
        """
        temporary = partial(tempfile.TemporaryFile, dir=path.resolve().parent)
        for opened in (temporary, partial(path.open, "rb")):
            with suppress(OSError), opened() as file:
                try:
                    fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                except OSError as error:
                    return error.errno in _HELD_ELSEWHERE
                return True
        return True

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


def _opened(marker: Path) -> int | None:
    """Create the marker, or open the one that exists. None if there can be none."""
    try:
        handle = os.open(marker, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
    except OSError as error:
        if not (isinstance(error, FileExistsError) or os.path.lexists(marker)):
            return None
    else:
        _share(handle)
        return handle
    try:
        return os.open(marker, os.O_RDWR)
    except OSError:  # it may be another user's, and a lock needs only to read it
        return os.open(marker, os.O_RDONLY)


def _unverifiable(marker: Path, path: Path) -> OSError:
    return OSError(
        f"{path} may be in use by another user's run, whose lock file {marker} cannot be "
        "tested. Wait for that run to end, or delete the lock file if there is none"
    )


def _acquire(marker: Path, path: Path) -> int | None:
    """Return a locked handle of the marker, or None if it cannot be created."""
    tries = 0
    while True:
        tries += 1
        try:
            handle = _opened(marker)
        except FileNotFoundError:  # its holder has just removed it
            if tries < _MOST_TRIES:
                continue
            raise _unverifiable(marker, path) from None
        except OSError:
            raise _unverifiable(marker, path) from None
        if handle is None:
            return None
        try:
            _lock(handle)
        except OSError as error:
            if error.errno not in (*_HELD_ELSEWHERE, errno.EBADF):
                return handle  # the file system has no locks
            os.close(handle)
            if error.errno == errno.EBADF:  # NFS cannot lock a read-only handle
                raise _unverifiable(marker, path) from None
            raise OSError(
                f"{path} is in use by another process or run. Wait for that to end, or "
                "use another file"
            ) from None
        # The last holder may have removed the marker just after we opened it.
        with suppress(FileNotFoundError):
            if tries >= _MOST_TRIES or os.path.samestat(os.fstat(handle), marker.stat()):
                return handle
        os.close(handle)
