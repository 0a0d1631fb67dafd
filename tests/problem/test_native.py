import ctypes

import cffi
import numba
import numpy as np
import pytest
from helpers import BOX, bits, bowl
from numba import types
from scipy import LowLevelCallable
from scipy.optimize import Bounds

import cqdds

DOUBLES = ctypes.POINTER(ctypes.c_double)
PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, DOUBLES, ctypes.c_void_p)
OPTIONS = {"maxfev": 300, "rng": 0}


def scribbling_bowl(n, x, data):
    cost = bowl(x)
    x[n - 1] = 1e9
    return cost


def with_numba():
    compiled_bowl = numba.njit(bowl)
    signature = types.double(types.intc, types.CPointer(types.double), types.voidptr)
    return numba.cfunc(signature)(lambda n, x, data: compiled_bowl(x))


@pytest.mark.parametrize(
    "make",
    [
        with_numba,
        lambda: PROTOTYPE(scribbling_bowl),
        lambda: cffi.FFI().callback("double(int, double *, void *)", scribbling_bowl),
        lambda: LowLevelCallable(PROTOTYPE(scribbling_bowl)),
    ],
    ids=["numba", "ctypes", "cffi", "LowLevelCallable"],
)
def test_same_run_as_in_python(make):
    native = make()
    for extra in ({}, {"workers": 2}, {"constraints": Bounds(0, 1)}):
        expected = cqdds.minimize(bowl, BOX, **OPTIONS, **extra | {"workers": 1})
        assert bits(cqdds.minimize(native, BOX, **OPTIONS, **extra)) == bits(expected)


def test_user_data():
    goal = np.array([0.25])
    function = PROTOTYPE(lambda n, x, data: abs(x[0] - ctypes.cast(data, DOUBLES)[0]))
    native = LowLevelCallable(function, ctypes.c_void_p(goal.ctypes.data))
    assert cqdds.minimize(native, [(0, 1)], rng=0).x == pytest.approx(goal)


def test_it_runs_without_the_gil():
    # The C function that says whether its caller holds the GIL, as a cost.
    holds_gil = ctypes.CFUNCTYPE(ctypes.c_int)(("PyGILState_Check", ctypes.pythonapi))
    signature = types.double(types.intc, types.CPointer(types.double), types.voidptr)
    native = numba.cfunc(signature)(lambda n, x, data: -holds_gil())
    assert cqdds.minimize(native, BOX, maxfev=50).fun == 0


@pytest.mark.parametrize(
    "wrong",
    [
        ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(abs),
        cffi.FFI().callback("float(int, double *, void *)", scribbling_bowl),
        ctypes.pythonapi.Py_IsInitialized,
    ],
    ids=["ctypes", "cffi", "undeclared"],
)
def test_a_wrong_signature_is_refused(wrong):
    with pytest.raises(ValueError, match=r"double \(int, double \*, void \*\)"):
        cqdds.minimize(wrong, BOX)


def test_a_null_pointer_is_refused():
    with pytest.raises(ValueError, match="native objective"):
        cqdds.minimize(PROTOTYPE(), BOX)


def test_args_are_refused():
    with pytest.raises(TypeError, match="user_data"):
        cqdds.minimize(PROTOTYPE(scribbling_bowl), BOX, args=(1,))
