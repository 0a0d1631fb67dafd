"""What is kept of each curve's fit."""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from cqdds._base.checks import Floats
from cqdds._core.batch import split_covariances


class Ending(IntEnum):
    """How a curve's fit ended, as `MESSAGES` explains. From `CONVERGED` on it succeeded,
    and from `DOUBTFUL` on it is doubtful. Pickles hold these numbers, so they must not
    change.
    """

    UNFINISHED = 0
    EMPTY = 1
    NOT_FINITE = 2
    NEGATIVE = 3
    BAD_SIGMA = 4
    UNSET = 5
    FAILED = 6
    CONVERGED = 7
    NOISE = 8
    PATTERN = 9
    DOUBTFUL = 10
    UNSETTLED = 11
    NO_SIGNAL = 12


MESSAGES = {
    Ending.UNFINISHED: "Not fitted: the run ended first.",
    Ending.EMPTY: "Not fitted: it is empty, or has fewer points than parameters.",
    Ending.NOT_FINITE: (
        "Not fitted: it holds NaN or inf; nan_policy='omit' leaves out points with NaN."
    ),
    Ending.NEGATIVE: "Not fitted: it holds a negative count.",
    Ending.BAD_SIGMA: "Not fitted: its sigma holds 0 or NaN.",
    Ending.UNSET: "Not fitted: one of its fixed values is NaN.",
    Ending.FAILED: "The fit failed: no minimum was found.",
    Ending.CONVERGED: "Converged.",
    Ending.NOISE: "Converged: the residuals look like noise.",
    Ending.PATTERN: "Converged: the residuals show a pattern.",
    Ending.DOUBTFUL: (
        "Converged, but probably not to the best fit, or else the model does not suit "
        "the data: much of it is left as a pattern in the residuals."
    ),
    Ending.UNSETTLED: (
        "Converged, but perhaps not to the best fit: a wider search improved other "
        "curves like this one, but was not made for it. `fit` would make one."
    ),
    Ending.NO_SIGNAL: (
        "Converged, but the curve looks like pure noise, so no wider search was made."
    ),
}


def blank(count: int, dim: int, ending: Ending = Ending.UNFINISHED) -> np.ndarray:
    """Empty records. To save memory, a covariance is kept as errors and correlations."""
    fields = [
        *[("values", float, (dim,)), ("errors", float, (dim,))],
        *[("correlations", float, (dim * (dim - 1) // 2,)), ("chi2", float)],
        *[("dof", np.int32), ("ending", np.uint8)],
        *[("is_at_zero_count", bool), ("has_impossible_count", bool)],  # as in `Errors`
    ]
    record = np.zeros(1, np.dtype(fields, align=True))
    for name in "values", "errors", "chi2":
        record[name] = np.nan
    record["ending"] = ending
    return record.repeat(count)


def filled(
    values: Floats,
    inverses: Floats,
    variances: Floats,
    chi2: ArrayLike,
    dof: ArrayLike,
    endings: ArrayLike,
) -> np.ndarray:
    """Each covariance is the product of an inverse of JᵀJ and a variance."""
    records = blank(*values.shape)
    split_covariances(inverses, variances, records["errors"], records["correlations"])
    records["values"], records["chi2"] = values, chi2
    records["dof"], records["ending"] = dof, endings
    return records


def put(array: np.ndarray, rows: np.ndarray, items: np.ndarray) -> None:
    """`array[rows] = items` for structured arrays, which NumPy copies field by field."""
    whole = np.dtype((np.void, array.itemsize))
    array.view(whole)[rows] = items.view(whole)


def covariance_of(record: np.void) -> Floats:
    errors = record["errors"]
    correlations = np.eye(len(errors))
    rows, columns = np.tril_indices(len(errors), -1)
    correlations[rows, columns] = correlations[columns, rows] = record["correlations"]
    is_unknown = np.isinf(errors)
    known = np.where(is_unknown, 0.0, errors)
    covariance: Floats = correlations * np.outer(known, known)
    is_free = errors > 0
    covariance[np.outer(is_unknown, is_free) | np.outer(is_free, is_unknown)] = np.inf
    return covariance
