"""Preprocessing of linear constraints, before any evaluation.

1. Each equality is solved for one variable, which then depends on the others (`Tableau`).
2. The inequalities and bounds form a polytope in the remaining, free variables. An
   interior point is sought by projecting onto that polytope, shrunk by a margin.
3. If there is none, some inequalities are implicit equalities, as with x + y <= 1 and
   x + y >= 1. They are identified and added to the equalities, and step 1 is repeated.
4. Redundant inequalities are dropped, and the others tighten the free variables' bounds.

Nothing here calls BLAS, whose rounding differs between processors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqdds._base.checks import Floats
from cqdds._core.local import nearest_point
from cqdds._problem.reduction import Inequalities, Reduction, box_alone
from cqdds._problem.space import Space
from cqdds._problem.tableau import Tableau

# The work grows as the cube of the number of variables. With more than this, linear
# constraints are treated as nonlinear ones.
MOST_VARIABLES = 500
# The rounding error of a sum, relative to its largest term.
_ROUNDING = 1e-12
# A constant row may miss its limit by this much, relative to its largest term.
_CONSTANT_TOLERANCE = 1e3 * _ROUNDING
# The remaining distances are in units of the variables' scales. This is the first margin
# that is tried for an interior point; each later one is a quarter of the one before.
_FIRST_MARGIN = 0.25
# A polytope without room for this margin is taken to have no interior.
_THINNEST = 1e-10
# A row is active at a point that is within this distance of its limit.
_ACTIVE_DISTANCE = 1e-6
# An active row is an implicit equality if no feasible point is this far from its limit.
_EQUALITY_MARGIN = 1e4 * _THINNEST
# A projection is rejected if it misses a row by this fraction of the margin.
_MISS_FRACTION = 1e-3
# Tightened bounds are relaxed by this relative amount, so that the rows, and not the
# rounded bounds, define the faces of the polytope.
_BOUND_RELAXATION = 1e-6
_EMPTY = "no point within the bounds meets the linear constraints"


class Linear(NamedTuple):
    """The constraints lower <= matrix x <= upper, as the driver tests them."""

    matrix: Floats
    lower: Floats
    upper: Floats
    # The typical sum of |a_j x_j| for a row that is an equality; -1 for any other row.
    sizes: Floats


def reduce(
    space: Space, blocks: Sequence[tuple[Floats, Floats, Floats]]
) -> tuple[Reduction, Linear]:
    """Preprocess constraints that are given as blocks of (matrix, lower, upper)."""
    if not blocks:
        return box_alone(space), Linear(np.empty((0, space.dim)), *np.empty((3, 0)))
    matrix, lower, upper = (np.concatenate(part) for part in zip(*blocks, strict=True))
    sides = np.where(np.isfinite(upper), upper, lower)
    scales = _scales(space, matrix, sides)
    tableau = Tableau(space, matrix, sides)
    # The upper and lower limits of the tableau's rows, and the value of each equality.
    limits = np.array([np.append(space.high, upper), np.append(space.low, lower)])
    values = np.where(limits[0] == limits[1], limits[0], np.nan)
    while True:
        tableau.impose(values)
        polytope = _Polytope(space, tableau, limits, scales)
        if (anchor := polytope.inner_point()) is not None:
            break
        is_tight = polytope.tight_rows().reshape(2, -1)
        if not is_tight.any():
            anchor = polytope.any_point()
            break
        values = np.select(list(is_tight), list(limits), np.nan)
    reduction = polytope.reduction_about(anchor)
    # A variable may happen to be zero at this point, so its scale is a lower limit.
    typical = np.maximum(abs(reduction.some_point(space)), scales.clip(max=1.0))
    terms = (abs(matrix) * typical).sum(axis=1)
    is_flat = ~tableau.slopes()[space.dim :].any(axis=1)
    return reduction, Linear(matrix, lower, upper, np.where(is_flat, terms, -1.0))


def _scales(space: Space, matrix: Floats, limits: Floats) -> Floats:
    """Return a length scale for each variable.

    It is the median over the rows of |limit / a_j|, the value at which that variable
    alone reaches the limit, and at most the width of the variable's bounds.
    """
    with np.errstate(all="ignore"):
        intercepts = abs(limits[:, None] / matrix)
    # The median is robust to coefficients that are nearly zero.
    intercepts = np.sort(np.where(np.isfinite(intercepts), intercepts, 0), axis=0)[::-1]
    middle = (np.count_nonzero(intercepts, axis=0) - 1) // 2
    median_intercept = intercepts[middle, np.arange(space.dim)]
    guess = np.maximum(median_intercept, abs(space.some_point()))
    low, high = space.finite_bounds()
    scales: Floats = np.minimum(
        np.where(median_intercept > 0, median_intercept, guess), high - low
    )
    fallback = np.where(low == high, 1.0, np.minimum(1.0, high - low))
    return np.where(scales > 0, scales, fallback)


class _Polytope:
    """All the constraints and bounds, as rows · x <= limits in the free variables."""

    def __init__(
        self, space: Space, tableau: Tableau, limits: Floats, scales: Floats
    ) -> None:
        self._reduction = reduction = tableau.reduction()
        self._scales = scales[reduction.free]
        self._is_integer = space.is_integer[reduction.free]
        self._centre = space.some_point()[reduction.free]
        self._rows = reduced = np.vstack([tableau.slopes(), -tableau.slopes()])
        offsets = tableau.table[:, -1]
        self._limits = np.append(limits[0] - offsets, offsets - limits[1])
        # The rows in scaled variables, where slack / length is the distance to a face.
        self._normals = reduced * self._scales
        self._lengths = np.sqrt((self._normals**2).sum(axis=1))
        is_constant = self._lengths == 0
        allowed = _CONSTANT_TOLERANCE * np.tile(tableau.terms[:, -1], 2)
        if (self._limits < -allowed)[is_constant].any():
            raise ValueError(_EMPTY)
        self._is_used = ~is_constant & np.isfinite(self._limits)
        # A row in integer variables alone needs no margin, since they may lie on a face.
        self._needs_room = np.asarray(reduced[:, ~self._is_integer].any(axis=1))

    def _point(self, margins: Floats) -> Floats | None:
        """Project the centre onto the polytope shrunk by `margins`; None if empty."""
        used = self._is_used
        slack = self._limits - (self._rows * self._centre).sum(axis=1)
        upper = (slack - margins * self._lengths)[used]
        start = np.zeros(len(self._centre))
        if not used.any():
            return self._centre
        found = nearest_point(self._normals[used], -np.inf, upper, start)
        if found is None:
            return None
        # The QP solver's own tolerance can be as large as a small margin.
        misses = ((self._normals[used] * found).sum(axis=1) - upper) / self._lengths[used]
        if misses.max() > _MISS_FRACTION * margins.max() > 0:
            return None
        return self._centre + found * self._scales

    def inner_point(self) -> Floats | None:
        """Return a point with the largest margin that fits, or None if none does."""
        margin = _FIRST_MARGIN
        while margin > _THINNEST:
            point = self._point(np.where(self._needs_room, margin, 0.0))
            if point is not None:
                return point
            margin /= 4
        return None

    def any_point(self) -> Floats:
        """Return a point that is feasible up to rounding, or raise if there is none."""
        point = self._point(np.full(len(self._rows), -_ROUNDING))
        if point is None:
            raise ValueError(_EMPTY)
        return point

    def tight_rows(self) -> NDArray[np.bool_]:
        """Return which inequalities the others force to hold with equality."""
        slack = self._limits - (self._rows * self.any_point()).sum(axis=1)
        is_active = slack <= _ACTIVE_DISTANCE * self._lengths
        is_tight = self._is_used & self._needs_room & is_active
        for row in is_tight.nonzero()[0]:
            margins = np.zeros(len(slack))
            margins[row] = _EQUALITY_MARGIN
            is_tight[row] = self._point(margins) is None
        return np.asarray(is_tight)

    def reduction_about(self, anchor: Floats) -> Reduction:
        """Drop the rows that the bounds imply, and tighten the bounds by the others."""
        low, high = self._reduction.low, self._reduction.high
        rows, limits = self._rows[self._is_used], self._limits[self._is_used]
        half = 0.5 * self._is_integer
        ends = rows * (low + half), rows * (high - half)
        cuts = np.maximum(*ends).sum(axis=1) > limits
        if not cuts.any():
            return self._reduction
        rows, limits, least = rows[cuts], limits[cuts], np.minimum(*ends)[cuts]
        # With every term at its least, a row has this slack. Variable j can therefore
        # move at most slack / a_j from the bound at which its term is least.
        relaxation = _BOUND_RELAXATION * (abs(limits) + abs(least).sum(axis=1))
        slack = limits - least.sum(axis=1) + relaxation
        with np.errstate(all="ignore"):
            rooms = np.where(
                self._is_integer | (slack[:, None] <= 0), np.nan, slack[:, None] / rows
            )
        up = np.where(rooms > 0, rooms, np.inf).min(axis=0)
        down = np.where(rooms < 0, rooms, -np.inf).max(axis=0)
        return self._reduction._replace(
            low=np.maximum(low, high + down),
            high=np.minimum(high, low + up),
            inequalities=Inequalities(rows, limits, anchor, self._scales),
        )
