"""The integer points that satisfy linear inequalities, found by depth-first search.

Variables are assigned one at a time. After each assignment, bound propagation narrows
the ranges of the others: if the row a·x <= b has the slack s = b - min a·x over the
current ranges, then variable j can be at most s / |a_j| from the end of its range that
minimises a_j x_j. An empty range is a dead end, so most are found without being entered.
"""

cimport cython
from libc.math cimport fabs, floor, rint

from cqdds._core.base cimport Stream
from cqdds._core.inline.maths cimport clamp
from cqdds._core.inline.ranking cimport rank_by_key
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.schedule cimport FOUND, GAVE_UP, NONE_LEFT, GridStatus

import numpy as np

# Rounding one point gives up after this many dead ends, since it is done very often.
cdef Py_ssize_t ROUNDING_DEAD_ENDS = 100
# Enumerating the next point gives up after this many.
cdef Py_ssize_t ENUMERATION_DEAD_ENDS = 1 << 19
# Propagation stops after this many passes over the rows. Without a limit, two rows could
# take turns to narrow a wide range by one unit.
cdef Py_ssize_t MOST_PASSES = 10
# The slack is enlarged by this fraction of the row's terms, so that rounding error never
# excludes an allowed point. Callers therefore check the points that they get.
cdef double SLACK_TOLERANCE = 1e-13
# Beyond this magnitude, doubles soon cannot tell neighbouring integers apart.
cdef double LARGEST_INTEGER = 1e15


