"""The arguments of `Optimizer.tell`, which are fully validated before any is recorded."""

import math
import reprlib
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._engine.run import Run
from cqdds._problem.costs import Outcome, as_costs, as_values, shown_point
from cqdds._problem.evaluator import completed
from cqdds._problem.returns import CostAndValues, Residuals


class Awaited:
    """Finds the keys of the points that await results, from their coordinates.

    Attributes:
        lost: The keys of the points that were pending when the run was saved. `ask`
            returns these again, since their evaluations may have been lost.
    """

    def __init__(self, run: Run, lost: Iterable[int] | None = None) -> None:
        self._run = run
        self.lost = OrderedDict.fromkeys(self.keys() if lost is None else lost)
        self._by_point: dict[bytes, OrderedDict[int, None]] = {}
        self._next_key = 0  # the first that `_by_point` has not seen

    def keys(self) -> list[int]:
        """Return the keys of all the points that await results, oldest first."""
        return [key for key in self._run.pending if key not in self._run.early]

    def keys_of(self, points: Any) -> list[int]:
        """Return the key of each point, or raise if one awaits no result.

        Among equal points the oldest is chosen, but those in `lost` come last.
        """
        run, rows, dim = self._run, checks.floats("points", points), self._run.space.dim
        is_flat = rows.ndim < 2 and (rows.size in (0, dim) or dim == 1)
        if not is_flat and rows.shape[1:] != (dim,):
            raise ValueError(f"points must have shape (count, {dim}), got {rows.shape}")
        for key in range(self._next_key, run.next_key):
            if key in run.pending and key not in run.early:
                identity = _bytes_of(run.pending[key][0])
                self._by_point.setdefault(identity, OrderedDict())[key] = None
        self._next_key = run.next_key
        found, choices = [], {}
        for row, x in enumerate(rows.reshape(-1, dim)):
            if (identity := _bytes_of(x)) not in choices:
                choices[identity] = self._in_order(self._by_point.get(identity, ()))
            if (choice := next(choices[identity], None)) is None:
                raise ValueError(
                    f"points[{row}] awaits no result: {shown_point(x)} was told "
                    "already, or never asked for. Give each point as ask() did, with "
                    "all its digits"
                )
            found.append(choice)
        return found

    def remove(self, key: int) -> None:
        """Forget a key. Call this before `Run.tell`, while its point is still pending."""
        self.lost.pop(key, None)
        if key < self._next_key:
            identity = _bytes_of(self._run.pending[key][0])
            del self._by_point[identity][key]
            if not self._by_point[identity]:
                del self._by_point[identity]

    def _in_order(self, keys: Iterable[int]) -> Iterator[int]:
        yield from (key for key in keys if key not in self.lost)
        yield from (key for key in keys if key in self.lost)


def _bytes_of(x: Floats) -> bytes:
    return (x + 0.0).tobytes()  # adding zero turns -0.0 into 0.0


def outcomes_of(run: Run, points: Floats, costs: Any, values: Any) -> list[Outcome]:
    """Validate the costs and any constraint values, and return an outcome for each."""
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
    # The first values fix the run's number of outputs permanently, so this check is last.
    for pair in zip(points, outcomes, strict=True):
        run.checked(*pair)
    return outcomes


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
