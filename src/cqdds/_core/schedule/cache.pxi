"""A cache of the results of a problem with integers, so that no point is evaluated twice.

Rounding makes searches propose the same point again and again. The cache is a hash table
with open addressing, keyed by a 64-bit hash of the point. If all variables are integers,
it also enumerates the allowed points in lexicographic order, to supply one that has not
been evaluated, or to show that none is left.
"""

cimport cython
from libc.math cimport NAN
from libc.stdint cimport uint64_t

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport bits_of
from cqdds._core.inline.rows cimport copy_row
from cqdds._core.schedule cimport FOUND, GAVE_UP, NONE_LEFT, Domain, Grid, GridStatus

import numpy as np

# The table's first size. It doubles whenever it is half full.
cdef Py_ssize_t FIRST_SLOTS = 256
# Once the table would exceed this many numbers (64 MB), further points are not cached.
cdef Py_ssize_t MOST_CACHE_CELLS = 1 << 23

cdef enum:
    # The columns of an entry. The cost is NaN while the point is being evaluated.
    CACHED_COST = 0
    CACHED_VIOLATION = 1
    CACHED_CONSTRAINTS = 2


@cython.final
cdef class EvaluationCache:
    cdef State state
    cdef Domain domain
    cdef uint64_t[::1] keys      # 0 marks an empty slot
    cdef double[:, ::1] entries
    cdef Py_ssize_t columns
    cdef Py_ssize_t count        # the slots in use
    cdef Py_ssize_t awaited      # those whose points are being evaluated

    cdef Grid grid               # None if the allowed points cannot be enumerated
    cdef double[::1] cursor      # all allowed points before this one are in the table
    cdef GridStatus enumeration  # how the last move of the cursor ended

    def __init__(self, State state, Domain domain, Py_ssize_t constraints) -> None:
        self.state, self.domain = state, domain
        self.columns = CACHED_CONSTRAINTS + constraints
        state.count("cache.count", &self.count, 0)
        state.count("cache.awaited", &self.awaited, 0)
        self.grid = None if domain.has_reals else grid_of(domain)
        self.cursor = state.row("cache.cursor", domain.dim)
        status = GAVE_UP
        if self.grid is not None:
            copy_row(&self.cursor[0], &domain.low[0], domain.dim)
            status = self.grid.advance(&self.cursor[0])
        state.count("cache.enumeration", &self.enumeration, status, FOUND, GAVE_UP)
        self.resize(FIRST_SLOTS)

    def resize(self, Py_ssize_t slots) -> None:
        """Replace the table with an empty one."""
        is_too_large = slots > FIRST_SLOTS and slots > MOST_CACHE_CELLS // self.columns
        is_power_of_two = slots & (slots - 1) == 0
        if slots < FIRST_SLOTS or not is_power_of_two or is_too_large:
            raise ValueError(f"a table cannot have {slots} slots")
        keys, entries = np.zeros(slots, np.uint64), np.zeros((slots, self.columns))
        self.keys = self.state.adopt("cache.keys", keys, None, None)
        self.entries = self.state.adopt("cache.entries", entries, None, None)

    cdef uint64_t key_of(self, const double* x) noexcept nogil:
        """A nonzero hash of x. Each number is mixed in by SplitMix64's finaliser."""
        cdef uint64_t key = 0
        cdef Py_ssize_t j
        for j in range(self.domain.dim):
            # Adding zero turns -0.0 into 0.0.
            key = (key + 0x9E3779B97F4A7C15ULL) ^ bits_of(x[j] + 0.0)
            key = (key ^ (key >> 30)) * 0xBF58476D1CE4E5B9ULL
            key = (key ^ (key >> 27)) * 0x94D049BB133111EBULL
            key ^= key >> 31
        return key if key != 0 else 1

    cdef Py_ssize_t slot_of(self, uint64_t key) noexcept nogil:
        """The slot that holds the key, or else the empty one where it belongs."""
        cdef Py_ssize_t mask = self.keys.shape[0] - 1, slot = key & mask, _
        for _ in range(mask):
            if self.keys[slot] == key or self.keys[slot] == 0:
                break
            slot = (slot + 1) & mask
        return slot

    cdef double* find(self, uint64_t key) noexcept nogil:
        """A point's entry, or NULL."""
        cdef Py_ssize_t slot = self.slot_of(key)
        return &self.entries[slot, 0] if self.keys[slot] == key else NULL

    cdef bint holds(self, const double* x) noexcept nogil:
        return self.find(self.key_of(x)) != NULL

    cdef double* add(self, uint64_t key) noexcept nogil:
        """A point's entry, marked as awaited if it is new. NULL if the table is full."""
        cdef double* entry = self.find(key)
        if entry != NULL:
            return entry
        if 2 * self.count >= self.keys.shape[0]:
            if 2 * self.keys.shape[0] * self.columns > MOST_CACHE_CELLS:
                self.enumeration = GAVE_UP
                return NULL
            with gil:
                if not self.grow():
                    return NULL
        cdef Py_ssize_t slot = self.slot_of(key)
        self.keys[slot] = key
        self.entries[slot, CACHED_COST] = NAN
        self.count += 1
        self.awaited += 1
        return &self.entries[slot, 0]

    cdef bint store(
        self, uint64_t key, double cost, double violation, const double* constraints
    ) noexcept nogil:
        """Enter a point's result. Return False if the table is full."""
        cdef double* entry = self.add(key)
        if entry == NULL:
            return False
        if is_awaited(entry) and self.awaited > 0:
            self.awaited -= 1
        entry[CACHED_COST], entry[CACHED_VIOLATION] = cost, violation
        copy_row(
            entry + CACHED_CONSTRAINTS, constraints, self.columns - CACHED_CONSTRAINTS
        )
        return True

    cdef bint grow(self) noexcept:
        """Double the table. If memory runs out, hold the error and return False."""
        cdef uint64_t[::1] keys = self.keys
        cdef double[:, ::1] entries = self.entries
        cdef Py_ssize_t old, slot
        try:
            self.resize(2 * keys.shape[0])
        except MemoryError as error:
            self.state.held.hold(error)
            return False
        for old in range(keys.shape[0]):
            if keys[old] != 0:
                slot = self.slot_of(keys[old])
                self.keys[slot] = keys[old]
                copy_row(&self.entries[slot, 0], &entries[old, 0], self.columns)
        return True

    cdef const double* unseen(self) noexcept nogil:
        """The first allowed point not in the table. If NULL, `enumeration` says why."""
        cdef double* x = &self.cursor[0]
        while self.enumeration == FOUND and self.grid is not None:
            if not self.holds(x) and (
                self.domain.polytope is None or self.domain.polytope.excess(x) == 0
            ):
                return x
            x[self.domain.dim - 1] += 1.0
            self.enumeration = self.grid.advance(x)
        return NULL

    cdef bint is_exhausted(self) noexcept nogil:
        """Whether every allowed point is in the table."""
        return self.unseen() == NULL and self.enumeration == NONE_LEFT


cdef inline bint is_awaited(const double* entry) noexcept nogil:
    return entry[CACHED_COST] != entry[CACHED_COST]


cdef Grid grid_of(Domain domain):
    """The grid of an all-integer domain, or None if it is plainly too large to cache."""
    if domain.polytope is not None:
        return domain.polytope.grid
    low, high = np.asarray(domain.low), np.asarray(domain.high)
    if np.log2(high - low + 1).sum() > np.log2(MOST_CACHE_CELLS):
        return None
    return Grid(np.empty((0, domain.dim)), np.empty(0), low, high, domain.is_integer)
