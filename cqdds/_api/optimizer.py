"""The ask/tell interface."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from numpy.typing import ArrayLike

from cqdds._base.checks import Floats, Seed
from cqdds._base.files import PathLike
from cqdds._engine.result import result_of
from cqdds._engine.run import Run
from cqdds._engine.status import Status
from cqdds._methods import catalogue
from cqdds._methods.rules import StopRules
from cqdds._methods.settings import Settings
from cqdds._problem import seeding
from cqdds._problem.costs import as_costs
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
        bounds: Any,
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
    ) -> None:
        run = Run(
            Space(bounds, integrality, x0),
            catalogue.resolve(method),
            StopRules(maxfev, maxiter, maxtime, target, stall),
            seeding.words(seeding.either(rng, seed)),
            constraints=constraints,
            history=history,
        )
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
        return self._run.driver.ask()

    def tell(self, costs: ArrayLike) -> None:
        """Report a cost for each asked point, in order. An error changes nothing."""
        if not self._run.driver.is_mid_batch:
            raise RuntimeError("tell() before ask(): no points await their costs")
        points = self._run.driver.ask()
        self._run.tell(points, as_costs(costs, points))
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
