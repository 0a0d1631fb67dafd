"""`fit_many`: its answers, against SciPy's and `fit`'s, on all kinds of data."""

import math
import pickle

import numpy as np
import pytest
from curves import NOISE, TRUTH, X, decay, impedance, never, peak, peaks, values_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from scipy.optimize import OptimizeWarning

import cqdds
from cqdds._fit.batch import search

Y, TRUTHS = peaks(40)


def assert_as_scipy(fits, y, truths, model=peak, x=X, **keywords):
    """The values agree to a fiftieth of an error, and the errors to a hundredth."""
    values, errors = values_of(fits.params), values_of(fits.errors)
    for i, (curve, truth) in enumerate(zip(y, truths, strict=True)):
        popt, pcov = optimize.curve_fit(model, x, curve, truth, **keywords)
        expected = np.sqrt(pcov.diagonal())
        assert (values[i] - popt) / expected == pytest.approx(0 * popt, abs=0.02), i
        assert errors[i] == pytest.approx(expected, rel=0.01), i


def assert_as_fit(one, single):
    gaps = values_of(one.params) - values_of(single.params)
    assert (abs(gaps) <= 0.03 * values_of(single.errors)).all()
    assert one.errors == pytest.approx(single.errors, rel=0.02)
    assert (one.chi2, one.dof) == (pytest.approx(single.chi2, rel=1e-4), single.dof)
    assert one.residuals == pytest.approx(single.residuals, abs=0.02 * one.chi2**0.5)


@pytest.fixture
def searched(monkeypatch):
    """The rows that were fitted on their own."""
    rows, alone = [], search._fit_alone
    monkeypatch.setattr(search, "_fit_alone", lambda *a: rows.append(a[2]) or alone(*a))
    return rows


@pytest.mark.parametrize("start", [None, {"width": 0.5}, TRUTH])
def test_peaks_anywhere_are_found_mostly_from_each_other(start, searched):
    y, truths = peaks(400, centres=(1, 9))
    fits = cqdds.fit_many(peak, X, y, start=start)
    assert fits.success.all()
    assert fits.params["centre"] == pytest.approx(truths[:, 1], abs=0.3)
    assert (fits.params["width"] > 0).all()
    assert_as_scipy(fits, y[:40], truths[:40])
    assert len(searched) < 12


def test_sines_of_any_frequency():
    def sine(t, height, frequency, phase):
        return height * np.sin(2 * np.pi * frequency * t + phase)

    rng = np.random.default_rng(0)
    truths = rng.uniform([1, 0.3, 0], [2, 1.2, 6], (100, 3))
    y = sine(X, *truths.T[:, :, None]) + rng.normal(0, NOISE, (100, len(X)))
    fits = cqdds.fit_many(sine, X, y, start={"height": 1, "frequency": 0.7, "phase": 3})
    assert (fits.chi2 <= ((sine(X, *truths.T[:, :, None]) - y) ** 2).sum(axis=1)).all()


@settings(max_examples=12)
@given(st.integers(-9, 9), st.integers(-9, 9), st.sampled_from([0, 1e3, 1e8]))
def test_units_and_origins_do_not_matter(x_power, y_power, origin):
    span, unit = 10.0**x_power, 10.0**y_power
    scales, shifts = np.array([unit, span, span, unit]), np.array([0, origin, 0, 0])
    start = dict(zip(TRUTH, (values_of(TRUTH) + shifts) * scales, strict=True))
    fits = cqdds.fit_many(
        peak, (X + origin) * span, Y[:5] * unit, start=start, method="local"
    )
    plain = cqdds.fit_many(peak, X, Y[:5], start=TRUTH, method="local")
    expected = values_of(plain.params)
    assert values_of(fits.params) / scales - shifts == pytest.approx(expected, abs=1e-3)
    assert values_of(fits.errors) / scales == pytest.approx(values_of(plain.errors), 0.01)


@pytest.mark.filterwarnings("ignore:(?s).*does not suit")
@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_bounded_linear_fits_agree_with_an_exact_solver(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(3, 12)) + 2 * rng.normal(size=12)
    y, low, high = rng.normal(size=(10, 12)), -rng.random(3) / 3, rng.random(3) / 3
    fits = cqdds.fit_many(
        *(lambda x, a=0, b=0, c=0: a * x[0] + b * x[1] + c * x[2], design, y),
        bounds=dict(zip("abc", zip(low, high, strict=True), strict=True)),
        method="local",
    )
    exact = [optimize.lsq_linear(design.T, row, (low, high), "bvls").x for row in y]
    assert values_of(fits.params) == pytest.approx(np.array(exact), abs=1e-7)


