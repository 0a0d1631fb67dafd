import copy
import itertools
import pickle
import sys

import numpy as np
import pytest
from helpers import BOX, bits, bowl, finish
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint
from stored_runs import Noisy, disc, limits

import cqdds
from cqdds import Optimizer, ReturnedConstraint


def test_wrong_use_is_an_error_and_loses_nothing(method):
    optimizer = Optimizer(BOX, method, maxfev=300, rng=0)
    assert (optimizer.result.nfev, optimizer.result.success) == (0, False)
    with pytest.raises(RuntimeError, match="before ask"):
        optimizer.tell([1.0])
    points = optimizer.ask()
    costs = [bowl(x) for x in points]
    with pytest.raises(ValueError, match=f"expected {len(points)} costs"):
        optimizer.tell(costs[1:])
    with pytest.raises(TypeError, match="got None"):
        optimizer.tell([*costs[1:], None])
    assert (optimizer.ask() == points).all()
    optimizer.ask()[:] = 99
    optimizer.tell(costs)
    with pytest.raises(RuntimeError, match="before ask"):
        optimizer.tell(costs)

    expected = cqdds.minimize(bowl, BOX, method=method, maxfev=300, rng=0)
    assert bits(finish(optimizer)) == bits(expected)
    with pytest.raises(RuntimeError, match="has ended"):
        optimizer.ask()
    assert bits(optimizer.result) == bits(expected)


def test_maxtime():
    assert finish(Optimizer(BOX, maxtime=1e-9)).status == 6


def tell(optimizer, points):
    optimizer.tell([bowl(x) for x in points], points=points)


@pytest.mark.parametrize(
    "options",
    [
        {"x0": [[1, 2, 3], [0, 0, 0]], "f0": [50.25, 11.25]},
        {"noisy": True},
        {"batch": 7},
        {"asynchronous": True},
        {"constraints": limits()},
    ],
    ids=lambda options: next(iter(options)),
)
def test_it_is_the_run_that_minimize_makes(options):
    result = finish(Optimizer(BOX, maxfev=300, rng=0, **options), Noisy(bowl))
    expected = cqdds.minimize(Noisy(bowl), BOX, maxfev=300, rng=0, **options)
    assert bits(result) == bits(expected)
    assert result.get("fun_error") == expected.get("fun_error")


def test_a_start_that_breaks_a_linear_constraint_is_not_moved():
    optimizer = Optimizer(BOX, x0=[4, 4, 0], constraints=limits()[0], rng=0)
    assert optimizer.ask()[0].tolist() == [4, 4, 0]


def test_a_batch_may_be_told_in_pieces(method):
    optimizer = Optimizer(BOX, method, maxfev=200, rng=0)
    while not optimizer.done:
        points = optimizer.ask()
        tell(optimizer, points[:0:-1])
        assert optimizer.pending.tolist() == points[:1].tolist()
        optimizer.tell(bowl(points[0]), points=points[0])
    expected = cqdds.minimize(bowl, BOX, method=method, maxfev=200, rng=0)
    assert bits(optimizer.result) == bits(expected)


def test_returned_constraint():
    options = {"maxfev": 300, "rng": 0, "constraints": [ReturnedConstraint(ub=[1, 2])]}
    options["constraints"].append(NonlinearConstraint(disc, 0, 4))
    optimizer = Optimizer(BOX, batch=4, **options)
    while not optimizer.done:
        points = optimizer.ask()
        costs, values = [bowl(x) for x in points], points[:, :2]
        if optimizer.result.nfev < 8:
            wrongs = [None, values.T, points, [*values[:3], [1]], [*values[:3], None]]
            for wrong in wrongs:
                with pytest.raises(ValueError, match="values"):
                    optimizer.tell(costs, wrong)
        optimizer.tell(costs, values)
    expected = cqdds.minimize(lambda x: (bowl(x), x[:2]), BOX, batch=4, **options)
    assert bits(optimizer.result) == bits(expected)


