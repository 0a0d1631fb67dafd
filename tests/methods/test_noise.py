from functools import partial

import numpy as np
import pytest
from helpers import BOX, bowl
from scipy.optimize import LinearConstraint, NonlinearConstraint

import cqdds


def noisy_run(seed, deviation=0.5, bounds=BOX, **options):
    noise = np.random.default_rng([seed, 1])
    return cqdds.minimize(
        lambda x: bowl(x) + noise.normal(0, deviation),
        bounds,
        **{"noisy": True, "maxfev": 1200, "rng": seed} | options,
    )


@pytest.mark.parametrize("mode", [{}, {"batch": 12}, {"asynchronous": True}], ids=str)
def test_the_reported_cost_is_unbiased_and_its_error_is_true(mode):
    runs = [noisy_run(seed, **mode) for seed in range(25)]
    scores = np.array([(run.fun - bowl(run.x)) / run.fun_error for run in runs])
    assert abs(scores.mean()) < 0.6
    assert 0.6 < scores.std() < 1.6
    assert all(run.nfev == 1200 and run.fun_error < 0.25 for run in runs)


@pytest.mark.parametrize(("event", "deviation"), [(40, 0), (-400, 0.05)])
def test_the_error_allows_for_rare_events_that_the_last_repeats_missed(event, deviation):
    """The last 150 repeats miss an event of probability 0.01 in about a fifth of runs."""
    scores, misses = [], 0
    for seed in range(20):
        world = np.random.default_rng(seed)

        def costs(x, world=world):
            noise = world.normal(0, deviation, x.shape[1])
            return bowl(x) + noise + event * (world.random(x.shape[1]) < 0.01)

        run = cqdds.minimize(
            costs, BOX, noisy=True, vectorized=True, maxfev=10_000, rng=seed
        )
        misses += abs(run.fun - bowl(run.x)) < 0.02
        scores.append((run.fun - bowl(run.x) - 0.01 * event) / run.fun_error)
    assert misses > 0
    assert np.abs(scores).max() < 4
    assert np.std(scores) > 0.5


def test_an_exact_cost_has_no_error():
    assert noisy_run(0, 0, maxfev=3000).fun_error == 0


def test_it_beats_taking_the_luckiest_sample():
    told, untold = (
        np.median([bowl(noisy_run(seed, noisy=noisy).x) for seed in range(9)])
        for noisy in (True, False)
    )
    assert told < 0.03
    assert told < 0.4 * untold


def test_little_noise_costs_little():
    assert bowl(noisy_run(0, 0, maxfev=3000).x) < 1e-15
    assert bowl(noisy_run(0, 1e-6, maxfev=3000).x) < 1e-6


def test_a_lucky_sample_reaches_no_target():
    assert not noisy_run(0, 1.0, target=-2).success


@pytest.mark.parametrize("maxfev", [1, 2, 5, 30])
def test_any_budget(maxfev):
    result = noisy_run(0, maxfev=maxfev)
    assert result.nfev == maxfev
    assert np.isfinite(result.fun_error) == (maxfev > 1)


def test_a_run_that_is_cut_short_reports_a_mean():
    result = noisy_run(
        0, callback=lambda intermediate_result: intermediate_result.nit > 15
    )
    assert abs(result.fun - bowl(result.x)) < 1
    assert result.fun_error > 0


def test_with_a_guess_alone_integers_or_constraints():
    assert bowl(noisy_run(0, 0.1, None, x0=[1, -1, 1]).x) < 0.05
    assert noisy_run(0, 0.1, integrality=[False, True, False]).x[1] == -2
    ball = NonlinearConstraint(lambda x: x @ x, 0, 4)
    least = cqdds.minimize(bowl, BOX, constraints=ball, maxfev=300, rng=0).fun
    result = noisy_run(0, 0.1, constraints=ball)
    assert result.success
    assert bowl(result.x) < least + 0.3


def answers(sample, bounds=None, seeds=5, **options):
    """`sample(x, rng)` takes a point in each column."""
    runs = []
    for seed in range(seeds):
        cost = partial(sample, rng=np.random.default_rng([seed, 1]))
        runs.append(
            cqdds.minimize(cost, bounds, noisy=True, vectorized=True, rng=seed, **options)
        )
    assert all(run.success for run in runs)
    return np.array([run.x for run in runs])


