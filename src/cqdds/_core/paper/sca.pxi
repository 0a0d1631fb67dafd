"""The sine cosine algorithm (Mirjalili, 2016).

    x = x + 2 (1 - τ) h(2πU) |2U g - x|

Here h is the sine or the cosine, by a fair coin. The notation is that of
`population.pxi`.
"""

cimport cython
from libc.math cimport fabs

from cqdds._core.inline.maths cimport cos_turns


@cython.final
cdef class SCA(Population):
    cdef void move(self, Py_ssize_t agent, double* x) noexcept nogil:
        # The sine and the cosine of a uniform angle have one distribution, so the
        # coin that chooses between them is left out.
        cdef const double* u = self.stream.take(2 * self.dim)
        cdef double amplitude = 2.0 * (1.0 - self.tau(2)), old
        cdef Py_ssize_t j
        for j in range(self.dim):
            old = self.positions[agent, j]
            x[j] = old + amplitude * cos_turns(u[j]) * fabs(
                2.0 * u[self.dim + j] * self.best[j] - old
            )
