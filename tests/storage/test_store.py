import math
import shutil
import signal
import sqlite3
import struct
import zlib
from contextlib import closing

import pytest
from helpers import (
    BOX,
    TESTS,
    Recorder,
    bowl,
    endless,
    run_python,
    start_python,
    wait_until,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

import cqdds
from cqdds._storage import store_format
from cqdds._storage.store import open_store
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
        with pytest.raises(OSError, match=r"study\.sqlite is in use by another process"):
            study(path)
        process.send_signal(getattr(signal, how))
        process.communicate()
    kept = stored()
    resumed = study(path, trials=100)
    assert len(ran) == 100 - kept < 100
    assert [file.name for file in path.parent.iterdir()] == [path.name]
    assert resumed.trials == study(None, trials=100).trials


def test_other_files_are_refused_and_left_alone(path):
    path.write_text("my notes, which are long enough to be mistaken for nothing else")
    with pytest.raises(ValueError, match="not a cqdds study"):
        study(path)
    assert path.read_text().startswith("my notes")
    path.unlink()
    study(path)
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 4")
    with pytest.raises(ValueError, match=r"version 4.*upgrade"):
        study(path)


@pytest.mark.filterwarnings("ignore:.*revision")
def test_version_1_still_opens_and_grows(path, ran):
    sample = TESTS / "samples" / "study-v1.sqlite"
    shutil.copy(sample, path)
    saved = cqdds.Results.load(path)
    assert (saved.functions, saved.methods) == (
        ("F16", "bowl"),
        ("adaptive", "cqdds", "pso"),
    )
    assert [t.revision for t in saved.trials] == [1] * 12
    assert all(bowl(t.x) == t.cost and t.nfev == 60 for t in saved.trials[6:])
    least = cqdds.benchmarks.get("F16").minimum
    assert [t._minimum for t in saved.trials] == [least] * 6 + [None] * 6

    recorder = Recorder()
    same = {"problems": {"F16": "F16", "bowl": (recorder, BOX)}, "methods": saved.methods}
    assert study(path, **same).trials == saved.trials
    assert (ran, len(recorder.costs)) == ([], 2)
    with pytest.raises(ValueError, match="'bowl' differs in its results"):
        study(path, problems={"bowl": (lambda x: bowl(x) + 1, BOX)})
    assert path.read_bytes() == sample.read_bytes()

    grown = study(path, **same, trials=3)
    assert set(saved.trials) < set(grown.trials)
    assert [number for _, number in ran] == [2] * 6
    assert cqdds.Results.load(path).trials == grown.trials


def version_2_study(path, fun=bowl, method=endless, limit=4, trials=2):
    rules = [LinearConstraint([1, 1, 0], -3, 3), NonlinearConstraint(sum, -9, limit)]
    fenced = cqdds.Problem(fun, BOX, minimum=-9, constraints=rules, integrality=[0, 1, 0])
    methods = {"adaptive": "adaptive", "own": method}
    problems = {"fenced": fenced, "F16": "F16"}
    return study(path, problems=problems, methods=methods, trials=trials)


@pytest.mark.filterwarnings("ignore:.*revision")
@pytest.mark.filterwarnings("ignore:.*never read objective.violation")
def test_version_2_still_opens_and_grows(path, ran):
    shutil.copy(TESTS / "samples" / "study-v2.sqlite", path)
    saved = cqdds.Results.load(path)
    assert saved.functions == ("fenced", "F16")
    assert [t.revision for t in saved.trials[:4]] == [2, 2, None, None]
    assert all(bowl(t.x) == t.cost and t._minimum == -9 for t in saved.trials[:4])
    assert version_2_study(path).trials == saved.trials[:8]
    (row,) = saved.centre_bias
    assert (ran, row["method"], row["biased"]) == ([], "random", False)
    for change in ({"fun": sum}, {"method": lambda *_: None}, {"limit": 5}):
        with pytest.raises(ValueError, match="differs in"):
            version_2_study(path, **change)
    version_2_study(path, trials=3)
    assert [number for _, number in ran] == [2] * 4


def version_3_study(path, trials=2):
    """Two studies in one store, since only a user's method takes the constraints here."""
    rules = NonlinearConstraint(sum, -9, 4)
    fenced = cqdds.Problem(
        bowl, BOX, minimum=-9, constraints=rules, integrality=[0, 1, 0]
    )
    own = study(
        path, problems={"fenced": fenced}, methods={"own": endless}, trials=trials
    )
    ours = study(path, problems="F16", methods="random", trials=trials, centre_bias=True)
    return own.trials + ours.trials


@pytest.mark.filterwarnings("ignore:.*never read objective.violation")
def test_version_3_still_opens_and_grows(path, ran):
    shutil.copy(TESTS / "samples" / "study-v3.sqlite", path)
    saved = cqdds.Results.load(path)
    assert saved.methods == ("own", "random", "broken")
    assert all(bowl(t.x) == t.cost and t._minimum == -9 for t in saved.trials[:2])
    assert [t.error for t in saved.failures] == ["ZeroDivisionError: division by zero"]
    assert saved.centre_bias[0]["verdict"].startswith("random shows no bias")
    assert (version_3_study(path), ran) == (saved.trials[:4], [])
    version_3_study(path, trials=3)
    assert ran == [("own", 2), ("random", 2)]


def rows_of(path):
    with closing(sqlite3.connect(path)) as database:
        return {
            table: database.execute(f"SELECT * FROM {table} ORDER BY rowid").fetchall()
            for table in ("definitions", "trials", "traces")
        }


def test_the_upgrade_from_version_2_adds_checksums_and_nothing_else(path):
    shutil.copy(TESTS / "samples" / "study-v2.sqlite", path)
    before = rows_of(path)
    with open_store(path, create=True) as file:
        file.add([])
    for table, rows in rows_of(path).items():
        assert rows
        assert rows == [(*row, store_format.checksum(row)) for row in before[table]]


@pytest.mark.parametrize("version", [1, 2])
def test_an_upgrade_that_fails_changes_nothing(path, monkeypatch, version):
    sample = TESTS / "samples" / f"study-v{version}.sqlite"
    shutil.copy(sample, path)
    with open_store(path, create=True) as file:
        monkeypatch.setattr(store_format, "checksum", lambda row: 1 / (len(row) == 4))
        with pytest.raises(ValueError, match="division"):
            file.add([])
    assert path.read_bytes() == sample.read_bytes()


@pytest.mark.parametrize("version", [None, 1, 2])
def test_a_changed_bit_of_a_cost_is_refused_and_can_be_mended(path, ran, version):
    if version:
        shutil.copy(TESTS / "samples" / f"study-v{version}.sqlite", path)
    options = {"problems": "F16", "methods": "sca"}
    first = study(path, **options)
    oldest = cqdds.Results.load(path).trials[0]
    whole = path.read_bytes()
    for trial in (oldest, first.trials[1]):
        cost = struct.pack(">d", trial.cost)
        path.write_bytes(whole.replace(cost, cost[:7] + bytes([cost[7] ^ 1])))
        for use in (cqdds.Results.load, lambda path: study(path, **options)):
            names = f"'{trial.function}', '{trial.method}', {trial.trial}"
            with pytest.raises(ValueError, match=f"damaged: .*{names}") as caught:
                use(path)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(str(caught.value).split('"')[1])
    ran.clear()
    assert (study(path, **options).trials, ran) == (first.trials, [("sca", 1)])


def test_the_checksum_is_as_the_format_says():
    row = "é", 12, 0.75, 3.0, None, b"\0"
    encoded = b"t2:\xc3\xa9i2:12f20:0x1.8000000000000p-1i1:3n0:b1:\0"
    assert store_format.checksum(row) == zlib.crc32(encoded)


@given(st.text(), st.floats() | st.sampled_from([-0.0, math.nan, 2.0**63]), st.binary())
def test_no_sound_row_is_taken_for_damaged(name, cost, blob):
    with closing(sqlite3.connect(":memory:")) as database:
        database.executescript(store_format.SCHEMA)
        row = name, "1e3", 0, cost, 1, 2**48 - 1, None, blob, b"", None
        store_format.write(database, "trials", row)
        (read,) = store_format.read(database, "trials")
    assert read[:4] == [name, "1e3", 0, None if math.isnan(cost) else cost]


def test_two_revisions_never_mix_in_silence(path, ran, monkeypatch):
    old = cqdds.PSO._REVISION
    study(path)
    monkeypatch.setattr(cqdds.PSO, "_REVISION", old + 1)
    with pytest.warns(RuntimeWarning, match=f"2 trials of revision {old} for 'pso'"):
        grown = study(path, trials=3)
    assert [trial.revision for trial in grown.trials] == [old, old, old + 1]
    assert len(ran) == 3
    with pytest.warns(RuntimeWarning, match="mixes revisions of 'pso'") as caught:
        cqdds.Results.load(path)
    assert caught[0].filename == __file__


def test_a_setting_newer_than_the_store_had_its_default(path):
    study(path)
    with open_store(path, create=True) as file:
        definitions, _ = file.contents()
        del definitions["method", "pso"].settings["social"]
        file.define(definitions)
    with pytest.raises(ValueError, match="differs in social"):
        study(path, methods={"pso": cqdds.PSO(social=1)})
    assert study(path).trials == study(None).trials


def test_minima_are_stored_and_can_be_corrected(path):
    for minimum in (None, -1, 0):
        problems = [cqdds.Problem(bowl, BOX, minimum=minimum), "F18"]
        for results in (study(path, problems=problems), cqdds.Results.load(path)):
            assert [t._minimum for t in results.trials] == [minimum, minimum, 3, 3]


def test_a_full_disk_loses_nothing(path):
    pytest.importorskip("resource")
    code = """
        import resource, sys, warnings
        import cqdds
        from helpers import BOX, Recorder, bowl
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)

        def run(name, freed_at):
            def cost(x):
                if len(recorder.costs) in (150, freed_at):
                    is_full = len(recorder.costs) == 150
                    now = (100, limits[1]) if is_full else limits
                    resource.setrlimit(resource.RLIMIT_FSIZE, now)
                return bowl(x)

            recorder, store = Recorder(cost), sys.argv[1] + name
            with warnings.catch_warnings(record=True) as told:
                warnings.simplefilter("always")
                results = cqdds.study(
                    dict.fromkeys("abcde", (recorder, BOX)), "pso", 1, 60,
                    workers=1, store=store, progress=False,
                )
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            print(len(results.trials), len(cqdds.Results.load(store).trials), len(told))
            assert all(store in str(each.message) for each in told)

        run("a", None)
        run("b", 290)
    """
    assert run_python(code, path) == "5 2 2\n5 5 1\n"


def test_an_interruption_hands_over_the_finished_trials(path):
    def cost(x):
        if len(recorder.costs) == 130:
            raise KeyboardInterrupt
        return bowl(x)

    recorder = Recorder(cost)
    with pytest.raises(KeyboardInterrupt) as caught:
        study(path, problems=dict.fromkeys("abc", (recorder, BOX)), trials=1)
    finished = study(None, problems=dict.fromkeys("ab", (bowl, BOX)), trials=1)
    assert caught.value.cqdds_result.trials == finished.trials
