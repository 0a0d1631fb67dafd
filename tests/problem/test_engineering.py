"""The engineering designs, against their published minima and independent solvers."""

import pickle

import numpy as np
import pytest
from scipy.optimize import minimize

import cqdds
from cqdds import benchmarks
from cqdds._cli import main

# The best known costs, as they are usually quoted.
PUBLISHED = {
    "pressure-vessel": 6059.714335,
    "welded-beam": 1.724852309,
    "spring": 0.012665233,
    "speed-reducer": 2994.471066,
    "three-bar-truss": 263.895843,
    "gear-train": 2.700857e-12,
}


def limits(design, x):
    return np.concatenate([[], *(each.fun(x) for each in design.constraints)])


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_best_known_point_is_feasible_and_has_the_published_cost(name):
    design = pickle.loads(pickle.dumps(benchmarks.get(name, suite="engineering")))
    x, (low, high) = design.argmin, design.bounds.T
    assert design.minimum == pytest.approx(PUBLISHED[name], rel=1e-7, abs=0)
    assert design(x) == pytest.approx(design.minimum, rel=1e-10, abs=0)
    assert (limits(design, x) <= 0).all()
    assert ((low <= x) & (x <= high)).all()
    if design.integrality is not None:
        assert (x[design.integrality] % 1 == 0).all()


@pytest.mark.parametrize(
    "name", ["welded-beam", "spring", "speed-reducer", "three-bar-truss"]
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_slsqp_from_random_starts_finds_the_minimum_and_nothing_lower(name):
    # The reducer's teeth are relaxed here. That minimum is whole, so it is the true one.
    design, rng, costs = benchmarks.get(name), np.random.default_rng(0), []
    scales = np.maximum(abs(limits(design, 1.1 * design.argmin)), 1)
    for start in rng.uniform(*design.bounds.T, (10, design.dim)):
        found = minimize(
            lambda x: design(x) / design.minimum,
            start,
            method="SLSQP",
            bounds=design.bounds,
            constraints={"type": "ineq", "fun": lambda x: -limits(design, x) / scales},
            options={"ftol": 1e-13, "maxiter": 300},
        )
        if (limits(design, found.x) / scales).max() < 1e-9:
            costs.append(found.fun)
    assert min(costs) == pytest.approx(1, abs=1e-7)


def test_the_pressure_vessel_by_enumerating_its_plates():
    # The cost rises with the length, so the length is the least that gives the volume.
    design, best = benchmarks.get("pressure-vessel"), np.inf
    for shell in np.arange(1, 100) / 16:
        heads = np.arange(1, 100)[:, None] / 16
        widest = np.minimum(200, np.minimum(shell / 0.0193, heads / 0.00954))
        r = 10 + (widest - 10) * np.linspace(0, 1, 200)
        length = np.maximum(10, 1296000 / (np.pi * r**2) - 4 * r / 3)
        costs = 0.6224 * shell * r * length + 1.7781 * heads * r**2
        costs += shell**2 * (3.1661 * length + 19.84 * r)
        best = costs[(length <= 200) & (widest >= 10)].min(initial=best)
    assert design.minimum == pytest.approx(best, rel=1e-12)


def test_the_gear_train_by_enumerating_its_teeth():
    teeth = np.arange(12, 61)
    products = np.unique(np.outer(teeth, teeth))
    errors = (1 / 6.931 - products / products[:, None]) ** 2
    assert benchmarks.get("gear-train").minimum == errors.min()


def test_a_truss_with_no_bars_is_infeasible():
    assert (limits(benchmarks.get("three-bar-truss"), [0, 0]) == np.inf).all()


def test_a_study_of_the_suite_resumes_and_never_undercuts_a_minimum(tmp_path):
    options = {"workers": 1, "progress": False, "store": tmp_path / "designs.db"}
    results = cqdds.study("engineering", "adaptive", 1, 600, **options)
    assert results.functions == tuple(PUBLISHED)
    for trial in results.trials:
        assert PUBLISHED[trial.function] * (1 - 1e-7) <= trial.cost < np.inf
    assert (
        cqdds.study("engineering", "adaptive", 1, 600, **options).trials == results.trials
    )


def test_the_commands_take_the_designs(capsys):
    assert main(["list", "--suite", "engineering"]) == 0
    assert "welded-beam" in capsys.readouterr().out
    assert main(["run", "three-bar-truss", "--seed", "1"]) == 0
    assert "263.8958" in capsys.readouterr().out
    assert main(["study", "--suite", "engineering", "--shift", "1"]) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "spring", "dim": 4}, "always has 3 variables"),
        ({"name": "spring", "shift": 1}, "shift is for the paper's"),
        ({"name": "spring", "instance": 1}, "instance is for bbob"),
        ({"name": "F1", "suite": "engineering"}, "welded-beam"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        benchmarks.get(**options)
