"""The base classes of every method's settings, and the settings of C-QDDS."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Literal, TypeAlias, get_args

from cqdds._base import checks
from cqdds._base.checks import MAX_AGENTS, MAX_CELLS
from cqdds._core.engine import Method
from cqdds._core.paper import QDDS
from cqdds._methods.rules import StopRules
from cqdds._methods.task import Factory, Task

# The length of a run in the paper's section 6, and the default for its methods.
PAPER_ITERATIONS = 1000

ChaoticMap: TypeAlias = Literal[
    "logistic",
    "tent",
    "sine",
    "circle",
    "gauss",
    "iterative",
    "piecewise",
    "singer",
    "sinusoidal",
]
# The maps that can replace the Chebyshev map. Their formulas are in `paper/maps.pxi`.
OTHER_MAPS: tuple[ChaoticMap, ...] = get_args(ChaoticMap)


class Settings(ABC):
    """The constants of one method. Subclasses are frozen dataclasses."""

    # Raised whenever a seed would give other points, or the search state changes.
    _REVISION: ClassVar[int] = 1
    # Only the adaptive method takes residuals, noise, open bounds and any batch size.
    _is_adaptive: ClassVar[bool] = False

    @abstractmethod
    def _name(self) -> str:
        """The method's name in `catalogue.METHODS`, results and checkpoints."""

    @abstractmethod
    def _with_default_budget(self, rules: StopRules, dim: int) -> StopRules:
        """The rules, with the method's default budget if they set none."""

    @abstractmethod
    def _horizon(self, rules: StopRules) -> int:
        """The iterations over which the method's schedules are spread."""

    @abstractmethod
    def _factory(self, task: Task) -> Factory:
        """A function that builds the compiled method for one run.

        Raises ValueError if the task is too large for these settings.
        """

    def _stops_when_done(self, rules: StopRules, is_ceiling: bool) -> bool:
        """Whether the method may end a run as soon as it has converged.

        `is_ceiling` says that the budget is only an upper limit, and need not be spent.
        """
        return rules.target is None and (is_ceiling or not rules.has_budget)

    def _stored_fields(self) -> dict[str, Any]:
        """The fields as a checkpoint or a study's store holds them.

        Raises ValueError if a file cannot hold them.
        """
        return dict(vars(self))

    def _check(self, field: str, check: Callable[..., Any], *limits: Any) -> None:
        """Check a field, and keep it as the plain type that the check returns."""
        object.__setattr__(self, field, check(field, getattr(self, field), *limits))


@dataclass(frozen=True)
class Swarm(Settings):
    """A fixed number of agents that run for a planned number of iterations."""

    agents: int = 50

    # The class in the core that runs the method.
    _compiled: ClassVar[type[Method]]

    def __post_init__(self) -> None:
        self._check("agents", checks.count, 1, MAX_AGENTS)

    @abstractmethod
    def _iterations_to_spend(self, evaluations: int) -> int:
        """The number of iterations that uses up this many evaluations."""

    @abstractmethod
    def _check_task(self, task: Task) -> None:
        """Raise ValueError if the method cannot run on this task."""

    def _with_default_budget(self, rules: StopRules, dim: int) -> StopRules:
        if rules.has_budget:
            return rules
        return StopRules(None, PAPER_ITERATIONS, None, rules.target, rules.stall)

    def _horizon(self, rules: StopRules) -> int:
        if not rules.maxfev:
            return rules.maxiter or PAPER_ITERATIONS
        iterations = max(1, self._iterations_to_spend(rules.maxfev))
        return min(iterations, rules.maxiter or iterations)

    def _factory(self, task: Task) -> Factory:
        checks.count("agents × variables", self.agents * len(task.low), most=MAX_CELLS)
        if len(task.starts) > self.agents:
            raise ValueError(
                f"x0 has {len(task.starts)} points, but there are {self.agents} agents"
            )
        self._check_task(task)
        return partial(self._compiled, task, self)


