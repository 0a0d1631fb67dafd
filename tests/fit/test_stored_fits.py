"""The pickles of `Fit` and `Fits` that each release wrote open whole."""

import io
import pickle
import sys
import warnings
import zipfile

import numpy as np
import pytest
from helpers import TESTS
from stored_fits import numbers_of, predictions_of

import cqdds
from cqdds._fit import bytecode

with zipfile.ZipFile(TESTS / "samples" / "fits-0.3.0.zip") as archive:
    FILES = {name: archive.read(name) for name in archive.namelist()}
# What the release itself reported, under keys such as "fit plain/params/rate".
REPORTED = dict(np.load(io.BytesIO(FILES.pop("results.npz"))))
NAMES = [name.removesuffix(".pickle") for name in FILES]


def load(name):
    if name.endswith("lambda") and sys.version_info[:2] != (3, 11):
        pytest.skip("the model is byte code of Python 3.11")
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        pytest.importorskip("numpy._core", reason="NumPy 1.26.0 cannot read them")
        return pickle.loads(FILES[f"{name}.pickle"])


def assert_as_reported(key, value, rtol):
    if isinstance(value, dict):
        for name, item in value.items():
            assert_as_reported(f"{key}/{name}", item, rtol)
    else:
        np.testing.assert_allclose(value, REPORTED[key], rtol, err_msg=key)


@pytest.mark.parametrize("name", NAMES)
def test_a_pickle_of_0_3_0_opens_whole_and_can_be_pickled_again(name):
    for fit in load(name), pickle.loads(pickle.dumps(load(name))):
        key = name
        assert_as_reported(key, numbers_of(fit), 0)
        if name.startswith("fits"):
            fit, key = fit[0, 1], f"{name}/one"
            assert_as_reported(key, numbers_of(fit), 1e-9)
        assert_as_reported(key, predictions_of(fit), 1e-4)


@pytest.mark.parametrize("name", ["fit lambda", "fits lambda"])
def test_byte_code_of_0_3_0_is_refused_under_another_python(name, monkeypatch):
    pytest.importorskip("numpy._core", reason="NumPy 1.26.0 cannot read them")
    monkeypatch.setattr(bytecode, "is_native", lambda code: False)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        loaded = pickle.loads(FILES[f"{name}.pickle"])
    for fit in loaded, pickle.loads(pickle.dumps(loaded)):
        assert_as_reported(name, numbers_of(fit), 0)
        with pytest.raises(RuntimeError, match="byte code by another version of Python"):
            (fit[0, 1] if name.startswith("fits") else fit).predict(1.0)


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("_api.curve_fit", "curve_fit"),
        ("_api.least_squares", "least_squares"),
        ("_fit.single", "fit"),
        ("_fit.many.api", "fit_many"),
    ],
)
def test_a_pickled_function_of_0_3_0_still_loads(module, name):
    assert pickle.loads(f"ccqdds.{module}\n{name}\n.".encode()) is getattr(cqdds, name)
