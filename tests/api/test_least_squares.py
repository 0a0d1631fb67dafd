"""`least_squares`, against SciPy's and against exact derivatives."""

import inspect
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import Recorder
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import interpolate, optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

import cqdds

T = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(0, 0.05, 30)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + NOISE
OUTLYING = Y + 2.0 * (np.arange(30) % 9 == 4)
START = [1.0, 1.0, 1.0]
LONG = {"stall": 100}  # which makes a fit spend its budget
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}


def decay(p, y=Y):
    return p[0] * np.exp(-p[1] * T) + p[2] - y


def slopes(p, y=Y):
    fall = np.exp(-p[1] * T)
    return np.column_stack([fall, -p[0] * T * fall, np.ones_like(T)])


def fit(fun=decay, x0=START, **options):
    return cqdds.least_squares(fun, x0, **{"rng": 1, "maxfev": 600} | options)


def stderr_of(jacobian, cost):
    rows, columns = jacobian.shape
    inverse = np.linalg.inv(jacobian.T @ jacobian)
    return np.sqrt(inverse.diagonal() * 2 * cost / (rows - columns))


def fair(z):
    root = np.sqrt(z)
    with np.errstate(divide="ignore"):
        bend = -0.5 / (root * (1 + root) ** 2)
    return np.array([2 * (root - np.log1p(root)), 1 / (1 + root), bend])


@pytest.mark.parametrize("name", ["least_squares", "curve_fit"])
def test_scipys_arguments_come_in_scipys_order(name):
    theirs = list(inspect.signature(getattr(optimize, name)).parameters)
    ours = list(inspect.signature(getattr(cqdds, name)).parameters)
    assert ours[: len(theirs)] == theirs


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan", fair])
def test_the_result_is_scipys(loss):
    options = {"loss": loss, "f_scale": 0.1, "args": (OUTLYING,)}
    ours = fit(**options)
    theirs = optimize.least_squares(decay, [2.5, 1.3, 0.5], slopes, **options, **TIGHT)
    assert set(theirs) <= set(ours)
    assert ours.success
    assert ours.status > 0
    assert_allclose(ours.x, theirs.x, 1e-6)
    assert_allclose(ours.cost, theirs.cost, 1e-11)
    assert_array_equal(ours.fun, decay(ours.x, OUTLYING))
    assert_allclose(ours.jac, theirs.jac, atol=1e-4)
    assert_allclose(ours.grad, theirs.grad, atol=1e-5)
    assert_allclose(ours.stderr, stderr_of(theirs.jac, theirs.cost), 1e-4)


def test_hints_change_nothing():
    hinted = fit(
        jac="3-point",
        method="dogbox",
        x_scale=[1, 10, 1],
        tr_solver="lsmr",
        tr_options={"regularize": False},
        jac_sparsity=np.ones((30, 3)),
        **TIGHT,
    )
    assert_array_equal(hinted.x, fit().x)


@pytest.mark.parametrize(
    "form", [np.array, sparse.csr_array, sparse.linalg.aslinearoperator]
)
def test_a_jacobian_of_ones_own_gets_the_keywords_too(form):
    result = fit(jac=lambda p, y: form(slopes(p)), kwargs={"y": OUTLYING})
    assert_array_equal(result.fun, decay(result.x, OUTLYING))
    assert_array_equal(result.jac, slopes(result.x))


@pytest.mark.parametrize(
    "bounds",
    [(0.6, np.inf), Bounds(0.6, 9), ([0, None, 0.6], None), (np.full((3, 1), 0.6), 9)],
)
def test_a_variable_at_its_bound(bounds):
    recorder = Recorder(decay)
    ours = fit(recorder, bounds=bounds)
    theirs = optimize.least_squares(decay, START, slopes, (0.6, 9), **TIGHT)
    assert min(x[2] for x in recorder.points) >= 0.6
    assert ours.active_mask.tolist() == [0, 0, -1]
    assert ours.optimality < 1e-5 < ours.grad[2]
    assert_allclose(ours.stderr, stderr_of(theirs.jac, theirs.cost), 1e-6)