def test_the_model_is_never_called_outside_the_bounds():
    widths = []

    def model(x, height, centre, width, level):
        widths.extend([np.min(width), np.max(width)])
        return peak(x, height, centre, width, level)

    fits = cqdds.fit_many(model, X, Y, start=TRUTH, bounds={"width": (0.6, 0.8)})
    assert (min(widths), max(widths)) == (0.6, 0.8)
    limits = [-np.inf, -np.inf, 0.6, -np.inf], [np.inf, np.inf, 0.8, np.inf]
    assert_as_scipy(fits, Y, [values_of(TRUTH)] * len(Y), bounds=limits)


def test_exact_data_and_a_line_far_from_zero():
    fits = cqdds.fit_many(peak, X, peak(X, *TRUTHS.T[:, :, None]), start=TRUTH)
    assert values_of(fits.params) == pytest.approx(TRUTHS, abs=1e-10)
    y = X + Y / 10 - peak(X, *TRUTHS.T[:, :, None]) / 10
    fits = cqdds.fit_many(lambda x, a=0, b=1: a + b * x, X + 1e8, y)
    slopes, covariances = np.polyfit(X, y.T, 1, cov=True)
    assert fits.params["b"] == pytest.approx(slopes[0], abs=1e-5)
    assert fits.errors["b"] == pytest.approx(covariances[0, 0] ** 0.5, rel=0.01)


def test_axes_and_values_for_each_curve():
    cube = np.moveaxis(Y.reshape(5, 8, -1), -1, 0).astype(np.float32)
    levels, centres = TRUTHS[:, 3].reshape(5, 8), np.full(8, 5.0)
    fits = cqdds.fit_many(
        peak, X, cube, axis=0, fixed={"level": levels}, start={"centre": centres}
    )
    assert fits.chi2.shape == fits.success.shape == fits.errors["width"].shape == (5, 8)
    assert (fits.params["level"] == levels).all()
    assert not fits.errors["level"].any()
    single = cqdds.fit(peak, X, cube[:, 3, -2], fixed={"level": levels[3, -2]})
    one = pickle.loads(pickle.dumps(fits))[3, -2]
    assert_as_fit(one, single)
    assert one.errors["width"] == fits.errors["width"][3, -2]
    assert one.covariance == pytest.approx(single.covariance, rel=0.02, abs=1e-6)
    assert one.interval("width") == pytest.approx(single.interval("width"), rel=1e-3)
    with pytest.raises(TypeError, match="whole number for each axis"):
        fits[3]
    with pytest.raises(IndexError):
        fits[5, 0]


def test_one_curve_and_none():
    assert_as_fit(cqdds.fit_many(peak, X, Y[0])[()], cqdds.fit(peak, X, Y[0]))
    assert cqdds.fit_many(never, X, Y[:0]).params["width"].shape == (0,)


def test_each_curve_keeps_the_minimum_of_its_own_guess():
    signs = np.where(np.arange(len(Y)) % 2, 1, -1)
    fits = cqdds.fit_many(peak, X, Y, start=TRUTH | {"width": signs * 0.8})
    assert (np.sign(fits.params["width"]) == signs).all()


SIGMAS = np.random.default_rng(0).uniform(0.05, 0.2, Y.shape)
COVARIANCE = 0.01 * 0.3 ** abs(np.subtract.outer(range(64), range(64)))


@pytest.mark.parametrize(
    "keywords",
    [
        {"sigma": SIGMAS[0], "absolute_sigma": True},
        {"sigma": SIGMAS[:6]},
        {"sigma": SIGMAS[:6, :1], "absolute_sigma": True},
        {"sigma": COVARIANCE},
        {"loss": "soft_l1", "f_scale": NOISE},
        {"loss": "cauchy", "f_scale": NOISE, "maxfev": 10_000},
        {"constraints": optimize.LinearConstraint([1, 0, 0, 1], 2, 2.0), "start": None},
    ],
)
@pytest.mark.filterwarnings("ignore:(?s).*does not suit")
def test_the_keywords_of_fit_with_missing_points(keywords):
    y = np.ma.masked_array(Y[:6].copy(), SIGMAS[:6] > 0.19)
    y[2, 30] = np.nan
    keywords = {"start": TRUTH, "nan_policy": "omit", **keywords}
    fits = cqdds.fit_many(peak, X, y, **keywords)
    for i in 2, 5:
        own = dict(keywords)
        if np.shape(own.get("sigma"))[:1] == (6,):
            own["sigma"] = own["sigma"][i]
        assert_as_fit(fits[i], cqdds.fit(peak, X, y[i], **own))


def test_counts():
    counts = np.random.default_rng(0).poisson(decay(X, 20, 1.5, 0.3), (30, len(X)))
    call = {"likelihood": "poisson", "bounds": {"level": (0, None)}}
    fits = cqdds.fit_many(decay, X, counts.astype(np.uint8), **call)
    for i in range(0, 30, 6):
        assert_as_fit(fits[i], cqdds.fit(decay, X, counts[i], **call))


