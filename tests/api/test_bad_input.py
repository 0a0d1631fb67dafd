from dataclasses import FrozenInstanceError

import numpy as np
import pytest
from helpers import BOX, Recorder

import cqdds

MODES = ("noisy", "batch", "asynchronous")
CASES = [
    ({"bounds": None}, "bounds are required"),
    ({"bounds": []}, "variables in bounds"),
    ({"bounds": (0, 1)}, r"one \(low, high\) pair"),
    ({"bounds": [(0, 1), (0,)]}, "bounds must be an array"),
    ({"bounds": [("0", "1")]}, "bounds must be an array"),
    ({"bounds": [(0, 1), (2, 1)]}, r"bounds\[1\].*above"),
    ({"bounds": [(0, 1), (np.inf, np.inf)]}, r"bounds\[1\].*finite"),
    ({"bounds": [(0, None)] * 3, "method": "pso"}, "'pso' cannot handle bounds"),
    ({"bounds": None, "x0": [0, np.inf]}, r"x0\[1\] is inf"),
    ({"bounds": [(np.nan, 1)]}, r"bounds\[0\].*finite"),
    ({"bounds": [(-1e308, 1e308)], "method": "sca"}, "'sca' cannot handle bounds"),
    *(({name: 4 if name == "batch" else True, "method": "fa"}, name) for name in MODES),
    ({"batch": 0}, "batch must be at least 1"),
    ({"noisy": 0.1}, "noisy must be true or false"),
    ({"f0": 1.0}, "f0 needs x0"),
    ({"f0": [1, 2], "x0": [0, 0, 0]}, "f0 has 2 costs, but x0 has 1"),
    ({"f0": 1, "x0": [0.5, 0, 0], "integrality": True}, "not whole"),
    ({"bounds": np.broadcast_to([0, 1], (10**10, 2))}, "past the limit"),
    ({"x0": [0, 0]}, "x0 has 2 variables"),
    ({"x0": [0, 6, 0]}, r"x0\[1\] is 6"),
    ({"x0": [[0, 0, 0], [0, 0, np.nan]]}, r"x0\[1, 2\]"),
    ({"x0": np.zeros((3, 3)), "maxfev": 2}, "too few"),
    ({"x0": np.zeros((51, 3)), "method": "pso"}, "51 points"),
    ({"integrality": [True, False]}, "integrality"),
    ({"integrality": True, "bounds": [(0.2, 0.8)]}, r"bounds\[0\].*no integer"),
    *(
        ({name: value}, name)
        for name in ("maxfev", "maxiter", "maxtime", "stall")
        for value in (0, -1, np.nan, "9")
    ),
    ({"maxfev": 2.5}, "whole number"),
    ({"target": np.nan}, "target"),
    ({"method": "simplex"}, "method must be one of 'adaptive'"),
    ({"rng": -1}, "rng must be"),
    ({"rng": 1, "seed": 1}, "not both"),
    ({"workers": 0}, "workers"),
    ({"callback": 3}, "callback must be a function"),
    ({"callback": lambda: None}, "callback must take"),
    ({"checkpoint": "no/such/folder/run"}, "is not a folder"),
    (
        {"method": cqdds.CQDDS(agents=10**5), "bounds": [(0, 1)] * 10**4},
        "agents × variables",
    ),
    ({"method": cqdds.FA(agents=10**5)}, "agents² × variables"),
    ({"method": cqdds.CQDDS(weights="sorted"), "maxiter": 10**12}, "sorted weights"),
    ({"method": cqdds.CQDDS(k=1e308)}, "overflows"),
]


@pytest.mark.parametrize(("options", "message"), CASES, ids=[case[1] for case in CASES])
def test_refused_before_any_evaluation(options, message):
    recorder = Recorder()
    with pytest.raises((TypeError, ValueError, FileNotFoundError), match=message):
        cqdds.minimize(recorder, **{"bounds": BOX} | options)
    assert not recorder.points


def test_bad_objectives():
    with pytest.raises(TypeError, match="fun must be"):
        cqdds.minimize("F1", BOX)
    with pytest.raises(ValueError, match="bounds has 3 variables"):
        cqdds.minimize(cqdds.benchmarks.get("F1"), BOX)


@pytest.mark.parametrize(
    ("kind", "field", "value"),
    [
        (cqdds.CQDDS, "agents", 0),
        (cqdds.CQDDS, "agents", 10**9),
        (cqdds.CQDDS, "movers", 51),
        (cqdds.CQDDS, "k", 0),
        (cqdds.CQDDS, "nu", 2),
        (cqdds.CQDDS, "theta", np.inf),
        (cqdds.CQDDS, "weights", "lorenz"),
        (cqdds.CQDDS, "in_band", "skip"),
        (cqdds.CQDDS, "start", None),
        (cqdds.SCA, "movers", 2),
        (cqdds.WOA, "lagged", "yes"),
        (cqdds.FA, "decay", 0),
        (cqdds.PSO, "damping", 1.5),
        (cqdds.Adaptive, "without", "all"),
    ],
)
def test_bad_settings(kind, field, value):
    with pytest.raises((TypeError, ValueError), match=field):
        kind(**{field: value})
    with pytest.raises(FrozenInstanceError):
        setattr(kind(), field, value)
