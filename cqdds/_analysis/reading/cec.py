"""Reading an entry to a CEC competition: one file for each function and dimension.

Real entries depart from the rules in their names, their orientation and their numbering
of the functions. So each reading is checked against what its competition allows: the
function numbers, the dimensions, the checkpoints, the number of runs, and errors that
never rise. A file that fails the check is refused, unless the user confirms with
`across="trial"` that it holds runs.
"""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from cqdds._analysis import competitions
from cqdds._analysis.competitions import DIM_2024, WITHDRAWN, Competition
from cqdds._analysis.reading import cec_matrix, cec_names, spreadsheet
from cqdds._analysis.reading.cec_matrix import BUDGET_TOLERANCE, Arrangement, Numbers
from cqdds._analysis.reading.cec_names import EntryName
from cqdds._analysis.reading.headers import Sheet
from cqdds._analysis.reading.hints import Hints
from cqdds._analysis.reading.source import Name, Source, trial_from
from cqdds._base.checks import Floats
from cqdds._problem.suites import SOLVED
from cqdds._storage.trial import Trial

# The extensions of the files that a folder is searched for.
SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".mat")
# A file with fewer lines is left to the reader of tables.
_LEAST_LINES = 10
# Zakharov's function, which follows the withdrawn one, is below this everywhere in its
# box. The withdrawn function, a sum of powers, starts far above it in 30 dimensions.
_ABOVE_ZAKHAROV = 1e25
# A last row is doubted if it lowers the median error by more than this factor.
_SUDDEN_FALL = 10
_CONFIRM = "If each column is a run that ends in the last row, give --across trial"


