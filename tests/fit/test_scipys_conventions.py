"""What a program that was written for SciPy relies on."""

import functools
import io
import math

import numpy as np
import pytest
from curves import TRUTH, X, decay, noisy_peak, peak, values_of
from scipy import optimize

import cqdds

Y, START = noisy_peak(), values_of(TRUTH)


def chain(x):
    return x * (3 - x) + 1 - np.r_[0, x[:-1]] - 2 * np.r_[x[1:], 0]


def test_max_nfev_leaves_out_the_calls_for_differences():
    start = -np.ones(30)
    budget = 2 * optimize.least_squares(chain, start).nfev
    assert cqdds.least_squares(chain, start, max_nfev=budget, rng=1).success
    short = cqdds.least_squares(chain, start, max_nfev=2, rng=1)
    assert not short.success
    assert short.nfev <= 2 * 31
    assert cqdds.least_squares(chain, start, max_nfev=budget, maxfev=40, rng=1).nfev <= 40


def test_only_true_itself_stops_a_fit():
    log, call = io.StringIO(), {"p0": START, "stall": 3, "rng": 1}
    cqdds.curve_fit(peak, X, Y, callback=lambda x: log.write(f"{x}\n"), **call)
    assert log.getvalue().count("\n") > 1
    with pytest.raises(RuntimeError, match="callback stopped"):
        cqdds.curve_fit(peak, X, Y, callback=lambda x: np.True_, **call)


def test_an_array_of_args_is_unpacked_if_the_function_needs_that():
    table = np.array([X, Y])
    two = cqdds.least_squares(lambda p, x, y: peak(x, *p) - y, START, args=table, rng=1)
    one = cqdds.least_squares(
        lambda p, t: peak(t[0], *p) - t[1], START, args=table, rng=1
    )
    assert one.cost == two.cost


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_columns_of_tables(library):
    series = pytest.importorskip(library).Series
    wanted = cqdds.fit(peak, X, Y, start=TRUTH).chi2
    for face in cqdds.fit, cqdds.fit_many:
        fit = face(peak, series(X), series(Y), start=TRUTH, sigma=series(0 * X + 1))
        assert fit.chi2 == pytest.approx(wanted)


@pytest.mark.parametrize("start", [None, {"offset": 1, "slope": 1}])
@pytest.mark.parametrize(("face", "shape"), [(cqdds.fit, 20), (cqdds.fit_many, (50, 20))])
def test_a_model_of_the_wrong_shape_is_refused_after_few_calls(face, shape, start):
    calls = []

    def line(x, offset, slope):
        calls.append(1)
        return offset + slope * x

    with pytest.raises(ValueError, match="shape"):
        face(line, X, np.ones(shape), start=start)
    assert len(calls) < 60


@pytest.mark.parametrize("is_partial_outside", [False, True])
def test_a_value_that_partial_binds_stays_bound_under_vectorize(is_partial_outside):
    def model(t, height, lifetime, level):
        return height * math.exp(-t / lifetime) + level

    if is_partial_outside:
        bound = functools.partial(np.vectorize(model), level=0.5)
    else:
        bound = np.vectorize(functools.partial(model, level=0.5))
    fit = cqdds.fit(bound, X, decay(X, 3, 2, 0.5))
    assert fit.params == pytest.approx({"height": 3, "lifetime": 2})


def slopes(x, height, centre, width, level):
    z = (x - centre) / width
    shape = np.exp(-0.5 * z**2)
    return np.c_[shape, height * shape * z / width, height * shape * z**2 / width, x**0]


@pytest.mark.parametrize("priors", [None, {"width": (0.8, 0.1)}])
def test_a_jac_saves_calls(priors):
    start = dict(zip(TRUTH, 1.1 * START, strict=True))
    call = {"start": start, "sigma": 0.1, "priors": priors}
    plain, supplied = (cqdds.fit(peak, X, Y, jac=jac, **call) for jac in (None, slopes))
    assert supplied.nfev < 0.7 * plain.nfev
    assert supplied.errors == pytest.approx(plain.errors, rel=1e-4)


def test_a_wrong_jac_does_not_spoil_the_errors():
    with pytest.warns(Warning, match="jac disagrees"):
        _, pcov = cqdds.curve_fit(
            peak, X, Y, START, jac=lambda *a: slopes(*a) * [1, 9, 1, 1], rng=1
        )
    assert pcov == pytest.approx(
        optimize.curve_fit(peak, X, Y, START)[1], rel=1e-3, abs=1e-9
    )


def test_a_sparsity_pattern_saves_calls():
    pattern, start = abs(np.subtract.outer(range(60), range(60))) <= 1, -np.ones(60)
    found = cqdds.least_squares(chain, start, jac_sparsity=pattern, rng=1)
    assert found.success
    assert found.nfev < 60