@cython.final
cdef class Grid:
    def __init__(self, rows, limits, low, high, is_integer) -> None:
        self.count, self.dim = rows.shape
        self.rows, self.limits, self.is_integer = rows, limits, is_integer
        self.row_starts, self.row_entries = nonzeros_by_row(rows)
        self.column_starts, self.column_entries = nonzeros_by_row(rows.T)
        self.lows, self.highs = np.tile([[low], [high]], (1, self.dim + 1, 1))
        self.integers = np.count_nonzero(is_integer)
        self.is_stale = np.ones(self.count, np.uint8)
        self.order, self.spare = np.zeros((2, self.dim), np.intp)
        self.rounding_keys = np.zeros(self.dim)
        self.is_empty = not self.propagate(&self.lows[0, 0], &self.highs[0, 0])
        self.is_finite = np.abs([self.lows[0], self.highs[0]]).max() < LARGEST_INTEGER

    cdef bint step(self, double* x, Stream stream) noexcept nogil:
        """Move one integer of an allowed point by 1, and others as the rows demand."""
        cdef Py_ssize_t j, moved = <Py_ssize_t>(self.dim * stream.uniform())
        cdef double side = 1.0 if stream.uniform() < 0.5 else -1.0
        cdef double jitter
        if not self.lows[0, moved] <= x[moved] + side <= self.highs[0, moved]:
            side = -side
        if self.is_integer[moved]:
            x[moved] += side
        # Jitter of less than 1/2 randomises which of the other integers compensate.
        for j in range(self.dim):
            jitter = stream.uniform() - 0.5
            x[j] += jitter if self.is_integer[j] else 0.0
        return self.round(x, moved)

    cdef bint round(self, double* x, Py_ssize_t first) noexcept nogil:
        """Give the integers nearby values that the rows allow, or else return False.

        The variable `first` is rounded before the others, unless it is -1.
        """
        cdef Py_ssize_t j
        # Variables that are nearly whole are rounded first, and the others compensate.
        # Those at their lower limit come later, because they use the least of any
        # capacity. Real variables come last, and are not rounded.
        for j in range(self.dim):
            self.rounding_keys[j] = fabs(x[j] - rint(x[j])) if self.is_integer[j] else 2.0
            if x[j] < self.lows[0, j] + 0.5:
                self.rounding_keys[j] += 1.0
        if first >= 0 and self.is_integer[first]:
            self.rounding_keys[first] = -1.0
        rank_by_key(&self.order[0], self.dim, &self.rounding_keys[0], &self.spare[0])
        self.dead_ends_left = ROUNDING_DEAD_ENDS
        return not self.is_empty and self.round_from(0, x)

    cdef bint round_from(self, Py_ssize_t depth, double* x) noexcept nogil:
        """Try the values of one variable, nearest first, and recurse on the others."""
        if depth == self.dim or not self.is_integer[self.order[depth]]:
            return True
        cdef Py_ssize_t j = self.order[depth]
        cdef double low = self.lows[depth, j], high = self.highs[depth, j], value
        cdef double below = floor(clamp(x[j], low, high)), above = below + 1.0
        cdef bint is_below_nearer
        while self.dead_ends_left > 0 and (below >= low or above <= high):
            is_below_nearer = below >= low and x[j] - below <= above - x[j]
            if above > high or is_below_nearer:
                value = below
                below -= 1.0
            else:
                value = above
                above += 1.0
            if self.assign(depth, j, value) and self.round_from(depth + 1, x):
                x[j] = value
                return True
            self.dead_ends_left -= 1
        return False

    cdef GridStatus advance(self, double* x) noexcept nogil:
        """Move x to the first allowed point that is not lexicographically before it."""
        self.dead_ends_left = ENUMERATION_DEAD_ENDS
        if self.is_empty:
            return NONE_LEFT
        return self.advance_from(0, x) if self.is_finite else GAVE_UP

    cdef GridStatus advance_from(self, Py_ssize_t j, double* x) noexcept nogil:
        """The same, with the variables before j held at their values."""
        cdef GridStatus status
        if j == self.dim:
            return FOUND
        if x[j] < self.lows[j, j]:
            self.set_and_reset_later(x, j, self.lows[j, j])
        while x[j] <= self.highs[j, j]:
            if self.dead_ends_left <= 0:
                return GAVE_UP
            if self.assign(j, j, x[j]):
                status = self.advance_from(j + 1, x)
                if status != NONE_LEFT:
                    return status
            self.dead_ends_left -= 1
            self.set_and_reset_later(x, j, x[j] + 1.0)
        return NONE_LEFT

    cdef void set_and_reset_later(
        self, double* x, Py_ssize_t j, double value
    ) noexcept nogil:
        """Set x[j], and return the later variables to their lower limits."""
        copy_row(x + j, &self.lows[0, j], self.dim - j)
        x[j] = value

    cdef bint assign(self, Py_ssize_t depth, Py_ssize_t j, double value) noexcept nogil:
        """Fix variable j and write the next depth's ranges. False if one is empty."""
        cdef double* low = &self.lows[depth + 1, 0]
        cdef double* high = &self.highs[depth + 1, 0]
        copy_row(low, &self.lows[depth, 0], self.dim)
        copy_row(high, &self.highs[depth, 0], self.dim)
        if low[j] == high[j]:
            return True
        low[j] = high[j] = value
        self.mark_rows_stale(j)
        return self.propagate(low, high)

    cdef void mark_rows_stale(self, Py_ssize_t j) noexcept nogil:
        """Mark the rows that involve variable j, whose range has changed."""
        cdef Py_ssize_t entry
        for entry in range(self.column_starts[j], self.column_starts[j + 1]):
            self.is_stale[self.column_entries[entry]] = True

    cdef bint propagate(self, double* low, double* high) noexcept nogil:
        """Narrow the ranges by each stale row. Return False if one cannot be met.

        The extra pass only clears the marks, so that the next call starts without any.
        """
        cdef bint is_possible = True, has_propagated
        cdef Py_ssize_t i, passes
        for passes in range(MOST_PASSES + 1):
            has_propagated = False
            for i in range(self.count):
                if self.is_stale[i] and is_possible and passes < MOST_PASSES:
                    is_possible = self.propagate_row(i, low, high)
                    has_propagated = True
                self.is_stale[i] = False
            if not has_propagated:
                break
        return is_possible

    cdef bint propagate_row(self, Py_ssize_t i, double* low, double* high) noexcept nogil:
        """Narrow the ranges by row i. Return False if its slack is negative."""
        cdef double slack = self.limits[i] + SLACK_TOLERANCE * fabs(self.limits[i])
        cdef double slope, least_term, extent
        cdef Py_ssize_t entry, j
        for entry in range(self.row_starts[i], self.row_starts[i + 1]):
            j = self.row_entries[entry]
            slope = self.rows[i, j]
            least_term = slope * (low[j] if slope > 0 else high[j])
            slack += SLACK_TOLERANCE * fabs(least_term) - least_term
        if slack < 0:
            return False
        for entry in range(self.row_starts[i], self.row_starts[i + 1]):
            j = self.row_entries[entry]
            slope = self.rows[i, j]
            if fabs(slope) * (high[j] - low[j]) <= slack:
                continue
            extent = slack / fabs(slope)
            if self.is_integer[j]:
                extent = floor(extent)
            if slope > 0:
                high[j] = low[j] + extent
            else:
                low[j] = high[j] - extent
            self.mark_rows_stale(j)
        return True


def nonzeros_by_row(matrix) -> tuple:
    """The index arrays of the compressed sparse row form: row starts, and columns."""
    rows, columns = matrix.nonzero()
    return rows.searchsorted(np.arange(len(matrix) + 1)), columns.copy()
