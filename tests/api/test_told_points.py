"""`Optimizer.tell` with points that were rounded, or never asked for."""

import pickle

import numpy as np
import pytest
from helpers import BOX, bits, bowl, finish
from scipy.optimize import LinearConstraint, NonlinearConstraint
from stored_runs import disc

import cqdds
from cqdds import Optimizer, ReturnedConstraint

MODES = [{}, {"batch": 4}, {"asynchronous": True}, {"asynchronous": True, "batch": 3}]
CORNER = [4.9, 4.9, 4.9]


def tell(optimizer, points):
    optimizer.tell([bowl(x) for x in points], points=points)


def pickled(optimizer):
    return pickle.loads(pickle.dumps(optimizer))


def run_rounded(optimizer, rounded, between=lambda optimizer: optimizer):
    """Return the result and the points that were run. Each ask must give a point."""
    used = []
    while not optimizer.done:
        points = rounded(optimizer.ask())
        assert len(points)
        for x in points[::-1]:
            optimizer = between(optimizer)
            tell(optimizer, [x])
            used.append(x.tolist())
    return optimizer.result, used


def test_each_method_reports_a_point_that_was_run(method):
    optimizer = Optimizer(BOX, method, maxfev=150, rng=0, history=True)
    result, used = run_rounded(optimizer, lambda points: points.round(2))
    assert result.nfev == len(used) == 150
    assert result.fun == bowl(result.x) == min(map(bowl, used))
    assert all(x in used for x in result.history.x.tolist())


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("integrality", [None, [1, 0, 0]])
def test_a_rounded_run_survives_saving_at_every_step(mode, integrality):
    def run(*between):
        optimizer = Optimizer(BOX, maxfev=40, rng=0, integrality=integrality, **mode)
        return run_rounded(optimizer, lambda points: points.round(1), *between)

    (result, used), (twin, same) = run(), run(pickled)
    assert (bits(result), used) == (bits(twin), same)
    assert (result.nfev, result.fun) == (40, min(map(bowl, used)))


@pytest.mark.parametrize("mode", [*MODES, {"method": "pso"}])
@pytest.mark.parametrize("is_reloaded", [False, True])
def test_very_coarse_rounding_still_advances_and_ends(mode, is_reloaded, tmp_path):
    def reloaded(optimizer):
        if not is_reloaded:
            return optimizer
        optimizer.save(tmp_path / "run")
        return Optimizer.load(tmp_path / "run")

    optimizer = Optimizer(BOX, maxfev=60, rng=0, **mode)
    result, used = run_rounded(optimizer, lambda x: 5 * (x / 5).round(), reloaded)
    assert result.nfev == len(used) >= 60
    assert result.fun == bowl(result.x) == min(map(bowl, used))


def test_a_repeated_extra_point_replaces_a_pending_one_only_after_another_ask():
    optimizer = Optimizer(BOX, x0=[0, 0, 0], batch=1, rng=0)
    optimizer.ask()
    tell(optimizer, [CORNER]), tell(optimizer, [CORNER])
    assert optimizer.ask().tolist() == [[0, 0, 0]]
    tell(optimizer, [CORNER])
    assert (len(optimizer.pending), optimizer.result.nfev) == (0, 3)


@pytest.mark.parametrize("mode", MODES)
def test_an_extra_point_leaves_the_pending_ones_pending(mode):
    optimizer = Optimizer(BOX, x0=[0, 0, 0], maxfev=30, rng=0, **mode)
    optimizer.tell(-1.0, points=[1, 2, 3])
    points = optimizer.ask()
    assert points[0].tolist() == [0, 0, 0]
    optimizer.tell([-2.0], points=[CORNER])
    optimizer = pickled(optimizer)
    assert optimizer.pending.tolist() == points.tolist()
    optimizer.tell([bowl(x) for x in points])
    assert optimizer.result.nfev == 2 + len(points)
    result = finish(optimizer)
    assert (result.x.tolist(), result.fun, result.nfev) == (CORNER, -2, 30)


def test_an_extra_point_keeps_x0_and_a_half_told_batch(method):
    def first_batch(extra):
        optimizer = Optimizer(BOX, method, x0=[[1, 1, 1], [2, 2, 2]], rng=0)
        optimizer.tell([1e9] * len(extra), points=extra)
        points = optimizer.ask()
        tell(optimizer, points[:1])
        optimizer.tell([1e9] * len(extra), points=extra)
        tell(optimizer, points[1:])
        return points[:2].tolist(), optimizer.result.fun

    assert first_batch([[-5, 5, -5]]) == first_batch([])


