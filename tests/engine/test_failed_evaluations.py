import math
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import cqdds
from cqdds._api.prepare import prepare
from cqdds._engine.drive import drive
from cqdds._engine.execution import Workers
from cqdds._engine.failures import is_model_failure, is_out_of_range
from cqdds._engine.monitors import Callback
from cqdds._fit.curve import Curve
from cqdds._methods.rules import EvaluationMode, StopRules
from cqdds._problem import seeding
from cqdds._problem.objectives import objective_for
from cqdds._problem.space import Space

BOX, GOOD, BAD = [(-5, 5)] * 2, [0, 0], [4, 0]
THREADS = ThreadPoolExecutor(3)
KEPT = NonlinearConstraint(lambda x: x[1], -4, np.inf, keep_feasible=True)
ways = pytest.mark.parametrize(
    "way",
    [
        {},
        {"vectorized": True},
        {"vectorized": True, "batch": 6},
        {"workers": map},
        {"workers": THREADS, "batch": 6},
        {"asynchronous": True},
        {"constraints": KEPT},
    ],
    ids=",".join,
)


def fit(fun, x0=GOOD, on_error=None, has_generated_starts=False, **way):
    mode = EvaluationMode(False, way.get("batch"), way.get("asynchronous", False))
    run = prepare(
        Space(BOX, None, x0),
        "adaptive",
        StopRules(maxfev=120),
        seeding.words(0),
        constraints=way.get("constraints", ()),
        fit=Curve(),
        mode=mode,
    )
    workers = Workers(way.get("workers", 1), None, on_error, is_model_failure)
    objective = objective_for(fun, (), way.get("vectorized", False))
    with ExitStack() as stack:
        drive(run, workers.attach(run, objective, stack, has_generated_starts))
    return run


def residuals(x):
    return np.array([x[0] - 3, x[1] - 1, 0.1 + 0 * x[0]])


def raising(x, error=KeyError):
    if np.any(x[0] > 2):
        raise error("too far")
    return residuals(x)


def turning_complex(x):
    return residuals(x) + 1j * (x[0] > 2)


def cut_short(x):
    return residuals(x)[: 2 if np.any(x[0] > 2) else 3]


faults = pytest.mark.parametrize("fun", [raising, turning_complex, cut_short])


@ways
@faults
def test_a_failure_of_our_choosing_is_the_worst_cost(fun, way):
    run = fit(fun, **way)
    x, cost, _ = run.driver.incumbent
    assert x[0] <= 2
    assert cost < 5
    assert run.failures > 0
    assert isinstance(run.suppressed_error, KeyError if fun is raising else ValueError)
    with pytest.warns(RuntimeWarning, match=f"^{run.failures} evaluations failed"):
        assert fit(fun, on_error="skip", **way).driver.incumbent[1] == cost


@ways
@faults
def test_a_failure_at_the_users_start_raises_without_advice(fun, way):
    if fun is cut_short and "vectorized" in way:
        fun = raising  # the starts share one call, and so one length
    with pytest.raises((KeyError, ValueError)) as raised:
        fit(fun, [GOOD, BAD], **way)
    assert "global search" not in str(raised.value.__notes__)
    assert fit(fun, [GOOD, BAD], has_generated_starts=True, **way).failures


@ways
def test_an_error_that_is_raised_gets_advice(way):
    with pytest.raises(OSError, match=r"too far(.|\n)*on_error='skip'"):
        fit(lambda x: raising(x, OSError), **way)


@ways
def test_with_no_cost_at_all_the_first_error_is_raised(way):
    with pytest.raises(ZeroDivisionError) as raised:
        fit(lambda x: 1 / 0, None, **way)
    assert raised.value.cqdds_result.nfail > 1
    with pytest.raises(TypeError, match="returned None"):
        fit(lambda x: None, None, "skip", **way)


def test_values_that_were_cut_short_do_not_set_the_length():
    with pytest.raises(ValueError, match="3 values"):
        fit(cut_short, [BAD, GOOD], has_generated_starts=True)


def test_the_first_point_sets_the_length_though_it_finishes_last():
    def slow_start(x):
        time.sleep(0.05 * (not x.any()))
        return cut_short(x)

    assert (
        fit(slow_start, [GOOD, BAD], None, True, workers=THREADS, batch=6).output_count
        == 3
    )


@pytest.mark.parametrize("workers", [1, THREADS])
def test_minimize_skips_an_improper_value_after_a_proper_one(workers):
    def cost(x):
        time.sleep(0.05 * (not x.any()))
        return x @ x + 1j * (x[0] > 2)

    options = {"on_error": "skip", "workers": workers, "maxfev": 9, "batch": 3, "rng": 0}
    with pytest.warns(RuntimeWarning, match="improper value"):
        assert cqdds.minimize(cost, BOX, x0=[GOOD, BAD], **options).fun == 0
    with pytest.raises(TypeError, match="one real number"):
        cqdds.minimize(cost, BOX, x0=[BAD, GOOD], **options)


def test_the_two_filters_of_exceptions():
    with pytest.raises(ValueError, match=r"domain|expected") as domain:
        math.log(-1)
    errors = [domain.value, OverflowError(), ValueError("mine"), NameError(), OSError()]
    assert list(map(is_out_of_range, errors)) == [True, True, False, False, False]
    assert list(map(is_model_failure, errors)) == [True, True, True, False, False]


def test_another_function_is_called_on_a_worker_under_the_timeout():
    def job(x):
        time.sleep(x[0])
        return os.getpid()

    with ExitStack() as stack:
        assert Workers().caller(job, "jac", stack)(np.zeros(1)) == os.getpid()
        call = Workers(timeout=0.3).caller(job, "jac", stack)
        assert call(np.zeros(1)) != os.getpid()
        with pytest.raises(TimeoutError):
            call(np.array([60.0]))


@pytest.mark.parametrize(
    ("returned", "stops"),
    [(True, True), (np.True_, True), (1, False), (np.ones(2), False), (False, False)],
)
def test_a_strict_callback_stops_only_by_true(returned, stops):
    run = prepare(Space(BOX), "pso", StopRules(maxiter=3), seeding.words(0))
    watcher = Callback(lambda x: returned, run, is_strict=True)
    with ExitStack() as stack:
        drive(run, Workers().attach(run, objective_for(sum), stack), [watcher], True)
    assert run.driver.progress[1] == (1 if stops else 3)