def test_bounds_alone_find_the_frequency():
    y = np.sin(9 * T) + NOISE
    result = fit(lambda p: np.sin(p[0] * T) - y, None, bounds=([0], [20]))
    assert abs(result.x[0] - 9) < 3 * result.stderr[0] < 0.03


@pytest.mark.parametrize("loss", ["linear", "huber"])
@pytest.mark.parametrize("budget", [1, 2, 5, 8, 40, 300])
def test_every_call_is_counted_within_the_budget(budget, loss):
    recorder = Recorder(decay)
    result = cqdds.least_squares(recorder, START, maxfev=budget, loss=loss, rng=1)
    assert result.nfev == len(recorder.points) <= budget
    assert_allclose(result.fun, decay(result.x), 1e-12)
    assert np.isfinite(result.stderr).all() == (budget >= 8)


def test_a_fit_that_is_cut_short_is_no_success():
    result = fit(x0=[30, 9, -5], maxfev=12)
    assert (result.success, result.status) == (False, 0)
    assert "not converged" in result.message


def test_without_a_budget_it_stops_soon():
    result = fit(maxfev=None)
    assert result.success
    assert result.nfev < 10_000


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.lists(st.integers(-12, 12), min_size=3, max_size=3))
def test_errors_follow_the_units_of_the_parameters(powers):
    units = 10.0 ** np.array(powers)
    result = fit(lambda p: decay(p / units), units, maxfev=300)
    assert_allclose(result.jac * units, slopes(result.x / units), atol=1e-7)
    assert_allclose(
        result.stderr / units, stderr_of(slopes(result.x / units), result.cost), 1e-6
    )


@pytest.mark.parametrize("offset", [0.0, 1e-300, 1e-17, 1e-9])
def test_the_slope_of_a_parameter_near_zero(offset):
    answer = [2.5, 1.3, offset]
    result = fit(x0=answer, args=(decay(answer, 0),), target=0)
    assert_allclose(result.jac, slopes(answer), atol=1e-7)


def test_a_slope_that_rounding_hides_in_all_residuals_but_one():
    result = fit(lambda p: p[0] * T + p[1] - 2 * T, [2, 1e-32], target=1e-30)
    assert_allclose(result.jac, np.column_stack([T, np.ones(30)]), atol=1e-7)


def test_the_slope_of_a_narrow_peak_far_from_zero():
    def peak(p):
        return p[0] * np.exp(-(((T + 1e9 - p[1]) / p[2]) ** 2))

    answer = np.array([2, 1e9 + 2, 0.5])
    result = fit(lambda p: peak(p) - peak(answer), answer, target=0)
    z = (T + 1e9 - answer[1]) / 0.5
    exact = peak(answer) * np.array([np.full(30, 0.5), 4 * z, 4 * z * z])
    assert_allclose(result.jac, exact.T, atol=1e-5)


def test_the_slopes_of_a_model_in_single_precision():
    result = fit(lambda p: decay(p, 0).astype(np.float32) - Y, maxfev=1500)
    assert_allclose(result.stderr, fit().stderr, 1e-2)


def test_the_slopes_beside_a_region_of_nan():
    answer = fit().x
    result = fit(lambda p: decay(p) + (np.nan if p[1] > answer[1] else 0), answer)
    assert_allclose(result.jac, slopes(result.x), atol=1e-7)


@pytest.mark.parametrize("budget", [120, 2000])
@pytest.mark.parametrize(
    ("merged", "unknown"),
    [
        (lambda p: p[:3], [3]),
        (lambda p: [p[0] * p[3], p[1], p[2]], [0, 3]),
        (lambda p: [p[0], p[1] + p[3], p[2]], [1, 3]),
    ],
)
def test_what_is_not_determined_is_named(merged, unknown, budget):
    with pytest.warns(OptimizeWarning, match="not determined") as caught:
        result = fit(lambda p: decay(merged(p)), [1, 1, 1, 0.5], maxfev=budget)
    assert caught[0].filename == __file__
    assert [j for j in range(4) if f"x[{j}]" in str(caught[0].message)] == unknown
    assert np.isinf(result.stderr).nonzero()[0].tolist() == unknown
    assert_allclose(result.stderr[2], fit().stderr[2], 1e-3)


