"""The registry of everything that changes during a run.

Each part of the core creates its mutable fields through one `State`, under a name. A
checkpoint reads them all with `fields` and restores them with `assign`, so every method
resumes exactly without any code of its own. A field that serves as an index is registered
with its range, so that no file can make the core read or write outside an array.

    Storage              Saved                     Not saved
    one number           real, count
    a row of doubles     row                       scratch
    a row of indices     index_row, indices        index_scratch
    any shape            reals, adopt, place       matrix
"""

cimport cython
from cpython.buffer cimport PyBUF_WRITE
from cpython.memoryview cimport PyMemoryView_FromMemory

from cqdds._core.inline.rows cimport padded

import numpy as np

# Leaves room to double a restored count, or add to it, without overflow.
cdef Py_ssize_t LARGEST_COUNT = 1ULL << (8 * sizeof(Py_ssize_t) - 4)
# NumPy's objects are looked up once, since a short run allocates many rows.
cdef object ndarray = np.ndarray, zeros = np.zeros
cdef object REAL = np.dtype(float)
cdef object INDEX = np.dtype(np.intp)

cdef extern from *:
    # The number of doubles in a page. A checked build sets it to 0, which gives each row
    # its own allocation, so that a sanitiser detects overruns.
    const Py_ssize_t PAGE_LENGTH "CQDDS_PAGE_LENGTH"


@cython.final
cdef class Pages:
    """An arena allocator for rows, far cheaper than a NumPy array for each."""

    cdef Py_ssize_t cut(self, Py_ssize_t length) except -1:
        """Allocate `length` doubles, and return their offset in the current page.

        Each row is aligned to a cache line of eight doubles, for vector instructions.
        """
        if padded(length) >= self.reals_left:
            self.reals = self.page = zeros(max(PAGE_LENGTH, padded(length)) + 8)
            self.reals_left = self.reals.shape[0]
            self.reals_left -= <size_t>&self.reals[0] // sizeof(double) % 8
        self.reals_left -= padded(length)
        self.total += length
        return self.reals_left


@cython.final
cdef class HeldError:
    """An exception raised during a step, deferred until the state is consistent."""

    cdef void hold(self, error) noexcept:
        """Keep the exception, unless an earlier one is already kept."""
        if not self.is_set:
            self.error, self.is_set = error, True

    def release(self) -> None:
        """Raise the deferred exception, if there is one."""
        if self.is_set:
            error, self.error, self.is_set = self.error, None, False
            raise error


