"""A tape in the guise of its model, for the solver of single fits."""

cimport cython
cimport numpy as cnp
from cpython.float cimport PyFloat_AS_DOUBLE, PyFloat_Check

from cqdds._core.inline.rows cimport copy_row

import numpy as np

cnp.import_array()


@cython.final
cdef class TapeFunction:
    """Called as `model(x, *parameters)`, with the x that the tape was traced for.

    The model itself answers if a guard fails, a value is NaN, or the parameters are not
    single numbers. The GIL is held, so threads may share an instance.
    """

    cdef readonly object model
    cdef readonly object source  # the CompiledModel, which workers do not get
    cdef object program
    cdef Tape tape
    cdef double[::1] point
    cdef const cnp.npy_intp[::1] shape  # of the model's values

    def __init__(self, model, program, shape, source=None) -> None:
        self.source = source
        self.model, self.program, self.tape = model, program, Tape(program)
        self.point = np.empty(program.parameter_count)
        self.shape = np.array(shape, np.intp)

    def __reduce__(self):
        return TapeFunction, (self.model, self.program, tuple(self.shape))

    def __call__(self, x, *parameters):
        cdef Py_ssize_t j
        if len(parameters) != self.point.shape[0]:
            return self.model(x, *parameters)
        for j in range(self.point.shape[0]):
            if not PyFloat_Check(parameters[j]):
                return self.model(x, *parameters)
            self.point[j] = PyFloat_AS_DOUBLE(parameters[j])
        if not self.tape.run(&self.point[0]):
            return self.model(x, *parameters)
        # A sum of squares is NaN only if a value is.
        cdef const double* outputs = self.tape.outputs
        cdef double squares = block_squares(outputs, self.tape.stride)
        if squares != squares:
            return self.model(x, *parameters)
        values = cnp.PyArray_SimpleNew(
            self.shape.shape[0], <cnp.npy_intp*>&self.shape[0], cnp.NPY_DOUBLE
        )
        copy_row(<double*>cnp.PyArray_DATA(values), outputs, self.tape.size)
        return values
