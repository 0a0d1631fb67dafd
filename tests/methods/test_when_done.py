"""With no budget, `minimize` stops when it is done, and says why each search ended."""

import math

import numpy as np
import pytest
from helpers import BOX, Recorder, bowl, rotation
from scipy import optimize
from scipy.optimize import LinearConstraint, rosen
from scipy.spatial.distance import pdist

import cqdds

ROTATIONS = {dim: rotation(dim) for dim in (3, 4)}
REASONS = {
    *("converged", "joined a known minimum", "abandoned"),
    *("stalled", "diverged", "out of budget"),
}


def rippled(x):
    z = ROTATIONS[len(x)] @ (x - 1.3)
    return 1 + np.sum(z * z + 10 * np.sin(np.pi * z) ** 2)


def test_it_ends_early_only_without_a_budget():
    free = cqdds.minimize(bowl, BOX, rng=0)
    assert (free.method, free.status) == ("adaptive", 0)
    assert free.nfev < 500
    assert free.fun < 1e-20
    assert cqdds.minimize(bowl, BOX, maxfev=30_000, rng=0).nfev == 30_000


@pytest.mark.parametrize("dim", [2, 3, 10])
def test_a_smooth_valley_takes_a_few_times_what_one_descent_does(dim):
    start = np.full(dim, -0.5)
    peer = optimize.minimize(lambda x: 1 + rosen(x), start, method="L-BFGS-B")
    runs = [cqdds.minimize(lambda x: 1 + rosen(x), x0=start, rng=s) for s in range(5)]
    assert all(run.success and run.fun <= peer.fun for run in runs)
    assert np.median([run.nfev for run in runs]) < 15 * peer.nfev


@pytest.mark.parametrize("bounds", [None, [(-5, 5), (0, None)], [(-5, 5), (0, 100)]])
def test_a_start_in_the_lesser_of_two_basins(bounds):
    def cost(x):
        return (x[0] ** 2 - 4) ** 2 + x[0] + (x[1] - 30) ** 2

    ends = [cqdds.minimize(cost, bounds, x0=[2, 1], rng=seed).x[0] for seed in range(50)]
    assert max(ends) < 0


def test_a_minimum_at_the_origin_is_tested_from_afar():
    def cost(x):
        return x @ x - 9 * np.exp(-np.sum((x - 2) ** 2) / 2) * (x @ x) / 4 + 1

    for seed in range(10):
        assert cqdds.minimize(cost, x0=[-1, -1], rng=seed).fun < 0


def test_descents_that_disagree_call_in_the_other_searches():
    result = cqdds.minimize(rippled, [(-5, 5)] * 4, history=True, rng=0)
    assert {"descent", "CMA-ES", "L-SHADE"} <= set(result.searches.name)
    assert result.fun == pytest.approx(1)


def test_a_root_ends_the_search_among_many_minima():
    def squares(x):
        return np.sum((x - 1.3) ** 2 * (1.1 + np.sin(3 * x)) ** 2)

    def evaluations(level):
        return cqdds.minimize(lambda x: level + squares(x), BOX, x0=[1.3] * 3, rng=0).nfev

    assert 3 * evaluations(0) < evaluations(1)


def test_a_minimum_of_zero_is_still_tested():
    def cost(x):
        return x[0] ** 2 * ((x[0] - 3) ** 2 - 1) + x[1] ** 2

    for seed in range(10):
        assert cqdds.minimize(cost, BOX[:2], x0=[0.1, 0.1], rng=seed).fun < -9


@pytest.mark.parametrize(
    "line",
    [LinearConstraint([1, 1], 11, 11), {"type": "eq", "fun": lambda x: sum(x) - 11}],
)
def test_it_stops_on_an_equality(line):
    result = cqdds.minimize(lambda x: x @ x, x0=[1, 1], constraints=line, rng=1)
    assert result.status == 0
    assert result.x == pytest.approx([5.5, 5.5])


@pytest.mark.parametrize("options", [{}, {"maxfev": 3000}, {"maxfev": 3000, "batch": 7}])
def test_the_searches_account_for_the_run(options):
    result = cqdds.minimize(rippled, BOX, x0=[0, 0, 0], history=True, rng=0, **options)
    searches = result.searches
    assert (searches.nfev.sum(), searches.fun.min()) == (result.nfev, result.fun)
    assert {"converged", "abandoned"} <= set(searches.reason) <= REASONS


