"""A run's result in the form of SciPy's `least_squares`, with the parameters' errors."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from cqdds._api.fitting import ties
from cqdds._api.fitting.differences import FIRST_STEP, Differences
from cqdds._api.fitting.function import Probe
from cqdds._api.fitting.losses import Loss
from cqdds._api.fitting.uncertainty import Linearisation
from cqdds._base.checks import Floats
from cqdds._base.status import Status
from cqdds._engine.result import best_of, result_of
from cqdds._engine.run import Run
from cqdds._problem.costs import Outcome
from cqdds._problem.evaluator import completed

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# A variable this near is at its bound: relative to its size, and to that of its start.
_AT_BOUND, _AT_ZERO = 1e-10, 1e-15
# The relative error that a Jacobian of the user's own is taken to have.
_EXACT = 1e-14
# A fit was cut short if its cost fell by this share in its last evaluations (so many for
# each variable), and a Gauss-Newton step of this relative length promises as much again.
_STILL_FALLING, _LAST_EVALUATIONS, _LONG_STEP = 1e-3, 5, 1e-6
# A cost that has fallen to this share is rounding. A parameter that tends to zero has no
# digits of its own, so the step is then measured against its start.
_VANISHED = 1e-30
_BUDGETS = (Status.MAXFEV, Status.MAXITER, Status.MAXTIME)


def in_fit_form(
    result: "OptimizeResult", run: Run, loss: Loss | None
) -> "OptimizeResult":
    """Change what `minimize` would return, at no cost in evaluations."""
    values = best_of(run).values
    residuals = np.array(
        (run.driver.best_values if values is None else values)[: run.own_size]
    )
    if loss is not None:
        with np.errstate(all="ignore"):
            residuals = loss.undone(residuals)
    result.update(cost=result["fun"], fun=residuals)
    # Code written for SciPy takes 1 to 4 for success.
    status = Status(result["status"])
    if status in (Status.CALLBACK, Status.RAISED, Status.RUNNING):
        result["status"] = -2 if status == Status.CALLBACK else -1
        result["success"] &= status != Status.CALLBACK
    else:
        result["status"] = int(status if 1 <= status <= 4 else 1) * result["success"]
    return result


class Report:
    """Works out `result`, with whatever evaluations `probe` has left."""

    def __init__(self, run: Run, probe: Probe, loss: Loss | None, history: bool) -> None:
        self._run, self._probe, self._loss = run, probe, loss
        self.result = in_fit_form(result_of(run, history), run, loss)
        self.undetermined: list[int] = []
        # Why no parameter has an error, if so.
        self.no_errors = ""
        self._is_free = (run.space.low < run.space.high) & ~run.space.is_integer

    def complete(
        self, jac: Callable[[Floats], Floats] | None, steps: Floats, is_absolute: bool
    ) -> None:
        result, probe, size = self.result, self._probe, self._run.space.dim
        result.update(covariance=np.full((size, size), np.inf), njev=0)
        try:
            if result["cost"] < math.inf:
                self._settle()
                self._analyse(*self._jacobian(jac, steps), is_absolute)
            else:
                self._explain_failure()
        finally:
            result["nfev"] += probe.calls
            result["nfail"] += probe.failures
        result["stderr"] = np.sqrt(result["covariance"].diagonal())

    def _explain_failure(self) -> None:
        result, size = self.result, self._run.space.dim
        self.no_errors = "no finite cost was found"
        result.update(
            jac=np.full((len(result["fun"]), size), np.nan),
            grad=np.full(size, np.nan),
            optimality=math.nan,
            active_mask=np.zeros(size, int),
        )
        if 0 < len(lost := np.flatnonzero(np.isnan(result["fun"]))) < len(result["fun"]):
            result["message"] += f" Residual {lost[0]} is NaN: is there NaN in the data?"

    def _settle(self) -> None:
        """Choose among ties, and get the residuals as `fun` itself gives them."""
        run, result, tie = self._run, self.result, None
        if len(run.space.starts) and len(result["xl"]) and self._probe.remaining >= 2:
            tie = ties.nearer_tie(run, result["xl"], result["funl"], self._cost_at)
        if tie is not None:
            residuals = self._probe(tie)
            cost, violation, maxcv = self._appraised(tie, residuals)
            if not violation:
                others = ~ties.is_at(result["xl"], tie)
                result.update(x=tie, fun=residuals, cost=cost)
                result["xl"] = np.vstack([tie, result["xl"][others]])
                result["funl"] = np.append(cost, result["funl"][others])
                result.update({"maxcv": maxcv} if "maxcv" in result else {})
                return
        if self._loss is not None and self._probe.remaining >= 1:
            result["fun"] = self._probe(result["x"])

    def _appraised(self, x: Floats, residuals: Floats) -> tuple[float, float, float]:
        values = residuals if self._loss is None else self._loss.applied(residuals)
        [outcome] = completed([Outcome(0.0, values)], x[None], self._run.constraints)
        return self._run.driver.appraise(x, 0.0, outcome.values)

    def _cost_at(self, x: Floats) -> float:
        return self._appraised(x, self._probe(x))[0]

    def _jacobian(
        self, jac: Callable[[Floats], Floats] | None, steps: Floats
    ) -> tuple[Floats, Floats]:
        result, space = self.result, self._run.space
        if jac is not None:
            result["njev"] = 1
            return jac(result["x"].copy()), np.full(space.dim, _EXACT)
        free, budget = self._is_free.nonzero()[0].tolist(), self._probe.remaining
        result["njev"] = int(budget >= len(free))
        if not result["njev"]:
            self.no_errors = "the budget left no evaluations for the Jacobian"
        return Differences(
            self._probe,
            result["x"],
            result["fun"],
            (space.low, space.high),
            budget if result["njev"] else 0,
        ).jacobian(free, steps)

    def _analyse(self, jacobian: Floats, errors: Floats, is_absolute: bool) -> None:
        result, is_free, pulls = self.result, self._is_free, self.result["fun"]
        if self._loss is not None:
            slopes, factors = self._loss.weights(pulls)
            jacobian *= factors[:, None]
            pulls = pulls * slopes / factors
        gradient, active = pulls @ jacobian, self._active_mask()
        is_loose = is_free & ~(active * gradient < 0)
        result.update(
            jac=jacobian,
            grad=gradient,
            optimality=float(abs(gradient[is_loose]).max(initial=0)),
            active_mask=active,
        )
        if not self.no_errors and not np.isfinite(gradient[is_free]).all():
            self.no_errors = "the Jacobian at the answer is not finite"
        if self._was_falling() and (
            self.no_errors or self._may_fall(jacobian, errors, gradient, is_loose)
        ):
            result.update(success=False, status=0)
            result["message"] += " The fit has not converged: its cost was still falling."
        if not self.no_errors:
            self._estimate_errors(jacobian, errors, is_absolute)
        if self.no_errors:
            result["message"] += f" The errors are unknown, since {self.no_errors}."

    def _estimate_errors(
        self, jacobian: Floats, errors: Floats, is_absolute: bool
    ) -> None:
        result, space, is_free = self.result, self._run.space, self._is_free
        free = is_free.nonzero()[0]
        if not len(free):
            result["covariance"][:] = 0
            return
        linear = Linearisation(
            jacobian if len(free) == space.dim else jacobian[:, free],
            errors[free],
            self._equalities()[:, free],
        )
        self.undetermined = free[linear.undetermined()].tolist()
        freedom = (
            len(jacobian) - linear.rank - int((space.low < space.high).sum()) + len(free)
        )
        if not is_absolute and freedom <= 0:
            self.no_errors = "there are no more residuals than parameters"
            return
        covariance = linear.covariance(
            1.0 if is_absolute else 2 * result["cost"] / freedom
        )
        if len(free) < space.dim:
            result["covariance"][:] = 0
            result["covariance"][np.ix_(free, free)] = covariance
        else:
            result["covariance"] = covariance

    def _active_mask(self) -> np.ndarray:
        x, space = self.result["x"], self._run.space
        reach = _AT_BOUND * abs(x)
        if len(space.starts):
            reach = np.maximum(reach, _AT_ZERO * abs(space.starts[0]))
        return np.asarray(np.where(x - space.low <= reach, -1, space.high - x <= reach))

    def _equalities(self) -> Floats:
        """The gradient of each equality constraint, as a row."""
        run, x = self._run, self.result["x"]
        if (constraints := run.constraints) is None:
            return np.empty((0, len(x)))
        linear, columns = constraints.linear, constraints.columns(0)
        rows: Floats = linear.matrix[(linear.lower == linear.upper) | (linear.sizes >= 0)]
        if not columns.equalities:
            return rows
        function = partial(
            _picked, constraints.values, columns.sources[: columns.equalities]
        )
        slopes, _ = Differences(
            function, x, function(x), (run.space.low, run.space.high)
        ).jacobian(self._is_free.nonzero()[0].tolist(), np.full(len(x), FIRST_STEP))
        return np.vstack([rows, np.nan_to_num(slopes)])

    def _was_falling(self) -> bool:
        """Whether a budget ended the run while its cost still fell."""
        run = self._run
        if run.status not in _BUDGETS or run.constraints is not None:
            return False
        since = run.driver.progress[0] - _LAST_EVALUATIONS * run.space.dim
        earlier = (
            cost
            for count, cost, _ in reversed(run.driver.history or ())
            if count <= since
        )
        return bool(self.result["cost"] < (1 - _STILL_FALLING) * next(earlier, math.inf))

    def _may_fall(
        self, jacobian: Floats, errors: Floats, gradient: Floats, is_loose: np.ndarray
    ) -> bool:
        if not is_loose.any():
            return False
        linear = Linearisation(jacobian[:, is_loose], errors[is_loose], np.empty((0, 0)))
        step, x = linear.newton_step(gradient[is_loose]), self._sizes()[is_loose]
        promises_more = (
            -0.5 * step @ gradient[is_loose] > _STILL_FALLING * self.result["cost"]
        )
        return bool(
            promises_more
            and np.linalg.norm(step * linear.scales)
            > _LONG_STEP * np.linalg.norm(x * linear.scales)
        )

    def _sizes(self) -> Floats:
        run, sizes = self._run, np.asarray(abs(self.result["x"]))
        costs = (cost for _, cost, _ in run.driver.history or () if cost < math.inf)
        if len(run.space.starts) and self.result["cost"] <= _VANISHED * next(costs, 0):
            sizes = np.maximum(sizes, abs(run.space.starts[0]))
        return sizes


def _picked(values: Callable[[Floats], Floats], places: np.ndarray, x: Floats) -> Floats:
    row: Floats = values(x[None])[0, places]
    return row
