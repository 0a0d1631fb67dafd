"""The formulas of the paper's 23 test functions (Tables 2-8, misprints corrected).

Each reads the point x and a table of coefficients from a `Function`. Terms are computed
in one loop and summed in another, so that the first vectorises.
"""

cimport cython
from libc.math cimport M_E, M_PI, NAN, fabs, floor, sqrt

from cqdds._core.base cimport Stream
from cqdds._core.engine cimport Compiled
from cqdds._core.inline.maths cimport (
    cos_turns,
    exp,
    expm1,
    sin_pi_squared,
    sin_turns,
    square,
)
from cqdds._core.inline.rows cimport dot, padded, total

import numpy as np

ctypedef double (*Formula)(Function) noexcept nogil


@cython.final
cdef class Function(Compiled):
    cdef Formula formula
    # The shifted point and the terms of a sum, padded to whole vectors.
    cdef double[::1] x, terms
    cdef const double[::1] shift      # subtracted from each point
    cdef const double[:, ::1] table   # the formula's coefficients
    cdef Stream noise                 # None for all but F7

    def __init__(self, str formula, shift, table, Stream noise) -> None:
        self.formula = <Formula><size_t>FORMULAS[formula]
        self.dim = len(shift)
        self.shift, self.table, self.noise = shift, table, noise
        # With very few variables, padding costs more than it saves.
        cdef Py_ssize_t length = self.dim if self.dim <= 4 else padded(self.dim)
        cdef double[::1] both = np.zeros(length + max(length, self.table.shape[1]) + 7)
        # Vector loads and stores are fastest from the start of a 64-byte cache line.
        cdef Py_ssize_t first = -<size_t>&both[0] // sizeof(double) % 8
        self.x, self.terms = both[first:first + length], both[first + length:]

    cdef double cost(self, const double* point) noexcept nogil:
        cdef Py_ssize_t j
        cdef Py_ssize_t undefined = 0
        for j in range(self.dim):
            self.x[j] = point[j] - self.shift[j]
            undefined |= point[j] != point[j]
        # Clamps inside the formulas would hide a NaN.
        if undefined:
            return NAN
        if self.noise is None:
            return self.formula(self)
        return self.formula(self) + self.noise.uniform()

    cdef inline double sum_of_terms(self, Py_ssize_t count) noexcept nogil:
        return total(&self.terms[0], count)

    cdef inline double squared_norm(self) noexcept nogil:
        return dot(&self.x[0], &self.x[0], self.dim)


cdef double sphere(Function f) noexcept nogil:
    """F1: Σ x_i²."""
    return f.squared_norm()


cdef double schwefel_2_22(Function f) noexcept nogil:
    """F2: Σ |x_i| + Π |x_i|."""
    cdef double product = 1.0
    cdef Py_ssize_t j
    for j in range(f.dim):
        f.terms[j] = fabs(f.x[j])
    for j in range(f.dim):
        # An overflowed product times zero is zero, not NaN.
        product = product * f.terms[j] if f.terms[j] else 0.0
    return f.sum_of_terms(f.dim) + product


cdef double schwefel_1_2(Function f) noexcept nogil:
    """F3: Σ_i (x_1 + ... + x_i)²."""
    cdef double running = 0.0, result = 0.0
    cdef Py_ssize_t j
    for j in range(f.dim):
        running += f.x[j]
        result += running * running
    return result


cdef double schwefel_2_21(Function f) noexcept nogil:
    """F4: max |x_i|."""
    cdef double largest = 0.0
    cdef Py_ssize_t j
    for j in range(f.dim):
        largest = max(largest, fabs(f.x[j]))
    return largest


cdef double rosenbrock(Function f) noexcept nogil:
    """F5: Σ 100 (x_{i+1} - x_i²)² + (x_i - 1)²."""
    cdef Py_ssize_t j
    for j in range(f.dim - 1):
        f.terms[j] = 100.0 * square(f.x[j + 1] - square(f.x[j])) + square(f.x[j] - 1.0)
    return f.sum_of_terms(f.dim - 1)


cdef double stepped(Function f) noexcept nogil:
    """F6 as printed: Σ floor(x_i + 1/2)²."""
    cdef Py_ssize_t j
    for j in range(f.dim):
        f.terms[j] = square(floor(f.x[j] + 0.5))
    return f.sum_of_terms(f.dim)


cdef double step_without_floor(Function f) noexcept nogil:
    """F6 as the paper's results were computed: Σ (x_i + 1/2)²."""
    cdef Py_ssize_t j
    for j in range(f.dim):
        f.terms[j] = square(f.x[j] + 0.5)
    return f.sum_of_terms(f.dim)