def test_another_method_is_one_search():
    result = cqdds.minimize(bowl, BOX, method="pso", maxfev=200, history=True, rng=0)
    assert result.searches.tolist() == [("pso", 200, result.fun, "out of budget")]


@pytest.mark.parametrize("options", [{}, {"maxfev": 5000}])
def test_local_is_one_descent_from_x0(options):
    start, recorder = np.array([0.2, -0.4, 3]), Recorder(lambda x: np.sum(np.sin(x) ** 2))
    result = cqdds.minimize(recorder, x0=start, method="local", history=True, **options)
    assert (recorder.points[0] == start).all()
    assert result.x == pytest.approx([0, 0, np.pi], abs=1e-6)
    assert list(result.searches.reason) == ["converged"]
    assert result.success


@pytest.mark.parametrize(
    ("cost", "word"),
    [(lambda x: np.floor(x[0]), "stalled"), (lambda x: np.nan, "finite")],
)
def test_a_local_descent_that_gets_nowhere_is_no_success(cost, word):
    result = cqdds.minimize(cost, BOX, x0=[0.5] * 3, method="local")
    assert not result.success
    assert word in result.message
    assert "Converged" not in result.message


@pytest.mark.parametrize(
    ("cost", "options"),
    [
        (lambda x: x[0] + x[1], {"x0": [1, 1]}),
        (lambda x: x[0] + x[1], {"x0": [1, 1], "method": "local"}),
        (lambda x: x[1] ** 2 - math.log(1 + x[0] ** 2), {"x0": [1, 1]}),
        (lambda x: (x[0] - x[1]) ** 2 - x[0], {"x0": [0, 0], "maxfev": 5000}),
        (lambda x: -x[0] - x[1], {"bounds": [(0, None)] * 2, "integrality": [1, 1]}),
        (
            lambda x: -x.prod(),
            {
                "x0": [1, 1, 1],
                "constraints": {"type": "ineq", "fun": lambda x: 5 - x @ np.roll(x, 1)},
            },
        ),
    ],
    ids=["linear", "local", "logarithm", "valley", "integers", "carton"],
)
def test_a_cost_without_a_floor_is_no_success(cost, options):
    result = cqdds.minimize(cost, rng=1, **options)
    assert not result.success
    assert "no minimum" in result.message


@pytest.mark.parametrize("place", [1e4, 1e8, -1e10, 3e12, 1e16, 1e20])
@pytest.mark.parametrize("method", ["adaptive", "local"])
def test_a_gentle_slope_is_followed_to_a_minimum_far_out(place, method):
    result = cqdds.minimize(
        lambda x: (x[0] / place - 1) ** 2 + x[1] ** 2, x0=[1, 1], method=method, rng=0
    )
    assert result.success
    assert result.x[0] == pytest.approx(place)


def test_a_likelihood_without_bounds_is_found_from_a_fair_start():
    sample = np.random.default_rng(0).normal(170, 8, 200)

    def cost(p):
        return 200 * math.log(p[1]) + np.sum((sample - p[0]) ** 2) / (2 * p[1] ** 2)

    for seed in range(5):
        result = cqdds.minimize(cost, x0=[150, 10], rng=seed)
        assert result.x == pytest.approx([sample.mean(), sample.std()], rel=1e-4)


def test_least_time_to_park():
    def defects(z):
        place, speed, push = z[1:].reshape(3, 11)
        moved = np.diff(place) - z[0] / 20 * (speed[1:] + speed[:-1])
        sped = np.diff(speed) - z[0] / 20 * (push[1:] + push[:-1])
        return np.r_[moved, sped, place[0] - 1, speed[0] - 2, place[-1], speed[-1]]

    problem = {
        "bounds": [(0, None)] + [(0, 5)] * 11 + [(-2, 3)] * 11 + [(-1, 1)] * 11,
        "x0": np.r_[1, np.full(33, 0.1)],
        "constraints": {"type": "eq", "fun": defects},
    }
    peer = optimize.minimize(lambda z: z[0], method="SLSQP", **problem)
    result = cqdds.minimize(lambda z: z[0], method="local", **problem)
    assert result.success
    assert abs(defects(result.x)).max() < 1e-8
    # SciPy 1.12 stops a little short.
    assert 0.99 * peer.fun < result.fun < (1 + 1e-4) * peer.fun


