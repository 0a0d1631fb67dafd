import numpy as np
import pytest
from designs import DESIGNS
from helpers import BOX, Recorder, bits, bowl, finish
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

import cqdds


@pytest.mark.parametrize("name", DESIGNS)
def test_textbook_designs_with_default_settings(name):
    best_known, problem = DESIGNS[name]
    results = [cqdds.minimize(**problem, rng=seed, vectorized=True) for seed in range(10)]
    assert all(result.success and result.maxcv == 0 for result in results)
    assert sum(abs(result.fun / best_known - 1) < 1e-3 for result in results) >= 9


@pytest.mark.parametrize(
    "constraints",
    [
        LinearConstraint([[1, 1, 1]], 3, 3),
        LinearConstraint(sparse.csr_array([[1, 1, 0], [0, 1, -1]]), [1, -1], [2, np.inf]),
        NonlinearConstraint(lambda x: x @ x, 1, 1),
        {"type": "ineq", "fun": lambda x, r: r - x @ x, "args": (2,)},
        [
            {"type": "eq", "fun": lambda x: x[0] * x[1] + 1},
            {"type": "ineq", "fun": lambda x: 1 - x[2]},
        ],
    ],
    ids=["plane", "sparse", "sphere", "ball", "mixed"],
)
def test_agrees_with_slsqp(constraints):
    dense = constraints
    if isinstance(constraints, LinearConstraint) and sparse.issparse(constraints.A):
        dense = LinearConstraint(constraints.A.toarray(), constraints.lb, constraints.ub)
    oracle = minimize(
        bowl, [1, -1, 1], bounds=BOX, constraints=dense, method="SLSQP", tol=1e-12
    )
    result = cqdds.minimize(bowl, BOX, constraints=constraints, maxfev=4000, rng=0)
    assert result.success
    assert result.maxcv <= 1e-8
    assert result.fun == pytest.approx(oracle.fun, abs=1e-6)


def test_serial_vectorised_and_ask_tell_agree(tmp_path):
    options = {"maxfev": 700, "rng": 0}
    limit = NonlinearConstraint(
        lambda x: [x[0] * x[0] + x[1], x[2]], [1, -np.inf], [1, 0]
    )
    serial = cqdds.minimize(bowl, BOX, constraints=limit, **options)
    assert bits(
        cqdds.minimize(bowl, BOX, constraints=limit, vectorized=True, **options)
    ) == bits(serial)
    optimizer = cqdds.Optimizer(BOX, constraints=limit, **options)
    for _ in range(20):
        optimizer.tell([bowl(x) for x in optimizer.ask()])
    optimizer.save(tmp_path / "run")
    with pytest.raises(ValueError, match="has constraints"):
        cqdds.Optimizer.load(tmp_path / "run")
    assert bits(
        finish(cqdds.Optimizer.load(tmp_path / "run", constraints=limit))
    ) == bits(serial)


def test_no_feasible_point():
    result = cqdds.minimize(bowl, BOX, constraints=Bounds(6, 7), maxfev=3000, rng=0)
    assert not result.success
    assert "No feasible point" in result.message
    assert result.maxcv == pytest.approx(1, abs=1e-3)


