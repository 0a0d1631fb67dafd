"""What `fit_many` returns."""

from typing import Any

import numpy as np

from cqdds._fit import report
from cqdds._fit.batch import records
from cqdds._fit.batch.records import MESSAGES, Ending
from cqdds._fit.batch.setup import Setup
from cqdds._fit.batch.stack import Block, Stack
from cqdds._fit.parameters import Parameters
from cqdds._fit.problem import Answer
from cqdds._fit.result import Fit


class Fits:
    """A fit for each curve. Its arrays have the shape of `y`'s other axes.

    `fits[i, j]` is one curve's `Fit`, for which that curve is read from `y` again. So
    leave `y` as it is. A pickle includes it.

    Attributes:
        params: An array of values for each name. They are NaN where a fit failed.
        errors: The standard errors, likewise.
        chi2: As in a `Fit`.
        dof: As in a `Fit`.
        success: Where a fit converged.
        doubtful: Where one did, but left much of its curve as a pattern.
    """

    def __init__(
        self, setup: Setup, stack: Stack, parameters: Parameters, found: np.ndarray
    ) -> None:
        self._setup, self._stack, self._parameters = setup, stack, parameters
        self._records = found = found.reshape(stack.shape)
        self.shape = stack.shape
        self.params, self.errors = (
            {name: found[field][..., j] for j, name in enumerate(setup.model.names)}
            for field in ("values", "errors")
        )
        self.chi2, self.dof = found["chi2"], found["dof"]
        self.success = found["ending"] >= Ending.CONVERGED
        self.doubtful = found["ending"] == Ending.DOUBTFUL

    def __reduce__(self) -> tuple[Any, ...]:
        return Fits, (self._setup, self._stack, self._parameters, self._records)

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: int | tuple[int, ...]) -> Fit:
        places = index if isinstance(index, tuple) else (index,)
        is_whole = all(isinstance(place, int | np.integer) for place in places)
        if not is_whole or len(places) != len(self.shape):
            raise TypeError(
                f"these fits have shape {self.shape}, and one of them takes a whole "
                f"number for each axis; got {index!r}. For several, index params"
            )
        record = self._records[places]
        curve = np.ravel_multi_index(places, self.shape, "wrap") if places else 0
        is_poisson = self._setup.likelihood.is_poisson
        block, [fault] = self._stack.read(np.array([curve]), self._parameters, is_poisson)
        ending = Ending(record["ending"])
        values, success = record["values"].copy(), ending >= Ending.CONVERGED
        if fault:  # it is shown as it is, since it would not pass the checks
            y = np.where(block.is_missing, np.nan, block.y)
            block = Block(y, None, np.zeros(y.shape, bool), block.starts)
        problem = self._setup.problem(block, 0)
        with np.errstate(all="ignore"):
            blank = np.full(self._setup.real.y.size, np.nan)
            residuals = problem.residuals(values) if success else blank
        covariance, message = records.covariance_of(record), MESSAGES[ending]
        chi2, dof = float(record["chi2"]), int(record["dof"])
        answer = Answer(values, covariance, chi2, dof, residuals, success, message)
        return Fit(problem, answer)

    def __repr__(self) -> str:
        title, rows, notes = self._summary()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            f"  {name:<{widths[0]}}"
            + "".join(f"  {c:>{w}}" for c, w in zip(cells, widths[1:], strict=True))
            for name, *cells in rows
        ]
        return "\n".join([title, "", *lines, *[""] * bool(notes), *notes])

    def _repr_html_(self) -> str:
        return report.html_table(*self._summary())

    def _summary(self) -> tuple[str, list[tuple[str, ...]], list[str]]:
        rows: list[tuple[str, ...]] = [("", "5%", "median", "95%", "median error")]
        for name in self.params if self.success.any() else ():
            spread = np.percentile(self.params[name][self.success], [5, 50, 95])
            error = np.median(self.errors[name][self.success])
            rows.append((name, *(f"{value:.4g}" for value in spread), f"{error:.2g}"))
        title = (
            f"Fits of {self._setup.model.title} to {self.success.size:,} curves, "
            f"of which {self.success.sum():,} converged"
        )
        return title, rows, self._troubles()

    def _troubles(self) -> list[str]:
        """A sentence for each kind, with its count and its first curve."""
        endings = self._records["ending"]
        kinds = {
            MESSAGES[ending]: endings == ending
            for ending in Ending
            if not Ending.CONVERGED <= ending < Ending.DOUBTFUL
        }
        unknown = [name for name, errors in self.errors.items() if np.isinf(errors).any()]
        kinds[
            f"Not determined, and so given an infinite error: {', '.join(unknown)}."
        ] = np.isinf(self._records["errors"]).any(axis=-1)
        lines = []
        for text, is_so in kinds.items():
            if count := np.count_nonzero(is_so):
                first = list(map(int, np.unravel_index(is_so.argmax(), self.shape)))
                which = "1 curve, at" if count == 1 else f"{count:,} curves, the first at"
                lines.append(f"{which} {first}. {text}")
        return lines
