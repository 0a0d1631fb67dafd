"""One trial: one method on one problem with one seed."""

import hashlib
import json
import math
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._engine.evaluation import Objective
from cqdds._engine.run import Run
from cqdds._methods.rules import StopRules
from cqdds._methods.settings import Settings
from cqdds._problem import seeding
from cqdds._problem.costs import as_cost
from cqdds._storage.trial import MARKS, Trial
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

    def seed(self, trial: int) -> int:
        """From the names alone, so that the rest of the study cannot affect it."""
        key = json.dumps([self.root_seed, self.function, self.method, trial])
        # 48 bits, which a spreadsheet can hold.
        return int.from_bytes(hashlib.sha256(key.encode()).digest()[:6])

    def check(self) -> None:
        """Raise now whatever would make every trial fail before it starts."""
        if isinstance(self.settings, Settings):
            Run(self.problem.space, self.settings, self.rules, seeding.words(0))
        elif self.rules.maxfev is None:
            raise ValueError(f"method {self.method!r} needs maxfev, not maxiter")

    def run(self, trial: int) -> Trial:
        try:
            x, cost, nfev, improvements = self._search(self.seed(trial))
        except (Exception, SystemExit) as error:
            return self.failed(trial, f"{type(error).__name__}: {error}")
        curve = np.minimum.accumulate(improvements[: MARKS.searchsorted(nfev)])
        return self._trial(trial, cost=cost, nfev=nfev, x=x, _curve=curve)

    def failed(self, trial: int, reason: str) -> Trial:
        reason = reason.encode(errors="replace").decode()
        return self._trial(trial, cost=math.nan, error=reason)

    def _trial(self, number: int, **outcome: Any) -> Trial:
        return Trial(
            self.function,
            self.method,
            number,
            seed=self.seed(number),
            _minimum=self.problem.minimum,
            **outcome,
        )

    def _search(self, seed: int) -> tuple[Floats, float, int, Floats]:
        improvements = np.full(len(MARKS), np.inf)
        if not isinstance(self.settings, Settings):
            counted = _Counted(self.problem, self.rules.maxfev or 0, seed, improvements)
            bounds = np.column_stack([self.problem.space.low, self.problem.space.high])
            with suppress(_BudgetSpent):
                self.settings(counted, bounds, counted.budget, counted.method_rng)
            if counted.best is None:
                raise RuntimeError("the method never called the objective")
            return counted.best, counted.best_cost, counted.nfev, improvements
        run = Run(self.problem.space, self.settings, self.rules, seeding.words(seed))
        run.driver.keep_curve(MARKS, improvements)
        with ExitStack() as stack:
            advance = Objective(self.problem.fun).attach(run, stack)
            while not run.done:
                advance(0.05, False)
        return *run.driver.incumbent[:2], run.driver.progress[0], improvements


class _BudgetSpent(BaseException):
    """Ends a user's method. It passes through `except Exception`."""


class _Counted:
    """The objective as a user's method gets it, under the driver's rules."""

    def __init__(
        self, problem: Problem, budget: int, seed: int, improvements: Floats
    ) -> None:
        self.method_rng = np.random.default_rng(seed)
        noise = seeding.noise_stream(seeding.words(self.method_rng.spawn(1)[0]))
        self._function = Objective(problem.fun).pointwise(problem.space.dim, noise)
        self._space, self._improvements = problem.space, improvements
        self.budget, self.nfev = budget, 0
        self.best: Floats | None = None
        self.best_cost = math.inf

    def __call__(self, x: ArrayLike) -> float:
        if self.nfev == self.budget:
            raise _BudgetSpent
        point = checks.floats("x", x)
        if point.shape != (self._space.dim,) or np.isnan(point).any():
            raise ValueError(f"x must be one point of {self._space.dim} numbers: {x!r}")
        point = point.clip(self._space.low, self._space.high)
        cost = as_cost(self._function(point.copy()), point)
        self.nfev += 1
        if self.best is None or cost < self.best_cost:
            self.best, self.best_cost = point, min(math.inf, cost)
            self._improvements[MARKS.searchsorted(self.nfev)] = self.best_cost
        return cost