cdef double quartic(Function f) noexcept nogil:
    """F7 without its noise: Σ i x_i⁴."""
    cdef int j
    for j in range(<int>f.dim):
        f.terms[j] = (j + 1.0) * square(square(f.x[j]))
    return f.sum_of_terms(f.dim)


cdef double schwefel_2_26(Function f) noexcept nogil:
    """F8: -Σ x_i sin √|x_i|."""
    cdef Py_ssize_t j
    for j in range(f.x.shape[0]):
        f.terms[j] = -f.x[j] * sin_turns(sqrt(fabs(f.x[j])) * (0.5 / M_PI))
    return f.sum_of_terms(f.dim)


cdef double rastrigin(Function f) noexcept nogil:
    """F9: Σ x_i² + 10 - 10 cos 2πx_i."""
    cdef Py_ssize_t j
    for j in range(f.x.shape[0]):
        # 10 - 10 cos 2πx, without the cancellation.
        f.terms[j] = square(f.x[j]) + 20.0 * sin_pi_squared(f.x[j])
    return f.sum_of_terms(f.dim)


cdef double ackley(Function f) noexcept nogil:
    """F10: 20 + e - 20 exp(-0.2 √(mean x_i²)) - exp(mean cos 2πx_i)."""
    cdef Py_ssize_t j
    for j in range(f.x.shape[0]):
        f.terms[j] = sin_pi_squared(f.x[j])
    cdef double bowl = expm1(-0.2 * sqrt(f.squared_norm() / f.dim))
    cdef double ripple = expm1(-2.0 * f.sum_of_terms(f.dim) / f.dim)
    return 0.0 - 20.0 * bowl - M_E * ripple


cdef double griewank(Function f) noexcept nogil:
    """F11: 1 + Σ x_i²/4000 - Π cos(x_i/√i). The table holds 1 / (2π √i)."""
    cdef double product = 1.0
    cdef Py_ssize_t j
    for j in range(f.dim):
        f.terms[j] = cos_turns(f.x[j] * f.table[0, j])
    for j in range(f.dim):
        product *= f.terms[j]
    return f.squared_norm() / 4000.0 + (1.0 - product)


cdef inline double penalty(Function f, double edge) noexcept nogil:
    """Σ u(x_i, edge, 100, 4), where u(x, a, k, m) = k max(0, |x| - a)^m."""
    cdef Py_ssize_t j
    for j in range(f.dim):
        f.terms[j] = square(square(max(0.0, fabs(f.x[j]) - edge)))
    return 100.0 * f.sum_of_terms(f.dim)


cdef double penalized_1(Function f) noexcept nogil:
    """F12: (π/n) [10 sin² πy_1 + Σ_{i<n} (y_i - 1)² (1 + 10 sin² πy_{i+1})
    + (y_n - 1)²] + Σ u(x_i, 10, 100, 4), where y = 1 + (x + 1)/4.
    """
    # y - 1 = (x + 1) / 4, and sin² πy has period 1.
    cdef Py_ssize_t j, last = f.dim - 1
    for j in range(last):
        f.terms[j] = square(0.25 * (f.x[j] + 1.0)) * (
            1.0 + 10.0 * sin_pi_squared(0.25 * (f.x[j + 1] + 1.0))
        )
    f.terms[last] = square(0.25 * (f.x[last] + 1.0))
    cdef double first = 10.0 * sin_pi_squared(0.25 * (f.x[0] + 1.0))
    cdef double waves = M_PI / f.dim * (first + f.sum_of_terms(f.dim))
    return waves + penalty(f, 10.0)


cdef double penalized_2(Function f) noexcept nogil:
    """F13: 0.1 [sin² 3πx_1 + Σ_{i<n} (x_i - 1)² (1 + sin² 3πx_{i+1})
    + (x_n - 1)² (1 + sin² 2πx_n)] + Σ u(x_i, 5, 100, 4).
    """
    cdef Py_ssize_t j, last = f.dim - 1
    for j in range(last):
        f.terms[j] = square(f.x[j] - 1.0) * (1.0 + sin_pi_squared(3.0 * f.x[j + 1]))
    f.terms[last] = square(f.x[last] - 1.0) * (1.0 + sin_pi_squared(2.0 * f.x[last]))
    cdef double waves = 0.1 * (sin_pi_squared(3.0 * f.x[0]) + f.sum_of_terms(f.dim))
    return waves + penalty(f, 5.0)