def test_counts_without_a_background_stay_in_lockstep(searched):
    counts = np.random.default_rng(0).poisson(decay(X, 20, 1, 0), (200, len(X)))
    fits = cqdds.fit_many(decay, X, counts, likelihood="poisson")
    assert fits.success.all()
    assert len(searched) < 10
    for i in range(3):
        single = cqdds.fit(decay, X, counts[i], likelihood="poisson")
        assert fits.chi2[i] == pytest.approx(single.chi2, abs=0.02)


def test_complex_curves():
    f, rng = np.geomspace(10, 1e6, 30), np.random.default_rng(0)
    z = impedance(f, 50, rng.uniform(500, 2000, (30, 1)), 1e-7)
    z += rng.normal(0, 5, z.shape) + 1j * rng.normal(0, 5, z.shape)
    z[4, 7] = np.nan
    fits = cqdds.fit_many(impedance, f, z, sigma=5, nan_policy="omit")
    for i in 4, 5:
        assert_as_fit(fits[i], cqdds.fit(impedance, f, z[i], sigma=5, nan_policy="omit"))


def test_errors_cover_the_truth():
    y, truths = peaks(4000, seed=3)
    fits = cqdds.fit_many(peak, X, y, start=TRUTH, sigma=NOISE, absolute_sigma=True)
    is_inside = abs(values_of(fits.params) - truths) < values_of(fits.errors)
    assert is_inside.mean(axis=0) == pytest.approx([0.6827] * 4, abs=0.025)


def test_and_so_do_those_of_counts():
    truth = np.array([20, 1.5, 1])
    counts = np.random.default_rng(0).poisson(decay(X, *truth), (3000, len(X)))
    fits = cqdds.fit_many(decay, X, counts, likelihood="poisson")
    is_inside = abs(values_of(fits.params) - truth) < values_of(fits.errors)
    assert is_inside.mean(axis=0) == pytest.approx([0.6827] * 3, abs=0.03)


def scalar_only(x, height, centre, width, level):
    return (
        np.array([height * math.exp(-0.5 * ((v - centre) / width) ** 2) for v in x])
        + level
    )


def normalised(x, height, centre, width, level):
    shape = peak(x, 1, centre, width, 0)
    return height * shape / shape.max() + level


def normalised_by_rows(x, height, centre, width, level):
    shape = np.atleast_2d(peak(x, 1, centre, width, 0))
    return np.squeeze(height * shape / shape.sum(axis=1, keepdims=True) + level)


def first_of(x, height, centre, width, level):
    return peak(x, height, centre, np.ravel(width)[0], level)


def guarded(x, height, centre, width, level):
    return peak(x, height, centre, width, level) * (1 + np.any(np.asarray(level) > 0.8))


def in_place(x, height, centre, width, level):
    width *= 2
    return peak(x, height, centre, width / 2, level)


BUFFER = np.empty(len(X))


def reusing(x, height, centre, width, level):
    BUFFER[:] = peak(x, height, centre, width, level)
    return BUFFER


@pytest.mark.parametrize(
    "model",
    [scalar_only, normalised, normalised_by_rows, first_of, guarded, in_place, reusing],
)
def test_models_that_broadcast_badly_or_not_at_all(model):
    is_kept = TRUTHS[:, 3] < 0.7
    y, truths = Y[is_kept][:20], TRUTHS[is_kept][:20]
    fits = cqdds.fit_many(model, X, y, start=TRUTH)
    copying = lambda x, *values: np.array(model(x, *values))  # noqa: E731
    assert_as_scipy(fits, y, values_of(fits.params)[:20], copying)
    assert fits.params["centre"] == pytest.approx(truths[:, 1], abs=0.2)


def test_a_model_that_broadcasts_gets_few_calls():
    calls = []

    def model(x, height, centre, width, level):
        calls.append(1)
        return peak(x, height, centre, width, level)

    cqdds.fit_many(model, X, peaks(3000)[0], start=TRUTH)
    assert len(calls) < 1500


