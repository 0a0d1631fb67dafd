"""Finding the table in a text file: its delimiter and its header."""

import re
from collections.abc import Iterator
from functools import cache, partial

from cqdds._analysis.reading import spreadsheet, vocabulary
from cqdds._analysis.reading.headers import KEYS, Sheet, names_the_index, with_header
from cqdds._analysis.reading.spreadsheet import DELIMITERS, Row, is_number, is_value
from cqdds._analysis.reading.vocabulary import role_of

# A cell of a ruled line, however carelessly drawn, or a fence of Markdown's.
_RULE = re.compile(r"[-–—=_:+| ]*|[^\d]?:?-{2,}[^\d]?[-:]*|```\w*")
_LATEX = re.compile(r"^[^,;\t\n#%]* & .*\\\\", re.M)
# How many characters are searched for evidence that spaces separate the columns.
_SAMPLE_LENGTH = 20_000
# No number is written with more groups of three digits than this, as in 1 000 000.
_MOST_DIGIT_GROUPS = 7
_BOLD = re.compile(r"^\*\*(.+)\*\*$")


def find_sheet(text: str) -> Sheet:
    """Return the table in a file's text. Captions and comments may precede it."""
    sheet = _sheet_in(text)
    spreadsheet.check_quotes(text, sheet.delimiter)
    if sheet.rows[1:] and not text.endswith(("\n", "\r", sheet.delimiter)):
        *others, last = (sum(map(bool, cells)) for _, cells in sheet.rows)
        if last < min(others):  # as when a program is killed while it writes
            sheet.doubts.append("its last line is unfinished, but is read as it stands")
    return sheet


def _sheet_in(text: str) -> Sheet:
    """Try each delimiter with a header, then a single column, then no header."""
    if _LATEX.search(text[:5000]):
        raise ValueError("this is a LaTeX table; save its cells as CSV")
    top = text[:1000].partition("\n")[0]
    rows_by = cache(partial(_rows, text))
    present = [delimiter for delimiter in DELIMITERS if delimiter in text]
    # A plain header settles the delimiter, whatever the names below it hold.
    plain = [d for d in present if {"method", "cost"} <= set(map(role_of, top.split(d)))]
    candidates = [*plain, *present, " "]
    # Spaces come first here, or a row such as `100 100 100` would be one number.
    is_spaced = not plain and _has_spaces_between_numbers(text)
    if is_spaced and (sheet := _with_or_without_header(rows_by(" "), " ")):
        return sheet
    for delimiter in candidates:
        if (at := _find_header(rows_by(delimiter), 2, delimiter)) is not None:
            return with_header(rows_by(delimiter), at, delimiter)
    for delimiter in present:
        # With no better header, `function,0.4` is one after all.
        for _, cells in rows_by(delimiter)[:1]:
            if len(cells) > 1 and role_of(cells[0]) in KEYS:
                return with_header(rows_by(delimiter), 0, delimiter)
    lines = rows_by("\t")
    at = _find_header(lines, 1, "\t")
    if at is not None and not set(lines[at][1][0]) & set(DELIMITERS):
        return with_header(lines, at, "\t")
    for delimiter, least in [*((d, 2) for d in candidates), ("\t", 1)]:
        if sheet := _without_header(rows_by(delimiter), delimiter, least):
            return sheet
    raise ValueError(
        "no header was found; it should be function,method,cost, or name one column "
        "for each method"
        if lines
        else "the file is empty"
    )


def _has_spaces_between_numbers(text: str) -> bool:
    """Whether some line is several numbers between spaces, and cannot be just one."""
    for line in text[:_SAMPLE_LENGTH].splitlines():
        words = line.split()
        if len(words) < 2 or set(line) & set(DELIMITERS):
            continue
        may_be_one = len(words) <= _MOST_DIGIT_GROUPS and is_number(line.strip())
        if all(map(is_number, words)) and not may_be_one:
            return True
    return False


def _with_or_without_header(rows: list[Row], delimiter: str) -> Sheet | None:
    if (at := _find_header(rows, 2, delimiter)) is not None:
        return with_header(rows, at, delimiter)
    return _without_header(rows, delimiter, 2)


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
    """Drop horizontal rules.

    A row of short dashes stands for missing costs, unless it is the rule that a Markdown
    table must have below its header.
    """
    expects_rule = is_markdown
    for line, cells in rows:
        filled = list(filter(None, cells))
        if not all(map(_RULE.fullmatch, filled)):
            expects_rule &= not all(map(is_value, filled))
            yield line, cells
        elif all(map(is_value, filled)) and not expects_rule:
            yield line, cells
        elif len(filled) > 1:
            expects_rule = False


def _find_header(rows: list[Row], least_columns: int, delimiter: str) -> int | None:
    """Return the index of the last row of titles before the numbers, or None."""
    for at, (_, cells) in enumerate(rows):
        numbers = sum(map(is_number, cells))
        if numbers >= least_columns and numbers == len(cells):
            break
        following = rows[at + 1][1] if at + 1 < len(rows) else []
        is_short = len(following) > len(cells) + 3 and not names_the_index(rows, at)
        if is_short and cells[0] and all(map(is_number, following)):
            continue  # a title above a matrix
        if delimiter == " " and not _could_head(cells, following):
            continue
        if len(cells) < least_columns and not names_the_index(rows, at):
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
    """Whether space-separated words could be the titles of the following row.

    Any caption splits into words, so their number must match the number of columns.
    """
    titles = len(cells) - 1 if cells[0] == "#" else len(cells)
    return len(following) > 1 and 0 <= len(following) - titles <= 1


def _has_only_titles(cells: list[str], following: list[str]) -> bool:
    if any(map(spreadsheet.is_estimate, cells)):
        return False
    # A first trial may have failed, but words such as "None" may also be titles.
    is_clear = any(map(is_number, following)) or role_of(cells[0]) is not None
    return is_clear or (all(map(is_value, following[1:])) and len(following) > 1)


def _has_numbers_as_titles(cells: list[str], following: list[str]) -> bool:
    """Whether a row with numbers is a header, like `function,0.4,0.7` or pandas'
    `,0,1,2`.

    A line of settings, such as `Runs,30`, is not.
    """
    if len(cells) < 3 or len(following) < 2:
        return False
    if not cells[0]:
        numbers = list(filter(is_number, cells))
        is_name = following[0] in ("0", "1") or not is_number(following[0] or "0")
        return is_name or vocabulary.is_counter(numbers)
    is_alternating = all(is_number(c) == at % 2 for at, c in enumerate(cells))
    return role_of(cells[0]) in KEYS and not (is_alternating and len(cells) % 2 == 0)


def _without_header(rows: list[Row], delimiter: str, least_columns: int) -> Sheet | None:
    """Return a bare matrix of numbers as a sheet with numbered columns, or None."""
    rows = [row for row in rows if not row[1][0].startswith(("#", "%"))]
    width = len(rows[-1][1]) if rows else 0
    while rows and not is_value(rows[0][1][0]) and len(rows[0][1]) < width:
        del rows[0]  # a title
    if width < least_columns or any(len(cells) != width for _, cells in rows):
        return None
    are_values = [is_value(cell) for _, cells in rows for cell in cells]
    if sum(are_values) < 0.9 * len(are_values):  # a damaged cell is named later
        return None
    titles = [str(number) for number in range(1, width + 1)]
    line = rows[0][0]
    if vocabulary.is_counter(rows[0][1]) and (rows[0][1][0] == "0" or width > 2):
        titles = rows.pop(0)[1]
    return Sheet(line, [titles], [""], rows, delimiter, has_header=False)
