"""What `fit_joint` returns."""

import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cqdds._base.checks import Floats
from cqdds._fit import pickling, plot
from cqdds._fit.estimate import ONE_SIGMA, Estimate
from cqdds._fit.joint import report
from cqdds._fit.joint.model import JointModel
from cqdds._fit.parameters import Limits, index_of
from cqdds._fit.problems import NamedProblem, Objective
from cqdds._fit.report import Remarks
from cqdds._fit.result import Fit, residuals_as_data
from cqdds._fit.solution import Errors, Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class JointFit(Estimate):
    """Several data sets, fitted together. It prints as a report, and pickles as a `Fit`.

    `joint[i]` is the `Fit` of data set i, with `params`, `predict`, `band` and `plot`.
    Its errors, bands and intervals are those of the joint fit, and its `chi2` is that
    set's part.

    Attributes:
        params: The best values by name. A shared one is a float. Any other is an array
            with an entry for each set, which is NaN if that set's model lacks it.
        errors: Their standard errors, likewise.
        names: The parameters one by one, such as "height[3]": those of each set in turn,
            and then the shared ones.
        covariance: Their covariance, in that order.
        residuals: A list with those of each set, as in a `Fit`.
        chi2: The sum over all the sets, as in a `Fit`.
        dof: The number of residuals, less that of the free parameters.
        success: Whether the fit converged.
        message: What ended it, and which sets' residuals show a pattern.
        nfev: The most calls that were made of any one set's model.
        compiled: Whether the models were compiled.
        obstacle: What prevented that, or None.
    """

    def __init__(
        self,
        problem: NamedProblem,
        solution: Solution,
        message: str,
        warnings: Sequence[str],
        obstacle: str | None,
        nfev: int,
    ) -> None:
        super().__init__(problem, solution, message, warnings, obstacle, nfev)
        model = self._model
        self.names = list(model.names)
        self.residuals = [
            residuals_as_data(solution.residuals[rows], data.y)
            for rows, data in zip(model.rows, model.sets, strict=True)
        ]

    @property
    def _model(self) -> JointModel:
        assert isinstance(self._problem.model, JointModel)
        return self._problem.model

    def _by_name(self, values: Floats) -> dict[str, Any]:
        model, padded = self._model, np.append(values, np.nan)  # for the index -1
        return {
            name: float(values[j]) if name in model.shared else padded[j]
            for name, j in model.indices.items()
        }

    def __len__(self) -> int:
        return len(self._model.sets)

    def __getitem__(self, i: int) -> Fit:
        i = operator.index(i)
        if not -len(self) <= i < len(self):
            raise IndexError(f"there is no data set {i}, since there are {len(self)}")
        return SetFit(self, i % len(self))

    def interval(self, name: str, level: float = ONE_SIGMA) -> tuple[Any, Any]:
        """`(low, high)` for one parameter, by profile likelihood, as in a `Fit`.

        For a parameter that is not shared they are arrays, and take a profile for each
        set. `joint[i].interval` takes only one.
        """
        model = self._model
        index_of(name, list(model.indices), "interval")
        if name in model.shared:
            return self._interval(model.indices[name], level)
        indices = model.indices[name].tolist()
        ends = [self._interval(j, level) if j >= 0 else (np.nan, np.nan) for j in indices]
        low, high = np.transpose(ends)
        return low, high

    def plot(self) -> "Figure":
        """Each set's data, curve and band in a colour of its own, and the residuals.

        It needs matplotlib: `pip install "cqdds[plot]"`.
        """
        self._check_available()
        return plot.figure([self[i]._drawing() for i in range(len(self))])

    def __repr__(self) -> str:
        return report.as_text(self._problem, self._solution, self._remarks)

    def _repr_html_(self) -> str:
        return report.as_html(self._problem, self._solution, self._remarks)

    def __getstate__(self) -> pickling.State:
        problem = self._problem
        return self._state() | problem.settings_state() | {"model": self._model.state()}

    def __setstate__(self, state: pickling.State) -> None:
        pickling.check_version(state)
        model = JointModel.from_state(state["model"])
        self._restore(NamedProblem.from_state(model, model.data(), state), state)


class SetFit(Fit):
    """One data set's view of a joint fit."""

    def __init__(self, joint: JointFit, i: int) -> None:
        self._joint, self._set = joint, i
        model, whole, found = joint._model, joint._problem, joint._solution
        columns = model.columns[i]
        problem = NamedProblem(
            model.models[i],
            model.sets[i],
            Limits(*(array[columns] for array in whole.limits)),
            whole.likelihood,
            Objective(*whole.objective[:2]),
        )
        values, residuals = found.values[columns], found.residuals[model.rows[i]]
        cost = problem.chi2_of(residuals, values) / 2
        is_local = [name not in model.shared for name in problem.model.names]
        own = ((problem.limits.low < problem.limits.high) & is_local).sum()
        assert found.errors is not None
        errors = Errors(
            found.covariance[np.ix_(columns, columns)],
            problem.count_residuals() - int(own),
            axes=None if found.errors.axes is None else found.errors.axes[:, columns],
        )
        solution = Solution(
            values, cost, residuals, found.success, values[None], np.array([cost]), errors
        )
        super().__init__(problem, solution, joint.message, (), joint.obstacle, joint.nfev)
        text = f"This is data set {i} of a joint fit, which gives the errors."
        self._remarks = Remarks(f"{text} {joint.message}", [])

    def interval(self, name: str, level: float = ONE_SIGMA) -> tuple[float, float]:
        index_of(name, self._problem.model.names, "interval")
        return self._joint._interval(self._joint._model.index(name, self._set), level)

    def _quantile(self, level: float) -> float:
        return self._problem.likelihood.quantile(level, self._joint.dof)

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.getitem, (self._joint, self._set)