def test_a_root_has_no_errors_and_no_warning():
    result = fit(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1])
    assert_allclose(result.x, 1)
    assert np.isinf(result.stderr).all()


def test_fixed_and_integer_variables_are_held():
    recorder = Recorder(decay)
    bounds = [0, 0, 0.5], [9, 9, 0.5]
    result = fit(recorder, [1, 1, 0.5], bounds=bounds, integrality=[0, 1, 0])
    assert all(x[1] % 1 == 0 and x[2] == 0.5 for x in recorder.points)
    variance = 2 * result.cost / 28 / np.exp(-2 * T).sum()
    assert_allclose(result.covariance, np.diag([variance, 0, 0]), 1e-7)


@pytest.mark.parametrize(
    "constraint",
    [
        LinearConstraint([1, 0, 1], 3, 3),
        NonlinearConstraint(lambda p: (p[0] + p[2]) ** 3, 27, 27),
    ],
)
def test_an_equality_gives_the_errors_of_the_reduced_model(constraint):
    ours = fit(constraints=constraint)
    reduced = optimize.least_squares(lambda p: decay([*p, 3 - p[0]]), [1, 1], **TIGHT)
    assert_allclose(ours.x[:2], reduced.x, 1e-4)
    assert_allclose(ours.stderr, stderr_of(reduced.jac, reduced.cost)[[0, 1, 0]], 1e-4)


def test_differences_keep_a_constraint_that_must_be_kept():
    recorder = Recorder(decay)
    limit = NonlinearConstraint(lambda p: p[1], -np.inf, 1.1, keep_feasible=True)
    result = fit(recorder, constraints=limit)
    assert max(x[1] for x in recorder.points) <= 1.1
    assert result.nfev >= len(recorder.points)
    assert_allclose(result.jac, slopes(result.x), atol=1e-6)


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("seed", range(3))
def test_of_equal_minima_the_one_at_the_start_is_returned(seed, noise):
    def wave(p):
        return p[0] * np.sin(p[1] * T + p[2]) - 2 * np.sin(3 * T + 1) - noise * NOISE

    result = fit(wave, [1.5, 2.9, 0.8], rng=seed, maxfev=4000)
    assert_allclose(result.x, [2, 3, 1], atol=0.05)
    assert_array_equal(result.fun, wave(result.x))
    assert_array_equal(result.xl[0], result.x)
    assert result.funl[0] == result.cost == pytest.approx(result.fun @ result.fun / 2)


def brittle(p):
    return [p[0] * math.exp(-(math.sqrt(p[1]) ** 2) * t) + p[2] for t in T] - Y


def test_an_overflow_far_from_the_start_is_only_a_bad_point():
    recorder = Recorder(brittle)
    result = fit(recorder, maxfev=2000, **LONG)
    assert_allclose(result.x, fit().x, 1e-6)
    assert result.nfev == len(recorder.points) == len(recorder.costs) + result.nfail
    assert result.nfail > 0
    with pytest.raises((ValueError, OverflowError)):
        fit(brittle, on_error="raise", maxfev=2000, **LONG)


def test_so_is_any_point_that_the_model_refuses_but_the_start():
    def strict(p):
        if p[1] > 5:
            raise ValueError("too fast")
        return decay(p)

    table = interpolate.interp1d([0, 5], [0, 5])
    for model in strict, lambda p: decay([p[0], table(p[1]), p[2]]):
        result = fit(model, **LONG)
        assert result.nfail > 0
        assert_allclose(result.x, fit().x, 1e-6)
    with pytest.raises(ValueError, match="too fast"):
        fit(strict, [1, 6, 1])


