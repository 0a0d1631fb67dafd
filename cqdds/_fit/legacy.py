"""Reads the pickles of release 0.3.0, which hold the attributes of its private classes.

`cqdds._base.moved` points those classes' names here. Their attributes are collected in
inert records, and then converted to version 1 of the format in `pickling`. The pickles
also name three classes that still exist: `Limits`, `Parameters` and `Likelihood`. Only
their stored attributes are used.
"""

import contextlib
from typing import Any

import numpy as np

from cqdds._fit import bytecode, pickling
from cqdds._fit.batch.labels import Labels
from cqdds._fit.data import Data
from cqdds._fit.parameters import NamedModel
from cqdds._fit.pickling import State

# The keywords that 0.3.0 kept to define the cost, with their defaults.
_OBJECTIVE = {"loss": "linear", "f_scale": 1.0, "constraints": (), "integrality": None}


class Record:
    """An instance of any of the old classes, with its attributes and no behaviour."""


def packed_model(stored: bytes) -> State:
    """A model was stored as its function's cloudpickle, with no version of Python."""
    return {"pickle": stored, "python": None, "magic": None}


class Fields(tuple[Any, ...]):
    """An instance of any of the old named tuples."""

    def __new__(cls, *fields: Any) -> "Fields":
        return super().__new__(cls, fields)


def fit_state(attributes: dict[str, Any]) -> State:
    """The state of a `Fit`, from its old attributes."""
    old = dict(attributes)
    problem, answer = old.pop("_problem"), old.pop("_answer")
    values, covariance, chi2, dof, residuals, success, message, warnings, rivals = answer
    (x, y, weights), (start, low, high) = problem.data, problem.limits
    return {
        "version": 1,
        "model": _model_state(problem.model, len(values), list(old["params"])),
        "data": pickling.data_state(Data(x, y, weights)),
        "limits": {"start": start, "low": low, "high": high},
        "likelihood": dict(vars(problem.likelihood)),
        "objective": _objective_state(problem.options),
        "values": values,
        "covariance": covariance,
        "axes": None,
        "priors": None,
        "chi2": chi2,
        "dof": dof,
        "residuals": residuals,
        "success": success,
        "minima": np.array([values, *(point for point, _ in rivals)]),
        "minimum_chi2": np.array([chi2, *(own for _, own in rivals)]),
        "message": message,
        "warnings": list(warnings),
        "attributes": pickling.pack_each(old),
    }


def fits_state(setup: Any, stack: Any, parameters: Any, found: np.ndarray) -> State:
    """The state of a `Fits`, from the arguments of its old constructor."""
    (x, zeros, weights), old = stack.shared, vars(parameters)
    return {
        "version": 1,
        "model": _model_state(setup.model, len(old["low"]), None),
        "likelihood": dict(vars(setup.likelihood)),
        "objective": _objective_state(setup.options),
        "stack": {
            "y": pickling.split_mask(stack._y),
            "sigma": None if stack._sigma is None else pickling.split_mask(stack._sigma),
            "x": None,
            "shared": pickling.data_state(Data(x, zeros, weights)),
            "used": None if isinstance(stack._kept, slice) else stack._kept,
            "dims": pickling.pack(Labels.numbered(stack._y.ndim - 1).dims),
            "coords": pickling.pack({}),
            "nan_policy": stack._nan_policy,
        },
        "parameters": {
            "low": old["low"],
            "high": old["high"],
            "is_fixed": old["is_fixed"],
            "starts": old["_values"],
        },
        "records": {name: found[name] for name in found.dtype.names or ()},
    }


def _objective_state(options: dict[str, Any]) -> State:
    return pickling.pack_each({k: options.get(k, v) for k, v in _OBJECTIVE.items()})


def _model_state(packed: State, count: int, names: list[str] | None) -> State:
    """Only the model's signature holds the names of a `Fits`. Failing that, they are
    numbered, so that the numbers can still be read."""
    title = "the model"
    with contextlib.suppress(Exception):
        model = NamedModel(bytecode.load_checked(packed["pickle"])[0])
        title = model.title
        if names is None and len(model.names) == count:
            names = model.names
    names = names or [f"parameter {j}" for j in range(count)]
    return {"function": packed, "names": names, "title": title}
