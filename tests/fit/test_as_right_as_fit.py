"""`fit_many` is as right as `fit`, curve by curve, and its maps can be used."""

import numpy as np
import pytest
from curves import TRUTH, X, decay, peak, peaks, values_of

import cqdds

pytestmark = pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")


def wave(t, height, hertz, phase, level):
    return height * np.sin(2 * np.pi * hertz * t + phase) + level


def two_peaks(x, first, left, narrow, second, right, wide):
    return peak(x, first, left, narrow, 0) + peak(x, second, right, wide, 0)


def two_pools(t, first, fast, second, slow):
    return first * np.exp(-t * fast) + second * np.exp(-t * slow)


def two_shares(t, total, share, fast, slow):
    return two_pools(t, total * share, fast, total * (1 - share), slow)


RANGES = {
    peak: [(1, 3), (1, 9), (0.2, 1), (0, 1)],
    decay: [(1, 3), (0.3, 4), (0, 1)],
    wave: [(1, 2), (0.2, 2.5), (0, 6), (-1, 1)],
    two_peaks: [(1, 3), (1, 4), (0.2, 0.6), (1, 3), (5, 9), (0.3, 0.9)],
    two_pools: [(1, 2), (1.5, 3), (1, 2), (0.1, 0.3)],
    two_shares: [(2, 3), (0.2, 0.8), (1.5, 3), (0.1, 0.3)],
}


def stack(model, count, noise, seed=0):
    rng = np.random.default_rng(seed)
    truths = rng.uniform(*np.transpose(RANGES[model]), (count, len(RANGES[model])))
    return model(X, *truths.T[..., None]) + rng.normal(0, noise, (count, len(X))), truths


def by_name(model, values):
    return dict(zip(model.__code__.co_varnames[1:], values, strict=False))


