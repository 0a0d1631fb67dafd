"""Compiling never changes an answer, in `fit_many` or in a single fit."""

import math
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from curves import NOISE, TRUTH, X, decay, peak, peaks, values_of
from scipy import optimize

import cqdds
from cqdds._fit.batch.calls import Calls

Y, TRUTHS = peaks(80)


def assert_same(ours, plain, share=0.03):
    """The values agree to this share of an error, and the errors to a hundredth."""
    assert np.array_equal(ours.success, plain.success)
    gaps = values_of(ours.params) - values_of(plain.params)
    assert (abs(gaps) <= share * values_of(plain.errors)).all()
    assert values_of(ours.errors) == pytest.approx(values_of(plain.errors), rel=0.01)
    assert ours.chi2 == pytest.approx(plain.chi2, rel=1e-4)


def both(model, x, y, face=cqdds.fit_many, **keywords):
    """The compiled result, having checked it against that of plain calls."""
    ours, plain = (face(model, x, y, jit=jit, **keywords) for jit in (True, False))
    assert (ours.compiled, ours.obstacle) == (True, None)
    assert (plain.compiled, plain.obstacle) == (False, "jit=False")
    assert_same(ours, plain)
    return ours


@pytest.fixture
def differenced(monkeypatch):
    """The number of curves in each Jacobian that was taken by differences."""
    counts, around = [], Calls.around

    def counting(self, rows, *others):
        if self._tapes is not None:
            counts.append(len(rows))
        return around(self, rows, *others)

    monkeypatch.setattr(Calls, "around", counting)
    return counts


SIGMAS = np.random.default_rng(0).uniform(0.05, 0.2, Y.shape)
KEYWORDS = [
    {},
    {"bounds": {"width": (0.7, 0.9)}},
    {"fixed": {"level": TRUTHS[:, 3]}},
    {"sigma": SIGMAS[0], "absolute_sigma": True},
    {"sigma": SIGMAS},
    *({"loss": loss, "f_scale": 2 * NOISE} for loss in ("soft_l1", "cauchy", "arctan")),
    {"loss": "huber", "f_scale": 3 * NOISE},
]


@pytest.mark.parametrize("keywords", KEYWORDS)
@pytest.mark.parametrize("has_gaps", [False, True])
def test_whole_descents_run_on_the_tape(keywords, has_gaps, differenced):
    y = np.ma.masked_array(Y, has_gaps & (SIGMAS > 0.19))
    both(peak, X, y, start=TRUTH, method="local", **keywords)
    assert not differenced


def test_counts():
    counts = np.random.default_rng(0).poisson(decay(X, 20, 1.5, 2), (60, len(X)))
    both(decay, X, counts, likelihood="poisson")


def test_a_loss_of_the_users_gets_values_from_the_tape():
    def loss(z):
        return np.array([np.log1p(z), 1 / (1 + z), -((1 + z) ** -2)])

    both(peak, X, Y[:10], start=TRUTH, loss=loss)


def test_an_x_for_each_curve_a_masked_x_and_images(differenced):
    x = X + np.random.default_rng(0).normal(0, 0.1, Y.shape)
    y = Y - peak(X, *TRUTHS.T[..., None]) + peak(x, *TRUTHS.T[..., None])
    both(peak, np.ma.masked_array(x, SIGMAS > 0.19), y, start=TRUTH)
    both(peak, X, Y, start=TRUTH, sigma=np.ma.masked_greater(SIGMAS[0], 0.19))
    assert not differenced
    both(peak, x[:9], y[:9])
    both(peak, X.reshape(8, 8), Y.reshape(-1, 8, 8), axis=(1, 2), start=TRUTH)


def test_curves_that_are_fitted_one_by_one():
    constraint = optimize.LinearConstraint([1, 0, 0, 1], -9, 9)
    both(peak, X, Y[:3], constraints=constraint, start=TRUTH)


