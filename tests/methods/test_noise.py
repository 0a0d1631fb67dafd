import numpy as np
import pytest
from helpers import BOX, bowl
from scipy.optimize import NonlinearConstraint

import cqdds


def noisy_run(seed, deviation=0.5, bounds=BOX, **options):
    noise = np.random.default_rng([seed, 1])
    return cqdds.minimize(
        lambda x: bowl(x) + noise.normal(0, deviation),
        bounds,
        **{"noisy": True, "maxfev": 1200, "rng": seed} | options,
    )


@pytest.mark.parametrize("manner", [{}, {"batch": 12}, {"asynchronous": True}], ids=str)
def test_the_reported_cost_is_unbiased_and_its_error_is_true(manner):
    runs = [noisy_run(seed, **manner) for seed in range(25)]
    scores = np.array([(run.fun - bowl(run.x)) / run.fun_error for run in runs])
    assert abs(scores.mean()) < 0.6
    assert 0.6 < scores.std() < 1.6
    assert all(run.nfev == 1200 and run.fun_error < 0.25 for run in runs)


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
