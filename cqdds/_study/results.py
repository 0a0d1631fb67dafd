"""`Results`: the trials of a study or of loaded files, with replay and the report."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Literal

from cqdds._analysis import loading
from cqdds._analysis.analysis import Resolution
from cqdds._analysis.competitions import LOADABLE_SUITES, Task
from cqdds._analysis.reading import reader
from cqdds._analysis.reading.hints import Hints
from cqdds._analysis.table import Table
from cqdds._analysis.trial_set import TrialSet
from cqdds._base import checks
from cqdds._base.files import PathLike
from cqdds._base.warn import warn
from cqdds._base.wording import counted, listed
from cqdds._problem.benchmark import Benchmark
from cqdds._problem.suites import SOLVED, SuiteFunction
from cqdds._report.study import write_report
from cqdds._storage.trial import Trial
from cqdds._study.cell import Cell
from cqdds._study.centre_bias import verdicts


class Results(TrialSet):
    """The trials of a study, with their statistics, tables and report.

    Get one from `study`, or from files with `Results.load`. Lower costs are better, and
    tests are two-tailed at 0.05. An *error* is a cost minus the problem's known minimum.
    Costs count as equal if they differ by less than 1e-13 of their magnitude, and on the
    BBOB and CEC suites an error up to 1e-8 counts as zero.

    Most methods return a table: a list of dicts, one for each row, that prints as
    aligned text. It has ``columns`` and ``notes``, and the methods ``to_csv``,
    ``to_markdown`` and ``to_latex``, which return text and write it if given a path.

    Attributes:
        trials: A tuple of every trial. Each has ``function``, ``method``, its number
            ``trial``, its best feasible point ``x`` and ``cost``, ``nfev``, ``seed``,
            the method's ``revision``, and the text of any exception as ``error``. The
            cost is NaN if it failed, and infinite if no point was feasible. A field
            that a loaded file lacks is None.
        functions: The problems' names, in order.
        methods: The methods' names, in order.
        sources: For each file that `load` read, a sentence on what it held and what was
            left out.
        centre_bias: None, or a table with a row for each method that was tested for
            centre bias. ``loss`` is the mean of log10(error with the minimum moved /
            error with it central), and ``low`` and ``high`` are the ends of its 95%
            interval. ``biased`` is true if the errors grow more than fivefold, and the
            whole interval is above threefold. ``verdict`` states the finding in words.

    Example:
        >>> import cqdds
        >>> results = cqdds.study("F16", ["pso", "random"], trials=2, workers=1)
        >>> results.costs("F16", "pso").shape
        (2,)
        >>> results.compare("pso")[0]["verdict"]
        'too few trials'
        >>> results.replay("F16", "pso", 1) == results.trials[1]
        True
    """

    def __init__(self, trials: Iterable[Trial], cells: Iterable[Cell] = ()) -> None:
        super().__init__(trials)
        self._cells = {(cell.function, cell.method): cell for cell in cells}
        for cell in self._cells.values():
            if isinstance(cell.problem.fun, SuiteFunction):
                self._grid.resolutions[cell.function] = Resolution(SOLVED)
                self._grid.tasks[cell.function] = Task(*cell.problem.fun._arguments[:3])

    @classmethod
    def load(
        cls,
        *paths: PathLike,
        encoding: str | None = None,
        decimal: Literal[".", ","] | None = None,
        columns: Mapping[str, str | Sequence[str]] | None = None,
        across: Literal["method", "function", "trial"] | None = None,
        suite: Literal["bbob", "cec2017", "cec2022", "cec2024"] | None = None,
        errors: PathLike | Iterable[PathLike] = (),
        costs: PathLike | Iterable[PathLike] = (),
    ) -> "Results":
        """Read results from stores, tables, and the files of CEC, COCO and IOHprofiler.

        The layout of each file is inferred, and `sources` then says how it was read. An
        uncertain layout gives a warning or an error, which names the option to set.

        Args:
            *paths: Files, or folders to search. A table is a text file such as CSV, with
                a row for each trial or a column for each method, function or run. Lower
                values must be better.
            encoding: The code page of files that are not Unicode, such as ``"cp1252"``.
            decimal: The decimal mark, where the numbers do not show it.
            columns: The titles of a table's columns by their roles, such as
                ``{"cost": "best_f"}``. The roles are ``function``, ``method``, ``cost``,
                ``trial``, ``nfev``, ``step`` (the counter of a log), ``dim`` and
                ``instance``. A list of titles joins several columns into one name.
            across: What each column stands for, in a table with many columns of costs.
            suite: The suite that names such as F1 and F2 belong to, where a file does
                not show it. ``"cec2024"`` is CEC 2017's suite, numbered from 1 to 29.
            errors: Files or folders, among `paths`, to read as errors above the minimum.
                This overrides what their titles and numbers suggest.
            costs: Files or folders to read as plain costs, likewise.

        Returns:
            The trials of all the files, joined by problem.

        Raises:
            ValueError: If a file cannot be understood, or if two files hold the same
                method on the same problem.

        Example:
            >>> import pathlib, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "mine.csv")
            ...     _ = path.write_text("function,Run1,Run2\\nF1,0.5,0.25\\n")
            ...     Results.load(path).costs("F1", "mine").tolist()
            [0.5, 0.25]
        """
        if suite is not None:
            checks.choice("suite", suite, LOADABLE_SUITES)
        hints = Hints(columns, across, decimal)
        given = [Path(path) for path in paths]
        found = reader.read_all(given, encoding, hints, suite)
        files = [s.path for own in found for s in own if s.kind != "store"]
        are_errors = loading.errors_or_costs(files, errors, costs)
        contents = loading.combined(given, found, suite, are_errors)
        results = cls(contents.trials)
        results._grid.resolutions |= contents.resolutions
        results._grid.tasks |= contents.tasks
        results.sources = tuple(contents.sources)
        results.centre_bias = verdicts(contents.probes) or None
        return results

    def select(
        self,
        problems: str | Iterable[str] | None = None,
        methods: str | Iterable[str] | None = None,
    ) -> "Results":
        """Return the results of only some problems or methods.

        Each argument is one name or several. A name may also be a pattern with the
        shell's wildcards, such as ``"* 30D"`` or ``"F[3-9]"``. The new results have the
        order in which the names are given, so the first method becomes the reference.

        Args:
            problems: The problems to keep; all of them by default.
            methods: The methods to keep; all of them by default.

        Returns:
            New `Results`, whose ranks and tests use only the selected trials.

        Raises:
            ValueError: If a name or pattern matches nothing, or no trial is left.

        Example:
            >>> import cqdds
            >>> results = cqdds.study(["F15", "F16", "F21"], "random", 2, workers=1)
            >>> results.select(problems="F1?")
            <Results: 2 problems, 1 methods, 4 trials, 0 failed>
        """
        dims = {function: task.dim for function, task in self._grid.tasks.items()}
        functions = _matching("problems", problems, self.functions, dims)
        names = _matching("methods", methods, self.methods, {})
        keys = [(f, m) for f in functions for m in names if self._grid.cells.get((f, m))]
        if not keys:
            raise ValueError("none of these methods has a trial on these problems")
        selected = Results(
            (trial for key in keys for trial in self._grid.cells[key]),
            (self._cells[key] for key in keys if key in self._cells),
        )
        names = [name for name in names if name in selected.methods]
        selected._arrange(selected.functions, names, self._grid)
        if self.sources:
            kept = (
                counted(len(selected.functions), "problem"),
                counted(len(names), "method"),
            )
            selected.sources = *self.sources, f"Selected {' and '.join(kept)}."
        if self.centre_bias:
            rows = [row.values() for row in self.centre_bias if row["method"] in names]
            selected.centre_bias = (
                Table(self.centre_bias.columns, map(list, rows)) or None
            )
        return selected

    def replay(self, function: str, method: str, trial: int) -> Trial:
        """Run one trial again, alone and in this process, as for a debugger.

        Results from `load` cannot do this. You are warned if the trial was run by another
        revision of its method, since the replay may then differ.

        Args:
            function: The problem's name.
            method: The method's name.
            trial: The trial's number, from 0.

        Returns:
            A new trial, like those in `trials`.
        """
        if (function, method) not in self._cells:
            raise ValueError(f"this study did not itself run {method!r} on {function!r}")
        cell, trial = self._cells[function, method], checks.count("trial", trial, 0)
        for old in self._grid.cells.get((function, method), ()):
            revision = old.revision or 1  # pickles from 0.1.0 may lack it
            if old.trial == trial and cell.revision not in (None, revision):
                warn(
                    f"this trial was run by revision {revision} of {method!r}, which is "
                    f"now at revision {cell.revision}, so its replay may differ"
                )
        return cell.run(trial)

    def report(self, folder: PathLike, reference: str | None = None) -> Path:
        """Write the statistics and plots as one web page.

        Without matplotlib, the page has only tables.

        Args:
            folder: Where to write ``report.html`` and a folder ``tables``. It is made if
                it does not exist.
            reference: The method to test against the others; the first unless given.

        Returns:
            The path of ``report.html``.
        """
        return write_report(self, Path(folder), reference or self.methods[0])

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Rebuild the grid. In pickles from 0.1.0, only the cells know the minima."""
        vars(self).update(state)
        minima = {
            cell.function: cell.problem.fun.minimum
            for cell in self._cells.values()
            if isinstance(cell.problem.fun, Benchmark)
        }
        self.trials = tuple(
            replace(t, _minimum=minima.get(t.function)) if t._minimum is None else t
            for t in self.trials
        )
        self._arrange(self.functions, self.methods, state.get("_grid"))

    def __repr__(self) -> str:
        return (
            f"<Results: {len(self.functions)} problems, {len(self.methods)} methods, "
            f"{len(self.trials)} trials, {len(self.failures)} failed>"
        )


def _matching(
    kind: str,
    given: str | Iterable[str] | None,
    names: Sequence[str],
    dims: Mapping[str, int],
) -> list[str]:
    """Return the names that are given or match a pattern, in the order given."""
    if given is None:
        return list(names)
    chosen = []
    for item in (
        given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    ):
        if not isinstance(item, str):
            raise TypeError(f"{kind} must be names, got {item!r}")
        # A name may itself hold wildcards, so an exact match comes first.
        found = [item]
        if item not in names:
            # A name shows its dimension only if the function was loaded in several.
            found = [
                n for n in names if fnmatchcase(n, item) or item == f"* {dims.get(n)}D"
            ]
        if not found:
            raise ValueError(f"{item!r} matches none of the {kind}: {listed(names, 20)}")
        chosen += found
    if not chosen:
        raise ValueError(f"{kind} is empty")
    return list(dict.fromkeys(chosen))
