"""The ask/tell interface."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cqdds._api.prepare import known_outcomes, prepare
from cqdds._base.checks import Floats, Seed
from cqdds._base.files import PathLike
from cqdds._base.status import Status
from cqdds._engine.result import result_of
from cqdds._engine.run import Run
from cqdds._methods.rules import Manner, StopRules
from cqdds._methods.settings import Settings
from cqdds._problem import seeding
from cqdds._problem.costs import Outcome, as_costs
from cqdds._problem.evaluator import completed
from cqdds._problem.space import Space
from cqdds._storage import checkpoint

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class Optimizer:
    """A run that you drive: `ask` for points, evaluate them, and `tell` their costs.

    The arguments are those of `minimize`, and a seed gives the same run as there.
    """

    def __init__(
        self,
        bounds: Any = None,
        method: str | Settings = "adaptive",
        *,
        x0: ArrayLike | None = None,
        maxfev: int | None = None,
        maxiter: int | None = None,
        maxtime: float | None = None,
        target: float | None = None,
        stall: int | None = None,
        rng: Seed = None,
        seed: Seed = None,
        constraints: Any = (),
        integrality: ArrayLike | None = None,
        history: bool = False,
        f0: ArrayLike | None = None,
        noisy: bool = False,
        batch: int | None = None,
        asynchronous: bool = False,
    ) -> None:
        run = prepare(
            Space(bounds, integrality, x0),
            method,
            StopRules(maxfev, maxiter, maxtime, target, stall),
            seeding.words(seeding.either(rng, seed)),
            constraints=constraints,
            manner=Manner(noisy, batch, asynchronous),
            history=history,
            has_f0=f0 is not None,
        )
        run.preload(known_outcomes(run, f0))
        self._begin(run)

    def _begin(self, run: Run) -> None:
        self._run = run
        self._deadline = time.monotonic() + (run.rules.maxtime or float("inf"))

    @property
    def done(self) -> bool:
        """Whether a stop rule has fired."""
        return self._run.done

    @property
    def result(self) -> "OptimizeResult":
        """The result so far."""
        return result_of(self._run)

    def ask(self) -> Floats:
        """Return the points to evaluate, one row each: the same ones until `tell`."""
        if self.done:
            raise RuntimeError(f"ask() after the run has ended. {self.result.message}")
        return np.array(list(self._run.ask().values()))

    def tell(self, costs: ArrayLike) -> None:
        """Report a cost for each asked point, in order. An error changes nothing."""
        if not self._run.driver.is_mid_batch:
            raise RuntimeError("tell() before ask(): no points await their costs")
        asked = self._run.ask()
        points = np.array(list(asked.values()))
        outcomes = [Outcome(cost) for cost in as_costs(costs, points)]
        outcomes = completed(outcomes, points, self._run.constraints)
        for key, outcome in zip(asked, outcomes, strict=True):
            self._run.tell(key, outcome)
        if time.monotonic() >= self._deadline:
            self._run.halted = Status.MAXTIME

    def save(self, path: PathLike) -> None:
        """Write the whole state to a file, even between `ask` and `tell`."""
        checkpoint.save(self._run, Path(path))

    @classmethod
    def load(cls, path: PathLike, *, constraints: Any = ()) -> Self:
        """Go on from a file. A file holds no code, so give any constraints again."""
        optimizer = cls.__new__(cls)
        optimizer._begin(checkpoint.load(Path(path), constraints))
        return optimizer
