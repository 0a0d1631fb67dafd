import errno
import itertools
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import BOX, Recorder, bits, bowl, finish, start_python, wait_until
from stored_runs import circle, limits

import cqdds
from cqdds import Optimizer
from cqdds._base.files import write_atomically
from cqdds._methods.catalogue import METHODS
from cqdds._storage import archive, checkpoint

OPTIONS = {"maxfev": 600, "rng": 0}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.cqdds"


def reloading_at_every_step(optimizer, function, path, every=1):
    step = 0
    while not optimizer.done:
        if step % every == 0:
            optimizer.save(path)
            optimizer = Optimizer.load(path)
        costs = [function(x) for x in optimizer.ask()]
        if step % every == 0:
            optimizer.save(path)
            optimizer = Optimizer.load(path)
        optimizer.tell(costs)
        step += 1
    return optimizer.result


def test_saving_changes_nothing(method, path):
    options = {"x0": [0, 1, 2], "integrality": [0, 0, 1], "history": True, **OPTIONS}
    straight, resumed = Recorder(), Recorder()
    expected = finish(Optimizer(BOX, method, **options), straight)
    is_by_round = method in ("sca", "dfa", "alo", "woa", "fa", "random")
    every = 3 if is_by_round else 11 if method == "adaptive" else 47
    result = reloading_at_every_step(
        Optimizer(BOX, method, **options), resumed, path, every
    )
    assert (bits(result), resumed.costs) == (bits(expected), straight.costs)
    assert result.history.tobytes() == expected.history.tobytes()


@pytest.mark.parametrize(
    ("name", "dim", "maxfev", "every"),
    [("F9", 2, 5000, 29), ("F22", 4, 7000, 37), ("F10", 101, 2500, 29)],
)
def test_saving_in_every_phase_of_the_adaptive_method(path, name, dim, maxfev, every):
    function = cqdds.benchmarks.get(name, dim, shift=1)
    straight, resumed = Recorder(function), Recorder(function)
    finish(Optimizer(function.bounds, maxfev=maxfev, rng=0), straight)
    reloading_at_every_step(
        Optimizer(function.bounds, maxfev=maxfev, rng=0), resumed, path, every
    )
    assert resumed.costs == straight.costs


def test_resuming_after_an_exception_repeats_nothing(method, path):
    recorder, failures = Recorder(), [77, 123]

    def flaky(x):
        if failures and len(recorder.costs) == failures[0]:
            raise OSError(failures.pop(0))
        return recorder(x)

    for _ in range(2):
        with pytest.raises(OSError, match=r"\d"):
            cqdds.minimize(flaky, BOX, method=method, checkpoint=path, **OPTIONS)
    result = cqdds.minimize(flaky, BOX, method=method, checkpoint=path, maxfev=600)
    assert bits(result) == bits(cqdds.minimize(bowl, BOX, method=method, **OPTIONS))
    # Each resumption checks one stored cost.
    assert len(recorder.costs) == 600 + 2


def test_a_killed_run_ends_with_the_same_bits(path):
    code = """
        import sys, time
        import cqdds
        from helpers import BOX, bowl
        slow = lambda x: time.sleep(0.02) or bowl(x)
        cqdds.minimize(slow, BOX, maxfev=600, rng=0, checkpoint=sys.argv[1])
    """
    done = 0
    for _ in range(2):
        with start_python(code, path) as process:
            wait_until(
                lambda n=done: path.exists() and Optimizer.load(path).result.nfev > n
            )
            process.kill()
        done = Optimizer.load(path).result.nfev
    assert 0 < done < 600
    result = cqdds.minimize(bowl, BOX, checkpoint=path, **OPTIONS)
    assert bits(result) == bits(cqdds.minimize(bowl, BOX, **OPTIONS))


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b[:-1],
        lambda b: b[:500] + b"!" + b[501:],
        lambda b: b"my notes",
    ],
    ids=["empty", "cut", "changed", "other"],
)
def test_a_damaged_file_is_refused_and_left_alone(path, damage):
    Optimizer(BOX, **OPTIONS).save(path)
    content = damage(path.read_bytes())
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        cqdds.minimize(bowl, BOX, checkpoint=path, **OPTIONS)
    assert path.read_bytes() == content


