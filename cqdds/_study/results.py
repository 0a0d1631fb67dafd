"""`Results`: the trials of a study or of loaded files, with replay and the report."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from cqdds._analysis import loading
from cqdds._analysis.analysis import Resolution
from cqdds._analysis.reading import reader
from cqdds._analysis.reading.hints import Hints
from cqdds._analysis.trial_set import TrialSet
from cqdds._base import checks
from cqdds._base.files import PathLike
from cqdds._base.warn import warn
from cqdds._problem.benchmark import Benchmark
from cqdds._problem.suites import OUTSIDE, SOLVED, SuiteFunction
from cqdds._report.study import write_report
from cqdds._storage.trial import Trial
from cqdds._study.cell import Cell
from cqdds._study.centre_bias import verdicts


class Results(TrialSet):
    """The trials of a study, with their statistics, tables and report.

    Get one from `study`, or from files with `Results.load`. Lower costs are better, and
    tests are two-tailed at 0.05. Costs that differ by less than 1e-13 of their size tie,
    and on the BBOB and CEC suites an error up to 1e-8 counts as zero. An *error* is a
    cost less the problem's known minimum.

    Most methods return a table: a list of dicts, one for each row, that prints as
    aligned text. It has ``columns`` and ``notes``, and the methods ``to_csv``,
    ``to_markdown`` and ``to_latex``, which return text and write it if given a path.

    Attributes:
        trials: A tuple of every trial. Each has ``function``, ``method``, its number
            ``trial``, its best feasible point ``x`` and ``cost``, ``nfev``, ``seed``,
            the method's ``revision``, and the text of any exception as ``error``. The
            cost is NaN if it failed, and infinite if no point was feasible. What a
            loaded file did not hold is None.
        functions: The problems' names, in order.
        methods: The methods' names, in order.
        sources: For each file that `load` read, a sentence on what it held and what was
            left out.
        centre_bias: None, or a table with a row for each method that was tested for
            centre bias. ``loss`` is the mean of log10(error with the minimum moved /
            error with it central), and ``low`` and ``high`` are the ends of its 95%
            interval. ``biased`` is true if the errors grow more than fivefold, and surely
            more than threefold. ``verdict`` says so in a sentence.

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

    @classmethod
    def load(
        cls,
        *paths: PathLike,
        encoding: str | None = None,
        decimal: Literal[".", ","] | None = None,
        columns: Mapping[str, str | Sequence[str]] | None = None,
        across: Literal["method", "function", "trial"] | None = None,
        suite: Literal["bbob", "cec2017", "cec2022"] | None = None,
        errors: PathLike | Iterable[PathLike] = (),
        costs: PathLike | Iterable[PathLike] = (),
    ) -> "Results":
        """Read results from stores, tables, and the files of CEC, COCO and IOHprofiler.

        Read `sources` afterwards, to see how each file was taken. A reading that is in
        doubt gives a warning or an error, which names the option that settles it.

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
                not show it.
            errors: Those of the files or folders whose numbers are errors above the
                minimum, whatever they seem to be.
            costs: Those whose numbers are plain costs.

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
            checks.choice("suite", suite, OUTSIDE)
        hints = Hints(columns, across, decimal)
        given = [Path(path) for path in paths]
        found = reader.read_all(given, encoding, hints, suite)
        files = [s.path for own in found for s in own if s.kind != "store"]
        are_errors = loading.errors_or_costs(files, errors, costs)
        contents = loading.combined(given, found, suite, are_errors)
        results = cls(contents.trials)
        results._grid.resolutions |= contents.resolutions
        results.sources = tuple(contents.sources)
        results.centre_bias = verdicts(contents.probes) or None
        return results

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
        resolutions = getattr(state.get("_grid"), "resolutions", {})
        minima = {
            cell.function: cell.problem.fun.minimum
            for cell in self._cells.values()
            if isinstance(cell.problem.fun, Benchmark)
        }
        super().__init__(
            replace(t, _minimum=minima.get(t.function)) if t._minimum is None else t
            for t in self.trials
        )
        self._grid.resolutions |= resolutions

    def __repr__(self) -> str:
        return (
            f"<Results: {len(self.functions)} problems, {len(self.methods)} methods, "
            f"{len(self.trials)} trials, {len(self.failures)} failed>"
        )
