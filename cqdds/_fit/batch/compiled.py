"""The tapes of one block: those of a compiled model, and that of the likelihood alone.

The formulas of `Costs` are traced onto them, so there is no second copy of those. A tape
only proposes. Wherever it cannot serve, as where a guard fails or a value is NaN, the
user's function is called for that point, and `confirmation` checks the answers.

`rows` are indices of curves in the block, and `points` has a row for each of them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from cqdds._base.checks import Floats
from cqdds._core.batch import BlockTape, half_squares
from cqdds._fit.batch.costs import Costs
from cqdds._fit.batch.stack import Indices
from cqdds._fit.data import Mask
from cqdds._fit.trace.model import CompiledModel


class _Tapes:
    """`x` has an array for each of the model's inputs, with a row for each curve."""

    def __init__(self, model: CompiledModel, x: list[Floats], costs: Costs) -> None:
        self._model, self._costs = model, costs
        self._inputs = [np.ascontiguousarray(array) for array in (*x, *costs.data)]
        self._tapes: dict[Any, BlockTape] = {}

    def _tape(
        self, key: Any, formula: Callable[..., list[Any]], squared: int
    ) -> BlockTape:
        """`formula(values, y, weights)` gives the outputs. See `BlockTape` for the cost.

        The last output is left out if it is None.
        """
        if key not in self._tapes:
            kind = (key, self._costs.has_gaps, self._costs.is_weighted)
            tape = self._model.tape_of(
                kind,
                lambda *arrays: [out for out in formula(*arrays) if out is not None],
                len(self._costs.data),
            )
            self._tapes[key] = BlockTape(tape, self._inputs, squared)
        return self._tapes[key]

    def _if_squares(self, residuals: int) -> int:
        """`squared`, for a tape that has the residuals as this output."""
        return residuals if self._costs.is_least_squares else -1

    def _for_costs(self) -> BlockTape:
        def formula(values: Any, y: Any, weights: Any) -> list[Any]:
            terms, residuals, _ = self._costs.terms(values, y, weights)
            return [residuals, terms]

        return self._tape("costs", formula, self._if_squares(0))


class ModelTapes(_Tapes):
    """`is_linear` says whether the model is linear in each of the free parameters."""

    def __init__(self, model: CompiledModel, x: Floats | None, costs: Costs) -> None:
        """`x` is as in a `Block`."""
        super().__init__(
            model, [] if x is None else [*x.reshape(-1, *costs.y.shape)], costs
        )
        self.is_linear = np.array(model.is_linear)

    def values(self, rows: Indices, points: Floats) -> tuple[Floats, Indices]:
        """The model's values, and the indices of the points that it cannot serve."""

        def formula(values: Any, y: Any, weights: Any) -> list[Any]:
            # The "cost" is NaN if any value is, unless its point is missing.
            return [values, self._costs.without_gaps(values, y, weights)]

        values = np.empty((len(rows), self._model.size))
        tape = self._tape("values", formula, squared=1)
        totals = tape.evaluate(rows, np.ascontiguousarray(points), out=values)
        return values, np.flatnonzero(np.isnan(totals))

    def disagree(self, rows: Indices, points: Floats, curves: Floats) -> Mask:
        """Whether each curve is not the tape's, at the points that have weight."""
        x = [array[rows] for array in self._inputs[: self._model.input_count]]
        differ = self._model.disagree(points, curves, np.stack(x, axis=1) if x else None)
        return np.asarray((differ & (self._costs.weights(rows) != 0)).any(axis=1))

    def costs(self, rows: Indices, points: Floats, residuals: Floats) -> Floats:
        """The costs, with NaN for the points that it cannot serve. Write `residuals`."""
        if not self._costs.is_traceable:
            return np.full(len(rows), np.nan)
        return self._for_costs().evaluate(
            rows, np.ascontiguousarray(points), out=residuals
        )

    def for_descents(self, is_near_minimum: bool) -> BlockTape | None:
        """The tape that `Descents.advance` takes, or None for a loss of the user's."""
        costs, model = self._costs, self._model

        def formula(values: Any, y: Any, weights: Any) -> list[Any]:
            terms, residuals, factors = costs.terms(values, y, weights, is_near_minimum)
            *columns, weighted = (
                costs.without_gaps(row * factors, 0.0, weights)
                for row in (*model.arrays(model.columns), values)
            )
            return [*columns, residuals, weighted, terms]

        key = ("descents", is_near_minimum)
        squared = self._if_squares(len(model.free))
        return self._tape(key, formula, squared) if costs.is_traceable else None


def given_values(size: int) -> CompiledModel:
    """The model of a `LikelihoodTapes`: values that are given, plus a constant."""
    unbounded = np.array([np.inf])
    return CompiledModel(
        np.add, np.zeros(size), (size,), np.zeros(1), -unbounded, unbounded, None, True
    )


class LikelihoodTapes(_Tapes):
    """The costs of values from any source. NumPy computes a loss of the user's."""

    def __init__(self, given: CompiledModel, costs: Costs) -> None:
        self._zeros = np.zeros((1, given.size))
        super().__init__(given, [self._zeros], costs)

    def costs(
        self, rows: Indices, curves: Floats, residuals: Floats | None = None
    ) -> Floats:
        """`curves` has each curve's values, or one constant. Write any `residuals`."""
        if not self._costs.is_traceable:
            costs, found, _ = self._costs.at(rows, curves)
            if residuals is not None:
                residuals[:] = found
            return costs
        curves = np.ascontiguousarray(curves)
        if self._costs.is_least_squares and residuals is None:
            return half_squares(rows, curves, *self._inputs[1:])
        tape = self._for_costs()
        if curves.shape[1] == self._model.size:
            return tape.evaluate(rows, np.zeros((len(rows), 1)), curves, residuals)
        zeros = np.broadcast_to(self._zeros, (len(rows), self._model.size))
        return tape.evaluate(rows, curves, zeros, residuals)

    def for_descents(self, is_near_minimum: bool) -> BlockTape | None:
        """The tape for `Descents.tell_values`, or None for a loss of the user's."""

        def formula(values: Any, y: Any, weights: Any) -> list[Any]:
            terms, residuals, factors = self._costs.terms(
                values, y, weights, is_near_minimum
            )
            return [residuals, factors, terms]

        key = ("descents", is_near_minimum)
        squared = self._if_squares(0)
        return self._tape(key, formula, squared) if self._costs.is_traceable else None
