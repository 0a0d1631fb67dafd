"""Reading stored studies and results made elsewhere, and saying how each was read."""

import math
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from cqdds._analysis import sheet as sheets
from cqdds._analysis import spreadsheet, summaries, vocabulary
from cqdds._analysis.file_names import FileName
from cqdds._analysis.layout import Account, Layout, falls
from cqdds._analysis.runs import Run, Runs
from cqdds._analysis.table import counted, listed
from cqdds._analysis.vocabulary import key
from cqdds._base import checks
from cqdds._storage import store
from cqdds._storage.trial import Trial


@dataclass(frozen=True)
class Options:
    encoding: str | None
    decimal: str | None
    columns: dict[str, list[str]]
    across: str | None


class _Found(NamedTuple):
    """A trial, and what tells its problem from others of the same name."""

    trial: Trial
    dim: str = ""
    instance: str = ""


class _File(NamedTuple):
    found: list[_Found]
    titles: Sequence[str] = ()
    probes: Sequence[Trial] = ()


class Contents(NamedTuple):
    trials: list[Trial]
    # A few sentences on each file.
    sources: list[str]
    # The trials of the centre-bias test.
    probes: list[Trial]


def options(
    encoding: str | None,
    decimal: str | None,
    columns: Mapping[str, str | Sequence[str]] | None,
    across: str | None,
) -> Options:
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    if across is not None:
        checks.choice("across", across, vocabulary.ACROSS)
    if not isinstance(columns, Mapping | None):
        raise TypeError(f"columns must be like {{'cost': 'best_f'}}, got {columns!r}")
    named = {}
    for role, given in (columns or {}).items():
        checks.choice("a role in columns", role, vocabulary.NAMEABLE)
        titles = list(given) if isinstance(given, list | tuple) else [given]
        if not titles or not all(isinstance(title, str) for title in titles):
            raise TypeError(f"columns[{role!r}] must be a title or several: {given!r}")
        named[role] = list(map(str, titles))
    if across and "cost" in named:
        raise ValueError("give across for many columns of costs, or name one; not both")
    return Options(encoding, decimal, named, across)


def read_all(paths: Sequence[Path], options: Options) -> Contents:
    if not paths:
        raise ValueError("no files were given")
    stems = Counter(key(path.stem) for path in set(paths))
    accounts, files = [Account() for _ in paths], []
    for path, account in zip(paths, accounts, strict=True):
        name = FileName(path, is_shared=stems[key(path.stem)] > 1)
        files.append(_read(path, name, options, account, len(paths) > 1))
        if not files[-1].found:
            raise ValueError(f"{path} holds no trials")
    titles = {key(title) for file in files for title in file.titles}
    for role, named in options.columns.items():
        if absent := [title for title in named if key(title) not in titles]:
            raise ValueError(f"no file has the column {absent[0]!r}, named as {role}")
    trials = _joined(paths, [file.found for file in files])
    for path, account in zip(paths, accounts, strict=True):
        for doubt in account.doubts:
            warnings.warn(f"{path}: {doubt}", stacklevel=3)
    return Contents(
        [trial for own in trials for trial in own],
        list(map(_described, paths, trials, accounts)),
        [probe for own in map(_renamed_probes, files, trials) for probe in own],
    )


def _read(
    path: Path, name: FileName, options: Options, account: Account, has_company: bool
) -> _File:
    with path.open("rb") as file:
        content = file.read(len(store.MAGIC))
        content += b"" if content == store.MAGIC else file.read()
    if content == store.MAGIC:
        with store.open_store(path, create=False) as stored:
            trials, probes = stored.trials_and_probes()
        return _File([_Found(trial) for trial in trials], probes=probes)
    try:
        sheet = sheets.find(spreadsheet.decode(content, options.encoding))
        titles = list(sheet.titles)
        found = _parse(sheet, name, options, account, has_company) if sheet.rows else []
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return _File(found, titles)


def _renamed_probes(file: _File, joined: list[Trial]) -> list[Trial]:
    """Under the names that their methods have among all the files."""
    pairs = zip(file.found, joined, strict=True)
    names = {found.trial.method: trial.method for found, trial in pairs}
    return [replace(t, method=names[t.method]) for t in file.probes if t.method in names]


def _parse(
    sheet: sheets.Sheet,
    name: FileName,
    options: Options,
    account: Account,
    has_company: bool,
) -> list[_Found]:
    for line, cells in sheet.skipped:
        if len(cells) >= len(sheet.titles) and sum(map(spreadsheet.is_number, cells)) > 1:
            account.doubts.append(f"line {line} comes before the header, and is not read")
            break
    across = options.across or ("trial" if _is_from_cec(sheet, name, account) else None)
    layout = Layout(sheet, options.columns, across, name.kind(has_company), account)
    summaries.leave_out(layout)
    layout.settle(is_sure=across is not None)
    if layout.is_unrecognised and has_company:
        account.doubts.append(
            "its columns are taken for methods and its name for a function; confirm it "
            "with --across method, or give --across function"
        )
    defaults = _from_the_name(layout, name, account, has_company)
    runs = Runs(layout, options.decimal, "step" in options.columns).found()
    spellings: dict[tuple[str, str], str] = {}
    return [_found(run, defaults | run.first.labels, spellings) for run in runs]


