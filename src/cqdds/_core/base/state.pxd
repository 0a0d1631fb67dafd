cimport cython


@cython.final
cdef class Pages:
    cdef double[::1] reals  # the latest page of each kind, which is cut from its end
    cdef Py_ssize_t[::1] indices
    cdef Py_ssize_t reals_left, indices_left


cdef class State:
    cdef dict arrays  # name -> (array, least value, greatest value)
    cdef dict places  # name -> (address, dtype, shape, least value, greatest value)
    cdef Pages pages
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

    cdef double[::1] scratch(self, Py_ssize_t length)
    cdef Py_ssize_t[::1] index_scratch(self, Py_ssize_t length)
    cdef double[::1] row(self, str name, Py_ssize_t length, Py_ssize_t spare=*)
    cdef Py_ssize_t[::1] index_row(self, str name, Py_ssize_t length, Py_ssize_t limit)
    cdef int place(
        self, str name, void* address, object dtype, object shape, object low, object high
    ) except -1
