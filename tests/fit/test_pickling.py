"""The format of a pickled fit, and what happens if its model cannot be run."""

import copy
import io
import pickle
import sys
import types

import numpy as np
import pytest
from stored_fits import SAWTOOTH, TIMES, decay, numbers_of

import cqdds
from cqdds._fit import bytecode, pickling

Y = decay(TIMES, 3, 0.7, 0.5) + SAWTOOTH
STACK = np.ma.masked_array([Y, 2 * Y], np.arange(60).reshape(2, 30) % 7 == 3)


def both(model, **keywords):
    return [
        cqdds.fit(model, TIMES, Y, **keywords),
        cqdds.fit_many(model, TIMES, STACK, **keywords),
    ]


def assert_only_numbers_are_left(loaded, original, reason):
    np.testing.assert_equal(numbers_of(loaded), numbers_of(original))
    assert repr(loaded) == repr(original)
    if hasattr(loaded, "shape"):
        assert loaded[1].params == original[1].params
        assert reason in loaded[1].message
        loaded = loaded[1]
    for call, *arguments in (
        (loaded.predict, 1.0),
        (loaded.band, 1.0),
        (loaded.interval, "rate"),
        (loaded.plot,),
    ):
        with pytest.raises(RuntimeError, match=reason):
            call(*arguments)


def test_a_pickle_names_only_its_own_class_and_numpy():
    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            if not module.startswith("numpy"):
                names.add(name)
            return super().find_class(module, name)

    joint = cqdds.fit_joint(decay, TIMES, STACK, shared=["rate"], priors={"rate": (1, 1)})
    for result in *both(decay, loss="huber", fixed={"floor": 0.5}), joint:
        names = set()
        Recorder(io.BytesIO(pickle.dumps(result))).load()
        assert names == {type(result).__name__}
        assert result.__getstate__()["version"] == pickling.VERSION


def test_byte_code_of_another_python_is_refused_and_kept(monkeypatch):
    for result in both(lambda t, height, rate, floor: height * np.exp(-rate * t) + floor):
        stored = pickle.dumps(result)
        with monkeypatch.context() as elsewhere:
            elsewhere.setattr(pickling, "MAGIC_NUMBER", b"other")
            loaded = pickle.loads(stored)
            assert_only_numbers_are_left(loaded, result, "as byte code by Python 3.")
            stored = pickle.dumps(loaded)
        back = pickle.loads(stored)
        one = back[0] if hasattr(back, "shape") else back
        assert one.predict(0.0) == pytest.approx(3.5, abs=0.1)


def test_an_imported_model_runs_under_another_python(monkeypatch):
    result = cqdds.fit(decay, TIMES, Y)
    stored = pickle.dumps(result)
    monkeypatch.setattr(pickling, "MAGIC_NUMBER", b"other")
    assert pickle.loads(stored).predict(1.0) == result.predict(1.0)


def test_numbers_outlive_the_models_module_and_its_signature(monkeypatch):
    module = types.ModuleType("vanishing")
    exec(
        "def model(t, height, rate, floor): return height / 2**(rate * t) + floor",
        vars(module),
    )
    monkeypatch.setitem(sys.modules, "vanishing", module)
    results = both(module.model)
    stored = pickle.dumps(results)
    module.model = lambda t, rate, height, floor: t
    for loaded, result in zip(pickle.loads(stored), results, strict=True):
        assert_only_numbers_are_left(loaded, result, "no longer height, rate, floor")
    monkeypatch.delitem(sys.modules, "vanishing")
    for loaded, result in zip(pickle.loads(stored), results, strict=True):
        assert_only_numbers_are_left(loaded, result, "No module named 'vanishing'")


def test_a_lambda_constraint_pickles_and_is_needed_only_for_an_interval(monkeypatch):
    above = {"type": "ineq", "fun": lambda p: p[1] - 0.705}
    result, many = both(decay, constraints=above)
    result.label = "run 7"
    stored = pickle.dumps([result, many])
    loaded, loaded_many = pickle.loads(stored)
    assert (loaded.params, loaded.label) == (result.params, "run 7")
    assert loaded.interval("height") == result.interval("height")
    assert loaded_many[0].interval("height") == many[0].interval("height")
    monkeypatch.setattr(pickling, "MAGIC_NUMBER", b"other")
    loaded, _ = pickle.loads(stored)
    assert loaded.predict(1.0) == result.predict(1.0)
    with pytest.raises(RuntimeError, match="`constraints` was stored as byte code"):
        loaded.interval("height")


def test_a_later_format_is_refused(monkeypatch):
    results = both(decay)
    with monkeypatch.context() as later:
        later.setattr(pickling, "VERSION", pickling.VERSION + 1)
        stored = [pickle.dumps(result) for result in results]
    for each in stored:
        with pytest.raises(pickle.UnpicklingError, match="upgrade cqdds"):
            pickle.loads(each)


def test_a_shallow_copy_does_not_pickle_the_model():
    unpicklable = (_ for _ in ())
    for result in both(lambda t, a, k, c: unpicklable and decay(t, a, k, c)):
        assert copy.copy(result).params is result.params


def test_byte_code_without_a_version_is_recognised():
    own = [decay, both, bytecode.is_native, lambda x: x, lambda x: (yield x)]
    assert all(bytecode.is_native(function.__code__.co_code) for function in own)
    for version, code in COMPILED.items():
        assert bytecode.is_native(bytes.fromhex(code)) == (
            version == sys.version_info[:2]
        )


# The `co_code` of `lambda t, k: np.exp(-k * t)`.
COMPILED = {
    (3, 11): (
        "9700740000000000000000000000a0010000000000000000000000000000000000000000"
        "7c010b007c007a050000a6010000ab0100000000000000005300"
    ),
    (3, 12): (
        "9700740000000000000000006a030000000000000000000000000000000000007c010b00"
        "7c007a050000ab010000000000005300"
    ),
    (3, 13): (
        "95005b000000000000000000520300000000000000000000000000000000000055012a00"
        "55002d05000035010000000000002400"
    ),
}
