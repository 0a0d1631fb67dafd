"""One run: a plan, a seeded method, and the driver that joins them."""

import math
import time
from collections import OrderedDict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cqdds._base.checks import Floats
from cqdds._base.status import Status
from cqdds._core.base import NOISE_ROW, State, Stream
from cqdds._core.engine import ConstraintChecker, Driver
from cqdds._engine.derivative_log import DerivativeLog
from cqdds._engine.plan import Plan
from cqdds._problem.constraints import Columns
from cqdds._problem.costs import Derivatives, Outcome, wrong_length
from cqdds._problem.derivatives import Request
from cqdds._problem.returns import Cost, Residuals


class Run:
    """Hands out points under integer keys, and takes their outcomes back in any order.

    Unless the run is asynchronous, the driver receives the outcomes in the order in which
    the points were handed out, so the order in which they finish has no effect. An
    outcome that arrives before those of earlier points waits in `early`.

    An outcome's values are the objective's outputs (its residuals, or the values of a
    `ReturnedConstraint`), followed by the values of the constraint functions. The number
    of outputs is unknown until the objective has returned once; `bind` is called then.
    In an asynchronous run each point also has a ticket, by which the method identifies
    it. In a synchronous run the ticket is 0.
    """

    def __init__(
        self,
        plan: Plan,
        seed_words: NDArray[np.uint64],
        history: bool = False,
        may_be_saved: bool = True,
    ) -> None:
        self.space, self.settings, self.rules = plan.space, plan.settings, plan.rules
        self.starts, self.budget, self.mode = plan.starts, plan.budget, plan.mode
        self.constraints, self.reduction = plan.constraints, plan.reduction
        self.returns, self.is_asynchronous = plan.returns, plan.is_asynchronous
        self.deadline = time.monotonic() + (plan.rules.maxtime or math.inf)
        self.plan, self.seed_words = plan, seed_words
        self.f0: list[float] = []  # the known costs of the first rows of x0
        self.state = State(seed_words, may_be_saved)
        self.noise = Stream(self.state, "noise", NOISE_ROW, 1)
        self.method = plan.new_method(self.state)
        self.driver = Driver(self.method, plan.variables, plan.limits, plan.mode.noisy)
        self.driver.history = [] if history else None
        # A reason to stop that the driver does not test, such as `maxtime` or the
        # callback. A checkpoint does not store it.
        self.halted = Status.RUNNING
        self.failures = 0  # the number of failed evaluations
        # The first exception that was treated as a failed evaluation without a warning.
        # It is raised at the end if no finite cost was found.
        self.suppressed_error: BaseException | None = None
        # By key: each point that the driver awaits, and the method's ticket for it.
        # A plain dict would find its first key ever more slowly as keys are removed.
        self.pending: OrderedDict[int, tuple[Floats, int]] = OrderedDict()
        # By key: the outcomes of pending points that arrived out of order.
        self.early: dict[int, Outcome] = {}
        # Those of them that arrived before `output_count` was known, as they were given.
        self.unsized: dict[int, Outcome] = {}
        # By key: a point that the user told as an extra one, but that may have been a
        # coarse rounding of this pending point. See `cqdds._api.awaited`.
        self.lookalikes: dict[int, Floats] = {}
        self.next_key = 0
        self.differentiator = plan.differentiator  # None if no derivatives are used
        self.derivative_log: DerivativeLog | None = None
        if plan.differentiator is not None:
            self.derivative_log = DerivativeLog(plan.differentiator)
        self.restored_njev = 0  # the part of `njev` that came from a checkpoint
        # The keys of an asynchronous run's pending points that need derivatives.
        self.requested: set[int] = set()
        # How many values the objective returns beside any cost; None until it has.
        self.output_count: int | None = 0 if type(self.returns) is Cost else None
        if self.output_count == 0 and self._needs_outcomes:
            self.bind(0)
        elif plan.fit and plan.fit.size and not (may_be_saved or plan.constraints):
            self.bind(plan.fit.size)

    def afresh(self, starts: Floats) -> "Run":
        """Return a new run of the same problem and seed, which begins at these points."""
        plan = self.plan.with_starts(starts)
        run = Run(plan, self.seed_words, self.driver.history is not None)
        run.f0, run.deadline = self.f0, self.deadline
        return run

    def bind(self, output_count: int) -> None:
        """Allocate the driver's buffers, now that the number of outputs is known."""
        has_residuals = isinstance(self.returns, Residuals)
        if has_residuals and not output_count:
            raise ValueError("fun returned no residuals")
        sparsity = self.plan.sparsity
        if sparsity is not None and len(sparsity) != output_count:
            raise ValueError(
                f"jac_sparsity has {len(sparsity)} rows, but there are {output_count} "
                "residuals"
            )
        checker = columns = None
        if self.constraints is not None:
            columns = self.constraints.columns(0 if has_residuals else output_count)
            checker = ConstraintChecker(self.state, columns, self.constraints.linear)
        if self.differentiator is not None:
            self._bind_derivatives(output_count, columns)
        if self._needs_outcomes:
            self.driver.bind(output_count if has_residuals else 0, checker)
        self.output_count = output_count

    def _bind_derivatives(self, output_count: int, columns: Columns | None) -> None:
        """Map the method's rows (cost, residuals, standard constraints) to the user's."""
        assert self.differentiator is not None
        assert self.derivative_log is not None
        count = 1 + (output_count if isinstance(self.returns, Residuals) else 0)
        sources, signs = np.arange(count, dtype=np.intp), np.ones(count)
        if columns is not None:
            sources = np.append(sources, count + columns.sources)
            signs = np.append(signs, columns.signs)
        is_supplied = self.differentiator.supplied_rows(output_count)[sources]
        self.driver.bind_derivatives(sources, signs, is_supplied)
        self.derivative_log.bind(output_count, sources)

    @property
    def njev(self) -> int:
        count = 0 if self.derivative_log is None else self.derivative_log.count
        return self.restored_njev + count

    def wants_derivatives(self, key: int) -> bool:
        """Whether the method wants derivatives at a pending point."""
        if self.differentiator is None or self.is_asynchronous:
            return key in self.requested
        # The pending keys are consecutive, and the first is the driver's next point.
        return self.driver.wants_derivatives(key - next(iter(self.pending)))

    def request(self, key: int) -> Floats | Request:
        """Return a copy of a pending point, in the form that an `Evaluator` takes."""
        point = self.pending[key][0].copy()
        return Request(point) if self.wants_derivatives(key) else point

    def warn_of_derivatives(self) -> None:
        if self.derivative_log is not None and not self.plan.jac.is_quiet:
            self.derivative_log.warn(self.method.wrong_derivative)

    def _count(self, outcome: Outcome) -> None:
        if outcome.has_failed:
            self.failures += 1
        if outcome.derivatives is not None and self.derivative_log is not None:
            self.derivative_log.add(outcome.derivatives)

    def _store(self, derivatives: Derivatives | None) -> None:
        """Give the driver the derivatives of the outcome that it is about to record."""
        if derivatives is not None and self.differentiator is not None:
            # Arrays that come from another process may be misaligned.
            rows = np.require(derivatives.rows, requirements=("A", "C"))
            self.driver.store_derivatives(rows, derivatives.epsilon)

    @property
    def _needs_outcomes(self) -> bool:
        """Whether the driver keeps more of an evaluation than its cost."""
        return self.settings._is_adaptive or self.constraints is not None

    @property
    def done(self) -> bool:
        return self.driver.status != Status.RUNNING or self.halted != Status.RUNNING

    @property
    def status(self) -> Status:
        if self.driver.status == Status.RUNNING:
            return self.halted
        return Status(self.driver.status)

    def ask(self, count: int = 1) -> dict[int, Floats]:
        """Return points to evaluate, by key.

        A synchronous run returns all the points of its batch that lack outcomes, and the
        same ones again until they are told. An asynchronous run returns up to `count` new
        points: fewer, or none, if the whole budget or grid has been handed out.
        """
        self.state.held.release()
        if self.is_asynchronous:
            return self._issue(count)
        if not self.pending:
            for point in self.driver.ask():
                self._hand_out(point, 0)
        return {k: point for k, (point, _) in self.pending.items() if k not in self.early}

    def _issue(self, count: int) -> dict[int, Floats]:
        maxfev, evaluations = self.budget.driver_limits()[0], self.driver.progress[0]
        room = maxfev - evaluations - len(self.pending)
        points = {}
        for _ in range(0 if self.done else min(count, room)):
            if (issued := self.driver.issue()) is None:
                break
            ticket, point = issued
            points[key := self._hand_out(point, ticket)] = point
            if self.driver.wants_derivatives(0):
                self.requested.add(key)
        return points

    def hand_out_again(
        self, points: Floats, tickets: Sequence[int] | None = None
    ) -> list[int]:
        """Make restored points pending again, and return their keys.

        Without `tickets`, the points must be the method's next starting points.
        """
        if tickets is None:
            tickets = [self._next_ticket() for _ in points]
        return [self._hand_out(*pair) for pair in zip(points, tickets, strict=True)]

    def _next_ticket(self) -> int:
        issued = self.driver.issue() if self.is_asynchronous else None
        return 0 if issued is None else issued[0]

    def awaited(self) -> list[tuple[Floats, int, Outcome | None]]:
        """Return (point, ticket, early outcome or None) for each awaited point."""
        out = [(*pair, self.early.get(key)) for key, pair in self.pending.items()]
        if self.is_asynchronous or self.agrees_with_driver():
            return out
        # `pending` is out of date, so match its outcomes to the driver's batch by point.
        early = {x.tobytes(): outcome for x, _, outcome in out if outcome is not None}
        batch = self.driver.ask() if self.driver.is_mid_batch else ()
        return [(x, 0, early.pop(x.tobytes(), None)) for x in batch]

    def agrees_with_driver(self) -> bool:
        """Whether `pending` holds the driver's next points.

        It may not, since the driver's compiled loop does not update `pending`.
        """
        if not self.driver.is_mid_batch:
            return True
        pairs = zip(self.pending.values(), self.driver.ask(), strict=False)
        return bool(self.pending) and all((x == y).all() for (x, _), y in pairs)

    def _hand_out(self, point: Floats, ticket: int) -> int:
        self.pending[self.next_key] = point, ticket
        self.next_key += 1
        return self.next_key - 1

    def checked(self, point: Floats, outcome: Outcome) -> Outcome:
        """Return the outcome in the driver's form, or raise if its length is wrong.

        The first outcome with outputs fixes `output_count`.
        """
        if outcome.values is None:
            return outcome
        constraint_count = self.constraints.size if self.constraints else 0
        outputs = len(outcome.values) - constraint_count
        if not outputs and outcome.cost == np.inf and self.output_count != 0:
            # `keep_feasible` forbade this point, so the objective was not called.
            missing = np.full(self.output_count or 0, np.nan)
            values = np.append(missing, outcome.values) if self.output_count else None
            return outcome._replace(values=values)
        if self.output_count is None:
            self.bind(outputs)
        if outputs != self.output_count:
            raise wrong_length("fun", outputs, point, self.output_count or 0)
        # Arrays that come from another process may be misaligned.
        is_plain = outcome.values.flags.aligned and outcome.values.flags.c_contiguous
        return outcome if is_plain else outcome._replace(values=outcome.values.copy())

    def tell(self, key: int, outcome: Outcome, is_counted: bool = True) -> None:
        """Take the outcome of a pending point, and pass on all that are now in order."""
        point, ticket = self.pending[key]
        given = outcome
        outcome = self.checked(point, given)
        self._count(outcome)
        self.lookalikes.pop(key, None)
        if self.is_asynchronous:
            del self.pending[key]
            self.requested.discard(key)
            before = self.driver.status
            self._store(outcome.derivatives)
            self.driver.accept(
                ticket, point, outcome.cost, outcome.values, is_counted, outcome.moved_to
            )
            # A late result must not restart a run that has stopped.
            if before != Status.RUNNING and self.driver.status == Status.RUNNING:
                self.halted = Status(before)
            return
        self.early[key] = outcome
        # The driver needs `output_count` before the batch's first outcome, and any
        # later point of the batch may still reveal it.
        if self.output_count is None and len(self.early) < len(self.pending):
            self.unsized[key] = given
            return
        while self.unsized:
            key, given = self.unsized.popitem()
            self.early[key] = self.checked(self.pending[key][0], given)
        while (first := next(iter(self.pending), None)) in self.early:
            # Restored points may extend into the next batch, which `ask` then begins. It
            # returns no points if the run has ended.
            if not (self.driver.is_mid_batch or len(self.driver.ask())):
                break
            del self.pending[first]
            outcome = self.early.pop(first)
            self._store(outcome.derivatives)
            self.driver.tell(outcome.cost, outcome.values, is_counted, outcome.moved_to)

    def tell_external(self, point: Floats, outcome: Outcome) -> None:
        """Take the outcome of a point that was never handed out."""
        outcome = self.checked(point, outcome)
        self._count(outcome)
        self._store(outcome.derivatives)
        self.driver.add_external(point, outcome.cost, outcome.values)

    def preload(self, outcomes: Sequence[Outcome]) -> None:
        """Record the known outcomes of the first rows of x0, without counting them."""
        self.f0 = [outcome.cost for outcome in outcomes]
        for outcome in outcomes:
            self.skip_start(outcome)

    def skip_start(self, outcome: Outcome) -> None:
        """Record the known outcome of the next starting point, without counting it."""
        if self.is_asynchronous:
            if (issued := self.driver.issue()) is not None:
                cost, values, *_ = self.checked(issued[1], outcome)
                self.driver.accept(*issued, cost, values, is_counted=False)
        elif len(points := self.driver.ask()):
            cost, values, *_ = self.checked(points[0], outcome)
            self.driver.tell(cost, values, is_counted=False)
