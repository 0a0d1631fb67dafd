"""The schema of a study store, its rows' checksums, and upgrades of older versions."""

import json
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from cqdds._problem.benchmark import Benchmark
from cqdds._storage.store_rows import OWN, bounds_digest

# The format version, which the file keeps as SQLite's `user_version`.
VERSION = 3
# Distinguishes a store from other SQLite files.
APPLICATION_ID = int.from_bytes(b"CQDS")
# Each table's key and its other columns, in order. The checksum comes last.
_COLUMNS = {
    "definitions": (("kind", "name"), ("definition", "notes")),
    "trials": (
        ("function", "method", "trial"),
        ("cost", "nfev", "seed", "error", "x", "curve", "revision"),
    ),
    "traces": (("method",), ("task", "steps")),
}
SCHEMA = f"""
BEGIN;
CREATE TABLE definitions (
    kind TEXT, name TEXT, definition TEXT NOT NULL, notes TEXT NOT NULL, checksum INTEGER,
    PRIMARY KEY (kind, name)
);
CREATE TABLE trials (
    function TEXT, method TEXT, trial INTEGER, cost REAL, nfev INTEGER, seed INTEGER,
    error TEXT, x BLOB, curve BLOB, revision INTEGER, checksum INTEGER,
    PRIMARY KEY (function, method, trial)
);
CREATE TABLE traces (method TEXT PRIMARY KEY, task TEXT, steps BLOB, checksum INTEGER);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
COMMIT;
"""


def checksum(row: Iterable[Any]) -> int:
    """Return the CRC-32 of each value's type, length and bytes. It must never change."""
    total = 0
    for kind, content in map(_encoded, row):
        total = zlib.crc32(b"%s%d:%s" % (kind, len(content), content), total)
    return total


def _encoded(value: Any) -> tuple[bytes, bytes]:
    """Return a value's type code and bytes, which a round trip through SQLite preserves.

    SQLite reads NaN back as NULL, and -0.0 as 0.0.
    """
    if value is None or value != value:
        return b"n", b""
    if isinstance(value, bytes):
        return b"b", value
    if isinstance(value, str):
        return b"t", value.encode()
    if isinstance(value, float) and not value.is_integer():
        return b"f", value.hex().encode()
    return b"i", b"%d" % value


def read(database: sqlite3.Connection, table: str) -> Iterator[list[Any]]:
    """Yield each row without its checksum, in the order of their first writing."""
    query = f"SELECT rowid, * FROM {table} ORDER BY rowid"
    for rowid, *row, stored in database.execute(query).fetchall():
        if checksum(row) != stored:
            key = ", ".join(map(repr, row[: len(_COLUMNS[table][0])]))
            advice = (
                f'. After "DELETE FROM {table} WHERE rowid = {rowid}" the rest can be '
                "read, and the study can run what is missing"
            )
            if table == "definitions":  # trials cannot be read without their definitions
                advice = ""
            raise ValueError(
                f"the row of {table} for {key} does not match its checksum{advice}"
            )
        yield row


def write(database: sqlite3.Connection, table: str, row: Sequence[Any]) -> None:
    """Insert or update a row. An updated row keeps its position in the table."""
    key, values = _COLUMNS[table]
    updates = ", ".join(f"{name} = excluded.{name}" for name in (*values, "checksum"))
    database.execute(
        f"INSERT INTO {table} VALUES ({'?, ' * len(row)}?) "
        f"ON CONFLICT ({', '.join(key)}) DO UPDATE SET {updates}",
        (*row, checksum(row)),
    )


def check_pages(database: sqlite3.Connection) -> None:
    """Run SQLite's integrity check, since checksums cannot reveal a row that is lost."""
    (state,) = database.execute("PRAGMA integrity_check").fetchone()
    if state != "ok":
        raise ValueError(state.splitlines()[-1])


def version_of(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def upgraded(database: sqlite3.Connection) -> sqlite3.Connection:
    """Upgrade a database to the current version, in one transaction."""
    with database:
        database.execute("BEGIN IMMEDIATE")
        check_pages(database)
        for step in (_add_notes, _add_checksums)[version_of(database) - 1 :]:
            step(database)
        database.execute(f"PRAGMA user_version = {VERSION}")
    return database


def _add_notes(database: sqlite3.Connection) -> None:
    """Upgrade version 1, which had digests of code and no notes, revisions or traces."""
    database.execute("ALTER TABLE definitions RENAME COLUMN digest TO notes")
    database.execute("ALTER TABLE trials ADD COLUMN revision INTEGER")
    database.execute(
        "CREATE TABLE traces (method TEXT PRIMARY KEY, task TEXT, steps BLOB)"
    )
    rows = database.execute("SELECT kind, name, definition FROM definitions")
    for kind, name, text in rows.fetchall():
        settings, notes = json.loads(text), {}
        if kind == "method" and settings["method"] != OWN:
            database.execute("UPDATE trials SET revision = 1 WHERE method = ?", [name])
        if kind == "problem" and settings["function"] != OWN:
            function = Benchmark(*settings["function"])
            if settings["bounds"] == bounds_digest(function.bounds):
                notes["minimum"] = function.minimum
        database.execute(
            "UPDATE definitions SET notes = ? WHERE kind = ? AND name = ?",
            (json.dumps(notes), kind, name),
        )


def _add_checksums(database: sqlite3.Connection) -> None:
    """Upgrade version 2, by computing the checksums of its rows as they are."""
    for table in _COLUMNS:
        rows = database.execute(f"SELECT rowid, * FROM {table}").fetchall()
        database.execute(f"ALTER TABLE {table} ADD COLUMN checksum INTEGER")
        database.executemany(
            f"UPDATE {table} SET checksum = ? WHERE rowid = ?",
            [(checksum(row), rowid) for rowid, *row in rows],
        )
