"""Running one trial: one method on one problem with one seed.

A study is a grid of problems by methods. A `Cell` is one entry of that grid, and holds
all that a worker needs to run any of its trials.
"""

import hashlib
import json
import math
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from cqdds._api.prepare import prepare
from cqdds._base.checks import Floats
from cqdds._engine.drive import drive
from cqdds._engine.failures import is_out_of_range
from cqdds._engine.in_process import in_this_process
from cqdds._engine.on_error import OnError
from cqdds._engine.run import Run
from cqdds._methods.adaptive import Adaptive
from cqdds._methods.rules import StopRules
from cqdds._methods.settings import Settings
from cqdds._problem import seeding
from cqdds._problem.objectives import objective_for
from cqdds._storage.trial import MARKS, Trace, Trial
from cqdds._study import own_method
from cqdds._study.entries import Problem, StudyMethod
from cqdds._study.evaluation import PointEvaluator


@dataclass(frozen=True)
class Cell:
    """All the trials of one method on one problem."""

    function: str  # the problem's name
    method: str  # the method's name
    problem: Problem
    settings: StudyMethod
    rules: StopRules
    root_seed: int  # the study's seed, from which each trial's is derived
    # The numbers of the trials that record a `Trace`. Only a user's method has any.
    traced: Container[int] = ()

    @property
    def revision(self) -> int | None:
        """The revision of a built-in method, or None for a user's method."""
        return self.settings._REVISION if isinstance(self.settings, Settings) else None

    def seed(self, trial: int) -> int:
        """Return a trial's seed: a hash of the study's seed, both names and its number.

        Adding other problems, methods or trials to the study therefore cannot change it.
        """
        key = json.dumps([self.root_seed, self.function, self.method, trial])
        # 48 bits have at most 15 digits, which a spreadsheet stores exactly.
        return int.from_bytes(hashlib.sha256(key.encode()).digest()[:6])

    def check(self) -> None:
        """Raise any error that would make every trial fail before it starts."""
        if not isinstance(self.settings, Settings) and self.rules.maxfev is None:
            raise ValueError(f"method {self.method!r} needs maxfev, not maxiter")
        # The default method accepts every valid problem, so it stands in for a user's
        # method, and only the problem is then checked.
        settings = self.settings if isinstance(self.settings, Settings) else Adaptive()
        objective_for(self.problem.fun).check(self._prepared(settings, 0).space)

    def run(self, trial: int) -> Trial:
        """Run one trial. An exception is returned as a failed trial."""
        seed = self.seed(trial)
        try:
            if isinstance(self.settings, Settings):
                outcome = self._run_built_in(self.settings, seed)
            else:
                outcome = self._run_users_method(
                    self.settings, seed, trial in self.traced
                )
        except (Exception, SystemExit) as error:
            return self.failed(trial, f"{type(error).__name__}: {error}")
        return self._trial(trial, seed, **outcome)

    def failed(self, trial: int, reason: str) -> Trial:
        """Return a failed trial, with a reason that is safe to store as UTF-8."""
        reason = reason.encode(errors="replace").decode()
        return self._trial(trial, self.seed(trial), cost=math.nan, error=reason)

    def _prepared(self, settings: Settings, seed: int) -> Run:
        problem, words = self.problem, seeding.words(seed)
        return prepare(
            problem.space, settings, self.rules, words, constraints=problem.constraints
        )

    def _run_built_in(self, settings: Settings, seed: int) -> dict[str, Any]:
        run = self._prepared(settings, seed)
        improvements = np.full(len(MARKS), np.inf)
        run.driver.keep_curve(MARKS, improvements)
        # As in `minimize`: with an infinite bound, the search may try values so extreme
        # that the function raises. Such an error is treated as a failed evaluation.
        on_error = OnError(
            run, is_failed_evaluation=None if run.space.is_finite else is_out_of_range
        )
        drive(run, in_this_process(run, objective_for(self.problem.fun), on_error))
        x, cost, violation = run.driver.incumbent
        nfev = run.driver.progress[0]
        return _outcome(x, math.inf if violation else cost, nfev, improvements)

    def _run_users_method(
        self, method: Callable[..., Any], seed: int, is_traced: bool
    ) -> dict[str, Any]:
        problem, budget = self.problem, self.rules.maxfev or 0
        evaluate = PointEvaluator(problem, own_method.noise(seed))
        counted = own_method.Counted(evaluate, problem, budget, is_traced)
        caution = own_method.search(method, counted, problem.bounds, seed)
        if counted.best is None:
            raise RuntimeError("the method never called the objective")
        outcome = _outcome(
            counted.best, counted.best_cost, counted.nfev, counted._improvements
        )
        if is_traced:
            box = problem.bounds.tolist(), problem.space.is_integer.tolist()
            task = self.function, seed, budget, *box, bool(problem.constraints)
            outcome["_trace"] = Trace(*task, counted._traced_steps())
        return outcome | {"_caution": caution}

    def _trial(self, number: int, seed: int, **outcome: Any) -> Trial:
        outcome |= {"_minimum": self.problem.minimum, "revision": self.revision}
        return Trial(self.function, self.method, number, seed=seed, **outcome)


# The trials that a study should have: each cell, with its number of trials.
Plan: TypeAlias = Sequence[tuple[Cell, int]]


def _outcome(x: Floats, cost: float, nfev: int, improvements: Floats) -> dict[str, Any]:
    """Return a finished trial's fields.

    `improvements[i]` is the last improved cost among the evaluations after `MARKS[i - 1]`
    and up to `MARKS[i]`, or infinity if there was none. Its running minimum is the
    convergence curve.
    """
    curve = np.minimum.accumulate(improvements[: MARKS.searchsorted(nfev)])
    return {"x": x, "cost": cost, "nfev": nfev, "_curve": curve}
