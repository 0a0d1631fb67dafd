"""`fit_many` at scale: workers, files, progress and Ctrl-C."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from curves import TRUTH, X, peak, peaks, values_of

import cqdds
from cqdds._fit.batch import blocks

Y, _ = peaks(500, centres=(1, 9))


def everything(workers):
    def model(x, height, centre, width, level):
        return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + level

    fits = cqdds.fit_many(model, X, Y, workers=workers)
    return np.c_[values_of(fits.params), values_of(fits.errors), fits.chi2]


def test_workers_do_not_change_the_results():
    alone = everything(1)
    assert (everything(2) == alone).all()
    with ThreadPoolExecutor(3) as threads:
        assert (everything(threads) == alone).all()


def test_nor_does_a_dask_client(tmp_path):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=False,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            local_directory=tmp_path,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert (everything(client) == everything(1)).all()


def test_a_file_is_read_a_block_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "_MOST_CELLS", 2**15)
    x = np.linspace(0, 10, 1024)
    curve = peak(x, **TRUTH) + np.random.default_rng(0).normal(0, 0.1, len(x))
    np.save(tmp_path / "y.npy", np.tile(curve[:, None], 1000))
    y = np.load(tmp_path / "y.npy", mmap_mode="r")
    fit_many = cqdds.fit_many
    tracemalloc.start()
    try:
        fits = fit_many(peak, x, y, axis=0, start=TRUTH)
        most = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert fits.params["centre"] == pytest.approx(np.full(1000, 5), abs=0.02)
    assert most < 0.7 * y.nbytes


def test_progress(capsys):
    cqdds.fit_many(peak, X, Y, progress=True)
    assert "500/500" in capsys.readouterr().err


@pytest.mark.parametrize("broadcasts", [True, False])
def test_ctrl_c_keeps_the_finished_curves(broadcasts):
    calls, limit = [], np.inf

    def model(x, height, centre, width, level):
        calls.append(1)
        if len(calls) > limit:
            raise KeyboardInterrupt
        return peak(x, height if broadcasts else float(height), centre, width, level)

    y = peaks(500 if broadcasts else 40)[0]
    whole = cqdds.fit_many(model, X, y, start=TRUTH, jit=False)
    limit = 1.7 * len(calls)
    with pytest.raises(KeyboardInterrupt) as caught:
        cqdds.fit_many(model, X, y, start=TRUTH, jit=False)
    part = caught.value.cqdds_result
    assert 0.3 < part.success.mean() < 0.9
    assert (part.chi2[part.success] == whole.chi2[part.success]).all()
    assert np.isnan(part.params["width"][~part.success]).all()
    assert "the run ended first" in str(part)
