"""Finding the table in a text file: its delimiter, its rows of titles and its rows."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

from cqdds._analysis import spreadsheet, vocabulary
from cqdds._analysis.spreadsheet import DELIMITERS, Row, is_number, is_value
from cqdds._analysis.vocabulary import key, role_of

_KEYS = ("function", "method", "trial", "step", "nfev")
# A cell of a ruled line, however carelessly drawn, or a fence of Markdown's.
_RULE = re.compile(r"[-–—=_:+| ]*|[^\d]?:?-{2,}[^\d]?[-:]*|```\w*")
_BOLD = re.compile(r"^\*\*(.+)\*\*$")


@dataclass
class Sheet:
    """All rows have the same length."""

    line: int
    # The rows of titles, top first, each with the name that pandas puts before it.
    levels: list[list[str]]
    level_names: list[str]
    rows: list[Row]
    delimiter: str
    has_header: bool = True
    # The lines at which the header came again.
    restarts: list[int] = field(default_factory=list)
    skipped: list[Row] = field(default_factory=list)

    @property
    def titles(self) -> list[str]:
        return self.levels[-1]

    def column(self, at: int) -> list[str]:
        return [cells[at] for _, cells in self.rows]

    def values(self, at: int) -> list[float]:
        """For telling layouts apart, before the decimal mark is settled."""
        return [spreadsheet.cost_or_nan(cell, self._mark) for cell in self.column(at)]

    @cached_property
    def _mark(self) -> str:
        cells = (cell for _, cells in self.rows for cell in cells if "," in cell)
        has_proof = any(is_number(c) and not spreadsheet.number(c, ".") for c in cells)
        return "," if has_proof else "."


def find(text: str) -> Sheet:
    """Titles and comments may come before the table."""
    tried = {}
    top = text[:1000].partition("\n")[0]
    # A plain header settles the delimiter, whatever the names below it hold.
    plain = [
        d for d in DELIMITERS if {"method", "cost"} <= set(map(role_of, top.split(d)))
    ]
    for delimiter in (*plain, *DELIMITERS, " "):
        rows = tried[delimiter] = _rows(text, delimiter)
        if (at := _find_header(rows, 2, delimiter)) is not None:
            return _with_header(rows, at, delimiter)
    for delimiter in DELIMITERS:
        # With no better header, `function,0.4` is one after all.
        for _, cells in tried[delimiter][:1]:
            if len(cells) > 1 and role_of(cells[0]) in _KEYS:
                return _with_header(tried[delimiter], 0, delimiter)
    rows = tried["\t"]
    at = _find_header(rows, 1, "\t")
    if at is not None and not set(rows[at][1][0]) & set(DELIMITERS):
        return _with_header(rows, at, "\t")
    for delimiter, rows in tried.items():
        if sheet := _without_header(rows, delimiter, least_columns=2):
            return sheet
    if sheet := _without_header(tried["\t"], "\t", least_columns=1):
        return sheet
    raise ValueError(
        "no header was found; it should be function,method,cost, or name one column "
        "for each method"
        if rows
        else "the file is empty"
    )


def _rows(text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        # NumPy separates numbers with spaces, whatever its header has.
        text = re.sub(r"(?m)^#.*", lambda line: line[0].replace(",", " "), text)
    try:
        rows = spreadsheet.split(text, delimiter)
    except ValueError:
        if delimiter == " ":
            return []
        raise
    rows = list(_without_rules(rows, is_markdown=delimiter == "|"))
    if delimiter == "|" and all(len(cells) < 2 or not cells[0] for _, cells in rows):
        rows = [(line, cells[1:] or cells) for line, cells in rows]
        rows = [(n, [_BOLD.sub(r"\1", cell) for cell in cells]) for n, cells in rows]
    return rows


def _without_rules(rows: list[Row], is_markdown: bool) -> Iterator[Row]:
    """Short dashes are missing costs, except where Markdown's own rule is still due."""
    is_due = is_markdown
    for line, cells in rows:
        filled = list(filter(None, cells))
        if not all(map(_RULE.fullmatch, filled)):
            is_due &= not all(map(is_value, filled))
            yield line, cells
        elif all(map(is_value, filled)) and not is_due:
            yield line, cells
        elif len(filled) > 1:
            is_due = False


