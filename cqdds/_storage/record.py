"""The contents of a checkpoint: writing them from a run, and validating them.

There are two parts. The summary holds the problem's definition, the counts, the best
point, the history and the pending points, and every revision of a method can read it. The
search state (`state.*` and `search.*`) allows exact resumption, but only by the revision
that wrote it.

The keys are part of the file format. "manner" is the evaluation mode, "own size" is the
objective's number of outputs, and "witness" is a reference point with the constraint
functions' values there. For each pending point, "moved_to" is the point that was
evaluated in its place, and "lookalikes" is as in `Run`; a row of NaN stands for none.
"""

from typing import Any, NamedTuple

import numpy as np

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._engine.result import history_of
from cqdds._engine.run import Run
from cqdds._methods import catalogue
from cqdds._methods.rules import EvaluationMode, StopRules
from cqdds._methods.settings import Settings
from cqdds._problem import seeding
from cqdds._problem.costs import Derivatives, Outcome
from cqdds._problem.returns import Cost, CostAndValues, Residuals
from cqdds._problem.space import Space
from cqdds._storage.archive import Arrays, Header

# The integer fields of the state that every method has, and that the summary repeats.
COUNTS = ("evaluations", "iteration", "is_cut_short", "improved_at", "status")
# The real fields, likewise.
FIGURES = ("best.cost", "best.violation", "best.maxcv", "best.error")
# The stored name of each form of return value.
RETURNS = {Cost: "cost", CostAndValues: "values", Residuals: "residuals"}


def contents(run: Run) -> tuple[Header, Arrays]:
    """Return the header and the arrays of the run's checkpoint."""
    state = {name: field[0] for name, field in run.state.fields().items()}
    header = {
        "method": catalogue.describe(run.settings),
        "stop rules": dict(vars(run.rules)),
        "manner": dict(vars(run.mode)),
        "history": run.driver.history is not None,
        "returns": RETURNS[type(run.returns)],
        "own size": run.output_count,
        "has best": run.driver.has_result,
        "failures": run.failures,
        "jac": _jac_form(run),
        "njev": run.njev,
        "search": {
            "revision": run.settings._REVISION,
            "parts": run.method.parts(),
            "derivatives": derivative_signature(run),
            # The indices of an asynchronous run's pending points that need derivatives.
            "requested": [i for i, key in enumerate(run.pending) if key in run.requested],
        },
    }
    history, awaited = history_of(run.driver.history or [], run.space.dim), run.awaited()
    values = run.driver.best_values
    rows = np.full((len(awaited), len(values)), np.nan)
    costs = np.full(len(awaited), np.nan)
    moved_to, lookalikes = np.full((2, len(awaited), run.space.dim), np.nan)
    lookalike_of = {
        run.pending[key][0].tobytes(): x
        for key, x in run.lookalikes.items()
        if key in run.pending
    }
    for row, (x, _, outcome) in enumerate(awaited):
        lookalikes[row] = lookalike_of.get(x.tobytes(), np.nan)
        if outcome is not None:
            moved_to[row] = np.nan if outcome.moved_to is None else outcome.moved_to
            costs[row] = np.fmin(outcome.cost, np.inf)
            rows[row] = np.nan if outcome.values is None else outcome.values
    if run.constraints is None:
        witness = run.reduction.some_point(run.space), np.empty(0)
    else:
        witness = run.constraints.witness
    return header, {
        **definition(run),
        "witness.x": witness[0],
        "witness.values": witness[1],
        **{name: state[name] for name in (*COUNTS, *FIGURES, "best.x")},
        "best.values": values,
        **{f"history.{name}": history[name] for name in ("nfev", "fun", "x")},
        "pending.x": np.reshape([x for x, _, _ in awaited], (-1, run.space.dim)),
        "pending.costs": costs,
        "pending.values": rows,
        "pending.moved_to": moved_to,
        "pending.lookalikes": lookalikes,
        **_unsized_values(run),
        **_pending_derivatives([outcome for _, _, outcome in awaited]),
        "search.starts": run.starts,
        "search.tickets": np.array([ticket for _, ticket, _ in awaited], np.int64),
        **{f"state.{name}": field for name, field in state.items()},
    }


