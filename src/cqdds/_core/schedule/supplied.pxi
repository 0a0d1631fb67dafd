"""What a run knows of the derivatives that the user supplies.

A search flags the points at which it wants them. The schedule shows them in `latest`
while that search observes the result. Once a descent has found them wrong, no further
point is flagged.
"""

cimport cython
from libc.float cimport DBL_EPSILON

from cqdds._core.base cimport State


@cython.final
cdef class UserDerivatives:
    def __init__(
        self, State state, const unsigned char[::1] is_supplied, Py_ssize_t residuals
    ) -> None:
        self.is_supplied = is_supplied
        # A fit's gradient follows from the residuals' derivatives.
        self.is_complete = all(is_supplied[1:] if residuals else is_supplied)
        state.real("supplied.epsilon", &self.epsilon, DBL_EPSILON)
        state.count("supplied.is_checked", &self.is_checked, False, 0, 1)
        state.count("supplied.wrong_row", &self.wrong_row, -1, -1, len(is_supplied) - 1)

    cdef bint are_usable(self) noexcept nogil:
        return self.wrong_row < 0
