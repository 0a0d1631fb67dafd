import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from multiprocessing.pool import ThreadPool
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import BOX, Recorder, bits, bowl
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import NonlinearConstraint

import cqdds
from cqdds._workers import worker_count


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(4) as executor:
        yield executor


@given(st.integers(1, 12), st.randoms(use_true_random=False), st.booleans())
def test_the_order_of_finishing_does_not_matter(batch, random, is_kept):
    def shuffled(function, points):
        order = sorted(range(len(points)), key=lambda _: random.random())
        results = {index: function(points[index]) for index in order}
        return [results[index] for index in range(len(points))]

    fence = NonlinearConstraint(lambda x: x[0] + x[1], 1, 9, keep_feasible=is_kept)
    options = {"maxfev": 40, "rng": 0, "batch": batch, "constraints": fence}
    expected = bits(cqdds.minimize(bowl, BOX, **options))
    assert bits(cqdds.minimize(bowl, BOX, vectorized=True, **options)) == expected
    assert bits(cqdds.minimize(bowl, BOX, workers=shuffled, **options)) == expected
    with ThreadPoolExecutor(random.randint(2, 5)) as executor:
        assert bits(cqdds.minimize(bowl, BOX, workers=executor, **options)) == expected


def test_asynchronous_workers_go_on_past_a_slow_point(threads):
    calls, release = itertools.count(1), threading.Event()

    def simulate(x):
        if (number := next(calls)) == 1:
            assert release.wait(60)
        elif number == 300:
            release.set()
        return bowl(x)

    seen = []
    result = cqdds.minimize(
        simulate,
        BOX,
        workers=threads,
        asynchronous=True,
        maxfev=600,
        callback=lambda intermediate_result: seen.append(intermediate_result.nit),
    )
    assert result.nfev == next(calls) - 1 == 600
    assert seen == list(range(1, result.nit + 1))


def test_every_asynchronous_worker_has_work():
    meeting = threading.Barrier(24)

    def simulate(x):
        meeting.wait(60)
        return bowl(x)

    with ThreadPool(24) as pool:
        result = cqdds.minimize(simulate, BOX, workers=pool, asynchronous=True, maxfev=72)
    assert result.nfev == 72


def test_a_callback_sees_each_iteration_of_a_wide_vectorised_batch():
    seen = []
    options = {"asynchronous": True, "vectorized": True, "batch": 200, "maxiter": 9}
    cqdds.minimize(bowl, BOX, callback=lambda x: seen.append(x), **options)
    assert len(seen) == 9


def test_a_plain_map_cannot_be_asynchronous():
    with pytest.raises(ValueError, match="plain map"):
        cqdds.minimize(bowl, BOX, workers=map, asynchronous=True)


class Bare:
    """An executor that tells no size, and whose futures have no callbacks."""

    def __init__(self, executor):
        self.executor, self.futures, self.unfinished = executor, [], []

    def submit(self, *task):
        self.futures.append(future := self.executor.submit(*task))
        self.unfinished.append(sum(not each.done() for each in self.futures))
        return SimpleNamespace(result=future.result, cancel=future.cancel)


@pytest.mark.filterwarnings("ignore:.*evaluations failed")
@pytest.mark.parametrize("where", ["here", "elsewhere", "elsewhere, and all raise"])
def test_any_executor_is_filled_but_not_flooded(monkeypatch, where):
    if where != "here":  # they cannot reach this machine's files
        monkeypatch.setattr("cqdds._workers.worker_count._sign", lambda *_, **__: None)
    busy, is_full = set(), threading.Event()

    def simulate(x):
        busy.add(threading.get_ident())
        if len(busy) == 12:
            is_full.set()
        is_full.wait(0.3)
        busy.remove(threading.get_ident())
        return 1 / ("raise" not in where) * bowl(x)

    options = {"asynchronous": True, "maxfev": 200, "on_error": "skip"}
    with ThreadPoolExecutor(12) as twelve:
        executor = Bare(twelve)
        assert cqdds.minimize(simulate, BOX, workers=executor, **options).nfev == 200
    assert is_full.is_set()
    assert max(executor.unfinished) <= 24


