"""Converting trials, traces and notes to and from the rows of a study store."""

import hashlib
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._problem.space import Space
from cqdds._storage.trial import MARKS, Origin, Trace, Trial

# Stands for a user's function or method in a stored definition.
OWN = "the user's own"


def bounds_digest(bounds: Floats) -> str:
    return hashlib.sha256(bounds.T.astype("<f8").tobytes()).hexdigest()


def notes_from(text: str) -> dict[str, Any]:
    notes = dict(json.loads(text))
    if "minimum" in notes:
        notes["minimum"] = checks.number("a minimum", notes["minimum"])
    if notes.get("constraints") is not None:
        notes["constraints"] = [float(value) for value in notes["constraints"]]
    return notes


def trace_columns(trace: Trace) -> tuple[str, bytes | None]:
    task = {name: value for name, value in vars(trace).items() if name != "steps"}
    return json.dumps(task), _blob(trace.steps)


def trace_from(task: str, steps: bytes) -> Trace:
    trace = Trace(**json.loads(task), steps=_array(steps).reshape(-1, 3))
    Space(trace.bounds, trace.integrality)
    kinds = type(trace.function), type(trace.seed), type(trace.budget)
    if kinds != (str, int, int) or not 0 < len(trace.steps) <= trace.budget:
        raise ValueError("a trace does not match its task")
    return trace


def row_from(t: Trial) -> tuple[Any, ...]:
    outcome = t.cost, t.nfev, t.seed, t.error, _blob(t.x), _blob(t._curve), t.revision
    return t.function, t.method, t.trial, *outcome


def trial_from(row: Sequence[Any], minimum: float | None, origin: Origin | None) -> Trial:
    function, method, number, cost, nfev, seed, error, x, curve, revision = row
    if not isinstance(function, str) or not isinstance(method, str):
        raise TypeError("a name is not text")
    outcome: dict[str, Any]
    if error is not None:
        outcome = {"cost": math.nan, "error": str(error)}
    elif nfev < 1 or len(curve := _array(curve)) != MARKS.searchsorted(nfev):
        raise ValueError("a curve does not match its evaluations")
    else:
        outcome = {
            "cost": float(cost),
            "nfev": int(nfev),
            "x": _array(x),
            "_curve": curve,
        }
    return Trial(
        function,
        method,
        int(number),
        seed=int(seed),
        revision=None if revision is None else int(revision),
        _minimum=minimum,
        _origin=origin,
        **outcome,
    )


def _array(blob: bytes) -> Floats:
    return np.frombuffer(blob, "<f8")


def _blob(array: Floats | None) -> bytes | None:
    return None if array is None else array.astype("<f8").tobytes()
