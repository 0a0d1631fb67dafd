"""A table of results, with its text, CSV, Markdown and LaTeX forms.

Each form escapes names, so that a user's text is never run as a formula or as markup.
"""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from cqdds._analysis import latex
from cqdds._base.files import PathLike, write_atomically

# Text that a spreadsheet would run as a formula, after any apostrophes that guard it.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_MARKDOWN = re.compile(r"([\\`*_\[\]<>|&~$])")


class Figures(str):
    """Text that stands for numbers, such as a mean and its deviation."""


class Best(Figures):
    """Figures to be set in bold."""


class Table(list[dict[str, Any]]):
    """A list of rows, each a dict by column. It prints as aligned text.

    Each `to_` method returns text, and also writes it if given a path. Every form but
    CSV shows `notes` below the rows.

    >>> Table(["method", "cost"], [["pso", 0.25]])
    method  cost
    pso     0.25
    """

    # On the class, so that pickles made without them have them too.
    notes: tuple[str, ...] = ()
    _totals = 0  # how many last rows sum up the others

    def __init__(self, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        self.columns = tuple(columns)
        super().__init__(dict(zip(columns, row, strict=True)) for row in rows)

    def to_csv(self, path: PathLike | None = None) -> str:
        """Numbers keep all their digits. Text that looks like a formula gets a `'`."""
        text = io.StringIO()
        for row in [self.columns, *(row.values() for row in self)]:
            line = io.StringIO()
            csv.writer(line).writerow(map(_guarded, row))
            text.write(line.getvalue().removesuffix("\r\n") + "\n")
        return _written(text.getvalue(), path)

    def to_markdown(self, path: PathLike | None = None) -> str:
        header, *rows = [list(map(_markdown, row)) for row in self._cells()]
        rule = ["--:" if numeric else "---" for numeric in self._numeric()]
        lines = [f"| {' | '.join(row)} |\n" for row in (header, rule, *rows)]
        lines += [f"\n{_markdown(shown(note))}\n" for note in self.notes]
        return _written("".join(lines), path)

    def to_latex(self, path: PathLike | None = None) -> str:
        """A table too large for a page is cut into parts that each fit one."""
        rows = [
            [latex.Cell(cell, isinstance(cell, Best)) for cell in row]
            for row in self._cells()
        ]
        notes = list(map(shown, self.notes))
        return _written(latex.table(rows, self._numeric(), notes, self._totals), path)

    def __str__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        aligners = [str.rjust if numeric else str.ljust for numeric in self._numeric()]
        lines = [
            "  ".join(
                align(cell, width)
                for cell, align, width in zip(row, aligners, widths, strict=True)
            ).rstrip()
            for row in cells
        ]
        return "\n".join([*lines, *map(shown, self.notes)])

    __repr__ = __str__

    def _cells(self) -> list[list[str]]:
        rows = [self.columns, *(row.values() for row in self)]
        return [[shown(value) for value in row] for row in rows]

    def _numeric(self) -> list[bool]:
        return [not any(is_name(row[column]) for row in self) for column in self.columns]


def is_name(value: Any) -> bool:
    return isinstance(value, str) and not isinstance(value, Figures)


def shown(value: Any) -> str:
    """Format one cell on one line, with numbers to five significant digits."""
    if value is None or value != value:
        return ""
    if isinstance(value, float):
        return f"{value:.5g}"
    if isinstance(value, Figures):
        return value
    return "".join(c if c.isprintable() else " " for c in str(value))


def unguarded(text: str) -> str:
    """Undo the guard that `to_csv` puts before a formula."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _markdown(cell: str) -> str:
    text = _MARKDOWN.sub(r"\\\1", cell)
    return f"**{text}**" if isinstance(cell, Best) else text


def _guarded(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _written(text: str, path: PathLike | None) -> str:
    if path is not None:
        write_atomically(Path(path), text.encode(errors="replace"))
    return text
