"""Writing a table as LaTeX that fits a printed page.

The output needs no package, but uses booktabs and graphicx if they are loaded. A large
table becomes several `tabular` blocks. Unlike a `longtable`, these can be scaled, and can
stand in a float or on a two-column page.
"""

import math
import re
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from cqdds._analysis.latex_text import FALLBACK, FALLBACK_DEFINITION, escaped, width

# Widths are in characters.
_BLOCK_WIDTH = 108  # the widest block, which an `article` scales to three quarters
_BLOCK_LINES = 48  # the most lines in a block
_GAP = 1.5  # the space between columns
_CELL_WIDTH = 30  # a wider cell is wrapped
_TITLE_WIDTH = 21  # a wider title is wrapped
# A table within both of these fits one column of any paper, and is a plain `tabular`.
_SMALL_WIDTH = 40
_SMALL_LINES = 25
# Sets a small font, and defines the commands of any package that is not loaded.
_OPENING = (
    r"\begingroup\fontsize{8}{9.5}\selectfont\setlength{\tabcolsep}{4pt}%",
    r"\providecommand{\toprule}{\hline}\providecommand{\midrule}{\hline}%",
    r"\providecommand{\bottomrule}{\hline}\providecommand{\resizebox}[3]{#3}%",
)
# Scales a block down if it is wider than the line.
_FIT = r"\noindent\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
_MINUS = re.compile(r"^-(?=\d|inf)")


class Cell(NamedTuple):
    text: str
    is_bold: bool


class _Box(NamedTuple):
    source: str
    width: float
    lines: int


def table(
    cells: list[list[Cell]], numeric: list[bool], notes: list[str], totals: int
) -> str:
    """The first row holds the titles, and the last `totals` rows sum up the others."""
    sides = ["r" if is_numeric else "l" for is_numeric in numeric]
    header, *rows = [
        [
            _box(cell, side, _CELL_WIDTH if at else _TITLE_WIDTH)
            for cell, side in zip(row, sides, strict=True)
        ]
        for at, row in enumerate(cells)
    ]
    widths = [max(b.width for b in c) + _GAP for c in zip(header, *rows, strict=True)]
    heights = [max(box.lines for box in row) for row in rows]
    if sum(widths) <= _SMALL_WIDTH and sum(heights) <= _SMALL_LINES and not notes:
        body = [_line(header), r"\hline", *map(_line, rows)]
        lines = _tabular(sides, body)
    else:
        lines = list(_OPENING)
        for columns in _panels(widths, numeric):
            for part in _parts(heights, _BLOCK_LINES):
                body = [r"\toprule", _line([header[c] for c in columns]), r"\midrule"]
                for at in part:
                    is_first_total = at == len(rows) - totals
                    if is_first_total and at > part.start:
                        body.append(r"\midrule")
                    body.append(_line([rows[at][c] for c in columns]))
                block = _tabular([sides[c] for c in columns], [*body, r"\bottomrule"])
                lines += [_FIT, *block[:-1], block[-1] + r"}\par\medskip"]
        lines += [rf"\noindent{{\raggedright {escaped(note)}\par}}" for note in notes]
        lines.append(r"\endgroup")
    text = "\n".join([*lines, ""])
    return FALLBACK_DEFINITION + text if FALLBACK in text else text


def _box(cell: Cell, side: str, most: int) -> _Box:
    text = _MINUS.sub("−", cell.text) if side == "r" else cell.text
    size = width(text)
    lines = [text]
    if size > most:
        lines = textwrap.wrap(text, max(1, most * len(text) // size)) or [""]
    sources = [escaped(line) for line in lines]
    if cell.is_bold:
        sources = [rf"\textbf{{{source}}}" for source in sources]
    source = r"\\".join(sources)
    if len(lines) > 1:
        source = rf"\begin{{tabular}}[t]{{@{{}}{side}@{{}}}}{source}\end{{tabular}}"
    return _Box(source, max(map(width, lines)), len(lines))


def _line(boxes: Sequence[_Box]) -> str:
    return " & ".join(box.source for box in boxes) + r" \\"


def _tabular(sides: list[str], body: list[str]) -> list[str]:
    return [rf"\begin{{tabular}}{{{''.join(sides)}}}", *body, r"\end{tabular}"]


def _panels(widths: list[float], numeric: list[bool]) -> list[list[int]]:
    """Return the column indices of each block. Each repeats the leading names."""
    names = max(1, min([*numeric, True].index(True), 3, len(widths) - 1))
    room = max(_BLOCK_WIDTH - sum(widths[:names]), _CELL_WIDTH)
    parts = _parts(widths[names:], room)
    return [[*range(names), *(names + at for at in part)] for part in parts]


def _parts(sizes: Sequence[float], room: float) -> list[range]:
    """Split the items into the fewest consecutive ranges that fit, of similar length."""

    def cut(longest: int) -> list[range]:
        starts, used = [0], 0.0
        for at, size in enumerate(sizes):
            if used and (used + size > room or at - starts[-1] == longest):
                starts.append(at)
                used = 0
            used += size
        return list(map(range, starts, [*starts[1:], len(sizes)]))

    greedy = cut(len(sizes))
    return min(cut(math.ceil(len(sizes) / len(greedy))), greedy, key=len)
