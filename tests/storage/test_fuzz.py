"""Any file is read or refused with a ValueError."""

import hashlib
import warnings

import numpy as np
import pytest
from helpers import BOX, TESTS
from hypothesis import given
from hypothesis import strategies as st
from stored_runs import circle, limits

import cqdds
from cqdds._methods.catalogue import METHODS
from cqdds._storage import archive

edits = st.lists(
    st.tuples(st.integers(0, 10**6), st.binary(max_size=3)), min_size=1, max_size=5
)
KINDS = {
    "constrained": {"constraints": limits()},
    "equality": {"constraints": circle()},
    "integers": {"integrality": [1, 0, 1]},
    "noisy": {"noisy": True},
    "asynchronous": {"asynchronous": True, "batch": 3},
}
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


def summarise_or_refuse(path):
    try:
        results = cqdds.Results.load(path)
    except (OSError, ValueError) as error:
        return str(path) in str(error)
    return str(results.summary()) and str(results.compare()) and str(results.ranks())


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


@given(edits)
def test_edited_study(path, changes):
    content = (TESTS / "samples" / "study-v1.sqlite").read_bytes()
    used = np.flatnonzero(np.frombuffer(content, np.uint8))
    changes = [(int(used[place % len(used)]), new) for place, new in changes]
    path.write_bytes(edited(content, changes, keep_length=True))
    assert summarise_or_refuse(path)
