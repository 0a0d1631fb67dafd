"""The rules of fitting/rules.pxi, applied to arrays with an entry for each curve."""

from libc.math cimport INFINITY, fabs, sqrt

from cqdds._core.fitting cimport (
    cost_resolution,
    is_doubtful,
    is_preferred,
    is_slight,
    restore_signs,
    unexplained_share,
)

import numpy as np


def are_preferred(const double[:] gains, is_protected, const double[:] penalties):
    """Whether each challenger replaces its incumbent: see `is_preferred`."""
    cdef const unsigned char[:] protected = is_protected.view(np.uint8)
    result = np.empty(len(gains), bool)
    cdef unsigned char[::1] out = result.view(np.uint8)
    cdef Py_ssize_t i
    for i in range(gains.shape[0]):
        out[i] = is_preferred(gains[i], protected[i], penalties[i])
    return result


def are_tied(const double[:] costs, const double[:] others):
    """Whether each pair of costs is equal but for rounding: see `cost_resolution`."""
    result = np.empty(len(costs), bool)
    cdef unsigned char[::1] out = result.view(np.uint8)
    cdef Py_ssize_t i
    for i in range(costs.shape[0]):
        out[i] = fabs(others[i] - costs[i]) < cost_resolution(costs[i], 0.0, False)
    return result


def unexplained_shares(
    const double[:] patterned, const double[:] costs, const double[:] variations
):
    """Each fit's `unexplained_share`, and whether that `is_slight`."""
    shares, are_slight = np.empty(len(costs)), np.empty(len(costs), bool)
    cdef double[::1] share = shares
    cdef unsigned char[::1] slight = are_slight.view(np.uint8)
    cdef Py_ssize_t i
    for i in range(costs.shape[0]):
        share[i] = unexplained_share(patterned[i], costs[i], variations[i])
        slight[i] = is_slight(share[i])
    return shares, are_slight


def are_doubtful(const double[:] unexplained, is_guessed):
    """Whether each fit is probably not the best one: see `is_doubtful`."""
    cdef const unsigned char[:] guessed = is_guessed.view(np.uint8)
    result = np.empty(len(unexplained), bool)
    cdef unsigned char[::1] out = result.view(np.uint8)
    cdef Py_ssize_t i
    for i in range(unexplained.shape[0]):
        out[i] = is_doubtful(unexplained[i], guessed[i])
    return result


def with_signs_restored(values, starts, Py_ssize_t first, Py_ssize_t second):
    """The rows to which `restore_signs` applies, and the point that it makes of each."""
    cdef const double[:, ::1] x = np.ascontiguousarray(values)
    cdef const double[:, ::1] start = np.ascontiguousarray(starts)
    rows, points = np.empty(len(values), np.intp), np.empty(values.shape)
    cdef Py_ssize_t[::1] row = rows
    cdef double[:, ::1] flipped = points
    cdef Py_ssize_t i, count = 0, dim = x.shape[1]
    for i in range(x.shape[0]):
        if restore_signs(&flipped[count, 0], &x[i, 0], &start[i, 0], dim, first, second):
            row[count] = i
            count += 1
    return rows[:count], points[:count]


def split_covariances(
    const double[:, :, :] inverses, const double[:] variances, double[:, :] errors,
    double[:, :] correlations,
) -> None:
    """Write the standard errors and correlations of each `inverse * variance`.

    The correlations are those below the diagonal, by rows. An error of 0 or infinity
    marks a fixed or an undetermined parameter, at any variance, and has none.
    """
    cdef Py_ssize_t curve, i, j, k
    cdef double entry, correlation
    cdef bint is_scaled
    for curve in range(inverses.shape[0]):
        k = 0
        for i in range(inverses.shape[1]):
            entry = inverses[curve, i, i]
            is_scaled = 0 < entry < INFINITY
            errors[curve, i] = sqrt(entry * variances[curve] if is_scaled else entry)
            for j in range(i):
                correlation = inverses[curve, i, j] * variances[curve] / errors[curve, i]
                correlation /= errors[curve, j]
                correlations[curve, k] = correlation if fabs(correlation) < 2 else 0.0
                k += 1