def test_bad_curves_give_nan_and_one_warning():
    def model(x, height, centre, width, level, tag):
        if np.any(tag == 1):
            raise RuntimeError("no such well")
        return peak(x, height, centre, width, level)

    y, tags, sigma = Y.copy(), np.zeros(len(Y)), np.ones(Y.shape)
    y[3], y[4, 7], y[5, 0], tags[6], tags[7], sigma[8, 1] = (
        np.nan,
        np.nan,
        np.inf,
        1,
        np.nan,
        0,
    )
    with pytest.warns(OptimizeWarning) as caught:
        fits = cqdds.fit_many(model, X, y, start=TRUTH, fixed={"tag": tags}, sigma=sigma)
    [warning] = caught
    assert warning.filename == __file__
    for words in "1 curve, at [3]", "2 curves, the first at [4]", "no such well", "sigma":
        assert words in str(warning.message)
    assert np.flatnonzero(~fits.success).tolist() == [3, 4, 5, 6, 7, 8]
    for array in fits.chi2, fits.params["width"], fits.errors["level"]:
        assert (np.isnan(array) == ~fits.success).all()
    assert "empty" in str(fits[3])
    assert "34 converged" in str(fits)
    assert "<td>width</td>" in fits._repr_html_()
    plain = cqdds.fit_many(peak, X, Y, start=TRUTH)
    assert fits.chi2[9:] == pytest.approx(plain.chi2[9:], rel=1e-5)


def test_dark_pixels_and_negative_counts():
    counts = np.random.default_rng(0).poisson(decay(X, 20, 1.5, 1), (4, len(X)))
    counts[1], counts[2, 5] = 0, -1
    with pytest.warns(OptimizeWarning, match=r"(?s)\[1\].*empty.*\[2\].*negative"):
        fits = cqdds.fit_many(decay, X, counts, likelihood="poisson")
    assert fits.success.tolist() == [True, False, False, True]


def test_level_curves_are_fitted_at_once(searched):
    y = Y.copy()
    y[::2] = np.arange(20)[:, None] % 2 * 7
    with pytest.warns(OptimizeWarning, match="Not determined"):
        fits = cqdds.fit_many(peak, X, y, start=TRUTH)
    assert fits.params["level"][::2] == pytest.approx(y[::2, 0], abs=1e-9)
    assert not fits.doubtful.any()
    assert len(searched) < 6


def test_a_model_of_bins_may_take_their_edges():
    def bins(edges, total, lifetime):
        return -total * np.diff(np.exp(-edges / lifetime))

    counts = np.random.default_rng(0).poisson(bins(X, 500, 2), (64, 63))
    fits = cqdds.fit_many(bins, X, counts, likelihood="poisson")
    assert_as_fit(fits[9], cqdds.fit(bins, X, counts[9], likelihood="poisson"))


def test_a_curve_that_the_model_does_not_suit_is_in_doubt():
    y = Y.copy()
    y[11] = np.sin(3 * X)
    with pytest.warns(OptimizeWarning, match=r"\[11\].*probably not to the best"):
        fits = cqdds.fit_many(peak, X, y, start=TRUTH)
    assert np.flatnonzero(fits.doubtful).tolist() == [11]


def test_what_is_not_determined_has_an_infinite_error():
    def model(x, a=1.0, b=2.0, centre=5.0, width=0.8, level=0.3):
        return peak(x, a * b, centre, width, level)

    with pytest.warns(OptimizeWarning, match="infinite error: a, b"):
        fits = cqdds.fit_many(model, X, Y)
    plain = cqdds.fit_many(peak, X, Y, start=TRUTH)
    assert np.isinf(fits.errors["a"]).all()
    assert fits.errors["width"] == pytest.approx(plain.errors["width"], rel=0.01)


@pytest.mark.parametrize("count", [2, 40])
@pytest.mark.parametrize(
    ("model", "kind"),
    [(lambda x, a=1: x.slip, AttributeError), (lambda x, a=1: a * x[1:], ValueError)],
)
def test_a_slip_in_the_model_is_raised(model, kind, count):
    with pytest.raises(kind, match=r"slip|shape \(63,\)"):
        cqdds.fit_many(model, X, Y[:count])


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"axis": 0}, "x has 64 points.*40 along axis 0"),
        ({"axis": 2}, "axis"),
        ({"y": 1.0}, "array of curves"),
        ({"y": [["a"] * 64]}, "y must be an array of real numbers"),
        ({"start": {"widht": 1}}, "Did you mean 'width'"),
        ({"start": {"width": np.ones(39)}}, r"width.* of shape \(40,\)"),
        (
            {"fixed": {"width": np.arange(40)}, "bounds": {"width": (0, 6)}},
            r"fixed\['width'\]\[7\] is 7",
        ),
        ({"sigma": np.ones((3, 64))}, "sigma has shape"),
        ({"x": X + np.nan}, "NaN"),
        ({"y": Y * np.nan, "nan_policy": "raise"}, r"curve at \[0\]"),
        ({"checkpoint": "file"}, "cannot take checkpoint"),
        ({"maxfevs": 10}, "maxfevs"),
        ({"ftol": -1}, "ftol"),
        ({"workers": 0}, "workers"),
        ({"workers": map}, "plain map"),
    ],
)
def test_bad_input_is_refused_before_any_call(keywords, words):
    with pytest.raises((TypeError, ValueError), match=words):
        cqdds.fit_many(**{"model": never, "x": X, "y": Y, "start": TRUTH, **keywords})