@pytest.mark.parametrize("mode", MODES)
def test_extra_points_meet_the_stopping_rules_and_late_ones_are_kept(mode):
    optimizer = Optimizer(BOX, target=0, rng=0, **mode)
    optimizer.tell(-1, points=CORNER)
    assert (optimizer.done, optimizer.result.status) == (True, 3)
    optimizer = Optimizer(BOX, x0=[0, 0, 0], maxfev=2, rng=0, **mode)
    late = optimizer.ask()[0] + 0.01
    tell(optimizer, [CORNER, [-5, 5, -5]])
    assert optimizer.done
    optimizer.tell(-1, points=late)
    result = pickled(optimizer).result
    assert (result.nfev, result.status, result.x.tolist()) == (3, 1, late.tolist())


@pytest.mark.parametrize("mode", MODES)
def test_constraints_are_judged_at_the_point_that_was_run(mode):
    constraints = [
        ReturnedConstraint(ub=1),
        NonlinearConstraint(disc, 0, 4),
        LinearConstraint([[0, 0, 1]], lb=0.04),
    ]
    optimizer = Optimizer(BOX, maxfev=80, rng=0, constraints=constraints, **mode)
    optimizer.tell([np.nan], points=[CORNER])
    optimizer.tell([-9, -9, -9], [2, 0, 0], points=[[0, 0, 1], [3, 3, 1], [0, 0, 0]])
    while not optimizer.done:
        x = optimizer.ask().round(1)
        optimizer.tell([bowl(row) for row in x], x[:, :1], points=x)
    x = optimizer.result.x
    assert (optimizer.result.fun, optimizer.result.maxcv) == (bowl(x), 0)
    assert (x[0] <= 1, disc(x) <= 4, x[2] >= 0.1) == (True, True, True)


@pytest.mark.parametrize("method_name", ["adaptive", "pso"])
def test_rounding_may_pass_a_bound(method_name, monkeypatch):
    box = [(0.04, 1), (1 / 3, 1 / 3)]
    optimizer = Optimizer(box, method_name, x0=[0.04, 1 / 3], rng=0, history=True)
    optimizer.tell(-1, points=optimizer.ask()[0].round(1))
    optimizer.tell(5, points=np.float32([1, 1 / 3]))
    assert pickled(optimizer).result.x.tolist() == [0, 0.3]
    content = pickle.dumps(optimizer)
    monkeypatch.setattr(type(optimizer._run.settings), "_REVISION", 99)
    with pytest.warns(RuntimeWarning, match="revision"):
        assert pickle.loads(content).result.x.tolist() == [0, 0.3]


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([0, 0, 5.01], r"points\[1, 2\] is 5.01, outside its bounds"),
        ([6, 0, 0], "outside its bounds"),
        ([0, np.nan, 0], "not finite"),
        ([0.5, 0, 0], "must be an integer"),
    ],
)
def test_an_impossible_point_changes_nothing(x, message):
    optimizer = Optimizer(BOX, x0=[0, 0, 0], batch=1, integrality=[1, 0, 0], rng=0)
    optimizer.ask()
    before = pickle.dumps(optimizer)
    with pytest.raises(ValueError, match=message):
        tell(optimizer, [[0, 0.01, 0], x])
    assert pickle.dumps(optimizer) == before


def test_the_nearest_pending_point_of_the_same_category_is_replaced():
    starts = [[20, 0.50], [21, 0.52], [21, 0.56]]
    optimizer = Optimizer(
        [(0, 99), (0, 1)], x0=starts, categorical=[1, 0], batch=3, rng=0
    )
    optimizer.ask()
    optimizer.tell([1, 1], points=[[22, 0.5], [21, 0.5]])
    assert optimizer.pending.tolist() == [starts[0], starts[2]]


def test_open_bounds_take_the_magnitude_as_their_scale():
    optimizer = Optimizer(x0=[1234.5, 0.004], batch=1, rng=0)
    optimizer.ask()
    optimizer.tell(1, points=[1500, 0])
    assert len(optimizer.pending) == 1
    optimizer.tell(0, points=[1200, 0])
    assert (len(optimizer.pending), optimizer.result.x.tolist()) == (0, [1200, 0])


@pytest.mark.parametrize("mode", MODES)
def test_a_grid_whose_points_are_moved_is_still_exhausted(mode):
    optimizer = cqdds.Optimizer([(0, 20)], integrality=True, rng=0, maxfev=99, **mode)
    while not optimizer.done:
        points = optimizer.ask() // 2 * 2
        assert len(points)
        optimizer.tell(abs(points[:, 0] - 7.5), points=points)
    assert (optimizer.result.status, optimizer.result.x.tolist()) == (8, [8])
