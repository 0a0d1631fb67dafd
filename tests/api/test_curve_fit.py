"""`curve_fit`, against SciPy's and against NIST's certified values."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import TESTS
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.optimize import OptimizeWarning

import cqdds

T = np.linspace(0, 4, 24)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + np.random.default_rng(1).normal(0, 0.05, 24)
SIGMA = 0.03 + 0.02 * T
COVARIANCE = np.outer(SIGMA, SIGMA) * 0.5 ** abs(np.subtract.outer(range(24), range(24)))
IS_GAP = np.arange(24) % 10 == 3
NIST_MODELS = {
    "Misra1a": lambda x, a, b: a * (1 - np.exp(-b * x)),
    "Eckerle4": lambda x, a, b, c: a / b * np.exp(-0.5 * ((x - c) / b) ** 2),
    "Bennett5": lambda x, a, b, c: a * (b + x) ** (-1 / c),
    "Lanczos3": lambda x, *p: np.exp(-np.outer(x, p[1::2])) @ p[::2],
    "Thurber": lambda x, *p: np.polyval(p[3::-1], x) / np.polyval([*p[:3:-1], 1], x),
}


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def slopes(t, height, rate, floor):
    fall = np.exp(-rate * t)
    return np.column_stack([fall, -height * t * fall, np.ones_like(t)])


def fit(f=decay, xdata=T, ydata=Y, *more, **options):
    return cqdds.curve_fit(f, xdata, ydata, *more, **{"rng": 1, "maxfev": 400} | options)


def scipys(f=decay, xdata=T, ydata=Y, *more, **options):
    return optimize.curve_fit(f, xdata, ydata, *more, ftol=1e-14, xtol=1e-14, **options)


def assert_same_fit(ours, theirs):
    assert_allclose(ours[0], theirs[0], 1e-6)
    assert_allclose(ours[1], theirs[1], 1e-4, 1e-6 * abs(theirs[1]).max())


@pytest.mark.parametrize("name", NIST_MODELS)
def test_nists_certified_values_and_deviations(name):
    lines = (TESTS / "samples" / "nist" / f"{name}.dat").read_text().splitlines()
    rows = [line.split()[2:] for line in lines[40:50] if "=" in line]
    _, start, values, deviations = np.array(rows, float).T
    y, x = np.loadtxt(lines[60:]).T
    popt, pcov = fit(NIST_MODELS[name], x, y, start, maxfev=300 * len(start))
    assert_allclose(popt, values, 1e-4)
    assert_allclose(np.sqrt(pcov.diagonal()), deviations, 1e-4)


@pytest.mark.parametrize("jac", [None, slopes])
@pytest.mark.parametrize("is_absolute", [False, True])
@pytest.mark.parametrize("sigma", [None, 0.2, SIGMA, COVARIANCE])
def test_sigma(sigma, is_absolute, jac):
    arguments = decay, T, Y, None, sigma, is_absolute
    assert_same_fit(fit(*arguments, jac=jac), scipys(*arguments))


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": (0, [2, 9, 9])},
        {"bounds": optimize.Bounds([0, 0, 0], [9, 9, 9]), "method": "dogbox"},
        {"method": "trf", "loss": "soft_l1", "f_scale": 0.05, "gtol": 1e-14},
        {"method": "lm", "epsfcn": 1e-14, "factor": 10, "diag": [1, 2, 1]},
        {"jac": lambda *a: slopes(*a).T, "col_deriv": True},
    ],
)
def test_scipys_keywords(options):
    assert_same_fit(fit(**options), scipys(**options))


def test_full_output():
    _, pcov, info, message, flag = fit(sigma=SIGMA, absolute_sigma=True, full_output=True)
    theirs = scipys(sigma=SIGMA, full_output=True)[2]
    assert flag in (1, 2, 3, 4)
    assert message == info.message
    assert all(np.shape(info[key]) == np.shape(value) for key, value in theirs.items())
    assert_allclose(info["fvec"], theirs["fvec"], atol=1e-5)
    factor = np.triu(info["fjac"].T[:3]) @ np.eye(3)[info["ipvt"]]
    assert_allclose(np.linalg.inv(factor.T @ factor), pcov, 1e-9)


@pytest.mark.parametrize(
    ("f", "xdata", "ydata"),
    [
        (decay, list(T), tuple(Y)),
        (decay, T[:, None], Y[:, None]),
        (decay, T.reshape(4, 6), Y.reshape(4, 6)),
        (lambda x, a, b, c: decay(x[:, 0], a, b, c), T[:, None], Y),
        (lambda x, a, b, c: decay(x[0] + x[1], a, b, c), (T - 1, np.ones(24, int)), Y),
        (lambda x, a, b, c: list(decay(x.t, a, b, c)), SimpleNamespace(t=T), Y),
        (lambda x, a, b, c: decay(x[0], a, b, c), (T, "label"), Y),
        (lambda x, a, b, c: decay(T, a, b, c), None, Y),
        (lambda x, a, b, c: decay(x, a, b, c) - Y, T, 0),
    ],
)
def test_forms_of_data(f, xdata, ydata):
    assert_same_fit(fit(f, xdata, ydata), scipys())


def test_a_constant_is_the_mean():
    popt, pcov = fit(lambda t, level: level)
    assert_allclose([popt[0], pcov[0, 0]], [Y.mean(), Y.var(ddof=1) / 24], 1e-7)


def test_tables():
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame({"t": T, "y": Y, "s": SIGMA}, index=range(50, 26, -1))
    expected = scipys(sigma=SIGMA)
    for t, y, s in ("t", "y", "s"), (["t"], ["y"], ["s"]):
        p0 = pandas.Series([2, 1, 0.4]) if t == "t" else pandas.DataFrame([2, 1, 0.4])
        ours = fit(decay, table[t], table[y], p0, table[s], maxfev=50)
        assert_same_fit(ours, expected)
    y = table["y"].astype("Float64").mask(IS_GAP)
    ours = fit(
        lambda x, *p: decay(x.t.values, *p), table, y, [1, 1, 1], nan_policy="omit"
    )
    assert_same_fit(ours, scipys(decay, T[~IS_GAP], Y[~IS_GAP]))


@pytest.mark.parametrize("sigma", [SIGMA, COVARIANCE])
@pytest.mark.parametrize("name", ["xdata", "ydata"])
def test_missing_points_are_left_out(name, sigma):
    def f(x, height, rate, floor):
        return decay(x[1], height, rate, floor)

    data = {"xdata": np.array([Y, T]), "ydata": Y, "sigma": sigma}
    gaps = np.broadcast_to(IS_GAP, data[name].shape)
    holed = data | {name: np.where(gaps, np.nan, data[name])}
    kept = np.flatnonzero(~IS_GAP)
    expected = scipys(decay, T[kept], Y[kept], sigma=sigma[np.ix_(*[kept] * sigma.ndim)])
    assert_same_fit(fit(f, **holed, nan_policy="omit"), expected)
    masked = np.ma.array(np.where(gaps, 99, data[name]), mask=gaps)
    assert_same_fit(fit(f, **data | {name: masked}), expected)


def test_without_a_guess_it_finds_what_scipy_misses():
    def peak(x, height, centre, width):
        return height * np.exp(-(((x - centre) / width) ** 2))

    x, y = T + 650, peak(T, 3, 2.5, 0.4)
    with pytest.warns(OptimizeWarning):
        assert_array_equal(scipys(peak, x, y)[0], 1)
    assert_allclose(fit(peak, x, y, maxfev=None)[0], [3, 652.5, 0.4])


def polynomial(x, *coefficients):
    return np.polyval(coefficients, x)


def far_polynomial(origin, span, degree):
    """Data, and from a fit to centred data the coefficients and the first one's error."""
    x = origin + span * T / 4
    centred = (x - origin) / span
    y = np.polyval(np.arange(3.0, 4 + degree), centred) + Y - decay(T, 2.5, 1.3, 0.5)
    variance = np.polyfit(centred, y, degree, cov=True)[1][0, 0]
    best = np.polynomial.Polynomial.fit(x, y, degree).convert().coef[::-1]
    return x, y, best, np.sqrt(variance) / span**degree