class EntryReader:
    """Reads the CEC entries among the files of one call."""

    def __init__(self, hints: Hints, suite: str | None) -> None:
        self._hints, self._suite = hints, suite
        # By folder and method, the files on disk that make up an entry.
        self._folders: dict[Path, dict[str, dict[Path, EntryName]]] = {}
        self._shows_withdrawn: dict[Path, bool] = {}

    def read_numbers(self, path: Path, numbers: Numbers) -> Source | None:
        """Return the file's runs, or None unless it has CEC's name and shape."""
        name = cec_names.parse(path)
        if name is None or len(numbers.values) < _LEAST_LINES:
            return None
        dim = name.dim or cec_names.dim_of_folder(path)
        found = list(cec_matrix.arrangements(numbers, dim or DIM_2024))
        if name.dim is None:  # many files have such a name, so the shape must be exact
            found = [each for each in found if each.has_official_shape]
            found = [each for each in found if dim or each.candidates[0].year == 2024]
        falling = [each for each in found if not each.rises.any()]
        official = [each for each in found if each.has_official_shape]
        if not (falling or official):
            return None
        name = name._replace(dim=dim or DIM_2024)
        return self._source(path, name, (falling or official)[0], numbers.rounding)

    def read_sheet(self, path: Path, sheet: Sheet) -> Source | None:
        """As `read_numbers`, for a file with titles, labels or decimal commas."""
        name, lines = cec_names.parse(path), len(sheet.rows)
        if name is not None and name.dim is not None:
            if lines < _LEAST_LINES:
                return None
            numbers = cec_matrix.from_sheet(sheet, self._hints.decimal)
            return numbers and self.read_numbers(path, numbers)
        try:
            may_be_entry = name is not None or lines == 17
            numbers = (
                cec_matrix.from_sheet(sheet, self._hints.decimal)
                if may_be_entry
                else None
            )
        except ValueError:  # some other table, with text in it
            return None
        if numbers is None:
            return None
        if (source := self.read_numbers(path, numbers)) or sheet.has_header:
            return source
        for each in cec_matrix.arrangements(numbers, DIM_2024):
            if lines == 17 and each.spent is not None and not each.rises.any():
                raise ValueError(
                    "this is CEC 2022's matrix; name it as in Method_1_10.txt"
                )
        return None

    def _source(
        self, path: Path, name: EntryName, matrix: Arrangement, rounding: str
    ) -> Source | None:
        source = Source(path, "cec", holds_errors=True, rounding=rounding)
        source.facts.append(
            "Layout: CEC's, with the errors of each run at each checkpoint"
        )
        candidates = self._stated_years(path, matrix.candidates)
        if self._has_dimension_first(path, name, candidates or matrix.candidates):
            name = name.swapped()
            source.facts.append(f"The names of {name.method} have the dimension first")
        dim = name.dim or 0
        allowed = [
            c for c in candidates or matrix.candidates if c.allows(name.number, dim)
        ]
        rules = (allowed or candidates or matrix.candidates)[0]
        if fault := _fault(name, matrix, rules):
            if self._hints.across is None:
                raise ValueError(f"{fault}. {_CONFIRM}")
            if self._hints.across != "trial":
                return None
            source.doubts.append(f"{fault}; the last errors are read")
        own = Name(f"F{name.number}", name.method, str(dim))
        if allowed:
            own = own._replace(suite=rules.suite, number=name.number)
            source.year = rules.year
            _describe_rules(source, own, matrix, rules)
            if rules.year == 2024:
                own = own._replace(number=self._number_in_2017(source, name))
            elif not candidates and (len(matrix.candidates) > 1 or rules.year == 2013):
                source.caveat = (
                    f"its functions are taken for those of {rules.suite}, though other "
                    "years' files look alike; confirm it with --suite, or name the "
                    "folder by its year, as in cec2014"
                )
        counts = rules.counts(dim) if matrix.counts is None else matrix.counts
        source.trials = [(own, t) for t in _trials(matrix, None if fault else counts)]
        return source

    def _stated_years(self, path: Path, years: list[Competition]) -> list[Competition]:
        """Return the one of these that the user's option or the path names, if any."""
        marks = re.findall(r"cec[ _-]?(?:20)?(\d\d)(?!\d)", str(path), re.I)
        for suite in (self._suite, *(f"cec20{year}" for year in reversed(marks))):
            if named := [each for each in years if each.suite == suite]:
                return named
        return []

    def _entry(self, path: Path, name: EntryName) -> dict[Path, EntryName]:
        """Return the same method's files in this file's folder, loaded or not.

        A file is then read in the same way, whether alone or with its folder.
        """
        folder = path.absolute().parent
        if folder not in self._folders:
            self._folders[folder] = defaultdict(dict)
            with suppress(OSError):
                for file in sorted(folder.iterdir()):
                    if file.suffix.lower() in SUFFIXES and (own := cec_names.parse(file)):
                        self._folders[folder][own.method][file] = own
        return self._folders[folder][name.method] or {path: name}

    def _has_dimension_first(
        self, path: Path, name: EntryName, years: list[Competition]
    ) -> bool:
        """Whether the entry's names are valid only with their two numbers swapped."""

        def is_valid(own: EntryName) -> bool:
            return any(each.allows(own.number, own.dim or 0) for each in years)

        names = [own for own in self._entry(path, name).values() if not own.is_marked]
        if name.is_marked or all(map(is_valid, names)):
            return False
        return all(is_valid(own.swapped()) for own in names)

    def _number_in_2017(self, source: Source, name: EntryName) -> int:
        """Return which function of CEC 2017 a file of CEC 2024 holds.

        CEC 2024 numbers the 29 remaining functions from 1 to 29, but some of its entries
        keep the numbers of 2017. Those have an F30, or an F2 that is the withdrawn one.
        """
        files = self._entry(source.path, name)
        numbers = {own.number for own in files.values()}
        seconds = [file for file, own in files.items() if own.number == WITHDRAWN]
        if 30 in numbers:
            is_renumbered = False
        elif any(map(self._is_withdrawn, seconds)):
            is_renumbered = False
            source.doubts.append(
                f"the F2 of {name.method} is the function that CEC 2017 withdrew, so its "
                "files are read by that year's numbers. It has no F30, so check that its "
                "other files follow those numbers too"
            )
        elif seconds:
            is_renumbered = True
        else:
            is_renumbered = self._suite != "cec2017"
            if self._suite not in ("cec2017", "cec2024") and name.number > 1:
                source.caveat = (
                    "its functions are taken to be numbered from 1 to 29, as in CEC "
                    "2024; confirm it with --suite cec2024, or give --suite cec2017 if "
                    "they are numbered 1 and 3 to 30"
                )
        if not is_renumbered:
            return name.number
        source.facts.append(f"The F2 to F29 of {name.method} are CEC 2017's F3 to F30")
        return competitions.number_in_2017(name.number)

    def _is_withdrawn(self, path: Path) -> bool:
        if path not in self._shows_withdrawn:
            self._shows_withdrawn[path] = False
            with suppress(OSError, ValueError):
                content = path.read_bytes()
                if content.startswith(cec_matrix.MAT_MAGIC):
                    numbers: Numbers | None = cec_matrix.from_mat(content)
                else:
                    numbers = cec_matrix.from_plain_text(
                        spreadsheet.decode(content, None)
                    )
                if numbers is not None:
                    finite = numbers.values[np.isfinite(numbers.values)]
                    self._shows_withdrawn[path] = bool((finite > _ABOVE_ZAKHAROV).any())
        return self._shows_withdrawn[path]


