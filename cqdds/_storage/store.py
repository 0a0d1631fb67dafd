"""A study's finished trials, in one SQLite file."""

import json
import math
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cqdds._base.checks import Floats
from cqdds._problem.benchmark import Benchmark
from cqdds._storage.trial import MARKS, Trial

VERSION = 1
MAGIC = b"SQLite format 3\0"
_APPLICATION_ID = int.from_bytes(b"CQDS")
_SCHEMA = f"""
BEGIN;
CREATE TABLE definitions (
    kind TEXT, name TEXT, definition TEXT NOT NULL, digest TEXT NOT NULL,
    PRIMARY KEY (kind, name)
);
CREATE TABLE trials (
    function TEXT, method TEXT, trial INTEGER, cost REAL, nfev INTEGER, seed INTEGER,
    error TEXT, x BLOB, curve BLOB,
    PRIMARY KEY (function, method, trial)
);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {VERSION};
COMMIT;
"""


class Store:
    def __init__(self, path: Path, connection: sqlite3.Connection) -> None:
        self.path, self._connection = path, connection

    def definitions(self) -> dict[tuple[str, str], tuple[dict[str, Any], str]]:
        """By kind and name: the settings, and a digest of any code."""
        with _reporting_damage(self.path):
            rows = self._connection.execute(
                "SELECT kind, name, definition, digest FROM definitions ORDER BY rowid"
            )
            return {
                (kind, name): (dict(json.loads(text)), digest)
                for kind, name, text, digest in rows
            }

    def define(self, entries: dict[tuple[str, str], tuple[dict[str, Any], str]]) -> None:
        rows = [(*key, json.dumps(value[0]), value[1]) for key, value in entries.items()]
        self._write(
            "INSERT INTO definitions VALUES (?, ?, ?, ?) ON CONFLICT (kind, name) "
            "DO UPDATE SET definition = excluded.definition, digest = excluded.digest",
            rows,
        )

    def trials(self) -> list[Trial]:
        """In the order in which problems and methods were first named."""
        definitions = self.definitions()
        order = {key: place for place, key in enumerate(definitions)}
        with _reporting_damage(self.path):
            minima = {
                name: Benchmark(*definition["function"]).minimum
                for (kind, name), (definition, _) in definitions.items()
                if kind == "problem" and isinstance(definition["function"], list)
            }
            rows = self._connection.execute("SELECT * FROM trials")
            return sorted(
                (replace(_trial_from(row), _minimum=minima.get(row[0])) for row in rows),
                key=lambda t: (
                    order["problem", t.function],
                    order["method", t.method],
                    t.trial,
                ),
            )

    def add(self, trials: list[Trial]) -> None:
        rows = [
            (
                t.function,
                t.method,
                t.trial,
                t.cost,
                t.nfev,
                t.seed,
                t.error,
                _blob(t.x),
                _blob(t._curve),
            )
            for t in trials
        ]
        self._write(f"INSERT OR REPLACE INTO trials VALUES ({', '.join('?' * 9)})", rows)

    def _write(self, statement: str, rows: list[Any]) -> None:
        with _reporting_damage(self.path), self._connection:
            self._connection.executemany(statement, rows)


@contextmanager
def open_store(path: Path, create: bool) -> Iterator[Store]:
    if not (path.parent.is_dir() if create else path.is_file()):
        raise FileNotFoundError(f"cannot open {path}: no such file or folder")
    with _reporting_damage(path):
        connection = sqlite3.connect(path, timeout=60)
    with closing(connection):
        with _reporting_damage(path):
            (application,) = connection.execute("PRAGMA application_id").fetchone()
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            if create and path.stat().st_size == 0:
                connection.executescript(_SCHEMA)
                application, version = _APPLICATION_ID, VERSION
        if application != _APPLICATION_ID:
            raise ValueError(f"{path} is not a cqdds study")
        if version != VERSION:
            raise ValueError(
                f"the study {path} has format version {version}, and this cqdds reads "
                f"version {VERSION}; upgrade cqdds"
            )
        yield Store(path, connection)


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise OSError(f"cannot use the study {path}: {error}") from None
    except (sqlite3.Error, ArithmeticError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a cqdds study, or is damaged: {error}") from None


def _trial_from(row: tuple[Any, ...]) -> Trial:
    function, method, number, cost, nfev, seed, error, x, curve = row
    if not isinstance(function, str) or not isinstance(method, str):
        raise TypeError("a name is not text")
    if error is not None:
        return Trial(function, method, int(number), math.nan, None, int(seed), str(error))
    x, curve = np.frombuffer(x, "<f8"), np.frombuffer(curve, "<f8")
    if nfev < 1 or len(curve) != MARKS.searchsorted(nfev):
        raise ValueError("a curve does not match its evaluations")
    return Trial(
        function, method, int(number), float(cost), int(nfev), int(seed), None, x, curve
    )


def _blob(array: Floats | None) -> bytes | None:
    return None if array is None else array.astype("<f8").tobytes()