FAR_POLYNOMIALS = [(1.7e9, 1, 1), (1.7e18, 5e9, 1), (1.7e9, 86400, 2), (1990, 35, 4)]


@pytest.mark.parametrize("shape", FAR_POLYNOMIALS)
def test_the_errors_of_nearly_collinear_parameters(shape):
    x, y, best, error = far_polynomial(*shape)
    popt, pcov = fit(polynomial, x, y, best, maxfev=1500)
    assert abs(popt[0] - best[0]) < 0.05 * error
    assert np.sqrt(pcov[0, 0]) == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "soft_l1", "f_scale": 0.05},
        {"constraints": optimize.LinearConstraint([[1, 0]], 0, 100)},
        {"constraints": optimize.NonlinearConstraint(lambda p: p[0] ** 2, 0, 100)},
    ],
    ids=["loss", "linear", "nonlinear"],
)
def test_a_line_far_from_zero_under_a_loss_or_a_constraint(options):
    x, y, _, error = far_polynomial(1.7e9, 4, 1)
    robust = {key: options[key] for key in options if key != "constraints"}
    best, _ = optimize.curve_fit(polynomial, T, y, [1, 1], method="trf", **robust)
    popt, _ = fit(polynomial, x, y, [1, 1], maxfev=None, stall=20, **options)
    assert abs(popt[0] - best[0]) < 0.05 * error