@pytest.mark.parametrize("seed", range(10))
def test_a_fit_that_is_not_doubtful_is_as_good_as_fits(seed):
    draws = np.random.default_rng(seed)
    model = list(RANGES)[seed % len(RANGES)]
    noise = draws.choice([0.03, 0.3, 0.8])
    has = {name: draws.random() < 0.5 for name in ("start", "bounds", "gaps")}
    y, truths = stack(model, 24, noise, seed)
    y[20:] -= model(X, *truths[20:].T[..., None])  # a background of noise
    y = np.ma.array(
        y, mask=has["gaps"] & (np.random.default_rng(seed).random(y.shape) < 0.1)
    )
    call = {
        "start": by_name(model, truths[0]) if has["start"] else None,
        "bounds": by_name(model, RANGES[model]) if has["bounds"] else None,
    }
    fits = cqdds.fit_many(model, X, y, **call)
    trusted = np.flatnonzero(fits.success & ~fits.doubtful)
    assert noise > 0.3 or (trusted < 20).sum() >= 17
    for i in trusted[:: len(trusted) // 4 + 1]:
        single = cqdds.fit(model, X, y[i], **call)
        assert fits.chi2[i] <= single.chi2 * (1 + 9 / single.dof)


def test_a_background_of_noise_does_not_spoil_the_fits_of_signals():
    signals, truths = stack(wave, 30, 0.7)
    noise = np.random.default_rng(1).normal(0, 0.7, (100, len(X)))
    fits = cqdds.fit_many(wave, X, np.vstack([signals, noise]))
    at_truth = ((signals - wave(X, *truths.T[..., None])) ** 2).sum(axis=1)
    is_trusted = fits.success & ~fits.doubtful
    assert is_trusted[:30].sum() > 26
    assert (fits.chi2[:30] < at_truth + 9 * 0.7**2)[is_trusted[:30]].all()
    assert is_trusted[30:].mean() < 0.4
    assert "pure noise" in str(fits)


@pytest.mark.parametrize("model", [two_pools, two_shares, two_peaks])
@pytest.mark.parametrize("is_reversed", [False, True])
def test_like_terms_keep_the_order_of_the_start(model, is_reversed):
    y, truths = stack(model, 60, 0.02)
    start, order = {
        two_pools: ([0.2, 20, 3, 1], [2, 3, 0, 1]),
        two_shares: ([1, 0.1, 20, 1.5], [0, 1, 3, 2]),
        two_peaks: ([1, 0.5, 1, 1, 1.5, 0.5], [3, 4, 5, 0, 1, 2]),
    }[model]
    if is_reversed:
        start, truths = np.take(start, order), truths[:, order]
        truths[:, 1] = 1 - truths[:, 1] if model is two_shares else truths[:, 1]
    fits = cqdds.fit_many(model, X, y, start=by_name(model, start))
    assert (abs(values_of(fits.params) - truths) < 6 * values_of(fits.errors)).all()


def test_without_a_start_like_terms_are_in_ascending_order():
    y, truths = stack(two_peaks, 60, 0.02)
    fits = cqdds.fit_many(two_peaks, X, y)
    assert fits.params["left"] == pytest.approx(truths[:, 1], abs=0.1)


def test_a_phase_stays_near_its_start_and_a_height_keeps_its_sign():
    y, truths = stack(wave, 60, 0.05)
    fits = cqdds.fit_many(wave, X, y, start=by_name(wave, [1, 1, 3, 0]))
    is_unaliased = abs(fits.params["hertz"] - truths[:, 1]) < 0.01
    assert is_unaliased.mean() > 0.9
    assert (fits.params["height"] > 0).all()
    assert fits.params["phase"][is_unaliased] == pytest.approx(
        truths[is_unaliased, 2], abs=0.1
    )


def test_tilted_spots_from_a_round_start_keep_their_angles_near_it():
    def spot(grid, height, long, short, angle):
        along = grid[0] * np.cos(angle) + grid[1] * np.sin(angle)
        across = grid[1] * np.cos(angle) - grid[0] * np.sin(angle)
        return height * np.exp(-0.5 * ((along / long) ** 2 + (across / short) ** 2))

    rng, grid = np.random.default_rng(0), np.mgrid[-6:6, -6:6].astype(float)
    spots = spot(grid, 1, 2.5, 1.4, rng.uniform(-0.6, 0.6, (30, 1, 1)))
    spots += rng.normal(0, 0.01, spots.shape)
    start = {"height": 1, "long": 2, "short": 2, "angle": 0}
    fits = cqdds.fit_many(spot, grid, spots, axis=(1, 2), start=start)
    assert (fits.chi2 < 200 * 0.01**2).all()
    assert abs(fits.params["angle"]).max() <= np.pi / 2


def rolled(x, height, centre, width, level):
    """With no axis, the roll wraps round into the next curve."""
    return (
        height * np.roll(np.maximum(0, 1 - ((x - centre) / width) ** 2) ** 2, 3) + level
    )


def with_a_branch(x, height, centre, width, level):
    """Only a curve with a centre above 8 feels the branch, and only when it is alone."""
    return peak(x, height, centre, width, level) * (1 + 0.1 * np.all(centre > 8))


@pytest.mark.parametrize("model", [rolled, with_a_branch])
def test_a_model_that_broadcasts_wrongly_for_one_curve_is_caught(model):
    _, truths = peaks(300)
    truths[101, 1:3] = 9.3, 0.9
    y = np.array([model(X, *truth) for truth in truths])
    y += np.random.default_rng(0).normal(0, 0.02, y.shape)
    fits = cqdds.fit_many(model, X, y, start=by_name(model, truths.T))
    plain = np.array([model(X, *row) for row in values_of(fits.params)])
    assert fits.chi2 == pytest.approx(((plain - y) ** 2).sum(axis=1))


def test_a_covariance_is_not_misread_when_curves_are_as_many_as_points():
    y, _ = peaks(len(X))
    call = {"sigma": np.eye(len(X)) + 0.1, "absolute_sigma": True, "start": TRUTH}
    errors = cqdds.fit_many(peak, X, y, **call)[0].errors
    assert errors == pytest.approx(cqdds.fit(peak, X, y[0], **call).errors)


def test_a_loose_tolerance_shortens_the_descents():
    def calls_with(**tolerance):
        calls = []

        def model(x, height, centre, width, level):
            calls.append(np.size(centre))
            return peak(x, height, centre, width, level)

        fits = cqdds.fit_many(
            model, X, peaks(50)[0], start=TRUTH, method="local", jit=False, **tolerance
        )
        assert fits.success.all()
        return sum(calls)

    assert max(calls_with(ftol=0.1), calls_with(xtol=0.1)) < 0.9 * calls_with()