def _jac_form(run: Run) -> str | None:
    if run.plan.jac.function is True:
        return "returned"
    is_used = run.differentiator is not None and run.plan.jac.function is not None
    return "function" if is_used else None


def derivative_signature(run: Run) -> list[bool]:
    """Return which functions supply derivatives, on which the search state depends."""
    return [] if run.differentiator is None else run.differentiator.signature()


def _pending_derivatives(outcomes: list[Outcome | None]) -> Arrays:
    """Return the derivatives of the points that finished out of order, by index."""
    arrays = {}
    for index, outcome in enumerate(outcomes):
        if outcome is not None and (derivatives := outcome.derivatives) is not None:
            arrays[f"pending.derivatives.{index}"] = derivatives.rows
            arrays[f"pending.epsilon.{index}"] = np.array(derivatives.epsilon)
    return arrays


def _unsized_values(run: Run) -> Arrays:
    """Return the constraint values of outcomes that came before any of the objective's.

    These are at points that `keep_feasible` forbids.
    """
    if not run.unsized or run.constraints is None:
        return {}
    rows = np.full((len(run.pending), run.constraints.size), np.nan)
    for row, key in zip(rows, run.pending, strict=True):
        if key in run.unsized and run.unsized[key].values is not None:
            row[:] = run.unsized[key].values
    return {"pending.constraints": rows}


def definition(run: Run) -> Arrays:
    """Return the arrays that define the problem, named after the user's arguments."""
    space, constraints = run.space, run.constraints
    limits = sides = linear = np.empty(0)
    if constraints is not None:
        item = constraints.returned and constraints.returned[1]
        size = max(np.size(item.lb), np.size(item.ub)) if item else 0
        limits, columns = constraints.signature(), constraints.columns(size)
        is_equality = np.arange(len(columns.signs)) < columns.equalities
        sides = np.column_stack([columns.sources, columns.signs * ~is_equality])
        linear = np.column_stack(constraints.linear[:3])
    return {
        "bounds": np.column_stack([space.low, space.high]),
        "integrality": space.is_integer.astype(np.int64),
        "categorical": space.is_categorical.astype(np.int64),
        "x0": space.starts,
        "f0": np.array(run.f0, float),
        "constraints": limits,
        "constraints.sides": sides,
        "constraints.linear": linear,
        "rng": run.seed_words,
    }


class Pending(NamedTuple):
    x: Floats
    outcomes: list[Outcome | None]  # None unless the point finished out of order
    lookalikes: list[Floats | None]


