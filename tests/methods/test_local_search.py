import warnings
from itertools import count

import numpy as np
import pytest
from helpers import BOX, Recorder, bits, bowl, finish, rotation
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy.optimize import rosen

import cqdds
from cqdds import Adaptive

LEAST = np.array([1.5, -2, 1.5])


def needed(function, bounds=None, target=1e-8, **options):
    """The median evaluations to the target."""
    runs = [
        cqdds.minimize(function, bounds, target=target, rng=seed, **options)
        for seed in range(5)
    ]
    assert all(run.success for run in runs)
    return np.median([run.nfev for run in runs])


@pytest.mark.parametrize("dim", [2, 6, 15])
def test_as_quick_as_bfgs_on_a_smooth_valley(dim):
    start = np.full(dim, -0.5)
    oracle = optimize.minimize(rosen, start, method="BFGS")
    assert needed(rosen, x0=start, target=max(1e-9, oracle.fun)) < 1.5 * oracle.nfev


@given(st.integers(1, 8), st.integers(0, 10**6))
def test_a_quadratic_in_a_box_agrees_with_scipy(dim, seed):
    rng = np.random.default_rng(seed)
    matrix, goal = rng.normal(size=(dim + 2, dim)), rng.normal(0, 2, dim + 2)
    oracle = optimize.lsq_linear(matrix, goal, (-1, 1), method="bvls", tol=1e-14)
    result = cqdds.minimize(
        lambda x: 0.5 * np.sum((matrix @ x - goal) ** 2),
        [(-1, 1)] * dim,
        maxfev=60 * dim,
        rng=seed,
    )
    assert result.fun == pytest.approx(oracle.cost, rel=1e-8)


@pytest.mark.parametrize(
    "bounds",
    [
        None,
        [(None, None)] * 3,
        [(0, None), (-np.inf, 0), (None, np.inf)],
        [(-1e20, 1e20)] * 3,
        [(-1.7e308, 1.7e308)] * 3,
        optimize.Bounds(),
    ],
    ids=["none", "None", "half", "1e20", "largest", "Bounds"],
)
def test_uninformative_bounds_cost_little_more_than_informative_ones(bounds):
    informed = needed(bowl, BOX, x0=[1, -1, 1])
    assert needed(bowl, bounds, x0=[1, -1, 1]) <= 2 * informed
    if isinstance(bounds, list):
        assert needed(bowl, bounds) <= 300


@pytest.mark.parametrize("size", [3e-9, 0.003, 40, 7e5])
@pytest.mark.parametrize("high", [1e6, np.inf])
def test_any_decade_of_an_uninformative_range(size, high):
    t = np.linspace(0.1, 3, 9) / size

    def misfit(p):
        return np.sum((p[0] * np.exp(-p[1] * t) - 2.5 * np.exp(-size * t)) ** 2)

    # Nine decades from one, the cost is flat nearly everywhere, so a run may miss.
    typical = needed(misfit, [(0, high)] * 2, 1e-10, maxfev=100_000)
    assert typical < (8000 if size < 1e-6 else 4000)


@pytest.mark.parametrize("x0", [0, 1e-14, -3, 1e12])
@pytest.mark.parametrize("answer", [0, 1e-3, -1e9])
def test_a_guess_of_any_size_or_sign(x0, answer):
    def cost(x):
        return np.sum(((x - answer) / (abs(answer) or 1)) ** 2) + 1

    assert needed(cost, x0=[x0, x0], target=1 + 1e-10) < 600


def test_a_wide_box_that_was_meant_is_searched_whole():
    def rippled(x):
        z = (x - [6100, -7300, 40]) / 1000
        return np.sum(z**2 + 10 * np.sin(np.pi * z) ** 2)

    assert needed(rippled, [(-1e4, 1e4)] * 3) < 5000


def test_a_cost_without_a_minimum_is_no_success():
    result = cqdds.minimize(lambda x: x[0] + x[1] ** 2, x0=[0, 0], maxfev=3000, rng=0)
    assert not result.success
    assert "x[0] ran off" in result.message


def test_more_variables_than_a_matrix_would_suit():
    weights = np.geomspace(1, 100, 150)

    def chain(x):
        return weights @ (x - 0.5) ** 2 + 30 * np.sum(np.diff(x) ** 2)

    oracle = optimize.minimize(
        chain, np.zeros(150), method="L-BFGS-B", options={"maxfun": 6000}
    )
    result = cqdds.minimize(chain, x0=np.zeros(150), target=oracle.fun, rng=0)
    assert result.nfev < 1.5 * oracle.nfev


