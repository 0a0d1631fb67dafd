import itertools
import math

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
def test_a_small_grid_is_exhausted_without_repeats(highs, mode, seed):
    points = []

    def jumble(x):
        points.extend(np.atleast_2d(x.T))
        return np.sin(np.sum(x.T * [37, 11, 5][: len(highs)], axis=-1) ** 2)

    bounds = [(0, high) for high in highs]
    result = cqdds.minimize(
        jumble, bounds, integrality=True, maxfev=1000, rng=seed, **mode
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


def assignment(size):
    """Each job goes to one person, and each person has one job."""
    eye, ones = np.eye(size), np.ones(size)
    return LinearConstraint(np.vstack([np.kron(eye, ones), np.kron(ones, eye)]), 1, 1)


@given(st.integers(2, 5), st.integers(1, 3), st.integers(0, 10**6))
def test_exactly_the_points_that_the_rows_allow_are_evaluated(dim, count, seed):
    rng = np.random.default_rng(seed)
    matrix, upper = rng.integers(-3, 4, (count, dim)), rng.integers(-2, 5, count)
    lower = upper - rng.choice([0, 2, np.inf], count)
    grid = np.array(list(itertools.product(range(-1, 3), repeat=dim)))
    allowed = grid[((lower <= grid @ matrix.T) & (grid @ matrix.T <= upper)).all(axis=1)]
    unit, recorder = rng.choice([1, 0.1, 1e7]), Recorder(lambda x: np.sin(x @ x + x[0]))
    options = {
        "constraints": LinearConstraint(unit * matrix, unit * lower, unit * upper),
        "integrality": True,
        "maxfev": 2000,
        "rng": seed,
    }
    if not len(allowed):
        with pytest.raises(ValueError, match="no point"):
            cqdds.minimize(recorder, [(-1, 2)] * dim, **options)
        return
    assert cqdds.minimize(recorder, [(-1, 2)] * dim, **options).status == 8
    assert sorted(map(list, recorder.points)) == allowed.tolist()


@pytest.mark.parametrize("mode", [{}, {"batch": 7}, {"asynchronous": True}], ids=str)
@pytest.mark.parametrize(
    ("rows", "high", "count"),
    [
        (assignment(5), 1, math.factorial(5)),
        (LinearConstraint(np.ones(30), 2, 2), 1, math.comb(30, 2)),
        (LinearConstraint(np.ones(4), 9, 9), None, math.comb(12, 3)),
    ],
    ids=["assignment", "two of thirty", "open bounds"],
)
def test_few_allowed_points_in_a_vast_grid_are_exhausted(rows, high, count, mode):
    prices = np.random.default_rng(0).normal(size=rows.A.shape[1])
    options = {"constraints": rows, "integrality": True, "maxfev": 5000, "rng": 1}
    result = cqdds.minimize(prices.dot, [(0, high)] * len(prices), **options, **mode)
    assert (result.nfev, result.status, result.success) == (count, 8, True)
    oracle = milp(prices, constraints=rows, integrality=1, bounds=(0, high or np.inf))
    assert result.fun == pytest.approx(oracle.fun)


def test_a_larger_assignment_keeps_to_its_rows_and_beats_chance():
    prices, rows = np.random.default_rng(0).uniform(1, 2, (8, 8)), assignment(8)
    recorder = Recorder(prices.ravel().dot)
    result = cqdds.minimize(
        recorder, [(0, 1)] * 64, constraints=rows, integrality=True, maxfev=2000, rng=0
    )
    assert distinct(recorder.points) == 2000
    assert (recorder.points @ rows.A.T == 1).all()
    orders = np.random.default_rng(1).random((2000, 8)).argsort(axis=1)
    assert result.fun < prices[np.arange(8), orders].sum(axis=1).min()


@pytest.mark.parametrize("seed", range(3))
def test_integers_that_switch_off_reals_under_an_equality(seed):
    """Three assets of eight. The best leave out the one that the equality eliminates."""
    draws = np.random.default_rng(seed)
    loadings = 0.1 * draws.normal(size=(8, 3))
    risks = loadings @ loadings.T + np.diag([1, *draws.uniform(0.01, 0.05, 7)])
    trios = itertools.combinations(range(8), 3)
    solved = (np.linalg.solve(risks[np.ix_(trio, trio)], np.ones(3)) for trio in trios)
    least = min(1 / weights.sum() for weights in solved if (weights > 0).all())
    ones, zeros, eye = np.ones(8), np.zeros(8), np.eye(8)
    result = cqdds.minimize(
        lambda z: z[:8] @ risks @ z[:8],
        [(0, 1)] * 16,
        integrality=[False] * 8 + [True] * 8,
        constraints=[
            LinearConstraint(np.r_[ones, zeros], 1, 1),
            LinearConstraint(np.r_[zeros, ones], ub=3),
            LinearConstraint(np.hstack([eye, -eye]), ub=0),
        ],
        target=least * (1 + 1e-6),
        maxfev=30_000,
        rng=seed,
    )
    assert result.fun == pytest.approx(least, rel=1e-6)
