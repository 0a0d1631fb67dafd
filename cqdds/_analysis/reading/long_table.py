"""Converting a sheet to long form, with one cost in each row."""

from collections.abc import Iterable
from itertools import compress, pairwise

from cqdds._analysis.reading import vocabulary
from cqdds._analysis.reading.columns import Column, classify
from cqdds._analysis.reading.headers import Sheet
from cqdds._analysis.reading.hints import Hints
from cqdds._analysis.reading.source import Source
from cqdds._analysis.reading.spreadsheet import is_value
from cqdds._analysis.table import unguarded

_LABELS = ("function", "method", "names", "trial", "seed", "nfev", "step")


class LongTable:
    """A table with one column of costs.

    If the sheet has several, they are stacked, and each row of their titles becomes a
    column.

    Attributes:
        columns: The columns, each with a cell for every row.
        lines: The file's line number of each row.
        stacked: The sheet's columns of costs, if it had several.
    """

    def __init__(self, sheet: Sheet, hints: Hints, source: Source) -> None:
        self.sheet, self.source = sheet, source
        self.columns = classify(sheet, hints.columns)
        for column in self.of("function", "method", "dim", "instance", "names"):
            # A merged cell gives its name once, and leaves the cells below it empty.
            if not any(a == b != "" for a, b in pairwise(column.cells)):
                for at, cell in enumerate(column.cells[1:]):
                    column.cells[at + 1] = cell or column.cells[at]
        self.lines = [line for line, _ in sheet.rows]
        self.stacked = [] if self.of("cost") else self.of("numbers")
        if self.stacked and sheet.has_header and not hints.across:
            self._find_counter()
        if self.stacked:
            self._stack()
        elif len(self.of(*_LABELS)) > 1:
            # A heading or a footnote is no failed trial.
            filled = (list(filter(None, cells)) for _, cells in sheet.rows)
            self.keep(cells[1:] or is_value(cells[0]) for cells in filled)

    def of(self, *roles: str) -> list[Column]:
        """Return the columns that have any of these roles."""
        return [column for column in self.columns if column.role in roles]

    def labels(self, role: str) -> list[str]:
        """Return each row's label for a role. Several columns are joined with spaces."""
        columns = sorted(self.of(role), key=lambda column: not column.is_across)
        rows = list(zip([""] * len(self.lines), *(c.cells for c in columns), strict=True))
        names = {row: " ".join(map(unguarded, filter(None, row))) for row in set(rows)}
        return [names[row] for row in rows]

    def values(self, stacked: Column) -> list[float]:
        """Return a stacked column's numbers, in the rows that have not been dropped."""
        lines = set(self.lines)
        return list(compress(stacked.values, (n in lines for n, _ in self.sheet.rows)))

    def keep(self, are_kept: Iterable[object]) -> None:
        mask = list(are_kept)
        self.lines = list(compress(self.lines, mask))
        for column in self.columns:
            column.cells = list(compress(column.cells, mask))

    def _find_counter(self) -> None:
        """Take a first column of 1, 2, 3... beside fractional costs for trial numbers."""
        first, *rest = self.stacked
        numbers = [cell for cell in first.cells if not vocabulary.is_summary(cell)]
        counts_up = len(numbers) > 2 and vocabulary.is_counter(numbers)
        is_titled = len(first.title) > 1 or first.title == "X"  # R's
        if is_titled and counts_up and any(v % 1 > 0 for c in rest for v in c.values):
            first.role, self.stacked = "trial", rest
            self.source.guess(
                f"column {first.title!r} is taken to number the rows; confirm it with "
                f"--column trial={first.title}"
            )

    def _stack(self) -> None:
        self.columns = [column for column in self.columns if column.role != "numbers"]
        for column in self.columns:
            column.cells = column.cells * len(self.stacked)
        for at, name in enumerate(self.sheet.level_names):
            titles = [column.levels[at] for column in self.stacked for _ in self.lines]
            self.columns.append(Column(name, titles, "names", is_across=True))
        costs = [cell for column in self.stacked for cell in column.cells]
        self.columns.append(Column("", costs, "cost"))
        self.lines *= len(self.stacked)
        self.keep(costs)
