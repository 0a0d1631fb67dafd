"""Descents on many curves in lockstep, with the covariance and noise test of each result.

The core's `Descents` plans the steps. This file evaluates them, in calls of the model
that serve many curves at once. Throughout, `rows` are the indices of curves in the block.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from cqdds._base.checks import Floats
from cqdds._core.batch import Descents, are_tied, with_signs_restored
from cqdds._core.fitting import NoiseTest
from cqdds._fit.batch.calls import Calls, Layout
from cqdds._fit.batch.costs import Costs
from cqdds._fit.batch.setup import Setup
from cqdds._fit.batch.stack import Block, Indices
from cqdds._fit.covariance import Linearisation
from cqdds._fit.curve import Curve

# The most steps of a descent. One that takes longer seldom reaches the best fit.
_MAX_STEPS = 60
# The same for a brief descent, which is one that a warm start can follow.
_MAX_BRIEF_STEPS = 20
# The most values in one call of the model, so that its arrays stay in the cache.
_MAX_VALUES_PER_CALL = 100_000


def blank_fits(count: int, dim: int) -> np.ndarray:
    """A structured array for the results of descents, with infinite costs."""
    fields = [
        ("values", float, (dim,)),  # of all parameters, the fixed ones too
        ("inverse", float, (dim, dim)),  # of JᵀJ; infinite for what is undetermined
        ("cost", float),
        ("patterned", float),  # the largest share of the cost that may be a pattern
        ("is_noise", bool),  # the residuals pass the test for noise
        ("has_converged", bool),
        ("rank", np.int32),  # of J
    ]
    fits = np.zeros(count, np.dtype(fields, align=True))
    fits["cost"] = np.inf
    return fits


class Lockstep:
    """It runs descents on any of the curves of one block.

    Attributes:
        costs: The likelihood of the curves.
        calls: The model.
        freedoms: Each curve's degrees of freedom, but at least 1.
    """

    def __init__(self, setup: Setup, block: Block, layout: Layout) -> None:
        self._setup, self._free = setup, setup.free
        is_poisson = setup.likelihood.is_poisson
        self.costs = Costs(block, setup.shared.weights, is_poisson, setup.loss)
        self._size = size = self.costs.y.shape[1]
        self.calls = Calls(setup.function, setup.real.x, size, setup.free, layout)
        self.freedoms = np.maximum(self.costs.points - len(self._free), 1.0)
        curve = Curve(setup.places, setup.real.y)
        self.noise_test = NoiseTest(curve, size, is_robust=setup.loss is not None)

    def descend(self, rows: Indices, starts: Floats, is_brief: bool) -> np.ndarray:
        """Fit each curve from its row of `starts`, which holds its fixed values too."""
        steps = min(self._setup.most_steps, _MAX_BRIEF_STEPS if is_brief else _MAX_STEPS)
        self.calls.examine(starts[0], self._setup.low, self._setup.high)
        fits = self._descend(rows, starts, steps, is_near_minimum=False)
        if self.costs.loss is not None:
            fits = self._descend(rows, fits["values"], steps, is_near_minimum=True)
        self._restore_signs(rows, fits, starts)
        return fits

    def evaluate(self, rows: Indices, values: Floats) -> np.ndarray:
        """Fits that hold only these values, their costs, and the test for noise."""
        fits = blank_fits(*values.shape)
        fits["values"] = values
        for part in self._parts(np.arange(len(rows)), arrays=2):
            costs, residuals, _ = self.costs.at(rows[part], self.calls.at(values[part].T))
            is_finite = costs < np.inf
            fits["cost"][part] = np.where(is_finite, costs, np.inf)
            residuals[~is_finite] = 0
            is_noise, patterned = self.noise_test.analyse(residuals)
            fits["is_noise"][part], fits["patterned"][part] = is_noise, patterned
        return fits

    def _descend(
        self, rows: Indices, starts: Floats, steps: int, is_near_minimum: bool
    ) -> np.ndarray:
        setup, free, calls = self._setup, self._free, self.calls
        descents = Descents(
            starts[:, free],
            setup.low[free],
            setup.high[free],
            calls.is_linear,
            self.freedoms[rows],
            self._size,
            calls.precision,
        )
        for _ in range(steps):
            if not len(unfinished := descents.unfinished()):
                break
            for part in self._parts(unfinished, arrays=len(free) + 1):
                points = starts[part].T
                points[free], probes = descents.ask(part)
                curves = calls.around(points, probes)
                terms = self.costs.linearised(rows[part], curves[-1], is_near_minimum)
                descents.tell(part, curves, *terms)
        iterates, last_steps, costs, has_converged = descents.results()
        values = starts.copy()
        values[:, free] = np.where(has_converged[:, None], last_steps, iterates)
        fits = self.evaluate(rows, values)
        # That was the first evaluation of each last step. Undo those that went uphill.
        if len(worse := np.flatnonzero(has_converged & (fits["cost"] > costs))):
            values[:, free] = iterates
            fits[worse] = self.evaluate(rows[worse], values[worse])
        fits["has_converged"] = has_converged
        inverses, fits["rank"] = _inverses_and_ranks(descents, has_converged)
        fits["inverse"][:, free[:, None], free] = inverses
        return fits

    def _restore_signs(self, rows: Indices, fits: np.ndarray, starts: Floats) -> None:
        """Give parameters the signs of their starts, wherever that fits as well.

        Each nonlinear parameter is tried alone, as for a width that is squared, and then
        with each linear one, as for the width and the area of a normalised peak.
        """
        values, low, high = fits["values"], self._setup.low, self._setup.high
        linear = self._free[self.calls.is_linear].tolist()
        for j in self._free[~self.calls.is_linear].tolist():
            for partner in j, *linear:
                lost, flipped = with_signs_restored(values, starts, j, partner)
                if not len(lost):
                    continue
                pair = [j, partner]
                is_inside = ((low <= flipped) & (flipped <= high))[:, pair].all(axis=1)
                lost, flipped = lost[is_inside], flipped[is_inside]
                costs = self.evaluate(rows[lost], flipped)["cost"]
                is_tied = are_tied(fits["cost"][lost], costs)
                values[lost[is_tied]] = flipped[is_tied]
                signs = np.ones(values.shape[1])
                signs[pair] = -1
                fits["inverse"][lost[is_tied]] *= np.outer(signs, signs)

    def _parts(self, curves: Indices, arrays: int) -> Iterator[Indices]:
        """Split the curves among calls that need this many arrays for each curve."""
        length = max(1, _MAX_VALUES_PER_CALL // (arrays * self._size))
        return (curves[first : first + length] for first in range(0, len(curves), length))


def _inverses_and_ranks(
    descents: Descents, is_wanted: NDArray[np.bool_]
) -> tuple[Floats, Indices]:
    """Each (JᵀJ)⁻¹ and the rank of J. Where that is in doubt, an SVD finds both."""
    inverses, has_full_rank = descents.inverses()
    ranks = np.full(len(inverses), inverses.shape[1])
    for i in np.flatnonzero(is_wanted & ~has_full_rank).tolist():
        linear = Linearisation(descents.reduced_jacobian(i), descents.column_errors, None)
        inverses[i], ranks[i] = linear.covariance(1.0), linear.rank
    return inverses, ranks
