"""What holds for every method."""

import random
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from helpers import BOX, Recorder, bits, bowl, finish, run_python
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import cqdds
from cqdds._methods.catalogue import METHODS


def run(method, function=bowl, bounds=BOX, **options):
    return cqdds.minimize(
        function, bounds, method=method, **{"maxfev": 400, "rng": 0} | options
    )


limits = st.floats(-1e300, 1e300)


@given(
    st.sampled_from(list(METHODS)),
    st.lists(st.tuples(limits, limits).map(sorted), min_size=1, max_size=4),
    st.integers(1, 400),
    st.integers(0, 99),
)
def test_points_stay_in_any_box_and_are_all_counted(name, bounds, maxfev, seed):
    recorder = Recorder(lambda x: abs(x).max())
    result = run(name, recorder, bounds, maxfev=maxfev, rng=seed)
    low, high = np.transpose(bounds)
    assert ((low <= recorder.points) & (recorder.points <= high)).all()
    assert result.nfev == len(recorder.points) == (1 if (low == high).all() else maxfev)
    assert result.fun == min(recorder.costs) == recorder.function(result.x)


def test_fixed_and_integer_variables(method):
    recorder = Recorder()
    bounds = [(-2.5, 2.9), (0.7, 0.7), (-5, 5)]
    result = run(method, recorder, bounds, integrality=[True, False, False])
    first, fixed, _ = np.transpose(recorder.points)
    assert set(first) == {-2, -1, 0, 1, 2}
    assert set(fixed) == {0.7}
    assert bowl(result.x) == result.fun


def test_x0_comes_first_and_is_never_lost(method):
    starts = [[0.1, 0.2, 0.3], [1.5, -2, 1.5]]
    recorder = Recorder()
    assert run(method, recorder, x0=starts).fun == 0
    np.testing.assert_array_equal(recorder.points[:2], starts)
    assert run(method, x0=starts[0], maxfev=1).x.tolist() == starts[0]


def test_one_seed_gives_one_run_however_it_is_evaluated(method):
    options = {"maxfev": 333, "target": 0.01, "rng": 0, "history": True}
    serial = run(method, **options)
    with ThreadPoolExecutor(2) as threads:
        others = [
            run(method, vectorized=True, **options),
            run(method, workers=map, **options),
            run(method, workers=threads, **options),
            run(method, callback=lambda x: False, **options),
            finish(cqdds.Optimizer(BOX, method, **options)),
        ]
    for other in others:
        assert bits(other) == bits(serial)
        assert other.history.tobytes() == serial.history.tobytes()


def test_forms_of_seed_and_bounds():
    expected = bits(run("adaptive", rng=7))
    assert bits(run("adaptive", rng=None, seed=7)) == expected
    assert bits(run("adaptive", rng=np.random.SeedSequence(7))) == expected
    assert bits(run("adaptive", rng=np.random.default_rng(7))) == expected
    assert bits(run("adaptive", rng=7, bounds=np.array(BOX))) == expected
    assert bits(run("adaptive", rng=7, bounds=optimize.Bounds([-5] * 3, 5))) == expected
    assert (
        bits(run("adaptive", lambda x, a, b: bowl(x) + a - b, args=(0, 0), rng=7))
        == expected
    )
    firsts = [run("adaptive", rng=seed, history=True).history.x[0] for seed in (7, 8)]
    assert (firsts[0] != firsts[1]).all()


def test_global_random_state_is_left_alone(method):
    runs = []
    for _ in range(2):
        np.random.seed(0)
        before = (
            np.random.get_state()[1].tobytes(),
            np.random.get_state()[2],
            random.getstate(),
        )
        run(method, recorder := Recorder(), rng=None)
        runs.append(recorder.costs)
        assert (
            np.random.get_state()[1].tobytes(),
            np.random.get_state()[2],
            random.getstate(),
        ) == before
    assert runs[0] != runs[1]


def test_threads_and_nested_runs_do_not_disturb_each_other(method):
    noisy = cqdds.benchmarks.get("F7", dim=5)

    def compiled_run(_):
        return bits(run(method, noisy, None, maxfev=5000))

    with ThreadPoolExecutor(3) as threads:
        assert set(threads.map(compiled_run, range(3))) == {compiled_run(0)}
    nested = run(method, lambda x: bowl(x) + 0 * run(method, maxfev=2).fun, maxfev=120)
    assert bits(nested) == bits(run(method, maxfev=120))


def test_arrays_may_be_changed_or_kept(method):
    kept = []

    def vandal(x):
        cost = bowl(x)
        x[:] = len(kept)
        kept.append(x)
        return cost

    def callback(x):
        x[:] = np.nan

    for options in ({}, {"vectorized": True}, {"workers": map}):
        kept.clear()
        assert bits(run(method, vandal, callback=callback, **options)) == bits(
            run(method)
        )
        assert all((x == index).all() for index, x in enumerate(kept))


