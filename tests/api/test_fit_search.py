"""What ends a fit, where else it looks, and what it says."""

import numpy as np
import pytest
from helpers import Recorder
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.integrate import solve_ivp
from scipy.optimize import OptimizeWarning

import cqdds
from cqdds._core.fitting import inverse_gram

X = np.linspace(0, 10, 200)
DAYS = np.arange(100.0)


def noise(size, scale, seed=0):
    return np.random.default_rng(seed).normal(0, scale, size)


def peak(x, height, centre, width):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2)


def peaks(x, a, b, c, d, e, f, level):
    return peak(x, a, b, c) + peak(x, d, e, f) + level


def wave(t, amplitude, frequency, phase, level):
    return amplitude * np.sin(2 * np.pi * frequency * t + phase) + level


def decay(t, height, life, level):
    return height * np.exp(-t / life) + level


def fit(f, x, y, p0=None, **options):
    options = {"rng": 0, "full_output": True, "history": True} | options
    return cqdds.curve_fit(f, x, y, p0, **options)[2]


def assert_is_best(result, f, x, y, truth, **options):
    best = optimize.curve_fit(f, x, y, truth, **options)[0]
    curve = f(x, *best)
    assert_allclose(f(x, *result.x), curve, atol=2e-3 * np.ptp(curve))


def arranged(form):
    """Places, and options, in each of the forms that the tests of noise must bear."""
    rng = np.random.default_rng(5)
    if form == "weights":
        return X, {"sigma": 1 + X}
    if form == "covariance":
        return X, {"sigma": 0.3 ** abs(np.subtract.outer(range(200), range(200)))}
    if form == "robust":
        return X, {"loss": "soft_l1", "f_scale": 0.05, "method": "trf"}
    return {"even": X, "unsorted": rng.uniform(0, 10, 200)}[form], {}


FORMS = ["even", "unsorted", "weights", "covariance", "robust"]


def observed(curve, options):
    errors, sigma = noise(len(curve), 0.03), options.get("sigma", np.ones(len(curve)))
    if "loss" in options:
        errors[[7, 31, 32, 90, 133, 171]] += [5, -3, 4, 9, -6, 2]
    return curve + (
        np.linalg.cholesky(sigma) @ errors if sigma.ndim == 2 else errors * sigma
    )


@pytest.mark.parametrize("form", FORMS)
def test_a_descent_that_ends_in_noise_is_the_whole_fit(form):
    x, options = arranged(form)
    y = observed(decay(x, 3, 2, 0.5), options)
    result = fit(decay, x, y, [2, 1.5, 0.3], **options)
    assert result.searches.name.tolist() == ["descent"]
    assert result.message == "Converged: the residuals look like noise."
    assert_is_best(result, decay, x, y, [3, 2, 0.5], **options)


@pytest.mark.parametrize("form", FORMS)
def test_a_peak_that_the_guess_misses_is_found(form):
    x, options = arranged(form)
    truth = [3, 3, 0.5, 1, 8, 0.15, 1]
    y = observed(peaks(x, *truth), options)
    result = fit(peaks, x, y, [2, 2.8, 0.5, 1, 3.3, 0.3, 1], **options)
    assert result.searches.fun[0] > 1.05 * result.cost
    assert_is_best(result, peaks, x, y, truth, **options)


@pytest.mark.parametrize("is_sorted", [True, False])
def test_residuals_without_places_are_tested_too(is_sorted):
    x = X if is_sorted else np.random.default_rng(0).permutation(X)
    y = wave(x, 2, 1.3, 1, 0.5) + noise(200, 0.1)
    good, rough = (
        cqdds.least_squares(
            lambda p: wave(x, *p) - y, [1.5, f, 0.7, 1], rng=0, history=True
        )
        for f in (1.29, 1.5)
    )
    assert len(good.searches) == 1
    assert rough.searches.fun[0] > 10 * rough.cost
    assert rough.cost == pytest.approx(good.cost)


@pytest.mark.parametrize("layout", ["image", "rows", "table"])
def test_a_spot_in_two_dimensions(layout):
    def spot(x, height, a, b, width):
        u, v = x.T if layout == "table" else x
        return peak(u, height, a, width) * peak(v, 1, b, width)

    scattered = np.random.default_rng(0).uniform(100, 120, (2, 400))
    x = {"image": np.mgrid[100:120, 100:120], "rows": scattered, "table": scattered.T}
    x, truth = x[layout], [5, 113, 106, 1.5]
    y = spot(x, *truth)
    y = y + noise(y.shape, 0.1)
    assert_allclose(abs(fit(spot, x, y).x), truth, rtol=0.05)
    assert len(fit(spot, x, y, truth).searches) == 1


