cdef class State:
    cdef dict arrays   # name -> (array, least value, greatest value)
    cdef dict scalars  # name -> (address, is a count, least value, greatest value)
    cdef str prefix

    cdef State within(self, str prefix)
    cdef object reals(self, str name, object shape)
    cdef object indices(self, str name, Py_ssize_t length, Py_ssize_t limit)
    cdef object adopt(self, str name, object array, object low, object high)
    cdef int real(self, str name, double* field, double value) except -1
    cdef int count(
        self, str name, Py_ssize_t* field, Py_ssize_t value, Py_ssize_t low=*,
        Py_ssize_t high=*,
    ) except -1