def test_a_later_version_is_refused(path):
    path.write_bytes(archive.pack({"version": 99}, {}))
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        Optimizer.load(path)


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    optimizer = Optimizer(BOX, **OPTIONS)
    optimizer.save(path)
    before = path.read_bytes()
    finish(optimizer)
    fails_to_save(monkeypatch)
    with pytest.raises(OSError, match="No space"):
        optimizer.save(path)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [before]


def fails_to_save(monkeypatch):
    def disk_full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", disk_full)


@pytest.mark.parametrize("is_midway", [True, False])
def test_the_result_outlives_a_failed_save(path, monkeypatch, is_midway):
    def filling(x):
        fails_to_save(monkeypatch)
        return bowl(x)

    # A clock that stands still, or by which each save is due.
    ticks = (is_midway * 100.0**n for n in itertools.count())
    monkeypatch.setattr(checkpoint, "time", SimpleNamespace(monotonic=ticks.__next__))
    with pytest.raises(OSError, match=r"run\.cqdds: No space") as caught:
        cqdds.minimize(filling, BOX, checkpoint=path, callback=lambda x: None, **OPTIONS)
    result = caught.value.cqdds_result
    assert result.fun == bowl(result.x)
    assert (result.nfev < 600) == is_midway


def test_a_failed_save_does_not_hide_the_first_error(path, monkeypatch):
    def failing(x):
        fails_to_save(monkeypatch)
        raise KeyError("mesh")

    with pytest.raises(KeyError, match="not up to date"):
        cqdds.minimize(failing, BOX, checkpoint=path, **OPTIONS)


def test_a_file_in_use_can_be_read_but_not_written(path):
    def intrude(x):
        with pytest.raises(OSError, match=r"run\.cqdds is in use"):
            cqdds.minimize(bowl, BOX, checkpoint=path, **OPTIONS)
        with pytest.raises(OSError, match="in use"):
            Optimizer(BOX).save(path)
        return not Optimizer.load(path).done

    stopped = cqdds.minimize(bowl, BOX, checkpoint=path, callback=intrude, **OPTIONS)
    assert stopped.status == 99
    assert cqdds.minimize(bowl, BOX, checkpoint=path, **OPTIONS).nfev == 600
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_the_file_stays_where_and_what_it_was(in_tmp_path, path):
    Optimizer(BOX, **OPTIONS).save(path)
    path.chmod(0o600)
    (link := in_tmp_path / "link").symlink_to(path)
    (folder := in_tmp_path / "case").mkdir()
    cqdds.minimize(
        lambda x: os.chdir(folder) or bowl(x), BOX, checkpoint="link", **OPTIONS
    )
    assert (link.is_symlink(), path.stat().st_mode & 0o777) == (True, 0o600)
    assert Optimizer.load(path).result.nfev == 600


@pytest.mark.parametrize("first", [1, 70, 301])
def test_more_budget_pays_only_for_the_rest(method, path, first):
    shared, recorder = {"method": method, "rng": 0, "checkpoint": path}, Recorder()
    early = cqdds.minimize(bowl, BOX, maxfev=first, **shared)
    result = cqdds.minimize(recorder, BOX, maxfev=600, **shared)
    assert (result.nfev, len(recorder.costs)) == (600, 1 + 600 - first)
    assert result.fun == min(recorder.costs) <= early.fun
    # The others spread a schedule over their budget.
    if method in ("random", "pso", "pso-damped"):
        assert bits(result) == bits(cqdds.minimize(bowl, BOX, method=method, **OPTIONS))


@pytest.mark.parametrize(
    ("before", "after", "status"),
    [
        ({"maxiter": 3}, {"maxiter": 6}, 2),
        ({"maxfev": 20}, {"maxiter": 6}, 2),
        ({"target": 30}, {"target": 1e-3}, 3),
        ({"stall": 1}, {"stall": 3}, 4),
        ({"maxfev": 20}, {}, 0),
        ({"maxtime": 1e-9}, {"maxfev": 99}, 1),
    ],
)
def test_stop_rules_may_be_eased(path, before, after, status):
    first = cqdds.minimize(bowl, BOX, rng=0, checkpoint=path, **before)
    recorder = Recorder()
    result = cqdds.minimize(recorder, BOX, checkpoint=path, **after)
    assert result.status == status
    assert len(recorder.costs) - 1 == result.nfev - first.nfev > 0


