import pickle
from multiprocessing.pool import ThreadPool

import numpy as np
import pytest
from helpers import BOX, bits, bowl
from scipy.optimize import NonlinearConstraint

import cqdds

OPTIONS = {"maxfev": 60, "rng": 0, "batch": 4}
NUMERIC = {
    "array": lambda function, points: np.array([function(x) for x in points]),
    "float": lambda function, points: (float(function(x)) for x in points),
    "sum": lambda function, points: [function(x) + 0 for x in points],
    "its own": lambda function, points: [bowl(x) for x in points],
}


@pytest.mark.parametrize("name", NUMERIC)
def test_a_map_may_treat_results_as_numbers(name):
    for limit in ((), NonlinearConstraint(lambda x: x[0] + x[1], 1, 9)):
        options = OPTIONS | {"constraints": limit}
        result = cqdds.minimize(bowl, BOX, workers=NUMERIC[name], **options)
        assert bits(result) == bits(cqdds.minimize(bowl, BOX, **options))
    with pytest.raises(TypeError, match="results unchanged"):
        cqdds.least_squares(lambda x: x, [1, 2, 3], workers=NUMERIC[name])


@pytest.mark.parametrize("name", ["array", "float"])
def test_an_exception_never_becomes_a_number(name):
    with pytest.raises(ZeroDivisionError):
        cqdds.minimize(lambda x: 1 / 0, BOX, workers=NUMERIC[name], **OPTIONS)


@pytest.mark.parametrize(
    ("chosen", "message"),
    [(slice(1), "fewer values"), (slice(None, None, -1), "their order")],
)
def test_a_map_that_drops_or_reorders_points(chosen, message):
    with pytest.raises(ValueError, match=message):
        cqdds.minimize(bowl, BOX, workers=lambda f, xs: map(f, xs[chosen]), **OPTIONS)


def test_a_pools_unordered_map_gives_the_serial_run():
    with ThreadPool(4) as pool:
        result = cqdds.minimize(bowl, BOX, workers=pool.imap_unordered, **OPTIONS)
    assert bits(result) == bits(cqdds.minimize(bowl, BOX, **OPTIONS))


def fragile(x):
    return bowl(x) if x[0] < 0 else 1 / 0


def test_a_map_may_catch_the_functions_exceptions():
    def catching(function, points):
        for x in points:
            try:
                yield function(x)
            except ZeroDivisionError:
                yield np.inf

    result = cqdds.minimize(fragile, BOX, workers=catching, **OPTIONS)
    expected = cqdds.minimize(lambda x: bowl(x) if x[0] < 0 else np.inf, BOX, **OPTIONS)
    assert bits(result) == bits(expected)


def test_what_an_eager_map_finished_outlives_an_exception():
    costs = []

    def tiring(x):
        if len(costs) == 7:
            raise KeyError("tired")
        costs.append(-float(len(costs)))
        return costs[-1]

    with pytest.raises(KeyError) as caught:
        cqdds.minimize(tiring, BOX, workers=NUMERIC["array"], method="pso", rng=0)
    result = caught.value.cqdds_result
    assert (result.nfev, result.fun) == (7, -6)
    assert caught.value.__notes__[0].startswith("It happened at")


def test_the_warning_of_skipped_points_names_the_callers_line():
    def residuals(x):
        return x if x[0] < 0 else 1 / 0

    for solve in (cqdds.minimize, cqdds.least_squares):
        function = (
            residuals if solve is cqdds.least_squares else lambda x: residuals(x) @ x
        )
        with pytest.warns(RuntimeWarning, match="failed") as caught:
            solve(function, x0=[-1.0], on_error="skip", maxfev=300, rng=0)
        assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("maps", "_Cost"),
        ("failures", "Failure"),
        ("failures", "Cause"),
        ("exceptions", "_unpacked"),
        ("exceptions", "WorkerTraceback"),
    ],
)
def test_what_a_map_may_have_cached_under_0_3_0_is_still_found(module, name):
    reference = f"ccqdds._engine.{module}\n{name}\n.".encode()
    assert pickle.loads(reference).__name__ == name
