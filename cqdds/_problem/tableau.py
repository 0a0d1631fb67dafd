"""Elimination of linear equalities, each of which is solved for one variable.

This is Gauss-Jordan elimination with complete pivoting. That alone can give slopes that
grow exponentially, as when a recurrence is solved in its unstable direction. So whenever
a dependent variable has a steep slope in a free one, the two exchange roles, as in the
maxvol search for a submatrix of maximal volume. While all slopes stay small, so does the
rounding error in each equality, whatever the condition number.
"""

import numpy as np

from cqdds._base.checks import Floats
from cqdds._problem.reduction import Reduction, box_alone
from cqdds._problem.space import OPEN_WIDTH, Space

# An entry is treated as zero if it is this small relative to its largest term.
_ROUNDING = 1e-13
# The largest slope that is left, in units of the variables' ranges. Each exchange
# multiplies the volume (the determinant of the dependent columns) by more than this, so
# the exchanges terminate.
_STEEPEST = 2.0


class Tableau:
    """The variables, and then the matrix's rows, as affine functions of the free ones.

    Quantity i equals table[i] · (free variables, 1). `terms` holds the magnitude of the
    largest term that contributed to each entry, which bounds its rounding error.
    """

    def __init__(self, space: Space, matrix: Floats, limits: Floats) -> None:
        self._space = space
        self._free = space.free.copy()  # the variable of each column but the last
        rows = np.vstack([np.eye(space.dim), matrix])
        fixed = rows * np.where(space.low < space.high, 0.0, space.low)
        self.table = np.column_stack([rows[:, self._free], fixed.sum(axis=1)])
        self.terms = abs(self.table)
        self.terms[:, -1] = abs(fixed).max(axis=1)
        self._ranges = _ranges(space, matrix, limits)
        sizes = (abs(rows) * self._ranges).max(axis=1)
        # Each row's largest term over the variables' ranges, which scales its slopes.
        self._sizes = np.where(sizes > 0, sizes, 1.0)

    def impose(self, values: Floats) -> None:
        """Make each row equal its value, unless that is NaN.

        Rows that repeat or contradict others, or have only integers, remain unsolved.
        """
        rows = np.flatnonzero(~np.isnan(values))
        while pivot := self._steepest(rows, 0.0):
            self._eliminate(*pivot, values[pivot[0]])
            while pivot := self._steepest(np.arange(self._space.dim), _STEEPEST):
                self._exchange(*pivot)
        self.table[abs(self.table) <= _ROUNDING * self.terms] = 0.0
        order = np.append(self._free.argsort(), -1)
        self.table, self.terms = self.table[:, order], self.terms[:, order]
        self._free.sort()

    def reduction(self) -> Reduction:
        is_free = np.isin(np.arange(self._space.dim), self._free)
        box = box_alone(self._space, is_free)
        dependent = np.setdiff1d(self._space.free, self._free)
        return box._replace(
            dependent=dependent,
            offsets=self.table[dependent, -1],
            slopes=self.slopes()[dependent],
        )

    def slopes(self) -> Floats:
        """Return the table without its constants; zeros if no variable is free."""
        slopes = self.table[:, :-1] if len(self._free) else np.zeros((len(self.table), 1))
        return np.ascontiguousarray(slopes)

    def _steepest(self, rows: np.ndarray, least: float) -> tuple[int, int] | None:
        """Return the row and column of the steepest scaled slope, if it exceeds `least`.

        Only continuous variables are considered.
        """
        ranges = (self._ranges * ~self._space.is_integer)[self._free]
        slopes = abs(self.table[rows, :-1])
        slopes[slopes <= _ROUNDING * self.terms[rows, :-1]] = 0.0
        slopes *= ranges / self._sizes[rows, None]
        if not slopes.max(initial=0.0) > least:
            return None
        row, column = np.unravel_index(slopes.argmax(), slopes.shape)
        return int(rows[row]), int(column)

    def _eliminate(self, row: int, column: int, value: float) -> None:
        """Use the equality row = value to remove the column's variable."""
        self._substitute(row, column, value)
        self._free = np.delete(self._free, column)
        self.table = np.delete(self.table, column, axis=1)
        self.terms = np.delete(self.terms, column, axis=1)

    def _exchange(self, variable: int, column: int) -> None:
        """Make a dependent variable free, in place of the column's variable."""
        pivot = self.table[variable, column]
        slopes, terms = self.table[:, column] / pivot, self.terms[:, column] / abs(pivot)
        self._substitute(variable, column, 0.0)
        self.table[:, column], self.terms[:, column] = slopes, terms
        self._free[column] = variable

    def _substitute(self, row: int, column: int, value: float) -> None:
        """Solve row = value for the column's variable, and put that into every row."""
        excess, own_terms = self.table[row].copy(), self.terms[row].copy()
        excess[-1] -= value
        own_terms[-1] = max(own_terms[-1], abs(value))
        changed = np.flatnonzero(self.terms[:, column])
        factors = self.table[changed, column, None] / excess[column]
        self.table[changed] -= factors * excess
        # Limit the growth of the error bound under a small pivot. Otherwise digits that
        # the equalities need would be rounded to zero.
        shares = abs(factors).clip(max=self._sizes[changed, None] / self._sizes[row])
        from_column = self.terms[changed, column, None] * abs(excess / excess[column])
        self.terms[changed] = np.maximum(
            self.terms[changed], np.maximum(from_column, shares * own_terms)
        )


def _ranges(space: Space, matrix: Floats, limits: Floats) -> Floats:
    """Return the width of each variable's bounds, for scaling the slopes.

    An unbounded variable gets the width at which its term equals the largest other term.
    """
    low, high = space.finite_bounds()
    is_open = high - low > OPEN_WIDTH
    widths = np.where(is_open, 0.0, high - low)
    norms = abs(matrix).max(axis=1)
    norms[norms == 0] = np.inf
    weights = (abs(matrix) / norms[:, None]).max(axis=0)
    sides = abs(np.where(np.isfinite(limits), limits, 0.0)) / norms
    largest = max((weights * widths).max(), sides.max()) or 1.0
    return np.where(is_open, largest / np.where(weights > 0, weights, 1.0), widths)
