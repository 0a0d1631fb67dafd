"""What `fit_many` returns."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from cqdds._fit import legacy, pickling, report
from cqdds._fit.batch import records
from cqdds._fit.batch.records import MESSAGES, Ending
from cqdds._fit.batch.setup import Setup
from cqdds._fit.batch.stack import Stack
from cqdds._fit.likelihood import Likelihood
from cqdds._fit.messages import AT_ZERO_COUNT, IMPOSSIBLE_COUNT
from cqdds._fit.parameters import NamedModel, Parameters
from cqdds._fit.result import Fit
from cqdds._fit.solution import Errors, Solution
from cqdds._fit.trace.jit import NOT_ASKED

if TYPE_CHECKING:
    import xarray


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
        doubtful: Where one did, but perhaps not to the best fit. Its `message` says why.
        compiled: Whether the model was compiled.
        obstacle: What prevented that, such as "numpy.convolve", or None.
    """

    def __init__(
        self,
        setup: Setup,
        stack: Stack,
        parameters: Parameters,
        found: np.ndarray,
        obstacle: str | None,
    ) -> None:
        self.compiled, self.obstacle = obstacle is None, obstacle
        self._setup, self._stack, self._parameters = setup, stack, parameters
        self._records = found = found.reshape(stack.shape)
        self.shape = stack.shape
        self.params, self.errors = (
            {name: found[field][..., j] for j, name in enumerate(setup.model.names)}
            for field in ("values", "errors")
        )
        self.chi2, self.dof = found["chi2"], found["dof"]
        self.success = found["ending"] >= Ending.CONVERGED
        self.doubtful = found["ending"] >= Ending.DOUBTFUL

    __copy__ = pickling.shallow_copy

    def __getstate__(self) -> pickling.State:
        setup, found = self._setup, self._records
        return {
            "version": pickling.VERSION,
            "model": setup.model.state(),
            "likelihood": asdict(setup.likelihood),
            "objective": pickling.pack_each(setup.objective._asdict()),
            "stack": self._stack.state(),
            "parameters": self._parameters.state(),
            "obstacle": self.obstacle,
            "records": {name: found[name] for name in found.dtype.names or ()},
        }

    def __setstate__(self, state: pickling.State) -> None:
        pickling.check_version(state)
        model = NamedModel.from_state(state["model"])
        stack = Stack.from_state(state["stack"])
        parameters = Parameters.from_state(state["parameters"])
        likelihood = Likelihood(**state["likelihood"])
        objective = pickling.unpack_each(state["objective"])
        setup = Setup(model, stack, parameters, likelihood, objective, seed=0)
        found = records.blank(stack.count, len(model.names)).reshape(stack.shape)
        for name, column in state["records"].items():
            found[name] = column
        obstacle = state.get("obstacle", NOT_ASKED)
        vars(self).update(vars(Fits(setup, stack, parameters, found, obstacle)))

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: int | tuple[int, ...]) -> Fit:
        indices = index if isinstance(index, tuple) else (index,)
        is_whole = all(isinstance(i, int | np.integer) for i in indices)
        if not is_whole or len(indices) != len(self.shape):
            raise TypeError(
                f"these fits have shape {self.shape}, and one of them takes a whole "
                f"number for each axis; got {index!r}. For several, index params"
            )
        record = self._records[indices]
        curve = np.ravel_multi_index(indices, self.shape, "wrap") if indices else 0
        is_poisson = self._setup.likelihood.is_poisson
        block, [fault] = self._stack.read(np.array([curve]), self._parameters, is_poisson)
        ending = Ending(record["ending"])
        values, success = record["values"].copy(), ending >= Ending.CONVERGED
        if fault:  # it is shown as it is, since it would not pass the checks
            y = np.where(block.is_missing, np.nan, block.y)
            block = block._replace(y=y, weights=None, is_missing=np.zeros(y.shape, bool))
        problem = self._setup.problem(block, 0)
        message, y = MESSAGES[ending], problem.data.y
        if record["is_at_zero_count"]:
            message += f" {AT_ZERO_COUNT}"
        residuals = np.full(y.size * (2 if np.iscomplexobj(y) else 1), np.nan)
        if lost := pickling.first_unavailable(problem.model.function, problem.data.x):
            message += f" The residuals are unknown. {lost.reason}."
        elif success:
            with np.errstate(all="ignore"):
                residuals = problem.residuals_at(values)
        cost = float(record["chi2"]) / 2
        errors = Errors(records.covariance_of(record), int(record["dof"]))
        solution = Solution(
            values, cost, residuals, success, values[None], np.array([cost]), errors
        )
        warnings = [IMPOSSIBLE_COUNT] if record["has_impossible_count"] else []
        return Fit(problem, solution, message, warnings, self.obstacle)

    def to_xarray(self) -> "xarray.Dataset":
        """The results as an `xarray.Dataset`, with the dimensions and coordinates of `y`.

        It has a variable for each parameter, one for its error, such as `rate_error`, and
        `chi2`, `dof`, `success` and `doubtful`.
        """
        variables = list(self.params.items())
        variables += [(f"{name}_error", errors) for name, errors in self.errors.items()]
        variables += [
            (k, getattr(self, k)) for k in ("chi2", "dof", "success", "doubtful")
        ]
        pickling.check_available(*self._stack.labels)
        return self._stack.labels.dataset(variables)

    def __repr__(self) -> str:
        title, rows, notes = self._summary()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            f"  {name:<{widths[0]}}"
            + "".join(f"  {c:>{w}}" for c, w in zip(cells, widths[1:], strict=True))
            for name, *cells in rows
        ]
        return "\n".join([title, "", *lines, *(["", *notes] if notes else [])])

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
        notes = self._troubles()
        notes += self._counted({AT_ZERO_COUNT: self._records["is_at_zero_count"]})
        if self.obstacle not in (None, NOT_ASKED):
            notes.append(f"The model was not compiled, because of {self.obstacle}.")
        return title, rows, notes

    def _troubles(self) -> list[str]:
        """A sentence for each kind of trouble, with its count and first curve."""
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
        kinds[IMPOSSIBLE_COUNT] = self._records["has_impossible_count"]
        return self._counted(kinds)

    def _counted(self, kinds: dict[str, np.ndarray]) -> list[str]:
        lines = []
        for text, is_so in kinds.items():
            if count := np.count_nonzero(is_so):
                first = list(map(int, np.unravel_index(is_so.argmax(), self.shape)))
                which = "1 curve, at" if count == 1 else f"{count:,} curves, the first at"
                lines.append(f"{which} {first}. {text}")
        return lines


def from_release_0_3(*arguments: Any) -> Fits:
    """Pickles of 0.3.0 call this with the arguments that the constructor had then."""
    fits = object.__new__(Fits)
    fits.__setstate__(legacy.fits_state(*arguments))
    return fits
