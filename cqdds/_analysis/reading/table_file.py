"""Reading a table's trials, with names from its cells, its titles or the file's name."""

import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from cqdds._analysis.reading import cec_names, spreadsheet, summaries, vocabulary
from cqdds._analysis.reading.columns import Column
from cqdds._analysis.reading.headers import Sheet
from cqdds._analysis.reading.hints import Hints
from cqdds._analysis.reading.layout import Layout
from cqdds._analysis.reading.long_table import LongTable
from cqdds._analysis.reading.runs import SAMPLE, Runs
from cqdds._analysis.reading.source import Name, Source, falls
from cqdds._base.wording import listed

# Some conventions call a point feasible up to this violation.
_TOLERATED = 1e-4
# A dimension in a file's name, such as D10, dim_10 or 10D.
_DIM = re.compile(r"(?<![^\W_])(?:(?:dim|d)[_=]?(\d+)|(\d+)d(?:im)?)(?![^\W_])", re.I)
# Words in a file's name that name neither a method nor a function.
_FILLER = re.compile(r"(?<![^\W_])(best_fit|results?|convergence)(?![^\W_])", re.I)
# NumPy writes a function's number as 1.000000000000000000e+00.
_FROM_NUMPY = re.compile(r"\d\.\d{18}e\+\d\d")
# The characters that separate the words of a file's name.
_GAPS = " _-"
# With fewer steps than this, the costs of unrelated problems often fall by chance.
_LEAST_STEPS = 7
# The largest share of a log's steps at which the cost may rise.
_RISING_SHARE = 0.15
# How messages refer to these roles.
_NOUNS = {"step": "iteration", "dim": "dimension"}


@dataclass
class TableFile:
    path: Path
    sheet: Sheet
    has_other_files: bool  # whether other files are read in the same call
    is_shared: bool  # whether one of them has the same name

    def read(self, hints: Hints) -> Source:
        source = Source(self.path, doubts=list(self.sheet.doubts))
        table = LongTable(self.sheet, hints, source) if self.sheet.rows else None
        if not table or not table.lines:
            return source
        is_log = len(self.sheet.rows) > 9 and all(falls(c.values) for c in table.stacked)
        if not (self.sheet.has_header or hints.across or hints.columns or is_log):
            raise ValueError(
                "no header was found; add one, or say what the columns are with --across "
                "method, function or trial"
            )
        Layout(table, hints.across, self._kind(), self.has_other_files).settle()
        summaries.leave_out(table)
        _number_the_nameless(table, hints.across)
        _describe(table)
        _check_feasibility(table)
        _check_direction(table, self.path)
        default = self._from_the_name(table)
        labels = [
            _spelt(table, role) if table.of(role) else [label] * len(table.lines)
            for role, label in zip(SAMPLE, default, strict=True)
        ]
        for at, trial in Runs(table, hints).found():
            function, method, dim, instance = (own[at] for own in labels)
            source.trials.append((Name(function, method, dim, instance), trial))
        return source

    @property
    def _bare(self) -> str:
        """The file's name without its dimension and filler words."""
        return _FILLER.sub("", _DIM.sub("", self.path.stem)).strip(_GAPS)

    def _kind(self) -> str | None:
        """Return "function" or "method" if the file is named after one, or else None.

        A file `PSO.csv` that is read alone may hold variants of PSO, so it counts as
        neither.
        """
        if self.path.stem.endswith("_best_fit"):  # mealpy's, for one method
            return "method"
        kind = vocabulary.kind_of([self._bare] if self._bare else [])
        is_clear = kind == "function" or (kind == "method" and self.has_other_files)
        return kind if is_clear else None

    def _from_the_name(self, table: LongTable) -> tuple[str, str, str, str]:
        """Return the function, method, dimension and instance that the path suggests."""
        stem, bare = self.path.stem, self._bare
        folder = self.path.absolute().parent.name
        dim = _count("".join(found.groups(""))) if (found := _DIM.search(stem)) else ""
        method = folder if self.is_shared else bare or stem
        if lacking := [role for role in ("function", "method") if not table.of(role)]:
            table.source.facts.append(f"Its name gives the {' and the '.join(lacking)}")
        if len(lacking) < 2:
            return stem, method, "" if lacking == ["function"] else dim, ""
        if (entry := cec_names.parse(self.path)) and entry.dim is not None:
            return f"F{entry.number}", entry.method, str(entry.dim), ""
        for part in re.finditer(r"[^ _-]+", bare):
            if vocabulary.is_problem(part[0]):
                rest = bare[: part.start()] + bare[part.end() + 1 :]
                return part[0], rest.strip(_GAPS) or folder, dim, ""
        if self.has_other_files and not self.is_shared and re.search(r"[ _-]", method):
            table.source.doubts.append(
                f"all of {method!r} is taken for the method's name; if it names a "
                "function too, add a column called 'function'"
            )
        return bare if self.is_shared and bare else "problem", method, dim, ""


