"""Any file is read or refused with a ValueError."""

import hashlib
import json
import pickle
import sqlite3
import warnings
from contextlib import closing, contextmanager

import numpy as np
import pytest
from helpers import BOX, TESTS, bowl, endless
from hypothesis import given
from hypothesis import strategies as st
from stored_runs import circle, limits

import cqdds
from cqdds._methods.catalogue import METHODS
from cqdds._storage import archive, store_format
from cqdds._storage.store import open_store

edits = st.lists(
    st.tuples(st.integers(0, 10**6), st.binary(max_size=3)), min_size=1, max_size=5
)
KINDS = {
    "constrained": {"constraints": limits()},
    "equality": {"constraints": circle()},
    "integers": {"integrality": [1, 0, 1]},
    "noisy": {"noisy": True},
    "asynchronous": {"asynchronous": True, "batch": 3},
    "surrogate": {"method": "surrogate", "categorical": [0, 0, 1]},
    "noisy surrogate": {"method": "surrogate", "noisy": True, "constraints": circle()},
}
STORES = sorted((TESTS / "samples").glob("study-v*.sqlite"))
huge_counts = st.sampled_from([2**60, 2**62])  # the largest allowed, and beyond
json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.text(max_size=4), inner, max_size=2)
    ),
    max_leaves=3,
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "file"


def advance(optimizer, steps):
    for _ in range(steps):
        if not optimizer.done:
            points = optimizer.ask()
            assert np.isfinite(points).all()
            optimizer.tell(abs(points / 2 - 0.7).max(axis=1), points=points)


def saved_run(path, name, steps):
    options = KINDS.get(name, {"method": name})
    constraints = options.get("constraints", ())
    optimizer = cqdds.Optimizer(BOX, maxfev=6000, rng=0, history=True, **options)
    advance(optimizer, steps)
    if steps % 2 and not optimizer.done:
        optimizer.ask()
    optimizer.save(path)
    header, arrays = archive.read(path)
    return header, {key: array.copy() for key, array in arrays.items()}, constraints


def resume_or_refuse(path, constraints=()):
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            optimizer = cqdds.Optimizer.load(path, constraints=constraints)
    except ValueError as error:
        return str(error) if str(path) in str(error) else ""
    advance(optimizer, 12)
    return optimizer.result.message


@given(
    st.sampled_from([*METHODS, *["adaptive", *KINDS] * 2]),
    st.integers(0, 200),
    st.data(),
)
def test_any_state_under_a_valid_checksum(path, name, steps, data):
    header, arrays, constraints = saved_run(path, name, steps)
    keys = st.sampled_from([key for key in arrays if arrays[key].size])
    for key in data.draw(st.lists(keys, min_size=1, max_size=4)):
        array = arrays[key]
        counts = st.integers(0 if array.dtype.kind == "u" else -2, 300) | huge_counts
        value = data.draw(st.floats() if array.dtype.kind == "f" else counts)
        array.flat[:: data.draw(st.integers(1, 9))] = value
    path.write_bytes(archive.pack(header, arrays))
    assert resume_or_refuse(path, constraints)


@given(st.sampled_from(["adaptive", "cqdds", "fa"]), st.data())
def test_any_header_under_a_valid_checksum(path, name, data):
    header, arrays, _ = saved_run(path, name, 3)
    parts = [header, header["method"]["fields"]]
    parts += [header[name] for name in ("method", "stop rules", "manner", "search")]
    part = data.draw(st.sampled_from(parts))
    part[data.draw(st.sampled_from(list(part)))] = data.draw(json_values)
    path.write_bytes(archive.pack(header, arrays))
    assert resume_or_refuse(path)


def test_a_deeply_nested_header(path):
    body = b"cqdds checkpoint\n" + b"[" * 200_000 + b"\n"
    path.write_bytes(body + hashlib.sha256(body).digest())
    assert "damaged" in resume_or_refuse(path)


