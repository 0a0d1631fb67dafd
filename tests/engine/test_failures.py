import math
import pickle
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from subprocess import CalledProcessError

import numpy as np
import pytest
from helpers import BOX, Recorder, bits, bowl
from scipy.optimize import NonlinearConstraint

import cqdds
from cqdds._engine.failures import raising_module
from cqdds._workers.attempts import Cause, Failure, attempt

OPTIONS = {"maxfev": 150, "rng": 0, "x0": [[0, 0, 0], [4.625, -3.375, 0]]}
THREADS = ThreadPoolExecutor(3)
FENCE = NonlinearConstraint(lambda x: x[0] + x[1], 0, np.inf)
KEPT = NonlinearConstraint(FENCE.fun, 0, np.inf, keep_feasible=True)
ways = pytest.mark.parametrize(
    "way",
    [
        {},
        {"vectorized": True},
        {"workers": map},
        {"workers": lambda f, points: [f(x) for x in points]},
        {"workers": THREADS},
        {"asynchronous": True},
        {"asynchronous": True, "vectorized": True, "batch": 5},
        {"constraints": FENCE},
        {"constraints": FENCE, "vectorized": True},
        {"constraints": KEPT},
        {"constraints": KEPT, "vectorized": True},
    ],
    ids=lambda way: ",".join(way),
)


def fragile(x):
    if np.any(x[0] > 2):
        raise np.linalg.LinAlgError("singular")
    return bowl(x)


@ways
def test_a_skipped_error_is_the_worst_cost(way):
    failures = []

    def infinite(x):
        failures.append(np.sum(x[0] > 2))
        return np.where(x[0] > 2, np.inf, bowl(x))

    expected = cqdds.minimize(infinite, BOX, **OPTIONS, **way)
    with pytest.warns(RuntimeWarning, match="LinAlgError: singular") as warned:
        result = cqdds.minimize(fragile, BOX, on_error="skip", **OPTIONS, **way)
    assert [warning.filename for warning in warned] == [__file__]
    assert re.match(f"{result.nfail} evaluations? failed", str(warned[0].message))
    assert (result.success, result.nfev) == (True, 150)
    if "constraints" not in way:  # a failure has no values for them
        assert (bits(result), result.nfail) == (bits(expected), sum(failures))


@ways
def test_an_error_names_its_point(way):
    with pytest.raises(np.linalg.LinAlgError, match=r"4\.625 *, -3\.375"):
        cqdds.minimize(fragile, BOX, **OPTIONS, **way)


@ways
def test_a_run_in_which_all_fail_is_no_success(way):
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError"):
        result = cqdds.minimize(lambda x: 1 / 0, BOX, on_error="skip", **OPTIONS, **way)
    assert (result.success, result.fun) == (False, math.inf)


@ways
def test_a_wrong_first_value_and_ctrl_c_are_not_skipped(way):
    def interrupted(x):
        raise KeyboardInterrupt

    with pytest.raises((TypeError, ValueError), match="cost"):
        cqdds.minimize(lambda x: None, BOX, on_error="skip", **OPTIONS, **way)
    with pytest.raises(KeyboardInterrupt):
        cqdds.minimize(interrupted, BOX, on_error="skip", **OPTIONS, **way)


@pytest.mark.parametrize("way", [{}, {"vectorized": True}, {"workers": map}], ids=str)
def test_a_constraint_may_fail_but_not_change_its_size(way):
    def run(function):
        limit = NonlinearConstraint(function, -np.inf, 50)
        return cqdds.minimize(
            bowl, BOX, constraints=limit, on_error="skip", **OPTIONS, **way
        )

    with pytest.warns(RuntimeWarning, match="singular"):
        assert run(fragile).x[0] <= 2
    with pytest.raises(ValueError, match="2 values"):
        run(lambda x: x[: 1 + np.any(x[0] > 2)])


def test_workers_treat_an_overflow_as_the_caller_does():
    def overflowing(x):
        return np.exp(1000 * x[0]) + bowl(x)

    with np.errstate(over="ignore"):
        expected = bits(cqdds.minimize(overflowing, BOX, **OPTIONS))
        assert (
            bits(cqdds.minimize(overflowing, BOX, workers=THREADS, **OPTIONS)) == expected
        )
    with np.errstate(over="raise"), pytest.raises(FloatingPointError):
        cqdds.minimize(overflowing, BOX, workers=THREADS, **OPTIONS)


def test_the_objectives_own_type_error_is_skipped():
    def nested(x):
        return cqdds.minimize(lambda y: None, BOX) if x[0] > 4 else bowl(x)

    with pytest.warns(RuntimeWarning, match="TypeError"):
        assert cqdds.minimize(nested, BOX, on_error="skip", **OPTIONS).nfail


@pytest.mark.parametrize("workers", [map, THREADS])
def test_a_time_limit_that_cannot_be_enforced_is_refused(workers):
    recorder = Recorder()
    with pytest.raises(ValueError, match="timeout cannot be enforced"):
        cqdds.minimize(recorder, BOX, workers=workers, timeout=5)
    assert not recorder.costs


@pytest.mark.parametrize("bad", [{"timeout": 0}, {"timeout": "1"}, {"on_error": "pass"}])
def test_bad_options(bad):
    with pytest.raises((TypeError, ValueError), match=next(iter(bad))):
        cqdds.minimize(bowl, BOX, **bad)


class Wordy(Exception):
    def __init__(self, step):
        super().__init__(f"failed at {step}")


@dataclass(frozen=True)
class Frozen(Exception):
    step: int


def holding_a_lock():
    error = ValueError("locked")
    error.lock = threading.Lock()
    return error


@pytest.mark.parametrize(
    "error",
    [
        FileNotFoundError(2, "missing", "mesh.dat"),
        CalledProcessError(returncode=3, cmd="solver"),
        KeyError("key"),
        Wordy(3),
        Frozen(4),
        holding_a_lock(),
    ],
    ids=repr,
)
def test_any_exception_can_leave_a_worker(error):
    arrived = pickle.loads(pickle.dumps(Failure(error, Cause.RAISED))).error
    assert (type(arrived), str(arrived)) == (type(error), str(error))


def test_the_module_that_raised_is_known_outside_its_worker():
    failure = attempt(np.linalg.inv, np.zeros((2, 2)))
    for each in (failure, pickle.loads(pickle.dumps(failure))):
        assert raising_module(each.error).startswith("numpy.linalg")