def test_a_model_that_does_not_broadcast_gets_few_calls():
    calls = []

    def model(x, height, centre, width, level):
        calls.append(width)
        return peak(x, height, centre, max(width, 1e-15), level)

    fits = cqdds.fit_many(model, X, peaks(3000)[0], start=TRUTH)
    assert fits.compiled
    assert fits.success.all()
    assert len(calls) < 600
    assert np.median([width for width in calls if np.ndim(width) == 0]) < 2


def test_a_guard_that_fails_in_mid_fit_leads_to_plain_calls(differenced):
    def model(x, height, centre, width, level):
        if width > 0.9:
            width = 0.9 + 2 * (width - 0.9)
        return peak(x, height, centre, width, level)

    fits = both(model, X, Y, start=TRUTH)
    assert 5 < (fits.params["width"] > 0.9).sum() <= sum(differenced)


@pytest.mark.parametrize(
    ("model", "truth", "keywords"),
    [
        # The derivative is NaN behind a finite value: at a bound, and on the grid.
        (lambda x, a, b: b + np.sqrt(a) * np.sqrt(a) * x, (0.5, 1), {"a": (0, None)}),
        (lambda x, a, b: abs(x - a) ** (1.5 + b), (0.3, 0.2), None),
        # It is 0 at the start.
        (lambda x, a, b: b + a * (a > 0) * x, (0.5, 1), None),
    ],
)
def test_a_derivative_that_fails_leads_to_differences(
    model, truth, keywords, differenced
):
    y = model(X, *truth) + np.random.default_rng(0).normal(0, 0.01, (9, len(X)))
    fits = both(model, X, y, start={"a": 0, "b": 0}, bounds=keywords, method="local")
    assert fits.params["a"] == pytest.approx(np.full(9, truth[0]), abs=0.02)
    assert differenced


def test_the_tape_follows_the_branch_that_most_answers_take(differenced):
    def model(x, height, centre, width, level):
        return peak(x, height, centre, width if centre > 2 else 2 * width, level)

    y = peaks(600)[0]
    both(model, X, y)
    assert sum(differenced) < len(y)


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize("face", [cqdds.fit_many, cqdds.fit])
def test_rounding_that_cancellation_amplifies_is_no_contradiction(face):
    def model(t, slope, rate):
        return slope / rate * (np.sinh(1 + rate * t) - np.sinh(1.0))

    y = 0.1 * X + np.random.default_rng(0).normal(0, 1e-3, len(X))
    for rate in np.geomspace(1e-9, 1e-4, 6):
        call = {"start": {"slope": 0.2}, "fixed": {"rate": rate}, "method": "local"}
        assert face(model, X, y, jit=True, **call).compiled


def test_a_power_of_zero_stays_on_the_tape(differenced):
    def model(t, height, lifetime, shape):
        return height * np.exp(-((t / lifetime) ** shape))

    y = model(X, 5, 2, 0.7) + np.random.default_rng(0).normal(0, 0.01, (9, len(X)))
    both(model, X, y, start={"height": 4, "lifetime": 1.5, "shape": 0.8})
    assert not differenced


def deceiving(broadcasts):
    """A model that is not its trace, but only well away from the start."""

    def model(x, height, centre, width, level):
        if not broadcasts:
            width = max(width, 1e-15)
        if type(width).__name__ != "Tracer":
            width = np.where(width > 0.9, 0.9 + 2 * (width - 0.9), width)
        return peak(x, height, centre, width, level)

    return model


@pytest.mark.parametrize("broadcasts", [True, False])
@pytest.mark.parametrize("workers", [1, 2])
def test_the_users_function_has_the_last_word(broadcasts, workers):
    # The first samples miss the one curve that shows the difference.
    y = np.tile(Y[TRUTHS[:, 2] < 0.8][:2], (200, 1))
    y[-1] = Y[TRUTHS[:, 2].argmax()]
    model, keywords = deceiving(broadcasts), {"start": TRUTH, "workers": workers}
    with pytest.raises(ValueError, match="contradicts a compiled fit") as caught:
        cqdds.fit_many(model, X, y, jit=True, **keywords)
    assert not caught.value.cqdds_result.success.any()
    if workers == 1:
        fits = cqdds.fit_many(model, X, y, **keywords)
        assert not fits.compiled
        assert (
            fits.chi2 == cqdds.fit_many(model, X, y, jit=False, **keywords).chi2
        ).all()


