"""What `fit` returns."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from cqdds._base.checks import Floats
from cqdds._fit import legacy, pickling, plot, propagation, report
from cqdds._fit.containers import plain_predictors, predictors
from cqdds._fit.likelihood import Likelihood
from cqdds._fit.messages import warn_of
from cqdds._fit.parameters import Limits, NamedModel, index_of
from cqdds._fit.problems import NamedProblem, Objective
from cqdds._fit.profile import Profile
from cqdds._fit.solution import Errors, Solution
from cqdds._fit.trace.jit import NOT_ASKED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The probability that a normal variable is within one standard deviation of its mean.
ONE_SIGMA = 0.6827


class Fit:
    """A fitted curve. It prints as a report, and pickles with its model and data.

    The numbers of a pickle can be read anywhere. If its model cannot be loaded, or was
    stored as byte code by another version of Python, the methods that call the model
    raise a `RuntimeError` with the reason.

    Attributes:
        params: The best values by name, in the order of the model's signature.
        errors: Their standard errors: 0 if fixed, and infinite if not determined.
        covariance: Their covariance, in that order.
        chi2: The sum of the squared residuals, or twice the cost under a robust loss.
        dof: The number of residuals, less that of the free parameters.
        residuals: The data less the model, in units of `sigma`, at the points that were
            fitted. For counts they are deviance residuals, and `chi2` is the deviance.
        success: Whether the fit converged.
        message: What ended it.
        compiled: Whether the model was compiled.
        obstacle: What prevented that, such as "jit=False", or None.
    """

    def __init__(
        self,
        problem: NamedProblem,
        solution: Solution,
        message: str,
        warnings: Sequence[str] = (),
        obstacle: str | None = NOT_ASKED,
    ) -> None:
        self.compiled, self.obstacle = obstacle is None, obstacle
        self._problem, self._solution = problem, solution
        self._remarks = report.Remarks(message, list(warnings))
        names, y = problem.model.names, problem.data.y
        self.params = dict(zip(names, solution.values.tolist(), strict=True))
        self.errors = dict(zip(names, solution.stderr.tolist(), strict=True))
        self.covariance = solution.covariance.copy()
        self.chi2, self.dof = solution.chi2, solution.dof
        self.success, self.message = bool(solution.success), message
        residuals: np.ndarray = -solution.residuals
        if np.iscomplexobj(y):
            residuals = residuals[: y.size] + 1j * residuals[y.size :]
        self.residuals = residuals.reshape(y.shape)

    def predict(self, x: Any) -> np.ndarray:
        """The fitted curve at `x`."""
        return self._curve(_as_given(x), self._solution.values)

    def band(self, x: Any, level: float = ONE_SIGMA) -> tuple[np.ndarray, np.ndarray]:
        """`(low, high)`: at each `x`, the true curve lies between with this confidence.

        It takes the model as linear within the parameters' errors, and does not include
        the scatter of new data. A complex curve has a band for each of its parts.

        Args:
            x: Where the band is wanted.
            level: The confidence. The default is that of one standard error.
        """
        quantile, x = self._problem.likelihood.quantile(level, self.dof), _as_given(x)
        curve, width = propagation.value_and_error(
            lambda values: self._curve(x, values),
            self._solution,
            self._problem.limits,
            quantile,
        )
        return curve - width, curve + width

    def interval(self, name: str, level: float = ONE_SIGMA) -> tuple[float, float]:
        """`(low, high)` for one parameter, by profile likelihood.

        The other parameters are fitted again at each value. An end that the data leaves
        open is infinite, or else the parameter's bound.

        Args:
            name: The parameter.
            level: The confidence. The default is that of one standard error.

        Warns:
            OptimizeWarning: If it meets a better minimum than this fit's.
        """
        j = index_of(name, self._problem.model.names, "interval")
        quantile = self._problem.likelihood.quantile(level, self.dof)
        if not self.success:
            raise ValueError(f"a fit that failed has no intervals. {self.message}")
        problem = self._problem
        pickling.check_available(
            problem.model.function, problem.data.x, *problem.objective
        )
        profile = Profile(self._problem, self._solution, j)
        ends = profile.end(-1, quantile), profile.end(1, quantile)
        if (better := profile.better) is not None:
            start = dict(zip(self.params, better[0].tolist(), strict=True))
            text = (
                f"The profile of {name} met a better minimum, with chi2 = "
                f"{better[1]:.6g} for {self.chi2:.6g}, so this interval does not hold. "
                f"Fit again with start={start}"
            )
            warn_of([text])
        return ends

    def plot(self) -> "Figure":
        """The data, the curve and its band above, and the residuals below.

        It needs matplotlib: `pip install "cqdds[plot]"`.
        """
        pickling.check_available(self._problem.model.function, self._problem.data.x)
        return plot.figure(self._problem, self.residuals, self.predict, self.band)

    def __repr__(self) -> str:
        return report.as_text(self._problem, self._solution, self._remarks)

    def _repr_html_(self) -> str:
        return report.as_html(self._problem, self._solution, self._remarks)

    __copy__ = pickling.shallow_copy

    def __getstate__(self) -> pickling.State:
        attributes = dict(vars(self))
        problem, solution = attributes.pop("_problem"), attributes.pop("_solution")
        message, warnings = attributes.pop("_remarks")
        return {
            "version": pickling.VERSION,
            "model": problem.model.state(),
            "data": pickling.data_state(problem.data),
            "limits": problem.limits._asdict(),
            "likelihood": asdict(problem.likelihood),
            "objective": pickling.pack_each(problem.objective._asdict()),
            "values": solution.values,
            "covariance": solution.covariance,
            "axes": solution.errors and solution.errors.axes,
            "chi2": solution.chi2,
            "dof": solution.dof,
            "residuals": solution.residuals,
            "success": bool(solution.success),
            "minima": solution.minima,
            "minimum_chi2": 2 * solution.minimum_costs,
            "message": message,
            "warnings": warnings,
            # The public attributes, and any that the user has added.
            "attributes": pickling.pack_each(attributes),
        }

    def __setstate__(self, state: pickling.State) -> None:
        if "_answer" in state:
            state = legacy.fit_state(state)
        pickling.check_version(state)
        self._problem = NamedProblem(
            NamedModel.from_state(state["model"]),
            pickling.data_from(state["data"]),
            Limits(**state["limits"]),
            Likelihood(**state["likelihood"]),
            Objective(**pickling.unpack_each(state["objective"])),
        )
        self._solution = Solution(
            state["values"],
            state["chi2"] / 2,
            state["residuals"],
            state["success"],
            state["minima"],
            state["minimum_chi2"] / 2,
            Errors(state["covariance"], state["dof"], axes=state["axes"]),
        )
        self._remarks = report.Remarks(state["message"], state["warnings"])
        self.compiled, self.obstacle = False, NOT_ASKED  # unless the attributes say
        vars(self).update(pickling.unpack_each(state["attributes"]))

    def _curve(self, x: Any, values: Floats) -> np.ndarray:
        curve = np.array(self._problem.model(x, *values))
        is_constant = curve.ndim == 0 and np.ndim(x) == np.ndim(self._problem.data.x) == 1
        return np.full(np.shape(x), curve) if is_constant else curve


def _as_given(x: Any) -> Any:
    """Convert new abscissae as those of the fit were converted."""
    return predictors(np.asarray(x) if np.isscalar(x) else plain_predictors(x))[0]