def _find_header(rows: list[Row], least_columns: int, delimiter: str) -> int | None:
    """The last row of titles, which comes just before the numbers."""
    for at, (_, cells) in enumerate(rows):
        numbers = sum(map(is_number, cells))
        if numbers >= least_columns and numbers == len(cells):
            break
        following = rows[at + 1][1] if at + 1 < len(rows) else []
        if delimiter == " " and not _could_head(cells, following):
            continue
        if len(cells) < least_columns and not _names_the_index(rows, at):
            continue
        if {"method", "cost"} <= set(map(role_of, cells)) and not numbers:
            return at
        if any(map(is_value, following)) and (
            _has_numbers_as_titles(cells, following)
            if numbers
            else _has_only_titles(cells, following)
        ):
            return at
    return None


def _could_head(cells: list[str], following: list[str]) -> bool:
    """Spaces part the words of any title, so the lengths must agree too."""
    titles = len(cells) - (cells[0] == "#")
    return len(following) > 1 and 0 <= len(following) - titles <= 1


def _has_only_titles(cells: list[str], following: list[str]) -> bool:
    if any(map(spreadsheet.is_estimate, cells)):
        return False
    # A first trial may have failed, but words such as "None" may also be titles.
    is_clear = any(map(is_number, following)) or role_of(cells[0]) is not None
    return is_clear or (all(map(is_value, following[1:])) and len(following) > 1)


def _has_numbers_as_titles(cells: list[str], following: list[str]) -> bool:
    """As in `function,0.4,0.7`, or pandas' `,0,1,2`. Not as in `Runs,30`."""
    if len(cells) < 3 or len(following) < 2:
        return False
    if not cells[0]:
        numbers = list(filter(is_number, cells))
        return bool(following[0]) or vocabulary.is_counter(numbers)
    is_alternating = all(is_number(c) == at % 2 for at, c in enumerate(cells))
    return role_of(cells[0]) in _KEYS and not (is_alternating and len(cells) % 2 == 0)


def _names_the_index(rows: list[Row], at: int) -> bool:
    """Below several rows of titles, pandas names the index in a row of its own."""
    if not 0 < at < len(rows) - 1:
        return False
    above, names, below = (cells for _, cells in rows[at - 1 : at + 2])
    is_known = all(role_of(name) for name in names)
    return (
        len(names) < len(below) <= len(above)
        and not any(above[1 : len(names)])
        and (is_known or (at > 1 and len(rows[at - 2][1]) == len(above)))
    )


def _with_header(rows: list[Row], at: int, delimiter: str) -> Sheet:
    first, last = _header_span(rows, at)
    heads = [list(cells) for _, cells in rows[first : last + 1]]
    index_names = heads.pop() if last > first and _names_the_index(rows, last) else []
    sheet = Sheet(rows[at][0], heads, [""] * len(heads), [], delimiter)
    sheet.skipped = rows[:first]
    repeats = [cells for _, cells in rows[first : last + 1]]
    for line, cells in rows[last + 1 :]:
        if cells in repeats:
            sheet.restarts.append(line)
        elif not (cells[0].startswith("#") and not any(map(is_value, cells))):
            sheet.rows.append((line, cells))
    if len(heads) > 1 or index_names:
        _fill_levels(sheet, index_names)
    else:
        _align_titles(sheet)
    if repeated := _repeated(sheet.levels):
        raise ValueError(f"line {sheet.line} has two columns called {repeated!r}")
    _pad(sheet)
    return sheet


def _header_span(rows: list[Row], at: int) -> tuple[int, int]:
    """Titles that repeat are told apart by the rows above or below them."""
    last = at
    for below in range(at + 1, min(at + 4, len(rows))):
        if _names_the_index(rows, below) and not any(map(is_number, rows[below][1])):
            is_level = all(role_of(rows[n][1][0]) for n in range(at + 1, below))
            last = below if is_level and all(map(role_of, rows[below][1])) else at
            break
    first = at - _names_the_index(rows, at)
    while first and _is_level(rows[first - 1][1], rows[first][1]):
        first -= 1
    if last == first and _has_gaps_or_repeats(rows[at][1]) and at + 1 < len(rows):
        below_it = rows[at + 1][1]
        last += role_of(below_it[0]) in ("index", "trial") and not is_number(below_it[0])
    return first, last


def _has_gaps_or_repeats(cells: list[str]) -> bool:
    return len(set(map(key, cells[1:]))) < len(cells[1:])