cdef double foxholes(Function f) noexcept nogil:
    """F14: 1 / (1/500 + Σ_j 1 / (j + Σ_i (x_i - a_ij)⁶)). The table is a."""
    cdef double across, along
    cdef int j
    for j in range(25):
        across, along = square(f.x[0] - f.table[0, j]), square(f.x[1] - f.table[1, j])
        f.terms[j] = 1.0 / (j + 1.0 + across * across * across + along * along * along)
    return 1.0 / (0.002 + f.sum_of_terms(25))


cdef double kowalik(Function f) noexcept nogil:
    """F15: Σ (a_i - x_1 (b_i² + b_i x_2) / (b_i² + b_i x_3 + x_4))².

    The table's rows are a and b.
    """
    cdef double b
    cdef Py_ssize_t j
    for j in range(11):
        b = f.table[1, j]
        f.terms[j] = square(
            f.table[0, j] - f.x[0] * (b * b + b * f.x[1]) / (b * b + b * f.x[2] + f.x[3])
        )
    return f.sum_of_terms(11)


cdef double six_hump_camel(Function f) noexcept nogil:
    """F16: 4x² - 2.1x⁴ + x⁶/3 + xy - 4y² + 4y⁴."""
    cdef double x = f.x[0], y = f.x[1], xx = x * x, yy = y * y
    return xx * (4.0 - 2.1 * xx + xx * xx / 3.0) + x * y + 4.0 * yy * (yy - 1.0)


cdef double branin(Function f) noexcept nogil:
    """F17: (x_2 - 5.1 x_1²/4π² + 5 x_1/π - 6)² + 10 (1 - 1/8π) cos x_1 + 10."""
    cdef double x = f.x[0] / M_PI
    cdef double valley = f.x[1] - 1.275 * x * x + 5.0 * x - 6.0
    return square(valley) + 10.0 * (1.0 - 0.125 / M_PI) * cos_turns(0.5 * x) + 10.0


cdef double goldstein_price(Function f) noexcept nogil:
    """F18, written in terms of u = x_1 + x_2 and v = 2 x_1 - 3 x_2."""
    cdef double u = f.x[0] + f.x[1], v = 2.0 * f.x[0] - 3.0 * f.x[1]
    cdef double first = 1.0 + square(u + 1.0) * (19.0 - 14.0 * u + 3.0 * u * u)
    return first * (30.0 + v * v * (18.0 - 16.0 * v + 3.0 * v * v))


cdef double hartman(Function f) noexcept nogil:
    """F19 and F20: -Σ_i c_i exp(-Σ_j a_ij (x_j - p_ij)²).

    The table has a column for each i. Its rows are c, then a and p for each variable.
    """
    cdef Py_ssize_t i, j
    for i in range(4):
        f.terms[i] = 0.0
    for j in range(f.dim):
        for i in range(4):
            f.terms[i] -= f.table[1 + j, i] * square(f.x[j] - f.table[1 + f.dim + j, i])
    for i in range(4):
        f.terms[i] = -f.table[0, i] * exp(f.terms[i])
    return f.sum_of_terms(4)


cdef double shekel(Function f) noexcept nogil:
    """F21-F23: -Σ_i 1 / (|x - a_i|² + c_i).

    The table has a column for each i: the four coordinates of a_i, and then c_i.
    """
    cdef double distance
    cdef Py_ssize_t i, j
    for i in range(f.table.shape[1]):
        distance = f.table[4, i]
        for j in range(4):
            distance += square(f.x[j] - f.table[j, i])
        f.terms[i] = -1.0 / distance
    return f.sum_of_terms(f.table.shape[1])


cdef dict FORMULAS = {
    "sphere": <size_t>sphere,
    "schwefel_2_22": <size_t>schwefel_2_22,
    "schwefel_1_2": <size_t>schwefel_1_2,
    "schwefel_2_21": <size_t>schwefel_2_21,
    "rosenbrock": <size_t>rosenbrock,
    "step": <size_t>stepped,
    "step_without_floor": <size_t>step_without_floor,
    "quartic": <size_t>quartic,
    "schwefel_2_26": <size_t>schwefel_2_26,
    "rastrigin": <size_t>rastrigin,
    "ackley": <size_t>ackley,
    "griewank": <size_t>griewank,
    "penalized_1": <size_t>penalized_1,
    "penalized_2": <size_t>penalized_2,
    "foxholes": <size_t>foxholes,
    "kowalik": <size_t>kowalik,
    "six_hump_camel": <size_t>six_hump_camel,
    "branin": <size_t>branin,
    "goldstein_price": <size_t>goldstein_price,
    "hartman": <size_t>hartman,
    "shekel": <size_t>shekel,
}