def test_a_cost_in_single_precision():
    result = cqdds.minimize(
        lambda x: np.float32(10 + bowl(x)), x0=[1, 1, 1], maxfev=150, rng=0
    )
    assert bowl(result.x) < 1e-4


def test_a_straight_valley_stays_straight_as_the_variables_grow():
    matrix = np.geomspace(1, 1e3, 8)[:, None] * rotation(8)

    def valley(x):
        return np.sum((matrix @ (x - 30 * np.cos(np.arange(8)))) ** 2)

    oracle = optimize.minimize(valley, np.ones(8), method="L-BFGS-B", tol=1e-14)
    assert needed(valley, x0=np.ones(8), target=1e-6) < min(800, oracle.nfev)


TIMES = np.linspace(0, 20, 60)


def peak(t, height, centre, width, level):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2) + level


PEAK = peak(TIMES, 3, 8, 1.5, 0.4) + np.random.default_rng(0).normal(0, 0.05, 60)
COARSE = {
    "single precision": lambda p: peak(TIMES.astype(np.float32), *p.astype(np.float32)),
    "a result in single precision": lambda p: peak(TIMES, *p).astype(np.float32),
    "five decimals": lambda p: peak(TIMES, *p).round(5),
    "a far centre": lambda p: peak(TIMES + 1.7e9, *p),
    "a high level": lambda p: peak(TIMES, *p) - 1e9,
}


@pytest.mark.parametrize("name", COARSE)
def test_a_fit_whose_sizes_mislead_its_differences(name):
    start = np.array([1.0, 10, 3, 0])
    oracle = optimize.least_squares(lambda p: peak(TIMES, *p) - PEAK, start)
    start += [0, 1.7e9 * ("centre" in name), 0, 1e9 * ("level" in name)]
    fit = cqdds.least_squares(
        lambda p: COARSE[name](p) - PEAK,
        start,
        target=1.001 * oracle.cost,
        history=True,
        rng=0,
    )
    assert fit.success
    spent = dict(fit.searches[["name", "nfev"]].tolist())
    assert spent["descent"] < 100
    assert spent["final Jacobian"] < 40


@pytest.mark.filterwarnings("ignore:This is probably not the best")  # a line is no peak
@pytest.mark.parametrize("batch", [None, 8])
def test_a_collinear_fit_resumes_at_any_point(batch, tmp_path):
    def fit(limit=np.inf, **options):
        calls = count(1)

        def residuals(p):
            if next(calls) > limit:
                raise KeyboardInterrupt
            return np.polyval(p, TIMES + 1.7e9) - PEAK

        return cqdds.least_squares(
            residuals, [1, 1], maxfev=600, batch=batch, rng=0, **options
        )

    whole = fit()
    assert whole.x[0] == pytest.approx(np.polyfit(TIMES, PEAK, 1)[0], rel=1e-3)
    for limit in range(10, 70, 9):
        with pytest.raises(KeyboardInterrupt):
            fit(limit, checkpoint=tmp_path / str(limit))
        assert fit(checkpoint=tmp_path / str(limit)).x.tolist() == whole.x.tolist()


@given(st.integers(1, 4), st.floats(0.2, 0.9), st.integers(-6, 9), st.integers(0, 10**6))
def test_a_polynomial_far_from_zero_agrees_with_numpy(degree, distance, unit, seed):
    """Its terms are up to 1e11 times their sum, and the search alone finds it."""
    rng = np.random.default_rng(seed)
    x = 10.0**unit * (TIMES / 20 + 10 ** (12 * distance / degree))
    y = np.polyval(rng.normal(0, 5, degree + 1), TIMES / 20) + rng.normal(0, 0.1, 60)
    least = 0.5 * np.sum((np.polynomial.Polynomial.fit(x, y, degree)(x) - y) ** 2)
    fit = cqdds.least_squares(
        lambda p: np.polyval(p, x) - y,
        np.ones(degree + 1),
        target=1.001 * least,
        maxfev=3000,
        rng=seed,
    )
    assert fit.success


