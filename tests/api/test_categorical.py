"""The `categorical` mask, from the public functions to the method's task."""

import pickle

import numpy as np
import pytest
from helpers import Recorder
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import cqdds

BOX, MASK = [(0, 3), (-2, 2)], [True, False]


def cost(x):
    return [3, 5, 1, 4][int(x[0])] + (x[1] - 0.5) ** 2


def test_it_implies_integrality(method):
    recorder = Recorder(cost)
    result = cqdds.minimize(
        recorder, BOX, method=method, categorical=MASK, maxfev=200, rng=0
    )
    assert set(np.array(recorder.points)[:, 0]) <= {0, 1, 2, 3}
    assert result.fun == cost(result.x)


def test_scipy_method_takes_it():
    options = {"categorical": MASK, "maxfev": 300, "rng": 0}
    result = optimize.minimize(
        cost, [0, 0], bounds=BOX, method=cqdds.scipy_method, options=options
    )
    assert result.x.round(2).tolist() == [2, 0.5]


def test_the_task_has_it_for_the_free_variables_after_loading():
    box = [(1, 1), (0, 3), (0, 9), (0, 1)]
    optimizer = cqdds.Optimizer(box, categorical=[1, 1, 0, 0], integrality=[0, 0, 1, 0])
    task = pickle.loads(pickle.dumps(optimizer))._run.plan._task
    assert task.is_categorical.tolist() == [True, False, False]
    assert task.is_integer.tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(0, None), (0, 1)]}, "categorical variable needs finite bounds"),
        ({"bounds": [(0.2, 0.8), (0, 1)]}, "no integer, but categorical"),
        ({"categorical": [0, 2]}, "categorical must be one true or false"),
        ({"categorical": [1, 0, 0]}, "categorical must be one true or false"),
        ({"constraints": LinearConstraint([[1, 1]], ub=2)}, r"linear in x\[0\]"),
    ],
)
def test_what_makes_no_sense_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cqdds.minimize(cost, **{"bounds": BOX, "categorical": MASK} | options)


def test_other_constraints_are_allowed():
    constraints = [
        LinearConstraint([[0, 1]], ub=0),
        NonlinearConstraint(lambda x: float(x[0] == 2), 0, 0),
    ]
    result = cqdds.minimize(
        cost, BOX, categorical=MASK, constraints=constraints, maxfev=500, rng=0
    )
    assert result.x.round(2).tolist() == [0, 0]


def test_a_checkpoint_refuses_another_mask(tmp_path):
    options = {"integrality": MASK, "maxfev": 20, "checkpoint": tmp_path / "run"}
    cqdds.minimize(cost, BOX, categorical=MASK, **options)
    assert cqdds.minimize(cost, BOX, categorical=MASK, **options).nfev == 20
    with pytest.raises(ValueError, match="differs in categorical"):
        cqdds.minimize(cost, BOX, **options)
