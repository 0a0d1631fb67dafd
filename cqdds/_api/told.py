"""The arguments of `Optimizer.tell`, which are fully validated before any is recorded."""

import math
import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._engine.run import Run
from cqdds._problem.costs import Outcome, as_costs, as_values, shown_point
from cqdds._problem.evaluator import completed
from cqdds._problem.returns import CostAndValues, Residuals
from cqdds._problem.space import Space


def points_of(space: Space, points: Any) -> Floats:
    """Return the told points as rows."""
    given, dim = checks.floats("points", points), space.dim
    is_flat = given.ndim < 2 and (given.size in (0, dim) or dim == 1)
    if not is_flat and given.shape[1:] != (dim,):
        raise ValueError(f"points must have shape (count, {dim}), got {given.shape}")
    return np.ascontiguousarray(given.reshape(-1, dim))


def outcomes_of(
    run: Run,
    points: Floats,
    costs: Any,
    values: Any,
    jac: Any,
    keys: Sequence[int | None],
) -> list[Outcome]:
    """Validate what was told, and return an outcome for each point.

    `keys` has the key of the pending point that each answers, or None.
    """
    if isinstance(run.returns, Residuals):
        raise RuntimeError("this run is a fit: go on with least_squares(checkpoint=...)")
    if not len(points) and not np.size(costs):
        return []
    checked = np.fmin(as_costs(costs, points), math.inf).tolist()
    rows: list[Floats | None] = [np.empty(0)] * len(points)
    if isinstance(run.returns, CostAndValues):
        rows = _rows(run.output_count, points, checked, values)
    elif values is not None:
        raise ValueError(
            "values need a ReturnedConstraint among the constraints. To say which "
            "points these are, write tell(costs, points=points)"
        )
    outcomes = completed(list(map(Outcome, checked, rows)), points, run.constraints)
    if jac is not None and run.plan.jac.function is not True:
        raise ValueError("tell(..., jac=gradients) needs Optimizer(..., jac=True)")
    if run.differentiator is not None:
        gradients = _gradients(points, jac)
        for row, key in enumerate(keys):
            is_wanted = key is not None and run.wants_derivatives(key)
            outcomes[row] = _with_derivatives(
                run, outcomes[row], points[row], gradients[row], is_wanted
            )
    # The first values fix the run's number of outputs permanently, so this check is last.
    for pair in zip(points, outcomes, strict=True):
        run.checked(*pair)
    return outcomes


def _gradients(points: Floats, jac: Any) -> list[Any]:
    """Return each point's gradient as it was given, or None."""
    if jac is None:
        return [None] * len(points)
    if hasattr(jac, "columns"):  # iterating over a table would give its titles
        jac = np.asarray(jac)
    given = list(jac) if np.iterable(jac) else [jac]
    if len(points) == 1 and len(given) > 1 and np.ndim(given[0]) == 0:
        return [jac]
    if len(given) != len(points):
        raise ValueError(
            f"expected {len(points)} gradients, one for each point, got {len(given)}"
        )
    return given


def _with_derivatives(
    run: Run, outcome: Outcome, x: Floats, gradient: Any, is_wanted: bool
) -> Outcome:
    """Add the told gradient and, if wanted, the results of the `jac` functions."""
    assert run.differentiator is not None
    if not math.isfinite(outcome.cost):
        return outcome
    if gradient is not None:
        outcome = outcome._replace(derivatives=run.differentiator.returned(gradient, x))
    elif is_wanted and run.plan.jac.function is True:
        raise ValueError(
            f"the gradient at {shown_point(x)} is needed: write tell(costs, "
            "jac=gradients). If it could not be computed, give a row of NaN"
        )
    return run.differentiator.completed(outcome, x) if is_wanted else outcome


def _rows(
    size: int | None, points: Floats, costs: list[float], values: Any
) -> list[Floats | None]:
    """Return each point's values for a `ReturnedConstraint`; None for a failed point."""
    if values is None:
        values = [None] * len(points)
    elif hasattr(values, "columns"):  # iterating over a table would give its titles
        values = np.asarray(values)
    is_listed = np.iterable(values) and not isinstance(values, str | bytes | dict | set)
    given = list(values) if is_listed else [values]
    if len(points) == 1 and len(given) > 1 and all(np.ndim(item) == 0 for item in given):
        given = [given]
    if len(given) != len(points):
        raise ValueError(
            f"expected {len(points)} rows of values, one for each point, got "
            f"{reprlib.repr(values)}"
        )
    rows: list[Floats | None] = []
    for x, cost, item in zip(points, costs, given, strict=True):
        row = None if item is None else as_values("the simulation", item, x, size)
        if (row is None and cost < math.inf) or (row is not None and not len(row)):
            raise ValueError(
                f"the ReturnedConstraint has no values for {shown_point(x)}: write "
                "tell(costs, values)"
            )
        rows.append(row)
        size = size if row is None else len(row)
    return rows
