"""Finished trials, and the tables that follow from them."""

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from cqdds._analysis import analysis, cec_score, paper_table, rank_tests, ranking
from cqdds._analysis.table import Table
from cqdds._analysis.targets import TABLE_TARGETS, running_times
from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._base.files import PathLike
from cqdds._storage.trial import Trial


class TrialSet:
    """The part of `Results` that plots and reports need."""

    # On the class, so that pickles made without them have them too.
    centre_bias: Table | None = None
    sources: tuple[str, ...] = ()

    def __init__(self, trials: Iterable[Trial]) -> None:
        self.trials = tuple(trials)
        self._arrange(
            list(dict.fromkeys(trial.function for trial in self.trials)),
            list(dict.fromkeys(trial.method for trial in self.trials)),
        )

    def _arrange(
        self, functions: Sequence[str], methods: Sequence[str], source: object = None
    ) -> None:
        """Build the grid in this order, with what the grid `source` knows of problems."""
        self.functions, self.methods = tuple(functions), tuple(methods)
        self._grid = analysis.Grid(self.trials, self.functions, self.methods)
        for field in ("resolutions", "tasks"):  # an older pickle's grid may lack either
            known = getattr(source, field, {})
            getattr(self._grid, field).update(
                (f, known[f]) for f in functions if f in known
            )

    @property
    def failures(self) -> tuple[Trial, ...]:
        """The trials that raised. Statistics leave them out."""
        return tuple(trial for trial in self.trials if trial.error is not None)

    def costs(self, function: str, method: str) -> Floats:
        """Return the final costs of one method's trials on one problem.

        Args:
            function: The problem's name.
            method: The method's name.

        Returns:
            A cost for each trial that did not fail.
        """
        return np.array([trial.cost for trial in self._grid.finished(function, method)])

    def summary(self) -> Table:
        """Summarise the final costs of each method on each problem.

        Returns:
            A table with the columns ``function``, ``method``, ``mean``, ``best``, ``std``
            (which divides by n - 1), ``median``, the mean ``nfev``, and the counts of
            finished ``trials`` and of those that ``failed``.
        """
        return analysis.summary(self._grid)

    def compare(self, reference: str | None = None) -> Table:
        """Test one method against each of the others, on each problem.

        Args:
            reference: The method to test against the others; the first unless given.

        Returns:
            A table with a row for each ``function`` and other ``method``. It has
            Student's ``t`` and ``p``, Cohen's ``d``, Hedges' ``g``, the rank-sum test's
            ``p_ranks``, and ``p_holm``, which is that corrected for the number of
            methods. The ``verdict`` on the reference follows ``p_holm``. It is "better",
            "worse", "no difference", or "too few trials" if no outcome could have been
            significant.
        """
        return analysis.comparison(self._grid, reference or self.methods[0])

    def ranks(self) -> Table:
        """Rank the methods across the problems.

        Only problems on which every method has a result count; the table's notes name
        the others.

        Returns:
            A table with a row for each ``method``. ``friedman_rank`` is the mean rank of
            its median cost, where 1 is best. The other columns are those of the paper's
            Tables 13-14. ``mean_wins``, ``mean_ties`` and ``mean_losses`` count the
            problems on which its mean was lowest alone, lowest with others, or neither,
            at five digits. ``mean_rank`` averages its ranks by those three counts. The
            same four follow for ``best`` and ``std``.
        """
        return ranking.rank_table(self._grid)

    def pairs(self) -> Table:
        """Test each pair of methods across the problems, by their mean ranks.

        It uses z tests with Holm's correction, as in Demšar, "Statistical comparisons of
        classifiers over multiple data sets", JMLR 7 (2006), or for two methods the exact
        sign test.

        Returns:
            A table with the columns ``method``, ``other``, their ``difference`` in mean
            rank, ``z``, ``p``, the corrected ``p_holm``, and a ``verdict`` on the first:
            "better", "worse", "no difference" or "too few problems". Its notes give
            Friedman's and Iman and Davenport's tests of all the methods together.

        Example:
            >>> import cqdds
            >>> results = cqdds.study("F16", ["pso", "random"], trials=2, workers=1)
            >>> results.pairs()[0]["verdict"]
            'too few problems'
        """
        return rank_tests.pairs(self._grid)

    def table(self, reference: str | None = None) -> Table:
        """Make the table for a paper, with problems as rows and methods as columns.

        Args:
            reference: The method to test against the others; the first unless given.

        Returns:
            A table whose cells are the mean ± the standard deviation of the error, or of
            the cost where no minimum is known. The lowest mean is bold. The marks +, ≈
            and − say that the reference wins, ties or loses by `compare`. The last rows
            count those, and give the mean ranks.

        Example:
            >>> import cqdds
            >>> results = cqdds.study("F16", ["pso", "random"], trials=2, workers=1)
            >>> [row["function"] for row in results.table()]
            ['F16', 'wins/ties/losses', 'mean rank']
        """
        reference = reference or self.methods[0]
        return paper_table.for_a_paper(self._grid, reference, self.compare(reference))

    def running_times(self, targets: ArrayLike = TABLE_TARGETS) -> Table:
        """Estimate the evaluations that each method needs to reach each target.

        This is the expected running time of Hansen, Auger, Brockhoff and Tušar, "Anytime
        performance assessment in blackbox optimization benchmarking", IEEE Transactions
        on Evolutionary Computation (2022). It needs convergence curves, which studies,
        logs and CEC entries have. A study samples them at eight evaluation counts per
        decade, so a time may be up to a third too high.

        Args:
            targets: Errors above the minimum. Where none is known, the best cost of any
                trial stands in for it.

        Returns:
            A table with a row for each ``function``, ``method`` and ``target``. ``ert``
            is the evaluations that all ``trials`` spent until they reached the target or
            ended, divided by the number that ``reached`` it; it is infinite if none did.

        Example:
            >>> import cqdds
            >>> results = cqdds.study("F16", "random", trials=2, maxfev=100, workers=1)
            >>> [row["ert"] for row in results.running_times([1e6, 1e-12])]
            [1.0, inf]
        """
        errors = np.atleast_1d(checks.floats("targets", targets))
        if errors.ndim != 1 or not (np.isfinite(errors) & (errors >= 0)).all():
            raise ValueError(f"targets must be errors of 0 or more, got {targets!r}")
        return running_times(self._grid, errors)

    def cec_score(self, year: Literal[2017, 2022, 2024] | None = None) -> Table:
        """Score the methods by the rule of a CEC competition. Higher is better.

        Only the competition's problems on which every method has a result count. A score
        is relative to the other methods, so it changes when one is added or removed.

        Args:
            year: The competition whose rule to use. By default it is that of the loaded
                entries, or else that of the suite.

        Returns:
            A table with a row for each ``method``, best first. For 2017, ``score`` is the
            sum of ``error_score``, from the sum of the mean errors, and ``rank_score``,
            from the sum of their ranks; each is at most 50. For 2022 and 2024, ``score``
            is the U-score, which counts the pairs of trials that the method wins, by
            reaching a target sooner or by ending lower. ``rank_sum`` is then the sum of
            its ranks by that score on each problem, where lower is better.

        Raises:
            ValueError: If no problem of the competition has results from every method.
        """
        if year is not None and year not in tuple(cec_score.YEARS):
            raise ValueError(f"year must be 2017, 2022 or 2024, got {year!r}")
        return cec_score.score_table(self._grid, year)

    def to_csv(self, path: PathLike | None = None) -> str:
        """Return the trials as CSV, one row each, in a form that `load` reads.

        It leaves out the points, the convergence curves and the problems' minima.

        Args:
            path: A file to write the text to as well.
        """
        columns = ("function", "method", "trial", "cost", "nfev", "seed", "error")
        rows = ([getattr(trial, column) for column in columns] for trial in self.trials)
        return Table(columns, rows).to_csv(path)