def test_noise_is_seldom_taken_for_a_pattern():
    def searches(seed):
        y = decay(X, 3, 2, 0.5) + noise(200, 0.05, seed)
        return len(fit(decay, X, y, [3, 2, 0.5]).searches)

    assert sum(searches(seed) > 1 for seed in range(100)) <= 8


def test_effort_follows_what_is_unexplained():
    def rounds(ripple):
        y = decay(X, 3, 2, 0.5) + noise(200, 0.02) + ripple * np.sin(7 * X)
        result = fit(decay, X, y, [2, 1.5, 0.3])
        assert ("show a pattern" in result.message) == (ripple > 0)
        assert result.warnings == []
        return (result.searches.name == "pursuit").sum()

    assert 0 == rounds(0) < rounds(0.03) < rounds(0.5) / 3


def powder(x, mixing, level, *lines):
    """Pseudo-Voigt lines. The model is linear in `mixing` or in the heights, not both."""
    heights, centres, widths = np.reshape(lines, (-1, 3)).T[:, :, None]
    z = ((x - centres) / widths) ** 2
    return level + (heights * (mixing / (1 + z) + (1 - mixing) * np.exp2(-z))).sum(axis=0)


def powder_pattern(count):
    """The truth, and data with a ripple that the model lacks."""
    lines = [(1 + i % 3, 10 * (i + 0.5) / count, 0.1) for i in range(count)]
    truth = np.array([0.3, 0.5, *np.ravel(lines)])
    return truth, powder(X, *truth) + 0.1 * np.sin(3 * X) + noise(200, 0.02)


def test_moving_one_line_costs_no_more_among_many():
    def typical_round(count):
        truth, y = powder_pattern(count)
        calls = fit(powder, X, y, truth).searches.nfev[1:]
        return np.median(calls[:-1:2] + calls[1::2])

    assert typical_round(9) < 1.5 * typical_round(4) < 100


def test_a_close_guess_shortens_the_search():
    truth, y = powder_pattern(6)
    rough = truth * np.r_[1, 1, np.tile([0.3, 1, 2], 6)]
    close, far = fit(powder, X, y, truth), fit(powder, X, y, rough)
    assert close.cost == pytest.approx(far.cost)
    assert close.nfev < 120 * len(truth) < far.nfev


@pytest.mark.parametrize("seed", range(3))
def test_lines_that_share_a_shape_are_found_from_bounds_alone(seed):
    truth, y = powder_pattern(6)
    bounds = [0, 0, *[0, 0, 0.02] * 6], [1, 2, *[10, 10, 1] * 6]
    result = fit(lambda x, *p: powder(x, *p), X, y, bounds=bounds, rng=seed)
    assert_is_best(result, powder, X, y, truth, bounds=bounds)


def circuit(hertz, henry, r0, r1, q1, n1, r2, q2, n2, q3, n3):
    s = 2j * np.pi * hertz
    arcs = r1 / (1 + r1 * q1 * s**n1) + r2 / (1 + r2 * q2 * s**n2)
    z = s * henry + r0 + arcs + 1 / (q3 * s**n3)
    return np.append(z.real, z.imag)


