import json
import os
import threading
import time
from contextlib import contextmanager
from itertools import chain

import pytest
from helpers import BOX, bits, bowl, wait_until

import cqdds
from cqdds._cli import main

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

# Dask leaves sockets for the garbage collector. A busy machine restarts workers slowly.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning",
    "ignore::pytest.PytestUnraisableExceptionWarning",
    "ignore:the Dask cluster has no workers",
)


@contextmanager
def local_cluster(folder, workers, threads, **options):
    with (
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=folder,
            **options,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    # By default, a worker that is away 15 s after any of its deaths is never replaced.
    limits = ("scheduler.no-workers-timeout", "deploy.lost-worker-timeout")
    with (
        dask.config.set({f"distributed.{name}": "10 minutes" for name in limits}),
        local_cluster(tmp_path_factory.mktemp("dask"), 1, 2) as client,
    ):
        yield client


def test_a_cluster_that_loses_a_worker_gives_the_serial_run(client, tmp_path):
    marker, packings = tmp_path / "killed", []

    class Data:
        def __reduce__(self):
            packings.append(1)
            return float, (1,)

    def simulate(x, factor):
        # It dies with no result on it, which Dask would try to fetch for 30 s.
        if x[0] == 0 and not marker.exists():
            marker.with_name("busy").touch()
            time.sleep(600)
        if x[0] == 4.5 and not marker.exists():
            while not marker.with_name("busy").exists():
                time.sleep(0.01)
            marker.touch()
            os._exit(9)
        return factor * bowl(x)

    options = {"maxfev": 30, "rng": 0, "x0": [[0, 0, 0], [4.5, 0, 0]]}
    result = cqdds.minimize(simulate, BOX, args=Data(), workers=client, **options)
    assert bits(result) == bits(cqdds.minimize(bowl, BOX, **options))
    assert (marker.exists(), packings) == (True, [1])
    plugins = client.cluster.scheduler.worker_plugins
    wait_until(lambda: not any(name.startswith("cqdds") for name in list(plugins)))


@pytest.mark.parametrize("when", ["before", "after"])
def test_a_worker_may_die_just_as_its_result_is_fetched(client, monkeypatch, when):
    gather = client._gather

    async def gather_once(futures):
        monkeypatch.undo()
        if when == "before":  # and so does each worker that tries the task again
            raise distributed.KilledWorker(futures[0].key, None, 3)
        results = await gather(futures)
        futures[0]._state.lose()
        return results

    monkeypatch.setattr(client, "_gather", gather_once)
    options = {"maxfev": 3, "maxtime": 60, "rng": 0}
    result = cqdds.minimize(lambda x: x[0], BOX, workers=client, **options)
    assert bits(result) == bits(cqdds.minimize(lambda x: x[0], BOX, **options))


def test_only_the_trial_that_kills_its_worker_fails(client, monkeypatch):
    def crashes(objective, bounds, budget, rng):
        os._exit(9)

    def slow(objective, bounds, budget, rng):
        time.sleep(0.2)
        objective(rng.uniform(*bounds.T))

    def study(methods, workers):
        return cqdds.study([(bowl, BOX)], methods, 1, 50, workers=workers, progress=False)

    monkeypatch.setattr(client.cluster.scheduler, "allowed_failures", 0)
    with pytest.warns(RuntimeWarning, match="1 of 3 trials failed.*KilledWorker"):
        results = study([crashes, slow, "adaptive"], client)
    assert results.trials[1:] == study([slow, "adaptive"], 1).trials


def test_equal_points_are_not_merged(client, tmp_path):
    def simulate(x):
        (tmp_path / os.urandom(8).hex()).touch()
        return 0

    starts = [[1, 2, 3]] * 4
    for workers in (client, client.get_executor(), client.map):
        cqdds.minimize(
            simulate, BOX, method="random", x0=starts, maxfev=4, workers=workers
        )
    assert len(list(tmp_path.iterdir())) == 12


@pytest.mark.parametrize(
    "command",
    ["run F16 --seed 0 --maxfev 50", "study --problems F16 --trials 3 --quiet"],
    ids=["run", "study"],
)
def test_commands(client, capsys, command):
    printed = []
    for where in (["--scheduler", client.scheduler.address], ["--workers", "1"]):
        assert main([*command.split(), "--json", *where]) == 0
        printed.append(json.loads(capsys.readouterr().out))
    assert printed[0] == printed[1]


def test_a_cluster_that_grows_is_filled_and_its_loss_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr("cqdds._workers.dask_pool._WARN_SECONDS", 0)
    monkeypatch.setattr("cqdds._workers.dask_pool._GIVE_UP_SECONDS", 0.2)

    def simulate(x):
        (tmp_path / f"thread {threading.get_ident()}").touch()
        (tmp_path / f"call {os.urandom(8).hex()}").touch()
        time.sleep(0.1)
        return bowl(x)

    def grow_then_shrink():
        wait_until(lambda: client.cluster.scheduler.tasks)
        client.cluster.scale(1)
        wait_until(lambda: len(list(tmp_path.glob("thread *"))) >= 6)
        wait_until(lambda: len(list(tmp_path.glob("call *"))) > 6)  # one has come back
        client.cluster.scale(0)

    with (
        local_cluster(tmp_path, 0, 6, processes=False) as client,
        dask.config.set({"distributed.scheduler.no-workers-timeout": None}),
    ):
        operator = threading.Thread(target=grow_then_shrink)
        operator.start()
        with (
            pytest.warns(RuntimeWarning, match="waiting for some"),
            pytest.raises(RuntimeError, match="has had no workers") as caught,
        ):
            cqdds.minimize(simulate, BOX, workers=client, asynchronous=True, maxtime=90)
        operator.join()
    assert caught.value.cqdds_result.nfev


@pytest.mark.parametrize("is_default", [True, False])
def test_an_executors_retries_apply(client, tmp_path, is_default):
    def flaky(x):
        if not (mark := tmp_path / x.tobytes().hex()).exists():
            mark.touch()
            raise OSError("the licence server is busy")
        return x[0]

    with distributed.Client(client.scheduler.address, set_as_default=False) as other:
        executor = (client if is_default else other).get_executor
        options = {"maxfev": 3, "rng": 0, "method": "random"}
        assert cqdds.minimize(flaky, BOX, workers=executor(retries=1), **options).success
        with pytest.raises(OSError, match="licence"):
            cqdds.minimize(flaky, BOX, workers=executor(), **options | {"rng": 1})


def test_the_executor_of_a_client_that_is_not_current(client, monkeypatch):
    def simulate(x):
        return os._exit(9) if x[0] == 4.5 else bowl(x)

    monkeypatch.setattr(client.cluster.scheduler, "allowed_failures", 0)
    with distributed.Client(client.scheduler.address, set_as_default=False) as other:
        options = {"workers": other.get_executor(), "asynchronous": True}
        assert cqdds.minimize(lambda x: x[0], BOX, maxfev=9, **options).nfev == 9
        with pytest.warns(RuntimeWarning, match="1 killed a worker"):
            cqdds.minimize(
                simulate, BOX, x0=[4.5, 0, 0], maxfev=1, on_error="skip", **options
            )


def test_a_client_that_is_gone_leaves_nothing_on_the_cluster(client):
    def leftovers():
        scheduler = client.cluster.scheduler
        on_workers = client.run(lambda dask_worker: list(dask_worker.plugins)).values()
        names = [*scheduler.worker_plugins, *scheduler.plugins, *chain(*on_workers)]
        return [name for name in names if name.startswith("cqdds")]

    def vanish(x):
        assert len(leftovers()) == 3
        other.close()

    wait_until(lambda: not leftovers())
    other = distributed.Client(client.scheduler.address, set_as_default=False)
    with pytest.raises(Exception, match=r"(?i)closed"):
        cqdds.minimize(lambda x: x[0], BOX, workers=other, callback=vanish)
    wait_until(lambda: not leftovers())


def test_workers_start_inside_a_clusters_worker(client):
    def run():
        return cqdds.minimize(sum, [(0, 1)], maxfev=2, timeout=60).nfev

    assert client.submit(run).result() == 2


def test_a_failed_trial_is_tried_again(client, tmp_path):
    def flaky(objective, bounds, budget, rng):
        if not (tmp_path / "tried").exists():
            (tmp_path / "tried").touch()
            raise OSError("the licence server is busy")
        objective(rng.uniform(*bounds.T))

    def study(workers):
        return cqdds.study([(bowl, BOX)], [flaky], 1, 9, workers=workers, progress=False)

    assert study(client.get_executor(retries=1)).trials == study(1).trials
