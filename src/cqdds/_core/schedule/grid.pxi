"""The points of whole numbers that meet linear rows, by depth-first search.

Each choice of a value narrows the ranges of the other variables (bound propagation), so
most dead ends are never entered.
"""

cimport cython
from libc.math cimport fabs, floor, rint

from cqdds._core.schedule cimport FOUND, GAVE_UP, NONE_LEFT, Finding
from cqdds._core.base cimport Stream
from cqdds._core.inline.maths cimport clamp
from cqdds._core.inline.ranking cimport rank_by_key
from cqdds._core.inline.rows cimport copy_row

import numpy as np

# The dead ends after which a search gives up: to round one point, and to find the next.
cdef Py_ssize_t ROUNDING_PATIENCE = 100
cdef Py_ssize_t LISTING_PATIENCE = 1 << 19
# Two rows can narrow a wide range by turns, one step at a time.
cdef Py_ssize_t MOST_PASSES = 10
# Relative to a row's terms. It errs towards keeping a point, so callers check each.
cdef double LENIENCE = 1e-13
# Beyond this, doubles soon cannot tell neighbouring integers apart.
cdef double LARGEST_INTEGER = 1e15


@cython.final
cdef class Grid:
    def __init__(self, rows, limits, low, high, is_integer) -> None:
        self.count, self.dim = rows.shape
        self.rows, self.limits, self.is_integer = rows, limits, is_integer
        self.row_starts, self.row_entries = nonzeros_by_row(rows)
        self.column_starts, self.column_entries = nonzeros_by_row(rows.T)
        self.lows, self.highs = np.tile([[low], [high]], (1, self.dim + 1, 1))
        self.is_stale = np.ones(self.count, np.uint8)
        self.order, self.spare = np.zeros((2, self.dim), np.intp)
        self.doubts = np.zeros(self.dim)
        self.is_empty = not self.narrow(&self.lows[0, 0], &self.highs[0, 0])
        self.is_finite = np.abs([self.lows[0], self.highs[0]]).max() < LARGEST_INTEGER

    cdef bint step(self, double* x, Stream stream) noexcept nogil:
        """Move one integer of an allowed point by 1, and others as the rows demand."""
        cdef Py_ssize_t j, moved = <Py_ssize_t>(self.dim * stream.uniform())
        cdef double side = 1.0 if stream.uniform() < 0.5 else -1.0
        if not self.lows[0, moved] <= x[moved] + side <= self.highs[0, moved]:
            side = -side
        x[moved] += side * self.is_integer[moved]
        # Chance decides which of the others make up for it.
        for j in range(self.dim):
            x[j] += self.is_integer[j] * (stream.uniform() - 0.5)
        return self.round(x, moved)

    cdef bint round(self, double* x, Py_ssize_t first) noexcept nogil:
        """Give the integers values near their own that the rows allow, if it can.

        The variable `first`, unless that is -1, has the first choice.
        """
        cdef Py_ssize_t j
        # Those that round to their lower limit use up least, and so choose last. Within
        # each kind, the nearest to whole choose first, and the rest make up.
        for j in range(self.dim):
            self.doubts[j] = fabs(x[j] - rint(x[j])) if self.is_integer[j] else 2.0
            self.doubts[j] += x[j] < self.lows[0, j] + 0.5
        if first >= 0 and self.is_integer[first]:
            self.doubts[first] = -1.0
        rank_by_key(&self.order[0], self.dim, &self.doubts[0], &self.spare[0])
        self.patience = ROUNDING_PATIENCE
        return not self.is_empty and self.round_from(0, x)

    cdef bint round_from(self, Py_ssize_t depth, double* x) noexcept nogil:
        if depth == self.dim or not self.is_integer[self.order[depth]]:
            return True
        cdef Py_ssize_t j = self.order[depth]
        cdef double low = self.lows[depth, j], high = self.highs[depth, j], value
        cdef double below = floor(clamp(x[j], low, high)), above = below + 1.0
        while self.patience > 0 and (below >= low or above <= high):
            if above > high or below >= low and x[j] - below <= above - x[j]:
                value, below = below, below - 1.0
            else:
                value, above = above, above + 1.0
            if self.choose(depth, j, value) and self.round_from(depth + 1, x):
                x[j] = value
                return True
            self.patience -= 1
        return False

    cdef Finding advance(self, double* x) noexcept nogil:
        """Move x to the first allowed point that is not before it in dictionary order."""
        self.patience = LISTING_PATIENCE
        if self.is_empty:
            return NONE_LEFT
        return self.advance_from(0, x) if self.is_finite else GAVE_UP

    cdef Finding advance_from(self, Py_ssize_t j, double* x) noexcept nogil:
        cdef Finding finding
        if j == self.dim:
            return FOUND
        if x[j] < self.lows[j, j]:
            self.turn_to(x, j, self.lows[j, j])
        while x[j] <= self.highs[j, j]:
            if self.patience <= 0:
                return GAVE_UP
            if self.choose(j, j, x[j]):
                finding = self.advance_from(j + 1, x)
                if finding != NONE_LEFT:
                    return finding
            self.patience -= 1
            self.turn_to(x, j, x[j] + 1.0)
        return NONE_LEFT

    cdef void turn_to(self, double* x, Py_ssize_t j, double value) noexcept nogil:
        """As on an odometer, the later variables start again."""
        copy_row(x + j, &self.lows[0, j], self.dim - j)
        x[j] = value

    cdef bint choose(self, Py_ssize_t depth, Py_ssize_t j, double value) noexcept nogil:
        """Write the next depth's ranges. Return False if one of them is empty."""
        cdef double* low = &self.lows[depth + 1, 0]
        cdef double* high = &self.highs[depth + 1, 0]
        copy_row(low, &self.lows[depth, 0], self.dim)
        copy_row(high, &self.highs[depth, 0], self.dim)
        if low[j] == high[j]:
            return True
        low[j] = high[j] = value
        self.touch(j)
        return self.narrow(low, high)

    cdef void touch(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t entry
        for entry in range(self.column_starts[j], self.column_starts[j + 1]):
            self.is_stale[self.column_entries[entry]] = True

    cdef bint narrow(self, double* low, double* high) noexcept nogil:
        """Apply each row whose variables' ranges have changed. No row stays stale."""
        cdef bint is_possible = True, has_applied
        cdef Py_ssize_t i, passes
        for passes in range(MOST_PASSES + 1):
            has_applied = False
            for i in range(self.count):
                if self.is_stale[i] and is_possible and passes < MOST_PASSES:
                    is_possible, has_applied = self.apply(i, low, high), True
                self.is_stale[i] = False
            if not has_applied:
                break
        return is_possible

    cdef bint apply(self, Py_ssize_t i, double* low, double* high) noexcept nogil:
        """No variable may use more of a row's slack than all the others can leave."""
        cdef double slack = self.limits[i] + LENIENCE * fabs(self.limits[i])
        cdef double slope, term, reach
        cdef Py_ssize_t entry, j
        for entry in range(self.row_starts[i], self.row_starts[i + 1]):
            j = self.row_entries[entry]
            slope = self.rows[i, j]
            term = slope * (low[j] if slope > 0 else high[j])
            slack += LENIENCE * fabs(term) - term
        if slack < 0:
            return False
        for entry in range(self.row_starts[i], self.row_starts[i + 1]):
            j = self.row_entries[entry]
            slope = self.rows[i, j]
            if fabs(slope) * (high[j] - low[j]) <= slack:
                continue
            reach = slack / fabs(slope)
            reach = floor(reach) if self.is_integer[j] else reach
            if slope > 0:
                high[j] = low[j] + reach
            else:
                low[j] = high[j] - reach
            self.touch(j)
        return True


def nonzeros_by_row(matrix) -> tuple:
    """Where each row's entries start, and their columns."""
    rows, columns = matrix.nonzero()
    return rows.searchsorted(np.arange(len(matrix) + 1)), columns.copy()
