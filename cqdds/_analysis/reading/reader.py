"""Recognising the format of each result file, and passing it to that format's reader."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import combinations
from pathlib import Path

from cqdds._analysis.reading import cec, cec_matrix, cec_names, logs, spreadsheet
from cqdds._analysis.reading.finding import find_sheet
from cqdds._analysis.reading.headers import Sheet
from cqdds._analysis.reading.hints import Hints
from cqdds._analysis.reading.source import Name, Source
from cqdds._analysis.reading.table_file import TableFile
from cqdds._analysis.reading.vocabulary import key
from cqdds._problem.suites import OUTSIDE
from cqdds._storage import store

# Workbooks are never read, but one in a folder of entries must not be missed in silence.
_WORKBOOKS = (".xls", ".xlsx", ".ods")
_LEFT_OUT = (
    "left out, for want of CEC's form: a matrix of errors with a name such as "
    "Method_F5_D10.txt"
)


def read_all(
    paths: Sequence[Path], encoding: str | None, hints: Hints, suite: str | None
) -> list[list[Source]]:
    """Return the sources of each path: one for a file, and one per file for a folder."""
    if not paths:
        raise ValueError("no files were given")
    stems = Counter(key(path.stem) for path in set(paths))
    found: list[list[Source]] = [[] for _ in paths]
    tables: dict[int, TableFile] = {}
    read = partial(
        _read_file, entries=cec.EntryReader(hints, suite), encoding=encoding, suite=suite
    )
    for at, path in enumerate(paths):
        if path.is_dir():
            found[at] = _without_copies([_in_folder(f, read) for f in _files_in(path)])
        elif isinstance(own := read(path), Source):
            found[at].append(own)
        else:
            is_shared = stems[key(path.stem)] > 1
            tables[at] = TableFile(path, own, len(paths) > 1, is_shared)
    marked = [source for sources in found for source in sources]
    for at, source in zip(tables, _read([*tables.values()], hints, marked), strict=True):
        found[at].append(source)
    for path, sources in zip(paths, found, strict=True):
        if not any(source.trials for source in sources):
            where = " in files of CEC's, COCO's or IOHprofiler's"
            raise ValueError(f"{path} holds no trials{where if path.is_dir() else ''}")
    return found


def _files_in(folder: Path) -> list[Path]:
    """Return the data files with a number in their names, in natural order."""
    files = [
        file
        for file in folder.rglob("[!.]*")
        if file.suffix.lower() in (*cec.SUFFIXES, *_WORKBOOKS) and file.is_file()
        if re.search(r"\d", file.stem)
    ]
    return sorted(files, key=lambda f: re.sub(r"\d+", lambda n: n[0].zfill(9), str(f)))


def _in_folder(path: Path, read: Callable[[Path], Source | Sheet]) -> Source:
    """Read a log or a CEC entry. Any other file gives only a warning."""
    name = cec_names.parse(path)
    is_log = path.suffix == ".dat" and "_DIM" in path.stem
    if path.suffix.lower() not in _WORKBOOKS and (name or is_log):
        try:
            if isinstance(own := read(path), Source):
                return own
        except ValueError as error:
            if is_log or (name and name.dim is not None):
                raise
            # Many files that are not results have a name such as data_1.txt.
            reason = str(error).removeprefix(f"{path}: ")
            return Source(path, doubts=[f"left out, because {reason}"])
    return Source(path, doubts=[_LEFT_OUT])


def _without_copies(sources: list[Source]) -> list[Source]:
    """Drop entries that repeat another's results, as when one is saved in two formats."""
    originals: dict[object, Source] = {}
    for source in sources:
        contents: object = source
        if source.kind == "cec":
            name = source.trials[0][0]
            name = name._replace(function="") if name.number else name
            contents = name, *(trial._key() for _, trial in source.trials)
        if (first := originals.setdefault(contents, source)) is not source:
            first.facts.append("Files that repeat another's results are read once")
    return list(originals.values())


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read_file(
    path: Path, entries: cec.EntryReader, encoding: str | None, suite: str | None
) -> Source | Sheet:
    """Read a store, a log or a CEC entry. Return any other file as a sheet."""
    if source := _stored(path):
        return source
    with _naming(path):
        content, has_entry_name = path.read_bytes(), cec_names.parse(path) is not None
        is_mat = has_entry_name and content.startswith(cec_matrix.MAT_MAGIC)
        if is_mat and (
            source := entries.read_numbers(path, cec_matrix.from_mat(content))
        ):
            return source
        text = spreadsheet.decode(content, encoding)
        if source := logs.read(path, text, suite):
            return source
        numbers = cec_matrix.from_plain_text(text) if has_entry_name else None
        if numbers and (source := entries.read_numbers(path, numbers)):
            return source
        sheet = find_sheet(text)
        return entries.read_sheet(path, sheet) or sheet


