"""A missing point has weight zero: the model still sees the whole of `x`."""

import pickle

import numpy as np
import pytest
from curves import X, decay, values_of
from scipy import optimize, stats

import cqdds

START = {"height": 100, "lifetime": 2, "level": 5}
IS_GAP = np.isin(np.arange(len(X)), [3, 4, 40])


def blurred(t, height, lifetime, level):
    response = np.exp(-((np.arange(12) - 4) ** 2) / 3)
    sharp = height * np.exp(-t / lifetime)
    return np.convolve(sharp, response / response.sum())[: len(t)] + level


Y = blurred(X, **START) + np.random.default_rng(0).normal(0, 0.3, (3, len(X)))
MASKED = np.ma.array(np.where(IS_GAP, 1e4, Y), mask=np.tile(IS_GAP, (3, 1)))
WAYS = {
    "masked y": {"y": MASKED},
    "NaN in y": {"y": MASKED.filled(np.nan), "nan_policy": "omit"},
    "masked sigma": {"y": MASKED.data, "sigma": np.ma.array(0 * X + 1, mask=IS_GAP)},
    "infinite sigma": {"y": MASKED.data, "sigma": np.where(IS_GAP, np.inf, 1)},
}


@pytest.mark.parametrize("way", WAYS)
def test_every_kind_of_gap_gives_one_answer_in_every_face(way):
    def kept(t, *values):
        return blurred(X, *values)[~IS_GAP]

    popt, pcov = optimize.curve_fit(kept, X, Y[0, ~IS_GAP], values_of(START))
    errors, call = np.sqrt(pcov.diagonal()), dict(WAYS[way], start=START)
    single = cqdds.fit(blurred, X, **call | {"y": call["y"][0]})
    many = cqdds.fit_many(blurred, X, **call)
    for fit in single, many[0], *pickle.loads(pickle.dumps([single, many[0]])):
        assert (values_of(fit.params) - popt) / errors == pytest.approx(
            0 * popt, abs=0.02
        )
        assert values_of(fit.errors) == pytest.approx(errors, rel=0.01)
        assert fit.dof == len(X) - 6
        assert (fit.residuals**2).sum() == pytest.approx(fit.chi2)
    low, high = many[0].interval("lifetime")
    assert high - low == pytest.approx(2 * errors[1], rel=0.03)


def test_a_plot_shows_the_kept_points_and_the_whole_curve():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fit = cqdds.fit(blurred, X, MASKED[0], start=START)
    points, curve = fit.plot().axes[0].lines[:2]
    pyplot.close("all")
    assert (points.get_xdata() == X[~IS_GAP]).all()
    assert curve.get_ydata() == pytest.approx(blurred(X, **fit.params))


def test_a_bin_can_be_masked_when_x_holds_the_edges():
    def bins(edges, total, centre, width):
        return total * np.diff(stats.norm.cdf(edges, centre, width))

    counts = np.random.default_rng(0).poisson(bins(X, 3000, 5, 2))
    fit = cqdds.fit(bins, X, np.ma.array(counts, mask=IS_GAP[1:]), likelihood="poisson")
    assert fit.dof == 57
    assert fit.params["width"] == pytest.approx(2, abs=0.1)


def test_a_jac_is_given_for_all_points():
    fit = cqdds.fit(
        lambda x, a, b: a + b * x, X, MASKED[0], jac=lambda x, a, b: np.c_[x**0, x]
    )
    _, covariance = np.polyfit(X[~IS_GAP], Y[0, ~IS_GAP], 1, cov=True)
    assert fit.covariance == pytest.approx(covariance[::-1, ::-1])


def test_the_model_may_be_nan_at_a_missing_point():
    def model(t, height, lifetime, level):
        return decay(t, height, lifetime, level) + np.where(IS_GAP, np.nan, 0)

    y = np.ma.array(Y - blurred(X, **START) + decay(X, **START), mask=MASKED.mask)
    fits = cqdds.fit_many(model, X, y, start=START)
    assert fits.chi2 == pytest.approx(cqdds.fit_many(decay, X, y, start=START).chi2)


def test_a_point_whose_x_is_unknown_is_left_out_of_x():
    x = np.ma.array(np.where(IS_GAP, -1e9, X), mask=IS_GAP)
    y = Y[0] - blurred(X, **START) + decay(X, **START)
    wanted = cqdds.fit(decay, X[~IS_GAP], y[~IS_GAP], start=START).chi2
    assert cqdds.fit(decay, x, y, start=START).chi2 == wanted
    assert (
        cqdds.fit(decay, x.filled(np.nan), np.ma.array(y, mask=IS_GAP), start=START).chi2
        == wanted
    )
    assert cqdds.fit_many(decay, x, y, start=START).chi2 == pytest.approx(wanted, 1e-5)


class Lazy:
    """Like a netCDF variable, which is read into a masked array."""

    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        return self.array


def as_dask(array):
    return pytest.importorskip("dask.array").from_array(array, asarray=False)


def as_nested_lists(array):
    return [as_nested_lists(row) for row in array] if np.ndim(array) else array


@pytest.mark.parametrize("container", [list, as_nested_lists, Lazy, as_dask])
def test_a_mask_is_kept_in_any_container(container):
    wanted = cqdds.fit_many(blurred, X, MASKED, start=START).chi2
    assert (
        cqdds.fit_many(blurred, X, container(MASKED), start=START).chi2 == wanted
    ).all()
    single = cqdds.fit(blurred, X, container(MASKED[0]), start=START)
    assert single.chi2 == pytest.approx(wanted[0], rel=1e-5)
    line = np.polyfit(X[~IS_GAP][20:], Y[0, ~IS_GAP][20:], 1)
    popt, _ = cqdds.curve_fit(
        lambda x, a, b: a * x + b, X[22:], container(MASKED[0, 22:]), rng=1
    )
    assert popt == pytest.approx(line)


def test_curve_fit_does_not_count_points_of_infinite_sigma():
    y = Y[0] - blurred(X, **START) + decay(X, **START)
    sigma = np.where(np.arange(len(X)) < 30, 1, np.inf)
    _, wanted = optimize.curve_fit(decay, X[:30], y[:30], values_of(START))
    _, pcov = cqdds.curve_fit(decay, X, y, values_of(START), sigma, rng=1)
    assert pcov == pytest.approx(wanted, rel=1e-3)