def test_a_robust_fit_is_finished_when_its_budget_leaves_it_crawling():
    x, y, _, error = far_polynomial(1e5, 4, 1)
    options = {"loss": "huber", "f_scale": 0.1, "method": "trf"}
    best, _ = optimize.curve_fit(polynomial, T, y, [1, 1], **options)
    popt, _ = fit(polynomial, x, y, [1, 1], **options)
    assert abs(popt[0] - best[0]) < 0.05 * error


def test_an_offset_that_rounding_hides_in_a_curve_is_named():
    start = [0.5, -0.5 * (1.7e9 + 2)]
    with pytest.warns(OptimizeWarning, match="not determined.*rate, offset"):
        fit(
            lambda t, rate, offset: np.tanh(rate * t + offset),
            T + 1.7e9,
            np.tanh(T - 1.5),
            start,
            maxfev=None,
        )


def test_a_missing_time_is_a_missing_point():
    days = np.arange("2020-01-01", "2020-01-25", dtype="datetime64[D]")
    days[3] = np.datetime64("NaT", "D")
    with pytest.raises(ValueError, match=r"xdata\[3\] is NaN"):
        fit(polynomial, days, Y, [1, 1])
    popt, _ = fit(polynomial, days, Y, [1, 1], nan_policy="omit")
    line = np.polyfit(np.delete(np.arange(24), 3), np.delete(Y, 3), 1)
    assert popt[0] == pytest.approx(line[0])


def test_the_errors_of_a_small_signal_on_a_large_level():
    _, expected = optimize.curve_fit(decay, T, Y)
    _, pcov = fit(decay, T, Y + 1e9, [2.5, 1.3, 1e9 + 0.5], maxfev=1500)
    assert_allclose(pcov, expected, rtol=0.05)


def test_the_bounds_can_give_the_number_of_parameters():
    assert_same_fit(fit(lambda t, a, *p: decay(t, a, *p), bounds=([0] * 3, 9)), scipys())
    assert_same_fit(fit(lambda t, *p: decay(t, *p), bounds=([0] * 3, 9)), scipys())
    with pytest.raises(ValueError, match="number of parameters"):
        fit(lambda t, *p: decay(t, *p))