def _is_from_cec(sheet: sheets.Sheet, name: FileName, account: Account) -> bool:
    """`Method_Function_Dimension`, with errors at fixed counts and a column for a run."""
    if sheet.has_header or not name.cec or len(sheet.rows) < 10:
        return False
    # CEC 2022 has 16 rows of errors, and then the evaluations that each run took.
    last = [sheet.values(at)[-1] for at in range(len(sheet.titles))]
    has_counts = len(sheet.rows) == 17 and all(n >= 100 and n % 1 == 0 for n in last)
    errors = replace(sheet, rows=sheet.rows[: len(sheet.rows) - has_counts])
    if not falls(errors, range(len(sheet.titles))):
        return False
    if has_counts:
        sheet.rows = errors.rows
        account.facts.append("Its last row counts evaluations, and is left out")
    return True


def _from_the_name(
    layout: Layout, name: FileName, account: Account, has_company: bool
) -> dict[str, str]:
    lacking = [role for role in ("function", "method") if not layout.has(role)]
    function: str | None = name.stem
    method = name.method
    if len(lacking) == 2:
        function, method = name.both()
        if not function and has_company and re.search(r"[ _-]", method):
            account.doubts.append(
                f"all of {method!r} is taken for the method's name; if it names a "
                "function too, add a column called 'function'"
            )
    if lacking:
        account.facts.append(f"The file's name gives the {' and the '.join(lacking)}")
    dim = "" if lacking == ["function"] else name.dim
    return {"function": function or "problem", "method": method, "dim": dim}


def _found(
    run: Run, labels: dict[str, str], spellings: dict[tuple[str, str], str]
) -> _Found:
    names = []
    for role in ("function", "method"):
        if not (name := labels[role]):
            raise ValueError(f"line {run.first.line} has no {role}")
        # NumPy writes a function's number as 1.000000000000000000e+00.
        name = _count(name) if re.fullmatch(r"\d\.\d{18}e\+\d\d", name) else name
        names.append(spellings.setdefault((role, key(name)), name))
    error = (labels.get("error") or "the cost is NaN") if math.isnan(run.cost) else None
    function, method = names
    trial = Trial(function, method, -1, run.cost, run.nfev, None, error, None, run.curve)
    return _Found(trial, _count(labels["dim"]), _count(labels.get("instance", "")))


def _count(label: str) -> str:
    """The same for 10, 10.0, D10 and 10D."""
    if (value := spreadsheet.number(label, ".")) is not None:
        return f"{value:.15g}"
    return re.sub(r"\D", "", label) if vocabulary.numbered(label) == "dim" else label


def _joined(paths: Sequence[Path], files: list[list[_Found]]) -> list[list[Trial]]:
    """Names that differ only in letter case are one name. Dimensions stay apart."""
    dims, instances = defaultdict(set), defaultdict(set)
    for found in (found for file in files for found in file):
        dims[key(found.trial.function)].add(found.dim)
        instances[key(found.trial.function)].add(found.instance)
    functions: dict[str, str] = {}
    methods: dict[str, str] = {}
    sources: dict[tuple[str, str], int] = {}
    counts: Counter[tuple[str, str]] = Counter()
    joined: list[list[Trial]] = [[] for _ in files]
    for index, file in enumerate(files):
        for trial, dim, instance in file:
            function, own = trial.function, key(trial.function)
            function += f" {dim}D" * (bool(dim) and len(dims[own] - {""}) > 1)
            function += f" i{instance}" * (
                bool(instance) and len(instances[own] - {""}) > 1
            )
            function = functions.get(key(function), function)
            method = methods.get(key(trial.method), trial.method)
            if (source := sources.setdefault((function, method), index)) != index:
                raise ValueError(
                    f"{paths[source]} and {paths[index]} both hold {method!r} on "
                    f"{function!r}; rename the method in one of them"
                )
            number = counts[function, method] if trial.trial < 0 else trial.trial
            counts[function, method] += 1
            joined[index].append(
                replace(trial, function=function, method=method, trial=number)
            )
        for trial in joined[index]:
            functions.setdefault(key(trial.function), trial.function)
            methods.setdefault(key(trial.method), trial.method)
    return joined


def _described(path: Path, trials: list[Trial], account: Account) -> str:
    functions = dict.fromkeys(trial.function for trial in trials)
    methods = dict.fromkeys(trial.method for trial in trials)
    sizes = Counter((trial.function, trial.method) for trial in trials).values()
    least = "" if min(sizes) == max(sizes) else f"{min(sizes)} to "
    failed = sum(trial.error is not None for trial in trials)
    summary = (
        f"Read {path.name} as {counted(len(functions), 'problem')} "
        f"({listed(functions, 4)}) and {counted(len(methods), 'method')} "
        f"({listed(methods)}), with {least}{counted(max(sizes), 'trial')} of each"
        + f"; {failed:,} failed"
        * bool(failed)
    )
    doubts = [f"In doubt: {doubt}" for doubt in account.doubts]
    return ". ".join([summary, *account.facts, *doubts]) + "."
