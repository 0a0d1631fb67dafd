"""Finished trials, and the tables that follow from them."""

from collections.abc import Iterable

from cqdds._analysis import analysis
from cqdds._analysis.table import Table
from cqdds._base.checks import Floats
from cqdds._base.files import PathLike
from cqdds._storage.trial import Trial


class TrialSet:
    """What plots and reports need of `Results`."""

    # On the class, so that pickles made without it have it too.
    centre_bias: Table | None = None

    def __init__(self, trials: Iterable[Trial]) -> None:
        self.trials = tuple(trials)
        self.functions = tuple(dict.fromkeys(trial.function for trial in self.trials))
        self.methods = tuple(dict.fromkeys(trial.method for trial in self.trials))
        self._grid = analysis.Grid(self.trials, self.functions, self.methods)

    def _minimum(self, function: str) -> float | None:
        """The problem's least cost, where that is known."""
        return None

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

    def to_csv(self, path: PathLike | None = None) -> str:
        """One row for each trial, in the form that `load` reads."""
        columns = ("function", "method", "trial", "cost", "nfev", "seed", "error")
        rows = ([getattr(trial, column) for column in columns] for trial in self.trials)
        return Table(columns, rows).to_csv(path)
