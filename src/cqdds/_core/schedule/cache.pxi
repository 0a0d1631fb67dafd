"""The results so far of a problem with integers, so that no point is paid for twice."""

cimport cython
from libc.math cimport NAN
from libc.stdint cimport uint64_t

from cqdds._core.schedule cimport FOUND, GAVE_UP, NONE_LEFT, Domain, Grid
from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport bits_of
from cqdds._core.inline.rows cimport copy_row

import numpy as np

cdef Py_ssize_t FIRST_SLOTS = 256
# Past this many numbers, which is 64 MB, further points are not remembered.
cdef Py_ssize_t MOST_MEMO_CELLS = 1 << 23


@cython.final
cdef class EvaluationCache:
    def __init__(self, State state, Domain domain, Py_ssize_t constraints) -> None:
        self.state, self.domain, self.width = state, domain, 2 + constraints
        state.count("memo.count", &self.count, 0)
        state.count("memo.awaited", &self.awaited, 0)
        self.grid = None if domain.has_reals else grid_of(domain)
        self.cursor = state.row("memo.cursor", domain.dim)
        finding = GAVE_UP
        if self.grid is not None:
            copy_row(&self.cursor[0], &domain.low[0], domain.dim)
            finding = self.grid.advance(&self.cursor[0])
        state.count("memo.finding", &self.finding, finding, FOUND, GAVE_UP)
        self.resize(FIRST_SLOTS)

    def resize(self, Py_ssize_t slots) -> None:
        """Start an empty table."""
        too_large = slots > FIRST_SLOTS and slots > MOST_MEMO_CELLS // self.width
        if slots < FIRST_SLOTS or slots & (slots - 1) or too_large:
            raise ValueError(f"a table cannot have {slots} slots")
        keys, rows = np.zeros(slots, np.uint64), np.zeros((slots, self.width))
        self.keys = self.state.adopt("memo.keys", keys, None, None)
        self.rows = self.state.adopt("memo.rows", rows, None, None)

    cdef uint64_t key_of(self, const double* x) noexcept nogil:
        """Never 0. Each number is stirred in by the last step of SplitMix64."""
        cdef uint64_t key = 0
        cdef Py_ssize_t j
        for j in range(self.domain.dim):
            key = (key + 0x9E3779B97F4A7C15ULL) ^ bits_of(x[j] + 0.0)
            key = (key ^ (key >> 30)) * 0xBF58476D1CE4E5B9ULL
            key = (key ^ (key >> 27)) * 0x94D049BB133111EBULL
            key ^= key >> 31
        return key or 1

    cdef Py_ssize_t slot_of(self, uint64_t key) noexcept nogil:
        cdef Py_ssize_t last = self.keys.shape[0] - 1, slot = key & last, _
        for _ in range(last):
            if self.keys[slot] == key or self.keys[slot] == 0:
                break
            slot = (slot + 1) & last
        return slot

    cdef double* find(self, uint64_t key) noexcept nogil:
        cdef Py_ssize_t slot = self.slot_of(key)
        return &self.rows[slot, 0] if self.keys[slot] == key else NULL

    cdef double* add(self, uint64_t key) noexcept nogil:
        """The row of a point, which is awaited if it is new. NULL if there is no room."""
        cdef double* row = self.find(key)
        if row != NULL:
            return row
        if 2 * self.count >= self.keys.shape[0]:
            if 2 * self.keys.shape[0] * self.width > MOST_MEMO_CELLS:
                self.finding = GAVE_UP
                return NULL
            with gil:
                if not self.grow():
                    return NULL
        cdef Py_ssize_t slot = self.slot_of(key)
        self.keys[slot], self.rows[slot, 0] = key, NAN
        self.count += 1
        self.awaited += 1
        return &self.rows[slot, 0]

    cdef bint grow(self) noexcept:
        cdef uint64_t[::1] keys = self.keys
        cdef double[:, ::1] rows = self.rows
        cdef Py_ssize_t old, slot
        try:
            self.resize(2 * keys.shape[0])
        except MemoryError as error:
            self.state.held.hold(error)
            return False
        for old in range(keys.shape[0]):
            if keys[old]:
                slot = self.slot_of(keys[old])
                self.keys[slot] = keys[old]
                copy_row(&self.rows[slot, 0], &rows[old, 0], self.width)
        return True

    cdef const double* unseen(self) noexcept nogil:
        """The first point that is new and allowed. If NULL, `finding` says why."""
        cdef double* x = &self.cursor[0]
        while self.finding == FOUND and self.grid is not None:
            if self.find(self.key_of(x)) == NULL and (
                self.domain.polytope is None or self.domain.polytope.excess(x) == 0
            ):
                return x
            x[self.domain.dim - 1] += 1.0
            self.finding = self.grid.advance(x)
        return NULL

    cdef bint is_exhausted(self) noexcept nogil:
        return self.unseen() == NULL and self.finding == NONE_LEFT


cdef Grid grid_of(Domain domain):
    """None if it is plainly too large to be exhausted."""
    if domain.polytope is not None:
        return domain.polytope.grid
    low, high = np.asarray(domain.low), np.asarray(domain.high)
    if np.log2(high - low + 1).sum() > np.log2(MOST_MEMO_CELLS):
        return None
    return Grid(np.empty((0, domain.dim)), np.empty(0), low, high, domain.is_integer)
