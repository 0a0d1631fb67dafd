"""Derived values, priors and information criteria, against lmfit and iminuit."""

import pickle

import numpy as np
import pytest
from curves import NOISE, TRUTH, X, decay, never, noisy_peak, peak, values_of
from helpers import away_from_minionpy
from scipy.optimize import OptimizeWarning

import cqdds

Y = noisy_peak()
KNOWN = {"sigma": NOISE, "absolute_sigma": True}


def area(height, width):
    return height * width * np.sqrt(2 * np.pi)


def test_derived_values_and_criteria_agree_with_lmfit():
    lmfit = pytest.importorskip("lmfit")
    parameters = lmfit.create_params(
        **TRUTH, area={"expr": "height * width * sqrt(2 * pi)"}
    )
    parameters["level"].vary = False
    theirs = lmfit.Model(peak).fit(Y, parameters, x=X)
    fit = cqdds.fit(peak, X, Y, fixed={"level": TRUTH["level"]})
    wanted = theirs.params["area"]
    assert fit.derived(area) == pytest.approx((wanted.value, wanted.stderr), rel=1e-4)
    assert (fit.aic, fit.bic) == pytest.approx((theirs.aic, theirs.bic))


def test_with_known_noise_the_criteria_use_chi_square():
    fit = cqdds.fit(peak, X, Y, **KNOWN)
    assert (fit.aic, fit.bic) == pytest.approx((fit.chi2 + 8, fit.chi2 + 4 * np.log(64)))
    assert np.isnan(cqdds.fit(peak, X, Y, start=TRUTH, loss="huber").aic)


def test_the_forms_of_a_derived_function():
    fit = cqdds.fit(peak, X, Y, start=TRUTH, fixed={"level": 0.3})
    value, error = fit.params["width"], fit.errors["width"]
    assert fit.derived(lambda width, factor=2: factor * width) == pytest.approx(
        (2 * value, 2 * error)
    )
    assert fit.derived(lambda width, /: -width) == pytest.approx((-value, error))
    assert fit.derived(lambda level: level**2) == (0.09, 0)
    assert fit.derived(lambda **p: list(p.values()))[1] == pytest.approx(
        values_of(fit.errors)
    )
    with pytest.raises(ValueError, match="Did you mean 'width'"):
        fit.derived(lambda widht: widht)


def test_a_value_that_depends_on_what_is_not_determined_has_an_infinite_error():
    with pytest.warns(OptimizeWarning, match="not determined"):
        fit = cqdds.fit(
            lambda x, a=1, b=2, c=0: a * b * x + c, X, X + Y - peak(X, **TRUTH)
        )
    assert fit.derived(lambda a, c: a + c)[1] == np.inf
    assert fit.derived(lambda c: 2 * c)[1] == pytest.approx(2 * fit.errors["c"])


@pytest.mark.parametrize("likelihood", ["normal", "poisson"])
@away_from_minionpy
def test_priors_agree_with_iminuit(likelihood):
    iminuit = pytest.importorskip("iminuit")
    y = np.random.default_rng(0).poisson(decay(X, 200, 2, 20))
    noise = {"sigma": 8, "absolute_sigma": True} if likelihood == "normal" else {}

    def cost(height, lifetime, level):
        mean = decay(X, height, lifetime, level)
        terms = ((mean - y) / 8) ** 2 if noise else 2 * (mean - y + y * np.log(y / mean))
        return terms.sum() + ((lifetime - 2.2) / 0.05) ** 2

    minuit = iminuit.Minuit(cost, 200, 2, 20).migrad().minos()
    fit = cqdds.fit(
        decay, X, y, priors={"lifetime": (2.2, 0.05)}, likelihood=likelihood, **noise
    )
    fit = pickle.loads(pickle.dumps(fit))
    assert values_of(fit.params) == pytest.approx(np.array(minuit.values), rel=1e-3)
    assert values_of(fit.errors) == pytest.approx(np.array(minuit.errors), rel=0.03)
    assert (fit.chi2, fit.dof) == (pytest.approx(minuit.fval, abs=1e-3), 62)
    ends = np.subtract(fit.interval("level"), fit.params["level"])
    assert ends == pytest.approx(
        [minuit.merrors["level"].lower, minuit.merrors["level"].upper], rel=0.01
    )
    assert fit.residuals.shape == y.shape
    assert "prior 2.200 ± 0.050" in str(fit)


@pytest.mark.parametrize("sigma", [None, 1e-3, 50])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_prior_has_the_right_weight_if_the_noise_is_unknown(unit, sigma):
    call = {"priors": {"width": (0.76, 0.03)}, "start": {"centre": 5}}
    fit = cqdds.fit(peak, X, Y * unit, sigma=sigma, **call)
    deviation = np.sqrt((Y - fit.predict(X) / unit).var() * 64 / 60.5)
    known = cqdds.fit(peak, X, Y, sigma=deviation, absolute_sigma=True, **call)
    assert fit.params["width"] == pytest.approx(known.params["width"], abs=5e-4)
    assert fit.errors["width"] == pytest.approx(known.errors["width"], rel=0.05)
    assert np.ptp(fit.interval("width")) == pytest.approx(2 * fit.errors["width"], 0.03)


def test_a_sigma_that_suits_the_residuals_is_taken_at_its_word():
    call = {"priors": {"width": (0.7, 0.03)}, "start": TRUTH, "sigma": NOISE}
    known = cqdds.fit(peak, X, Y, absolute_sigma=True, **call)
    assert cqdds.fit(peak, X, Y, **call).params == known.params


def test_a_prior_determines_what_the_data_cannot():
    fit = cqdds.fit(
        lambda x, gain, slope: gain * slope * x,
        X,
        X + Y - peak(X, **TRUTH),
        priors={"gain": (2, 0.1)},
    )
    assert (fit.params["gain"], fit.errors["gain"]) == pytest.approx((2, 0.1), rel=0.01)


def test_priors_and_derived_values_cover_the_truth():
    rng, hits = np.random.default_rng(0), []
    for seed in range(400):
        priors = {"width": (rng.normal(TRUTH["width"], 0.02), 0.02)}
        fit = cqdds.fit(
            peak, X, noisy_peak(seed), start=TRUTH, priors=priors, method="local"
        )
        pairs = fit.derived(lambda width: width), fit.derived(area)
        truths = TRUTH["width"], area(TRUTH["height"], TRUTH["width"])
        hits.append([abs(v - t) < e for (v, e), t in zip(pairs, truths, strict=True)])
    assert np.mean(hits, axis=0) == pytest.approx([0.68, 0.68], abs=0.06)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"priors": {"widht": (1, 1)}}, "Did you mean 'width'"),
        ({"priors": {"width": 1}}, r"must be \(mean, deviation\)"),
        ({"priors": {"width": (1, 0)}}, "positive, finite deviation"),
        ({"priors": {"width": (np.nan, 1)}}, "finite mean"),
        ({"priors": {"width": (1, 1)}, "fixed": {"width": 1}}, "is fixed"),
        ({"priors": {"width": (1, 1)}, "loss": "huber"}, "robust loss"),
    ],
)
def test_a_bad_prior_is_refused_before_any_call(keywords, words):
    with pytest.raises(ValueError, match=words):
        cqdds.fit(never, X, Y, **keywords)