def test_a_nan_constraint_is_a_violation():
    limit = {"type": "ineq", "fun": lambda x: np.nan if x[0] > 0 else 1}
    result = cqdds.minimize(bowl, BOX, constraints=limit, maxfev=3000, rng=0)
    assert -0.01 < result.x[0] <= 0


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (LinearConstraint([[1, 1]], 0, 1), r"constraints\[0\] has 2 columns"),
        ([Bounds(0, 1), {"type": "less", "fun": sum}], r"constraints\[1\]\['type'\]"),
        ({"type": "eq"}, "must be a function"),
        (NonlinearConstraint(sum, 2, 1), "cannot be met"),
        (NonlinearConstraint(sum, [0, 0], 1), "has 1 values"),
        (NonlinearConstraint(lambda x: None, 0, 1), "returned None"),
        (NonlinearConstraint(3, 0, 1), "must be a function"),
        (NonlinearConstraint(sum, 0, 1, keep_feasible=[1, 0]), "but keep_feasible"),
        (sum, "must be a LinearConstraint"),
    ],
)
def test_bad_constraints(constraints, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cqdds.minimize(bowl, BOX, constraints=constraints)


def test_a_dicts_keys():
    limit = {"type": "ineq", "fun": lambda x, least=0: x[0] - least}
    result = cqdds.minimize(bowl, BOX, constraints=limit | {"args": 3}, maxfev=200, rng=0)
    assert result.x[0] == pytest.approx(3)
    with pytest.warns(RuntimeWarning, match="'arg', which is ignored"):
        cqdds.minimize(bowl, BOX, constraints=limit | {"arg": 3}, maxfev=1)


def test_a_matrix_with_no_rows_rules_nothing_out():
    empty = LinearConstraint(np.empty((0, 3)))
    result = cqdds.minimize(bowl, BOX, constraints=empty, maxfev=200, rng=0)
    assert result.x == pytest.approx([1.5, -2, 1.5])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("form", ["limit", "difference"])
def test_a_nonlinear_equality_in_any_units(unit, form):
    sphere = NonlinearConstraint(lambda x: unit * (x @ x), 4 * unit, 4 * unit)
    if form == "difference":
        sphere = {"type": "eq", "fun": lambda x: unit * (x @ x) - 4 * unit}
    result = cqdds.minimize(sum, BOX, constraints=sphere, maxfev=300, rng=0)
    assert result.success
    assert result.x @ result.x == pytest.approx(4, rel=1e-9)
    assert result.fun == pytest.approx(-np.sqrt(12), rel=1e-8)
    never = {"type": "eq", "fun": lambda x: unit * (x @ x + 0.01)}
    assert not cqdds.minimize(sum, BOX, constraints=never, maxfev=900, rng=0).success


@pytest.mark.parametrize(
    ("constraints", "x0", "least"),
    [
        # At the start the circle has no slope.
        (NonlinearConstraint(lambda x: x @ x, 2, 2), [0, 0], -2),
        (NonlinearConstraint(lambda x: [x @ x, 3 * x @ x], [2, 6], [2, 6]), [3, 1], -2),
        # At the start these two slope in exactly opposite directions.
        (
            NonlinearConstraint(lambda x: [x[0] ** 2 - x[1], x[1] + x[0] ** 2], 1, 1),
            [0, 5],
            -1,
        ),
    ],
    ids=["flat", "redundant", "inconsistent"],
)
def test_it_recovers_from_a_bad_linearisation(constraints, x0, least):
    result = cqdds.minimize(sum, x0=x0, constraints=constraints, maxfev=400, rng=0)
    assert result.success
    assert result.fun == pytest.approx(least, abs=1e-7)


@pytest.mark.parametrize(
    "no_value",
    [np.ma.masked, np.ma.array([1.0], mask=True), [np.ma.masked], [np.nan]],
    ids=["constant", "array", "list", "NaN"],
)
@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_a_masked_value_is_never_feasible(no_value, kind):
    limit = {"type": kind, "fun": lambda x: no_value}
    assert not cqdds.minimize(bowl, BOX, constraints=limit, maxfev=50, rng=0).success


def test_one_simulation_gives_cost_and_constraints():
    def values(x):
        return [x[0] * x[0] + x[1], x[2]]

    options, limits = {"maxfev": 400, "rng": 0}, ([1, -np.inf], [1, 0])
    apart = [
        NonlinearConstraint(lambda x: values(x)[0], 1, 1),
        NonlinearConstraint(lambda x: values(x)[1], -np.inf, 0),
    ]
    oracle = minimize(bowl, [1, 0, 0], constraints=apart)
    options["constraints"] = cqdds.ReturnedConstraint(*limits)
    recorder = Recorder(lambda x: (bowl(x), values(x)))
    result = cqdds.minimize(recorder, BOX, **options)
    assert result.fun == pytest.approx(oracle.fun, abs=1e-6)
    assert result.nfev == len(recorder.points)
    for way in ({"vectorized": True}, {"workers": map}):
        assert bits(cqdds.minimize(recorder, BOX, **options, **way)) == bits(result)
    with pytest.raises(TypeError, match=r"must return \(cost, values\)"):
        cqdds.minimize(bowl, BOX, **options)
    with pytest.raises(ValueError, match="has 3 values, but another number of limits"):
        cqdds.minimize(lambda x: (0, x), BOX, **options)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    "ordered",
    [
        LinearConstraint([[1, -1]], 1e-3, keep_feasible=True),
        NonlinearConstraint(lambda x: x[0] - x[1], 1e-3, np.inf, keep_feasible=True),
    ],
    ids=["linear", "nonlinear"],
)
def test_keep_feasible_keeps_the_objective_inside(ordered, vectorized):
    def barrier(x):
        assert np.all(x[0] - x[1] >= 1e-3)
        return x[0] ** 2 + x[1] ** 2 - np.log(x[0] - x[1])

    options = {"x0": [0, 1], "vectorized": vectorized, "maxfev": 500, "rng": 1}
    result = cqdds.minimize(barrier, [(-2, 2)] * 2, constraints=ordered, **options)
    np.testing.assert_allclose(result.x, [0.5, -0.5], atol=1e-5)
