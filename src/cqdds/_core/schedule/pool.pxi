"""A run's search objects. Each is created when first needed, and is then reused.

Creating one needs the GIL and takes longer than many evaluations of a cheap cost. Rows of
the policy's table that name the same class share their objects.
"""

cimport cython
from cpython.ref cimport PyObject

from cqdds._core.base cimport State
from cqdds._core.schedule cimport MOST_SEARCHES, Context

# No further searches are created once they hold this many numbers (400 MB).
cdef Py_ssize_t MOST_SEARCH_CELLS = 50_000_000


@cython.final
cdef class SearchPool:
    cdef State state
    cdef Context context
    cdef tuple classes                # the class that each row of the table names
    # A row's kind is the index of the first row that names the same class.
    cdef Py_ssize_t[::1] kind_of_row
    cdef list searches, kinds         # each search, and its kind
    cdef Py_ssize_t cells             # the numbers that the searches hold

    # The same two lists, for code that runs without the GIL.
    cdef PyObject* slots[MOST_SEARCHES]
    cdef Py_ssize_t kind_of_slot[MOST_SEARCHES]
    cdef Py_ssize_t count

    def __init__(self, State state, Context context, tuple table) -> None:
        cdef Py_ssize_t row
        self.state, self.context = state, context
        self.classes = tuple([entry.kind for entry in table])
        self.searches, self.kinds = [], []
        self.kind_of_row = state.index_scratch(len(table))
        for row in range(len(table)):
            self.kind_of_row[row] = self.classes.index(self.classes[row])

    cdef bint create(self, Py_ssize_t row) except -1:
        """Add a search for a row of the table, or return False if there is no room."""
        cdef Py_ssize_t kind = self.kind_of_row[row]
        cdef Py_ssize_t cells_before = self.state.pages.total
        # A policy may keep one search for its result, so two of a kind must fit.
        cdef bint is_too_large = (
            self.cells > MOST_SEARCH_CELLS and self.kinds.count(kind) > 1
        )
        if self.count == MOST_SEARCHES or is_too_large:
            return False
        state = self.state.within(f"search{self.count}.")
        search = self.classes[row](state, self.context)
        self.cells += self.state.pages.total - cells_before
        self.searches.append(search)
        self.kinds.append(kind)
        self.slots[self.count] = <PyObject*>search
        self.kind_of_slot[self.count] = kind
        self.count += 1
        return True

    cdef bint create_in_loop(self, Py_ssize_t row) noexcept:
        """`create` for the compiled loop, which holds any error until the step is over.

        It tries twice, so that an interruption by Ctrl-C does not change the run.
        """
        for _ in range(2):
            try:
                return self.create(row)
            except BaseException as error:
                self.state.held.hold(error)
                self.state.forget(f"search{self.count}.")
        return False
