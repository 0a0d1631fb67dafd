import errno
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import start_python

from cqdds._storage import lock

IN_USE = r"run\.db is in use by another process or run"


def take(path):
    with lock.exclusive(path):
        return True


def test_threads_take_turns_and_nothing_is_left(tmp_path):
    path = tmp_path / "run.db"
    with lock.exclusive(path), ThreadPoolExecutor(1) as threads:
        with pytest.raises(OSError, match=IN_USE):
            threads.submit(take, tmp_path / "." / "run.db").result()
        assert take(tmp_path / "other.db")
    assert take(path)
    assert not list(tmp_path.iterdir())


def test_a_killed_process_leaves_no_lock_even_to_its_children(tmp_path):
    path = tmp_path / "run.db"
    code = """
        import os, pathlib, sys
        from cqdds._storage.lock import exclusive
        with exclusive(pathlib.Path(sys.argv[1])):
            if not hasattr(os, "fork") or os.fork():
                print(flush=True)
            sys.stdin.read()
    """
    with start_python(code, path, stdin=-1) as process:
        process.stdout.readline()
        with pytest.raises(OSError, match=IN_USE):
            take(path)
        process.kill()
        process.wait()
        assert take(path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("owner", "name", "code"), [(lock, "_lock", errno.ENOLCK), (os, "open", errno.EROFS)]
)
def test_a_file_system_without_locks_is_no_bar(tmp_path, monkeypatch, owner, name, code):
    def refuse(*arguments):
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch:
        patch.setattr(owner, name, refuse)
        assert take(tmp_path / "run.db")
    assert not list(tmp_path.iterdir())