def test_a_converged_run_goes_on_only_under_a_budget(path):
    first = cqdds.minimize(bowl, BOX, rng=0, checkpoint=path)
    assert bits(cqdds.minimize(bowl, BOX, checkpoint=path)) == bits(first)
    more = cqdds.minimize(bowl, BOX, checkpoint=path, maxfev=first.nfev + 50)
    assert (first.status, more.nfev) == (0, first.nfev + 50)


def test_a_target_that_is_met_already_costs_nothing(path):
    first = cqdds.minimize(bowl, BOX, checkpoint=path, callback=lambda x: True, **OPTIONS)
    result = cqdds.minimize(bowl, BOX, checkpoint=path, target=first.fun, **OPTIONS)
    assert (result.nfev, result.status) == (first.nfev, 3)


def test_history_is_never_lost_nor_made_up(path):
    shared = {"fun": bowl, "bounds": BOX, "rng": 0, "checkpoint": path}
    first = cqdds.minimize(maxfev=5, **shared)
    with pytest.warns(RuntimeWarning, match="kept no history"):
        second = cqdds.minimize(maxfev=15, history=True, **shared)
    assert (second.history.nfev[0], second.history.fun[0]) == (5, first.fun)
    cqdds.minimize(maxfev=30, **shared)
    history = cqdds.minimize(maxfev=30, history=True, **shared).history
    assert history[: len(second.history)].tobytes() == second.history.tobytes()


KINDS = {
    "constrained": {"constraints": limits()},
    "equality": {"constraints": circle()},
    "integers": {"integrality": True},
    "noisy": {"noisy": True},
    "batch": {"batch": 7, "x0": [[1, 2, 3], [0, 0, 0]], "f0": [50.25, 11.25]},
    "asynchronous": {"asynchronous": True},
    "returned": {"constraints": cqdds.ReturnedConstraint(ub=[1, 2])},
}


def interrupted(function, calls):
    counter = itertools.count()

    def wrapped(x):
        if next(counter) == calls:
            raise InterruptedError
        return function(x)

    return wrapped


def objective_of(kind):
    return (lambda x: (bowl(x), x[:2] * x[1:])) if kind == "returned" else bowl


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_run_resumes_bit_for_bit(path, kind):
    function, options = objective_of(kind), KINDS[kind] | OPTIONS
    for calls in (0, 2, 33, 150):
        with pytest.raises(InterruptedError):
            cqdds.minimize(interrupted(function, calls), BOX, checkpoint=path, **options)
    result = cqdds.minimize(function, BOX, checkpoint=path, **options)
    expected = cqdds.minimize(function, BOX, **options)
    assert (bits(result), result.xl.tolist()) == (bits(expected), expected.xl.tolist())


def test_results_that_came_early_are_not_paid_for_again(path):
    x0, recorder = np.linspace([-4] * 3, [4] * 3, 4), Recorder()
    is_over = threading.Event()

    def first_is_slow(x):
        return is_over.wait(60) if x[0] == -4 else bowl(x)

    def stop_once_they_are_in(self):
        if len(self._run.early) == 3:
            raise KeyboardInterrupt

    options = {"x0": x0, "batch": 4, **OPTIONS}
    with ThreadPoolExecutor(4) as pool, pytest.MonkeyPatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "_save_if_due", stop_once_they_are_in)
        with pytest.raises(KeyboardInterrupt):
            cqdds.minimize(first_is_slow, BOX, workers=pool, checkpoint=path, **options)
        is_over.set()
    assert Optimizer.load(path).result.nfev == 3
    result = cqdds.minimize(recorder, BOX, checkpoint=path, **options)
    assert bits(result) == bits(cqdds.minimize(bowl, BOX, **options))
    assert len(recorder.costs) == 1 + 600 - 3


def next_revision(monkeypatch, settings=cqdds.Adaptive):
    monkeypatch.setattr(settings, "_REVISION", settings._REVISION + 1)


@pytest.mark.parametrize("kind", KINDS)
def test_another_revision_goes_on_from_the_record(path, monkeypatch, kind):
    function = objective_of(kind)
    options = KINDS[kind] | OPTIONS | {"checkpoint": path, "history": True}
    with pytest.raises(InterruptedError) as caught:
        cqdds.minimize(interrupted(function, 101), BOX, **options)
    saved, recorder = caught.value.cqdds_result, Recorder(function)
    next_revision(monkeypatch)
    with (
        pytest.warns(RuntimeWarning, match=r"run\.cqdds is from revision") as warned,
        pytest.raises(InterruptedError),
    ):
        cqdds.minimize(interrupted(recorder, 50), BOX, **options)
    assert warned[0].filename == __file__
    result = cqdds.minimize(recorder, BOX, **options)
    assert result.nfev == 600
    assert len(recorder.costs) <= 600 - 101 + 2
    assert result.history[: len(saved.history)].tobytes() == saved.history.tobytes()
    assert result.fun <= saved.fun or saved.get("maxcv") or kind == "noisy"


