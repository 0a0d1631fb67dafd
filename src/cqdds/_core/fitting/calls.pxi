"""The parts of a fit's call that NumPy would make slow for a few points."""

cimport numpy as cnp
from libc.math cimport INFINITY, sqrt

from cqdds._core.inline.dense cimport factorise, solve_lower, solve_upper
from cqdds._core.inline.rows cimport dot, fill_row

import numpy as np

cnp.import_array()

cdef extern from "numpy/arrayobject.h":
    object PyArray_Scalar(void* value, cnp.dtype dtype, void* base)

cdef cnp.dtype FLOAT = np.dtype(float)
# The normal equations lose this many digits, and magnify the Jacobian's errors by half.
cdef double MOST_INFLATION = 1e6
cdef double MOST_BLUR = 1e-2


cdef inline double* numbers_of(array) noexcept:
    """Those of a plain array of floats, and otherwise NULL."""
    if type(array) is cnp.ndarray and cnp.PyArray_ISCARRAY_RO(array):
        if cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE:
            return <double*>cnp.PyArray_DATA(array)
    return NULL


cdef class Differences:
    """f(x, *parameters) - y. A subclass deals with the forms that are not plain."""

    cdef readonly object f, _x, _weights
    cdef readonly cnp.ndarray _y

    def __init__(self, f, x, y, weights) -> None:
        self.f, self._x, self._weights = f, x, weights
        self._y = np.ascontiguousarray(y, float)

    def __call__(self, parameters):
        cdef double* values = numbers_of(parameters)
        if values == NULL or cnp.PyArray_NDIM(parameters) != 1:
            return self._on_others(parameters)
        cdef cnp.npy_intp i, size = cnp.PyArray_SIZE(self._y)
        # NumPy's own scalars, which overflow and divide by zero without raising.
        curve = self.f(self._x, *[
            PyArray_Scalar(values + i, FLOAT, NULL)
            for i in range(cnp.PyArray_DIM(parameters, 0))
        ])
        values = numbers_of(curve)
        if values == NULL or not cnp.PyArray_SAMESHAPE(curve, self._y):
            return self._residuals_of(curve)
        residuals = cnp.PyArray_SimpleNew(1, &size, cnp.NPY_DOUBLE)
        cdef double* out = numbers_of(residuals)
        cdef const double* y = <double*>cnp.PyArray_DATA(self._y)
        for i in range(size):
            out[i] = values[i] - y[i]
        return residuals if self._weights is None else self.weighted(residuals)


def span_of(const double[:] values) -> float:
    """The largest less the smallest; NaN unless all are finite."""
    cdef double low = INFINITY, high = -INFINITY, zero = 0.0
    cdef Py_ssize_t i
    for i in range(values.shape[0]):
        low, high, zero = min(low, values[i]), max(high, values[i]), zero + 0 * values[i]
    return high - low + zero


def inverse_gram(const double[:, :] jacobian, const double[:] errors):
    """(JᵀJ)⁻¹ if every parameter is plainly determined, and otherwise None.

    `errors` are the relative errors of the columns.
    """
    cdef Py_ssize_t i, j, size = jacobian.shape[0], n = jacobian.shape[1]
    if jacobian.strides[0] != sizeof(double):
        jacobian = np.asfortranarray(jacobian)
    inverse, spare = np.empty((n, n)), np.empty((2, n, n))
    cdef double* row = numbers_of(inverse)
    cdef double* gram = numbers_of(spare)
    cdef double* factor = gram + n * n
    cdef double inflation, worst = 0.0
    for i in range(n):
        worst = max(worst, errors[i])
        for j in range(i + 1):
            gram[i * n + j] = dot(&jacobian[0, i], &jacobian[0, j], size)
        if not 1e-250 < gram[i * n + i] < 1e250:
            return None
    if not factorise(factor, gram, n, 0.0):
        return None
    for i in range(n):
        fill_row(row + i * n, 0.0, n)
        row[i * n + i] = 1.0
        solve_lower(factor, row + i * n, n)
        solve_upper(factor, row + i * n, n)
        inflation = row[i * n + i] * gram[i * n + i]
        if not (inflation < MOST_INFLATION and n * sqrt(inflation) * worst < MOST_BLUR):
            return None
        for j in range(i):
            row[j * n + i] = row[i * n + j]
    return inverse


CurveResiduals = Differences
