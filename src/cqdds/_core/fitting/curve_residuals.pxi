"""The residuals of a curve fit, without NumPy's overhead, which dominates small fits."""

cimport numpy as cnp
from libc.math cimport INFINITY

import numpy as np

cnp.import_array()

cdef extern from "numpy/arrayobject.h":
    object PyArray_Scalar(void* value, cnp.dtype dtype, void* base)

cdef cnp.dtype FLOAT = np.dtype(float)


cdef inline double* data_of(array) noexcept:
    """The data of a plain C-contiguous array of float64, or NULL for anything else."""
    if type(array) is cnp.ndarray and cnp.PyArray_ISCARRAY_RO(array):
        if cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE:
            return <double*>cnp.PyArray_DATA(array)
    return NULL


cdef class CurveResiduals:
    """The function of the parameters f(x, *parameters) - y, flattened and weighted.

    Only the usual case is handled here: a vector of parameters, and a model that returns
    a plain array in the shape of y. A Python subclass supplies `_on_others` for other
    parameters, `_residuals_of` for other values of the model, and `weighted`.
    """

    cdef readonly object f, _x, _weights
    cdef readonly cnp.ndarray _y

    def __init__(self, f, x, y, weights) -> None:
        self.f, self._x, self._weights = f, x, weights
        self._y = np.ascontiguousarray(y, float)

    def __call__(self, parameters):
        cdef double* values = data_of(parameters)
        if values == NULL or cnp.PyArray_NDIM(parameters) != 1:
            return self._on_others(parameters)
        cdef cnp.npy_intp i, size = cnp.PyArray_SIZE(self._y)
        # The model gets NumPy's scalars, which overflow and divide by zero without
        # raising an exception.
        curve = self.f(self._x, *[
            PyArray_Scalar(values + i, FLOAT, NULL)
            for i in range(cnp.PyArray_DIM(parameters, 0))
        ])
        values = data_of(curve)
        if values == NULL or not cnp.PyArray_SAMESHAPE(curve, self._y):
            return self._residuals_of(curve)
        residuals = cnp.PyArray_SimpleNew(1, &size, cnp.NPY_DOUBLE)
        cdef double* out = data_of(residuals)
        cdef const double* y = <double*>cnp.PyArray_DATA(self._y)
        for i in range(size):
            out[i] = values[i] - y[i]
        return residuals if self._weights is None else self.weighted(residuals)


def span_of(const double[:] values) -> float:
    """The largest value less the smallest, or NaN unless all are finite."""
    cdef double low = INFINITY, high = -INFINITY
    cdef double zero = 0.0  # it becomes NaN at a value that is not finite
    cdef Py_ssize_t i
    for i in range(values.shape[0]):
        low, high = min(low, values[i]), max(high, values[i])
        zero += 0 * values[i]
    return high - low + zero
