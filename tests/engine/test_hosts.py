"""Unusual hosts: lazy annotations, several users, no locks, no SIGCHLD, other pools."""

import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from multiprocessing.pool import ThreadPool
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import BOX, bits, bowl, run_python

import cqdds
from cqdds._base.functions import pickled_with_code
from cqdds._storage import lock
from cqdds._workers import worker_count

T = np.linspace(0, 5, 30)
Y = 3 * np.exp(-0.7 * T) + np.random.default_rng(0).normal(0, 0.02, 30)
NOBODY = 65534

has_lazy_annotations = pytest.mark.skipif(
    sys.version_info < (3, 14), reason="annotations are lazy from Python 3.14"
)


def decay(t, height, rate):
    return height * np.exp(-rate * t)


@has_lazy_annotations
def test_unresolvable_annotations_do_no_harm():
    def model(t: OnlyForTyping, height, rate=1):  # noqa: F821
        return decay(t, height, rate)

    def cost(x: OnlyForTyping):  # noqa: F821
        return x @ x

    def watch(intermediate_result: OnlyForTyping):  # noqa: F821
        pass

    result = cqdds.minimize(cost, BOX, maxfev=40, callback=watch, workers=2, rng=1)
    assert result.nfev == 40
    assert pickle.loads(pickled_with_code(model))(0, 2) == 2
    assert cqdds.curve_fit(model, T, Y, rng=1, callback=watch)[0][1] < 1
    assert cqdds.fit_many(model, T, [Y, Y], rng=1).success.all()
    fit = pickle.loads(pickle.dumps(cqdds.fit(model, T, Y, rng=1)))
    assert fit.predict(0) == pytest.approx(3, abs=0.1)


def as_nobody(action):
    os.seteuid(NOBODY)
    try:
        return action()
    finally:
        os.seteuid(0)


def take(path):
    with lock.exclusive(path):
        return True


@pytest.mark.skipif(
    not hasattr(os, "seteuid") or os.geteuid() != 0, reason="it acts as a second user"
)
@pytest.mark.parametrize("folder_mode", [0o777, 0o1777, 0o755])
@pytest.mark.parametrize("marker_mode", [None, 0o644, 0o600])
def test_a_second_user_cannot_pass_a_lock(folder_mode, marker_mode):
    """Release 0.3.0 left the marker's mode to the umask."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(folder_mode)
        path, mask = Path(folder, "run"), os.umask(0o077)
        try:
            with lock.exclusive(path):
                if marker_mode:
                    Path(folder, ".run.lock").chmod(marker_mode)
                message = "may be in use" if marker_mode == 0o600 else "is in use"
                with pytest.raises(OSError, match=message):
                    as_nobody(partial(take, path))
        finally:
            os.umask(mask)
        assert as_nobody(partial(take, path))


NO_LOCKS = """
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
int flock(int file, int how) { errno = CODE; return -1; }
#define REFUSE(name) int name(int file, int what, ...) { \\
    va_list rest; va_start(rest, what); void *last = va_arg(rest, void *); \\
    va_end(rest); \\
    if (what == F_SETLK || what == F_SETLKW || what == F_GETLK) { \\
        errno = CODE; return -1; \\
    } \\
    return ((int (*)(int, int, ...))dlsym(RTLD_NEXT, #name))(file, what, last); }
REFUSE(fcntl) REFUSE(fcntl64)
"""


@pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("cc") or "LD_PRELOAD" in os.environ,
    reason="the mock is a preloaded library",
)
@pytest.mark.parametrize("code", ["ENOSYS", "ENOLCK"], ids=["Lustre", "NFS"])
def test_files_work_on_a_file_system_without_locks(tmp_path, code):
    (tmp_path / "mock.c").write_text(NO_LOCKS)
    command = f"cc -shared -fPIC -DCODE={code} mock.c -o mock.so -ldl"
    subprocess.run(command.split(), cwd=tmp_path, check=True)
    program = """
        import cqdds
        cqdds.minimize(sum, [(0, 1)], maxfev=20, rng=1, checkpoint="run")
        options = {"workers": 1, "store": "a b?#%.db", "progress": False}
        for trials in (1, 2):
            print(len(cqdds.study("F16", "pso", trials, 50, **options).trials))
    """
    environment = {"LD_PRELOAD": str(tmp_path / "mock.so")}
    assert run_python(program, cwd=tmp_path, env=environment).split() == ["1", "2"]
    assert (tmp_path / "a b?#%.db").stat().st_size


@pytest.mark.skipif(not hasattr(signal, "SIGCHLD"), reason="POSIX only")
def test_a_program_that_ignores_sigchld():
    program = """
        import multiprocessing, os, signal, time, warnings
        import cqdds

        signal.signal(signal.SIGCHLD, signal.SIG_IGN)
        warnings.simplefilter("ignore")

        def cost(x):
            if x[0] == 0.75:
                os._exit(3)
            if x[0] == 0.25:
                if not os.fork():  # a child that keeps the pipe of its dead parent open
                    os.close(1), os.close(2), time.sleep(3)
                os._exit(3)
            return x[0] ** 2

        x0 = [[0.5], [0.75], [0.25]]
        result = cqdds.minimize(
            cost, [(-1, 1)], x0=x0, maxfev=6, rng=1, workers=2, on_error="skip"
        )
        print(result.nfail, len(multiprocessing.active_children()))
    """
    assert run_python(program).split() == ["2", "0"]


def lookalike(pool):
    return SimpleNamespace(map=pool.map, apply_async=pool.apply_async)


def wrapper(pool):
    def apply_async(*arguments, **keywords):
        return pool.apply_async(*arguments, **keywords)

    return SimpleNamespace(map=pool.map, starmap=pool.starmap, apply_async=apply_async)


@pytest.mark.parametrize("imitation", [lookalike, wrapper])
def test_a_pool_with_the_interface_of_multiprocessing(imitation):
    with ThreadPool(2) as pool:
        workers, options = imitation(pool), {"maxfev": 30, "rng": 0}
        curves = np.outer(np.linspace(1, 2, 300), Y)
        assert cqdds.fit_many(decay, T, curves, workers=workers).success.all()
        result = cqdds.minimize(bowl, BOX, workers=workers, asynchronous=True, **options)
        assert result.nfev == 30
        result = cqdds.minimize(bowl, BOX, workers=workers, **options)
        assert bits(result) == bits(cqdds.minimize(bowl, BOX, **options))
        results = cqdds.study("F16", "pso", 2, 50, workers=workers, progress=False)
        assert [trial.error for trial in results.trials] == [None, None]


def test_another_kind_of_apply_async_is_not_mistaken_for_it():
    """ipyparallel's views pass every further argument to the function."""

    def apply_async(function, *arguments, **keywords):
        raise AssertionError

    view = SimpleNamespace(map=lambda f, xs: list(map(f, xs)), apply_async=apply_async)
    assert cqdds.minimize(bowl, BOX, workers=view, maxfev=20).nfev == 20


def test_a_worker_on_another_machine_leaves_no_marker(tmp_path, monkeypatch):
    """Its process ID would not exist here, and so it would seem to have died."""
    (folder := tmp_path / worker_count._prefix()).mkdir()
    task = worker_count._CountedTask(folder, abs)
    with ThreadPoolExecutor(1) as thread:
        thread.submit(task, 1).result()
    monkeypatch.setattr("socket.gethostname", lambda: "another")
    task(1)
    assert len(list(folder.iterdir())) == 1
