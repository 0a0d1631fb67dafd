"""One trial: one method on one problem with one seed."""

import hashlib
import json
import math
from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import Any

import numpy as np

from cqdds._api.trials import check_trial, point_evaluator, run_trial
from cqdds._base.checks import Floats, Seed
from cqdds._methods.adaptive import Adaptive
from cqdds._methods.rules import StopRules
from cqdds._methods.settings import Settings
from cqdds._storage.trial import MARKS, Trace, Trial
from cqdds._study import own_method
from cqdds._study.entries import Problem, StudyMethod


@dataclass(frozen=True)
class Cell:
    """All the trials of one method on one problem."""

    function: str
    method: str
    problem: Problem
    settings: StudyMethod
    rules: StopRules
    root_seed: int
    # The trials of a user's method that bring back a trace.
    traced: Container[int] = ()

    @property
    def revision(self) -> int | None:
        return self.settings._REVISION if isinstance(self.settings, Settings) else None

    def seed(self, trial: int) -> int:
        """From the names alone, so that the rest of the study cannot affect it."""
        key = json.dumps([self.root_seed, self.function, self.method, trial])
        # 48 bits, which a spreadsheet can hold.
        return int.from_bytes(hashlib.sha256(key.encode()).digest()[:6])

    def check(self) -> None:
        """Raise now whatever would make every trial fail before it starts."""
        fun, bounds = self.problem.fun, self.problem.bounds
        if isinstance(self.settings, Settings):
            check_trial(fun, bounds, self.settings, **self._options(0))
        elif self.rules.maxfev is None:
            raise ValueError(f"method {self.method!r} needs maxfev, not maxiter")
        else:
            # The default takes any problem, so this checks the problem alone.
            check_trial(fun, bounds, Adaptive(), **self._options(0))

    def run(self, trial: int) -> Trial:
        try:
            if not isinstance(self.settings, Settings):
                return self._run_own(self.settings, trial)
            problem, options = self.problem, self._options(self.seed(trial))
            outcome = run_trial(problem.fun, problem.bounds, self.settings, **options)
        except (Exception, SystemExit) as error:
            return self.failed(trial, f"{type(error).__name__}: {error}")
        return self._finished(trial, *outcome)

    def failed(self, trial: int, reason: str) -> Trial:
        reason = reason.encode(errors="replace").decode()
        return self._trial(trial, cost=math.nan, error=reason)

    def _options(self, seed: int) -> dict[str, Any]:
        return {
            "rng": seed,
            "maxfev": self.rules.maxfev,
            "maxiter": self.rules.maxiter,
            "constraints": self.problem.constraints,
            "integrality": self.problem.integrality,
            "marks": MARKS,
        }

    def _run_own(self, method: Callable[..., Any], trial: int) -> Trial:
        problem, seed, budget = self.problem, self.seed(trial), self.rules.maxfev or 0
        evaluate = evaluator(problem, own_method.noise(seed))
        counted = own_method.Counted(evaluate, problem, budget, trial in self.traced)
        caution = own_method.search(method, counted, problem.bounds, seed)
        if counted.best is None:
            raise RuntimeError("the method never called the objective")
        trace = None
        if trial in self.traced:
            box = problem.bounds.tolist(), problem.space.is_integer.tolist()
            is_constrained = bool(problem.constraints)
            trace = Trace(
                self.function, seed, budget, *box, is_constrained, counted.steps()
            )
        outcome = counted.best, counted.best_cost, counted.nfev, counted.improvements
        return self._finished(trial, *outcome, _caution=caution, _trace=trace)

    def _finished(
        self, number: int, x: Floats, cost: float, nfev: int, gains: Floats, **more: Any
    ) -> Trial:
        curve = np.minimum.accumulate(gains[: MARKS.searchsorted(nfev)])
        return self._trial(number, cost=cost, nfev=nfev, x=x, _curve=curve, **more)

    def _trial(self, number: int, **outcome: Any) -> Trial:
        return Trial(
            self.function,
            self.method,
            number,
            seed=self.seed(number),
            _minimum=self.problem.minimum,
            revision=self.revision,
            **outcome,
        )


def evaluator(problem: Problem, noise: Seed = None) -> own_method.Evaluator:
    return point_evaluator(
        problem.fun,
        problem.bounds,
        constraints=problem.constraints,
        integrality=problem.integrality,
        rng=noise,
    )