HERTZ = np.geomspace(3e-3, 1e4, 66)
IMPEDANCE = circuit(HERTZ, 1.7e-7, 0.015, 0.0056, 0.48, 0.79, 0.012, 5.4, 0.77, 320, 0.55)
OHMS = 0.006 * np.tile(np.hypot(*IMPEDANCE.reshape(2, -1)), 2)
ROUGH_CIRCUIT = [1e-6, 0.01, 0.1, 0.01, 0.9, 0.1, 1, 0.9, 10, 0.9]


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize("seed", range(3))
def test_an_equivalent_circuit_is_found_from_a_rough_guess_without_bounds(seed):
    errors = noise(132, 1)
    y = IMPEDANCE + OHMS * errors
    result = fit(circuit, HERTZ, y, ROUGH_CIRCUIT, sigma=OHMS, rng=seed)
    assert 2 * result.cost < errors @ errors


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
def test_a_descent_that_is_ended_in_logarithms_leaves_the_true_jacobian():
    def residuals(p):
        return (circuit(HERTZ, *p) - IMPEDANCE) / OHMS - errors

    errors = noise(132, 1)
    by_henry = np.append(0 * HERTZ, 2 * np.pi * HERTZ) / OHMS
    start = [1.7e-7, 0.015, 0.0056, 0.48, 0.79, 0.012, 1, 0.9, 10, 0.55]
    low = [0, 0, 0, 0, 0.3, 0, 0, 0.3, 1e-3, 0.3]
    high = [1e-3, 1, 1, 1e4, 1, 1, 1e4, 1, 1e4, 1]
    for maxfev in range(300, 700, 25):
        result = cqdds.least_squares(
            residuals, start, bounds=(low, high), maxfev=maxfev, rng=0
        )
        assert_allclose(result.jac[:, 0], by_henry, atol=1e-3 * by_henry.max())


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
def test_blended_peaks_are_not_left_for_a_pair_that_cancels():
    def pair(x, *p):
        return peaks(x, *p, 0)

    x, guess = np.linspace(0, 10, 80), [4, 3.8, 1, 3, 6, 1]
    for seed in range(30):
        y = pair(x, 5, 4, 0.7, 2, 5.5, 0.7) + noise(80, 0.3, seed)
        near = optimize.curve_fit(pair, x, y, guess)[0]
        result = fit(pair, x, y, guess, rng=seed)
        gain = 74 * (np.sum((pair(x, *near) - y) ** 2) / (2 * result.cost) - 1)
        assert gain > 1 or min(result.x[[0, 3]]) > 0 or min(near[[0, 3]]) < 0, seed


@pytest.mark.parametrize("method", ["local", "adaptive"])
@pytest.mark.parametrize("tolerance", ["ftol", "xtol"])
def test_a_loose_tolerance_shortens_a_descent(method, tolerance):
    y = peaks(X, 3, 3, 0.5, 1, 4.5, 0.6, 1) + noise(200, 0.1)
    data = lambda p: peaks(X, *p) - y, [2, 2.8, 0.6, 1.5, 4.8, 0.5, 0.8]
    tight = cqdds.least_squares(*data, method=method, rng=0)
    loose = cqdds.least_squares(*data, method=method, rng=0, **{tolerance: 1e-2})
    assert loose.success
    assert loose.nfev < tight.nfev
    assert loose.cost == pytest.approx(tight.cost, rel=0.02)
    assert_allclose(loose.stderr, tight.stderr, rtol=0.1)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(-9, 9), st.integers(-9, 9), st.integers(0, 99))
def test_no_guess_is_needed_in_any_units(x_power, y_power, seed):
    across, up = 10.0**x_power, 10.0**y_power
    x, truth = (X + 30) * across, np.array([2, 33, 0.4, 1, 37, 0.2, 0.5])
    truth *= [up, across, across, up, across, across, up]
    y = peaks(x, *truth) + noise(200, 0.03 * up, seed)
    result = fit(peaks, x, y, rng=seed)
    assert 2 * result.cost <= np.sum((peaks(x, *truth) - y) ** 2)
    assert (result.x[[2, 5]] > 0).all()


def test_three_sines_without_a_guess():
    def sines(t, *p):
        return sum(wave(t, *p[i : i + 3], 0) for i in (0, 3, 6))

    truth = [2, 0.31, 1, 1, 1.13, -2, 0.7, 2.9, 0.3]
    y = sines(X, *truth) + noise(200, 0.1)
    assert_is_best(fit(sines, X, y, bounds=([-np.inf] * 9, np.inf)), sines, X, y, truth)


def test_heights_are_solved_for_within_their_bounds():
    truth = [3, 3, 0.5, 1, 8, 0.15, 1]
    y, tried = peaks(X, *truth) + noise(200, 0.03), []
    bounds = [0.5, 0, 0, 0.5, 0, 0, 0.2], [2.5, 10, 5, 2.5, 10, 5, 4]
    result = fit(lambda x, *p: tried.append(p) or peaks(x, *p), X, y, bounds=bounds)
    assert ((bounds[0] <= np.array(tried)) & (np.array(tried) <= bounds[1])).all()
    assert_is_best(result, peaks, X, y, [2.4, *truth[1:]], bounds=bounds)


def test_a_linear_model_ends_at_once_and_is_never_doubted():
    result = fit(lambda x, a, b: a * x + b, X, np.sin(X))
    assert "linear in its parameters" in result.message
    assert result.nfev < 50
    assert_allclose(result.x, np.polyfit(X, np.sin(X), 1))


