"""The noise in the data: normal or Poisson, and of known or estimated size.

A Poisson fit minimises the deviance, the sum over the bins of

    d = 2 (m - n + n log(n / m))

for a count n with expectation m. Its signed roots serve as residuals. A descent may try
m <= 0, where d is undefined. So the variance of a count is taken to be max(m, floor),
and below the floor d continues as a parabola with the same slope. That is a smooth
barrier, which is the steeper the lower the floor is.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._fit.containers import as_numbers
from cqdds._fit.data import Data

# The final floor of a bin that has counts. A Gaussian falls to this at 21 widths from its
# centre. A lower floor would overflow the descents' products.
_LEAST_VARIANCE = 1e-100
# The final floor of an empty bin is this over the number of bins, so that together they
# change the deviance by at most this much. It is far above `_LEAST_VARIANCE`, because a
# fit often ends where an empty bin expects 0, and descents are slow at a steep barrier.
_EMPTY_BIN_TOLERANCE = 2e-3
# A start may have m < 0, so earlier descents use higher floors: these parts of a count.
_EARLY_FLOORS = (1e-1, 1e-3, 1e-9)
# Bins that expect no count constrain the fit if their leverages add up to more than this.
HIGH_LEVERAGE = 0.3


@dataclass(frozen=True)
class Likelihood:
    is_poisson: bool
    is_absolute: bool  # the noise has a known size, and is not estimated from residuals

    @classmethod
    def checked(
        cls,
        name: str,
        sigma: Any,
        absolute_sigma: bool,
        is_complex: bool,
        keywords: dict[str, Any],
    ) -> "Likelihood":
        """From the arguments of `fit`, of which `keywords` are the further ones."""
        is_poisson = checks.choice("likelihood", name, ("normal", "poisson")) == "poisson"
        is_robust = keywords.get("loss", "linear") != "linear"
        if is_poisson and (sigma is not None or is_robust):
            raise ValueError(
                'likelihood="poisson" takes neither sigma nor loss: the variance of a '
                "count is its expectation"
            )
        if is_complex and (is_poisson or callable(keywords.get("jac"))):
            raise ValueError('complex y can take neither likelihood="poisson" nor a jac')
        is_absolute = checks.flag("absolute_sigma", absolute_sigma)
        return cls(is_poisson, is_absolute or is_poisson)

    def unit(self, chi2: Any, dof: Any) -> Any:
        """The variance of a residual: the rise in `chi2` at one standard error."""
        if self.is_absolute:
            return np.ones_like(chi2)
        return np.where(dof > 0, chi2 / np.maximum(dof, 1), np.inf)

    def quantile(self, level: float, dof: int) -> float:
        """The half-width of a confidence interval, in standard errors.

        It is Student's t if the size of the noise was estimated.
        """
        from scipy.special import ndtri, stdtrit

        if not 0 < checks.number("level", level) < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level}")
        below = (1 + level) / 2
        return float(ndtri(below) if self.is_absolute else stdtrit(max(dof, 1), below))


# Normal noise, by whether its size is known.
NORMAL = {is_absolute: Likelihood(False, is_absolute) for is_absolute in (False, True)}


def check_counts(y: Any, data: Data) -> None:
    """`data` holds the points of the argument `y` that are kept."""
    if not np.iscomplexobj(data.y) and (data.y < 0).any():
        values = np.ma.filled(as_numbers("y", y).astype(float), 0)
        where = np.argwhere(values < 0)[0]
        raise ValueError(
            f"y{where.tolist()} is {values[tuple(where)]:g}, but a count cannot be "
            "negative. Fit the raw counts, with any background in the model"
        )


def variance_floors(counts: Floats, bins: int) -> Floats:
    """The final floor of each count, for curves of length `bins`."""
    return np.where(
        counts == 0, _EMPTY_BIN_TOLERANCE / bins, np.minimum(counts, _LEAST_VARIANCE)
    )


def falling_floors(counts: Floats) -> list[Floats]:
    """The floors of successive descents, ending with the final ones."""
    final = variance_floors(counts, counts.size)
    scales = np.where(counts == 0, min(1.0, counts.mean()), np.minimum(1.0, counts))
    return [*(np.maximum(final, part * scales) for part in _EARLY_FLOORS), final]


def deviances(expected: Floats, counts: Floats, floors: Floats) -> Floats:
    """Each bin's d. That of an empty bin is lowered by its floor, to be 0 at m = 0.

    It is also traced onto the tapes of `fit_many`, so it is purely elementwise.
    """
    variances = np.maximum(expected, floors)
    excess, is_empty = variances - counts, counts == 0
    # log1p keeps its digits where m is near n, and log where m is far below it. An empty
    # bin has no logarithmic term.
    divisors = np.where(is_empty, variances, counts)
    relative = (variances - divisors) / divisors
    is_far = relative < -0.999
    logs = np.where(
        is_far, np.log(variances / divisors), np.log1p(np.maximum(relative, -0.999))
    )
    below = expected - variances
    terms = 2 * (excess - counts * logs) + below * (below + 2 * excess) / floors
    lowered: Floats = np.maximum(terms - np.where(is_empty, floors, 0.0), 0.0)
    return lowered


def barrier_residuals(expected: Floats, counts: Floats, floors: Floats) -> Floats:
    """The signed roots of `deviances`, which a descent minimises."""
    return np.copysign(np.sqrt(deviances(expected, counts, floors)), expected - counts)


def deviance_residuals(expected: Floats, counts: Floats) -> Floats:
    """The residuals that are reported, which are exact in the empty bins too."""
    roots = barrier_residuals(expected, counts, variance_floors(counts, counts.size))
    return np.where(counts == 0, np.sqrt(2 * abs(expected)), roots)


def fisher_weights(expected: Floats, floors: Floats) -> Floats:
    """The weights with which JᵀJ is the Fisher information."""
    return 1 / np.sqrt(np.maximum(expected, floors))


def normal_approximation(counts: Floats) -> tuple[Floats, Floats]:
    """Values and weights for a sum of squares with nearly the deviance's minima.

    Mighell, "Parameter estimation in astronomy with Poisson-distributed data" (1999).
    """
    return counts + np.minimum(counts, 1), 1 / np.sqrt(counts + 1)
