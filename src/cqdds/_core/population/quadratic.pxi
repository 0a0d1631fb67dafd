"""A model of the cost, fitted to the latest points by weighted least squares.

It is linear at first, then has squares, and then all products, as the points allow.
"""

cimport cython
from libc.math cimport sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.dense cimport add_outer, factorise, solve_lower, solve_upper
from cqdds._core.inline.maths cimport square
from cqdds._core.inline.ranking cimport rank_by_key
from cqdds._core.inline.rows cimport add_row, copy_row, dot, fill_row, padded
from cqdds._core.population cimport Distribution

import numpy as np

# These follow Hansen, "A Global Surrogate Assisted CMA-ES" (2019).
cdef Py_ssize_t POINTS_KEPT = 2     # for each term of the full model
cdef double FITTED_SHARE = 0.75     # only this best share of the points is fitted
cdef double POINTS_NEEDED = 1.1     # for each term of the model in use
cdef double BEST_WEIGHT = 20.0      # weights fall linearly with rank, from this to 1
cdef Py_ssize_t POINTS_RANKED = 15  # the latest points, on which the model is judged


@cython.final
cdef class Quadratic:
    cdef Distribution distribution  # the model's coordinates are its steps z
    cdef Py_ssize_t dim, terms

    # A ring buffer of the latest points, in the unit cube, and their costs.
    cdef double[:, ::1] points
    cdef double[::1] costs
    cdef Py_ssize_t added  # all the points so far

    cdef double[::1] coefficients
    cdef double[::1] features, z, predictions, normal, factor  # workspace
    cdef Py_ssize_t[::1] order, spare

    def __init__(self, State state, Distribution distribution) -> None:
        dim = self.dim = distribution.dim
        terms = (dim + 1) * (dim + 2) // 2
        room = max(POINTS_RANKED, POINTS_KEPT * terms)
        self.distribution = distribution
        self.points = state.reals("quadratic.points", (room, dim))
        self.costs = state.reals("quadratic.costs", room)
        state.count("quadratic.added", &self.added, 0)
        self.coefficients, self.features = np.zeros((2, terms))
        self.normal, self.factor = np.zeros((2, terms * terms))
        self.z, self.predictions = np.zeros(padded(dim)), np.zeros(POINTS_RANKED)
        self.order, self.spare = np.zeros((2, room), np.intp)

    cdef void add(self, const double* point, double cost) noexcept nogil:
        cdef Py_ssize_t slot = self.added % self.costs.shape[0]
        copy_row(&self.points[slot, 0], point, self.dim)
        self.costs[slot] = cost
        self.added += 1

    cdef void fit(self) noexcept nogil:
        """Predictions are then relative to the lowest cost, until the search moves."""
        cdef Py_ssize_t rank, row, n = self.dim, terms = self.features.shape[0]
        cdef Py_ssize_t count = min(self.added, self.costs.shape[0])
        cdef double weight
        cdef double* features = &self.features[0]
        if count < POINTS_NEEDED * terms:
            terms = 2 * n + 1 if count >= POINTS_NEEDED * (2 * n + 1) else n + 1
        self.terms = terms
        rank_by_key(&self.order[0], count, &self.costs[0], &self.spare[0])
        count = <Py_ssize_t>min(
            count, max(FITTED_SHARE * count, POINTS_NEEDED * terms + 1)
        )
        fill_row(&self.normal[0], 0.0, terms * terms)
        fill_row(&self.coefficients[0], 0.0, self.coefficients.shape[0])
        for rank in range(count):
            row = self.order[rank]
            weight = square(BEST_WEIGHT - (BEST_WEIGHT - 1.0) * rank / max(1, count - 1))
            self.expand(&self.points[row, 0])
            add_outer(&self.normal[0], weight, features, features, terms)
            weight *= self.costs[row] - self.costs[self.order[0]]
            add_row(&self.coefficients[0], weight, features, terms)
        if factorise(&self.factor[0], &self.normal[0], terms, 1e-12):
            solve_lower(&self.factor[0], &self.coefficients[0], terms)
            solve_upper(&self.factor[0], &self.coefficients[0], terms)
        else:
            fill_row(&self.coefficients[0], 0.0, terms)

    cdef void expand(self, const double* point) noexcept nogil:
        """Write 1, then z, then its squares, and then its products."""
        cdef Py_ssize_t i, j, n = self.dim, term = 2 * n + 1
        for j in range(n):
            self.z[j] = point[j] - self.distribution.mean[j]
            self.z[j] /= self.distribution.sigmas[j]
        self.distribution.correlation.undo(&self.z[0])
        self.features[0] = 1.0
        for i in range(n):
            self.features[1 + i], self.features[1 + n + i] = self.z[i], square(self.z[i])
            for j in range(i):
                self.features[term] = self.z[i] * self.z[j]
                term += 1

    cdef double predict(self, const double* point) noexcept nogil:
        self.expand(point)
        return dot(&self.features[0], &self.coefficients[0], self.terms)

    cdef double agreement(self) noexcept nogil:
        """Kendall's correlation of the predictions with the costs of the last points."""
        cdef Py_ssize_t i, j, room = self.costs.shape[0]
        cdef Py_ssize_t count = min(self.added, POINTS_RANKED), last = self.added - 1
        cdef double product, balance = 0.0, pairs = 0.0
        for i in range(count):
            self.predictions[i] = self.predict(&self.points[(last - i) % room, 0])
            for j in range(i):
                product = self.costs[(last - i) % room] - self.costs[(last - j) % room]
                pairs += product != 0
                product *= self.predictions[i] - self.predictions[j]
                balance += (product > 0) - (product < 0)
        return balance / sqrt(max(1.0, pairs * 0.5 * count * (count - 1)))

    cdef bint find_minimum(self, double* z) noexcept nogil:
        """Write the step to the model's minimum, or else a long one downhill."""
        cdef Py_ssize_t i, j, n = self.dim, term = 2 * n + 1
        for i in range(n):
            z[i] = -self.coefficients[1 + i]
            self.normal[i * n + i] = 2.0 * self.coefficients[1 + n + i]
            for j in range(i):
                self.normal[i * n + j] = self.coefficients[term]
                term += 1
        cdef bint is_convex = factorise(&self.factor[0], &self.normal[0], n, 0.0)
        if is_convex:
            solve_lower(&self.factor[0], z, n)
            solve_upper(&self.factor[0], z, n)
        # A step much longer than the drawn ones would upset the learning.
        cdef double length = sqrt(dot(z, z, n)), longest = sqrt(n) + 2.0 * n / (n + 2.0)
        if not 0 < length < 1e150:
            return False
        for j in range(n if length > longest or not is_convex else 0):
            z[j] *= longest / length
        return True
