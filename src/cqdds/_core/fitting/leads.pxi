"""The descents that wait to begin."""

cimport cython

from cqdds._core.schedule cimport Launch, Search
from cqdds._core.base cimport State
from cqdds._core.fitting cimport FROM_START, ORIGINS, TWIN, Twins
from cqdds._core.inline.rows cimport copy_row

cdef enum:
    MOST_LEADS = 16


@cython.final
cdef class Leads:
    def __init__(self, State state, Twins twins) -> None:
        self.twins, self.dim = twins, twins.dim
        self.points = state.reals("leads.points", (MOST_LEADS, self.dim))
        self.origins = state.index_row("leads.origins", MOST_LEADS, ORIGINS)
        state.count("leads.count", &self.count, 0, 0, MOST_LEADS)

    cdef void add(self, const double* x, Py_ssize_t origin) noexcept nogil:
        if self.count < MOST_LEADS:
            copy_row(&self.points[self.count, 0], x, self.dim)
            self.origins[self.count] = origin
            self.count += 1

    cdef void launch(self, Search search, Launch* launch) noexcept nogil:
        """The latest goes first."""
        cdef Py_ssize_t room = search.starts.shape[0]
        self.count -= 1
        cdef const double* x = &self.points[self.count, 0]
        search.label = self.origins[self.count]
        copy_row(&search.starts[0, 0], x, self.dim)
        launch.starts, launch.is_guess = 1, search.label == FROM_START
        if search.label == TWIN:
            launch.starts = min(room, self.twins.write(&search.starts[0, 0], room)) or 1
