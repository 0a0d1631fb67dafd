"""Grouping the rows of a long table into runs.

Usually each row is the final cost of one run. In a log, each run has many rows, with a
counter (of iterations or evaluations) that rises while the cost falls.
"""

import re
from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import TypeAlias

from cqdds._analysis.reading import spreadsheet, vocabulary
from cqdds._analysis.reading.columns import Column
from cqdds._analysis.reading.hints import Hints
from cqdds._analysis.reading.long_table import LongTable
from cqdds._analysis.reading.source import falls, trial_from
from cqdds._storage.trial import Trial

# Lists of row indices.
Groups: TypeAlias = list[list[int]]

# The roles that together identify a sample: one method's trials on one problem.
SAMPLE = ("function", "method", "dim", "instance")
# With fewer rows, independent trials often look like a log by chance.
_CONVINCING_ROWS = 4
# An exact seed. One that a spreadsheet has rounded, such as 1.23E+14, does not match.
_SEED = re.compile(r"\d{1,99}$|\d{1,15}(?=[.,]0$|\.00+$)")


class Runs:
    def __init__(self, table: LongTable, hints: Hints) -> None:
        self._table, self._source, self._hints = table, table.source, hints
        cells = list(zip(table.lines, table.of("cost")[0].cells, strict=True))
        delimiter = table.sheet.delimiter
        self._mark = hints.decimal or spreadsheet.decimal_mark(cells, delimiter)
        self._costs = [self._cost(*cell) for cell in cells]
        # For each row, how many times the header has been repeated above it.
        self._blocks = [bisect(table.sheet.restarts, line) for line in table.lines]
        if any(spreadsheet.is_estimate(text) for _, text in cells):
            self._source.facts.append("Each mean ± deviation is read as one trial")

    def found(self) -> Iterator[tuple[int, Trial]]:
        """Yield each run as a trial, with the index of its first row."""
        table, groups = self._table, self._grouped(*SAMPLE, "trial", "seed")
        logs = self._logs(groups) if len(groups) < len(self._costs) else []
        if logs:
            self._source.facts.append("It is a log: each run's lowest cost is one trial")
            self._source.doubt_rising([self._costs[at] for at in log] for log in logs)
        runs = logs or [[at] for at in range(len(self._costs))]
        if len(runs) > len(groups) or not (logs or table.of("trial")):
            self._check_pooling(groups, is_log=bool(logs))
        counts = self._counts("nfev")
        seeds, errors = table.labels("seed"), table.labels("error")
        for run in runs:
            log = [(counts[at], self._costs[at]) for at in run]
            seed = int(own[0]) if (own := _SEED.match(seeds[run[0]])) else None
            yield run[0], trial_from(log, seed, errors[run[0]])

    def _cost(self, line: int, text: str) -> float:
        if (cost := spreadsheet.cost(text, self._mark)) is None:
            columns = self._table.stacked or self._table.of("cost")
            title = next(column.title for column in columns if text in column.cells)
            raise ValueError(
                f"line {line}: the cost {text!r} in column {title!r} is not a number "
                "(write NaN for a failed trial)"
            )
        return cost

    def _counts(self, role: str) -> list[float]:
        labels = self._table.labels(role)
        bare = {label: re.sub(r"^\D+(?=\d+$)", "", label) for label in set(labels)}
        counts = {label: spreadsheet.value(bare[label], self._mark) for label in bare}
        return [counts[label] for label in labels]

    def _grouped(self, *roles: str) -> Groups:
        groups, columns = defaultdict(list), [c.cells for c in self._table.of(*roles)]
        for at in range(len(self._costs)):
            groups[*[vocabulary.key(cells[at]) for cells in columns]].append(at)
        return list(groups.values())

    def _fall(self, logs: Groups) -> bool:
        return all(falls([self._costs[at] for at in log]) for log in logs)

    def _logs(self, groups: Groups) -> Groups:
        """Return the rows of each run if the table is a log, or else an empty list."""
        table = self._table
        if not (counters := table.of("step") or table.of("nfev")):
            are_together = all(len(g) > 1 and g[-1] - g[0] == len(g) - 1 for g in groups)
            is_log = table.of("trial") and are_together and self._fall(groups)
            return self._guessed(groups) if is_log else []
        counter = counters[0]
        counts = self._counts(counter.role)
        logs = [log for group in groups for log in self._split(group, counts, counter)]
        if len(logs) == len(counts):
            return []
        is_named_by_user = counter.role == "step" and "step" in self._hints.columns
        if counter.is_across or is_named_by_user:
            return logs
        starts = {counts[log[0]] for log in logs}
        is_falling = self._fall(logs)
        has_seeds = len(set(table.labels("seed"))) > 1 and len(logs) == len(groups)
        if table.of("trial") or has_seeds:
            return logs if is_falling or len(starts) == 1 else self._guessed(logs)
        if min(map(len, logs)) == 1 and len(counts) < 3 * len(logs):
            return []
        is_clear = is_falling and len(counts) >= _CONVINCING_ROWS
        is_from_start = counter.role == "nfev" and starts == {1}
        if len(starts) == 1 and (is_clear or is_from_start or table.sheet.restarts):
            return logs
        if is_falling or len(starts) == 1:
            self._source.guess(
                f"each row is taken for a trial, though {counter.title!r} counts up; "
                "name it with --column as the step of a log, or as the trial"
            )
        return []

    def _guessed(self, logs: Groups) -> Groups:
        self._source.guess(
            "rows that share a trial's number are taken for a log; name its counter with "
            "--column step=TITLE"
        )
        return logs

    def _split(self, group: list[int], counts: list[float], counter: Column) -> Groups:
        """Split a group's rows into runs. A run begins where the count restarts."""
        parts = self._table.lines if counter.is_across else self._blocks
        is_distinct = len({counts[at] for at in group}) == len(group)
        if counter.is_across or (self._table.of("trial") and is_distinct):
            group = sorted(group, key=lambda at: (parts[at], counts[at]))
        logs = [group[:1]]
        for a, b in pairwise(group):
            # A logger may give its last evaluation twice.
            is_echo = (counts[a], self._costs[a]) == (counts[b], self._costs[b])
            goes_on = counts[b] > counts[a] or (is_echo and len(logs[-1]) > 1)
            if parts[a] != parts[b] or not goes_on:
                logs.append([])
            logs[-1].append(b)
        return logs

    def _check_pooling(self, groups: Groups, is_log: bool) -> None:
        """Warn if rows of different problems or settings seem to be pooled as trials."""
        table, samples = self._table, self._grouped(*SAMPLE)
        counters = () if is_log else ("step", "nfev")
        for column in table.of("numbers", "remarks", "setting", *counters):
            if self._is_factor(column, samples):
                return self._source.guess(
                    f"rows that differ in {column.title!r} are pooled as trials; name it "
                    "with --column as the trial, or as part of the function or the method"
                )
        for group in groups if table.of("trial") else ():
            # Whole files of trials may have been joined, header and all.
            if len({self._blocks[at] for at in group}) < len(group):
                return self._source.guess(
                    f"lines {table.lines[group[0]]} and {table.lines[group[1]]} have the "
                    "same trial number, but are read as two trials; name what tells them "
                    "apart with --column"
                )

    def _is_factor(self, column: Column, samples: Groups) -> bool:
        """Whether a column is an experimental factor: all samples share its levels."""
        table, levels = self._table, set(column.cells)
        if len(levels) < 2 or "" in levels or vocabulary.is_summary(column.title):
            return False
        for cells in ([column.cells[at] for at in sample] for sample in samples):
            is_even = len(set(Counter(cells).values())) == 1
            is_in_blocks = len(list(groupby(cells))) == len(levels)
            if set(cells) != levels or not (is_even or is_in_blocks):
                return False
        if column.role == "setting" or len(samples[0]) > len(levels):
            return True
        # With one row for each value, only the other samples show that it is by design.
        is_run_number = vocabulary.is_counter(column.distinct) and table.of("function")
        has_others = len({table.lines[sample[0]] for sample in samples}) > 1
        return has_others and bool(table.of("trial") or not is_run_number)
