"""A descent for each of many curves, and what its end says."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from cqdds._base.checks import Floats
from cqdds._core.batch import Descents, NoiseTest
from cqdds._fit.batch.calls import Calls, Layout
from cqdds._fit.batch.costs import Costs
from cqdds._fit.batch.setup import Setup
from cqdds._fit.batch.stack import Block, Indices
from cqdds._fit.covariance import Linearisation
from cqdds._fit.curve import Curve

# A descent that takes long is mostly lost, so it is cut short where others can follow.
_MOST_STEPS, _BRIEF_STEPS = 60, 20
# The values in one call of the model, so that its temporary arrays stay in the cache.
_CELLS = 100_000
# A Jacobian gets the careful test of rank if the others explain a column to within so
# many times its error.
_SUSPECT = 1000
# Costs that differ by this share are those of a point and its mirror image.
_SAME_COST = 1e-9


def blank_ends(count: int, dim: int) -> np.ndarray:
    """`inverse` is that of JᵀJ, and `patterned` a share of the cost."""
    fields = [
        *[("values", float, (dim,)), ("inverse", float, (dim, dim)), ("cost", float)],
        *[("patterned", float), ("is_noise", bool), ("has_converged", bool)],
        ("rank", np.int32),
    ]
    ends = np.zeros(count, np.dtype(fields, align=True))
    ends["cost"] = np.inf
    return ends


class Lockstep:
    def __init__(self, setup: Setup, block: Block, layout: Layout) -> None:
        self._setup, self._free = setup, setup.free
        is_poisson = setup.likelihood.is_poisson
        self.costs = Costs(block, setup.shared.weights, is_poisson, setup.loss)
        self._size = size = self.costs.y.shape[1]
        self.calls = Calls(setup.function, setup.real.x, size, setup.free, layout)
        self.freedoms = np.maximum(self.costs.points - len(self._free), 1.0)
        self.noise = NoiseTest(Curve(setup.places, setup.real.y), size, bool(setup.loss))

    def descend(self, rows: Indices, starts: Floats, is_brief: bool) -> np.ndarray:
        """From a row of `starts` for each curve, which holds its fixed values too."""
        steps = min(self._setup.most_steps, _BRIEF_STEPS if is_brief else _MOST_STEPS)
        self.calls.examine(starts[0], self._setup.low, self._setup.high)
        ends = self._descend(rows, starts, steps, is_near=False)
        if self.costs.loss is not None:
            ends = self._descend(rows, ends["values"], steps, is_near=True)
        self._restore_signs(rows, ends, starts)
        return ends

    def assess(self, rows: Indices, values: Floats) -> np.ndarray:
        """The cost and the residuals' pattern at these points."""
        ends = blank_ends(*values.shape)
        ends["values"] = values
        for part in self._parts(np.arange(len(rows)), 2):
            costs, residuals, _ = self.costs.at(rows[part], self.calls.at(values[part].T))
            ends["cost"][part] = np.where(costs < np.inf, costs, np.inf)
            residuals[~(costs < np.inf)] = 0
            ends["is_noise"][part], ends["patterned"][part] = self.noise.read(residuals)
        return ends

    def _descend(
        self, rows: Indices, starts: Floats, steps: int, is_near: bool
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
            if not len(due := descents.due()):
                break
            for part in self._parts(due, len(free) + 1):
                points = starts[part].T
                points[free], probes = descents.ask(part)
                curves = calls.around(points, probes)
                terms = self.costs.linearised(rows[part], curves[-1], is_near)
                descents.tell(part, curves, *terms)
        iterates, trials, costs, has_converged = descents.ends()
        values = starts.copy()
        values[:, free] = np.where(has_converged[:, None], trials, iterates)
        ends = self.assess(rows, values)
        # The last step has not been tried until now.
        if len(worse := np.flatnonzero(has_converged & (ends["cost"] > costs))):
            values[:, free] = iterates
            ends[worse] = self.assess(rows[worse], values[worse])
        ends["has_converged"] = has_converged
        inverses, ends["rank"] = _inverses(descents, has_converged)
        ends["inverse"][:, free[:, None], free] = inverses
        return ends

    def _restore_signs(self, rows: Indices, ends: np.ndarray, starts: Floats) -> None:
        """A width often fits as well with either sign, alone or with that of an area."""
        linear, values = self._free[self.calls.is_linear], ends["values"]
        for j in self._free[~self.calls.is_linear]:
            if not (values[:, j] * starts[:, j] < 0).any():
                continue
            for flipped in [[j], *([j, k] for k in linear)]:
                signs = np.ones(values.shape[1])
                signs[flipped] = -1
                mirrors = values * signs
                is_inside = (self._setup.low <= mirrors) & (mirrors <= self._setup.high)
                is_lost = (values * starts < 0) & is_inside
                lost = np.flatnonzero(is_lost[:, flipped].all(axis=1))
                costs = self.assess(rows[lost], mirrors[lost])["cost"]
                lost = lost[abs(costs / ends["cost"][lost] - 1) < _SAME_COST]
                values[lost] = mirrors[lost]
                ends["inverse"][lost] *= np.outer(signs, signs)

    def _parts(self, curves: Indices, layers: int) -> Iterator[Indices]:
        length = max(1, _CELLS // (layers * self._size))
        return (curves[first : first + length] for first in range(0, len(curves), length))


def _inverses(descents: Descents, is_wanted: NDArray[np.bool_]) -> tuple[Floats, Indices]:
    """Of each JᵀJ, which is infinite for what is not determined, and J's rank."""
    triangles, inverses = descents.jacobians()
    squares = np.einsum("cij,cij->cj", triangles, triangles)
    inflations = squares * inverses.diagonal(axis1=1, axis2=2)
    is_clear = (squares > 0) & (inflations * (_SUSPECT * descents.blurs) ** 2 < 1)
    ranks = np.full(len(inverses), inverses.shape[1])
    for i in np.flatnonzero(is_wanted & ~is_clear.all(axis=1)):
        linear = Linearisation(triangles[i], descents.blurs, None)
        inverses[i], ranks[i] = linear.covariance(1.0), linear.rank
    return inverses, ranks