def _fault(name: EntryName, matrix: Arrangement, rules: Competition) -> str | None:
    """Return how a reading breaks its competition's rules, or None."""
    if not rules.allows(name.number, name.dim or 0):
        return (
            f"its name gives function {name.number} in {name.dim} dimensions, which CEC "
            f"{rules.year} does not have (a name such as Method_F5_D10 is unambiguous)"
        )
    if matrix.rises.any():
        checkpoint, run = np.argwhere(matrix.rises)[0]
        return f"the error of run {run + 1} rises after checkpoint {checkpoint + 1}"
    if matrix.errors.shape[1] == rules.runs + 1:
        return (
            f"it has {rules.runs + 1} runs where CEC {rules.year} has {rules.runs}, so "
            "one may be a mean or a label"
        )
    return None


def _describe_rules(
    source: Source, name: Name, matrix: Arrangement, rules: Competition
) -> None:
    """Record the budget, and how the file departs from the competition's rules."""
    dim, runs = int(name.dim), matrix.errors.shape[1]
    if budget := rules.budgets.get(dim):
        own = budget if matrix.counts is None else int(matrix.counts[-1])
        source.conditions[name.function] = {"budget": (own, None)}
        amount = f"{budget:,} in {dim}D"
        if rules.fractions:  # these years' budgets are proportional to the dimension
            amount = f"{budget // dim:,} for each variable"
        source.facts.append(f"The budget of CEC {rules.year} was {amount}")
    if runs != rules.runs:
        source.facts.append(f"CEC {rules.year} asked for {rules.runs} runs, not {runs}")
    # A thousandth of the budget seldom does this, but a final value from elsewhere does.
    before, last = np.median(matrix.errors[-2:], axis=1)
    if matrix.had_initial_row and before > _SUDDEN_FALL * max(last, SOLVED):
        source.doubts.append(
            f"the errors of {name.method} fall more than {_SUDDEN_FALL}-fold in the last "
            "row, so it may not be a checkpoint. It is read as the result"
        )


def _trials(matrix: Arrangement, counts: Floats | None) -> list[Trial]:
    """Return an unnamed trial for each run, with a curve if the counts are known."""
    errors, spent = matrix.errors, matrix.spent
    lowest = errors if matrix.rises.any() else np.fmin.accumulate(errors)
    if counts is not None and spent is not None:
        # A run that is unsolved must have spent the budget, if the counts are right.
        unsolved = spent[lowest[-1] > SOLVED]
        if (abs(unsolved / counts[-1] - 1) > BUDGET_TOLERANCE).any():
            counts = None
    if spent is None:
        spent = np.full(errors.shape[1], np.nan if counts is None else counts[-1])
    trials = []
    curves = np.fmin(lowest, np.inf).T  # an error that is missing is infinite
    for curve, final, count in zip(curves, lowest[-1], spent, strict=True):
        trial = trial_from([(count, final)])
        if counts is not None and trial.nfev and trial.error is None:
            known = counts.searchsorted(trial.nfev)
            trial = replace(trial, _curve=curve[:known], _counts=counts[:known])
        trials.append(trial)
    return trials
