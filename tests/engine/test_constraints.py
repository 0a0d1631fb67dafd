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


def test_other_methods_refuse_up_front():
    recorder = Recorder()
    with pytest.raises(ValueError, match="'pso' cannot handle constraints"):
        cqdds.minimize(recorder, BOX, method="pso", constraints=Bounds(0, 1))
    assert not recorder.points


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (LinearConstraint([[1, 1]], 0, 1), r"constraints\[0\] has 2 columns"),
        ([Bounds(0, 1), {"type": "less", "fun": sum}], r"constraints\[1\]\['type'\]"),
        ({"type": "eq"}, "must be a function"),
        (NonlinearConstraint(sum, 2, 1), "cannot be met"),
        (NonlinearConstraint(sum, [0, 0], 1), "has 1 values"),
        (NonlinearConstraint(lambda x: None, 0, 1), "returned None"),
        (sum, "must be a LinearConstraint"),
    ],
)
def test_bad_constraints(constraints, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cqdds.minimize(bowl, BOX, constraints=constraints)
