"""An entry to a CEC competition: a row for each checkpoint, a column for each run."""

import re
from pathlib import Path

import numpy as np

from cqdds._analysis.reading import spreadsheet
from cqdds._analysis.reading.headers import Sheet
from cqdds._analysis.reading.source import Name, Source, trial_from
from cqdds._analysis.reading.vocabulary import is_counter, numbered
from cqdds._base.checks import Floats
from cqdds._problem.suites import OUTSIDE, SOLVED

FILE_NAME = re.compile(r"(.+)_F?#?(\d+)_D?#?(\d+)D?", re.I)
# By the number of rows, the years whose functions were used with it.
_YEARS = {11: (2013,), 14: (2017, 2014), 16: (2020, 2021, 2022), 17: (2022,)}
_YEARS |= dict.fromkeys((1000, 1001), (2017,))


def read(path: Path, sheet: Sheet, suite: str | None, mark: str | None) -> Source | None:
    """None unless the file has CEC's name and shape."""
    name, lines = FILE_NAME.fullmatch(path.stem), len(sheet.rows)
    is_likely = lines > 9 if name else lines == 17 and not sheet.has_header
    if not is_likely or (matrix := _matrix(sheet, mark)) is None:
        return None
    errors = matrix[:16] if len(matrix) == 17 else matrix
    if not name:
        if _falls(errors) and (matrix[-1] > 17).all():
            raise ValueError("this is CEC 2022's matrix; name it as in Method_1_10.txt")
        return None
    number, dim, rows = int(name[2]), int(name[3]), len(matrix)
    # CEC 2022 adds the evaluations that each run took, or the checkpoint it ended at.
    spent = np.where((matrix[-1] > 17) & (rows == 17), matrix[-1], np.nan)
    source = Source(path, "cec", holds_errors=True, rounding=_rounding(sheet))
    source.facts.append("Layout: CEC's, with a column of errors for each run")
    suite = _suite(source, rows, suite)
    own = Name(f"F{number}", name[1], str(dim), "", suite, number)
    if not _falls(errors):
        source.doubts.append("its errors do not only fall, and the last ones are read")
        errors = errors[-1:]
    for cost, count in zip(np.fmin.reduce(errors), spent, strict=True):
        source.trials.append((own, trial_from([(count, cost)])))
    if suite in OUTSIDE and (budget := OUTSIDE[suite].budgets.get(dim)):
        source.conditions[own.function] = {"budget": (budget, None)}
        source.facts.append(f"The budget of {suite} was {budget:,} in {dim}D")
    return source


def _matrix(sheet: Sheet, decimal: str | None) -> Floats | None:
    # A first column may name or count the checkpoints.
    first = np.array([spreadsheet.value(cells[0]) for _, cells in sheet.rows])
    is_counting = len(first) in _YEARS and (first[1:] > first[:-1]).all()
    start = int(is_counting or np.isnan(first).all())
    titles = sheet.titles[start:]
    are_runs = is_counter(titles) or {*map(numbered, titles)} == {"trial"}
    if not titles or (sheet.has_header and not are_runs):
        return None
    cells = [(line, cell) for line, row in sheet.rows for cell in row[start:]]
    mark = spreadsheet.decimal_mark(cells, sheet.delimiter, decimal)
    values = [spreadsheet.cost(cell, mark) for _, cell in cells]
    if None in values:
        line, cell = cells[values.index(None)]
        raise ValueError(f"line {line}: {cell!r} is not a number")
    matrix = np.array(values).reshape(-1, len(titles))
    # Some entries have a row for each run.
    for own in [matrix] if sheet.has_header else [matrix, matrix.T]:
        is_whole = len(own) != 17 or (own[-1] == own[-1].round()).all()
        is_official = own.shape in ((14, 51), (17, 30))
        if len(own) in _YEARS and is_whole and (is_official or _falls(own[:16])):
            return own
    return None


def _falls(errors: Floats) -> bool:
    """A solved run may be written as 9e-9 in one row and as 1e-8 in the next."""
    return not (errors[1:] > np.maximum(errors[:-1], SOLVED)).any()


def _suite(source: Source, rows: int, given: str | None) -> str:
    suites = [f"cec{year}" for year in _YEARS[rows]]
    marks = re.findall(r"cec[ _-]?(?:20)?(\d\d)(?!\d)", str(source.path), re.I)
    for suite in (given, *(f"cec20{year}" for year in reversed(marks))):
        if suite in suites:
            return suite
    if rows != 17:
        source.caveat = (
            f"its functions are taken for those of {suites[0]}, though other years' "
            "files look alike; confirm it with --suite, or name the folder by its year, "
            "as in cec2014"
        )
    return suites[0]


def _rounding(sheet: Sheet) -> str:
    """A file with no fixed number of decimals drops its last zeros."""
    cells = (cell for _, row in sheet.rows[:16] for cell in row[1:])
    found = [re.fullmatch(r"[-+]?(\d+)[.,]?(\d*)(e.*)?", cell, re.I) for cell in cells]
    parts = [match.groups() for match in found if match]
    forms = {f".{len(decimals)}{'e' if power else 'f'}" for _, decimals, power in parts}
    if len(forms) == 1 and forms != {".0f"}:
        return forms.pop()
    digits = (len((whole + decimals).lstrip("0")) for whole, decimals, _ in parts)
    return f".{max([5, *digits]) - 1}e"
