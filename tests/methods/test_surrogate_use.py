"""The surrogate search through workers, files, SciPy, studies and the command line."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import BOX, Recorder, bits, bowl, finish
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import cqdds
from cqdds import Optimizer
from cqdds._cli import main

BOTH = pytest.mark.parametrize("method", ["adaptive", "surrogate"])
LEAST = 1  # of `simulate`, at (1.5, -2, 1.5)


def simulate(x):
    """A quadratic that is printed to six digits."""
    a, b, c = x[0] - 1.5, x[1] + 2, x[2] - x[0]
    return float(f"{LEAST + a * a + 3 * b * b + c * c + a * b:g}")


def fragile(x):
    if x[1] > 1:
        raise RuntimeError("the mesh is tangled")
    return simulate(x)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            processes=False,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            local_directory=tmp_path_factory.mktemp("dask"),
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(params=["processes", "threads", "dask"])
def workers(request):
    if request.param == "threads":
        with ThreadPoolExecutor(4) as executor:
            yield executor
    else:
        yield 2 if request.param == "processes" else request.getfixturevalue("client")


# Dask leaves sockets for the garbage collector.
DASK_WARNINGS = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


@DASK_WARNINGS
@pytest.mark.filterwarnings("ignore:.*the mesh is tangled")
def test_workers_give_the_serial_run_of_the_same_batches(workers):
    options = {"batch": 4, "maxfev": 48, "on_error": "skip", "rng": 0, "history": True}
    serial = cqdds.minimize(fragile, BOX, **options)
    assert (serial.searches[0].name, serial.nfail > 0) == ("surrogate", True)
    assert bits(cqdds.minimize(fragile, BOX, workers=workers, **options)) == bits(serial)


@DASK_WARNINGS
def test_asynchronous_workers_reach_the_minimum(workers):
    options = {"workers": workers, "asynchronous": True, "maxfev": 80, "rng": 0}
    result = cqdds.minimize(simulate, BOX, method="surrogate", **options)
    assert (result.nfev, result.fun) == (80, simulate(result.x))
    assert result.fun < LEAST + 0.01


@BOTH
@pytest.mark.parametrize("calls", [3, 25])
def test_an_interrupted_run_resumes_with_the_same_points(method, calls, tmp_path):
    def interrupted(x):
        if len(recorder.points) == calls:
            raise KeyboardInterrupt
        return recorder(x)

    recorder, whole = Recorder(simulate), Recorder(simulate)
    options = {"method": method, "maxfev": 50, "rng": 0}
    with pytest.raises(KeyboardInterrupt):
        cqdds.minimize(interrupted, BOX, checkpoint=tmp_path / "run", **options)
    cqdds.minimize(recorder, BOX, checkpoint=tmp_path / "run", **options)
    cqdds.minimize(whole, BOX, **options)
    del recorder.points[calls]  # this call checks that the function is still the same
    assert np.array_equal(recorder.points, whole.points)


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": NonlinearConstraint(lambda x: x @ x, 4, 4)},
        {"constraints": NonlinearConstraint(lambda x: x @ x, 0, 4), "batch": 3},
        {"bounds": None, "x0": [3, 2, 1]},
        {"batch": 70, "maxfev": 210},
    ],
    ids=["equality", "inequality", "no bounds", "several searches"],
)
def test_a_run_that_is_loaded_from_a_file_at_every_step_is_the_same(options, tmp_path):
    settings = {"bounds": BOX, "method": "surrogate", "maxfev": 45, "rng": 1} | options
    optimizer, path = Optimizer(**settings), tmp_path / "run"
    while not optimizer.done:
        optimizer.tell([simulate(x) for x in optimizer.ask()])
        optimizer.save(path)
        optimizer = Optimizer.load(path, constraints=options.get("constraints", ()))
    assert bits(optimizer.result) == bits(finish(Optimizer(**settings), simulate))


def test_a_larger_budget_continues_the_same_run(tmp_path):
    options = {"method": "surrogate", "rng": 0}
    cqdds.minimize(simulate, BOX, maxfev=20, checkpoint=tmp_path / "run", **options)
    longer = finish(Optimizer.load(tmp_path / "run", maxfev=50), simulate)
    assert bits(longer) == bits(cqdds.minimize(simulate, BOX, maxfev=50, **options))


@BOTH
@pytest.mark.parametrize(("offset", "unit"), [(1e9, 1), (0, 1e-9), (1, 1e-10)])
def test_a_box_may_be_narrow_or_far_from_zero(method, offset, unit):
    result = cqdds.minimize(
        lambda x: simulate((x - offset) / unit),
        offset + unit * np.array(BOX),
        method=method,
        maxfev=60,
        rng=0,
    )
    assert result.fun < LEAST + 1e-3


@BOTH
def test_one_free_variable_among_fixed_ones(method):
    bounds = [(1.5, 1.5), (-5, 5), (1.5, 1.5)]
    result = cqdds.minimize(simulate, bounds, method=method, maxfev=20, rng=0)
    assert result.x == pytest.approx([1.5, -2, 1.5], abs=0.01)


@BOTH
@pytest.mark.parametrize("cost", [simulate([1, 1, 1]), np.nan])
def test_many_copies_of_one_start_do_no_harm(method, cost):
    starts = {"x0": np.ones((30, 3)), "f0": [cost] * 30}
    result = cqdds.minimize(simulate, BOX, method=method, maxfev=60, rng=0, **starts)
    assert (result.nfev, result.fun < LEAST + 1e-3) == (60, True)


@BOTH
def test_integers_under_a_linear_constraint_agree_with_enumeration(method):
    grid = np.mgrid[-5:6, -5:6, -5:6].reshape(3, -1).T
    recorder, row = Recorder(), [3, 5, -2]
    result = cqdds.minimize(
        recorder,
        BOX,
        method=method,
        integrality=True,
        constraints=LinearConstraint(row, 1, np.inf),
        maxfev=60,
        rng=0,
    )
    assert result.fun == min(map(bowl, grid[grid @ row >= 1]))
    assert (np.array(recorder.points) @ row >= 1).all()
    assert len(np.unique(recorder.points, axis=0)) == 60


def test_it_reports_no_success_where_there_is_none():
    def run(cost, **options):
        return cqdds.minimize(cost, method="surrogate", rng=0, **options)

    impossible = NonlinearConstraint(lambda x: x @ x, -2, -1)
    assert not run(simulate, bounds=BOX, constraints=impossible, maxfev=40).success
    assert not run(lambda x: np.nan, bounds=BOX, maxfev=40).success
    assert not run(simulate, bounds=BOX, target=0.5, maxfev=40).success
    unbounded = run(np.sum, x0=[1, 1])
    assert (unbounded.success, unbounded.status) == (False, 5)


def test_through_scipy():
    options = {"method": "surrogate", "maxfev": 80, "rng": 0}
    result = optimize.minimize(
        simulate, [3, 2, -1], method=cqdds.scipy_method, options=options
    )
    assert (result.method, result.success) == ("surrogate", True)
    assert result.fun < LEAST + 1e-3


def test_in_a_study_it_beats_random_search():
    problem = cqdds.Problem(simulate, BOX, minimum=LEAST)
    results = cqdds.study(
        problem, ["surrogate", "random"], 3, 40, workers=1, progress=False
    )
    ours, blind = (
        [trial.cost - LEAST for trial in results.trials if trial.method == name]
        for name in ("surrogate", "random")
    )
    assert max(ours) < 0.01 * min(blind)


def test_from_the_command_line(capsys):
    options = ["--dim=3", "--shift=1", "--maxfev=40", "--seed=1", "--json"]
    main(["run", "sphere", "--method=surrogate", *options])
    result = json.loads(capsys.readouterr().out)
    assert (result["method"], result["nfev"]) == ("surrogate", 40)
    assert result["fun"] < 0.01