def with_noise(function, deviation):
    return lambda x, rng: function(x) + rng.normal(0, deviation, x.shape[1])


@pytest.mark.parametrize("options", [{}, {"x0": [0, 0]}, {"batch": 20}], ids=str)
def test_a_skewed_cost_has_its_mean_minimised(options):
    """The best stock is a quantile of the demand; ranks would stop near its median."""

    def day(x, rng):
        return (x - 5 * np.minimum(x, rng.exponential(100, x.shape))).sum(axis=0)

    found = answers(day, [(0, 1000)] * 2, maxfev=40_000, **options)
    np.testing.assert_allclose(found, 100 * np.log(5), atol=35)


@pytest.mark.parametrize(("chance", "maxfev"), [(0.02, 20_000), (0.002, 200_000)])
def test_rare_losses_count(chance, maxfev):
    """Nearly every call is least at 0, but the mean is least at 1."""

    def gamble(x, rng):
        return x[0] ** 2 + (rng.random(x.shape[1]) < chance) * (x[0] - 2) ** 2 / chance

    assert np.median(abs(answers(gamble, [(-5, 5)], maxfev=maxfev) - 1)) < 0.25


def test_heavy_tails_do_not_throw_it_off():
    def cost(x, rng):
        return bowl(x) + rng.standard_t(2.2, x.shape[1])

    least = bowl(cqdds.minimize(bowl, BOX, maxfev=300, rng=0).x)
    assert bowl(answers(cost, BOX, maxfev=4000).T).max() < least + 0.2


def test_noise_that_fades_with_the_cost_allows_full_precision():
    def cost(x, rng):
        return ((x - 1) ** 2).sum(axis=0) * rng.lognormal(0, 0.05, x.shape[1])

    np.testing.assert_allclose(answers(cost, BOX, maxfev=3000), 1, atol=1e-6)


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("size", [1e-3, 1e3, 1e6])
@pytest.mark.parametrize("is_open", [False, True])
def test_it_leaves_a_start_that_says_nothing_of_the_scale(start, size, is_open):
    cost = with_noise(lambda x: 100 * (x[0] / size - 1) ** 2 + (x[1] - 2) ** 2, 1)
    bounds = None if is_open else [(0, max(2, 2 * size)), (-10, 10)]
    found = answers(cost, bounds, x0=[start, 0], maxfev=4000)
    np.testing.assert_allclose(np.median(abs(found / [size, 2] - 1), axis=0), 0, atol=0.1)


@pytest.mark.parametrize("mode", [{}, {"batch": 12}, {"asynchronous": True}], ids=str)
def test_curved_equalities_hold_exactly(mode):
    rings = NonlinearConstraint(
        lambda x: [x[0] ** 2 + x[1] ** 2, np.sin(x[2])], *[[2, 0]] * 2
    )
    cost = with_noise(lambda x: x[0] + x[1], 0.2)
    found = answers(cost, [(-2, 2)] * 3, 3, constraints=rings, maxfev=3000, **mode)
    np.testing.assert_allclose(rings.fun(found.T), [[2] * 3, [0] * 3], atol=1e-8)
    assert (found[:, 0] + found[:, 1]).max() < -2 + 0.05


def test_an_equality_holds_in_a_corner_of_bounds_and_linear_rows():
    limits = [
        NonlinearConstraint(lambda x: x.sum(axis=0), 1, 1),
        LinearConstraint([1, -1, 0], ub=0.2),
    ]
    cost = with_noise(lambda x: (x[0] - 1) ** 2 + x[1] ** 2 + 2 * x[2], 0.02)
    found = answers(cost, [(0, 1)] * 3, constraints=limits, maxfev=3000)
    np.testing.assert_allclose(found.sum(axis=1), 1, atol=1e-9)
    np.testing.assert_allclose(found, [[0.6, 0.4, 0]] * 5, atol=0.05)


def test_a_feasible_start_is_never_lost():
    only_there = NonlinearConstraint(lambda x: float((x != 1).any()), 0, 0)
    result = noisy_run(0, x0=[1, 1, 1], constraints=only_there)
    assert result.success
    assert result.x.tolist() == [1, 1, 1]


def test_a_noisy_cost_without_a_floor_is_no_success():
    noise = np.random.default_rng(0)
    result = cqdds.minimize(
        lambda x: x.sum() + noise.normal(), x0=[1, 1], noisy=True, rng=0
    )
    assert not result.success
