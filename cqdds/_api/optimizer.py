"""The ask/tell interface."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cqdds._api import told
from cqdds._api.awaited import Awaited
from cqdds._api.prepare import prepare
from cqdds._base import checks
from cqdds._base.checks import Floats, Seed
from cqdds._base.files import PathLike
from cqdds._base.status import Status
from cqdds._base.warn import warn
from cqdds._engine.failures import is_out_of_range
from cqdds._engine.result import result_of
from cqdds._engine.run import Run
from cqdds._methods.rules import EvaluationMode, StopRules
from cqdds._methods.settings import Settings
from cqdds._problem import seeding
from cqdds._problem.constraints import as_list
from cqdds._problem.derivatives import Jac, checked_jac
from cqdds._problem.space import Space
from cqdds._storage import checkpoint

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class Optimizer:
    """A run that you drive: `ask` for points, evaluate them, and `tell` their costs.

    The arguments are those of `minimize`, and the same seed gives the same run as there.
    `maxtime` is tested at each `tell`. An optimizer can be saved, pickled or copied at
    any moment.

    With `jac=True` you pass gradients to `tell`. If `jac` is a function, `tell` calls it.

    Warns:
        RuntimeWarning: If `ask` may give points that break a constraint with
            `keep_feasible`. Do not evaluate those, and tell `inf` for them.

    Example:
        >>> import cqdds
        >>> optimizer = cqdds.Optimizer([(-5, 5)] * 2, maxfev=200, rng=1)
        >>> while not optimizer.done:
        ...     points = optimizer.ask()
        ...     optimizer.tell([(x - 1) ** 2 + (y + 2) ** 2 for x, y in points])
        >>> optimizer.result.x.round(3)
        array([ 1., -2.])
    """

    def __init__(
        self,
        bounds: Any = None,
        method: str | Settings = "adaptive",
        *,
        x0: ArrayLike | None = None,
        jac: Callable[..., Any] | bool | str | None = None,
        maxfev: int | None = None,
        maxiter: int | None = None,
        maxtime: float | None = None,
        target: float | None = None,
        stall: int | None = None,
        rng: Seed = None,
        seed: Seed = None,
        constraints: Any = (),
        integrality: ArrayLike | None = None,
        categorical: ArrayLike | None = None,
        history: bool = False,
        f0: ArrayLike | None = None,
        noisy: bool = False,
        batch: int | None = None,
        asynchronous: bool = False,
    ) -> None:
        self._constraints, self._jac = as_list(constraints), _as_jac(jac)
        run = prepare(
            Space(bounds, integrality, x0, categorical),
            method,
            StopRules(maxfev, maxiter, maxtime, target, stall),
            seeding.words(seeding.either(rng, seed)),
            constraints=self._constraints,
            mode=EvaluationMode(noisy, batch, asynchronous),
            history=history,
            f0=f0,
            jac=self._jac,
        )
        self._begin(run)

    def _begin(self, run: Run) -> None:
        self._run, self._awaited = run, Awaited(run)
        # The keys of the points that `ask` gave last.
        self._asked: list[int] = []
        # Whether `ask` has given pending points again since the last `tell`.
        self._has_repeated = False
        if _may_break_kept_constraints(run):
            warn(
                "keep_feasible cannot be honoured by ask and tell: ask() may give points "
                "that break the constraint. Do not evaluate those, and tell inf for them"
            )

    @property
    def done(self) -> bool:
        """Whether a stopping rule is met. Pending points use no budget until told."""
        return self._run.done

    @property
    def result(self) -> "OptimizeResult":
        """The result so far."""
        return result_of(self._run)

    @property
    def pending(self) -> Floats:
        """The points that were asked for and not yet told, oldest first."""
        return self._awaited.points(self._awaited.keys())

    @property
    def needs_jac(self) -> NDArray[np.bool_]:
        """For each row of `pending`, whether the search wants its gradient."""
        return np.array(
            list(map(self._run.wants_derivatives, self._awaited.keys())), bool
        )

    def ask(self, count: int | None = None) -> Floats:
        """Return points to evaluate, one row each.

        Without `asynchronous`, it returns the same points until their costs are told.

        Args:
            count: With `asynchronous`, the number of new points to return. The default
                is `batch`, or 1. Fewer points, or none, are returned if the rest of the
                budget, or of a small integer grid, is already pending. `done` then stays
                false until those points are told.

        Raises:
            RuntimeError: If the run is `done`.
        """
        run = self._run
        if count is not None and not run.mode.asynchronous:
            raise ValueError(
                "ask(count) needs asynchronous=True. For rounds of one size, give batch"
            )
        if count is None:
            count = run.mode.batch or 1
        count = checks.count("count", count, 0, checks.MAX_AGENTS)
        if self.done:
            raise RuntimeError(f"ask() after the run has ended. {self.result.message}")
        if not run.mode.asynchronous:
            self._awaited.asked_again.update(run.lookalikes)
            return self._awaited.points(run.ask())
        lost = self._awaited.lost
        if not run.is_asynchronous and not run.pending:  # there is only one point
            lost.update(dict.fromkeys(run.ask()))
        keys = [lost.popitem(last=False)[0] for _ in range(min(count, len(lost)))]
        if run.is_asynchronous:
            keys += run.ask(count - len(keys))
        if count and not keys and not self._has_repeated:
            # If these were told in a form that was not recognised, nothing else will
            # ever come back, and the run could not end.
            keys = list(run.lookalikes)[:count]
            self._has_repeated = bool(keys)
        self._awaited.asked_again.update(run.lookalikes.keys() & keys)
        self._asked = keys or self._asked
        return self._awaited.points(keys)

    def tell(
        self,
        costs: ArrayLike,
        values: ArrayLike | None = None,
        *,
        points: ArrayLike | None = None,
        jac: ArrayLike | None = None,
    ) -> None:
        """Report results. If this raises an error, none of them is recorded.

        Args:
            costs: A cost for each point. NaN and +inf count as the worst cost.
            values: With a `ReturnedConstraint`, a row of its values for each point. A
                point with the worst cost may have None instead.
            points: The points that were really evaluated, in any number and order.
                Each replaces the pending point that it equals, or of which it is a
                rounding: one with the same categories, and within a tenth of each other
                variable's range. Any other point is an extra evaluation, which counts
                in `nfev` and leaves the pending points pending. A point must be within
                the bounds, apart from rounding. Points are taken before the first
                `ask`, and even after `done`. Not needed if all that is pending came
                from one `ask`, and is told unchanged and in its order.
            jac: With `jac=True`, the gradient at each point. A row may be None unless
                `needs_jac` marks its point and the cost is finite. A row of NaN makes
                the search use finite differences there.
        """
        run, awaited = self._run, self._awaited
        keys: Sequence[int | None]
        if points is None:
            keys = asked = self._keys_in_order()
            rows = awaited.points(asked)
        else:
            rows = told.points_of(run.space, points)
            keys = awaited.match(rows)
        outcomes = told.outcomes_of(run, rows, costs, values, jac, keys)
        extras = []
        for key, x, outcome in zip(keys, rows, outcomes, strict=True):
            if key is None:
                extras.append((x, outcome))
                continue
            is_moved = points is not None and x.tolist() != run.pending[key][0].tolist()
            awaited.remove(key)
            run.tell(key, outcome._replace(moved_to=x.copy()) if is_moved else outcome)
        for x, outcome in extras:
            awaited.note_extra(x)
            run.tell_external(x, outcome)
        self._has_repeated = False
        if time.monotonic() >= run.deadline:
            run.halted = Status.MAXTIME
        run.warn_of_derivatives()

    def _keys_in_order(self) -> list[int]:
        """Return the keys of the points that a `tell` without `points` refers to."""
        if not (keys := self._awaited.keys()):
            raise RuntimeError(
                "tell() before ask(): no points await their costs. For points of your "
                "own, write tell(costs, points=points)"
            )
        if self._run.mode.asynchronous:
            keys = [key for key in keys if key not in self._awaited.lost]
            if not keys or keys != self._asked:
                raise ValueError("say which points these are: tell(costs, points=points)")
        return keys

    def save(self, path: PathLike) -> None:
        """Write the whole state to a file, even between `ask` and `tell`.

        Args:
            path: The file. It has the format of a checkpoint of `minimize`.
        """
        checkpoint.save(self._run, Path(path))

    @classmethod
    def load(
        cls,
        path: PathLike,
        *,
        constraints: Any = (),
        jac: Callable[..., Any] | bool | str | None = None,
        maxfev: int | None = None,
        maxiter: int | None = None,
    ) -> Self:
        """Resume a run from a file.

        Points that were pending can be told. Until they are, `ask` gives them again.

        Args:
            path: A file from `save`, or a checkpoint of `minimize`.
            constraints: The run's constraints, again, since a file holds no code.
            jac: The run's `jac` again, if that was a function.
            maxfev: Replaces the saved `maxfev`, so that a finished run can continue.
            maxiter: Replaces the saved `maxiter`.
        """
        given = {"maxfev": maxfev, "maxiter": maxiter}
        budget = {name: limit for name, limit in given.items() if limit is not None}
        optimizer = cls.__new__(cls)
        optimizer._constraints = as_list(constraints)
        run = checkpoint.load(
            Path(path),
            optimizer._constraints,
            budget,
            None if jac is None else _as_jac(jac),
        )
        optimizer._jac = run.plan.jac
        optimizer._begin(run)
        return optimizer

    def __getstate__(self) -> dict[str, Any]:
        """Store the run as a checkpoint, and each key as an index of the pending points.

        The keys themselves are assigned anew on loading.
        """
        indices = {key: index for index, key in enumerate(self._awaited.keys())}
        asked = self._asked if indices.keys() >= set(self._asked) else []
        state = vars(self) | {
            "_run": (checkpoint.as_bytes(self._run), int(self._run.halted)),
            "_deadline": self._run.deadline - time.monotonic(),
            "_lost": [indices[key] for key in self._awaited.lost],
            "_asked_again": [indices[key] for key in self._awaited.asked_again],
            "_asked": [indices[key] for key in asked],
        }
        del state["_awaited"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = vars(self)
        attributes.update(state)
        content, halted = state["_run"]
        attributes.setdefault("_jac", Jac())  # which pickles of release 0.3.0 lack
        run = self._run = checkpoint.from_bytes(content, self._constraints, self._jac)
        run.halted, run.deadline = (
            Status(halted),
            time.monotonic() + attributes.pop("_deadline"),
        )
        keys = Awaited(run).keys()
        self._awaited = Awaited(run, [keys[index] for index in attributes.pop("_lost")])
        self._asked = [keys[index] for index in self._asked]
        # Pickles of release 0.3.0 have neither of these.
        self._awaited.asked_again = {keys[i] for i in attributes.pop("_asked_again", ())}
        attributes.setdefault("_has_repeated", False)


def _as_jac(jac: Any) -> Jac:
    return Jac(checked_jac(jac), is_tolerated=is_out_of_range)


def _may_break_kept_constraints(run: Run) -> bool:
    """Whether `ask` may return a point that violates a `keep_feasible` constraint.

    The default method satisfies linear constraints by itself, but rounding integers can
    violate them, and so can x0.
    """
    if run.constraints is None:
        return False
    functions, guards = run.constraints.functions, run.constraints.guards
    if any(np.any(part.keep_feasible) for part in functions):
        return True
    starts = run.space.starts[len(run.f0) :]
    return bool(guards) and (
        not run.settings._is_adaptive
        or len(run.space.integers) > 0
        or (len(starts) > 0 and any(g.forbids(g.values(starts)).any() for g in guards))
    )
