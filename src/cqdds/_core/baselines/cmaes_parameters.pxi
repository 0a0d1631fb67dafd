"""The default strategy parameters of CMA-ES, for n variables and λ points.

They are Table 1 of Hansen, "The CMA Evolution Strategy: A Tutorial" (arXiv:1604.00772),
whose equation numbers these are.
"""

from libc.math cimport sqrt

from cqdds._core.inline.maths cimport log, square


cdef struct Parameters:
    double mu_eff            # the variance-effective number of selected points
    double weight_sum        # of all λ weights, the negative ones included
    double c_sigma, d_sigma  # the learning rate and the damping of the step size
    double c_c               # the learning rate of the covariance's evolution path
    double c_1, c_mu         # the learning rates of the rank-one and rank-μ updates


cdef Parameters default_parameters(
    double n, Py_ssize_t size, double* weights
) noexcept nogil:
    """Return the parameters for λ = `size`, and write each rank's weight."""
    cdef Parameters p
    cdef double positive_sum = 0, positive_squares = 0
    cdef double negative_sum = 0, negative_squares = 0
    cdef Py_ssize_t rank
    for rank in range(size):
        weights[rank] = log(0.5 * (size + 1) / (rank + 1))  # 49
        if weights[rank] > 0:
            positive_sum += weights[rank]
            positive_squares += square(weights[rank])
        else:
            negative_sum -= weights[rank]
            negative_squares += square(weights[rank])
    cdef double mu_eff = square(positive_sum) / positive_squares
    cdef double negative_mu_eff = square(negative_sum) / negative_squares
    p.mu_eff = mu_eff

    p.c_sigma = (mu_eff + 2) / (n + mu_eff + 5)  # 55
    p.d_sigma = 1 + 2 * max(0.0, sqrt((mu_eff - 1) / (n + 1)) - 1) + p.c_sigma
    p.c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)  # 56
    p.c_1 = 2 / (square(n + 1.3) + mu_eff)  # 57
    p.c_mu = min(  # 58
        1 - p.c_1, 2 * (0.25 + mu_eff + 1 / mu_eff - 2) / (square(n + 2) + mu_eff)
    )

    cdef double negative_mass = min(
        1 + p.c_1 / p.c_mu,  # 50
        1 + 2 * negative_mu_eff / (mu_eff + 2),  # 51
        (1 - p.c_1 - p.c_mu) / (n * p.c_mu),  # 52
    )
    for rank in range(size):  # 53
        if weights[rank] > 0:
            weights[rank] /= positive_sum
        else:
            weights[rank] *= negative_mass / negative_sum
    p.weight_sum = 1 - negative_mass
    return p
