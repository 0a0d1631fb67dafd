"""The searches that a run has made: each when first needed, and then used again."""

cimport cython
from cpython.ref cimport PyObject

from cqdds._core.schedule cimport MOST_SEARCHES, Context
from cqdds._core.base cimport State

# They may hold this many numbers between them, which is 400 MB.
cdef Py_ssize_t MOST_SEARCH_CELLS = 50_000_000


@cython.final
cdef class Pool:
    def __init__(self, State state, Context context, tuple table) -> None:
        cdef Py_ssize_t row
        kinds = tuple([entry.kind for entry in table])
        self.state, self.context, self.kinds = state, context, kinds
        self.searches, self.rows = [], []
        self.kind_of_row = state.index_scratch(len(kinds))
        for row in range(len(kinds)):
            self.kind_of_row[row] = kinds.index(kinds[row])

    cdef bint make(self, Py_ssize_t row) except -1:
        cdef Py_ssize_t kind = self.kind_of_row[row], before = self.state.pages.total
        # A policy may keep one search of a kind, so there is always room for two.
        if self.count == MOST_SEARCHES or (
            self.cells > MOST_SEARCH_CELLS and self.rows.count(kind) > 1
        ):
            return False
        search = self.kinds[row](self.state.within(f"search{self.count}."), self.context)
        self.cells += self.state.pages.total - before
        self.searches.append(search)
        self.rows.append(kind)
        self.slots[self.count], self.kind_of[self.count] = <PyObject*>search, kind
        self.count += 1
        return True

    cdef bint make_in_loop(self, Py_ssize_t row) noexcept:
        """An error is held for later. After Ctrl-C the search is made all the same."""
        for _ in range(2):
            try:
                return self.make(row)
            except BaseException as error:
                self.state.held.hold(error)
                self.state.forget(f"search{self.count}.")
        return False