def test_a_parameter_that_only_looks_linear_costs_only_time():
    t = X * 1e-9
    result = fit(lambda t, f: np.sin(f * t), t, np.sin(7e9 * t) + noise(200, 0.05))
    assert result.x[0] == pytest.approx(7e9, rel=1e-3)


@pytest.mark.parametrize("p0", [None, [1, 1, 1, 1]])
@pytest.mark.parametrize("scale", [0, 0.3])
@pytest.mark.parametrize("seed", range(4))
def test_the_slowest_of_aliases_is_returned(seed, scale, p0):
    y = wave(DAYS, 2, 0.13, 1, 0.5) + noise(100, scale, seed)
    assert fit(wave, DAYS, y, p0, rng=seed).x[1] == pytest.approx(0.13, abs=0.005)


@pytest.mark.parametrize("frequency", [0.11, 0.89])
def test_a_good_guess_is_not_left_for_an_alias_however_long_the_search(frequency):
    rivals = 0
    for seed in range(6):
        t, truth = np.arange(20) + noise(20, 0.01, seed + 100), [2, frequency, 0.8, 1]
        y = wave(t, *truth) + noise(20, 0.2, seed)
        result = fit(wave, t, y, truth, rng=seed, stall=60)
        near = optimize.curve_fit(wave, t, y, truth)[0]
        gain = 16 * (np.sum((wave(t, *near) - y) ** 2) / (2 * result.cost) - 1)
        assert result.x == pytest.approx(near, rel=1e-4) or gain > 9
        rivals += result.funl.min() < 0.999 * result.cost
    assert rivals


def test_an_alias_that_is_nearer_the_guess_is_named():
    y = wave(DAYS, 2, 0.87, 1, 0.5) + noise(100, 0.1)
    with pytest.warns(OptimizeWarning, match=r"alias .* frequency = 0\.8[67].*bounds"):
        result = fit(wave, DAYS, y, [2, 0.83, 1, 0.5])
    assert result.x[1] == pytest.approx(0.13, abs=0.005)


@pytest.mark.parametrize("seed", range(6))
def test_like_terms_keep_the_order_of_the_guess(seed):
    x, truth = X + 500, [1, 503, 0.3, 3, 507, 0.3, 1]
    y = peaks(x, *truth) + noise(200, 0.03, seed)
    result = fit(peaks, x, y, [2, 504.7, 0.1, 2, 505.3, 0.1, 1], rng=seed)
    assert result.searches.fun[0] > 10 * result.cost
    assert_allclose(result.x, truth, atol=0.1)


def test_a_root_beside_the_start_is_kept():
    result = cqdds.least_squares(lambda x: np.tan(x) - x, [4.5], rng=0)
    assert result.x[0] == pytest.approx(4.493409458)
    assert result.message.startswith("Converged: the residuals are zero.")


def test_equations_are_solved_from_beside_a_false_minimum():
    def freudenstein_roth(x):
        a, b = x
        return [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]

    assert_allclose(cqdds.least_squares(freudenstein_roth, [0.5, -2], rng=0).x, [5, 4])


@pytest.mark.parametrize("seed", range(2))
def test_rates_stay_near_their_guess_while_the_fit_is_fair(seed):
    t, tried = np.arange(0, 28.0), []

    def epidemic(t, contact, recovery):
        def slopes(_, u):
            new = contact * u[0] * u[1] / 800
            return [-new, new - recovery * u[1]]

        tried.append([contact / 0.8, recovery / 0.3])
        assert min(tried[-1]) > 0, "the solver would hang"
        return solve_ivp(slopes, (0, 28), [797, 3], t_eval=t, rtol=1e-6).y[1]

    y = epidemic(t, 0.9, 0.25) * (1 + 0.1 * np.sin(0.9 * t))
    result = fit(epidemic, t, y, [0.8, 0.3], rng=seed, on_error="raise")
    assert "pursuit" in result.searches.name
    assert np.max(tried) < 200
    assert_is_best(result, epidemic, t, y, [0.8, 0.3])


def test_a_fit_that_leaves_much_unexplained_is_warned_of():
    y = wave(X, 1, 0.9, 0, 0) + wave(X, 1, 2.1, 0, 0) + noise(200, 0.1)
    with pytest.warns(OptimizeWarning, match=r"not the best fit.* [45]\d%.*p0") as caught:
        result = fit(wave, X, y)
    assert caught[0].filename == __file__
    assert result.warnings == [str(caught[0].message)]