@pytest.mark.parametrize("x0", [START, None])
def test_a_model_that_always_overflows_raises(x0):
    with pytest.raises(OverflowError):
        fit(lambda p: math.exp(1e3), x0, bounds=([0] * 3, 9), maxfev=20)


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
@pytest.mark.parametrize("calls", [50, 550])
def test_an_exception_carries_the_fit_so_far(loss, calls):
    def failing(p):
        if len(recorder.points) > calls:
            raise KeyboardInterrupt
        return decay(p, OUTLYING)

    recorder = Recorder(failing)
    with pytest.raises(KeyboardInterrupt) as caught:
        fit(recorder, loss=loss, f_scale=0.5, **LONG)
    result = caught.value.cqdds_result
    assert not result.success
    assert 0 < result.cost <= result.fun @ result.fun / 2 + 1e-12
    assert_allclose(result.fun, decay(result.x, OUTLYING), 1e-9)


def test_callbacks_take_scipys_forms():
    def stop(intermediate_result):
        seen.append(intermediate_result)
        raise StopIteration

    seen = []
    result = fit(callback=stop, **LONG)
    assert (result.status, result.success) == (-2, False)
    assert_array_equal(seen[0].fun, decay(seen[0].x))
    assert seen[0].cost == result.cost
    assert_allclose(fit(callback=lambda x: seen.append(x)).x, seen[-1], 1e-6)


@pytest.mark.parametrize("level", [0, 1, 2])
def test_verbose(level, capsys):
    result = fit(verbose=level)
    printed = capsys.readouterr().out
    assert (f"final cost {result.cost:.4e}" in printed) == (level > 0)
    assert (printed.count("\n") > 2) == (level == 2)


@pytest.mark.parametrize("loss", ["linear", fair])
def test_each_way_to_evaluate_gives_the_same_fit(loss):
    def on_columns(p):
        return np.column_stack([decay(column) for column in p.T])

    plain = fit(loss=loss, maxfev=300)
    with ThreadPoolExecutor(2) as pool:
        threaded = fit(loss=loss, maxfev=300, workers=pool.map)
    for other in threaded, fit(on_columns, loss=loss, maxfev=300, vectorized=True):
        assert_allclose(other.x, plain.x, 1e-6)
        assert_allclose(other.stderr, plain.stderr, 1e-4)


def test_a_checkpoint_resumes_to_the_same_fit(tmp_path):
    def failing(p):
        if len(recorder.points) == 200:
            raise KeyboardInterrupt
        return decay(p)

    recorder = Recorder(failing)
    with pytest.raises(KeyboardInterrupt):
        fit(recorder, checkpoint=tmp_path / "fit", **LONG)
    resumed, whole = fit(recorder, checkpoint=tmp_path / "fit", **LONG), fit(**LONG)
    assert len(recorder.points) < 610
    for field in ("x", "fun", "stderr", "nfev"):
        assert_array_equal(resumed[field], whole[field])


@pytest.mark.parametrize("loss", ["linear", "huber"])
def test_a_checkpoints_budget_can_be_raised(tmp_path, loss):
    recorder, options = Recorder(decay), {"checkpoint": tmp_path / "fit", "loss": loss}
    options |= LONG
    first = fit(recorder, maxfev=200, **options)
    again = fit(recorder, maxfev=200, **options)
    assert (again.nfev, again.stderr.tolist()) == (first.nfev, first.stderr.tolist())
    recorder.points.clear()
    longer = fit(recorder, maxfev=400, **options)
    assert len(recorder.points) < 220 < 380 < longer.nfev <= 400
    assert_allclose(longer.stderr, first.stderr, 1e-5)
    with pytest.raises(ValueError, match="another problem") as caught:
        fit(args=(OUTLYING,), **options)
    assert not hasattr(caught.value, "cqdds_result")