def _stored(path: Path) -> Source | None:
    """Read a study's store. Return None if the file is not an SQLite database."""
    with path.open("rb") as file:
        if file.read(len(store.MAGIC)) != store.MAGIC:
            return None
    with store.open_store(path, create=False) as stored:
        definitions, trials, probes = stored.for_analysis()
    source = Source(path, "store", probes=probes)
    study = definitions.get(store.STUDY, store.Definition({}, {})).settings
    budget = {"budget": (study.get("maxfev"), study.get("maxiter"))}
    # A failed trial has no point to show its dimension.
    dims = {t.function: str(len(t.x)) for t in trials if t.x is not None}
    for trial in trials:
        settings = definitions["problem", trial.function].settings
        source.conditions[trial.function] = settings | budget
        name = Name(trial.function, trial.method, dims.get(trial.function, ""))
        if (what := settings["function"]) != store.OWN and what[0] in OUTSIDE:
            suite, number, dim, instance = what
            instance = str(instance) if OUTSIDE[suite].has_instances else ""
            name = Name(*name[:2], str(dim), instance, suite, number)
        elif what != store.OWN:
            name = name._replace(suite="classic")
        source.trials.append((name, trial))
    return source


def _read(tables: list[TableFile], hints: Hints, marked: list[Source]) -> list[Source]:
    """Read the tables, giving each only the options that it needs.

    The options apply to a whole call, but its files may differ in layout. So each table
    gets the smallest set of options with which it is read without a guess. An option that
    no table needs goes to those that accept it. `marked` holds the sources that are not
    tables.
    """
    others = {source.kind for source in marked}
    titles = {key(title) for table in tables for title in table.sheet.titles}
    named = {key(title) for own in hints.columns.values() for title in own}
    if named - titles and "log" not in others:
        raise ValueError(f"no file has the column {min(named - titles)!r}")
    given = [name for name, value in vars(hints).items() if value]
    fewer = [{*some} for n in range(len(given)) for some in combinations(given, n)]
    needs = [
        next((some for some in fewer if _is_settled(table, hints.only(some))), {*given})
        for table in tables
    ]
    # `across` is often given for CEC's matrices, though they need none.
    spare = set(given).difference(*needs, ["across"] if "cec" in others else [])
    accepts = [
        bool(spare) and _is_settled(table, hints.only(need | spare))
        for table, need in zip(tables, needs, strict=True)
    ]
    sources = []
    for table, need, is_accepted in zip(tables, needs, accepts, strict=True):
        used = need | spare if is_accepted or not any(accepts) else need
        with _naming(table.path):
            sources.append(source := table.read(hints.only(used)))
        for option in set(given) - used:
            has_named = option == "columns" and named & {*map(key, table.sheet.titles)}
            told = source.doubts if has_named or option in spare else source.facts
            told.append(f"The option {option} is not needed for it, and is not used")
    return sources


def _is_settled(table: TableFile, hints: Hints) -> bool:
    """Whether these options let the table be read without an error or a guess."""
    try:
        return not table.read(hints).needs_option
    except ValueError:
        return False