def test_a_weak_signal_in_much_noise_is_not():
    result = fit(wave, X, wave(X, 0.6, 1.7, 1, 0) + noise(200, 1))
    assert result.x[1] == pytest.approx(1.7, abs=0.03)


def test_a_step_has_no_derivative_but_is_placed():
    y = 2 * (X > 6.3) + noise(200, 0.1)
    with pytest.warns(OptimizeWarning, match="not determined.*: place"):
        result = fit(lambda x, height, place: height * (x > place), X, y, [1, 4])
    assert_array_equal(result.x[1] < X, X > 6.3)


@pytest.mark.parametrize("rule", [{}, {"maxfev": 2000}, {"maxiter": 50}, {"maxtime": 60}])
def test_budgets_are_ceilings_but_stall_asks_for_more(rule):
    data = decay, X, decay(X, 3, 2, 0.5) + noise(200, 0.05), [2, 1, 0.1]
    assert fit(*data, **rule).nfev == fit(*data).nfev < 60
    assert fit(*data, **rule, stall=10).nfev > 300


def test_the_local_method_is_one_descent():
    y = wave(X, 2, 1.3, 1, 0.5) + noise(200, 0.1)
    result = fit(wave, X, y, [1.5, 1.5, 0.7, 1], method="local")
    assert result.searches.name.tolist() == ["descent"]
    assert result.cost > 10 * fit(wave, X, y, [1.5, 1.5, 0.7, 1]).cost


def test_each_row_of_x0_gets_a_descent_unless_the_best_will_do():
    y = wave(X, 2, 1.3, 1, 0.5) + noise(200, 0.1)
    starts = [[0.1, 3, 0, 0.5], [9, 1.29, 1, 0.5]]
    result = cqdds.least_squares(lambda p: wave(X, *p) - y, starts, rng=0, history=True)
    first_pursuit = result.searches.name.tolist().index("pursuit")
    assert result.searches.fun[:first_pursuit].min() == pytest.approx(result.cost)


@pytest.mark.parametrize("calls", range(20, 420, 57))
def test_a_search_resumes_from_any_stage(tmp_path, calls):
    def model(p):
        if len(recorder.points) == calls:
            raise KeyboardInterrupt
        return peaks(X, *p)

    y, recorder = peaks(X, 3, 3, 0.5, 1, 8, 0.15, 1) + noise(200, 0.03), Recorder(model)
    data = lambda x, *p: recorder(np.array(p)), X, y, [2, 2.8, 0.5, 1, 3.3, 0.3, 1]
    with pytest.raises(KeyboardInterrupt):
        fit(*data, checkpoint=tmp_path / "fit")
    resumed, whole = fit(*data, checkpoint=tmp_path / "fit"), fit(*data)
    assert_array_equal(resumed.x, whole.x)
    assert (resumed.nfev, resumed.message) == (whole.nfev, whole.message)


@pytest.mark.parametrize(
    "options", [{"batch": 12}, {"batch": 3, "asynchronous": True}, {"vectorized": True}]
)
def test_the_search_works_in_each_way_to_evaluate(options):
    x, y = X + 500, peak(X, 2, 6, 0.2) + noise(200, 0.05)
    assert_is_best(fit(peak, x, y, **options), peak, x, y, [2, 506, 0.2])


def test_fits_that_share_a_plan_share_nothing_else():
    for life in 1, 4:
        result = fit(decay, X, decay(X, 3, life, 0.5), [2, 1.2 * life, 0.3])
        assert_allclose(result.x, [3, life, 0.5])
        assert_array_equal(result.history.x[0], [2, 1.2 * life, 0.3])


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 6), st.integers(0, 12), st.integers(0, 99))
def test_the_quick_covariance_is_exact_or_declined(size, collinearity, seed):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(30, size))
    columns[:, -1] = columns[:, 0] + 10.0**-collinearity * columns[:, -1]
    units = 10.0 ** rng.integers(-20, 20, size)
    inverse = inverse_gram(columns * units, np.full(size, 1e-8))
    if inverse is None:
        assert np.linalg.cond(columns) > 100
    else:
        root = np.linalg.pinv(columns)
        assert_allclose(inverse * np.outer(units, units), root @ root.T, 1e-7, 1e-9)
