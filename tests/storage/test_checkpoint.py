import shutil

import numpy as np
import pytest
from helpers import BOX, TESTS, Recorder, bits, bowl, finish, start_python, wait_until

import cqdds
from cqdds import Optimizer
from cqdds._storage import archive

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
    every = (
        3 if method in ("sca", "dfa", "alo", "woa", "fa", "random", "adaptive") else 47
    )
    result = reloading_at_every_step(
        Optimizer(BOX, method, **options), resumed, path, every
    )
    assert (bits(result), resumed.costs) == (bits(expected), straight.costs)
    assert result.history.tobytes() == expected.history.tobytes()


@pytest.mark.parametrize(
    ("name", "dim", "maxfev", "every"),
    [("F9", 2, 9000, 19), ("F22", 4, 12_000, 23), ("F10", 101, 2500, 29)],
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
    # `failures` has changed, so each resumption checks one stored cost.
    assert len(recorder.costs) == 600 + 2


def test_a_function_that_counts_its_calls_is_still_the_same(path):
    calls, log = 0, []

    def counting(x):
        nonlocal calls
        calls += 1
        log.append(x)
        return bowl(x)

    for callback in (lambda x: True, None, None):
        cqdds.minimize(counting, BOX, checkpoint=path, callback=callback, **OPTIONS)
    assert calls == len(log) == 600


def test_a_noisy_benchmark_resumes_its_noise(path):
    noisy = cqdds.benchmarks.get("F7", dim=3)
    cqdds.minimize(noisy, checkpoint=path, callback=lambda x: True, **OPTIONS)
    assert bits(cqdds.minimize(noisy, checkpoint=path, **OPTIONS)) == bits(
        cqdds.minimize(noisy, **OPTIONS)
    )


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
    ("change", "message"),
    [
        ({"bounds": [(-5, 6)] * 3}, "differs in bounds"),
        ({"method": "pso"}, "differs in method"),
        ({"maxfev": 601}, "differs in maxfev"),
        ({"rng": 1}, "differs in rng"),
        ({"integrality": True}, "differs in integrality"),
        ({"fun": lambda x: bowl(x) + 1}, "this objective gives"),
    ],
)
def test_another_problem_is_refused(path, change, message):
    problem = {"fun": bowl, "bounds": BOX, "checkpoint": path, **OPTIONS}
    cqdds.minimize(**problem)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        cqdds.minimize(**problem | change)
    assert path.read_bytes() == before


def test_other_data_in_args_is_another_problem(path):
    def distance(x, goal):
        return np.sum((x - goal) ** 2)

    cqdds.minimize(distance, BOX, args=(np.ones(3),), checkpoint=path, **OPTIONS)
    with pytest.raises(ValueError, match="another problem"):
        cqdds.minimize(distance, BOX, args=(np.zeros(3),), checkpoint=path, **OPTIONS)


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
    archive.write(path, {"version": 2}, {})
    with pytest.raises(ValueError, match=r"version 2.*upgrade"):
        Optimizer.load(path)


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    optimizer = Optimizer(BOX, **OPTIONS)
    optimizer.save(path)
    before = path.read_bytes()
    finish(optimizer)

    def disk_full(descriptor):
        raise OSError("disk full")

    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(OSError, match="disk full"):
        optimizer.save(path)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [before]


def test_version_1_still_opens(method, tmp_path):
    """Each sample stopped part of the way through 2,000 evaluations of `bowl`."""
    shutil.unpack_archive(TESTS / "samples" / "checkpoints-v1.zip", tmp_path)
    optimizer = Optimizer.load(tmp_path / method)
    saved = optimizer.result
    assert saved.method == method
    assert 200 <= saved.nfev < 400
    assert saved.fun == bowl(saved.x) == saved.history.fun[-1]
    result = finish(optimizer)
    assert result.nfev == 2000
    assert result.history[: len(saved.history)].tobytes() == saved.history.tobytes()
    assert result.fun <= saved.fun