MATRIX = rotation(4)
ROUGH = {
    "stepped": lambda x: np.sum(np.floor(3 * abs(MATRIX @ (x - 1.3)))),
    "kinked": lambda x: abs(MATRIX @ (x - 1.3)).max(),
    "rough": lambda x: np.sum((x - 1.3) ** 2) * (1.5 + np.sin(1e9 * x.sum())),
    "holed": lambda x: np.nan if (1e7 * x.sum()) % 1 < 0.3 else np.sum((x - 1.3) ** 2),
}


@pytest.mark.parametrize("name", ROUGH)
def test_a_rough_objective_loses_little_to_it(name):
    with_it, without = (
        needed(ROUGH[name], [(-5, 5)] * 4, 1e-6, method=method)
        for method in (Adaptive(), Adaptive(without="local"))
    )
    assert with_it < 1.3 * without + 150


def test_the_distinct_minima():
    def camel(p):
        x, y = p
        return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + 4 * (y**2 - 1) * y**2

    result = cqdds.minimize(camel, [(-2, 2), (-1, 1)], maxfev=20_000, rng=0)
    assert (result.xl[0] == result.x).all()
    assert result.funl.tolist() == sorted(map(camel, result.xl))
    assert len(np.unique(result.xl.round(2), axis=0)) == len(result.xl) >= 4
    for x in result.xl:
        oracle = optimize.minimize(camel, x, bounds=[(-2, 2), (-1, 1)], tol=1e-14)
        np.testing.assert_allclose(x, oracle.x, atol=1e-4)


def test_one_minimum_is_listed_once(method):
    result = cqdds.minimize(bowl, BOX, method=method, maxfev=5000, rng=0)
    assert (result.xl.tolist(), result.funl.tolist()) == ([list(result.x)], [result.fun])
    hopeless = cqdds.minimize(lambda x: np.nan, BOX, method=method, maxfev=60)
    assert hopeless.xl.shape == (0, 3)


def test_known_costs_are_not_paid_for(method):
    starts, usual, thrifty = [[0, 1, 2], [1, -2, 1]], Recorder(), Recorder()
    options = {"x0": starts, "rng": 0, "maxfev": 200}
    cqdds.minimize(usual, BOX, method=method, **options)
    result = cqdds.minimize(thrifty, BOX, method=method, f0=usual.costs[:2], **options)
    assert result.nfev == len(thrifty.costs) == 200
    assert thrifty.costs[:20] == usual.costs[2:22]
    told = finish(cqdds.Optimizer(BOX, method, f0=usual.costs[:2], **options))
    assert bits(told) == bits(result)


def test_a_known_cost_may_be_the_answer():
    result = cqdds.minimize(bowl, BOX, x0=LEAST, f0=0.0, target=0)
    assert (result.nfev, result.success, list(result.x)) == (0, True, list(LEAST))


def test_a_fit_from_its_cost_in_bounds_that_span_decades():
    doses = np.geomspace(1e-9, 1e-4, 22)

    def response(p):
        return p[0] / (1 + (p[1] / doses) ** p[2])

    def misfit(p):
        return np.sum((response(p) - response([97, 3e-7, 1.4])) ** 2)

    assert needed(misfit, [(0.1, 1e4), (1e-10, 0.1), (0.01, 30)], maxfev=30_000) < 300


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rows", [0, 1, 4])
def test_many_variables_that_mostly_end_on_their_bounds(rows, seed):
    """The subproblem is then solved for a part of the variables. SLSQP is the oracle."""
    rng = np.random.default_rng(seed)
    loadings, gains = rng.normal(size=(4, 70)), rng.normal(0, 1, 70)
    risks = 0.3 * loadings.T @ loadings + np.diag(rng.uniform(1, 5, 70))
    matrix = np.vstack([np.ones(70), rng.uniform(0, 1, (3, 70))])[:rows]
    linear = optimize.LinearConstraint(
        matrix, [1, 0, 0, 0][:rows], [1, 0.4, 0.4, 1][:rows]
    )
    problem = {
        "x0": np.full(70, 1 / 70),
        "bounds": [(0, 0.2)] * 70,
        "jac": lambda w: risks @ w - gains,
        "constraints": [linear] if rows else [],
    }

    def cost(w):
        return 0.5 * w @ risks @ w - gains @ w

    with warnings.catch_warnings(action="ignore"):  # SLSQP dislikes mixed rows
        oracle = optimize.minimize(cost, method="SLSQP", tol=1e-13, **problem)
    result = cqdds.minimize(cost, method="local", rng=0, **problem)
    assert result.success
    assert result.x == pytest.approx(oracle.x, abs=1e-5)