def test_nan_in_the_data_is_named_at_the_first_call():
    y = np.where(np.arange(30) == 7, np.nan, Y)
    recorder = Recorder(lambda p: decay(p, y))
    with pytest.raises(ValueError, match=r"number 7 is NaN.*NaN in the data"):
        fit(recorder)
    assert len(recorder.points) == 1
    with pytest.raises(ValueError, match=r"args\[0\]\[7\] is NaN"):
        fit(x0=None, bounds=([0] * 3, 9), args=(y,))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": None}, "number of variables is unknown"),
        ({"bounds": [(0, 9)] * 3}, r"\(lower, upper\)"),
        ({"x0": [0, 1], "bounds": [(0, 5), (0, 9)]}, "looks like a pair for each"),
        ({"bounds": ([0, 0], 9)}, "2 lower limits"),
        ({"bounds": (2, 9)}, "outside its bounds"),
        ({"x0": [1j, 1, 1]}, "x0"),
        ({"loss": "l1"}, "loss must be one of"),
        ({"loss": "huber", "f_scale": 0}, "f_scale"),
        ({"jac": "4-point"}, "jac"),
        ({"method": "newton"}, "method"),
        ({"method": "pso", "bounds": (0, 9)}, "residuals"),
        ({"x_scale": [1, 1]}, "x_scale"),
        ({"diff_step": -1}, "diff_step"),
        ({"ftol": "tight"}, "ftol"),
        ({"tr_solver": "qr"}, "tr_solver"),
        ({"verbose": 3}, "verbose"),
        ({"max_nfev": 0}, "max_nfev"),
        ({"f0": [1.0]}, "f0"),
        ({"noisy": True}, "noisy"),
        ({"kwargs": [1]}, "kwargs"),
        ({"constraints": cqdds.ReturnedConstraint(0, 1)}, "ReturnedConstraint"),
    ],
)
def test_bad_arguments_are_named_before_any_call(options, message):
    recorder = Recorder(decay)
    with pytest.raises((TypeError, ValueError), match=message):
        fit(recorder, **options)
    assert not recorder.points


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fun": lambda p: decay(p) * 1j}, "real numbers"),
        ({"loss": np.log1p}, r"shape \(3, 30\)"),
        ({"loss": lambda z: -fair(z)}, "negative"),
        ({"jac": lambda p: slopes(p).T}, r"must be \(30, 3\)"),
    ],
)
def test_bad_returns_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


@pytest.mark.parametrize("budget", [{"maxfev": 1e6}, {"max_nfev": np.inf}])
def test_a_huge_budget_is_only_a_ceiling(budget):
    result = cqdds.least_squares(decay, START, rng=1, **budget)
    assert result.success
    assert result.nfev < 30_000
    assert_allclose(result.x, fit().x, 1e-6)


def test_a_stall_rule_of_ones_own_lets_a_huge_budget_be_spent():
    assert fit(lambda p: [p[0], 1], [1], maxfev=6000, stall=1000).nfev > 5900


def test_a_root_at_zero_that_only_gains_last_bits_is_a_success():
    def crossing(p):
        return [np.sin(p[0]) + p[1], np.expm1(p[1]) - 0.3 * p[0]]

    results = [fit(crossing, [0.5, 0.4], maxfev=budget) for budget in range(10, 60, 4)]
    assert {r.success for r in results if abs(r.x).max() < 1e-16} == {True}
    assert {r.success for r in results if abs(r.x).max() > 1e-5} == {False}


@pytest.mark.parametrize("way", ["threads", "asynchronous", "timeout", "vectorized"])
def test_far_points_are_forgiven_in_each_way_to_evaluate(way):
    table = interpolate.interp1d([-9, 5], [-9, 5])

    def model(p, t=T, y=Y):
        if p.ndim == 2:
            return np.column_stack([model(column) for column in p.T])
        return p[0] * np.exp(-(math.sqrt(table(p[1])) ** 2) * t) + p[2] - y

    with ThreadPoolExecutor(2) as pool:
        options = {
            "threads": {"workers": pool},
            "asynchronous": {"workers": pool, "asynchronous": True},
            "timeout": {"timeout": 60},
            "vectorized": {"vectorized": True},
        }[way]
        result = fit(model, **options, **LONG)
        assert result.nfail > 0
        assert_allclose(result.x, fit().x, 1e-5)
        if way in ("threads", "vectorized"):
            with pytest.raises(ValueError, match="interpolation range"):
                fit(model, [1, 6, 1], **options)
            with pytest.raises(ValueError, match=r"range|domain|nonnegative"):
                fit(model, on_error="raise", **options, **LONG)