@contextmanager
def refusal_allowed(path):
    """It must name the file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (OSError, ValueError) as error:
        if str(path) not in str(error):
            raise


def summarise_or_refuse(path):
    with refusal_allowed(path):
        results = cqdds.Results.load(path)
        return str(results.summary()) and str(results.compare()) and str(results.ranks())
    return True


def edited(content, changes, keep_length):
    for place, new in changes:
        place %= len(content)
        content = (
            content[:place] + new + content[place + (len(new) if keep_length else 1) :]
            or b" "
        )
    return content


@given(
    st.sampled_from(
        [b"function,method,cost\nF1,a,1.5\nF1,a,2\nF1,b,inf\n", b"a;b\n1,5;2\n3;-4e2\n"]
    ),
    edits,
)
def test_edited_csv(path, content, changes):
    path.write_bytes(edited(content, changes, keep_length=False))
    assert summarise_or_refuse(path)


@given(st.text('ab01,.;\t"\n e-', max_size=40))
def test_any_text(path, text):
    path.write_text(text)
    assert summarise_or_refuse(path)


@given(st.sampled_from(STORES), edits)
def test_edited_study(path, sample, changes):
    content = sample.read_bytes()
    used = np.flatnonzero(np.frombuffer(content, np.uint8))
    changes = [(int(used[place % len(used)]), new) for place, new in changes]
    path.write_bytes(edited(content, changes, keep_length=True))
    assert summarise_or_refuse(path)


@given(st.sampled_from(STORES), st.integers(0, 10**4), st.sampled_from([512, 4096]))
def test_a_lost_sector_of_a_study_loses_no_trial_silently(path, sample, place, size):
    content = sample.read_bytes()
    start = place * size % len(content)
    path.write_bytes(content[:start] + bytes(size) + content[start + size :])
    with refusal_allowed(path):
        assert cqdds.Results.load(path).trials == cqdds.Results.load(sample).trials


def stored_study(path):
    problem = cqdds.Problem(bowl, BOX, minimum=0, constraints=limits())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*never read objective.violation")
        return cqdds.study(problem, endless, 1, 9, workers=1, store=path, progress=False)


@pytest.fixture(scope="module")
def sound(path):
    """That study's file and its trials."""
    path.unlink(missing_ok=True)
    trials = stored_study(path).trials
    return path.read_bytes(), trials


def all_that_is_stored(path):
    with open_store(path, create=False) as file:
        return pickle.dumps((file.contents(), file.traces()))


def test_a_flipped_bit_in_any_used_byte_changes_no_study_in_silence(path, sound):
    path.write_bytes(content := sound[0])
    whole = all_that_is_stored(path)
    with path.open("r+b", buffering=0) as file:  # writing it anew would take longer
        for place in np.flatnonzero(np.frombuffer(content, np.uint8)).tolist():
            damaged = bytearray(content)
            damaged[place] ^= 1 << place % 8
            file.seek(0)
            file.write(damaged)
            with refusal_allowed(path):
                assert all_that_is_stored(path) == whole


@given(
    st.sampled_from(
        [("definitions", "notes", key) for key in ("minimum", "constraints")]
        + [("traces", "task", key) for key in ("function", "seed", "budget", "bounds")]
    ),
    json_values | huge_counts,
)
def test_any_note_or_task_under_a_valid_checksum(path, sound, place, value):
    (whole, trials), (table, column, key) = sound, place
    path.write_bytes(whole)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("PRAGMA synchronous = OFF")
        for *names, text, last in store_format.read(database, table):
            is_notes = column == "notes"
            if key in (content := json.loads(last if is_notes else text)):
                changed = json.dumps(content | {key: value})
                row = (text, changed) if is_notes else (changed, last)
                store_format.write(database, table, (*names, *row))
    with refusal_allowed(path):
        assert stored_study(path).trials == trials
