import itertools

import numpy as np
import pytest
from helpers import Recorder, bowl, finish
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp

import cqdds


def distinct(points):
    return len(np.unique(points, axis=0))


@given(
    st.lists(st.integers(1, 5), min_size=1, max_size=3),
    st.sampled_from([{}, {"batch": 7}, {"asynchronous": True}, {"vectorized": True}]),
    st.integers(0, 99),
)
def test_a_small_grid_is_exhausted_without_repeats(highs, manner, seed):
    points = []

    def jumble(x):
        points.extend(np.atleast_2d(x.T))
        return np.sin(np.sum(x.T * [37, 11, 5][: len(highs)], axis=-1) ** 2)

    bounds = [(0, high) for high in highs]
    result = cqdds.minimize(
        jumble, bounds, integrality=True, maxfev=1000, rng=seed, **manner
    )
    grid = np.array(list(itertools.product(*(range(high + 1) for high in highs))))
    assert result.nfev == len(points) == distinct(points) == len(grid)
    assert (result.status, result.success) == (8, True)
    assert "exhausted" in result.message
    assert result.fun == jumble(grid.T).min()


@pytest.mark.parametrize("integrality", [True, [True, True, False]])
def test_no_point_is_paid_for_twice(integrality):
    recorder = Recorder()
    options = {"integrality": integrality, "maxfev": 3000, "rng": 0}
    finish(cqdds.Optimizer([(-30, 30)] * 3, **options), recorder)
    assert distinct(recorder.points) == 3000


def test_the_continuous_variables_are_polished():
    result = cqdds.minimize(
        bowl, [(-9, 9)] * 3, integrality=[False, True, False], maxfev=600, rng=0
    )
    assert result.fun < 1e-16


def test_integers_need_no_bounds():
    result = cqdds.minimize(
        lambda x: np.sum((x - [412.3, -77.8]) ** 2), x0=[0, 0], integrality=True, rng=0
    )
    assert result.x.tolist() == [412, -78]


@pytest.mark.parametrize("kind", ["at most", "exactly"])
def test_a_knapsack_agrees_with_highs(kind):
    weights, worths = np.random.default_rng(3).integers(3, 40, (2, 8))
    load = LinearConstraint(weights, 150 if kind == "exactly" else 0, 150)
    oracle = milp(-worths, constraints=load, integrality=1, bounds=Bounds(0, 3))
    recorder = Recorder(lambda x: -worths @ x)
    result = cqdds.minimize(
        recorder, [(0, 3)] * 8, constraints=load, integrality=True, maxfev=3000, rng=0
    )
    assert result.fun == pytest.approx(oracle.fun)
    loads = recorder.points @ weights
    assert ((load.lb <= loads) & (loads <= 150)).all()


def test_a_polytope_without_whole_points_is_refused():
    odd = LinearConstraint([2, 2], 3, 3)
    with pytest.raises(ValueError, match="no point of whole numbers"):
        cqdds.minimize(sum, [(0, 5)] * 2, constraints=odd, integrality=True)
