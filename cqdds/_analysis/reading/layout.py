"""Deciding whether a table's row labels and titles name functions, methods or trials.

An option, a column's title or the wording of the names can decide it. Failing those, the
usual layout is assumed: functions down the side, and methods along the top. Any other
choice is a guess, and gives a warning.
"""

import re
from dataclasses import dataclass

from cqdds._analysis.reading import vocabulary
from cqdds._analysis.reading.columns import Column, distinguishes_rows
from cqdds._analysis.reading.long_table import LongTable
from cqdds._analysis.reading.spreadsheet import is_number
from cqdds._analysis.reading.vocabulary import is_summary, kind_of, role_of
from cqdds._base.wording import listed

# The prefixes that R and MATLAB give to numbered columns, as in V1 or Var1.
_R_TITLE = re.compile(r"^(V|X|Var|R)(?=\d+$)")
_ADVICE = (
    "name the column of costs with --column cost=TITLE, or say what the columns of costs "
    "are with --across method, function or trial"
)


@dataclass
class Layout:
    table: LongTable
    across: str | None  # the user's option
    file_kind: str | None  # "function" or "method", if the file is named after one
    has_other_files: bool  # whether other files are read in the same call

    def settle(self) -> None:
        """Give a role to every column that still has the role "names"."""
        table = self.table
        side = [column for column in table.of("names") if not column.is_across]
        for column in side:
            if (kind := kind_of(column.distinct)) and not table.of(kind):
                column.role = kind
        has_names = side or kind_of([c.title for c in table.stacked]) == "function"
        for column in [] if table.of("function") else table.of("instance"):
            if not has_names or not all(map(is_number, column.distinct)):
                column.role = "function"
        side = [column for column in side if column.role == "names"]
        if not table.of("cost") or not self._name_top(table.of("function") or side):
            lack = f"line {table.sheet.line} has no column called 'cost'"
            raise ValueError(f"{lack}; {_ADVICE}")
        self._name_side(side)

    def _name_top(self, names: list[Column]) -> bool:
        """Give a role to each row of titles.

        Returns False if the columns seem to be different measures of one run, and not all
        costs.
        """
        table, across = self.table, self.across
        methods = table.of("method")
        top = [column for column in table.columns if column.is_across]
        levels = _halves(top[0]) if len(top) == 1 else top
        roles = [self._worded(level, is_alone=len(levels) == 1) for level in levels]
        if across and len(top) == 1:
            if any(roles) and roles != [across]:
                table.source.guess(f"its titles do not look like those of {across}s")
            levels, roles = top, [across]
        table.columns = [column for column in table.columns if column not in top] + levels
        for level, role in zip(levels, roles, strict=True):
            level.role = role or (across if roles.count(None) == 1 else None) or ""
        for level in (unknown := table.of("")):
            level.role, is_plain = self._likely(level, names, is_alone=len(levels) == 1)
            if unknown[1:] or not is_plain:
                taken = f"{listed(level.distinct, 4)} are taken for {level.role}s"
                table.source.guess(f"its columns {taken}; {_ADVICE}")
        if not methods or len(levels) != 1:
            return True
        # Beside a method's name, `time` and `score` might as well be measures.
        is_lone = len(table.stacked) == 1 and role_of(methods[0].title) == "method"
        return roles != ["statistic"] and not (unknown and (names or is_lone))

    def _worded(self, level: Column, is_alone: bool) -> str | None:
        """Return the role that the wording of a row of titles shows, or None."""
        role, of = role_of(level.title), self.table.of
        role = role if role in vocabulary.NAMEABLE else kind_of(level.distinct)
        is_in_name = is_alone and role == "function" == self.file_kind
        if is_in_name or (role in ("function", "method") and of(role)):
            return None  # something else names these, so the wording misleads
        are_trials = (of("method") or not is_alone) and not self.across
        return role or ("trial" if are_trials and _is_numbered(level) else None)

    def _likely(
        self, level: Column, names: list[Column], is_alone: bool
    ) -> tuple[str, bool]:
        """Return the likeliest role of a row of titles, and whether it is certain."""
        table = self.table
        if methods := table.of("method"):
            is_plain = not is_alone or role_of(methods[0].title) != "method"
            return "method" if table.of("function") else "function", is_plain
        if not is_alone:
            return "method", True
        if _is_numbered(level):
            keys = [column.cells for column in (level, *names, *table.of("dim"))]
            are_trials = len(set(zip(*keys, strict=True))) == len(table.lines)
            are_trials &= bool(names) and level.cells[0].isdecimal()
            are_trials |= not table.sheet.has_header
            return "trial" if are_trials else "method", False
        role = "function" if self.file_kind == "method" and not names else "method"
        is_ambiguous = self.has_other_files and not names and not self.file_kind
        return role, not is_ambiguous and not _is_mixed(table)

    def _name_side(self, side: list[Column]) -> None:
        """Use the text columns before the costs as whichever names are still missing."""
        table = self.table
        lacking = [role for role in ("function", "method") if not table.of(role)]
        is_long = bool(table.of("method")) and not table.stacked
        lacks_both = len(lacking) == 2
        is_ambiguous = is_long or (lacks_both and (side[1:] or not self.file_kind))
        for column in side:
            is_telling = distinguishes_rows(column, table.of("function", "method"))
            is_repeated = is_telling and len(column.distinct) < len(table.lines)
            if lacking and (is_repeated or not is_long):
                column.role = role = lacking.pop(0)
                if is_ambiguous:
                    table.source.guess(
                        f"column {column.title!r} is taken for {role}s; say what it is, "
                        f"as in --column {role}={column.title}"
                    )
            else:
                column.role = "function" if is_telling and not is_long else "remarks"
                table.columns.sort(key=lambda own: own is column)  # last in the name


def _is_numbered(level: Column) -> bool:
    titles = [title for title in level.distinct if not is_summary(title)]
    return vocabulary.is_counter([_R_TITLE.sub("", title) for title in titles])


def _is_mixed(table: LongTable) -> bool:
    """Whether the columns may be a cost and its parameters, and not competing methods."""
    titles = [column.title for column in table.stacked]
    rivals = [c for c in table.stacked if not vocabulary.is_aside(c.title, titles)]
    varied = [c for c in rivals if c.distinct[3:] and not is_summary(c.title)]
    return (
        any(vocabulary.is_measure(column.title) for column in rivals)
        or len({any(value % 1 > 0 for value in column.values) for column in varied}) > 1
        or bool(table.of("remarks"))
    )


def _halves(level: Column) -> list[Column]:
    """Split titles like `PSO_mean` and `PSO_std` into two rows, if they form a grid."""
    parts = {t: m for t in level.distinct if (m := vocabulary.COMPOUND.fullmatch(t))}
    first, second = ({match[half] for match in parts.values()} for half in (1, 2))
    kinds = {kind_of(labels) for labels in (first, second) if len(labels) > 1}
    is_crossed = len(first) * len(second) == len(parts) == len(set(level.cells))
    if not is_crossed or kinds <= {None, "method", "step"}:
        return [level]
    return [
        Column("", [parts[t][n] for t in level.cells], is_across=True) for n in (1, 2)
    ]
