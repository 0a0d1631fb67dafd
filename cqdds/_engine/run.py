"""One run: a checked problem, a method, and the driver that joins them."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqdds._base.checks import Floats
from cqdds._core.base.state import State
from cqdds._core.engine.driver import Driver
from cqdds._engine.status import Status
from cqdds._methods.rivals import RandomSearch
from cqdds._methods.rules import StopRules
from cqdds._methods.settings import Settings, Task
from cqdds._problem import seeding
from cqdds._problem.constraints import Constraints, as_list
from cqdds._problem.space import Space

# An equality is met within this. An inequality must be met exactly.
EQUALITY_TOLERANCE = 1e-8


class Run:
    def __init__(
        self,
        space: Space,
        settings: Settings,
        rules: StopRules,
        seed_words: NDArray[np.uint64],
        *,
        constraints: Any = (),
        vectorized: bool = False,
        history: bool = False,
    ) -> None:
        if rules.maxfev is not None and rules.maxfev < len(space.starts):
            raise ValueError(
                f"maxfev is {rules.maxfev}, too few for the {len(space.starts)} "
                "points in x0"
            )
        self.space, self.settings, self.rules = space, settings, rules
        self.seed_words = seed_words
        self.constraints = None
        if given := as_list(constraints):
            if not settings._handles_constraints:
                raise ValueError(
                    f"method {settings._name()!r} cannot handle constraints; "
                    "use method='adaptive'"
                )
            point = space.some_point()
            self.constraints = Constraints(given, point, vectorized)

        self.state = State()
        self.noise = seeding.noise_stream(seed_words, self.state)
        self.budget = settings._with_default_budget(rules, len(space.free))
        if space.is_one_point:
            settings = RandomSearch(max(1, len(space.starts)))
            self.budget = replace(rules, maxfev=1)
        self.driver = Driver(
            settings._build(self._task(settings)),
            space,
            self.budget.driver_limits(),
            EQUALITY_TOLERANCE,
        )
        self.driver.history = [] if history else None
        # A reason to stop that comes from outside, and so is not saved.
        self.halted = Status.RUNNING

    def _task(self, settings: Settings) -> Task:
        space, constraints = self.space, self.constraints
        return Task(
            self.state,
            self.seed_words[0],
            *space.search_box(),
            reach=space.reach,
            is_integer=space.of_free(space.is_integer),
            starts=space.of_free(space.starts),
            rules=self.rules,
            budget=self.budget,
            horizon=settings._horizon(self.budget),
            constraints=len(constraints.limits) if constraints else 0,
            equalities=constraints.equalities if constraints else 0,
        )

    @property
    def done(self) -> bool:
        return self.driver.status != Status.RUNNING or self.halted != Status.RUNNING

    @property
    def status(self) -> Status:
        if self.driver.status == Status.RUNNING:
            return self.halted
        return Status(self.driver.status)

    def tell(self, points: Floats, costs: Floats) -> None:
        """Record the first of the pending points, and evaluate their constraints."""
        if self.constraints is None:
            self.driver.tell(costs, np.empty((len(costs), 0)))
        else:
            self.driver.tell(costs, self.constraints(points))
