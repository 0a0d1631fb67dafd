"""A compiled model in `fit_many`: its tapes for one block, and the check of its answers.

The tape only proposes. Wherever it cannot serve, as where a guard fails or a value is
NaN, the user's function is called for that point. In the end that function also confirms
the answers. If it contradicts one, nothing that the tape gave is kept.
"""

from typing import Any

import numpy as np

from cqdds._base.checks import Floats
from cqdds._core.batch import BlockTape
from cqdds._fit.batch.costs import Costs
from cqdds._fit.batch.stack import Block, Indices
from cqdds._fit.trace.model import CompiledModel


class BlockTapes:
    """`rows` are indices of curves in the block. `points` has a row for each of them.

    Attributes:
        is_linear: Whether the model is linear in each of the free parameters.
    """

    def __init__(self, model: CompiledModel, block: Block, costs: Costs) -> None:
        self._model, self._costs = model, costs
        self.is_linear = np.array(model.is_linear)
        own_x: Any = [] if block.x is None else block.x.reshape(-1, *block.y.shape)
        self._inputs = [np.ascontiguousarray(a) for a in (*own_x, *costs.data)]
        self._tapes: dict[Any, BlockTape] = {}

    def values(self, rows: Indices, points: Floats) -> tuple[Floats, Indices]:
        """The model's values, and the indices of the points that it cannot serve."""

        def formula(values: Any, y: Any, weights: Any) -> list[Any]:
            # The "cost" is NaN if any value is, unless its point is missing.
            return [values, abs(self._costs.without_gaps(values, y, weights))]

        totals, values = self._tape("values", formula).evaluate(rows, _rows(points))
        return values, np.flatnonzero(np.isnan(totals))

    def costs(self, rows: Indices, points: Floats) -> tuple[Floats, Floats]:
        """As `Costs.at` gives them, with the residuals. They are NaN where it must."""
        if not self._costs.is_traceable:
            return np.full(len(rows), np.nan), np.empty((len(rows), self._model.size))

        def formula(values: Any, y: Any, weights: Any) -> list[Any]:
            terms, residuals, _ = self._costs.terms(values, y, weights)
            return [residuals, residuals * residuals if terms is None else terms]

        return self._tape("costs", formula).evaluate(rows, _rows(points))

    def for_descents(self, is_near_minimum: bool) -> BlockTape | None:
        """The tape that `Descents.advance` takes, or None for a loss of the user's."""
        costs, model = self._costs, self._model

        def formula(values: Any, y: Any, weights: Any) -> list[Any]:
            terms, residuals, factors = costs.terms(values, y, weights, is_near_minimum)
            *columns, weighted = (
                costs.without_gaps(row * factors, 0.0, weights)
                for row in (*model.arrays(model.columns), values)
            )
            terms = residuals * residuals if terms is None else terms
            return [*columns, residuals, weighted * weighted, terms]

        key = ("descents", is_near_minimum)
        return self._tape(key, formula) if costs.is_traceable else None

    def _tape(self, key: Any, formula: Any) -> BlockTape:
        if key not in self._tapes:
            kind = (key, self._costs.has_gaps, self._costs.is_weighted)
            tape = self._model.tape_of(kind, formula, len(self._costs.data))
            self._tapes[key] = BlockTape(tape, self._inputs)
        return self._tapes[key]


def _rows(points: Floats) -> Floats:
    return np.ascontiguousarray(points)
