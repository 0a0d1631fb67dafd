"""The checkpoints that each release wrote open whole."""

import json
import pickle
import shutil
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
from helpers import BOX, TESTS, Recorder, bowl, finish
from scipy.optimize import LinearConstraint
from stored_runs import (
    DEFAULT_RUNS,
    FITS,
    LATER,
    circle,
    figures,
    limits,
    ripple,
    stored_fit,
)

import cqdds
from cqdds import Optimizer
from cqdds._methods.catalogue import METHODS, resolve

# These came with release 0.4.0, and so have no older samples.
BASELINES = ("de", "lshade", "jso", "cmaes", "gwo")
FIRST_METHODS = tuple(name for name in METHODS if name not in BASELINES)


@pytest.fixture
def unpack(in_tmp_path):
    """Gives the results that the release itself reported, if those were kept."""

    def unpacked(*versions):
        for version in versions:
            shutil.unpack_archive(TESTS / "samples" / f"checkpoints-{version}.zip")
        return json.loads((in_tmp_path / "results.json").read_text())

    return unpacked


def told_of_revision(is_other=True):
    return pytest.warns(RuntimeWarning, match="revision") if is_other else nullcontext()


@pytest.mark.parametrize("method", FIRST_METHODS)
def test_version_1_of_each_method(method, unpack):
    """Each sample stopped part of the way through 2,000 evaluations of `bowl`."""
    ends, is_other = unpack("v1", "v1-more")["ends"], resolve(method)._REVISION > 1
    with told_of_revision(is_other):
        optimizer = Optimizer.load(method)
    saved = optimizer.result
    assert saved.method == method
    assert 200 <= saved.nfev < 400
    assert saved.fun == bowl(saved.x) == saved.history.fun[-1]
    result = finish(optimizer)
    assert result.nfev == 2000
    assert result.history[: len(saved.history)].tobytes() == saved.history.tobytes()
    assert result.fun <= saved.fun
    assert is_other or figures(result) == ends[method]


@pytest.mark.parametrize(
    "name", ["asked", "asked-first", "asked-constrained", "sca-asked", "sca-asked-cut"]
)
def test_version_1_between_ask_and_tell(name, unpack):
    old, is_other = unpack("v1-more"), name.startswith("asked")
    given = limits() if name == "asked-constrained" else ()
    with told_of_revision(name == "asked"):
        Optimizer.load(name, constraints=given).save(name)
    optimizer, points = Optimizer.load(name, constraints=given), old["asked"][name]
    assert optimizer.ask().tolist() == points
    before = optimizer.result.nfev
    assert not before or figures(optimizer.result) == old["saved"][name]
    optimizer.tell([bowl(x) for x in points])
    result = optimizer.result
    assert (result.nfev, result.fun) == (before + len(points), bowl(result.x))
    result = finish(optimizer)
    assert result.nfev == 600 if is_other else figures(result) == old["ends"][name]


FINISHED = {
    "finished": {"maxfev": 301, "history": True},
    "converged": {},
    "reached": {"maxfev": 600, "target": 0.01},
    "circle": {"maxfev": 3000, "constraints": circle()},
    "without-hop": {"maxfev": 100, "method": cqdds.Adaptive(without="hop")},
    "pso-finished": {"maxfev": 30, "method": "pso"},
    "cqdds-finished": {"maxfev": 150, "method": "cqdds"},
}


@pytest.mark.parametrize("name", FINISHED)
def test_version_1_finished(name, unpack):
    saved, recorder = unpack("v1-more")["saved"][name], Recorder()
    options = {"rng": 1, "checkpoint": name, **FINISHED[name]}
    assert figures(cqdds.minimize(recorder, BOX, **options)) == saved
    assert len(recorder.costs) == 1
    with pytest.raises(ValueError, match="another problem"):
        cqdds.minimize(lambda x: bowl(x) + 1, BOX, **options)
    more = {"maxfev": saved["nfev"] + 200, "target": None}
    with told_of_revision(not name.endswith("-finished")):
        result = cqdds.minimize(recorder, BOX, **options | more)
    assert (result.nfev, len(recorder.costs)) == (more["maxfev"], 202)
    assert (result.success, result.fun <= saved["fun"]) == (True, True)


@pytest.mark.parametrize(
    ("name", "given"), [("mid-batch", ()), ("constrained", limits())]
)
def test_version_1_interrupted(name, given, unpack):
    saved, recorder = unpack("v1-more")["saved"][name], Recorder()
    with told_of_revision():
        result = cqdds.minimize(
            recorder, BOX, maxfev=600, constraints=given, checkpoint=name
        )
    assert (result.nfev, len(recorder.costs)) == (600, 601 - saved["nfev"])
    assert (result.success, result.fun < saved["fun"]) == (True, True)


