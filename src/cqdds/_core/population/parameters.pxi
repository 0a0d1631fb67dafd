"""CMA-ES's recombination weights and learning rates, which follow from n and λ.

n is the number of variables and λ the population size. Numbered equations are those of
Hansen, "The CMA Evolution Strategy: A Tutorial" (arXiv:1604.00772). The rates for the
covariance follow Akimoto and Hansen, "Diagonal Acceleration for Covariance Matrix
Adaptation Evolution Strategies" (2020).
"""

cimport cython
from libc.math cimport sqrt

from cqdds._core.base cimport State
from cqdds._core.inline.maths cimport log, power, square

# Above this n, the step size's rate c_σ is raised to min(1/2, λ / n) if that is larger.
# The usual rate would take too many generations to adapt it.
cdef Py_ssize_t MOST_FOR_USUAL_STEP_RATE = 100


cdef struct Rates:
    double rank_one  # c₁, for the evolution path
    double rank_mu   # c_μ, for the generation's steps
    double path      # c_c, at which the evolution path forgets


cdef inline Rates rates_for(
    double freedom, double dim, double size, double mu_eff
) noexcept nogil:
    """Return the rates for a part of the covariance with these degrees of freedom."""
    cdef Rates rates
    rates.rank_one = 1.0 / (
        2.0 * (freedom / dim + 1.0) * power(dim + 1.0, 0.75) + mu_eff / 2
    )
    rates.rank_mu = min(
        rates.rank_one * (mu_eff + 1.0 / mu_eff - 2.0 + 0.5 * size / (size + 5.0)),
        1.0 - rates.rank_one,
    )
    rates.path = 0.5 * sqrt(mu_eff * rates.rank_one)
    return rates


@cython.final
cdef class StrategyParameters:
    cdef Py_ssize_t dim
    cdef Py_ssize_t size  # the λ that the fields below were computed for

    # The weight of each rank, best first. The positive ones sum to 1.
    cdef double[::1] weights
    cdef double negative_mass  # minus the sum of the negative ones
    # The factor that gives the weighted mean of the steps variance 1 under random ranks.
    # It would be √μ_eff for independent steps, but ours come in opposite pairs.
    cdef double normaliser

    cdef double step_rate, step_damping  # c_σ and d_σ
    cdef Rates diagonal_rates, correlation_rates

    def __init__(self, State state, Py_ssize_t dim, Py_ssize_t capacity) -> None:
        self.dim = dim
        self.weights = state.scratch(capacity)

    cdef inline void set_size(self, Py_ssize_t size) noexcept nogil:
        if size != self.size:
            self.size = size
            self.compute()

    cdef void compute(self) noexcept nogil:
        cdef double dim = self.dim, size = self.size, weight
        cdef double positive_sum = 0, positive_squares = 0
        cdef double negative_sum = 0, negative_squares = 0
        cdef Py_ssize_t rank
        for rank in range(self.size):
            weight = self.weights[rank] = log(0.5 * (size + 1) / (rank + 1))  # eq. 49
            positive_sum += max(0.0, weight)
            negative_sum -= min(0.0, weight)
            positive_squares += square(max(0.0, weight))
            negative_squares += square(min(0.0, weight))
        cdef double mu_eff = square(positive_sum) / positive_squares
        self.normaliser = 1.0 / sqrt(1.0 / mu_eff - (1.0 - 1.0 / mu_eff) / (size - 1))

        # A full matrix has n (n + 1) / 2 degrees of freedom. Counting 0.4 n (n + 1) makes
        # it learn a little faster.
        self.correlation_rates = rates_for(0.4 * dim * (dim + 1), dim, size, mu_eff)
        self.diagonal_rates = rates_for(dim, dim, size, mu_eff)

        # Equation 55.
        self.step_rate = (mu_eff + 2.0) / (dim + mu_eff + 5.0)
        if dim > MOST_FOR_USUAL_STEP_RATE:
            self.step_rate = max(self.step_rate, min(0.5, size / dim))
        self.step_damping = 1.0 + self.step_rate + 2.0 * max(
            0.0, sqrt((mu_eff - 1.0) / (dim + 1.0)) - 1.0
        )

        # Equations 50-53. The last limit is twice that of equation 52.
        cdef double c_1 = self.correlation_rates.rank_one
        cdef double c_mu = self.correlation_rates.rank_mu
        self.negative_mass = min(
            1.0 + c_1 / c_mu,
            1.0 + 2.0 * square(negative_sum) / negative_squares / (mu_eff + 2.0),
            2.0 * (1.0 - c_1 - c_mu) / (dim * c_mu),
        )
        for rank in range(self.size):
            if self.weights[rank] > 0:
                self.weights[rank] /= positive_sum
            else:
                self.weights[rank] *= self.negative_mass / negative_sum