@pytest.mark.parametrize(
    "options", [{}, {"batch": 5}, {"batch": 5, "asynchronous": True}]
)
def test_another_revision_keeps_points_that_are_out_or_early(path, monkeypatch, options):
    optimizer = Optimizer(BOX, constraints=limits(), **options, **OPTIONS)
    while optimizer.result.nfev < 20 or len(optimizer.pending) < 3:
        optimizer.tell([bowl(x) for x in optimizer.pending], points=optimizer.pending)
        points = optimizer.ask()
    optimizer.tell([-7.0], points=points[-1:])
    optimizer.save(path)
    next_revision(monkeypatch)
    with pytest.warns(RuntimeWarning, match="revision"):
        Optimizer.load(path, constraints=limits()).save(path)
    loaded = Optimizer.load(path, constraints=limits())
    assert bits(loaded.result) == bits(optimizer.result)
    assert loaded.pending.tolist() == points[:-1].tolist()
    loaded.tell([bowl(x) for x in points[:-1]], points=points[:-1])
    assert finish(loaded).nfev == 600


@pytest.mark.parametrize("name", ["sca", "pso"])
def test_another_revision_of_a_swarm(path, monkeypatch, name):
    optimizer = Optimizer(BOX, name, **OPTIONS)
    for _ in range(2):
        optimizer.tell([bowl(x) for x in optimizer.ask()])
    points = optimizer.ask()
    optimizer.save(path)
    next_revision(monkeypatch, type(METHODS[name]))
    with pytest.warns(RuntimeWarning, match="revision"):
        loaded = Optimizer.load(path)
    assert bits(loaded.result) == bits(optimizer.result)
    assert loaded.ask().tolist() == points.tolist()
    assert finish(loaded).nfev == 600


def test_a_finished_optimizer_can_be_given_more(path):
    optimizer, recorder = Optimizer(BOX, maxfev=25, rng=0), Recorder()
    finish(optimizer)
    optimizer.save(path)
    assert Optimizer.load(path).done
    result = finish(Optimizer.load(path, maxfev=70), recorder)
    assert (result.nfev, len(recorder.costs)) == (70, 45)


@pytest.mark.skipif(os.name != "posix", reason="needs a named pipe")
def test_a_pipe_is_written_to_and_not_replaced(path):
    os.mkfifo(path)
    with os.fdopen(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as pipe:
        write_atomically(path, b"table")
        assert (pipe.read(), path.is_fifo()) == (b"table", True)


@pytest.mark.parametrize(
    "change", [{"batch": 4}, {"asynchronous": True}, {"noisy": True}]
)
def test_another_evaluation_mode_goes_on_and_says_so(path, change):
    x0, recorder = np.linspace([-4] * 3, [4] * 3, 9), Recorder()
    options = {"bounds": BOX, "x0": x0, "checkpoint": path, "batch": 2, **OPTIONS}
    with pytest.raises(InterruptedError):
        cqdds.minimize(interrupted(bowl, 3), **options)
    with pytest.warns(RuntimeWarning, match=f"was made with {next(iter(change))}="):
        assert cqdds.minimize(recorder, **options | change).nfev == 600
    assert np.array_equal(recorder.points[1:7], x0[3:])


@pytest.mark.parametrize("action", ["replace", "open"])
def test_a_file_that_is_busy_as_on_windows_is_waited_for(path, monkeypatch, action):
    usual, answers = getattr(type(path), action), []

    def busy(self, *arguments):
        if path in (self, *arguments) and answers:
            raise answers.pop()
        return usual(self, *arguments)

    def round_trip(seconds):
        answers[:] = [PermissionError(errno.EACCES, "Access is denied")] * 2
        monkeypatch.setattr("cqdds._base.files._BUSY_SECONDS", seconds)
        Optimizer(BOX).save(path)
        return Optimizer.load(path)

    monkeypatch.setattr(type(path), action, busy)
    assert not round_trip(60).done
    assert not answers
    with pytest.raises(PermissionError, match="denied"):
        round_trip(0)