def _is_level(above: list[str], titles: list[str]) -> bool:
    if len(above) < 2 or len(above) > len(titles):
        return False
    if len(set(map(key, filter(None, titles)))) < len(list(filter(None, titles))):
        return True
    is_full = len(above) == len(titles) and all(above[-2:])
    return is_full and len(set(above)) < len(above)


def _fill_levels(sheet: Sheet, index_names: list[str]) -> None:
    """A merged cell holds its title once. Index columns have one title only."""
    width = max(map(len, sheet.levels))
    for level in sheet.levels:
        level += [""] * (width - len(level))
    lowest = sheet.levels[-1]
    start = len(index_names) or next(
        (
            at
            for at, column in enumerate(zip(*sheet.levels, strict=True))
            if all(column) and role_of(column[0]) not in _KEYS
        ),
        0,
    )
    is_named = bool(index_names) or all(level[0] for level in sheet.levels)
    if is_named and start:
        sheet.level_names = [level[0] for level in sheet.levels]
    names = index_names or [
        next(filter(None, (level[at] for level in sheet.levels[::-1])), "")
        for at in range(start)
    ]
    if is_named and not index_names and len(set(sheet.level_names)) > 1:
        names = [""] * start
    for level in sheet.levels[:-1]:
        level[:start] = [""] * start
        for at in range(start + 1, width):
            level[at] = level[at] or level[at - 1]
    lowest[:start] = names


def _align_titles(sheet: Sheet) -> None:
    """NumPy puts `#` before the titles, and R gives its row names none."""
    titles, lengths = sheet.titles, {len(cells) for _, cells in sheet.rows}
    if sheet.delimiter == " " and titles[0] == "#" and len(titles) not in lengths:
        del titles[0]
    titles[0] = re.sub(r"^#\s+", "", titles[0])
    if lengths == {len(titles) + 1}:
        names = [cells[0] for _, cells in sheet.rows]
        # A decimal comma also makes a row too long.
        if sheet.delimiter != "," or vocabulary.is_counter(names):
            is_index = all(name.isdecimal() or not is_number(name) for name in names)
        else:
            is_index = role_of(titles[0]) is None and not any(map(is_number, names))
        if is_index and len(set(names)) == len(names):
            titles.insert(0, "")


def _repeated(levels: list[list[str]]) -> str | None:
    columns = Counter(key(" ".join(c).strip()) for c in zip(*levels, strict=True))
    return next((title for title, count in columns.items() if title and count > 1), None)


def _pad(sheet: Sheet) -> None:
    width = len(sheet.titles)
    for at, (line, cells) in enumerate(sheet.rows):
        if len(cells) > width:
            raise unnamed_column(sheet, line, cells)
        is_last = at + 1 == len(sheet.rows)
        if len(cells) == 1 < width and not is_last and not is_value(cells[0]):
            is_heading = any(line < n < sheet.rows[at + 1][0] for n in sheet.restarts)
            if is_heading or vocabulary.numbered(cells[0]) == "dim":
                raise ValueError(
                    f"line {line}, {cells[0]!r}, starts another table; give each table "
                    "a file of its own, or tell their rows apart in a column"
                )
    sheet.rows = [(n, cells + [""] * (width - len(cells))) for n, cells in sheet.rows]


def unnamed_column(sheet: Sheet, line: int, cells: list[str]) -> ValueError:
    hint = ""
    if sheet.delimiter == "," and any(cell[:1].isdecimal() for cell in cells[-1:]):
        hint = ". Decimal commas need semicolons between the columns"
    return ValueError(f"line {line} has a value in a column with no name: {cells}{hint}")


def _without_header(rows: list[Row], delimiter: str, least_columns: int) -> Sheet | None:
    """A matrix of numbers, whose columns are then numbered."""
    rows = [row for row in rows if not row[1][0].startswith(("#", "%"))]
    widths = {len(cells) for _, cells in rows}
    if len(widths) != 1 or (width := widths.pop()) < least_columns:
        return None
    if not all(all(map(is_value, cells)) for _, cells in rows):
        return None
    titles = [str(number) for number in range(1, width + 1)]
    line = rows[0][0]
    if vocabulary.is_counter(rows[0][1]) and (rows[0][1][0] == "0" or width > 2):
        titles = rows.pop(0)[1]
    return Sheet(line, [titles], [""], rows, delimiter, has_header=False)
