"""What the results of `fit` and `fit_joint` have in common."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cqdds._base.checks import Floats
from cqdds._fit import pickling, propagation, report
from cqdds._fit.messages import warn_of
from cqdds._fit.parameters import arguments_of, index_of
from cqdds._fit.problems import NamedProblem
from cqdds._fit.profile import Profile
from cqdds._fit.solution import Errors, Solution
from cqdds._fit.trace.jit import NOT_ASKED

# The probability that a normal variable is within one standard deviation of its mean.
ONE_SIGMA = 0.6827


class Estimate:
    """A solved problem. A subclass says how its parameters go by name."""

    def __init__(
        self,
        problem: NamedProblem,
        solution: Solution,
        message: str,
        warnings: Sequence[str],
        obstacle: str | None,
        nfev: int | None,
    ) -> None:
        self._problem, self._solution = problem, solution
        self._remarks = report.Remarks(message, list(warnings))
        self.params = self._by_name(solution.values)
        self.errors = self._by_name(solution.stderr)
        self.covariance = solution.covariance.copy()
        self.chi2, self.dof, self.nfev = solution.chi2, solution.dof, nfev
        self.success, self.message = bool(solution.success), message
        self.compiled, self.obstacle = obstacle is None, obstacle

    def _by_name(self, values: Floats) -> dict[str, Any]:
        return dict(zip(self._problem.model.names, values.tolist(), strict=True))

    def _check_available(self) -> None:
        """Raise if a pickle has lost anything that the residuals need."""
        problem = self._problem
        pickling.check_available(problem.model.function, problem.data.x)

    @property
    def aic(self) -> float:
        """Akaike's information criterion, -2 ln L + 2 k, for k free parameters.

        Of several models of the same data, that with the lowest is preferred. For N
        residuals, -2 ln L is N ln(chi2 / N), as in lmfit. If the noise is known, as with
        `absolute_sigma` or counts, it is `chi2`. Under a robust loss it is NaN.
        """
        misfit, _, free = self._information()
        return misfit + 2 * free

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, -2 ln L + k ln N. See `aic`."""
        misfit, count, free = self._information()
        return misfit + free * math.log(count)

    def _information(self) -> tuple[float, int, int]:
        """-2 ln L less a constant, and the numbers of residuals and free parameters."""
        problem, chi2 = self._problem, self._solution.chi2
        count = problem.count_residuals()
        free = int((problem.limits.low < problem.limits.high).sum())
        if problem.objective.constraints:  # each equality gives back a degree of freedom
            free = count - self._solution.dof
        if problem.objective.loss != "linear":
            return math.nan, count, free
        if problem.likelihood.is_absolute:
            return chi2, count, free
        return count * math.log(chi2 / count) if chi2 else -math.inf, count, free

    def derived(self, function: Callable[..., Any]) -> tuple[Any, Any]:
        """`(value, error)` of a function of the parameters, such as a peak's area.

        The error is propagated to first order from the covariance, so it allows for
        correlations. It is infinite if it depends on a parameter that is not determined.

        Args:
            function: Its arguments are parameters, by name, and `**keywords` gets them
                all. It returns a number or an array.

        Example:
            >>> import cqdds
            >>> fit = cqdds.fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1, 3.1, 4.9, 7])
            >>> [round(each, 3) for each in fit.derived(lambda a, b: -a / b)]
            [-0.52, 0.048]
        """
        if not callable(function):
            raise TypeError(f"derived takes a function of parameters, got {function!r}")
        names = list(self.params)
        positional: list[str] = []
        keywords: list[str] = []
        for argument in arguments_of(function):
            if argument.kind == argument.VAR_KEYWORD:
                keywords = [name for name in names if name not in positional]
            elif argument.name in names or argument.default is argument.empty:
                index_of(argument.name, names, "derived")
                is_positional = argument.kind == argument.POSITIONAL_ONLY
                (positional if is_positional else keywords).append(argument.name)

        def at(values: Floats) -> np.ndarray:
            named = self._by_name(values)
            chosen = {name: named[name] for name in keywords}
            value = np.asarray(function(*map(named.get, positional), **chosen))
            return value.astype(np.result_type(value, float))

        value, error = propagation.value_and_error(
            at, self._solution, self._problem.limits
        )
        return (value, error) if value.ndim else (value.item(), error.item())

    def _interval(self, j: int, level: float) -> tuple[float, float]:
        quantile = self._problem.likelihood.quantile(level, self.dof)
        if not self.success:
            raise ValueError(f"a fit that failed has no intervals. {self.message}")
        self._check_available()
        pickling.check_available(*self._problem.objective)
        profile = Profile(self._problem, self._solution, j)
        ends = profile.end(-1, quantile), profile.end(1, quantile)
        if (better := profile.better) is not None:
            start = {k: np.array(v).tolist() for k, v in self._by_name(better[0]).items()}
            text = (
                f"The profile of {self._problem.model.names[j]} met a better minimum, "
                f"with chi2 = {better[1]:.6g} for {self.chi2:.6g}, so this interval does "
                f"not hold. Fit again with start={start}"
            )
            warn_of([text])
        return ends

    __copy__ = pickling.shallow_copy

    def _state(self) -> pickling.State:
        """All of a pickle but the problem."""
        solution, (message, warnings) = self._solution, self._remarks
        own = ("_problem", "_solution", "_remarks")
        attributes = {k: v for k, v in vars(self).items() if k not in own}
        return {
            "version": pickling.VERSION,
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

    def _restore(self, problem: NamedProblem, state: pickling.State) -> None:
        self._problem = problem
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
        # Release 0.3.0 had none of these attributes.
        self.compiled, self.obstacle, self.nfev = False, NOT_ASKED, None
        vars(self).update(pickling.unpack_each(state["attributes"]))
