"""Points that may fit exactly as well as the best minimum, and are nearer the start.

Many models have symmetries. A width may have either sign, and two terms of the same form,
such as two peaks, may exchange their parameters. The user expects the solution that
resembles the guess. So the candidates are the best minimum with

- all the signs restored that differ from the start's, or any one of them;
- the parameters of two terms exchanged, if that brings them nearer to the guess.

Only an evaluation can tell whether the model has the symmetry. The candidates become the
starts of one descent, which the policy abandons unless one of them ties the best cost.
"""

cimport cython

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport square
from cqdds._core.inline.rows cimport copy_row


@cython.final
cdef class SymmetricSolutions:
    cdef BestMinimum best
    cdef Py_ssize_t dim
    # The one term to which each parameter belongs, or `dim` for none or several. A term
    # has the index of its linear parameter, so j is linear if term_of[j] == j.
    cdef Py_ssize_t[::1] term_of
    cdef double[::1] candidate  # workspace

    def __init__(self, State state, BestMinimum best) -> None:
        cdef Py_ssize_t j
        self.best, self.dim = best, best.dim
        self.term_of = state.index_row("term_of", self.dim, self.dim + 1)
        for j in range(self.dim):
            self.term_of[j] = self.dim
        self.candidate = state.scratch(self.dim)

    cdef void learn_terms(self, VariableProjection projection) noexcept nogil:
        cdef Py_ssize_t j, k, term, count
        for j in range(self.dim):
            term, count = self.dim, 0
            for k in range(self.dim):
                if projection.depends[j, k] or (k == j and projection.linear[j]):
                    term = k
                    count += 1
            self.term_of[j] = term if count == 1 else self.dim

    cdef bint has_candidates(self) noexcept nogil:
        return self.write(NULL, 0) > 0

    cdef Py_ssize_t write(self, double* rows, Py_ssize_t room) noexcept nogil:
        """Write up to `room` candidates as rows, and return the number of them all."""
        cdef Py_ssize_t j, k, count = 0
        if self.flip(-1):
            count = self.append(rows, room, count)
        for j in range(self.dim):
            if self.flip(j):
                count = self.append(rows, room, count)
            for k in range(j):
                if self.term_of[j] == j and self.term_of[k] == k and self.exchange(j, k):
                    count = self.append(rows, room, count)
        return count

    cdef Py_ssize_t append(
        self, double* rows, Py_ssize_t room, Py_ssize_t count
    ) noexcept nogil:
        if count < room:
            copy_row(rows + count * self.dim, &self.candidate[0], self.dim)
        return count + 1

    cdef bint flip(self, Py_ssize_t j) noexcept nogil:
        """Restore the sign of parameter j, or with -1 all signs. Say if any was lost."""
        return restore_signs(
            &self.candidate[0], &self.best.point[0], &self.best.start[0], self.dim, j, j
        )

    cdef bint exchange(self, Py_ssize_t first, Py_ssize_t second) noexcept nogil:
        """Exchange the parameters of two terms, pairing them in their order.

        Return whether the terms have equally many, and the result is nearer the guess.
        """
        cdef const double* x = &self.best.point[0]
        cdef Py_ssize_t i = self.next_parameter(first, 0)
        cdef Py_ssize_t j = self.next_parameter(second, 0)
        cdef double change = 0.0
        copy_row(&self.candidate[0], x, self.dim)
        while i < self.dim and j < self.dim:
            self.candidate[i], self.candidate[j] = x[j], x[i]
            change += self.distance_to_guess(i, j) + self.distance_to_guess(j, i)
            change -= self.distance_to_guess(i, i) + self.distance_to_guess(j, j)
            i, j = self.next_parameter(first, i + 1), self.next_parameter(second, j + 1)
        cdef bint have_same_size = i == j
        return have_same_size and change < 0

    cdef inline double distance_to_guess(
        self, Py_ssize_t j, Py_ssize_t source
    ) noexcept nogil:
        """|J_source|² (x_source - guess_j)², or 0 if parameter j has no guess."""
        cdef double guess = self.best.guess[j], value = self.best.point[source]
        return self.best.column_squares[source] * square(value - guess) if guess else 0.0

    cdef Py_ssize_t next_parameter(self, Py_ssize_t term, Py_ssize_t j) noexcept nogil:
        """The first parameter of a term from index j on, or `dim` if there is none."""
        while j < self.dim and self.term_of[j] != term:
            j += 1
        return j