def test_so_it_has_in_a_single_fit():
    model, y = deceiving(True), Y[TRUTHS[:, 2].argmax()]
    fit = cqdds.fit(model, X, y, start=TRUTH, jit=None)
    assert "contradicts" in fit.obstacle
    assert fit.params == cqdds.fit(model, X, y, start=TRUTH).params
    with pytest.raises(ValueError, match="contradicts"):
        cqdds.curve_fit(model, X, y, values_of(TRUTH), jit=True)


def test_the_result_names_the_obstacle():
    def model(x, height, centre, width, level):
        return peak(x, height, centre, math.fabs(width), level)

    fits = pickle.loads(pickle.dumps(cqdds.fit_many(model, X, Y[:3], start=TRUTH)))
    assert not fits.compiled
    assert (
        fits.obstacle
        == fits[0].obstacle
        == "a conversion to float, as in the math module"
    )
    assert f"not compiled, because of {fits.obstacle}." in str(fits)
    for face in cqdds.fit_many, cqdds.fit, cqdds.curve_fit:
        with pytest.raises(ValueError, match=r"jit=True, but .* the math module"):
            face(model, X, Y[0], jit=True)
        with pytest.raises((TypeError, ValueError), match="jit must be"):
            face(model, X, Y[0], jit="yes")


def test_threads_change_nothing_and_call_the_model_one_at_a_time():
    y, active, threads, overlaps = peaks(800, centres=(1, 9))[0], [], set(), []

    def model(x, height, centre, width, level):
        active.append(1)
        threads.add(threading.get_ident())
        time.sleep(0.001)
        overlaps.append(len(active))
        active.pop()
        return peak(x, height, centre, width, level)

    alone, fits = (cqdds.fit_many(model, X, y, workers=workers) for workers in (1, 3))
    assert len(threads) > 1
    assert max(overlaps) == 1
    with ThreadPoolExecutor(2) as executor:
        for other in fits, cqdds.fit_many(peak, X, y, workers=executor):
            assert (values_of(other.params) == values_of(alone.params)).all()


@pytest.mark.parametrize(
    "keywords", [{}, {"start": TRUTH}, {"loss": "soft_l1"}, {"sigma": SIGMAS[0]}]
)
def test_a_single_fit_calls_its_model_four_times(keywords):
    calls = []

    def model(x, height, centre, width, level):
        calls.append(1)
        return peak(x, height, centre, width, level)

    y = np.ma.masked_array(Y[0], SIGMAS[0] > 0.19)
    fit = cqdds.fit(model, X, y, jit=True, **keywords)
    assert len(calls) == 4
    assert_same(fit, cqdds.fit(peak, X, y, **keywords))
    assert fit.predict([5.0]) == pytest.approx(peak(5.0, **fit.params))


def test_single_fits_of_other_kinds():
    counts = np.random.default_rng(0).poisson(decay(X, 20, 1.5, 2))
    both(decay, X, counts, cqdds.fit, likelihood="poisson")
    both(peak, X, Y[0], cqdds.fit, start=TRUTH, vectorized=True)
    both(peak, X.reshape(8, 8), Y[0].reshape(8, 8), cqdds.fit, start=TRUTH, workers=2)
    ours = cqdds.curve_fit(lambda x, *p: peak(x, *p), X, Y[0], values_of(TRUTH), jit=True)
    theirs = optimize.curve_fit(peak, X, Y[0], values_of(TRUTH))
    assert ours[0] == pytest.approx(theirs[0], rel=1e-4)
    assert ours[1] == pytest.approx(theirs[1], rel=1e-2, abs=1e-7)
