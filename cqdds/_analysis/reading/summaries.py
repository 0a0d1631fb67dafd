"""Removing means, deviations and ranks from a table, since they are not trials."""

import math
import re
from itertools import takewhile

from cqdds._analysis.reading import vocabulary
from cqdds._analysis.reading.columns import Column
from cqdds._analysis.reading.long_table import LongTable
from cqdds._analysis.reading.spreadsheet import is_number
from cqdds._analysis.reading.vocabulary import is_mean, is_spread, is_summary, role_of
from cqdds._base.wording import listed


def leave_out(table: LongTable) -> None:
    """Drop the summary rows and columns. A table with only summaries keeps its means."""
    if all(column.is_across for column in table.of("trial", "seed")):
        for column in table.of("function"):
            _part_names(table, column)
    counters = table.of("trial", "seed", "index", "step")
    for column in counters + table.of("function", "method", "dim", "nfev"):
        dropped = _summaries(table, column, column in counters)
        if len(dropped) < len(column.distinct):
            table.keep(cell not in dropped for cell in column.cells)
            if dropped:
                what = "Columns" if column.is_across else "Rows"
                table.source.facts.append(f"{what} left out: {listed(dropped)}")
        elif dropped and column in counters:
            column.role = "statistic"
    for column in table.of("trial", "index"):
        _check_numbers(table, column)
    for column in table.of("statistic"):
        chosen = _best_of(table, column.distinct)
        table.keep(cell == chosen for cell in column.cells)


def _part_names(table: LongTable, column: Column) -> None:
    """Split labels such as `F1 mean` and `F1 std` into a function and a statistic."""
    matches = filter(None, map(vocabulary.COMPOUND.fullmatch, column.distinct))
    parts = {match[0]: match.groups() for match in matches if is_summary(match[2])}
    ends = [end for _, end in parts.values()]
    if not any(map(is_mean, ends)) or not any(map(is_spread, ends)):
        return
    for line, name in dict(zip(table.lines, column.cells, strict=True)).items():
        if name not in parts and not is_summary(name):
            table.source.doubts.append(f"line {line}, {name!r}, names no statistic")
    table.keep(cell in parts for cell in column.cells)
    ends = [parts[cell][1] for cell in column.cells]
    table.columns.append(Column("", ends, "statistic"))
    column.cells = [parts[cell][0] for cell in column.cells]


def _summaries(table: LongTable, column: Column, is_counter: bool) -> list[str]:
    """Return the column's labels that name summaries, such as Mean or Rank."""
    labels = column.distinct
    found = list(filter(is_summary, labels))
    if column.is_across:
        if any(vocabulary.numbered(label) == column.role for label in labels):
            return [
                label for label in labels if vocabulary.numbered(label) != column.role
            ]
        found = [x for x in found if is_counter or not _is_a_method(table, x)]
        return found + [label for label in labels if vocabulary.is_aside(label, labels)]
    if is_counter:
        return found
    if not table.stacked and column.role != "function":
        return []
    if not table.stacked:  # a row with a method and a trial's number is a trial
        rows = zip(column.cells, *map(table.labels, ("method", "trial")), strict=True)
        trials = {row[0] for row in rows if all(row)}
        found = [label for label in found if label not in trials]
    # Other words, such as "Sum", may be a function's name anywhere but at the end.
    last = list(takewhile(is_summary, reversed(labels)))
    return [
        x for x in found if x in last or (table.stacked and (is_mean(x) or is_spread(x)))
    ]


def _is_a_method(table: LongTable, title: str) -> bool:
    """Whether a column with a title such as "best" or "mean" holds a method's costs.

    A summary lies within the range of the other columns in every row, and a best or worst
    value lies at one end of it. A margin of 1% allows for rounding.
    """
    is_extreme = re.match("best|worst|min|max", vocabulary.word(title)) is not None
    own = [column for column in table.stacked if column.title == title]
    if len(own) != 1 or not (is_extreme or re.match("me|av", vocabulary.word(title))):
        return is_extreme
    others = [column for column in table.stacked if not is_summary(column.title)]
    for value, *costs in zip(*map(table.values, own + others), strict=True):
        if costs := [cost for cost in costs if math.isfinite(cost)]:
            slack, low, high = 0.01 * max(map(abs, costs)), min(costs), max(costs)
            is_inside = low + slack < value < high - slack
            if value < low - slack or value > high + slack or (is_extreme and is_inside):
                return True
    return len(others) < 2


def _check_numbers(table: LongTable, column: Column) -> None:
    if column.is_across or not any(map(is_number, column.distinct)):
        return
    costs = table.of("cost")[0].cells
    for line, cell, cost in zip(table.lines, column.cells, costs, strict=True):
        if cell and not re.search(r"\d", cell):
            raise ValueError(f"line {line}: the trial {cell!r} is not a number")
        if cost and not cell:
            doubt = f"line {line} has no number, but is read as a trial"
            return table.source.doubts.append(f"{doubt}; remove it if it is a summary")


def _best_of(table: LongTable, labels: list[str]) -> str:
    """Choose the statistic to read as the cost: a cost, or else a mean or a median."""
    chosen = (
        [label for label in labels if role_of(label) == "cost"]
        or list(filter(is_mean, labels))
        or [label for label in labels if vocabulary.word(label) == "median"]
        or [label for label in labels if role_of(label) == "maybe cost"]
        or labels
    )
    if len(chosen) != 1 or is_spread(chosen[0]):
        raise ValueError(
            f"it gives {listed(map(repr, labels))}, and it is not clear which are "
            "the costs; keep one of them"
        )
    if len(labels) > 1 or is_summary(chosen[0]):
        table.source.facts.append(
            f"Of {listed(labels)}, only {chosen[0]} is read, each as one trial"
        )
    table.source.holds_errors |= vocabulary.is_error(chosen[0])
    return chosen[0]
