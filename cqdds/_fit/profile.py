"""Profile likelihood: how chi-square rises as one parameter is moved and the rest follow.

The height of the profile at a value is sqrt((chi2 - best chi2) / s²), where chi2 is
minimised over the other parameters and s² is the variance of a residual. The height is in
standard errors, and is nearly linear in the value (Bates and Watts, "Nonlinear Regression
Analysis and Its Applications", section 6.1). An end of the interval is bracketed by steps
outwards, and then found by Brent's method.
"""

import math

import numpy as np

from cqdds._base.checks import Floats
from cqdds._engine.failures import is_model_failure
from cqdds._fit.problems import NamedProblem
from cqdds._fit.solution import Solution
from cqdds._fit.solve import descend

# The distance from the best value at most doubles in a step, so that each descent starts
# near its minimum. If the height is still too low after this many steps, the end is open.
_MOST_STEPS = 40
# It is also open if a step changes the height by less than this,
_FLAT = 1e-3
# at a distance of this many times the value. Further out, rounding would mimic a rise.
_FAR = 1e4
# The accuracy of an end, relative to its distance from the best value.
_TOLERANCE = 1e-4
# A minimum is reported as better than the fit's if its chi-square is lower by this much.
_BETTER = 0.01
# The greatest height, which is also that of a point where the model fails.
_MAX_HEIGHT = 100.0


class Profile:
    """The profile of parameter j.

    Attributes:
        better: The lowest point that was met below the fit's minimum, and its chi2.
    """

    def __init__(self, problem: NamedProblem, solution: Solution, j: int) -> None:
        integrality = problem.objective.integrality
        size = len(solution.values)
        if integrality is not None and np.broadcast_to(integrality, size)[j]:
            raise ValueError(f"{problem.model.names[j]} is an integer, with no profile")
        self._problem, self._solution, self._j = problem, solution, j
        # The variance s² of a residual. That of a perfect fit is 0, which cannot divide.
        self._unit = float(problem.likelihood.unit(solution.chi2, solution.dof)) or 1e-300
        self._value = float(solution.values[j])
        self._heights = {self._value: 0.0}
        # The latest point within the interval, from which the next descent starts.
        self._inside = solution.values
        self.better: tuple[Floats, float] | None = None

    def end(self, side: int, quantile: float) -> float:
        """Where the height is `quantile`, below (-1) or above (1) the best."""
        from scipy.optimize import brentq

        limits, j = self._problem.limits, self._j
        bound = float((limits.high if side > 0 else limits.low)[j])
        error = math.sqrt(self._solution.covariance[j, j])
        if error == 0 or self._unit == math.inf:
            return bound if error else self._value
        # `inner` is the furthest value known to be within the interval, `outer` the next.
        self._inside, inner = self._solution.values, self._value
        # The first step goes half way to the expected end, and seldom changes the sign.
        distance = min(0.5 * quantile * error, 0.5 * abs(inner) + 0.01 * error)
        if distance == math.inf:
            distance = 0.1 * abs(inner) or 0.1
        far = _FAR * max(abs(inner), distance)
        for _ in range(_MOST_STEPS):
            outer = self._value + side * distance
            outer = min(outer, bound) if side > 0 else max(outer, bound)
            height = self._height(outer, quantile)
            if height >= quantile:
                return float(
                    brentq(
                        lambda value: self._height(value, quantile) - quantile,
                        inner,
                        outer,
                        xtol=_TOLERANCE * distance,
                    )
                )
            is_flat = abs(height - self._heights[inner]) < _FLAT
            if outer == bound or (is_flat and distance > far):
                break
            inner = outer
            # Aim a tenth beyond the end that linear extrapolation predicts.
            distance *= min(2.0, 1.1 * quantile / max(height, 0.1 * quantile))
        return bound

    def _height(self, value: float, quantile: float) -> float:
        if value not in self._heights:
            point, chi2 = self._lowest_at(value)
            rise = (chi2 - self._solution.chi2) / self._unit
            if rise < -_BETTER and (self.better is None or chi2 < self.better[1]):
                self.better = point, chi2
            self._heights[value] = min(math.sqrt(max(rise, 0.0)), _MAX_HEIGHT)
            if self._heights[value] < quantile:
                self._inside = point
        return self._heights[value]

    def _lowest_at(self, value: float) -> tuple[Floats, float]:
        """The best parameters with this one held at `value`, and their chi2."""
        start = self._inside.copy()
        start[self._j] = value
        try:
            limits = self._problem.limits.holding(self._j, start)
            found = descend(self._problem._replace(limits=limits).for_solver())
        except Exception as error:
            if not is_model_failure(error):
                raise
            return start, math.inf
        assert found.termination is not None
        is_feasible = found.success or not found.termination.result.get("maxcv")
        return found.values, found.chi2 if is_feasible else math.inf