@pytest.mark.parametrize(
    "deform",
    [
        lambda x: x.resize(1, refcheck=False),
        lambda x: x.resize((3, 1), refcheck=False),
        lambda x: x.setflags(write=False),
    ],
)
def test_a_deformed_array_is_not_used_again(deform):
    def objective(x):
        assert (x.shape, x.flags.writeable) == ((3,), True)
        cost = bowl(x)
        deform(x)
        return cost

    assert bits(run("cqdds", objective)) == bits(run("cqdds"))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_nan_and_infinity_are_never_the_best(method, bad):
    result = run(method, lambda x: bad if x[0] > 0 else bowl(x), history=True)
    assert result.success
    assert result.x[0] <= 0
    assert np.isfinite(result.history.fun).all()
    hopeless = run(method, lambda x: bad)
    assert (hopeless.success, hopeless.fun, hopeless.nfev) == (False, np.inf, 400)
    assert "No finite value" in hopeless.message


def test_minus_infinity_ends_the_run(method):
    result = run(method, lambda x: -np.inf)
    assert (result.success, result.fun, result.status) == (False, -np.inf, 5)


@pytest.mark.parametrize(
    "cost",
    [
        2,
        np.float32(2),
        np.int8(2),
        np.array(2.0),
        np.array([[2]]),
        [2],
        Fraction(2),
        Decimal(2),
    ],
    ids=repr,
)
def test_any_real_scalar_is_a_cost(cost):
    assert run("random", lambda x: cost, maxfev=2).fun == 2


@pytest.mark.parametrize(
    "cost", [None, "2", 2j, [1, 2], [], {}, np.array([1j])], ids=repr
)
@pytest.mark.parametrize("workers", [1, map])
def test_anything_else_is_shown_with_its_point(cost, workers):
    with pytest.raises(TypeError) as caught:
        run("adaptive", lambda x: cost, x0=[0.125, 1, 2], workers=workers)
    assert repr(cost) in str(caught.value)
    assert "0.125" in str(caught.value)


def test_vectorised_shapes():
    shapes = []
    run("sca", lambda x: shapes.append(x.shape) or bowl(x), vectorized=True, maxfev=120)
    assert shapes == [(3, 50), (3, 50), (3, 20)]
    with pytest.raises(ValueError, match=r"expected 50 costs.* shape \(3,\)"):
        run("sca", lambda x: x.sum(axis=1), vectorized=True)


@pytest.mark.parametrize(
    "error", [ValueError("no"), StopIteration(), KeyboardInterrupt()], ids=repr
)
@pytest.mark.parametrize("workers", [1, map])
def test_the_objectives_exception_keeps_the_best_point(method, error, workers):
    def failing(x):
        if len(recorder.costs) == 127:
            raise error
        return recorder(x)

    recorder = Recorder()
    with pytest.raises(type(error)) as caught:
        run(method, failing, workers=workers)
    result = caught.value.cqdds_result
    assert caught.value is error
    assert (result.fun, result.nfev, result.success) == (min(recorder.costs), 127, False)


def test_history_holds_each_improvement(method):
    recorder = Recorder()
    history = run(method, recorder, history=True).history
    record = np.minimum.accumulate(recorder.costs)
    improved = np.flatnonzero(np.diff(record, prepend=np.inf))
    np.testing.assert_array_equal(history.nfev, improved + 1)
    np.testing.assert_array_equal(history.fun, record[improved])
    np.testing.assert_array_equal(history.x, np.array(recorder.points)[improved])
    assert "history" not in run(method)


def test_as_a_scipy_method():
    options = {"maxfev": 2000, "rng": 0, "disp": True}
    result = optimize.minimize(
        bowl,
        [0, 0, 0],
        bounds=optimize.Bounds(-5, 5),
        method=cqdds.scipy_method,
        tol=1e-3,
        options=options,
    )
    assert bits(result) == bits(run("adaptive", x0=[0, 0, 0], maxfev=2000))
    # A start outside the bounds is moved in, as basinhopping's steps need.
    result = optimize.minimize(
        bowl,
        [9, 0, 0],
        bounds=[(0, 1), (None, 0), (0, None)],
        method=cqdds.scipy_method,
        options=options,
    )
    np.testing.assert_allclose(result.x, [1, -23 / 12, 1], atol=1e-6)


def test_progress_bar(capsys):
    run("adaptive", progress=True)
    assert "400/400" in capsys.readouterr().err


def test_importing_and_running_leave_no_trace(tmp_path):
    code = """
        import logging, sys, warnings
        import cqdds
        assert not {"scipy", "matplotlib", "tqdm", "loky"} & set(sys.modules)
        cqdds.minimize(lambda x: x @ x, [(-1, 2)] * 2)
        assert not logging.root.handlers and logging.root.level == logging.WARNING
    """
    assert run_python(code, cwd=tmp_path) == ""
    assert not list(tmp_path.iterdir())