@dataclass(frozen=True)
class CQDDS(Swarm):
    """The chaotic quantum double delta swarm algorithm, C-QDDS.

    This is Algorithm 1 of Sengupta, Basak and Peters, "Chaotic Quantum Double Delta Swarm
    Algorithm using Chebyshev Maps" (2019). The defaults are the algorithm as printed,
    which is drawn to the centre of the box, whatever the function. With
    ``in_band="zero"`` and ``start="unit"`` it is drawn to the origin instead.

    Attributes:
        agents: The size of the swarm.
        movers: How many agents move in each iteration, or "all".
        k: The wave number in equation 19.
        nu: The final learning rate in equation 24.
        theta: The scale of the δ update. None draws 0.001 Normal(0, 0.5) once, or
            is 1 for the random walk.
        weights: The sequence of weights ρ: "chebyshev" (equation 27), "sorted" (the
            same, largest first) or "uniform" (plain QDDS). The other chaotic maps are
            "logistic", "tent", "sine", "circle", "gauss", "iterative", "piecewise",
            "singer" and "sinusoidal". Your own map is a function from one value of the
            sequence to the next, in [-1, 1], and ρ is the absolute value. The sequence
            starts at a uniform draw from (0, 1), and does so again after 0 or ±1. A
            checkpoint or a study's store cannot hold a function, and refuses it.
        in_band: Whether a δ that meets equation 23 is held or becomes zero. Under the
            random walk, "hold" lets it walk on.
        start: Whether agents start anywhere in the box or in [0, 1].
        update: "gradient" is lines 16-26 of Algorithm 1. "random-walk" is the proposal
            of section 7: each δ is multiplied by 2^u, with u uniform on ±θα.

    Example:
        >>> import cqdds
        >>> method = cqdds.CQDDS(agents=20, movers="all")
        >>> sphere = cqdds.benchmarks.get("F1", dim=2)
        >>> result = cqdds.minimize(sphere, method=method, maxfev=500, rng=1)
        >>> result.method, result.nfev
        ('cqdds', 500)
    """

    movers: int | Literal["all"] = 1
    k: float = 5.0
    nu: float = 0.3
    theta: float | None = None
    weights: (
        Literal["chebyshev", "sorted", "uniform"] | ChaoticMap | Callable[[float], float]
    ) = "chebyshev"
    in_band: Literal["hold", "zero"] = "hold"
    start: Literal["box", "unit"] = "box"
    update: Literal["gradient", "random-walk"] = "gradient"

    _compiled = QDDS

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.movers != "all":
            self._check("movers", checks.count, 1, self.agents)
        if self.theta is not None:
            self._check("theta", checks.number, -1e100, 1e100)
        self._check("k", checks.positive)
        self._check("nu", checks.number, 0, 1)
        if not callable(self.weights):
            names = ("chebyshev", "sorted", "uniform", *OTHER_MAPS)
            self._check("weights", checks.choice, names)
        self._check("in_band", checks.choice, ("hold", "zero"))
        self._check("start", checks.choice, ("box", "unit"))
        self._check("update", checks.choice, ("gradient", "random-walk"))

    def _stored_fields(self) -> dict[str, Any]:
        if callable(self.weights):
            raise ValueError(
                "CQDDS with a function as its weights cannot be saved, because a file "
                "could neither hold the function nor tell whether it had changed. Use "
                "one of the named maps, or run without a checkpoint or store"
            )
        fields = super()._stored_fields()
        # Files and pickles from before 0.4.0 lack this field. Leaving out its default
        # gives equal settings one stored form.
        if self.update == "gradient":
            fields.pop("update", None)
        return fields

    def _name(self) -> str:
        return "qdds" if self.weights == "uniform" else "cqdds"

    def _mover_count(self) -> int:
        return self.agents if self.movers == "all" else self.movers

    def _iterations_to_spend(self, evaluations: int) -> int:
        # The first two iterations each evaluate every agent.
        return 2 + math.ceil((evaluations - 2 * self.agents) / self._mover_count())

    def _check_task(self, task: Task) -> None:
        if self.weights == "sorted":
            moves = task.horizon * self._mover_count()
            checks.count("the number of sorted weights", moves, most=MAX_CELLS)
        if math.isinf(4 * self.k * task.reach):
            raise ValueError(
                f"k × bounds overflows: k is {self.k}, a bound is ±{task.reach}"
            )
