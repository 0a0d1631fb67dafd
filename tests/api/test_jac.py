"""Supplied derivatives reach the descents by every route, and fail safely."""

import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from helpers import BOX, bits
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import cqdds
from cqdds import Optimizer, ReturnedConstraint

N = 12
CENTRE, WEIGHTS = np.linspace(-1, 2, N), np.linspace(1, 4, N)
START = np.full(N, 0.25)
LOCAL = {"x0": START, "method": "local", "rng": 0}
GLOBAL = {"bounds": [(-3, 3)] * N, "x0": START, "maxfev": 80, "rng": 0, "batch": 3}


def cost(x):
    """On one point or on columns, with the same bits."""
    total = 0.0
    for v, centre, weight in zip(x, CENTRE, WEIGHTS, strict=True):
        square = (v - centre) * (v - centre)
        total = total + weight * square + square * square
    return total


def gradient(x):
    gap = (x.T - CENTRE).T
    return (2 * WEIGHTS * gap.T).T + 4 * gap * gap * gap


def both(x):
    return cost(x), gradient(x)


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, x):
        self.calls += 1
        return self.function(x)


def test_a_descent_needs_far_fewer_evaluations_and_counts_its_gradients():
    plain, jac = cqdds.minimize(cost, **LOCAL), Counted(gradient)
    result = cqdds.minimize(cost, jac=jac, **LOCAL)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-5)
    assert result.success
    assert 0 < result.njev == jac.calls <= result.nfev < plain.nfev / 3
    assert plain.njev == 0


@pytest.mark.parametrize("jac", [False, "2-point", "3-point", "cs"])
def test_other_forms_mean_differences(jac):
    assert bits(cqdds.minimize(cost, jac=jac, **GLOBAL)) == bits(
        cqdds.minimize(cost, **GLOBAL)
    )


@pytest.mark.parametrize("jac", ["exact", 3, np.ones(N)])
def test_a_jac_of_no_known_form_is_refused(jac):
    with pytest.raises((TypeError, ValueError), match="jac"):
        cqdds.minimize(cost, jac=jac, **LOCAL)


def ball(x):
    return [x @ x, x[0] * x[1]]


def ball_jacobian(x):
    return [2 * x, np.append([x[1], x[0]], np.zeros(N - 2))]


