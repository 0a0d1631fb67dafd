"""Assigning a role to each column, from the user's options, its title or its cells."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cqdds._analysis.reading import spreadsheet, vocabulary
from cqdds._analysis.reading.headers import Sheet, unnamed_column
from cqdds._analysis.reading.spreadsheet import is_number, is_value, resembles_a_number
from cqdds._analysis.reading.vocabulary import is_summary, key, kind_of, role_of
from cqdds._base.wording import listed

_WHOLE = re.compile(r"\d+([.,]0*)?|\d[.,]\d+e\+\d+", re.I)
_COORDINATE = re.compile(r"x[_\[]?\d+]?")
# The roles of columns that name a sample.
_NAMES = ("function", "method", "instance")
# The roles of columns that hold whole numbers.
_COUNTS = ("trial", "seed", "dim", "nfev", "step", "index", "setting")


@dataclass(eq=False)
class Column:
    """One column of a table.

    `role` is one of those in `vocabulary`. A column with no recognised role has the role
    "names" if it is text before the numbers, "remarks" if it is other text, and otherwise
    "numbers".
    """

    title: str
    cells: list[str]
    role: str = ""
    # Its titles, top first.
    levels: Sequence[str] = ()
    # Whether it was made by stacking, so that its cells were the titles of columns.
    is_across: bool = False

    @property
    def distinct(self) -> list[str]:
        return list(dict.fromkeys(filter(None, self.cells)))

    @property
    def values(self) -> list[float]:
        return list(map(spreadsheet.value, self.cells))


def classify(sheet: Sheet, named: Mapping[str, Sequence[str]]) -> list[Column]:
    """Return the columns with their roles. Those in `named` come first, in its order."""
    columns = [
        Column(levels[-1], [cells[at] for _, cells in sheet.rows], levels=levels)
        for at, levels in enumerate(zip(*sheet.levels, strict=True))
    ]
    by_title = {key(column.title): column for column in columns}
    chosen = {by_title[key(t)]: r for r in named for t in named[r] if key(t) in by_title}
    is_long = bool({"method", "cost"} & {*chosen.values(), *map(role_of, sheet.titles)})
    is_leading = True  # until the first column that may hold costs
    for at, column in enumerate(columns):
        cells = column.distinct
        if column in chosen or not (cells or column.title):
            column.role = chosen.get(column, "empty")
            continue
        is_text = _is_text(cells)
        if not column.title and not is_text and any(sheet.titles[:at]):
            raise unnamed_column(sheet, *next(row for row in sheet.rows if row[1][at]))
        is_stacked = any(column.levels[:-1])
        role = None if is_stacked else _role(sheet.titles, at, cells, is_long)
        if role in ("step", "index") and not (is_long or is_leading):
            # Among columns of methods, a title such as "Step" is a method's name, unless
            # the column counts the rows.
            role = role if vocabulary.is_counter(column.cells) else None
        is_wording = is_text and not all(map(resembles_a_number, cells))
        if role and role not in chosen.values():
            column.role = role
        elif is_wording and not role and (is_leading or kind_of(cells) == "function"):
            column.role = "names"
        else:
            is_damaged = any(re.match(r"#|.*\d", cell) for cell in cells)
            column.role = "remarks" if is_wording and not is_damaged else "numbers"
        is_leading &= is_text or role not in (None, "cost", "maybe cost")
    _choose_cost(columns)
    for role in set(_NAMES) - set(chosen.values()):
        _drop_redundant([column for column in columns if column.role == role])
    return [*chosen, *(column for column in columns if column not in chosen)]


def _is_text(cells: list[str]) -> bool:
    return bool(cells) and not any(map(is_value, cells))


def _role(titles: list[str], at: int, cells: list[str], is_long: bool) -> str | None:
    """Return the role that a column's title suggests, if its cells agree with it."""
    title, is_text = titles[at], _is_text(cells)
    role, word = role_of(title), vocabulary.word(title)
    if key(title) in vocabulary.CERTAIN:
        return role
    are_counts = all(_WHOLE.fullmatch(c) or not is_number(c) for c in cells)
    if is_text and kind_of(cells) == "statistic" and role not in (*_NAMES, "aside"):
        return "statistic"
    if role == "maybe cost" and (is_text or not cells):
        return "function" if word[0] in "fo" else "error" if word == "error" else None
    is_plural = role == "trial" and word.endswith("s") and "1" not in cells
    if is_plural and any(map(vocabulary.is_mean, titles)):
        return "aside"  # how many runs there were
    if word in ("d", "n"):
        follows_names = any(role_of(t) == "function" for t in titles[:at])
        is_plain = is_long or (follows_names and len(titles) - at > 2)
        return ("dim" if word == "d" else "setting") if is_plain and are_counts else None
    if role in _NAMES + _COUNTS and title and not are_counts:
        return role if is_long and role in ("nfev", "step") else None
    return None if role == ("index" if is_text else "statistic") else role


def _choose_cost(columns: list[Column]) -> None:
    """Leave one column of costs, or none if the costs are spread over many."""
    roles = {column.role for column in columns}
    sure, maybe, numbers = (
        [column for column in columns if column.role == role]
        for role in ("cost", "maybe cost", "numbers")
    )
    unknown = [column.title for column in numbers if not is_summary(column.title)]
    unknown = [title for title in unknown if not _COORDINATE.fullmatch(title)]
    has_mean = any(vocabulary.is_mean(column.title) for column in columns)
    if has_mean and roles.isdisjoint({"trial", "seed", "step"}):
        # Beside a mean, "best" is the best of many trials.
        likely = [c for c in sure if not vocabulary.word(c.title).startswith("best")]
    elif unknown and ("method" not in roles or kind_of(unknown) in ("function", "trial")):
        likely = sure
    else:
        likely = sure or maybe
    likely = [column for column in likely if key(column.title) == "cost"] or likely
    if len(likely) > 1:
        raise ValueError(
            f"any of {listed(repr(column.title) for column in likely)} may hold the "
            f"costs; name one, as in --column cost={likely[0].title}"
        )
    for column in sure + maybe:
        title, is_count = key(column.title), all(map(str.isdecimal, column.cells))
        column.role = "cost" if column in likely else "numbers"
        if likely and column not in likely and title == "error":
            column.role = "error"
        elif likely and column not in likely and title in ("f", "fun") and is_count:
            column.role = "numbers" if "function" in roles else "function"


def _drop_redundant(columns: list[Column]) -> None:
    """Set aside columns that repeat another's information, as func_id does func_name."""
    columns.sort(key=lambda column: any(map(is_number, column.distinct)))
    columns.sort(key=lambda column: key(column.title) not in vocabulary.CERTAIN)
    for at, column in enumerate(columns):
        if at and not distinguishes_rows(column, columns[:at]):
            column.role = "aside"


def distinguishes_rows(column: Column, known: list[Column]) -> bool:
    """Whether a column distinguishes rows that are equal in all the known columns."""
    rows = set(filter(all, zip(column.cells, *(c.cells for c in known), strict=True)))
    return len(rows) > len({row[1:] for row in rows})
