"""Building a `Sheet` from a header of one or more rows and the rows below it."""

import re
from collections import Counter
from dataclasses import dataclass, field

from cqdds._analysis.reading import vocabulary
from cqdds._analysis.reading.spreadsheet import Row, is_number, is_value
from cqdds._analysis.reading.vocabulary import key, role_of

# The roles of the columns that may lead a table.
KEYS = ("function", "method", "trial", "step", "nfev")


@dataclass
class Sheet:
    """A table of text cells. All rows have the same length."""

    line: int  # the header's line number
    # The rows of titles, top first, each with the name that pandas puts before it.
    levels: list[list[str]]
    level_names: list[str]
    rows: list[Row]
    delimiter: str
    has_header: bool = True
    # The lines at which the header is repeated.
    restarts: list[int] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    @property
    def titles(self) -> list[str]:
        return self.levels[-1]


def unnamed_column(sheet: Sheet, line: int, cells: list[str]) -> ValueError:
    may_be_decimals = sheet.delimiter == "," and cells[-1][:1].isdecimal()
    hint = ""
    if may_be_decimals:
        hint = ". Decimal commas need semicolons between the columns"
    return ValueError(f"line {line} has a value in a column with no name: {cells}{hint}")


def with_header(rows: list[Row], at: int, delimiter: str) -> Sheet:
    first, last = _header_span(rows, at)
    heads = [list(cells) for _, cells in rows[first : last + 1]]
    index_names = heads.pop() if last > first and names_the_index(rows, last) else []
    sheet = Sheet(rows[at][0], heads, [""] * len(heads), [], delimiter)
    for line, cells in rows[:first]:
        if len(cells) >= len(heads[-1]) and sum(map(is_number, cells)) > 1:
            sheet.doubts = [f"line {line} comes before the header, and is not read"]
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
    titles = Counter(key(" ".join(c).strip()) for c in zip(*sheet.levels, strict=True))
    if twice := [title for title, count in titles.items() if title and count > 1]:
        raise ValueError(f"line {sheet.line} has two columns called {twice[0]!r}")
    _pad(sheet)
    return sheet


def names_the_index(rows: list[Row], at: int) -> bool:
    """Whether row `at` is the one in which pandas names the index, below the titles."""
    if not 0 < at < len(rows) - 1:
        return False
    above, names, below = (cells for _, cells in rows[at - 1 : at + 2])
    is_known = all(role_of(name) for name in names)
    return (
        len(names) < len(below) <= len(above)
        and not any(above[1 : len(names)])
        and (is_known or (at > 1 and len(rows[at - 2][1]) == len(above)))
    )


def _header_span(rows: list[Row], at: int) -> tuple[int, int]:
    """Return the indices of the header's first and last rows.

    A header has several rows if its titles repeat, and a row above or below distinguishes
    them.
    """
    last = at
    for below in range(at + 1, min(at + 4, len(rows))):
        if names_the_index(rows, below) and not any(map(is_number, rows[below][1])):
            is_level = all(role_of(rows[n][1][0]) for n in range(at + 1, below))
            last = below if is_level and all(map(role_of, rows[below][1])) else at
            break
    first = at - 1 if names_the_index(rows, at) else at
    while first and _is_level(rows[first - 1][1], rows[first][1]):
        first -= 1
    if last == first and _has_gaps_or_repeats(rows[at][1]) and at + 1 < len(rows):
        below_it = rows[at + 1][1]
        if role_of(below_it[0]) in ("index", "trial") and not is_number(below_it[0]):
            last += 1
    return first, last


def _has_gaps_or_repeats(cells: list[str]) -> bool:
    return len(set(map(key, cells[1:]))) < len(cells[1:])


def _is_level(above: list[str], titles: list[str]) -> bool:
    """Whether the row above a row of titles is a further level of titles."""
    if len(above) < 2 or len(above) > len(titles):
        return False
    if len(set(map(key, filter(None, titles)))) < len(list(filter(None, titles))):
        return True
    is_full = len(above) == len(titles) and all(above[-2:])
    return is_full and len(set(above)) < len(above)


def _fill_levels(sheet: Sheet, index_names: list[str]) -> None:
    """Copy each merged title across its columns, and give index columns one title."""
    width = max(map(len, sheet.levels))
    for level in sheet.levels:
        level += [""] * (width - len(level))
    lowest = sheet.levels[-1]
    start = len(index_names) or next(
        (
            at
            for at, column in enumerate(zip(*sheet.levels, strict=True))
            if all(column) and role_of(column[0]) not in KEYS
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
    """Align titles with columns: NumPy adds a `#`, and R omits the first title."""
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


def _pad(sheet: Sheet) -> None:
    """Pad short rows with empty cells. Raise for long rows, and for a second table."""
    width = len(sheet.titles)
    for at, (line, cells) in enumerate(sheet.rows):
        if len(cells) > width:
            raise unnamed_column(sheet, line, cells)
        is_last = at + 1 == len(sheet.rows)
        if len(cells) == 1 and width > 1 and not is_last and not is_value(cells[0]):
            is_heading = any(line < n < sheet.rows[at + 1][0] for n in sheet.restarts)
            if is_heading or vocabulary.numbered(cells[0]) == "dim":
                raise ValueError(
                    f"line {line}, {cells[0]!r}, starts another table; give each table "
                    "a file of its own, or tell their rows apart in a column"
                )
    sheet.rows = [(n, cells + [""] * (width - len(cells))) for n, cells in sheet.rows]
