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
