"""Descents on many curves in lockstep, with the covariance and noise test of each result.

The core's `Descents` plans the steps. This file evaluates them, in calls of the model
that serve many curves at once, unless a tape does. Throughout, `rows` are the indices of
curves in the block.
"""

from collections.abc import Iterator

import numpy as np

from cqdds._base.checks import Floats
from cqdds._core.batch import Descents, are_tied, with_signs_restored
from cqdds._core.fitting import NoiseTest
from cqdds._fit.batch.calls import Calls, Layout
from cqdds._fit.batch.compiled import LikelihoodTapes, ModelTapes
from cqdds._fit.batch.costs import Costs
from cqdds._fit.batch.setup import Setup
from cqdds._fit.batch.stack import Block, Indices
from cqdds._fit.covariance import Linearisation
from cqdds._fit.curve import Curve
from cqdds._fit.data import Mask
from cqdds._fit.likelihood import HIGH_LEVERAGE

# The most steps of a descent. One that takes longer seldom reaches the best fit.
_MAX_STEPS = 60
# The same for a brief descent, which is one that a warm start can follow.
_MAX_BRIEF_STEPS = 20
# The most values in one call of the model, so that its arrays stay in the cache.
_MAX_VALUES_PER_CALL = 200_000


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
        ("is_at_zero_count", bool),  # this and the next are as in `Errors`
        ("has_impossible_count", bool),
    ]
    fits = np.zeros(count, np.dtype(fields, align=True))
    fits["cost"] = np.inf
    return fits


