"""What `fit` returns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cqdds._base.checks import Floats
from cqdds._fit import legacy, pickling, plot, propagation, report
from cqdds._fit.containers import plain_predictors, predictors
from cqdds._fit.estimate import ONE_SIGMA, Estimate
from cqdds._fit.parameters import NamedModel, index_of
from cqdds._fit.plot import Drawing
from cqdds._fit.problems import NamedProblem
from cqdds._fit.solution import Solution
from cqdds._fit.trace.jit import NOT_ASKED

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(Estimate):
    """A fitted curve. It prints as a report, and pickles with its model and data.

    The numbers of a pickle can be read anywhere. If its model cannot be loaded, or was
    stored as byte code by another version of Python, the methods that call the model
    raise a `RuntimeError` with the reason.

    Attributes:
        params: The best values by name, in the order of the model's signature.
        errors: Their standard errors: 0 if fixed, and infinite if not determined.
        covariance: Their covariance, in that order.
        chi2: The sum of the squared residuals, including those of priors, or twice the
            cost under a robust loss.
        dof: The number of residuals and priors, less that of the free parameters.
        residuals: The data less the model, in units of `sigma`, at the points that were
            fitted. For counts they are deviance residuals, and `chi2` is the deviance.
        success: Whether the fit converged.
        message: What ended it.
        nfev: The number of evaluations of the model, or None for a curve of `fit_many`.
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
        nfev: int | None = None,
    ) -> None:
        super().__init__(problem, solution, message, warnings, obstacle, nfev)
        self.residuals = residuals_as_data(solution.residuals, problem.data.y)

    def predict(self, x: Any) -> np.ndarray:
        """The fitted curve at `x`."""
        return self._curve(_as_given(x), self._solution.values)

    def band(self, x: Any, level: float = ONE_SIGMA) -> tuple[np.ndarray, np.ndarray]:
        """The confidence band of the curve, as `(low, high)` at each `x`.

        It treats the model as linear within the parameters' errors, and does not include
        the scatter of new data. A complex curve has a band for each of its parts.

        Args:
            x: Where the band is wanted.
            level: The confidence. The default is that of one standard error.
        """
        quantile, x = self._quantile(level), _as_given(x)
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
        return self._interval(
            index_of(name, self._problem.model.names, "interval"), level
        )

    def plot(self) -> "Figure":
        """The data, the curve and its band above, and the residuals below.

        It needs matplotlib: `pip install "cqdds[plot]"`.
        """
        self._check_available()
        return plot.figure([self._drawing()])

    def __repr__(self) -> str:
        return report.as_text(self._problem, self._solution, self._remarks)

    def _repr_html_(self) -> str:
        return report.as_html(self._problem, self._solution, self._remarks)

    def __getstate__(self) -> pickling.State:
        model, data = self._problem.model.state(), pickling.data_state(self._problem.data)
        settings = self._problem.settings_state()
        return self._state() | settings | {"model": model, "data": data}

    def __setstate__(self, state: pickling.State) -> None:
        if "_answer" in state:
            state = legacy.fit_state(state)
        pickling.check_version(state)
        model = NamedModel.from_state(state["model"])
        data = pickling.data_from(state["data"])
        self._restore(NamedProblem.from_state(model, data, state), state)

    def _quantile(self, level: float) -> float:
        return self._problem.likelihood.quantile(level, self.dof)

    def _drawing(self) -> Drawing:
        return plot.drawing(self._problem, self.residuals, self.predict, self.band)

    def _curve(self, x: Any, values: Floats) -> np.ndarray:
        curve = np.array(self._problem.model(x, *values))
        is_constant = curve.ndim == 0 and np.ndim(x) == np.ndim(self._problem.data.x) == 1
        return np.full(np.shape(x), curve) if is_constant else curve


def residuals_as_data(residuals: Floats, y: np.ndarray) -> np.ndarray:
    """From the solver's, the data less the model, in the shape and type of `y`."""
    values: np.ndarray = -residuals[: y.size]
    if np.iscomplexobj(y):
        values = values - 1j * residuals[y.size : 2 * y.size]
    return values.reshape(y.shape)


def _as_given(x: Any) -> Any:
    """Convert new abscissae as those of the fit were converted."""
    return predictors(np.asarray(x) if np.isscalar(x) else plain_predictors(x))[0]