def test_a_vectorized_model_is_the_usual_one():
    assert_same_fit(fit(sigma=COVARIANCE, vectorized=True), scipys(sigma=COVARIANCE))


def test_the_model_can_be_sent_to_another_process():
    def round_trip(function, points):
        return map(pickle.loads(pickle.dumps(function)), points)

    options = {"sigma": SIGMA, "loss": "cauchy", "maxfev": 150}
    assert_same_fit(fit(workers=round_trip, **options), fit(**options))


def test_a_parameter_that_is_not_determined_is_named():
    def redundant(t, height, gain, rate, floor):
        return decay(t, height * gain, rate, floor)

    with pytest.warns(OptimizeWarning, match=r"error: height, gain\.") as caught:
        _, pcov = fit(redundant)
    assert caught[0].filename == __file__
    assert np.isinf(pcov[:2]).all()
    assert_allclose(pcov[2:, 2:], scipys()[1][1:, 1:], 1e-4)


def test_as_many_points_as_parameters():
    data = decay, T[::9], Y[::9]
    with pytest.warns(OptimizeWarning, match="no more residuals than parameters"):
        assert np.isinf(fit(*data)[1]).all()
    assert_same_fit(fit(*data, absolute_sigma=True), scipys(*data, absolute_sigma=True))


@pytest.mark.parametrize(
    "options", [{"maxfev": 12, "p0": [30, 9, -5]}, {"f": lambda t, a: t * np.nan}]
)
def test_a_failure_raises_as_in_scipy(options):
    with pytest.raises(RuntimeError, match="Optimal parameters not found") as caught:
        fit(**options)
    assert not caught.value.cqdds_result.success


@pytest.mark.parametrize("f", [lambda t, a: a * t[:, None] + t, lambda t, a: a * t[1:]])
def test_a_model_of_the_wrong_shape_is_refused(f):
    with pytest.raises(ValueError, match=r"but ydata has shape \(24,\)"):
        fit(f)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ydata": np.where(IS_GAP, np.nan, Y)}, r"ydata\[3\] is NaN.*nan_policy"),
        ({"ydata": np.where(IS_GAP, np.nan, Y), "check_finite": False}, r"ydata\[3\]"),
        ({"ydata": np.where(IS_GAP, np.inf, Y), "nan_policy": "omit"}, r"\[3\] is inf"),
        ({"xdata": [T, np.where(IS_GAP, np.nan, T)]}, r"xdata\[1, 3\] is NaN"),
        (
            {"xdata": np.where(IS_GAP, np.nan, T), "ydata": np.ma.masked_less(Y, 0.5)},
            r"xdata\[3\] is NaN",
        ),
        ({"xdata": object(), "ydata": np.ma.array(Y, mask=IS_GAP)}, "left out of xdata"),
        ({"ydata": Y + 1j}, "ydata must be .* real"),
        ({"xdata": T + 1j}, "xdata must be real"),
        ({"xdata": [], "ydata": []}, "no points"),
        ({"sigma": np.where(IS_GAP, 0, SIGMA)}, r"sigma\[3\] is 0"),
        ({"sigma": np.where(IS_GAP, np.nan, SIGMA)}, r"sigma\[3\] is NaN"),
        ({"sigma": SIGMA[1:]}, "sigma has shape"),
        ({"sigma": -COVARIANCE}, "positive definite"),
        ({"sigma": np.tril(COVARIANCE)}, "symmetric"),
        ({"nan_policy": "propagate"}, "nan_policy"),
        ({"args": (1,)}, "'args'"),
        ({"tolerance": 1}, "tolerance"),
    ],
)
def test_bad_input_is_named_before_any_call(options, message):
    calls = []
    with pytest.raises((TypeError, ValueError), match=message):
        fit(lambda t, a: calls.append(a), **options)
    assert_array_equal(calls, [])
