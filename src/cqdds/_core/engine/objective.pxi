"""The objectives that the driver calls one point at a time.

A `Compiled` objective, such as a benchmark or a user's C function, runs without the GIL.
An `Interpreted` one wraps a Python function, with fast paths for the commonest return
types.
"""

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

from cqdds._core.inline.rows cimport copy_row

from threading import get_ident

import numpy as np

cdef extern from "Python.h":
    Py_ssize_t Py_REFCNT(PyObject*)

ctypedef double (*NativeFunction)(int, double*, void*) noexcept nogil

# The threads whose current native call has raised; see `cqdds._problem.unraisable`.
cdef set failing_threads = set()
# The size of that set, which can be read without the GIL.
cdef Py_ssize_t failing_count = 0


def fail_native_call() -> None:
    """Mark the native call that is in progress in this thread as failed."""
    global failing_count
    failing_threads.add(get_ident())
    failing_count = len(failing_threads)


cdef class Compiled:
    """An objective that needs no GIL. One instance serves one thread."""

    cdef double cost(self, const double* point) noexcept nogil:
        return NAN

    def cost_of(self, const double[::1] point) -> float:
        """Return one cost. The GIL is held, so threads may share the instance here."""
        if point.shape[0] != self.dim:
            raise ValueError(f"expected {self.dim} variables, got {point.shape[0]}")
        return self.cost(&point[0])

    def costs(self, const double[:, ::1] points):
        """Return the cost of each row, computed without the GIL."""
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
    cdef object owner          # keeps the function and its data alive
    cdef object first_failure  # see `failed_point`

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
        cdef double cost = self.function(<int>self.dim, &self.argument[0], self.user_data)
        return NAN if failing_count and self.has_raised(point) else cost

    cdef bint has_raised(self, const double* point) noexcept with gil:
        """Whether this thread's call raised. If so, note the point and clear the mark."""
        global failing_count
        if get_ident() not in failing_threads:
            return False
        failing_threads.remove(get_ident())
        failing_count = len(failing_threads)
        if not self.has_failed:
            self.failed_point = copied(point, self.dim)
        return True

    @property
    def failed_point(self):
        """The point of the first failure, or None. Set it to None to resume the loop."""
        return self.first_failure

    @failed_point.setter
    def failed_point(self, point) -> None:
        self.first_failure = point
        self.has_failed = point is not None


cdef inline bint is_reusable(PyObject* array, Py_ssize_t dim) noexcept:
    """Whether the function has neither kept this array nor changed its form."""
    return (
        Py_REFCNT(array) == 1
        and cnp.PyArray_ISCARRAY(<cnp.ndarray>array)
        and cnp.PyArray_TYPE(<cnp.ndarray>array) == cnp.NPY_DOUBLE
        and cnp.PyArray_NDIM(<cnp.ndarray>array) == 1
        and cnp.PyArray_DIM(<cnp.ndarray>array, 0) == dim
    )


cdef class Interpreted:
    """A Python function that returns a cost. It may change or keep its argument.

    A result that has no fast path goes through `read(returned, point, size)`, which
    returns the cost and the further values, or raises if the result is invalid.
    """

    cdef object function, read
    cdef tuple args
    cdef object argument  # the array of the last call, which is reused if that is safe
    cdef Py_ssize_t size  # the number of values that it returns beside any cost

    def __init__(self, function, tuple args, read, Py_ssize_t size=0) -> None:
        self.function = function
        self.args = args
        self.read = read
        self.size = size
        self.argument = np.empty(0)

    cdef object call(self, const double* point, Py_ssize_t dim):
        if is_reusable(<PyObject*>self.argument, dim):
            copy_row(<double*>cnp.PyArray_DATA(<cnp.ndarray>self.argument), point, dim)
        else:
            self.argument = copied(point, dim)
        if self.args:
            return self.function(self.argument, *self.args)
        return self.function(self.argument)

    cdef double evaluate(
        self, const double* point, Py_ssize_t dim, double* values
    ) except? -1:
        """Return the cost at a point, and write any further values to `values`."""
        returned = self.call(point, dim)
        if PyFloat_Check(returned):
            return PyFloat_AS_DOUBLE(returned)
        return self.convert(returned, point, dim, values)

    cdef double convert(
        self, object returned, const double* point, Py_ssize_t dim, double* values
    ) except? -1:
        """Do the same for a result that has no fast path."""
        cost, read_values = self.read(returned, copied(point, dim), self.size)
        if self.size and not try_copy(read_values, values, self.size):
            raise ValueError(f"expected {self.size} values")
        return cost


@cython.final
cdef class ValuesFunction(Interpreted):
    """A Python function that returns residuals, or a constraint's values."""

    cdef double evaluate(
        self, const double* point, Py_ssize_t dim, double* values
    ) except? -1:
        returned = self.call(point, dim)
        if try_copy(returned, values, self.size):
            return 0.0
        return self.convert(returned, point, dim, values)


@cython.final
cdef class PairFunction(Interpreted):
    """A Python function that returns (cost, constraint values)."""

    cdef double evaluate(
        self, const double* point, Py_ssize_t dim, double* values
    ) except? -1:
        returned = self.call(point, dim)
        if type(returned) is tuple and len(returned) == 2:
            cost, given = returned
            if PyFloat_Check(cost) and try_copy(given, values, self.size):
                return PyFloat_AS_DOUBLE(cost)
        return self.convert(returned, point, dim, values)