def test_the_count_of_distant_workers_doubles_and_then_leaves_one_point_waiting(
    monkeypatch,
):
    monkeypatch.setattr(worker_count, "_COUNT_SECONDS", 0)
    widths = []
    with ExitStack() as stack:
        count = worker_count.WorkerCounter(stack, reports_deaths=False)
        for second in range(9):
            widths.append(count.worker_count)
            for _ in range(min(count.worker_count, 20)):
                count.record(worker_count._Stamped(None, second, second + 0.9))
            count.recount()
    assert widths == [4, 8, 16, 32, 40, 40, 40, 40, 21]


@pytest.mark.parametrize("way", ["executor", "map", "asynchronous"])
def test_maxtime_waits_for_no_hung_point_and_keeps_those_behind_it(threads, way):
    release = threading.Event()

    def simulate(x):
        assert x[0] != 4.5 or release.wait(60)
        return abs(x[0] - 1)

    try:
        result = cqdds.minimize(
            simulate,
            BOX,
            x0=[[4.5, 0, 0], [1, 0, 0]],
            workers=threads.map if way == "map" else threads,
            asynchronous=way == "asynchronous",
            maxtime=0.3,
        )
    finally:
        release.set()
    assert (result.fun, result.status) == (0, 6)


def test_the_first_error_in_order_is_raised(threads):
    second_has_failed = threading.Event()

    def simulate(x):
        if x[0] == 1:
            second_has_failed.wait(60)
            threading.Event().wait(0.05)
            raise KeyError("first")
        if x[0] == 2:
            second_has_failed.set()
            raise KeyError("second")
        return -x[0]

    starts = [[first, 0, 0] for first in (1, 3, 2)]
    with pytest.raises(KeyError, match="first") as caught:
        cqdds.minimize(simulate, BOX, x0=starts, workers=threads, maxfev=3)
    assert caught.value.cqdds_result.fun == -3


def test_workers_evaluate_the_constraints(threads):
    callers = []

    def stress(x):
        callers.append(threading.current_thread())
        return x[0] + x[1]

    limit = NonlinearConstraint(stress, 1, np.inf)
    cqdds.minimize(bowl, BOX, constraints=limit, workers=threads, maxfev=100)
    assert (len(callers), callers.count(threading.current_thread())) == (101, 0)


@pytest.mark.parametrize("is_kept", [False, True])
def test_constraints_that_cannot_be_sent_are_evaluated_here(is_kept):
    lock, recorder = threading.Lock(), Recorder()
    fence = NonlinearConstraint(
        lambda x: x[1] + lock.locked(), 1, 9, keep_feasible=is_kept
    )
    options = {"constraints": fence, "maxfev": 100, "rng": 0}
    result = cqdds.minimize(recorder, BOX, workers=lambda f, xs: map(f, xs), **options)
    assert bits(result) == bits(cqdds.minimize(bowl, BOX, **options))
    assert all(x[1] >= 1 for x in recorder.points) == is_kept
    with pytest.raises(TypeError, match=r"a constraint cannot be sent.*without timeout"):
        cqdds.minimize(bowl, BOX, timeout=9, **options)


def test_an_asynchronous_run_finds_an_executors_size():
    meeting, calls = threading.Barrier(9), itertools.count()

    def simulate(x):
        if next(calls) < 18:
            meeting.wait(60)
        return bowl(x)

    with ThreadPoolExecutor(9) as nine:
        options = {"workers": nine, "asynchronous": True, "maxfev": 60}
        assert cqdds.minimize(simulate, BOX, **options).nfev == 60


def test_a_slow_evaluation_after_quick_ones_ends_the_time_at_once():
    calls = itertools.count(1)

    def simulate(x):
        time.sleep(1.05 * (next(calls) > 41))
        return 1.0

    assert cqdds.minimize(simulate, BOX, method="random", maxtime=1).nfev <= 42


def test_a_slow_evaluation_after_quick_ones_is_saved_before_the_next(tmp_path):
    calls, saved = itertools.count(1), []

    def simulate(x):
        if (number := next(calls)) == 42:
            time.sleep(1.05)
        elif number == 43:
            saved.append(cqdds.Optimizer.load(tmp_path / "run").result.nfev)
        return 1.0

    cqdds.minimize(simulate, BOX, method="random", maxfev=43, checkpoint=tmp_path / "run")
    assert saved == [42]