cdef class State:
    def __init__(self, seed_words, bint may_be_saved) -> None:
        """Unless `may_be_saved`, no field is registered, which speeds up the set-up."""
        self.seed_words, self.may_be_saved = seed_words, may_be_saved
        self.arrays, self.places, self.prefix = {}, {}, ""
        self.pages, self.held = Pages.__new__(Pages), HeldError.__new__(HeldError)

    cdef State within(self, str prefix):
        """Return a view of this registry that puts `prefix` before each name."""
        if not self.may_be_saved:
            return self
        cdef State part = State.__new__(State)
        part.arrays, part.places, part.pages = self.arrays, self.places, self.pages
        part.may_be_saved, part.held = self.may_be_saved, self.held
        part.prefix = self.prefix + prefix
        return part

    cdef object reals(self, str name, object shape):
        """Return a new array of zeros, which is saved."""
        cdef Py_ssize_t first = self.pages.cut(size_of(shape))
        array = ndarray(shape, REAL, self.pages.page, first * sizeof(double))
        return self.adopt(name, array, None, None)

    cdef double[:, ::1] matrix(self, Py_ssize_t rows, Py_ssize_t columns):
        """Return a new matrix of zeros, which is not saved."""
        cdef Py_ssize_t first = self.pages.cut(rows * columns)
        return ndarray((rows, columns), REAL, self.pages.page, first * sizeof(double))

    cdef object indices(self, str name, Py_ssize_t length, Py_ssize_t limit):
        """Return a new array for indices below `limit`, which is saved."""
        return self.adopt(name, zeros(length, INDEX), 0, limit - 1)

    cdef object adopt(self, str name, object array, object low, object high):
        """Register and return an existing array. Its range may be (None, None)."""
        if self.may_be_saved:
            self.arrays[self.prefix + name] = (array, low, high)
        return array

    cdef int real(self, str name, double* field, double value) except -1:
        """Set a double to its initial value, and registry it."""
        field[0] = value
        return self.place(name, field, REAL, (), None, None)

    cdef int count(
        self, str name, Py_ssize_t* field, Py_ssize_t value, Py_ssize_t low=0,
        Py_ssize_t high=-1,
    ) except -1:
        """Initialise and registry an integer. A negative `high` means no upper limit."""
        field[0] = value
        if self.may_be_saved:
            self.place(name, field, INDEX, (), low, LARGEST_COUNT if high < 0 else high)
        return 0

    cdef double[::1] scratch(self, Py_ssize_t length):
        """Return a new row of zeros, which is not saved."""
        cdef Py_ssize_t first = self.pages.cut(length)
        return self.pages.reals[first:first + length]

    cdef Py_ssize_t[::1] index_scratch(self, Py_ssize_t length):
        """Return a new row for indices, which is not saved."""
        cdef Pages pages = self.pages
        if length >= pages.indices_left:
            pages.indices_left = max(PAGE_LENGTH // 8, length)
            pages.indices = zeros(pages.indices_left, INDEX)
        pages.indices_left -= length
        return pages.indices[pages.indices_left:pages.indices_left + length]

    cdef double[::1] row(self, str name, Py_ssize_t length, Py_ssize_t spare=0):
        """Return a new, saved row of zeros. It is cheaper to create than `reals`.

        The row has `spare` further elements at its end, which are not saved.
        """
        cdef double[::1] cut = self.scratch(length + spare)
        self.place(name, &cut[0], REAL, length, None, None)
        return cut

    cdef Py_ssize_t[::1] index_row(self, str name, Py_ssize_t length, Py_ssize_t limit):
        """Return a new row for indices below `limit`, which is saved."""
        cdef Py_ssize_t[::1] cut = self.index_scratch(length)
        self.place(name, &cut[0], INDEX, length, 0, limit - 1)
        return cut

    cdef int place(
        self, str name, void* address, object dtype, object shape, object low, object high
    ) except -1:
        """Register memory by its address. Its owner must outlive the registry's use."""
        if self.may_be_saved:
            self.places[self.prefix + name] = (<size_t>address, dtype, shape, low, high)
        return 0

    def forget(self, str prefix) -> None:
        """Unregister the fields of a part whose construction failed."""
        for registry in self.arrays, self.places:
            for name in [name for name in registry if name.startswith(prefix)]:
                del registry[name]

    def fields(self) -> dict:
        """Return (array, low, high) for each field, by name. The arrays may be copies."""
        if not self.may_be_saved:
            raise RuntimeError("this run was not made to be saved")
        fields = dict(self.arrays)
        for name, (address, dtype, shape, low, high) in self.places.items():
            fields[name] = (view_of(address, dtype, shape).copy(), low, high)
        return fields

    def assign(self, values: dict) -> None:
        """Overwrite every field with values already checked against `fields`."""
        for name, (array, _, _) in self.arrays.items():
            array[...] = values[name]
        for name, (address, dtype, shape, _, _) in self.places.items():
            view_of(address, dtype, shape)[...] = values[name]


cdef Py_ssize_t size_of(object shape) except -1:
    cdef Py_ssize_t size = 1
    for length in shape if type(shape) is tuple else (shape,):
        size *= length
    return size


cdef object view_of(size_t address, object dtype, object shape):
    cdef Py_ssize_t size = dtype.itemsize * size_of(shape)
    memory = PyMemoryView_FromMemory(<char*>address, size, PyBUF_WRITE)
    return ndarray(shape, dtype, memory)
