"""A study's finished trials and the definitions of its names, in one SQLite file."""

import json
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from cqdds._base.warn import warn
from cqdds._base.wording import counted
from cqdds._storage import store_format, store_rows
from cqdds._storage.lock import exclusive, has_record_locks
from cqdds._storage.store_format import APPLICATION_ID, VERSION
from cqdds._storage.store_rows import OWN as OWN
from cqdds._storage.trial import Origin, Trace, Trial

# The first bytes of every SQLite file.
MAGIC = b"SQLite format 3\0"
# The prefix of the names of the centre-bias test's problems.
PROBE = "centre-bias probe/"
# The key of the definition that holds the study's seed and budget.
STUDY = ("study", "settings")


class Definition(NamedTuple):
    """What the name of a problem or method stands for.

    `settings` must match for stored trials to be reused. `notes` holds other facts, such
    as a problem's minimum and its constraints' values at a fixed point.
    """

    settings: dict[str, Any]
    notes: dict[str, Any]


# By kind ("study", "problem" or "method") and name.
Definitions: TypeAlias = dict[tuple[str, str], Definition]


class Store:
    """An open store. Get one from `open_store`."""

    def __init__(
        self, path: Path, file: sqlite3.Connection, current: sqlite3.Connection
    ) -> None:
        """`current` is the file, or an upgraded copy until the file is first written."""
        self.path, self._file, self._current = path, file, current

    def for_analysis(self) -> tuple[Definitions, list[Trial], list[Trial]]:
        """Return the definitions, the study's trials, and the centre-bias trials."""
        definitions, stored = self.contents()
        trials = [t for t in stored if not t.function.startswith(PROBE)]
        for method, counts in revisions(trials).items():
            if len(counts) > 1:
                warn(f"{self.path} mixes revisions of {method!r}: {tally(counts)}")
        return definitions, trials, [t for t in stored if t.function.startswith(PROBE)]

    def contents(self) -> tuple[Definitions, list[Trial]]:
        """Read the definitions and trials in one transaction, since a study may be
        writing.
        """
        with _reporting_damage(self.path), self._current as database:
            database.execute("BEGIN")
            store_format.check_pages(database)
            definitions = {
                (kind, name): Definition(
                    dict(json.loads(text)), store_rows.notes_from(notes)
                )
                for kind, name, text, notes in store_format.read(database, "definitions")
            }
            order = {key: index for index, key in enumerate(definitions)}
            origin = Origin(**definitions[STUDY].settings) if definitions else None
            trials = [
                store_rows.trial_from(
                    row, definitions["problem", row[0]].notes.get("minimum"), origin
                )
                for row in store_format.read(database, "trials")
            ]
            trials.sort(
                key=lambda t: (
                    order["problem", t.function],
                    order["method", t.method],
                    t.trial,
                )
            )
        return definitions, trials

    def traces(self) -> dict[str, Trace]:
        """Return the trace of each method that still has a finished trial."""
        query = "SELECT DISTINCT method FROM trials WHERE error IS NULL"
        with _reporting_damage(self.path):
            methods = {method for (method,) in self._current.execute(query)}
            return {
                method: store_rows.trace_from(task, steps)
                for method, task, steps in store_format.read(self._current, "traces")
                if method in methods
            }

    def define(self, definitions: Definitions) -> None:
        with self._writing() as database:
            for key, value in definitions.items():
                row = *key, *map(json.dumps, value)
                store_format.write(database, "definitions", row)

    def add(self, trials: list[Trial]) -> None:
        """Write the trials, and any traces that they carry."""
        with self._writing() as database:
            for trial in trials:
                store_format.write(database, "trials", store_rows.row_from(trial))
                if trial._trace is not None:
                    row = trial.method, *store_rows.trace_columns(trial._trace)
                    store_format.write(database, "traces", row)

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        """Open a write transaction, after upgrading a file of an older version."""
        with _reporting_damage(self.path):
            if self._current is not self._file:
                self._current = store_format.upgraded(self._file)
            with self._file:
                self._file.execute("BEGIN IMMEDIATE")
                yield self._file


@contextmanager
def open_store(path: Path, create: bool) -> Iterator[Store]:
    """Open a store. With `create`, make it if necessary and lock it for writing.

    Other processes may still read a locked store.
    """
    if not (path.parent.is_dir() if create else path.is_file()):
        raise FileNotFoundError(f"cannot open {path}: no such file or folder")
    with ExitStack() as stack:
        if create:
            stack.enter_context(exclusive(path))
        with _reporting_damage(path):
            file = current = stack.enter_context(_connect(path))
            (application,) = file.execute("PRAGMA application_id").fetchone()
            if create and path.stat().st_size == 0:
                file.executescript(store_format.SCHEMA)
                application = APPLICATION_ID
            version = store_format.version_of(file)
        if application != APPLICATION_ID:
            raise ValueError(f"{path} is not a cqdds study")
        if not 1 <= version <= VERSION:
            raise ValueError(
                f"the study {path} has format version {version}, and this cqdds reads "
                f"versions up to {VERSION}; upgrade cqdds"
            )
        if version < VERSION:
            with _reporting_damage(path):
                copy = stack.enter_context(_connect(":memory:"))
                file.backup(copy)
                current = store_format.upgraded(copy)
        yield Store(path, file, current)


def differences(old: dict[str, Any], new: dict[str, Any]) -> str:
    """The names of the settings that differ."""
    return ", ".join(key for key in old | new if old.get(key) != new.get(key))


def revisions(trials: Iterable[Trial]) -> dict[str, Counter[int]]:
    """Count the finished trials of each built-in method by its revision."""
    counts: dict[str, Counter[int]] = defaultdict(Counter)
    for trial in trials:
        if trial.error is None and trial.revision is not None:
            counts[trial.method][trial.revision] += 1
    return counts


def tally(counts: Counter[int]) -> str:
    return " and ".join(
        f"{counted(count, 'trial')} of revision {revision}"
        for revision, count in sorted(counts.items())
    )


def _connect(path: Path | str) -> closing[sqlite3.Connection]:
    target, is_uri = path, False
    if isinstance(path, Path) and not has_record_locks(path):
        # SQLite refuses such a file system. Go on unlocked, as a checkpoint does.
        target, is_uri = f"{path.absolute().as_uri()}?nolock=1", True
    database = sqlite3.connect(target, timeout=60, isolation_level=None, uri=is_uri)
    database.text_factory = bytes.decode  # invalid UTF-8 is then reported as damage
    return closing(database)


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    """Convert errors: OSError if the file is unavailable, ValueError if it is damaged."""
    try:
        yield
    except (sqlite3.Error, ArithmeticError, LookupError, TypeError, ValueError) as error:
        # SQLITE_ERROR means an invalid statement, so a table has the wrong columns.
        if (
            isinstance(error, sqlite3.OperationalError)
            and error.sqlite_errorcode != sqlite3.SQLITE_ERROR
        ):
            raise OSError(f"cannot use the study {path}: {error}") from None
        raise ValueError(f"{path} is not a cqdds study, or is damaged: {error}") from None