@pytest.mark.parametrize("seed", range(6))
def test_a_descent_that_sticks_on_a_ridge_has_not_converged(seed):
    turned, start = rotation(10, seed), np.random.default_rng(seed).uniform(-4, 4, 10)

    def ridge(x):
        along, *across = turned @ (x - 1)
        return along**2 + 50 * np.linalg.norm(across)

    stuck = cqdds.minimize(ridge, [(-5, 5)] * 10, x0=start, method="local")
    assert stuck.fun < 1e-4 or not stuck.success


def descents_made(cost, **options):
    runs = [cqdds.minimize(cost, history=True, rng=seed, **options) for seed in range(5)]
    assert all(run.status == 0 for run in runs)
    return np.median([np.sum(run.searches.name == "descent") for run in runs])


def test_copies_of_a_minimum_call_for_more_evidence_and_a_flat_valley_does_not():
    assert descents_made(lambda x: 1 + bowl(x), bounds=BOX) == 6
    assert descents_made(lambda x: 1 + (x.sum() - 1) ** 2, bounds=BOX) <= 7
    assert descents_made(lambda x: 1 + np.sum((x * x - 4) ** 2), bounds=BOX) >= 40


def test_a_small_basin_is_found_among_copies_of_a_higher_minimum():
    def cost(x):
        return 1 - np.cos(np.pi * x).sum() - 1.5 * np.exp(-2 * np.sum((x - [2, 0]) ** 2))

    ends = [cqdds.minimize(cost, [(-5, 5)] * 2, rng=seed).fun for seed in range(20)]
    assert np.mean(np.less(ends, -2)) >= 0.9


def test_a_mixture_ends_although_relabelling_repeats_its_likelihood():
    rng = np.random.default_rng(3)
    data = rng.normal(np.repeat([-4, -1.5, 0, 4], 20), np.repeat([1, 0.4, 0.3, 1], 20))

    def cost(x):
        z = (data[:, None] - x[:4]) * np.exp(-x[4:])
        return -np.log(np.exp(-0.5 * z * z - x[4:]).sum(axis=1) + 1e-300).sum()

    result = cqdds.minimize(cost, [(-8, 9)] * 4 + [(-1.4, 1.5)] * 4, rng=0)
    assert result.status == 0
    assert np.sort(result.x[:4]) == pytest.approx([-4, -1.5, 0, 4], abs=0.6)


@pytest.mark.parametrize("units", [1e-6, 1e-9, 1e-20, (1, 1e-12), (1e-12, 1)])
@pytest.mark.parametrize("offset", [0, -1, 100])
@pytest.mark.parametrize("low", [-np.inf, 0])
def test_a_descent_from_zero_finds_a_minimum_in_small_units(units, offset, low):
    result = cqdds.minimize(
        lambda x: offset + rosen(x / units),
        [(low, np.inf)] * 2,
        x0=[0, 0],
        method="local",
    )
    assert result.success
    assert result.x / units == pytest.approx([1, 1], abs=1e-3)


def test_rounding_in_a_long_sum_is_not_taken_for_a_kink():
    rng = np.random.default_rng(13)
    seen = np.repeat(rng.normal(0, 2, 10), 50) + rng.normal(0, 0.5, 500)

    def cost(x):
        apart = 0.5 * np.cumsum((x - seen) ** 2)[-1]
        return np.cumsum(np.append(apart, np.sqrt(np.diff(x) ** 2 + 0.01)))[-1]

    assert cqdds.minimize(cost, x0=seen, method="local").success


def test_six_atoms_seldom_stop_at_the_second_best_cluster():
    def energy(x):
        sixth = (pdist(x.reshape(6, 3), "sqeuclidean") + 1e-30) ** -3
        return 4 * np.sum(sixth * (sixth - 1))

    runs = [cqdds.minimize(energy, [(-2, 2)] * 18, rng=seed) for seed in range(2)]
    assert all(run.status == 0 for run in runs)
    assert any(run.fun <= -12.7 for run in runs)