class Saved:
    """A checkpoint's validated contents. Raises if the summary is malformed."""

    def __init__(self, name: str, header: Header, arrays: Arrays) -> None:
        self.name, self.arrays = name, arrays
        self.settings: Settings = catalogue.with_fields(**header["method"])
        self.rules = StopRules(**header["stop rules"])
        self.mode = EvaluationMode(**header["manner"])
        self.returns = checks.choice("returns", header["returns"], RETURNS.values())
        starts = arrays["x0"] if len(arrays["x0"]) else None
        self.space = Space(
            arrays["bounds"], arrays["integrality"], starts, arrays["categorical"]
        )
        words = arrays["rng"].astype(np.uint64, casting="safe")
        self.seed_words = words.reshape(seeding.SHAPE)
        self.f0: list[float] = self._reals("f0", -1).tolist()
        self.has_constraints = len(arrays["constraints"]) > 0

        self.fields = {name: arrays[name] for name in (*COUNTS, *FIGURES)}
        self.evaluations, self.iteration = (int(arrays[name]) for name in COUNTS[:2])
        self.status = int(arrays["status"])
        self.failures = checks.count("failures", header["failures"], 0)
        self.njev = checks.count("njev", header["njev"], 0)
        self.jac: str | None = header["jac"]
        self.best = self._evaluated("best.x")[0] if header["has best"] else None
        self.cost, _, self.maxcv, self.error = (float(arrays[name]) for name in FIGURES)
        # Format version 1 has neither the best point's values nor the reference point.
        self.values = self._reals("best.values", -1) if "best.values" in arrays else None
        self.witness = None
        if "witness.x" in arrays:
            self.witness = self.points("witness.x")[0], self._reals("witness.values", -1)
        self.benchmark = arrays.get("benchmark", np.empty(0)).astype(float).ravel()
        self.output_count: int | None = header["own size"]
        if self.output_count is not None:
            most = (
                0 if self.values is None or self.returns == "cost" else len(self.values)
            )
            self.output_count = checks.count("own size", self.output_count, 0, most)
        self.history = self._history() if header["history"] else None
        self.pending = self._pending()
        self.search: dict[str, Any] = dict(header["search"])
        self.revision = checks.count("revision", self.search["revision"])

    def points(self, name: str) -> Floats:
        """Return a stored array of points, which must lie within the bounds."""
        points = self._reals(name, (-1, self.space.dim))
        is_inside = (self.space.low <= points) & (points <= self.space.high)
        if not (is_inside & np.isfinite(points)).all():
            raise ValueError(f"{name} is outside the bounds")
        return points

    def _evaluated(self, name: str) -> Floats:
        """Return stored points that the user's rounding may have taken past a bound."""
        return self._near_bounds(name, self._reals(name, (-1, self.space.dim)))

    def _near_bounds(self, name: str, points: Floats) -> Floats:
        inside = points.clip(self.space.low, self.space.high)
        if not (
            np.isfinite(points).all()
            # Twice the margin, since that of an open range depends on the point.
            and (abs(points - inside) <= 2 * self.space.rounding_margins(inside)).all()
        ):
            raise ValueError(f"{name} is outside the bounds")
        return points

    def _optional_points(self, name: str, count: int) -> list[Floats | None]:
        rows = self._reals(name, (count, self.space.dim))
        is_given = np.asarray(~np.isnan(rows).all(axis=1))
        self._near_bounds(name, rows[is_given])
        return [x if flag else None for x, flag in zip(rows, is_given, strict=True)]

    def _reals(self, name: str, shape: int | tuple[int, ...]) -> Floats:
        """A copy, since the file's own bytes may be misaligned."""
        return self.arrays[name].astype(float).reshape(shape)

    def _history(self) -> list[tuple[int, float, bytes]]:
        counts = self.arrays["history.nfev"].astype(np.int64, casting="safe")
        columns = counts, self._reals("history.fun", -1), self._evaluated("history.x")
        return [
            (int(count), float(cost), point.tobytes())
            for count, cost, point in zip(*columns, strict=True)
        ]

    def _derivatives(self, index: int) -> Derivatives | None:
        if f"pending.derivatives.{index}" not in self.arrays:
            return None
        rows = self._reals(f"pending.derivatives.{index}", (-1, self.space.dim))
        return Derivatives(rows, float(self.arrays[f"pending.epsilon.{index}"]))

    def _pending(self) -> Pending:
        points = self.points("pending.x")
        value_count = 0 if self.values is None else len(self.values)
        rows = self._reals("pending.values", (len(points), value_count))
        costs = self._reals("pending.costs", len(points)).tolist()
        has_values = self.output_count is not None
        if "pending.constraints" in self.arrays:
            rows, has_values = self.arrays["pending.constraints"].astype(float), True
        moved_to = self._optional_points("pending.moved_to", len(points))
        outcomes = [
            None
            if np.isnan(cost)
            else Outcome(
                cost, row if has_values else None, False, x, self._derivatives(i)
            )
            for i, (cost, row, x) in enumerate(zip(costs, rows, moved_to, strict=True))
        ]
        lookalikes = self._optional_points("pending.lookalikes", len(points))
        return Pending(points, outcomes, lookalikes)
