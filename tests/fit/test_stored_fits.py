"""The pickles of fits that each release wrote open whole."""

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


def contents(sample):
    with zipfile.ZipFile(TESTS / "samples" / f"fits-{sample}.zip") as archive:
        return {name: archive.read(name) for name in archive.namelist()}


FILES = {sample: contents(sample) for sample in ("0.3.0", "v1")}
# What the release itself reported, under keys such as "fit plain/params/rate".
REPORTED = {k: dict(np.load(io.BytesIO(v.pop("results.npz")))) for k, v in FILES.items()}
NAMES = [
    (k, name.removesuffix(".pickle")) for k, files in FILES.items() for name in files
]


def load(sample, name):
    if name.endswith("lambda") and sys.version_info[:2] != (3, 11):
        pytest.skip("the model is byte code of Python 3.11")
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        pytest.importorskip("numpy._core", reason="NumPy 1.26.0 cannot read them")
        return pickle.loads(FILES[sample][f"{name}.pickle"])


def assert_as_reported(sample, key, value, rtol):
    if isinstance(value, dict):
        for name, item in value.items():
            assert_as_reported(sample, f"{key}/{name}", item, rtol)
    else:
        np.testing.assert_allclose(value, REPORTED[sample][key], rtol, err_msg=key)


@pytest.mark.parametrize(("sample", "name"), NAMES)
def test_a_pickle_opens_whole_and_can_be_pickled_again(sample, name):
    for fit in load(sample, name), pickle.loads(pickle.dumps(load(sample, name))):
        key, kind = name, name.split()[0]
        assert_as_reported(sample, key, numbers_of(fit), 0)
        if kind != "fit":
            fit, key = fit[0, 1] if kind == "fits" else fit[1], f"{name}/one"
            assert_as_reported(sample, key, numbers_of(fit), 1e-9)
        assert_as_reported(sample, key, predictions_of(fit), 1e-4)


def test_stored_labels_come_back():
    pytest.importorskip("xarray")
    rates = load("v1", "fits labelled").to_xarray().rate
    assert float(rates.sel(row="b", column=2)) == pytest.approx(1.9, abs=0.1)


def test_a_fit_of_0_3_0_gains_the_newer_attributes():
    fit = load("0.3.0", "fit absolute")
    assert (fit.nfev, fit.aic) == (None, fit.chi2 + 6)
    assert fit.derived(lambda rate: rate)[1] == pytest.approx(fit.errors["rate"])


@pytest.mark.parametrize("name", ["fit lambda", "fits lambda"])
def test_byte_code_of_0_3_0_is_refused_under_another_python(name, monkeypatch):
    pytest.importorskip("numpy._core", reason="NumPy 1.26.0 cannot read them")
    monkeypatch.setattr(bytecode, "is_native", lambda code: False)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        loaded = pickle.loads(FILES["0.3.0"][f"{name}.pickle"])
    for fit in loaded, pickle.loads(pickle.dumps(loaded)):
        assert_as_reported("0.3.0", name, numbers_of(fit), 0)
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
