"""Errors, bands and deviances are never too small."""

import mpmath
import numpy as np
import pytest
from curves import X, decay, peak, values_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from scipy.optimize import OptimizeWarning

import cqdds
from cqdds._fit.covariance import Linearisation


def exact_errors(jacobian):
    with mpmath.workdps(60):
        matrix = mpmath.matrix(jacobian.tolist())
        inverse = (matrix.T * matrix) ** -1
        return np.array([float(inverse[j, j] ** 0.5) for j in range(matrix.cols)])


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_inexact_columns_do_not_shrink_the_errors_of_the_others(seed):
    """Sums of exponentials are nearly singular. Two columns are known only roughly."""
    rng = np.random.default_rng(seed)
    exact = np.exp(-np.outer(X[::2], rng.uniform(0.1, 2, 7)))
    errors = np.r_[np.full(5, 1e-9), 10 ** rng.uniform(-2.5, 0, 2)]
    noise = (
        rng.normal(size=exact.shape) * np.linalg.norm(exact, axis=0) / len(exact) ** 0.5
    )
    covariance = Linearisation(exact + errors * noise, errors, None).covariance(1.0)
    # Holding those two could only make the others' errors smaller.
    assert (np.sqrt(covariance.diagonal()[:5]) > 0.8 * exact_errors(exact[:, :5])).all()


@pytest.mark.filterwarnings("ignore:Covariance")
@pytest.mark.parametrize("gap", [0.3, 0.1, 0.03, 0.01])
def test_errors_of_close_decays_against_the_exact_jacobian(gap):
    def model(t, a, k, b, m):
        return a * np.exp(-k * t) + b * np.exp(-m * t)

    start = {"a": 1.0, "k": 1.0, "b": 2.0, "m": 1 + gap}
    y, call = model(X, **start), {"sigma": 1e-9, "absolute_sigma": True, "start": start}
    fast, slow = np.exp(-(1 + gap) * X), np.exp(-X)
    exact = 1e-9 * exact_errors(np.c_[slow, -X * slow, fast, -2 * X * fast])
    for fit in cqdds.fit(model, X, y, **call), cqdds.fit_many(model, X, y, **call):
        errors = values_of(fit.errors)
        assert (np.isinf(errors) | (abs(errors / exact - 1) < 0.2)).all()
        assert gap < 0.1 or np.isfinite(errors).all()


@pytest.mark.parametrize("rounded", [np.float32, lambda curve: curve.round(5)])
def test_a_band_holds_for_an_inexact_model(rounded):
    def model(t, height, lifetime, level):
        return rounded(decay(t, height, lifetime, level))

    y = decay(X, 0.02, 2, 100) + np.random.default_rng(0).normal(0, 1e-3, len(X))
    widths = [np.ptp(cqdds.fit(f, X, y).band(X), 0) for f in (model, decay)]
    assert widths[0] == pytest.approx(widths[1], rel=0.1)


def test_the_band_of_a_line_does_not_depend_on_the_origin():
    def line(t, offset=0.0, slope=1.0):
        return offset + slope * t

    y = X + np.random.default_rng(0).normal(0, 0.1, len(X))
    near, far = (np.ptp(cqdds.fit(line, x, y).band(x), 0) for x in (X, X + 1.7e9))
    assert far == pytest.approx(near, rel=0.02)


def counts_with_one_at(index):
    counts = np.random.default_rng(0).poisson(peak(X, 200, 8, 0.3, 0))
    counts[index] += 1
    start = {"height": 200, "centre": 8, "width": 0.3}
    return counts, {"likelihood": "poisson", "start": start, "fixed": {"level": 0}}


@pytest.mark.parametrize("index", [38, 30, 15])
def test_a_count_far_in_the_tail_has_its_true_deviance(index):
    counts, call = counts_with_one_at(index)
    single = cqdds.fit(peak, X, counts, **call)
    for fit in single, cqdds.fit_many(peak, X, counts, **call)[()]:
        mean = fit.predict(X)
        terms = (
            mean - counts + special.xlogy(counts, counts) - special.xlogy(counts, mean)
        )
        assert fit.chi2 == pytest.approx(2 * terms.sum(), abs=0.01)
        assert fit.chi2 == pytest.approx(single.chi2, abs=0.01)
        # The Fisher information for a Gaussian's centre is the total over its variance.
        wanted = fit.params["width"] / counts.sum() ** 0.5
        assert fit.errors["centre"] == pytest.approx(wanted, rel=0.01)


@pytest.mark.parametrize("face", [cqdds.fit, cqdds.fit_many])
def test_a_count_that_the_model_forbids_is_warned_of(face):
    def box(x, height):
        return height * (x > 5)

    counts = np.where(X > 5, 20, np.arange(len(X)) == 3)
    with pytest.warns(OptimizeWarning, match="expects none"):
        face(box, X, counts, likelihood="poisson", start={"height": 15})


def test_fit_many_says_when_empty_bins_hold_a_fit_back():
    counts = np.random.default_rng(3).poisson(decay(X, 10, 1, 0), (12, len(X)))
    fits = cqdds.fit_many(decay, X, counts, likelihood="poisson")
    singles = [cqdds.fit(decay, X, row, likelihood="poisson") for row in counts]
    is_held = ["acts as a bound" in single.message for single in singles]
    assert 0 < sum(is_held) < 12
    assert ["acts as a bound" in fits[i].message for i in range(12)] == is_held
    assert "acts as a bound" in str(fits)
