"""The objectives that the driver calls point by point."""

cimport cython
cimport numpy as cnp
from cpython.float cimport PyFloat_AS_DOUBLE, PyFloat_Check
from cpython.pycapsule cimport (
    PyCapsule_GetContext,
    PyCapsule_GetName,
    PyCapsule_GetPointer,
)
from cpython.ref cimport PyObject
from libc.math cimport NAN

from ..base.rows cimport copy_row

import numpy as np

cnp.import_array()

cdef extern from "Python.h":
    Py_ssize_t Py_REFCNT(PyObject*)

ctypedef double (*NativeFunction)(int, double*, void*) noexcept nogil


cdef class Compiled:
    """An objective that needs no GIL. One instance serves one thread."""

    cdef double cost(self, const double* point) noexcept nogil:
        return NAN

    def cost_of(self, const double[::1] point) -> float:
        """One cost. It keeps the GIL, so threads may share the instance for this."""
        if point.shape[0] != self.dim:
            raise ValueError(f"expected {self.dim} variables, got {point.shape[0]}")
        return self.cost(&point[0])

    def costs(self, const double[:, ::1] points):
        if points.shape[1] != self.dim:
            raise ValueError(f"expected {self.dim} variables, got {points.shape[1]}")
        result = np.empty(points.shape[0])
        cdef double[::1] costs = result
        cdef Py_ssize_t row
        with nogil:
            for row in range(points.shape[0]):
                costs[row] = self.cost(&points[row, 0])
        return result


@cython.final
cdef class Native(Compiled):
    """A C function, in a capsule whose context is its user data."""

    cdef NativeFunction function
    cdef void* user_data
    cdef double[::1] argument  # a copy, since the function may write to it
    cdef object owner

    def __init__(self, capsule, owner, Py_ssize_t dim) -> None:
        self.function = <NativeFunction>PyCapsule_GetPointer(
            capsule, PyCapsule_GetName(capsule)
        )
        self.user_data = PyCapsule_GetContext(capsule)
        self.argument = np.empty(dim)
        self.owner = owner
        self.dim = dim

    cdef double cost(self, const double* point) noexcept nogil:
        copy_row(&self.argument[0], point, self.dim)
        return self.function(<int>self.dim, &self.argument[0], self.user_data)


cdef object copied(const double* row, Py_ssize_t length):
    cdef cnp.npy_intp shape = length
    array = cnp.PyArray_SimpleNew(1, &shape, cnp.NPY_DOUBLE)
    copy_row(<double*>cnp.PyArray_DATA(array), row, length)
    return array


cdef inline bint is_reusable(PyObject* array, Py_ssize_t dim) noexcept:
    """Whether the function has neither kept this array nor changed its form."""
    return (
        Py_REFCNT(array) == 1
        and cnp.PyArray_ISCARRAY(<cnp.ndarray>array)
        and cnp.PyArray_TYPE(<cnp.ndarray>array) == cnp.NPY_DOUBLE
        and cnp.PyArray_NDIM(<cnp.ndarray>array) == 1
        and cnp.PyArray_DIM(<cnp.ndarray>array, 0) == dim
    )


@cython.final
cdef class Interpreted:
    """A Python function. It may change or keep the array that it is given."""

    def __init__(self, function, tuple args, as_cost) -> None:
        self.function, self.args, self.as_cost = function, args, as_cost
        self.argument = np.empty(0)

    cdef double cost(self, const double* point, Py_ssize_t dim) except? -1:
        if is_reusable(<PyObject*>self.argument, dim):
            copy_row(<double*>cnp.PyArray_DATA(<cnp.ndarray>self.argument), point, dim)
        else:
            self.argument = copied(point, dim)
        if self.args:
            value = self.function(self.argument, *self.args)
        else:
            value = self.function(self.argument)
        if PyFloat_Check(value):
            return PyFloat_AS_DOUBLE(value)
        return self.as_cost(value, copied(point, dim))
