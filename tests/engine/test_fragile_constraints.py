"""Constraints that raise, hang, crash or keep the objective from a point."""

import os
import time
from concurrent.futures import Future
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import BOX, bits, bowl
from scipy.optimize import NonlinearConstraint

import cqdds

OPTIONS = {"maxfev": 60, "rng": 0, "on_error": "skip"}


def fails_in_the_middle(how):
    def stress(x):
        if not x.any():
            how()
        return x[:2]

    return NonlinearConstraint(stress, -np.inf, 1)


@pytest.mark.filterwarnings("ignore:.*counted as the worst")
@pytest.mark.parametrize(
    ("how", "way"),
    [
        (lambda: 1 / 0, {}),
        (lambda: time.sleep(600), {"timeout": 1}),
        (lambda: os._exit(1), {"workers": 2}),
    ],
    ids=["raises", "hangs", "dies"],
)
def test_the_call_that_sizes_it_may_be_skipped(tmp_path, how, way):
    options = OPTIONS | way | {"constraints": fails_in_the_middle(how)}
    result = cqdds.minimize(bowl, BOX, checkpoint=tmp_path / "run", **options)
    assert (result.success, result.maxcv, result.nfev) == (True, 0, 60)
    if not way:
        again = cqdds.minimize(bowl, BOX, checkpoint=tmp_path / "run", **options)
        assert bits(again) == bits(result)


def test_the_call_that_sizes_it_has_the_time_limit():
    limit = fails_in_the_middle(lambda: time.sleep(600))
    with pytest.raises(TimeoutError, match=r"x = \[0\., 0\., 0\.\]"):
        cqdds.minimize(bowl, BOX, constraints=limit, timeout=0.1)


def test_one_that_always_fails_is_no_success():
    limit = NonlinearConstraint(lambda x: 1 / 0, [0, 0], 1)
    with pytest.warns(RuntimeWarning, match="60 evaluations failed"):
        assert not cqdds.minimize(bowl, BOX, constraints=limit, **OPTIONS).success


def test_a_benchmarks_constraints_cannot_have_a_time_limit():
    limit = NonlinearConstraint(lambda x: x[0], 0, 1)
    with pytest.raises(ValueError, match="timeout cannot be enforced"):
        cqdds.minimize(cqdds.benchmarks.get("F16"), constraints=limit, timeout=9)


def test_a_fit_survives_a_domain_error_in_workers_as_it_does_here():
    def stiffness(x):
        np.log(x[0])  # it warns, unless the fit's error state holds
        return np.linalg.cholesky([[x[0]]])[0, 0]

    limit = NonlinearConstraint(stiffness, 0, 1)
    options = {"bounds": ([-5], [5]), "constraints": limit, "maxfev": 80, "rng": 0}
    here, away = (
        cqdds.least_squares(lambda x: [x[0] - 2, x[0] - 3], workers=workers, **options)
        for workers in (1, 2)
    )
    assert here.x == pytest.approx(1)
    assert (away.x.tolist(), away.nfail) == (here.x.tolist(), here.nfail)
    assert here.nfail


def from_the_end():
    """An executor that finishes one task, waits for two, and finishes the last first."""
    tasks = []

    class LateFuture(Future):
        def add_done_callback(self, callback):
            super().add_done_callback(callback)
            for future, function, item in {1: tasks, 2: [], 3: tasks[:0:-1]}[len(tasks)]:
                future.set_result(function(item))

    def submit(function, item):
        tasks.append((LateFuture(), function, item))
        return tasks[-1][0]

    return SimpleNamespace(submit=submit)


def test_the_order_of_finishing_does_not_matter_before_a_size_is_known():
    """The first point is forbidden, and its miss sets the equality's tolerance."""
    constraints = [
        cqdds.ReturnedConstraint(ub=9),
        NonlinearConstraint(lambda x: x[0], 0, np.inf, keep_feasible=True),
        NonlinearConstraint(lambda x: x[1], 0, 0),
    ]
    options = {"x0": [[-1, 4, 0], [1, 1e-10, 0]], "batch": 2, "maxfev": 2}
    serial, shuffled = (
        cqdds.minimize(
            lambda x: (0, x), BOX, constraints=constraints, workers=workers, **options
        )
        for workers in (1, from_the_end())
    )
    assert (bits(serial), serial.success) == (bits(shuffled), shuffled.success)
