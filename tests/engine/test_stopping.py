import os
import signal
import time

import pytest
from helpers import BOX, Recorder, bowl, start_python

import cqdds
from cqdds._methods.task import Task


def test_maxiter(method):
    result = cqdds.minimize(bowl, BOX, method=method, maxiter=7, rng=0)
    assert (result.nit, result.status, result.success) == (7, 2, True)
    assert "maxiter" in result.message


def test_target(method):
    result = cqdds.minimize(bowl, BOX, method=method, target=5, rng=0)
    assert (result.status, result.success) == (3, True)
    assert result.fun <= 5
    missed = cqdds.minimize(bowl, BOX, method=method, target=-1, maxfev=200, rng=0)
    assert (missed.status, missed.success) == (1, False)
    assert "maxfev" in missed.message


def test_stall(method):
    result = cqdds.minimize(lambda x: 1, BOX, method=method, stall=6, rng=0)
    assert (result.nit, result.status) == (7, 4)
    assert "stall" in result.message


def test_maxtime_stops_in_the_middle_of_a_batch(method):
    result = cqdds.minimize(
        lambda x: time.sleep(0.02) or 1, BOX, method=method, maxtime=0.01
    )
    assert (result.nfev, result.status, result.success) == (1, 6, True)
    assert "maxtime" in result.message


def test_maxtime_ends_a_compiled_run(method):
    assert (
        cqdds.minimize(cqdds.benchmarks.get("F16"), method=method, maxtime=0.02).status
        == 6
    )


def test_the_callback_sees_each_iteration(method):
    seen, recorder = [], Recorder()

    def callback(intermediate_result):
        assert intermediate_result.fun == min(recorder.costs)
        seen.append(intermediate_result.nit)
        return len(seen) == 5

    result = cqdds.minimize(recorder, BOX, method=method, callback=callback, rng=0)
    assert (seen, result.nit, result.status) == ([1, 2, 3, 4, 5], 5, 99)
    assert "callback" in result.message


def test_other_forms_of_callback():
    def raising(x):
        assert x.shape == (3,)
        raise StopIteration

    assert cqdds.minimize(bowl, BOX, callback=raising).nit == 1
    halfway = cqdds.minimize(
        bowl, BOX, maxiter=20, callback=lambda x, convergence: convergence >= 0.5
    )
    assert halfway.nit == 10


def test_ctrl_c_while_a_search_is_being_made(monkeypatch):
    usual, calls = Task.population_limit.fget, []

    def interrupted(task):
        calls.append(task)
        if len(calls) == 2:  # the first is the schedule's own
            raise KeyboardInterrupt
        return usual(task)

    monkeypatch.setattr(Task, "population_limit", property(interrupted))
    function = cqdds.benchmarks.get("F9")
    with pytest.raises(KeyboardInterrupt) as caught:
        cqdds.minimize(function, maxfev=300_000, rng=0)
    result = caught.value.cqdds_result
    assert 0 < result.nfev < 300_000
    assert result.fun == function(result.x)


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_ends_a_compiled_run():
    code = """
        import os, signal, threading
        import cqdds
        signal.signal(signal.SIGINT, signal.default_int_handler)
        f = cqdds.benchmarks.get("F9")
        cqdds.minimize(f, maxfev=1)
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            cqdds.minimize(f, maxfev=10**15)
        except KeyboardInterrupt as error:
            print(error.cqdds_result.fun == f(error.cqdds_result.x))
    """
    with start_python(code) as process:
        try:
            assert process.communicate(timeout=60) == ("True\n", "")
        finally:
            process.send_signal(signal.SIGKILL)