def test_the_forms_of_values():
    volume = ReturnedConstraint(lb=1)
    optimizer = Optimizer(BOX, constraints=volume, asynchronous=True, rng=0)
    a, b, c, d, e = optimizer.ask(5)
    optimizer.tell(np.nan, points=a)
    optimizer = copy.copy(optimizer)
    optimizer.tell([np.inf, 3], [None, 1], points=[b, c])
    optimizer.tell(2, 0.5, points=d)
    optimizer.tell([1], [np.nan], points=[e])
    assert (optimizer.result.fun, optimizer.result.nfev) == (3, 5)
    optimizer = Optimizer(BOX, rng=0)
    points = optimizer.ask()
    with pytest.raises(ValueError, match="need a ReturnedConstraint"):
        optimizer.tell([bowl(x) for x in points], points)


def pickled(optimizer):
    return pickle.loads(pickle.dumps(optimizer))


@given(
    st.sampled_from(
        [{}, {"noisy": True}, {"integrality": True}, {"constraints": limits()}]
    ),
    st.lists(st.integers(0, 9), min_size=2, max_size=30),
    st.randoms(use_true_random=True),
)
def test_any_number_in_any_order_and_copies_agree(options, counts, random):
    optimizer = Optimizer(BOX, maxfev=90, rng=0, asynchronous=True, **options)
    twin, out, costs = pickled(optimizer), [], []
    for count in [*counts, 90]:
        if optimizer.done:
            break
        points = optimizer.ask(count)
        assert points.tolist() == twin.ask(count).tolist()
        assert len(points) == min(count, 90 - len(costs) - len(out))
        out += points.tolist()
        random.shuffle(out)
        size = len(out) if count == 90 else random.randint(0, len(out))
        back, out = out[:size], out[size:]
        twin = pickled(twin) if count == 5 else twin
        tell(optimizer, back), tell(twin, back)
        costs += map(bowl, back)
        assert sorted(twin.pending.tolist()) == sorted(out)
    assert bits(optimizer.result) == bits(twin.result)
    assert (optimizer.done, optimizer.result.nfev) == (True, 90)
    assert options or optimizer.result.fun == min(costs)


def test_with_the_whole_budget_out_it_waits():
    optimizer = Optimizer(BOX, maxfev=5, rng=0, asynchronous=True)
    points = optimizer.ask(8)
    assert (len(points), optimizer.ask(3).shape, optimizer.done) == (5, (0, 3), False)
    tell(optimizer, points)
    assert optimizer.done


@pytest.mark.parametrize(("high", "size"), [(0, 1), (2, 9)])
def test_a_small_grid_is_handed_out_once(high, size):
    optimizer = Optimizer([(0, high)] * 2, integrality=True, asynchronous=True, rng=0)
    points = optimizer.ask(20)
    assert (len(np.unique(points, axis=0)), len(points)) == (size, size)
    assert not len(optimizer.ask())
    optimizer.tell(points.sum(axis=1))
    assert (optimizer.done, optimizer.result.fun) == (True, 0)


def test_equal_points_are_told_once_each():
    optimizer = Optimizer(BOX, x0=[[0, 1, 2]] * 2, rng=0, asynchronous=True)
    first, _ = optimizer.ask(2)
    tell(optimizer, [[-0.0, 1, 2]])
    assert len(optimizer.pending) == 1
    tell(optimizer, [first] * 2)
    assert (optimizer.result.nfev, len(optimizer.pending)) == (3, 0)


@pytest.mark.parametrize("rule", [{"target": 1e3}, {"stall": 1}, {"maxtime": 1e-9}])
def test_a_late_result_is_taken_and_the_run_stays_done(rule):
    optimizer = Optimizer(BOX, rng=0, asynchronous=True, **rule)
    late = optimizer.ask(1)
    while not optimizer.done:
        optimizer.tell(1, points=optimizer.ask(1))
    before = optimizer.result
    optimizer.tell([-1], points=late)
    for each in (optimizer, pickled(optimizer)):
        assert (each.done, each.result.status) == (True, before.status)
        assert (each.result.fun, each.result.nfev) == (-1, before.nfev + 1)


