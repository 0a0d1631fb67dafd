import os
import time

import pytest
from helpers import BOX, bowl

import cqdds
from cqdds._cli import main

distributed = pytest.importorskip("distributed")

# Dask leaves sockets for the garbage collector.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


def test_a_cluster_that_loses_a_worker_gives_the_serial_results(tmp_path, capsys):
    marker, parent = tmp_path / "killed", os.getpid()

    def search(objective, bounds, budget, rng):
        objective(rng.uniform(*bounds.T))
        if os.getpid() != parent and rng.random() < 0.2:
            time.sleep(0.05)
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return
            os._exit(9)

    options = {
        "problems": {"bowl": (bowl, BOX), "F7": "F7"},
        "methods": ["adaptive", search],
        "trials": 20,
        "maxfev": 200,
        "progress": False,
    }
    command = ["study", "--problems", "F16", "--trials", "3", "--quiet", "--json"]
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            local_directory=tmp_path,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        spread = cqdds.study(**options, workers=client, store=tmp_path / "study")
        assert main([*command, "--scheduler", cluster.scheduler_address]) == 0
    assert marker.exists()
    assert spread.trials == cqdds.study(**options, workers=1).trials
    from_cluster = capsys.readouterr().out
    main([*command, "--workers", "1"])
    assert capsys.readouterr().out == from_cluster