def test_version_1_with_a_constraint_that_its_best_point_now_breaks(unpack):
    unpack("v1-more")
    given = [LinearConstraint([[0.9, 0.9, 0]], -np.inf, -6), limits()[1]]
    with pytest.raises(ValueError, match="another problem"):
        Optimizer.load("constrained", constraints=given)


@pytest.mark.parametrize(
    ("sample", "name"),
    [("v2", name) for name in (*FIRST_METHODS, *LATER)]
    + [("v2-baselines", name) for name in BASELINES]
    + [("v2-revision-3", name) for name in ("adaptive", *LATER)],
)
def test_version_2(sample, name, unpack):
    """Each was saved between ask and tell, with 600 evaluations of `bowl` to go to."""
    old, options = unpack(sample)[name], LATER.get(name, {"method": name})
    is_other = old["revision"] != resolve(options.get("method", "adaptive"))._REVISION
    with told_of_revision(is_other):
        optimizer = Optimizer.load(name, constraints=options.get("constraints", ()))
    assert figures(optimizer.result) == old["saved"]
    points = optimizer.pending
    assert points.tolist() == old["asked"]
    optimizer.tell([bowl(x) for x in points], points=points)
    result = finish(optimizer)
    assert result.nfev == 600
    assert is_other or figures(result) == old["end"]


def test_a_pickle_of_version_2(unpack, in_tmp_path):
    old = unpack("v2")["asynchronous"]
    with told_of_revision(old["revision"] != cqdds.Adaptive._REVISION):
        optimizer = pickle.loads((in_tmp_path / "asynchronous.pickle").read_bytes())
    assert figures(optimizer.result) == old["saved"]
    optimizer.tell([bowl(x) for x in old["asked"]])
    assert finish(optimizer).nfev == 600


@pytest.mark.parametrize("name", FITS)
def test_a_fit_of_revision_3(name, unpack):
    """Under a loss it kept the loss's roots, and with no guess it kept many starts."""
    old = unpack("v2-revision-3-fits")
    end = old[f"{name}-finished"]
    with told_of_revision():
        resumed = stored_fit(name, name)
    assert resumed.nfev > old[name]["nfev"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*revision")
        again = stored_fit(name, f"{name}-finished")
    for result in resumed, again:
        assert result.cost == pytest.approx(end["cost"], rel=1e-9)
        np.testing.assert_allclose(result.x, end["x"], 1e-5)
        assert np.isfinite(result.stderr).all()
    assert again.nfev >= end["nfev"] - 10


@pytest.mark.parametrize("is_pickled", [False, True])
@pytest.mark.parametrize("name", DEFAULT_RUNS)
def test_the_default_method_of_revision_4(name, is_pickled, unpack, in_tmp_path):
    """Each was saved between ask and tell, on its way to 1,200 evaluations."""
    old = unpack("v2-revision-4")[name]
    is_other = old["revision"] != cqdds.Adaptive._REVISION
    with told_of_revision(is_other):
        if is_pickled:
            optimizer = pickle.loads((in_tmp_path / f"{name}.pickle").read_bytes())
        else:
            constraints = DEFAULT_RUNS[name].get("constraints", ())
            optimizer = Optimizer.load(name, constraints=constraints)
    assert figures(optimizer.result) == old["saved"]
    assert optimizer.pending.tolist() == old["asked"]
    result = finish(optimizer, ripple)
    assert result.nfev == 1200
    assert is_other or figures(result) == old["end"]


@pytest.mark.parametrize("name", FITS)
def test_a_fit_of_revision_4(name, unpack):
    """It was interrupted at the twelfth call of its model."""
    end = unpack("v2-revision-4")[f"fit-{name}"]
    is_other = end["revision"] != cqdds.Adaptive._REVISION
    with told_of_revision(is_other):
        resumed = stored_fit(name, f"fit-{name}")
    assert resumed.cost == pytest.approx(end["cost"], rel=1e-9)
    np.testing.assert_allclose(resumed.x, end["x"], 1e-5)
    assert is_other or (resumed.x.tolist(), resumed.nfev) == (end["x"], end["nfev"])


def test_version_3(unpack):
    """A swarm with a category, a rounded point told out of order, and an extra point."""
    old, optimizer = unpack("v3"), Optimizer.load("pso")
    assert figures(optimizer.result) == old["saved"]
    assert optimizer.pending.tolist() == old["asked"]
    assert figures(finish(optimizer)) == old["end"]
    options = {"method": "pso", "maxfev": 300, "checkpoint": "pso"}
    with pytest.raises(ValueError, match="differs in categorical"):
        cqdds.minimize(bowl, BOX, integrality=[1, 0, 0], **options)