SUM = LinearConstraint([np.arange(1.0, N + 1), np.cos(np.arange(N))], [3, 1], [3, 1])
PROBLEMS = {
    "fixed": {"bounds": [(0.25, 0.25), (0, 1)] * (N // 2)},
    "eliminated": {"constraints": [SUM]},
    "two-sided": {
        "constraints": [NonlinearConstraint(ball, [1, -9], [4, 0.2], ball_jacobian), SUM]
    },
    "lower limit": {
        "constraints": [
            {
                "type": "ineq",
                "fun": lambda x, r: r - x @ x,
                "jac": lambda x, r: -2 * x,
                "args": (2,),
            }
        ]
    },
    "equality": {
        "constraints": [NonlinearConstraint(lambda x: x @ x, 3, 3, lambda x: 2 * x)]
    },
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_chain_rule_leads_to_the_minimum_of_slsqp(name):
    """A wrong derivative would cause a warning, and then finite differences."""
    problem = PROBLEMS[name]
    peer = optimize.minimize(cost, START, method="SLSQP", tol=1e-13, **problem)
    result = cqdds.minimize(cost, jac=gradient, **LOCAL, **problem)
    assert result.fun == pytest.approx(peer.fun, rel=1e-7)
    assert result.nfev < 3 * result.njev


def test_a_sparse_jacobian_is_read_as_a_dense_one():
    def result(jac):
        constraint = NonlinearConstraint(ball, [1, -9], [4, 0.2], jac)
        return bits(cqdds.minimize(cost, jac=gradient, constraints=constraint, **LOCAL))

    assert result(lambda x: sparse.csr_array(ball_jacobian(x))) == result(ball_jacobian)


def test_bounds_as_a_constraint_need_no_differences():
    result = cqdds.minimize(cost, jac=gradient, constraints=Bounds(0, 1), **LOCAL)
    np.testing.assert_allclose(result.x, CENTRE.clip(0, 1), atol=1e-5)
    assert result.nfev < 3 * result.njev


def test_the_elements_of_integer_and_fixed_variables_are_ignored():
    def partly(x):
        return np.append([np.nan, np.inf], gradient(x)[2:])

    options = LOCAL | {"bounds": [(-3, 3), (0.25, 0.25)] + [(-3, 3)] * (N - 2)}
    options["integrality"] = np.arange(N) == 0
    result = cqdds.minimize(cost, jac=partly, **options)
    np.testing.assert_allclose(result.x[2:], CENTRE[2:], atol=1e-5)
    assert bits(result) == bits(cqdds.minimize(cost, jac=gradient, **options))
    assert result.njev


def test_a_returned_constraint():
    result = cqdds.minimize(
        lambda x: ((cost(x), x[-1]), gradient(x)),
        jac=True,
        constraints=ReturnedConstraint(ub=1),
        **LOCAL,
    )
    np.testing.assert_allclose(result.x, np.append(CENTRE[:-1], 1), atol=1e-4)


@pytest.mark.parametrize("constraints", [(), PROBLEMS["lower limit"]["constraints"]])
def test_every_route_gives_the_same_run(constraints):
    run = partial(cqdds.minimize, constraints=constraints, **GLOBAL)
    expected = run(cost, jac=gradient)
    assert expected.njev
    lock = threading.Lock()

    def unpicklable(x):
        with lock:
            return gradient(x)

    with ThreadPoolExecutor(3) as threads:
        results = [
            run(cost, jac=gradient, workers=threads),
            run(cost, jac=gradient, workers=map),
            run(cost, jac=unpicklable, workers=lambda f, xs: map(f, xs)),
            run(both, jac=True),
            run(both, jac=True, workers=threads),
        ]
    if not constraints:
        results += [
            run(cost, jac=gradient, vectorized=True),
            run(both, jac=True, vectorized=True),
            run(cost, jac=lambda x: gradient(x), workers=2),
        ]
    assert [bits(result) for result in results] == [bits(expected)] * len(results)
    assert results[0].njev == results[2].njev == expected.njev


def test_args_and_a_function_that_spoils_its_argument():
    def spoiling(x, shift):
        result = gradient(x - shift)
        x[:] = np.nan
        return result

    result = cqdds.minimize(lambda x, s: cost(x - s), args=(1,), jac=spoiling, **LOCAL)
    np.testing.assert_allclose(result.x, CENTRE + 1, atol=1e-5)


def test_single_precision_is_accepted():
    result = cqdds.minimize(cost, jac=lambda x: np.float32(gradient(x)), **LOCAL)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-4)
    assert result.nfev < 3 * result.njev


@pytest.mark.parametrize("on_error", [None, "skip"])
@pytest.mark.parametrize(
    ("jac", "message"),
    [
        (lambda x: x[1:], rf"jac has shape \({N - 1},\).*must be \({N},\)"),
        (lambda x: np.ones((2, N // 2)), "jac has shape"),
        (lambda x: None, "jac must be an array of real numbers, got None"),
        (lambda x: 1j * x, "jac must be an array of real numbers"),
        (True, r"must return \(cost, gradient\)"),
    ],
)
def test_a_malformed_gradient_is_an_error(jac, message, on_error):
    with pytest.raises((TypeError, ValueError), match=f"(?s){message}"):
        cqdds.minimize(cost, jac=jac, on_error=on_error, **LOCAL)


def test_a_constraints_malformed_jacobian_is_named():
    constraint = NonlinearConstraint(ball, -9, 9, lambda x: np.ones((N, 2)))
    with pytest.raises(ValueError, match=r"constraints\[0\]'s jac has shape"):
        cqdds.minimize(cost, jac=gradient, constraints=constraint, **LOCAL)
    with pytest.warns(RuntimeWarning, match=r"constraints\[0\]'s jac has shape"):
        assert cqdds.minimize(cost, constraints=constraint, **LOCAL).success


def test_a_wrong_derivative_is_named_and_does_no_harm():
    with pytest.warns(RuntimeWarning, match="^jac disagrees") as caught:
        result = cqdds.minimize(cost, jac=lambda x: -gradient(x), **LOCAL)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-4)
    assert [warning.filename for warning in caught] == [__file__]
    constraints = [
        NonlinearConstraint(ball, -99, 99, ball_jacobian),
        NonlinearConstraint(lambda x: x @ x, 0, 2, lambda x: 5 * x),
    ]
    with pytest.warns(RuntimeWarning, match=r"^constraints\[1\]'s jac disagrees"):
        assert cqdds.minimize(
            cost, jac=gradient, constraints=constraints, **LOCAL
        ).success


def raising(error):
    def jac(x):
        raise error

    return jac


@pytest.mark.parametrize(
    ("error", "on_error", "is_raised"),
    [
        (KeyError("bug"), None, True),
        (KeyError("bug"), "skip", False),
        (OverflowError("far"), None, False),
        (OverflowError("far"), "raise", True),
    ],
)
@pytest.mark.parametrize("workers", [1, map])
def test_a_jac_that_raises(error, on_error, is_raised, workers):
    options = LOCAL | {"jac": raising(error), "on_error": on_error, "workers": workers}
    if is_raised:
        with pytest.raises(type(error)):
            cqdds.minimize(cost, **options)
        return
    with pytest.warns(RuntimeWarning, match="jac failed"):
        result = cqdds.minimize(cost, **options)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-4)
    assert result.nfail == 0


def test_no_gradient_is_needed_without_a_cost():
    def fragile(x):
        return (cost(x), gradient(x)) if x[0] > -2 else (np.nan, None)

    options = GLOBAL | {"x0": [START - 3, START]}
    assert cqdds.minimize(fragile, jac=True, **options).fun < cost(START)


def test_a_jac_that_hangs_meets_the_timeout():
    with pytest.raises(TimeoutError):
        cqdds.minimize(lambda x: x @ x, jac=lambda x: time.sleep(60), timeout=1, **LOCAL)


@pytest.mark.parametrize(
    "options", [{"method": "pso"}, {"noisy": True}, {"integrality": True}]
)
def test_a_run_without_descents_warns_and_goes_on(options):
    options = options | {"maxfev": 40, "rng": 0}
    with pytest.warns(RuntimeWarning, match="does not use gradient"):
        result = cqdds.minimize(lambda x: (x @ x, 2 * x), BOX, jac=True, **options)
    assert bits(result) == bits(cqdds.minimize(lambda x: x @ x, BOX, **options))


def test_a_checkpoint_resumes_exactly_and_survives_a_change_of_jac(tmp_path):
    options = GLOBAL | {"checkpoint": tmp_path / "run"}
    expected = cqdds.minimize(cost, jac=gradient, **GLOBAL)
    tiring = Counted(lambda x: gradient(x) if tiring.calls < 7 else {}["tired"])
    with pytest.raises(KeyError):
        cqdds.minimize(cost, jac=tiring, **options)
    result = cqdds.minimize(cost, jac=gradient, **options)
    assert (bits(result), result.njev) == (bits(expected), expected.njev)
    with pytest.raises(ValueError, match="pass it to load again"):
        Optimizer.load(tmp_path / "run")
    assert Optimizer.load(tmp_path / "run", jac=gradient).result.njev == result.njev
    with pytest.warns(RuntimeWarning, match="derivatives"):
        later = cqdds.minimize(cost, **options | {"maxfev": 100})
    assert (later.nfev, later.njev, later.fun <= result.fun) == (100, result.njev, True)


@pytest.mark.parametrize("asynchronous", [False, True])
@pytest.mark.parametrize("jac", [True, gradient])
def test_ask_and_tell_out_of_order_with_saving(jac, asynchronous):
    def run(between):
        optimizer = Optimizer(
            jac=jac, asynchronous=asynchronous, **GLOBAL | {"maxfev": 40}
        )
        while not optimizer.done:
            optimizer.ask()
            optimizer = between(optimizer)
            for x, is_needed in zip(
                optimizer.pending[::-1], optimizer.needs_jac[::-1], strict=True
            ):
                given = gradient(x) if is_needed and jac is True else None
                optimizer.tell(cost(x), points=x, jac=given)
                optimizer = between(optimizer)
        return bits(optimizer.result), optimizer.result.njev

    result = run(lambda optimizer: optimizer)
    assert result[1]
    assert result == run(lambda optimizer: pickle.loads(pickle.dumps(optimizer)))
    if not asynchronous:
        expected = cqdds.minimize(cost, jac=gradient, **GLOBAL | {"maxfev": 40})
        assert result == (bits(expected), expected.njev)


def test_a_bad_tell_of_gradients_changes_nothing():
    optimizer = Optimizer(jac=True, **LOCAL)
    while (points := optimizer.ask()) is not None and not optimizer.needs_jac.any():
        optimizer.tell(cost(points.T))
    before, costs = pickle.dumps(optimizer), cost(points.T)
    for jac, message in [
        (None, "is needed"),
        (points[:, 1:], "shape"),
        (np.vstack([points, points]), "gradients, one for each"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.tell(costs, jac=jac)
    assert pickle.dumps(optimizer) == before
    with pytest.raises(ValueError, match="jac=True"):
        Optimizer(**LOCAL).tell(1, points=START, jac=START)


@pytest.mark.parametrize("jac", [lambda x: 0, raising(KeyError("bug"))])
def test_a_broken_jac_does_not_break_a_call_through_scipy(jac):
    method = partial(cqdds.scipy_method, method="local", rng=0)
    with pytest.warns(RuntimeWarning, match="jac failed"):
        result = optimize.minimize(cost, START, jac=jac, method=method)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-4)


def recording(results, **options):
    def method(*arguments, **keywords):
        results.append(cqdds.scipy_method(*arguments, **keywords, **options, rng=0))
        return results[-1]

    return method


def test_statsmodels_supplies_its_score():
    sm, rng, results = (
        pytest.importorskip("statsmodels.api"),
        np.random.default_rng(0),
        [],
    )
    causes = sm.add_constant(rng.normal(size=(300, 15)))
    model = sm.Logit(rng.random(300) < 1 / (1 + np.exp(-causes[:, 1])), causes)
    search = recording(results, method="local")
    ours = model.fit(method="minimize", min_method=search, disp=False)
    assert ours.mle_retvals["converged"]
    np.testing.assert_allclose(ours.params, model.fit(disp=False).params, atol=1e-4)
    assert results[0].nfev < 3 * results[0].njev


def test_a_hosts_wrong_gradient_is_replaced_without_a_warning():
    def wrong(x):
        return -gradient(x)

    method = partial(cqdds.scipy_method, method="local", rng=0)
    with pytest.warns(RuntimeWarning, match="jac disagrees"):
        optimize.minimize(cost, START, jac=wrong, method=method)
    wrong.__module__ = "statsmodels.base.model"
    result = optimize.minimize(cost, START, jac=wrong, method=method)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-4)


def test_scikit_learn_supplies_its_gradient():
    gp, results = pytest.importorskip("sklearn.gaussian_process"), []
    inputs = np.random.default_rng(0).uniform(-2, 2, (40, 4))
    values = np.sin(inputs @ [1, 0.8, 0.6, 0.5]) + 0.1 * np.cos(999 * inputs[:, 0])

    def tune(cost, start, bounds):
        method = recording(results, method="local")
        found = optimize.minimize(cost, start, jac=True, bounds=bounds, method=method)
        return found.x, found.fun

    def likelihood(**options):
        kernel = 1.0 * gp.kernels.RBF(np.ones(4))
        process = gp.GaussianProcessRegressor(kernel, alpha=0.01, **options)
        process.fit(inputs, values)
        return process.log_marginal_likelihood_value_

    assert likelihood(optimizer=tune) >= likelihood() - 1e-4
    assert results[0].njev == results[0].nfev < 120
