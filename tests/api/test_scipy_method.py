"""What SciPy hands to a method of the user's own."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize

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


def test_derivatives_and_tol_are_quietly_unused():
    hints = {"jac": optimize.rosen_der, "hess": optimize.rosen_hess, "tol": 1}
    assert solved(optimize.rosen, **hints).fun == solved(optimize.rosen).fun


def test_a_function_that_also_returns_its_gradient():
    def both(x, shift):
        time.sleep(1e-4)
        return optimize.rosen(x) + shift, optimize.rosen_der(x)

    plain = solved(lambda x: optimize.rosen(x) + 2, {"batch": 4})
    with ThreadPoolExecutor(4) as pool:
        for workers in 1, pool:
            result = solved(both, {"workers": workers, "batch": 4}, jac=True, args=(2,))
            np.testing.assert_array_equal(result.x, plain.x)
