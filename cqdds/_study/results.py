"""The trials of a study, and all that can be asked of them."""

from collections.abc import Iterable
from pathlib import Path
from typing import Literal

from cqdds._checks import Floats
from cqdds._files import PathLike
from cqdds._study import analysis, reader
from cqdds._study.table import Table
from cqdds._study.trial import Cell, Trial


class Results:
    """From `cqdds.study`, or from files through `Results.load`.

    Attributes:
        trials: Each has `function`, `method`, `trial`, `cost`, `nfev`, `seed`, `error`
            and `x`. What a file did not hold is None.
        functions: The problems' names, in order.
        methods: The methods' names, in order.
    """

    def __init__(self, trials: Iterable[Trial], cells: Iterable[Cell] = ()) -> None:
        self.trials = tuple(trials)
        self.functions = tuple(dict.fromkeys(trial.function for trial in self.trials))
        self.methods = tuple(dict.fromkeys(trial.method for trial in self.trials))
        self._cells = {(cell.function, cell.method): cell for cell in cells}
        self._grid = analysis.Grid(self.trials, self.functions, self.methods)

    @classmethod
    def load(
        cls,
        *paths: PathLike,
        encoding: str | None = None,
        decimal: Literal[".", ","] | None = None,
    ) -> "Results":
        """Read stored studies and CSV files. The options settle ambiguous CSV files."""
        return cls(reader.read_all([Path(path) for path in paths], encoding, decimal))

    @property
    def failures(self) -> tuple[Trial, ...]:
        """The trials that raised. Statistics leave them out."""
        return tuple(trial for trial in self.trials if trial.error is not None)

    def costs(self, function: str, method: str) -> Floats:
        """The final costs of the trials that did not fail."""
        return self._grid.costs(function, method)

    def summary(self) -> Table:
        """Mean, best, deviation and median of each method on each problem."""
        return analysis.summary(self._grid)

    def compare(self, reference: str | None = None) -> Table:
        """Test one method, by default the first, against each other on each problem."""
        return analysis.comparison(self._grid, reference or self.methods[0])

    def ranks(self) -> Table:
        """Friedman ranks, and the wins, ties and losses of the paper's Tables 13-14."""
        return analysis.standings(self._grid)

    def replay(self, function: str, method: str, trial: int) -> Trial:
        """Run one trial again, alone and in this process."""
        if (function, method) not in self._cells:
            raise ValueError(f"this study did not itself run {method!r} on {function!r}")
        return self._cells[function, method].run(trial)

    def to_csv(self, path: PathLike | None = None) -> str:
        """One row for each trial, in the form that `load` reads."""
        columns = ("function", "method", "trial", "cost", "nfev", "seed", "error")
        rows = ([getattr(trial, column) for column in columns] for trial in self.trials)
        return Table(columns, rows).to_csv(path)

    def report(self, folder: PathLike, reference: str | None = None) -> Path:
        """Write `report.html` and its tables into a folder, and return its path."""
        # The report draws on this class, so it cannot be imported first.
        from cqdds._report.study import write_report

        return write_report(self, Path(folder), reference or self.methods[0])

    def __repr__(self) -> str:
        return (
            f"<Results: {len(self.functions)} problems, {len(self.methods)} methods, "
            f"{len(self.trials)} trials, {len(self.failures)} failed>"
        )
