"""Settings of the baselines: published methods to compare a new one with."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

from cqdds._base import checks
from cqdds._base.checks import MAX_AGENTS, MAX_CELLS, MAX_COUNT
from cqdds._core import baselines
from cqdds._core.engine import Method
from cqdds._methods.rules import StopRules
from cqdds._methods.settings import Settings
from cqdds._methods.task import Factory, Task

# The default budget, which is that of the CEC competitions of 2005 to 2017.
_EVALUATIONS_PER_VARIABLE = 10_000
# A mutation needs four members, and a grey wolf pack three leaders and a follower.
_FEWEST_AGENTS = 4
# The most slots of a success history. The papers use 5 and 6.
_MAX_MEMORY = 10_000
# CMA-ES's population stops doubling where points × variables would exceed this. Room for
# the largest population is part of every checkpoint.
_MAX_DOUBLED_CELLS = 2**18


@dataclass(frozen=True)
class Baseline(Settings):
    """What the baselines' settings share. `agents=None` gives the paper's population."""

    agents: int | None = None

    _label: ClassVar[str]  # the method's name
    _compiled: ClassVar[type[Method]]  # the class in the core that runs it

    def __post_init__(self) -> None:
        if self.agents is not None:
            self._check("agents", checks.count, _FEWEST_AGENTS, MAX_AGENTS)

    @abstractmethod
    def _default_size(self, dim: int) -> int:
        """The paper's population size for this many variables."""

    def _size(self, dim: int) -> int:
        return self.agents or self._default_size(dim)

    def _name(self) -> str:
        return self._label

    def _with_default_budget(self, rules: StopRules, dim: int) -> StopRules:
        if rules.has_budget:
            return rules
        return replace(rules, maxfev=_EVALUATIONS_PER_VARIABLE * max(1, dim))

    def _horizon(self, rules: StopRules) -> int:
        return rules.maxiter or MAX_COUNT

    def _planned_evaluations(self, task: Task) -> int:
        """The evaluations over which schedules are spread, unless `maxiter` is sooner."""
        if task.budget.maxfev or task.budget.maxiter:
            return task.budget.maxfev or MAX_COUNT
        return _EVALUATIONS_PER_VARIABLE * len(task.low)

    def _factory(self, task: Task) -> Factory:
        self._check_memory(len(task.low))
        return partial(self._compiled, task, self)

    def _check_memory(self, dim: int) -> None:
        """Raise ValueError if the method's arrays would be too large."""
        checks.count("agents × variables", self._size(dim) * dim, most=MAX_CELLS)


@dataclass(frozen=True)
class DE(Baseline):
    """Differential evolution, DE/rand/1/bin (Storn and Price, 1997).

    Attributes:
        agents: The size of the population. None gives 10 n, for n variables.
        mutation: F, the factor for the difference of two members.
        crossover: CR, the probability that a coordinate comes from the mutant.

    Example:
        >>> import cqdds
        >>> method = cqdds.DE(agents=20, mutation=0.8)
        >>> sphere = cqdds.benchmarks.get("F1", dim=2)
        >>> result = cqdds.minimize(sphere, method=method, maxfev=500, rng=1)
        >>> result.method, result.nfev
        ('de', 500)
    """

    mutation: float = 0.5
    crossover: float = 0.9

    _label = "de"
    _compiled = baselines.DE

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("mutation", checks.positive)
        self._check("mutation", checks.number, 0, 2)
        self._check("crossover", checks.number, 0, 1)

    def _default_size(self, dim: int) -> int:
        return 10 * dim


@dataclass(frozen=True)
class SuccessHistoryDE(Baseline):
    """What the settings of L-SHADE and jSO share. The defaults are L-SHADE's."""

    memory: int = 6
    elite: float = 0.11
    archive: float = 2.6

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("memory", checks.count, 1, _MAX_MEMORY)
        self._check("elite", checks.number, 0, 1)
        self._check("archive", checks.number, 0, 100)

    def _check_memory(self, dim: int) -> None:
        super()._check_memory(dim)
        cells = math.ceil(self.archive * self._size(dim)) * dim
        checks.count("archive × agents × variables", cells, 0, MAX_CELLS)


