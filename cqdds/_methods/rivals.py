"""Settings of the paper's eight rivals and of random search."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal

from cqdds._base import checks
from cqdds._core import paper
from cqdds._methods.settings import Swarm
from cqdds._methods.task import Task

# The limit on agents² × variables for a method that compares every pair of agents. It
# keeps one iteration to about a second.
_MAX_PAIR_CELLS = 1_000_000_000


@dataclass(frozen=True)
class Rival(Swarm):
    """What the rivals' settings share.

    Attributes:
        agents: The size of the swarm.
        movers: "all", or 1 to move one randomly drawn agent in each iteration.
    """

    movers: Literal[1, "all"] = "all"

    _label: ClassVar[str]  # the method's name
    _compares_all_pairs: ClassVar[bool] = False  # a move looks at every other agent

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.movers != "all":
            if self.movers != 1:
                raise ValueError(f"movers must be 1 or 'all', got {self.movers!r}")
            self._check("movers", checks.count)

    def _name(self) -> str:
        return self._label

    def _counts_start(self) -> bool:
        """Whether evaluating the first positions is the first iteration."""
        return True

    def _iterations_to_spend(self, evaluations: int) -> int:
        movers = self.agents if self.movers == "all" else 1
        moving = math.ceil((evaluations - self.agents) / movers)
        return moving + 1 if self._counts_start() else moving

    def _check_task(self, task: Task) -> None:
        if self._compares_all_pairs and self.movers == "all":
            cells = self.agents**2 * len(task.low)
            checks.count("agents² × variables", cells, most=_MAX_PAIR_CELLS)


@dataclass(frozen=True)
class RandomSearch(Rival):
    """Uniform random points.

    Example:
        >>> import cqdds
        >>> method = cqdds.RandomSearch(agents=20)
        >>> sphere = cqdds.benchmarks.get("F1", dim=2)
        >>> result = cqdds.minimize(sphere, method=method, maxfev=500, rng=1)
        >>> result.method, result.nfev
        ('random', 500)
    """

    _label = "random"
    _compiled = paper.Population


@dataclass(frozen=True)
class SCA(Rival):
    """The sine cosine algorithm (Mirjalili, 2016).

    Example:
        >>> import cqdds
        >>> method = cqdds.SCA(agents=20)
        >>> sphere = cqdds.benchmarks.get("F1", dim=2)
        >>> result = cqdds.minimize(sphere, method=method, maxfev=500, rng=1)
        >>> result.method, result.nfev
        ('sca', 500)
    """

    _label = "sca"
    _compiled = paper.SCA


@dataclass(frozen=True)
class DFA(Rival):
    """The dragonfly algorithm (Mirjalili, 2016).

    Example:
        >>> import cqdds
        >>> method = cqdds.DFA(agents=20)
        >>> sphere = cqdds.benchmarks.get("F1", dim=2)
        >>> result = cqdds.minimize(sphere, method=method, maxfev=500, rng=1)
        >>> result.method, result.nfev
        ('dfa', 500)
    """

    _label = "dfa"
    _compiled = paper.DFA
    _compares_all_pairs = True


@dataclass(frozen=True)
class ALO(Rival):
    """The ant lion optimiser (Mirjalili, 2015). A shared pool approximates its walks.

    Example:
        >>> import cqdds
        >>> method = cqdds.ALO(agents=20)
        >>> sphere = cqdds.benchmarks.get("F1", dim=2)
        >>> result = cqdds.minimize(sphere, method=method, maxfev=500, rng=1)
        >>> result.method, result.nfev
        ('alo', 500)
    """

    _label = "alo"
    _compiled = paper.ALO


@dataclass(frozen=True)
class WOA(Rival):
    """The whale optimisation algorithm (Mirjalili and Lewis, 2016).

    Attributes:
        lagged: Evaluate an agent before its move, not after.

    Example:
        >>> import cqdds
        >>> method = cqdds.WOA(agents=20, lagged=True)
        >>> sphere = cqdds.benchmarks.get("F1", dim=2)
        >>> result = cqdds.minimize(sphere, method=method, maxfev=500, rng=1)
        >>> result.method, result.nfev
        ('woa', 500)
    """

    lagged: bool = False

    _label = "woa"
    _compiled = paper.WOA

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("lagged", checks.flag)

    def _counts_start(self) -> bool:
        return not self.lagged


@dataclass(frozen=True)
class FA(Rival):
    """The firefly algorithm (Yang, 2009).

    Attributes:
        alpha: The size of the random step in each move, as a fraction of the box.
        decay: Multiplies alpha in each iteration. None shrinks it 9,000-fold in a run.
        beta_min: The attraction between agents that are far apart.
        gamma: The absorption coefficient: attraction falls as exp(-gamma distance²).

    Example:
        >>> import cqdds
        >>> method = cqdds.FA(agents=20, alpha=0.2)
        >>> sphere = cqdds.benchmarks.get("F1", dim=2)
        >>> result = cqdds.minimize(sphere, method=method, maxfev=500, rng=1)
        >>> result.method, result.nfev
        ('fa', 500)
    """

    alpha: float = 0.5
    decay: float | None = None
    beta_min: float = 0.2
    gamma: float = 1.0

    _label = "fa"
    _compiled = paper.FA
    _compares_all_pairs = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("alpha", checks.number, 0)
        self._check("beta_min", checks.number, 0, 1)
        self._check("gamma", checks.number, 0)
        if self.decay is not None:
            self._check("decay", checks.positive)
            self._check("decay", checks.number, 0, 1)


@dataclass(frozen=True)
class QPSO(Rival):
    """Quantum-behaved particle swarm optimisation (Sun and others, 2004).

    Example:
        >>> import cqdds
        >>> method = cqdds.QPSO(agents=20)
        >>> sphere = cqdds.benchmarks.get("F1", dim=2)
        >>> result = cqdds.minimize(sphere, method=method, maxfev=500, rng=1)
        >>> result.method, result.nfev
        ('qpso', 500)
    """

    _label = "qpso"
    _compiled = paper.QPSO

    def _counts_start(self) -> bool:
        return False


@dataclass(frozen=True)
class PSO(Rival):
    """Particle swarm optimisation (Eberhart and Kennedy, 1995).

    Attributes:
        inertia: The first inertia weight.
        damping: Multiplies it after each iteration; "pso-damped" has 0.95.
        cognitive: c₁, the acceleration toward an agent's own best point.
        social: c₂, the acceleration toward the swarm's best point.

    Example:
        >>> import cqdds
        >>> method = cqdds.PSO(agents=20, damping=0.95)
        >>> sphere = cqdds.benchmarks.get("F1", dim=2)
        >>> result = cqdds.minimize(sphere, method=method, maxfev=500, rng=1)
        >>> result.method, result.nfev
        ('pso-damped', 500)
    """

    inertia: float = 1.0
    damping: float = 1.0
    cognitive: float = 2.0
    social: float = 2.0

    _compiled = paper.PSO

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("damping", checks.number, 0, 1)
        for field in ("inertia", "cognitive", "social"):
            self._check(field, checks.number, 0)

    def _name(self) -> str:
        return "pso-damped" if self.damping < 1 else "pso"

    def _counts_start(self) -> bool:
        return False
