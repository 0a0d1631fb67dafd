"""Evaluating a checkpoint's best point again, to detect a changed objective."""

import math
from collections.abc import Callable

import numpy as np

from cqdds._base.checks import Floats
from cqdds._engine.result import Best
from cqdds._engine.run import Run
from cqdds._problem.costs import Outcome
from cqdds._problem.returns import Residuals
from cqdds._storage.evidence import agree, judge
from cqdds._storage.record import Saved

# Where failures are skipped, a point that once had a cost is tried this often.
_MOST_TRIES = 4
# A saved mean is consistent with fresh samples if it lies within this many of their
# ranges from the latest.
_SAMPLE_RANGES = 3
# The objective has changed if this many samples are all inconsistent with that mean.
_MOST_SAMPLES = 8
# The relative perturbation of x that measures sensitivity to rounding: some dozens of
# ulps.
_PERTURBATION = 1e-14
# A larger difference than this, relative to max(1, |value|), is never due to rounding.
_MOST_ROUNDING = 1e-6
_NO_COST = np.array([math.inf])


class Probe:
    """Compares the saved outputs at the best point with fresh ones.

    `evaluate` returns None for a skipped failure. `results` collects the fresh outputs.
    """

    def __init__(
        self, run: Run, evaluate: Callable[[Floats], Outcome | None], best: Best
    ) -> None:
        self._run, self._evaluate = run, evaluate
        self._x, self._has_cost = best.x, best.cost < math.inf
        values = run.driver.best_values if best.values is None else best.values
        self._old = self._outputs(best.cost, values) if self._has_cost else _NO_COST
        self.results: list[Floats] = []

    def shows_change(self, saved: Saved) -> bool:
        old = self._old
        if saved.error > 0:  # the cost is a mean
            is_changed = self._is_far_from_mean(saved) or (
                len(old) > 1 and judge(old[1:], lambda: self._measure()[1:]) == "changed"
            )
        else:
            is_changed = judge(old, self._measure) == "changed"
        return is_changed and not self._is_within_rounding()

    def _measure(self) -> Floats:
        self.results.append(self._at(self._x))
        return self.results[-1]

    def _is_within_rounding(self) -> bool:
        """Whether perturbing the last digits of x changes the outputs by as much.

        A cost near zero is mostly rounding error, which differs between processors and
        with the number of points in a vectorised call.
        """
        old, fresh, space = self._old, self.results[0], self._run.space
        if fresh.shape != old.shape or not np.isfinite([old, fresh]).all():
            return False
        gaps = np.where(agree(old, fresh), 0.0, abs(old - fresh))
        if (gaps > _MOST_ROUNDING * np.maximum(1.0, abs(old))).any():
            return False
        # The cosines give the variables fixed weights of mixed signs and sizes.
        step = _PERTURBATION * self._x * ~space.is_integer * np.cos(np.arange(space.dim))
        perturbed = (
            self._at((self._x + s).clip(space.low, space.high)) for s in (step, -step)
        )
        return all(
            n.shape == old.shape and (abs(n - fresh) >= gaps).all() for n in perturbed
        )

    def _is_far_from_mean(self, saved: Saved) -> bool:
        """Whether fresh samples contradict the saved mean cost.

        The standard error times sqrt(evaluations) bounds the deviation of one sample.
        That bound covers rare noise, which a few fresh samples may not show.
        """
        most_deviation = saved.error * math.sqrt(saved.evaluations)
        costs: list[float] = []
        while len(costs) < _MOST_SAMPLES:
            costs.append(float(self._measure()[0]))
            tolerance = max(most_deviation, _SAMPLE_RANGES * (max(costs) - min(costs)))
            if (
                abs(costs[-1] - saved.cost) <= tolerance
                or agree(costs[-1], saved.cost).all()
            ):
                return False
        return True

    def _at(self, x: Floats) -> Floats:
        for _ in range(_MOST_TRIES if self._has_cost else 1):
            if (outcome := self._evaluate(x)) is not None:
                return self._outputs(outcome.cost, outcome.values)
        return _NO_COST

    def _outputs(self, cost: float, values: Floats | None) -> Floats:
        """Return the cost, followed by whatever else the objective returned."""
        run, values = self._run, np.empty(0) if values is None else values
        own = values[: len(values) - (run.constraints.size if run.constraints else 0)]
        if isinstance(run.returns, Residuals) and len(own):
            with np.errstate(over="ignore"):
                loss = run.plan.loss
                cost = loss.cost(own) if loss else 0.5 * float(np.square(own).sum())
        return np.append(cost, own) if cost < math.inf else _NO_COST
