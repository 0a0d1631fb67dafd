import shutil
import signal
import sqlite3
from contextlib import closing

import pytest
from helpers import BOX, TESTS, bowl, start_python, wait_until

import cqdds
from cqdds._study.cell import Cell


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.sqlite"


@pytest.fixture
def ran(monkeypatch):
    """The trials that were run in this process."""
    seen, run = [], Cell.run
    monkeypatch.setattr(
        Cell, "run", lambda cell, n: seen.append((cell.method, n)) or run(cell, n)
    )
    return seen


def study(store, **options):
    defaults = {
        "problems": {"bowl": (bowl, BOX)},
        "methods": ["pso"],
        "trials": 2,
        "maxfev": 60,
    }
    return cqdds.study(**defaults | options, store=store, workers=1, progress=False)


def test_only_what_is_missing_runs(path, ran):
    study(path)
    ran.clear()
    grown = study(path, methods=["sca", "pso"], trials=3)
    assert ran == [("sca", 0), ("sca", 1), ("sca", 2), ("pso", 2)]
    assert grown.trials == study(None, methods=["sca", "pso"], trials=3).trials
    assert set(cqdds.Results.load(path).trials) == set(grown.trials)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"methods": {"pso": cqdds.PSO(agents=9)}}, "method 'pso' differs in agents"),
        ({"methods": {"pso": lambda *arguments: None}}, "method 'pso' differs"),
        (
            {"problems": {"bowl": (bowl, [(0, 1)] * 3)}},
            "problem 'bowl' differs in bounds",
        ),
        ({"problems": {"bowl": (lambda x: 2 * bowl(x), BOX)}}, "differs in its results"),
        ({"maxfev": 61}, "differs in maxfev"),
        ({"rng": 1}, "differs in rng"),
    ],
)
def test_other_settings_under_the_same_name_are_refused(path, change, message):
    study(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        study(path, **change)
    assert path.read_bytes() == before


def test_failures_are_stored_and_tried_again(path):
    with pytest.warns(RuntimeWarning, match="2 of 2"):
        study(path, problems={"bowl": (lambda x: 1 / 0, BOX)})
    assert "ZeroDivisionError" in cqdds.Results.load(path).failures[0].error
    assert study(path).trials == study(None).trials


def test_names_stay_text(path):
    name = "x'); DROP TABLE trials; --"
    study(path, methods={name: "pso"})
    assert cqdds.Results.load(path).methods == (name,)


@pytest.mark.parametrize("how", ["SIGINT", "SIGKILL"])
def test_an_interrupted_study_resumes(path, ran, how):
    if not hasattr(signal, "SIGKILL"):
        pytest.skip("sends signals")
    code = """
        import signal, sys, time
        import cqdds
        from helpers import BOX, bowl
        signal.signal(signal.SIGINT, signal.default_int_handler)
        slow = {"bowl": (lambda x: time.sleep(0.002) or bowl(x), BOX)}
        cqdds.study(slow, "pso", 100, 60, workers=2, store=sys.argv[1], progress=False)
    """

    def stored():
        try:
            return len(cqdds.Results.load(path).trials)
        except (OSError, ValueError):
            return 0

    with start_python(code, path) as process:
        wait_until(lambda: stored() >= 2)
        process.send_signal(getattr(signal, how))
        process.communicate()
    kept = stored()
    resumed = study(path, trials=100)
    # One more, to check that the function without its sleep is still the same.
    assert len(ran) == 100 - kept + 1 < 100
    assert resumed.trials == study(None, trials=100).trials


def test_other_files_are_refused_and_left_alone(path):
    path.write_text("my notes, which are long enough to be mistaken for nothing else")
    with pytest.raises(ValueError, match="not a cqdds study"):
        study(path)
    assert path.read_text().startswith("my notes")
    path.unlink()
    study(path)
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 2")
    with pytest.raises(ValueError, match=r"version 2.*upgrade"):
        study(path)


def test_version_1_still_opens_and_grows(path, ran):
    shutil.copy(TESTS / "samples" / "study-v1.sqlite", path)
    saved = cqdds.Results.load(path)
    assert (saved.functions, saved.methods) == (
        ("F16", "bowl"),
        ("adaptive", "cqdds", "pso"),
    )
    assert len(saved.trials) == 12
    assert all(bowl(t.x) == t.cost and t.nfev == 60 for t in saved.trials[6:])
    problems = {"F16": "F16", "bowl": (bowl, BOX)}
    grown = study(path, problems=problems, methods=saved.methods, trials=3)
    assert set(saved.trials) < set(grown.trials)
    assert sum(number == 2 for _, number in ran) == 6
