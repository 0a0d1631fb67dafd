import multiprocessing
import os
import signal
import threading
from pathlib import Path

import pytest
from helpers import BOX, bits, bowl, start_python, wait_until

import cqdds

OPTIONS = {"maxfev": 200, "rng": 0}


def test_processes_take_a_lambda_and_give_the_same_run():
    parent = os.getpid()
    result = cqdds.minimize(
        lambda x, factor: factor * bowl(x) * (os.getpid() != parent),
        BOX,
        args=(1,),
        workers=2,
        **OPTIONS,
    )
    assert bits(result) == bits(cqdds.minimize(bowl, BOX, **OPTIONS))
    assert not multiprocessing.active_children()


def test_a_pool_under_spawn():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        for workers in (pool, pool.map):
            result = cqdds.minimize(bowl, BOX, workers=workers, **OPTIONS)
            assert bits(result) == bits(cqdds.minimize(bowl, BOX, **OPTIONS))


def test_an_exception_comes_back_from_a_worker():
    with pytest.raises(KeyError, match="lost") as caught:
        cqdds.minimize(
            lambda x: {}["lost"] if x[0] else 1, BOX, x0=[0, 0, 0], workers=2, **OPTIONS
        )
    assert caught.value.cqdds_result.fun == 1
    assert not multiprocessing.active_children()


def test_what_cannot_be_sent_fails_at_once_with_advice():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="ThreadPoolExecutor"):
        cqdds.minimize(lambda x: lock.locked(), BOX, workers=2)


def test_a_map_that_drops_points():
    with pytest.raises(ValueError, match="fewer values"):
        cqdds.minimize(bowl, BOX, workers=lambda f, points: map(f, points[:1]))


def test_workers_override_vectorized():
    with pytest.warns(UserWarning, match="overrides"):
        result = cqdds.minimize(
            lambda x: x.ndim, BOX, workers=map, vectorized=True, maxfev=5
        )
    assert result.fun == 1


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="reads /proc")
@pytest.mark.parametrize("how", ["SIGINT", "SIGKILL"])
def test_no_worker_outlives_its_run(tmp_path, how):
    code = """
        import os, signal, time
        import cqdds
        signal.signal(signal.SIGINT, signal.default_int_handler)

        def endless(x):
            open(str(os.getpid()), "w").close()
            time.sleep(600)

        cqdds.minimize(endless, [(0, 1)] * 3, workers=2)
    """
    with start_python(code, cwd=tmp_path) as process:
        wait_until(lambda: len(list(tmp_path.iterdir())) == 2)
        process.send_signal(getattr(signal, how))
        wait_until(lambda: not any(is_running(path.name) for path in tmp_path.iterdir()))
        errors = process.communicate()[1]
    assert ("KeyboardInterrupt" in errors) == (how == "SIGINT")
