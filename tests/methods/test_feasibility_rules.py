"""The named methods on constrained problems."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from helpers import Recorder
from scipy.optimize import LinearConstraint, NonlinearConstraint

import cqdds
from cqdds._methods.catalogue import METHODS

BOX = [(0, 5)] * 2
NAMES = [name for name, method in METHODS.items() if not method._is_adaptive]
each_method = pytest.mark.parametrize("name", NAMES)
# The lowest sum with this product is 4, at (2, 2). The box's own minimum is 0.
PRODUCT = NonlinearConstraint(np.prod, 4, np.inf)


def points_of(cost, bounds, method, **options):
    recorder = Recorder(cost)
    cqdds.minimize(recorder, bounds, method=method, rng=3, **options)
    return np.array(recorder.points)


@each_method
def test_the_answer_is_the_best_feasible_point_evaluated(name):
    recorder = Recorder(np.sum)
    result = cqdds.minimize(
        recorder, BOX, method=name, constraints=PRODUCT, maxfev=1000, rng=0
    )
    assert (result.success, result.maxcv) == (True, 0)
    assert result.fun == min(x.sum() for x in recorder.points if x.prod() >= 4)
    assert 4 <= result.fun < 4.3


# The ant lion's roulette depends on the costs themselves, and not just on their order.
@pytest.mark.parametrize(
    "name", ["cqdds", "sca", "dfa", "woa", "fa", "qpso", "pso", "pso-damped"]
)
@pytest.mark.parametrize("movers", [1, "all"])
def test_a_run_is_that_of_a_cost_that_ranks_points_by_the_rules(name, movers):
    def ranking(x):
        return x.sum() if x.prod() >= 4 else 100 + (4 - x.prod())

    method = replace(METHODS[name], agents=15, movers=movers)
    actual = points_of(np.sum, BOX, method, constraints=PRODUCT, maxfev=300)
    # On the box's lower faces violations tie, and there the lower cost must win.
    expected = points_of(
        lambda x: ranking(x) + (1e-9 * x.sum() if x.prod() == 0 else 0),
        BOX,
        method,
        maxfev=300,
    )
    np.testing.assert_array_equal(actual, expected)


def test_the_ant_lion_runs_as_it_would_on_debs_fitness():
    def cost(x):
        return min(x.sum(), 6)

    def fitness(x):
        return cost(x) if x.prod() >= 4 else 6 + (4 - x.prod())

    box, method = [(0.5, 5)] * 2, cqdds.ALO(agents=15)
    actual = points_of(cost, box, method, constraints=PRODUCT, maxfev=300)
    assert {x.prod() >= 4 for x in actual[:15]} == {True, False}
    expected = points_of(fitness, box, method, maxfev=300)
    np.testing.assert_array_equal(actual, expected)


@each_method
def test_with_no_feasible_point_the_least_violation_wins(name):
    impossible = NonlinearConstraint(np.prod, 30, np.inf)
    result = cqdds.minimize(
        np.sum, BOX, method=name, constraints=impossible, maxfev=1000, rng=0
    )
    assert not result.success
    assert result.maxcv == 30 - result.x.prod() < 8


@each_method
def test_linear_and_returned_constraints_with_integers(name):
    constraints = [
        LinearConstraint([[0, 1, 1], [1, -1, 0]], [3, 1], [3, np.inf]),
        cqdds.ReturnedConstraint(ub=3.5),
    ]
    result = cqdds.minimize(
        lambda x: (x[2], [x[0]]),
        [(0, 5)] * 3,
        method=name,
        constraints=constraints,
        integrality=[1, 0, 0],
        maxfev=1500,
        rng=0,
    )
    assert result.success
    assert (result.x[0], result.x.sum()) == (3, pytest.approx(6))
    assert 1 - 1e-9 < result.fun < 1.2


def test_an_equality_has_the_default_methods_tolerance():
    def run(method):
        line = NonlinearConstraint(lambda x: x[0] - x[1], 0, 0)
        starts = [[0, 5], [2, 2 + 1e-10], [1, 1 + 1e-7]]
        return cqdds.minimize(
            np.sum, BOX, method=method, x0=starts, constraints=line, maxfev=3
        )

    assert run("pso").success
    assert run("pso").x.tolist() == run("adaptive").x.tolist() == [2, 2 + 1e-10]


@each_method
@pytest.mark.parametrize("upper", [6, np.inf])
def test_a_start_that_breaks_a_linear_constraint_keeps_its_own_cost(name, upper):
    options = {"x0": [0, 0], "constraints": LinearConstraint([[1, 1]], 6, upper)}
    assert points_of(np.sum, BOX, name, maxfev=5, **options)[0].tolist() == [0, 0]
    result = cqdds.minimize(np.sum, BOX, method=name, f0=0, maxfev=200, rng=0, **options)
    assert result.fun == result.x.sum() >= 6 - 1e-9


@each_method
def test_a_constrained_run_resumes_exactly(name):
    def points(is_interrupted):
        optimizer = cqdds.Optimizer(
            BOX, method=name, constraints=PRODUCT, maxfev=250, rng=2
        )
        asked = []
        while not optimizer.done:
            asked.append(optimizer.ask())
            optimizer.tell(asked[-1].sum(axis=1))
            if is_interrupted and (len(asked) < 5 or len(asked) % 40 == 0):
                optimizer = pickle.loads(pickle.dumps(optimizer))
        return np.vstack(asked)

    np.testing.assert_array_equal(points(True), points(False))


def test_keep_feasible_is_honoured_or_warned_of():
    limit = LinearConstraint([[1, 1]], 3, np.inf, keep_feasible=True)
    points = points_of(np.sum, BOX, "pso", constraints=limit, maxfev=500)
    assert 3 - 1e-12 <= points.sum(axis=1).min() < 3.1
    with pytest.warns(RuntimeWarning, match="keep_feasible"):
        cqdds.Optimizer(BOX, method="pso", constraints=limit)
