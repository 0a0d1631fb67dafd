"""The register of everything that changes during a run.

Each part of the engine creates its fields through one `State`, which can then
save and restore them all. Whatever serves as an index is given its limits here,
so that no file can make the engine reach outside an array.
"""

import numpy as np

# Leaves room to double a restored count, or add to it, without overflow.
cdef Py_ssize_t LARGEST_COUNT = 1ULL << (8 * sizeof(Py_ssize_t) - 4)


cdef class State:
    def __init__(self) -> None:
        self.arrays = {}
        self.scalars = {}
        self.prefix = ""

    cdef State within(self, str prefix):
        """The same register, for one of several parts whose fields have equal names."""
        cdef State part = State.__new__(State)
        part.arrays, part.scalars, part.prefix = self.arrays, self.scalars, prefix
        return part

    cdef object reals(self, str name, object shape):
        """A new array of zeros."""
        return self.adopt(name, np.zeros(shape), None, None)

    cdef object indices(self, str name, Py_ssize_t length, Py_ssize_t limit):
        """A new array of indices below `limit`."""
        return self.adopt(name, np.zeros(length, np.intp), 0, limit - 1)

    cdef object adopt(self, str name, object array, object low, object high):
        self.arrays[self.prefix + name] = (array, low, high)
        return array

    cdef int real(self, str name, double* field, double value) except -1:
        """Set and register a field, whose owner must outlive this register's use."""
        field[0] = value
        self.scalars[self.prefix + name] = (<size_t>field, False, None, None)
        return 0

    cdef int count(
        self, str name, Py_ssize_t* field, Py_ssize_t value, Py_ssize_t low=0,
        Py_ssize_t high=-1,
    ) except -1:
        field[0] = value
        self.scalars[self.prefix + name] = (
            <size_t>field, True, low, LARGEST_COUNT if high < 0 else high
        )
        return 0

    def fields(self) -> dict:
        """Each field as (array, low, high). Scalars are copies; arrays are not."""
        cdef size_t address
        fields = dict(self.arrays)
        for name, (address, is_count, low, high) in self.scalars.items():
            if is_count:
                value = np.array((<Py_ssize_t*>address)[0], np.intp)
            else:
                value = np.array((<double*>address)[0])
            fields[name] = (value, low, high)
        return fields

    def assign(self, values: dict) -> None:
        """Overwrite every field with values already checked against `fields`."""
        cdef size_t address
        for name, (array, _, _) in self.arrays.items():
            array[...] = values[name]
        for name, (address, is_count, _, _) in self.scalars.items():
            if is_count:
                (<Py_ssize_t*>address)[0] = values[name].item()
            else:
                (<double*>address)[0] = values[name].item()