@dataclass(frozen=True)
class LSHADE(SuccessHistoryDE):
    """L-SHADE (Tanabe and Fukunaga, 2014): adaptive DE with a shrinking population.

    Attributes:
        agents: The first size of the population, which falls linearly to 4 over the
            budget. None gives 18 n, for n variables.
        memory: H, the number of slots in the history of successful F and CR.
        elite: p, the share of the population that mutation moves towards.
        archive: The size of the archive of replaced members, relative to the population.

    Example:
        >>> import cqdds
        >>> method = cqdds.LSHADE(agents=20, archive=1.4)
        >>> sphere = cqdds.benchmarks.get("F1", dim=2)
        >>> result = cqdds.minimize(sphere, method=method, maxfev=500, rng=1)
        >>> result.method, result.nfev
        ('lshade', 500)
    """

    _label = "lshade"
    _compiled = baselines.LSHADE

    def _default_size(self, dim: int) -> int:
        return 18 * dim


@dataclass(frozen=True)
class JSO(SuccessHistoryDE):
    """jSO (Brest, Maučec and Bošković, 2017): L-SHADE with scheduled limits on F and CR.

    Attributes:
        agents: The first size of the population, which falls linearly to 4 over the
            budget. None gives 25 √n ln n, for n variables, but at least 25.
        memory: H, the number of slots in the history of successful F and CR.
        elite: The first value of p, the share of the population that mutation moves
            towards. It falls linearly to half of this.
        archive: The size of the archive of replaced members, relative to the population.

    Example:
        >>> import cqdds
        >>> method = cqdds.JSO(agents=20)
        >>> sphere = cqdds.benchmarks.get("F1", dim=2)
        >>> result = cqdds.minimize(sphere, method=method, maxfev=500, rng=1)
        >>> result.method, result.nfev
        ('jso', 500)
    """

    memory: int = 5
    elite: float = 0.25
    archive: float = 1.0

    _label = "jso"
    _compiled = baselines.JSO

    def _default_size(self, dim: int) -> int:
        # The formula gives 25 for two variables, and 0 for one.
        return max(25, round(25 * math.sqrt(dim) * math.log(dim)))


@dataclass(frozen=True)
class CMAES(Baseline):
    """CMA-ES (Hansen, 2016) with IPOP restarts (Auger and Hansen, 2005).

    The first run starts from the best point of `x0`, if that is given. Every other starts
    from a uniform point.

    Attributes:
        agents: λ, the population of the first run. None gives 4 + ⌊3 ln n⌋, for n
            variables.
        sigma: Each run's first step size, as a share of each variable's range.
        doublings: How many restarts double the population. Later ones keep its size, as
            do those that would take it past 2¹⁸ / n.
        ftol: A run ends once its recent costs differ by less than this.

    Example:
        >>> import cqdds
        >>> method = cqdds.CMAES(sigma=0.2)
        >>> sphere = cqdds.benchmarks.get("F1", dim=2)
        >>> result = cqdds.minimize(sphere, method=method, maxfev=500, rng=1)
        >>> result.method, result.nfev
        ('cmaes', 500)
    """

    sigma: float = 0.3
    doublings: int = 9
    ftol: float = 1e-12

    _label = "cmaes"
    _compiled = baselines.CMAES

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("sigma", checks.positive)
        self._check("sigma", checks.number, 0, 1)
        self._check("doublings", checks.count, 0, 100)
        self._check("ftol", checks.number, 0)

    def _default_size(self, dim: int) -> int:
        return 4 + int(3 * math.log(dim))

    def _largest_size(self, dim: int) -> int:
        size = self._size(dim)
        for _ in range(self.doublings):
            if 2 * size * dim <= _MAX_DOUBLED_CELLS:
                size *= 2
        return size

    def _check_memory(self, dim: int) -> None:
        super()._check_memory(dim)
        checks.count("variables², for the covariance matrix,", dim * dim, most=MAX_CELLS)


@dataclass(frozen=True)
class GWO(Baseline):
    """The grey wolf optimiser (Mirjalili, Mirjalili and Lewis, 2014).

    It does far better when the minimum is at the origin, so compare it on shifted
    functions.

    Attributes:
        agents: The size of the pack. None gives 30.

    Example:
        >>> import cqdds
        >>> method = cqdds.GWO(agents=20)
        >>> sphere = cqdds.benchmarks.get("F1", dim=2)
        >>> result = cqdds.minimize(sphere, method=method, maxfev=500, rng=1)
        >>> result.method, result.nfev
        ('gwo', 500)
    """

    _label = "gwo"
    _compiled = baselines.GWO

    def _default_size(self, dim: int) -> int:
        return 30
