"""The numbers in a CEC entry's file, and their arrangement as checkpoints and runs."""

import io
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from cqdds._analysis.competitions import COMPETITIONS, Competition
from cqdds._analysis.reading import spreadsheet
from cqdds._analysis.reading.headers import Sheet
from cqdds._analysis.reading.vocabulary import is_counter, numbered
from cqdds._base.checks import Floats
from cqdds._problem.suites import SOLVED

# The first bytes of a MAT-file in the format that SciPy reads.
MAT_MAGIC = b"MATLAB 5"
# A run may overshoot or undershoot its budget by this fraction, to end a generation.
BUDGET_TOLERANCE = 0.01
# How many of a file's numbers are inspected to find its printed precision.
_SAMPLE_SIZE = 500
# Numbers such as 100 and 0.25 are taken to be exact to at least this many digits.
_LEAST_DIGITS = 5
# The decimal digits that a double always preserves.
_DOUBLE_DIGITS = 15


class Numbers(NamedTuple):
    """A file's matrix, as it is stored."""

    values: Floats
    # The format, such as ".5e", that the numbers were printed with.
    rounding: str
    # Whether a header shows that the columns are runs.
    has_header: bool = False


class Arrangement(NamedTuple):
    """One way to read a matrix."""

    # The competitions that have this layout.
    candidates: list[Competition]
    errors: Floats  # of shape (checkpoints, runs)
    # The evaluations at each checkpoint, if the file has a column of them.
    counts: Floats | None
    # The evaluations that each run took, if the file has a row of them.
    spent: Floats | None
    # Whether a row of the initial population's errors was dropped.
    had_initial_row: bool

    @property
    def rises(self) -> np.ndarray:
        """Where an error exceeds the one before. Solved runs may vary below 1e-8."""
        return np.asarray(self.errors[1:] > np.maximum(self.errors[:-1], SOLVED))

    @property
    def has_official_shape(self) -> bool:
        return len(self.errors.T) == self.candidates[0].runs


def from_mat(content: bytes) -> Numbers:
    """Read the only matrix in a MAT-file."""
    from scipy.io import loadmat

    try:
        variables = loadmat(io.BytesIO(content))
    except Exception as error:  # SciPy raises many kinds
        raise ValueError(f"this MAT-file cannot be read: {error}") from None
    matrices = [
        value
        for value in variables.values()
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiu"
        if value.ndim == 2 and min(value.shape) > 1
    ]
    if len(matrices) != 1:
        raise ValueError(
            f"this MAT-file has {len(matrices)} matrices of numbers; save only the errors"
        )
    values = matrices[0].astype(float)
    return Numbers(values, _rounding((), values))


def from_plain_text(text: str) -> Numbers | None:
    """Read a file of nothing but numbers, or return None.

    An entry has millions of numbers, and this is much faster than finding a `Sheet`.
    """
    has_commas = "," in text
    if has_commas and "." not in text:  # they may be decimal commas
        return None
    try:
        with warnings.catch_warnings(action="ignore"):  # of an empty file
            delimiter = "," if has_commas else None
            values = np.loadtxt(text.splitlines(), delimiter=delimiter, ndmin=2)
    except ValueError:
        return None
    if not values.size:
        return None
    width = values.shape[1]
    cells = re.findall(r"[^\s,]+", text[: 20 * _SAMPLE_SIZE])[:-1]
    cells = [cell for at, cell in enumerate(cells) if 0 < at % width < width - 1]
    cells = cells[: (width - 2) * (len(values) - 1)]
    return Numbers(values, _rounding(cells, values))


def from_sheet(sheet: Sheet, decimal: str | None) -> Numbers | None:
    """Read a table whose columns may be runs, or return None if its titles deny that."""
    first = np.array([spreadsheet.value(cells[0]) for _, cells in sheet.rows])
    has_labels = bool(np.isnan(first).all())
    start = 1 if has_labels else 0
    if sheet.has_header:
        titles = sheet.titles[1:] if has_labels or _increases(first) else sheet.titles
        if not (is_counter(titles) or {*map(numbered, titles)} == {"trial"}):
            return None
    cells = [(line, cell) for line, row in sheet.rows for cell in row[start:]]
    if not cells:
        return None
    mark = spreadsheet.decimal_mark(cells, sheet.delimiter, decimal)
    numbers = [spreadsheet.cost(cell, mark) for _, cell in cells]
    if None in numbers:
        line, cell = cells[numbers.index(None)]
        raise ValueError(f"line {line}: {cell!r} is not a number")
    values = np.array(numbers).reshape(len(sheet.rows), -1)
    inner = [cell for _, row in sheet.rows[:-1] for cell in row[1:-1]]
    rounding = _rounding(inner[:_SAMPLE_SIZE], values)
    return Numbers(values, rounding, sheet.has_header)


