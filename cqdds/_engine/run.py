"""One run: a checked problem, a method, and the driver that joins them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cqdds._base.checks import Floats
from cqdds._base.status import Status
from cqdds._core.base.state import State
from cqdds._core.engine.driver import Driver
from cqdds._core.engine.limits import Limits
from cqdds._methods.rivals import RandomSearch
from cqdds._methods.rules import Manner, StopRules
from cqdds._methods.settings import Settings, Task
from cqdds._problem import seeding
from cqdds._problem.constraints import Constraints
from cqdds._problem.costs import Outcome, shown_point
from cqdds._problem.reduction import box_alone
from cqdds._problem.returns import Cost, CostAndValues, Residuals
from cqdds._problem.space import Space


class Run:
    """Hands out points under keys, and takes their outcomes back in any order.

    Unless the run is asynchronous, the driver gets them in the order asked, so that the
    order in which they finish cannot matter. Those that come early wait in `early`.
    """

    def __init__(
        self,
        space: Space,
        settings: Settings,
        rules: StopRules,
        seed_words: NDArray[np.uint64],
        *,
        constraints: Constraints | None = None,
        has_residuals: bool = False,
        manner: Manner = Manner(),  # noqa: B008 (it is frozen)
        history: bool = False,
    ) -> None:
        self.space, self.settings, self.rules = space, settings, rules
        self.seed_words, self.constraints, self.manner = seed_words, constraints, manner
        self.returns = _returns(constraints, has_residuals)
        self.reduction = constraints.reduction if constraints else box_alone(space)
        self.state = State()
        self.noise = seeding.noise_stream(seed_words, self.state)
        self.budget = settings._with_default_budget(rules, len(self.reduction.free))
        self.is_asynchronous = manner.asynchronous and not self.reduction.is_one_point
        if self.reduction.is_one_point:
            settings = RandomSearch(max(1, len(space.starts)))
            self.budget = replace(rules, maxfev=1)
        self.method = settings._build(self._task(settings, has_residuals))
        self.driver = Driver(
            self.method,
            self.reduction.variables(space),
            self.budget.driver_limits(),
            manner.noisy,
        )
        self.driver.history = [] if history else None
        # A reason to stop that comes from outside, and so is not saved.
        self.halted = Status.RUNNING
        self.failures = 0
        # By key: each point that is out, and the ticket that its method knows it by.
        self.pending: dict[int, tuple[Floats, int]] = {}
        self.early: dict[int, Outcome] = {}
        self.next_key = 0
        # How many values the objective returns beside any cost; None until it has.
        self.own_size: int | None = None
        if type(self.returns) is Cost:
            self.bind(0)

    def _task(self, settings: Settings, has_residuals: bool) -> Task:
        space, reduction = self.space, self.reduction
        is_whole = len(reduction.free) == space.dim
        return Task(
            self.state,
            self.seed_words[0],
            reduction.low,
            reduction.high,
            reach=space.reach,
            is_integer=space.is_integer if is_whole else space.is_integer[reduction.free],
            starts=space.starts
            if is_whole
            else space.starts.take(reduction.free, axis=1),
            rules=self.rules,
            budget=self.budget,
            horizon=settings._horizon(self.budget),
            inequalities=reduction.inequalities,
            has_constraints=bool(
                self.constraints and not self.constraints.are_all_linear
            ),
            has_residuals=has_residuals,
            manner=self.manner,
        )

    def bind(self, own_size: int) -> None:
        """Make room for outcomes, now that their size is known."""
        has_residuals, limits = isinstance(self.returns, Residuals), None
        if has_residuals and not own_size:
            raise ValueError("fun returned no residuals")
        if self.constraints is not None:
            columns = self.constraints.columns(0 if has_residuals else own_size)
            limits = Limits(self.state, columns, self.constraints.linear)
        if self.settings._is_adaptive:
            self.driver.bind(own_size * has_residuals, limits)
        self.own_size = own_size

    @property
    def done(self) -> bool:
        return self.driver.status != Status.RUNNING or self.halted != Status.RUNNING

    @property
    def status(self) -> Status:
        if self.driver.status == Status.RUNNING:
            return self.halted
        return Status(self.driver.status)

    def ask(self, count: int = 1) -> dict[int, Floats]:
        """Points by key.

        A synchronous run gives all that its batch still lacks, the same until told. An
        asynchronous one gives up to `count` new points: fewer, or none, if the budget
        or a small grid is all handed out.
        """
        if self.is_asynchronous:
            return self._issue(count)
        if not self.pending:
            for point in self.driver.ask():
                self._hand_out(point, 0)
        return {k: point for k, (point, _) in self.pending.items() if k not in self.early}

    def _issue(self, count: int) -> dict[int, Floats]:
        room = (
            self.budget.driver_limits()[0] - self.driver.progress[0] - len(self.pending)
        )
        points = {}
        for _ in range(0 if self.done else min(count, room)):
            if (issued := self.driver.issue()) is None:
                break
            points[self._hand_out(issued[1], issued[0])] = issued[1]
        return points

    def _hand_out(self, point: Floats, ticket: int) -> int:
        self.pending[self.next_key] = point, ticket
        self.next_key += 1
        return self.next_key - 1

    def checked(self, point: Floats, outcome: Outcome) -> Outcome:
        """An outcome as the driver takes it. Raises if its size has changed."""
        if outcome.values is None:
            return outcome
        functions = self.constraints.size if self.constraints else 0
        own = len(outcome.values) - functions
        if not own and outcome.cost == np.inf and self.own_size != 0:
            # The objective was kept from this point.
            missing = np.full(self.own_size or 0, np.nan)
            values = np.append(missing, outcome.values) if self.own_size else None
            return outcome._replace(values=values)
        if self.own_size is None:
            self.bind(own)
        if own != self.own_size:
            raise ValueError(
                f"fun returned {own} values at {shown_point(point)}, but "
                f"{self.own_size} before"
            )
        # Arrays that come from another process may be misaligned.
        return outcome._replace(values=np.require(outcome.values, float, ["C", "A"]))

    def tell(self, key: int, outcome: Outcome, is_counted: bool = True) -> None:
        point, ticket = self.pending[key]
        outcome = self.checked(point, outcome)
        self.failures += outcome.has_failed
        if self.is_asynchronous:
            del self.pending[key]
            self.driver.accept(ticket, point, outcome.cost, outcome.values, is_counted)
            return
        self.early[key] = outcome
        while (first := next(iter(self.pending), None)) in self.early:
            del self.pending[first]
            cost, values, _ = self.early.pop(first)
            self.driver.tell(cost, values, is_counted)

    def preload(self, outcomes: Sequence[Outcome]) -> None:
        """Give the outcomes of the first rows of x0, which then cost no evaluations."""
        for outcome in outcomes:
            if self.is_asynchronous:
                for key in self._issue(1):
                    self.tell(key, outcome, is_counted=False)
            elif len(points := self.driver.ask()):
                cost, values, _ = self.checked(points[0], outcome)
                self.driver.tell(cost, values, False)


def _returns(constraints: Constraints | None, has_residuals: bool) -> Cost:
    if constraints is None or constraints.returned is None:
        return Residuals() if has_residuals else Cost()
    if has_residuals:
        raise ValueError(
            "least_squares cannot take a ReturnedConstraint, since its function returns "
            "only residuals; use a NonlinearConstraint"
        )
    return CostAndValues()
