"""Fast copies between rows of doubles and Python objects."""

cimport numpy as cnp
from cpython.float cimport PyFloat_AS_DOUBLE, PyFloat_Check

from cqdds._core.inline.rows cimport copy_row

cnp.import_array()


cdef inline bint is_list(object value) noexcept:
    """Whether the value is exactly a list or a tuple."""
    return type(value) is list or type(value) is tuple


cdef object copied(const double* row, Py_ssize_t length):
    """Return a new NumPy array with a copy of the row."""
    cdef cnp.npy_intp shape = length
    array = cnp.PyArray_SimpleNew(1, &shape, cnp.NPY_DOUBLE)
    copy_row(<double*>cnp.PyArray_DATA(array), row, length)
    return array


cdef bint try_copy(object given, double* values, Py_ssize_t size) except -1:
    """Copy `size` values from a Python object, and return whether that was possible.

    Only a contiguous array of doubles, a float, or a list or tuple of floats is accepted.
    """
    cdef Py_ssize_t i
    if type(given) is cnp.ndarray:
        if not (
            cnp.PyArray_ISCARRAY_RO(given)
            and cnp.PyArray_TYPE(given) == cnp.NPY_DOUBLE
            and cnp.PyArray_NDIM(given) == 1
            and cnp.PyArray_DIM(given, 0) == size
        ):
            return False
        copy_row(values, <double*>cnp.PyArray_DATA(given), size)
        return True
    if PyFloat_Check(given) and size == 1:
        values[0] = PyFloat_AS_DOUBLE(given)
        return True
    if not is_list(given) or len(given) != size:
        return False
    for i in range(size):
        item = given[i]
        if not PyFloat_Check(item):
            return False
        values[i] = PyFloat_AS_DOUBLE(item)
    return True
