"""What SciPy hands to a method of the user's own."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from helpers import away_from_minionpy
from scipy import optimize, signal

import cqdds


def solved(fun, options=None, **keywords):
    options = {"maxfev": 200, "rng": 0} | (options or {})
    method = cqdds.scipy_method
    return optimize.minimize(fun, [0, 0], method=method, options=options, **keywords)


def test_unknown_options_warn_as_in_scipy():
    with pytest.warns(optimize.OptimizeWarning) as caught:
        solved(optimize.rosen, {"maxfun": 5, "disp": True, "sede": 1})
    assert [str(w.message) for w in caught] == ["Unknown solver options: maxfun, sede"]
    assert caught[0].filename == __file__


def test_hessians_and_tol_are_quietly_unused():
    hints = {"hess": optimize.rosen_hess, "tol": 1}
    assert solved(optimize.rosen, **hints).fun == solved(optimize.rosen).fun


def test_a_function_that_also_returns_its_gradient():
    def both(x, shift):
        time.sleep(1e-4)
        return optimize.rosen(x) + shift, optimize.rosen_der(x)

    plain = solved(lambda x: optimize.rosen(x) + 2, {"batch": 4}, jac=optimize.rosen_der)
    with ThreadPoolExecutor(4) as pool:
        for workers in 1, pool:
            result = solved(both, {"workers": workers, "batch": 4}, jac=True, args=(2,))
            np.testing.assert_array_equal(result.x, plain.x)


def guest(fun=optimize.rosen, x0=(0, 0, 0), callback=None, **options):
    options = {"rng": 0} | options
    return optimize.minimize(
        fun, x0, method=cqdds.scipy_method, callback=callback, options=options
    )


@pytest.mark.parametrize("maxiter", [200, 10**9, 1e4, np.inf])
def test_maxiter_is_only_a_ceiling(maxiter):
    result = guest(maxiter=maxiter)
    assert (result.status, result.success) == (0, True)
    assert result.fun < 1e-10
    assert result.nfev < 4000


def test_maxfev_is_still_spent():
    assert guest(maxfev=7000, maxiter=10**6).nfev == 7000


def test_a_ceiling_that_comes_too_soon_is_a_failure():
    result = guest(maxiter=1)
    assert (result.status, result.success, result.nit) == (2, False, 1)
    assert "before any search converged" in result.message


def test_a_ceiling_that_ends_only_the_wider_search_is_none():
    def ripples(x):
        return x @ x - np.cos(5 * x).sum()

    result = guest(ripples, [0.05, 0.05, 0.05], maxiter=5)
    assert (result.status, result.success, result.nit) == (0, True, 5)
    assert result.fun == pytest.approx(-3)


def test_a_rough_cost_ends_within_the_calls_that_lmfit_allows():
    noise = np.random.default_rng(0)
    assert guest(lambda x: x @ x + noise.normal(), [1, 1], maxiter=12_000).nfev < 6000


def test_a_search_that_has_seen_every_point_has_status_0():
    for bounds, integrality in ([(0, 3)] * 2, True), (optimize.Bounds(1, 1), None):
        result = solved(optimize.rosen, {"integrality": integrality}, bounds=bounds)
        assert (result.status, result.success, result.fun) == (0, True, 0)


@pytest.mark.parametrize("returned", [1, "yes", (1,), np.ones(3), None, False], ids=str)
def test_a_callback_that_returns_anything_but_true_does_not_end_the_run(returned):
    assert guest(callback=lambda *x: returned).status == 0


@pytest.mark.parametrize("callback", [lambda x: True, lambda x: next(iter(()))])
def test_true_or_stop_iteration_does(callback):
    result = guest(callback=callback)
    assert (result.status, result.nit) == (99, 1)


def test_an_error_of_the_users_own_is_raised():
    def slip(x):
        if x.any():
            raise ValueError("a slip")
        return 1.0

    with pytest.raises(ValueError, match="a slip"):
        guest(slip)


def test_bounds_in_the_fits_form_are_named():
    with pytest.raises(ValueError, match="looks like the fits'"):
        cqdds.scipy_method(sum, [1, 1, 1], bounds=([0, 0, 0], [5, 5, 5]))


SEARCHES = pytest.mark.parametrize(
    "search", [partial(cqdds.scipy_method, rng=seed) for seed in range(3)]
)
TIMES = np.linspace(0, 10, 40)


def decay(t, height, life):
    return height * np.exp(-t / life)


DECAYING = decay(TIMES, 3, 2) + np.random.default_rng(0).normal(0, 0.1, 40)


@SEARCHES
def test_inside_lmfit(search):
    """A short negative life overflows, and lmfit then raises."""
    lmfit = pytest.importorskip("lmfit")
    fitter = lmfit.Minimizer(
        lambda p: decay(TIMES, **p.valuesdict()) - DECAYING,
        lmfit.create_params(height=1, life=0.1),
    )
    fit = fitter.scalar_minimize(method=search)
    expected, _ = optimize.curve_fit(decay, TIMES, DECAYING)
    assert fit.success
    np.testing.assert_allclose(list(fit.params.values()), expected, rtol=1e-5)


@SEARCHES
@away_from_minionpy
def test_inside_iminuit(search):
    iminuit = pytest.importorskip("iminuit")
    cost = pytest.importorskip("iminuit.cost").LeastSquares(TIMES, DECAYING, 0.1, decay)
    ours, theirs = (iminuit.Minuit(cost, height=1, life=1) for _ in range(2))
    ours.limits["height"] = (0, None)
    ours.scipy(method=search)
    theirs.migrad().hesse()
    assert ours.valid
    assert theirs.fval - 1e-3 < ours.fval <= theirs.fval + 1e-9
    np.testing.assert_allclose(ours.errors, theirs.errors, rtol=0.01)


@SEARCHES
@pytest.mark.parametrize("name", ["Poisson", "NegativeBinomial", "ZeroInflatedPoisson"])
def test_inside_count_models(search, name):
    sm, rng = pytest.importorskip("statsmodels.api"), np.random.default_rng(0)
    causes = sm.add_constant(rng.normal(size=(200, 2)))
    counts = rng.negative_binomial(3, 3 / (3 + np.exp(causes @ [1, 0.5, -0.3])))
    model = partial(getattr(sm, name), counts, causes)
    ours = model().fit(method="minimize", min_method=search, disp=False)
    assert ours.mle_retvals["converged"]
    assert ours.mle_retvals["warnflag"] == 0
    assert ours.llf == pytest.approx(model().fit(disp=False).llf, abs=1e-5)


@SEARCHES
@pytest.mark.parametrize("method", ["adaptive", "local"])
@pytest.mark.parametrize("unit", [1, 100])
def test_inside_arima(search, method, unit):
    """A step onto a variance of 0 would find a false likelihood of 1."""
    search = partial(search, method=method)
    sm = pytest.importorskip("statsmodels.api")
    shocks = np.random.default_rng(0).normal(0, unit, 100)
    model = partial(sm.tsa.ARIMA, signal.lfilter([1], [1, -0.6], shocks), order=(1, 0, 0))
    ours = model().fit(method_kwargs={"method": "minimize", "min_method": search})
    theirs = model().fit()
    assert ours.mle_retvals["converged"]
    assert theirs.llf - 1e-6 < ours.llf < theirs.llf + 0.05
    assert ours.params[-1] == pytest.approx(theirs.params[-1], rel=0.05)


def test_inside_a_gaussian_process():
    """From this kernel, the usual descent calls all the data noise."""
    gp = pytest.importorskip("sklearn.gaussian_process")
    values = np.sin(2 * TIMES) + np.random.default_rng(0).normal(0, 0.1, 40)

    def tune(cost, start, bounds):
        options = {"bounds": bounds, "jac": True, "options": {"rng": 0}}
        found = optimize.minimize(cost, start, method=cqdds.scipy_method, **options)
        return found.x, found.fun

    def likelihood(length, **options):
        kernel = 1.0 * gp.kernels.RBF(length) + gp.kernels.WhiteKernel(0.5)
        process = gp.GaussianProcessRegressor(kernel, **options)
        return process.fit(TIMES[:, None], values).log_marginal_likelihood_value_

    assert likelihood(30, optimizer=tune) == pytest.approx(likelihood(1), abs=1e-5)