class Lockstep:
    """It runs descents on any of the curves of one block.

    Attributes:
        costs: The likelihood of the curves.
        likelihood: The same, for speed, on a tape.
        calls: The model.
        tapes: The model's, if it is compiled.
        freedoms: Each curve's degrees of freedom, but at least 1.
        noise_threshold: The share of the residuals that noise may hide as a pattern.
    """

    def __init__(self, setup: Setup, block: Block, layout: Layout) -> None:
        self._setup, self._free = setup, setup.free
        is_poisson = setup.likelihood.is_poisson
        self.costs = Costs(block, setup.shared, is_poisson, setup.loss)
        self._size = size = self.costs.y.shape[1]
        self.likelihood = LikelihoodTapes(setup.given_values, self.costs)
        self.tapes = None
        if setup.compiled is not None:
            self.tapes = ModelTapes(setup.compiled, block.x, self.costs)
        self.calls = Calls(
            setup.function, setup.shared.x, block.x, size, setup.free, layout, self.tapes
        )
        self.freedoms = np.maximum(self.costs.points - len(self._free), 1.0)
        curve = Curve(setup.places, setup.flat.y)
        self._noise_test = NoiseTest(curve, size, is_robust=setup.loss is not None)
        self.noise_threshold = self._noise_test.threshold
        # The test takes the points in their given order, unless the curves share an x.
        self._orders = None
        if block.x is not None and block.x.shape == self.costs.y.shape:
            self._orders = block.x.argsort(axis=1, kind="stable")

    def descend(self, rows: Indices, starts: Floats, is_brief: Mask | bool) -> np.ndarray:
        """Fit each curve from its row of `starts`, which holds its fixed values too."""
        steps = np.where(is_brief, _MAX_BRIEF_STEPS, np.full(len(rows), _MAX_STEPS))
        steps = np.minimum(steps, min(self._setup.most_steps, _MAX_STEPS), dtype=np.intp)
        self.calls.examine(rows[0], starts[0], self._setup.low, self._setup.high)
        fits = self._descend(rows, starts, steps, is_near_minimum=False)
        if self.costs.loss is not None:
            fits = self._descend(rows, fits["values"], steps, is_near_minimum=True)
        self._restore_signs(rows, fits, starts)
        return fits

    def evaluate(self, rows: Indices, values: Floats) -> np.ndarray:
        """Fits that hold only these values, their costs, and the test for noise."""
        fits = blank_fits(*values.shape)
        fits["values"] = values
        for part in self._slices(len(rows), arrays=2):
            residuals = np.empty((len(rows[part]), self._size))
            costs = self._costs_at(rows[part], values[part], residuals)
            if not (is_finite := costs < np.inf).all():
                costs[~is_finite], residuals[~is_finite] = np.inf, 0.0
            fits["cost"][part] = costs
            fits["is_noise"][part], fits["patterned"][part] = self.test(
                rows[part], residuals
            )
        return fits

    def _costs_at(self, rows: Indices, values: Floats, residuals: Floats) -> Floats:
        """The costs. Their residuals are written too."""
        if self.tapes is None:
            return self.likelihood.costs(rows, self.calls.at(rows, values.T), residuals)
        costs = self.tapes.costs(rows, values, residuals)
        if len(rest := np.flatnonzero(np.isnan(costs))):
            curves, others = self.calls.at(rows[rest], values[rest].T), residuals[rest]
            costs[rest] = self.likelihood.costs(rows[rest], curves, others)
            residuals[rest] = others
        return costs

    def test(self, rows: Indices, residuals: Floats) -> tuple[Mask, Floats]:
        """Whether each row is noise, and the largest share that may be a pattern."""
        if self._orders is not None:
            residuals = np.take_along_axis(residuals, self._orders[rows], axis=1)
        return self._noise_test.analyse(residuals)

    def _descend(
        self, rows: Indices, starts: Floats, steps: Indices, is_near_minimum: bool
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
            setup.options.ftol,
            setup.options.xtol,
            steps,
        )
        tape = self.tapes.for_descents(is_near_minimum) if self.tapes else None
        while True:
            if tape is not None:
                descents.advance(tape, rows, np.ascontiguousarray(starts), free)
            if not len(unfinished := descents.unfinished()):
                break
            for part in self.parts(unfinished, arrays=len(free) + 1):
                points = starts.take(part, axis=0).T
                points[free], probes = descents.ask(part)
                curves = calls.around(rows[part], points, probes)
                if likelihood := self.likelihood.for_descents(is_near_minimum):
                    descents.tell_values(part, curves, likelihood, rows[part])
                else:
                    terms = self.costs.at(rows[part], curves[-1], is_near_minimum)
                    descents.tell(part, curves, *terms)
        iterates, last_steps, costs, has_converged = descents.results()
        values = starts.copy()
        last_steps[~has_converged] = iterates[~has_converged]
        values[:, free] = last_steps
        fits = self.evaluate(rows, values)
        # That was the first evaluation of each last step. Undo those that went uphill.
        if len(worse := np.flatnonzero(has_converged & (fits["cost"] > costs))):
            values[:, free] = iterates
            fits[worse] = self.evaluate(rows[worse], values[worse])
        fits["has_converged"] = has_converged
        inverses, fits["rank"] = _inverses_and_ranks(descents, has_converged)
        if len(free) == starts.shape[1]:  # far quicker than the general case
            fits["inverse"] = inverses
        else:
            fits["inverse"][:, free[:, None], free] = inverses
        if setup.likelihood.is_poisson:
            self._examine_counts(rows, fits, descents)
        return fits

    def _examine_counts(
        self, rows: Indices, fits: np.ndarray, descents: Descents
    ) -> None:
        """Mark the fits that bins without an expectation contradict or hold back.

        A bin's leverage is j C jᵀ, for its row j of the Jacobian and the covariance C.
        """
        free, costs = self._free, self.costs
        for part in self.parts(np.flatnonzero(fits["has_converged"]), len(free) + 1):
            expected = self.calls.at(rows[part], fits["values"][part].T)
            is_low = costs.expects_no_count(rows[part], expected)
            fits["has_impossible_count"][part] = (is_low & (costs.y[rows[part]] > 0)).any(
                1
            )
            if not (is_affected := is_low.any(axis=1)).any():
                continue
            part, is_low = part[is_affected], is_low[is_affected]
            points = fits["values"][part].T
            points[free], probes = descents.ask(part)
            *probed, centre = self.calls.around(rows[part], points, probes)
            weights = costs.at(rows[part], expected[is_affected])[2]
            slopes = (np.array(probed) - centre) / (probes - points[free])[..., None]
            jacobian = np.where(is_low, slopes * weights, 0.0)
            inverses = fits["inverse"][np.ix_(part, free, free)]
            known = np.where(np.isfinite(inverses), inverses, 0.0)
            leverages = np.einsum("icm,jcm,cij->c", jacobian, jacobian, known)
            fits["is_at_zero_count"][part] = leverages > HIGH_LEVERAGE

    def _restore_signs(self, rows: Indices, fits: np.ndarray, starts: Floats) -> None:
        """Give parameters the signs of their starts, wherever that fits as well.

        Each nonlinear parameter is tried alone, as for a width that is squared, and then
        with each linear one, as for the width and the area of a normalised peak.
        """
        values, low, high = fits["values"], self._setup.low, self._setup.high
        linear = self._free[self.calls.is_linear].tolist()
        for j in self._free[~self.calls.is_linear].tolist():
            if not (values[:, j] * starts[:, j] < 0).any():
                continue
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

    def parts(self, curves: Indices, arrays: int = 4) -> Iterator[Indices]:
        """Split the curves among calls that need this many arrays for each curve."""
        return (curves[part] for part in self._slices(len(curves), arrays))

    def _slices(self, count: int, arrays: int) -> Iterator[slice]:
        length = max(1, _MAX_VALUES_PER_CALL // (arrays * self._size))
        return (slice(first, first + length) for first in range(0, count, length))


def _inverses_and_ranks(descents: Descents, is_wanted: Mask) -> tuple[Floats, Indices]:
    """Each (JᵀJ)⁻¹ and the rank of J. Where that is in doubt, an SVD finds both."""
    inverses, has_full_rank = descents.inverses()
    ranks = np.full(len(inverses), inverses.shape[1])
    if len(curves := np.flatnonzero(is_wanted & ~has_full_rank)):
        jacobians = descents.reduced_jacobians(curves)
        linear = Linearisation(jacobians, descents.column_errors, None)
        inverses[curves], ranks[curves] = linear.covariance(1.0), linear.rank
    return inverses, ranks