def _number_the_nameless(table: LongTable, across: str | None) -> None:
    """Label the rows of a table that has a column for each trial and no row labels.

    They are iterations if every column only falls, and otherwise problems.
    """
    for column in [] if table.sheet.has_header else table.of("function", "method"):
        column.cells = [f"F{n}" if column.role == "function" else n for n in column.cells]
        if column.is_across and len(table.stacked) == 1:
            column.role = "empty"  # the file's name says more
    numbers = {line: n for n, line in enumerate(sorted(set(table.lines)), 1)}
    labels = table.of("function", "method", "step", "nfev", "dim", "trial")
    if len(numbers) > 1 and [(c.role, c.is_across) for c in labels] == [("trial", True)]:
        runs = [c for c in table.stacked if c.levels[-1] in labels[0].distinct]
        is_log = len(numbers) > 3 and all(falls(table.values(c)) for c in runs)
        role = "step" if is_log else "function"
        cells = [f"F{numbers[line]}" for line in table.lines]
        table.columns.append(Column("row number", cells, role))
        if not is_log and all(_settles(table.values(c)) for c in runs):
            table.source.doubts.append(
                "its rows are taken for functions, but they look like the checkpoints of "
                "runs whose costs sometimes rise; if so, keep only the last row"
            )
        if not across:
            noun = _NOUNS.get(role, role)
            table.source.guess(
                f"its rows are taken for {noun}s; add a column called {noun!r} to say so"
            )


def _settles(costs: list[float]) -> bool:
    """Whether costs look like the log of a constrained run.

    Its cost may rise while it becomes feasible, but then only falls. So either the second
    half never rises, or nearly all steps do not.
    """
    rises = [later > earlier for earlier, later in pairwise(costs)]
    if len(rises) < _LEAST_STEPS:
        return False
    return not any(rises[len(rises) // 2 :]) or sum(rises) <= _RISING_SHARE * len(rises)


def _check_direction(table: LongTable, path: Path) -> None:
    """Warn if a title, a label or the file's name is that of a measure to maximise."""
    cost = table.of("cost")[0]
    labels = [cost.title, path.stem]
    for column in table.of("statistic", "remarks"):
        if len(column.distinct) == 1:
            labels += column.distinct
    measure = next(filter(None, map(vocabulary.maximised_measure, labels)), None)
    if measure and any(value > 0 for value in cost.values):
        table.source.doubts.append(
            f"it seems to hold {measure}, of which more is better, but lower numbers are "
            "ranked first; negate them if so"
        )


def _describe(table: LongTable) -> None:
    """Record the layout for `Results.sources`."""
    parts = []
    for role in dict.fromkeys(c.role for c in table.of(*SAMPLE, "trial", "step", "cost")):
        noun, titles = _NOUNS.get(role, role), [c.title for c in table.of(role)]
        if table.of(role)[-1].is_across:
            parts.append(f"a column for each {noun}")
        elif any(titles):
            parts.append(f"{noun}s from {listed(map(repr, titles))}")
    table.source.facts.insert(0, "Layout: " + ", ".join(parts))
    table.source.holds_errors |= vocabulary.is_error(table.of("cost")[0].title)
    if ignored := table.of("numbers", "remarks", "aside", "setting"):
        table.source.facts.append(f"Columns left out: {listed(c.title for c in ignored)}")


def _spelt(table: LongTable, role: str) -> list[str]:
    """Return each row's label, with one spelling for those that differ only in case.

    If trials are numbered, `PSO` and `pso` may be two methods, so pooling them gives a
    warning.
    """
    labels = table.labels(role)
    if role in ("function", "method") and "" in labels:
        raise ValueError(f"line {table.lines[labels.index('')]} has no {role}")
    first: dict[str, str] = {}
    spelt = {}
    for label in dict.fromkeys(labels):
        is_count = role in ("dim", "instance") or _FROM_NUMPY.fullmatch(label)
        own = _count(label) if is_count else label
        spelt[label] = first.setdefault(vocabulary.key(own), own)
        if spelt[label] != own and table.of("trial"):
            table.source.doubts.append(f"{spelt[label]!r} and {own!r} are pooled as one")
    return [spelt[label] for label in labels]


def _count(label: str) -> str:
    """Normalise a count, so that 10, 10.0, D10 and 10D are all "10"."""
    if (value := spreadsheet.number(label, ".")) is not None:
        return f"{value:.15g}"
    return re.sub(r"\D", "", label) if vocabulary.numbered(label) == "dim" else label


def _check_feasibility(table: LongTable) -> None:
    flags = (vocabulary.key(cell) for c in table.of("feasible") for cell in c.cells)
    is_violated = any(v > _TOLERATED for c in table.of("violation") for v in c.values)
    if is_violated or not {"false", "no", "0", "0.0"}.isdisjoint(flags):
        table.source.doubts.append(
            "it shows infeasible results; write inf as their costs"
        )
