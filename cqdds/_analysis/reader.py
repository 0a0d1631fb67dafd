"""Reading trial results made elsewhere: one row for each, or one column per method."""

import math
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from cqdds._analysis import spreadsheet
from cqdds._analysis.spreadsheet import DELIMITERS, Row, is_number
from cqdds._analysis.table import unguarded
from cqdds._base import checks
from cqdds._storage import store
from cqdds._storage.trial import Trial

_ALIASES = {"problem": "function", "algorithm": "method", "run": "trial"}
_NO_HEADER = (
    "no header was found; it should be function,method,cost, or name one column for "
    "each method"
)


class _Entry(NamedTuple):
    line: int
    function: str
    method: str
    cost: str
    nfev: str = ""
    error: str = ""


def read_all(
    paths: Sequence[Path], encoding: str | None, decimal: str | None
) -> list[Trial]:
    """Across files, names that differ only in letter case are one name."""
    if not paths:
        raise ValueError("no files were given")
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    functions: dict[str, str] = {}
    methods: dict[str, str] = {}
    sources: dict[tuple[str, str], int] = {}
    trials = []
    for index, path in enumerate(paths):
        read = _read(path, encoding, decimal)
        for trial in read:
            function = functions.get(_key(trial.function), trial.function)
            method = methods.get(_key(trial.method), trial.method)
            if (source := sources.setdefault((function, method), index)) != index:
                raise ValueError(
                    f"{paths[source]} and {path} both hold {method!r} on {function!r}; "
                    "rename the method in one of them"
                )
            trials.append(replace(trial, function=function, method=method))
        functions = {_key(t.function): t.function for t in read} | functions
        methods = {_key(t.method): t.method for t in read} | methods
    return trials


def _read(path: Path, encoding: str | None, decimal: str | None) -> list[Trial]:
    with path.open("rb") as file:
        content = file.read(len(store.MAGIC))
        content += b"" if content == store.MAGIC else file.read()
    if content == store.MAGIC:
        with store.open_store(path, create=False) as stored:
            trials = stored.trials()
    else:
        try:
            trials = _parse(spreadsheet.decode(content, encoding), path.stem, decimal)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
    if not trials:
        raise ValueError(f"{path} holds no trials")
    return trials


def _parse(text: str, default_function: str, decimal: str | None) -> list[Trial]:
    for delimiter in DELIMITERS:
        rows = spreadsheet.split(text, delimiter)
        if (at := _find_header(rows, least_columns=2)) is not None:
            break
    else:
        delimiter, rows = "\t", spreadsheet.split(text, "\t")
        at = _find_header(rows, least_columns=1)
        if at is None or set(rows[at][1][0]) & set(DELIMITERS):
            raise ValueError(_NO_HEADER if rows else "the file is empty")
    entries = _entries(rows[at], rows[at + 1 :], default_function)
    decimal = decimal or spreadsheet.decimal_mark(
        ((entry.line, entry.cost) for entry in entries), delimiter
    )
    return _trials(entries, decimal)


def _key(name: str) -> str:
    """The same for names that differ only in letter case or Unicode form."""
    return unicodedata.normalize("NFKC", name).casefold()


def _role(title: str) -> str:
    return _ALIASES.get(_key(title), _key(title))


def _find_header(rows: list[Row], least_columns: int) -> int | None:
    """The row of names that comes just before the numbers. Titles may precede it."""
    for at, (_, cells) in enumerate(rows):
        numbers = sum(map(is_number, cells))
        if numbers >= least_columns and numbers == len(cells):
            break
        following = rows[at + 1][1] if at + 1 < len(rows) else []
        if {"method", "cost"} <= set(map(_role, cells)) or (
            not numbers and len(cells) >= least_columns and any(map(is_number, following))
        ):
            return at
    return None


def _entries(header: Row, rows: list[Row], default_function: str) -> list[_Entry]:
    titles = header[1]
    roles = [_role(title) for title in titles]
    if repeated := [role for role, n in Counter(roles).items() if role and n > 1]:
        raise ValueError(f"line {header[0]} has two columns called {repeated[0]!r}")
    if ("method" in roles) != ("cost" in roles):
        lacking = "cost" if "method" in roles else "method"
        raise ValueError(f"line {header[0]} has no column called {lacking!r}")
    entries = []
    for line, cells in rows:
        if cells == titles:
            continue
        # Only the first column may lack a name: it is then an index.
        if len(cells) > len(titles) or any(
            cell and not role for cell, role in zip(cells[1:], roles[1:], strict=False)
        ):
            raise ValueError(
                f"line {line} has a value in a column with no name: {cells}. Decimal "
                "commas need semicolons between the columns"
            )
        row = dict.fromkeys(roles, "") | dict(zip(roles, cells, strict=False))
        function = row.get("function", default_function)
        if row.get("trial") and not is_number(row["trial"]):
            raise ValueError(f"line {line}: the trial {row['trial']!r} is not a number")
        if "method" in roles:
            extras = row.get("nfev", ""), row.get("error", "")
            entries.append(_Entry(line, function, row["method"], row["cost"], *extras))
        else:
            entries += [
                _Entry(line, function, title, row[role])
                for title, role in zip(titles, roles, strict=True)
                if role not in ("", "function", "trial") and row[role]
            ]
    if "method" not in roles:
        entries.sort(key=lambda entry: titles.index(entry.method))
    return entries


def _trials(entries: list[_Entry], decimal: str) -> list[Trial]:
    spellings: dict[tuple[str, str], str] = {}
    counts: Counter[tuple[str, ...]] = Counter()
    trials = []
    for entry in entries:
        names = []
        for kind, name in (("function", entry.function), ("method", entry.method)):
            if not name:
                raise ValueError(f"line {entry.line} has no {kind}")
            names.append(spellings.setdefault((kind, _key(name)), unguarded(name)))
        cost = spreadsheet.number(entry.cost, decimal)
        if cost is None:
            raise ValueError(
                f"line {entry.line}: the cost {entry.cost!r} of {entry.method!r} is not "
                "a number (write NaN for a failed trial)"
            )
        spent = spreadsheet.number(entry.nfev, decimal)
        nfev = int(spent) if spent and 0 < spent < 1e18 else None
        error = (
            (unguarded(entry.error) or "the cost is NaN") if math.isnan(cost) else None
        )
        function, method = names
        trials.append(
            Trial(function, method, counts[function, method], cost, nfev, None, error)
        )
        counts[function, method] += 1
    return trials