def test_an_asynchronous_error_changes_nothing():
    optimizer = Optimizer(BOX, rng=0, asynchronous=True)
    points = np.vstack([optimizer.ask(2), optimizer.ask(2)])
    before = optimizer.__getstate__()["_run"]
    for costs, told, message in [
        ([1] * 4, None, "which points"),
        ([1] * 4, points + 20, "outside its bounds"),
        ([1] * 3, points.T, "shape"),
        ([1] * 3, points, "expected 4 costs"),
        ([1, 2, 3, "4"], points, "one real number"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            optimizer.tell(costs, points=told)
    with pytest.raises(ValueError, match="count"):
        optimizer.ask(-1)
    assert optimizer.__getstate__()["_run"] == before
    with pytest.raises(ValueError, match="asynchronous=True"):
        Optimizer(BOX).ask(3)


def test_a_loaded_one_takes_or_hands_out_what_was_under_way(tmp_path):
    optimizer = Optimizer(BOX, maxfev=4, rng=0, asynchronous=True)
    points = optimizer.ask(4)
    optimizer.save(tmp_path / "run")
    loaded = Optimizer.load(tmp_path / "run")
    tell(loaded, points[1:2])
    assert pickled(loaded).ask(9).tolist() == points[[0, 2, 3]].tolist()
    assert finish(loaded).nfev == 4


@pytest.mark.parametrize("duplicate", [pickled, copy.deepcopy, copy.copy])
def test_a_copy_goes_its_own_way_and_the_same(method, duplicate):
    optimizer = Optimizer(BOX, method, maxfev=120, rng=0, history=True)
    twins = [duplicate(optimizer)]
    points = optimizer.ask()
    twins.append(duplicate(optimizer))
    for each in (optimizer, twins[1]):
        each.tell([bowl(x) for x in points])
    expected = finish(optimizer)
    for twin in (*twins, duplicate(optimizer)):
        assert bits(finish(twin)) == bits(expected)
        assert twin.result.history.tobytes() == expected.history.tobytes()


def test_a_deep_copy_takes_any_constraint():
    optimizer = Optimizer(
        BOX, maxfev=50, constraints={"type": "ineq", "fun": lambda x: x}
    )
    assert bits(finish(copy.deepcopy(optimizer))) == bits(finish(optimizer))


KEPT = LinearConstraint([[1, 1, 0]], ub=-1, keep_feasible=True)


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": NonlinearConstraint(disc, 0, 4, keep_feasible=True)},
        {"constraints": KEPT, "integrality": [1, 0, 0]},
        {"constraints": KEPT, "x0": [0, 0, 0]},
    ],
)
def test_it_warns_where_it_cannot_keep_feasible(options):
    with pytest.warns(RuntimeWarning, match="keep_feasible"):
        Optimizer(BOX, **options)


def test_linear_constraints_are_kept():
    optimizer = Optimizer(BOX, maxfev=400, constraints=KEPT, x0=[-1, -1, 0], rng=0)
    while not optimizer.done:
        points = optimizer.ask()
        assert (points[:, 0] + points[:, 1] <= -1).all()
        tell(optimizer, points)


@pytest.mark.parametrize("way", ["asynchronous", "batch", "loaded", "equal"])
def test_the_work_of_telling_a_point_does_not_grow_with_those_out(tmp_path, way):
    def calls(count):
        options = {"batch": count} if way == "batch" else {"asynchronous": True}
        starts = np.zeros((count, 3)) if way == "equal" else None
        optimizer = cqdds.Optimizer(BOX, x0=starts, maxfev=10**5, rng=1, **options)
        points = optimizer.ask(None if way == "batch" else count)
        if way == "loaded":
            optimizer.save(tmp_path / "run")
            optimizer = cqdds.Optimizer.load(tmp_path / "run")
        optimizer.tell([1], points=points[0])
        lines = itertools.count()

        def trace(*event):
            next(lines)
            return trace

        previous = sys.gettrace()
        sys.settrace(trace)
        try:
            for x in points[1:11]:
                optimizer.tell([bowl(x)], points=[x])
        finally:
            sys.settrace(previous)
        return next(lines)

    assert calls(400) < 1.1 * calls(40)
