import ctypes
import sys
from concurrent.futures import ThreadPoolExecutor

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


def fragile(n, x, data):
    if x[0] > 4:
        raise ValueError("the solver diverged")
    return 1 + x[0] * x[0] + x[1] * x[1]


@pytest.mark.parametrize(
    "make",
    [
        numba.cfunc("float64(intc, CPointer(float64), voidptr)"),
        PROTOTYPE,
        cffi.FFI().callback("double(int, double *, void *)"),
    ],
    ids=["numba", "ctypes", "cffi"],
)
def test_an_exception_is_never_read_as_a_cost(make):
    native, hook = make(fragile), sys.unraisablehook
    for extra in ({}, {"workers": 2}, {"constraints": Bounds(-4, 9)}):
        options = OPTIONS | extra | {"x0": [[1, 1, 0], [4.625, 1, 0]]}
        with pytest.raises(ValueError, match=r"(?s)diverged.*4\.625") as caught:
            cqdds.minimize(native, BOX, **options)
        assert 1 <= caught.value.cqdds_result.fun <= 3
        with pytest.warns(RuntimeWarning, match="diverged"):
            results = [
                cqdds.minimize(fun, BOX, on_error="skip", **options | more)
                for fun, more in [
                    (native, {}),
                    (lambda x: fragile(3, x, 0), {"workers": 1}),
                ]
            ]
        assert len({(bits(result), result.nfail) for result in results}) == 1
    with pytest.raises(ValueError, match="diverged"):
        cqdds.Problem(native, BOX)([5, 0, 0])
    assert sys.unraisablehook is hook


def test_ctrl_c_in_a_callback_is_not_skipped_and_other_reports_pass(monkeypatch):
    class Litter:
        def __del__(self):
            raise OSError("not the objective's")

    def interrupted(n, x, data):
        Litter()
        if len(reports) == 5:
            raise KeyboardInterrupt
        return 1.0

    reports = []
    monkeypatch.setattr(sys, "unraisablehook", lambda report: reports.append(1))
    with pytest.raises(KeyboardInterrupt) as caught:
        cqdds.minimize(PROTOTYPE(interrupted), BOX, on_error="skip")
    assert (caught.value.cqdds_result.nfev, caught.value.cqdds_result.nfail) == (4, 0)


def test_a_time_limit_is_refused():
    with pytest.raises(ValueError, match="timeout cannot be enforced"):
        cqdds.minimize(PROTOTYPE(scribbling_bowl), BOX, timeout=1)


def test_a_study_is_the_same_with_workers():
    def guess(objective, bounds, budget, rng):
        objective(np.random.uniform(*bounds.T))

    def trials(workers, methods=("adaptive", guess)):
        problems = {"native": (PROTOTYPE(scribbling_bowl), BOX)}
        return cqdds.study(
            problems, methods, 3, 99, workers=workers, progress=False
        ).trials

    serial = trials(1)
    assert trials(2) == serial
    with ThreadPoolExecutor(2) as threads:
        assert trials(threads, "adaptive") == serial[:3]
