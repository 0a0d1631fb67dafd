"""A table of results, and its forms as text. Names stay text in every one."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from cqdds._base.files import PathLike, write_atomically

# What a spreadsheet would run as a formula, with any guards that it already has.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_MARKDOWN = re.compile(r"([\\`*_\[\]<>|&~$])")
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


class Table(list[dict[str, Any]]):
    """A list of rows, each a dict by column. It prints as aligned text.

    Each `to_` method returns text, and also writes it if given a path.
    """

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
        header, *rows = [
            [_MARKDOWN.sub(r"\\\1", cell) for cell in row] for row in self._cells()
        ]
        rule = ["--:" if numeric else "---" for numeric in self._numeric()]
        lines = [f"| {' | '.join(row)} |\n" for row in (header, rule, *rows)]
        return _written("".join(lines), path)

    def to_latex(self, path: PathLike | None = None) -> str:
        header, *rows = [
            " & ".join(cell.translate(_LATEX) for cell in row) + r" \\"
            for row in self._cells()
        ]
        layout = "".join("r" if numeric else "l" for numeric in self._numeric())
        lines = [rf"\begin{{tabular}}{{{layout}}}", header, r"\hline", *rows]
        return _written("\n".join([*lines, r"\end{tabular}", ""]), path)

    def __str__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        aligners = [str.rjust if numeric else str.ljust for numeric in self._numeric()]
        return "\n".join(
            "  ".join(
                align(cell, width)
                for cell, align, width in zip(row, aligners, widths, strict=True)
            ).rstrip()
            for row in cells
        )

    __repr__ = __str__

    def _cells(self) -> list[list[str]]:
        rows = [self.columns, *(row.values() for row in self)]
        return [[shown(value) for value in row] for row in rows]

    def _numeric(self) -> list[bool]:
        return [
            not any(isinstance(row[column], str) for row in self)
            for column in self.columns
        ]


def shown(value: Any) -> str:
    """One cell for reading: five digits, on one line."""
    if value is None or value != value:
        return ""
    if isinstance(value, float):
        return f"{value:.5g}"
    return "".join(c if c.isprintable() else " " for c in str(value))


def unguarded(text: str) -> str:
    """Undo the guard that `to_csv` puts before a formula."""
    return text.removeprefix("'") if _FORMULA.match(text) else text


def _guarded(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _written(text: str, path: PathLike | None) -> str:
    if path is not None:
        write_atomically(Path(path), text.encode(errors="replace"))
    return text