def arrangements(numbers: Numbers, dim: int) -> Iterator[Arrangement]:
    """Yield each reading whose number of checkpoints some competition has.

    The runs may be the columns or the rows. A first column may count the checkpoints,
    and a first row may number the runs.
    """
    values = numbers.values
    for matrix in [values] if numbers.has_header else [values, values.T]:
        if _numbers_runs(matrix[0]) or _numbers_runs(matrix[0, 1:]):
            matrix = matrix[1:]
        if len(matrix) < 2:
            continue
        counts = None
        # A last row of evaluations need not continue the column of counts.
        if matrix.shape[1] > 1 and _increases(matrix[:-1, 0]):
            counts, matrix = matrix[:, 0], matrix[:, 1:]
        if arrangement := _arranged(matrix, counts, dim):
            yield arrangement


def _arranged(matrix: Floats, counts: Floats | None, dim: int) -> Arrangement | None:
    spent = None
    if _ends_with_evaluations(matrix, dim):
        matrix, spent = matrix[:-1], matrix[-1]
    candidates = [
        each
        for each in COMPETITIONS.values()
        if len(matrix) == each.checkpoints
        or (each.has_initial_row and len(matrix) == each.checkpoints + 1)
    ]
    if not candidates:
        return None
    if spent is not None and len(matrix) == 16:
        candidates = [COMPETITIONS[2022]]  # the only such year to ask for that row
    # The initial population's size is not recorded, so its row has no evaluation count.
    rows = slice(len(matrix) - candidates[0].checkpoints, len(matrix))
    # Some entries give the checkpoints' indices where the evaluations should be.
    highest_index = len(matrix) + 1
    if counts is not None:
        counts = counts[rows]
        if counts[-1] <= highest_index or counts[0] < 1 or not _increases(counts):
            counts = None
    if spent is not None and (spent <= highest_index).all():
        spent = None
    return Arrangement(candidates, matrix[rows], counts, spent, rows.start > 0)


def _ends_with_evaluations(matrix: Floats, dim: int) -> bool:
    """Whether the last row holds the evaluations that each run took, and not errors.

    They are whole numbers. CEC 2022 asks for them, as a 17th row. In other years they
    show by exceeding the errors above them, or by all being the budget.
    """
    last = matrix[-1]
    if not (np.isfinite(last) & (last == last.round())).all():
        return False
    if len(matrix) == 17:
        return True
    if len(matrix) - 1 not in (11, 14, 1000, 1001) or (last < 1).any():
        return False
    is_budget = abs(last / (10_000 * dim) - 1) <= BUDGET_TOLERANCE
    is_budget |= (last == last[0]) & (last % 1000 == 0)  # some other budget
    return bool((last > matrix[-2]).any() or (is_budget & (last != matrix[-2])).all())


def _increases(values: Floats) -> bool:
    return len(values) > 1 and bool((values[1:] > values[:-1]).all())


def _numbers_runs(row: Floats) -> bool:
    """Whether a row is 0, 1, 2... or 1, 2, 3..."""
    return len(row) > 2 and row[0] in (0, 1) and bool((np.diff(row) == 1).all())


def _rounding(cells: Iterable[str], values: Floats) -> str:
    """Return the format that the numbers were rounded to.

    `cells` is some of their text, without the outer columns and the last row, which may
    hold counts. The format shows there if every number has the same decimals. Otherwise
    trailing zeros were dropped, or the numbers were converted and printed again with more
    digits. The precision is then that of the longest of the values' shortest
    representations.
    """
    found = (re.fullmatch(r"[-+]?\d+[.,]?(\d*)(e.*)?", cell, re.I) for cell in cells)
    forms = {(len(match[1]), "e" if match[2] else "f") for match in found if match}
    step = max(1, values.size // _SAMPLE_SIZE)
    sample = values[:-1, 1:-1] if min(values.shape) > 2 else values
    sample = sample.ravel()[::step]
    sample = sample[np.isfinite(sample)].tolist()
    if len(forms) == 1:
        decimals, kind = forms.pop()
        form = f".{decimals}{kind}"
        is_exact = all(float(format(value, form)) == value for value in sample)
        if is_exact and form != ".0f" and decimals < _DOUBLE_DIGITS:
            return form
    mantissas = (repr(abs(value)).partition("e")[0] for value in sample)
    digits = (len(mantissa.replace(".", "").strip("0")) for mantissa in mantissas)
    return f".{max([_LEAST_DIGITS, *digits]) - 1}e"
