"""What the solver returns. Its diagnostics are data, which `messages` puts into words."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqdds._base.checks import Floats
from cqdds._core.fitting import is_doubtful

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class Findings(NamedTuple):
    """What the global search found out about the minimum that it returned.

    Attributes:
        evidence: What the residuals show. They are zero ("root"), come from a model that
            is linear in its parameters ("linear"), look like noise ("noise"), are
            correlated ("pattern"), or are too few to test ("few").
        unexplained: The fraction of the data's variation that is left as a pattern in
            the residuals, or NaN if the data is not known.
        rounds: The number of restarts in the wider search.
        is_guessed: The user's guess led to this minimum.
        is_repeated: More than one descent ended at it.
        alias: A parameter's index, and its value in an equally good fit that is nearer
            the guess, such as a frequency above the Nyquist limit.
    """

    evidence: Literal["root", "linear", "noise", "pattern", "few"]
    unexplained: float
    rounds: int
    is_guessed: bool
    is_repeated: bool
    alias: tuple[int, float] | None

    @property
    def is_poor_fit(self) -> bool:
        has_pattern = self.evidence == "pattern"
        return has_pattern and is_doubtful(self.unexplained, self.is_guessed)


class MissingErrors(Enum):
    """Why no parameter has an error."""

    NO_JACOBIAN = auto()
    JACOBIAN_NOT_FINITE = auto()
    NO_DEGREES_OF_FREEDOM = auto()


class Errors(NamedTuple):
    """The parameters' uncertainty.

    Attributes:
        covariance: Zero for a fixed parameter, and infinite where it is unknown.
        dof: The number of residuals, less that of the parameters which they determine.
        undetermined: The indices of the parameters that the data does not determine.
        missing: Why the whole covariance is unknown, if it is.
        is_at_zero_count: A Poisson bin that expects no count constrains the fit.
        has_impossible_count: A bin holds a count where the model expects next to none.
        axes: The semi-axes A of the error ellipsoid, as rows, if the parameters are so
            correlated that the covariance AᵀA has lost its short axes to rounding.
    """

    covariance: Floats
    dof: int
    undetermined: tuple[int, ...] = ()
    missing: MissingErrors | None = None
    is_at_zero_count: bool = False
    has_impossible_count: bool = False
    axes: Floats | None = None


class Optimality(NamedTuple):
    """The first-order conditions at the solution, under the names of SciPy's result."""

    jac: Floats
    grad: Floats
    optimality: float
    active_mask: NDArray[np.int_]
    njev: int


class Termination(NamedTuple):
    """How the engine's run ended.

    Attributes:
        result: What `minimize` would return for it, with its status and counts.
        has_converged: The solution is a minimum, and not merely the best point so far.
        is_cut_short: The budget ended before a later stage that the fit needs.
    """

    result: "OptimizeResult"
    has_converged: bool
    is_cut_short: bool = False


@dataclass(slots=True)
class Solution:
    """The best parameters of a problem.

    Attributes:
        values: All the parameters, including the fixed ones.
        cost: Half of chi-square, of the sum of robust losses, or of the deviance.
        residuals: The model less the data, in units of sigma and before any loss. Those
            of any priors follow.
        minima: The distinct minima that were found, as rows, with `values` first.
        minimum_costs: The cost of each.
        errors, optimality: None while the run is still going.
        termination: None in a solution that was rebuilt from stored numbers.
        findings: None unless there was a global search.
        prior_scale: The `scale` that any priors were given.
    """

    values: Floats
    cost: float
    residuals: Floats
    success: bool
    minima: Floats
    minimum_costs: Floats
    errors: Errors | None = None
    optimality: Optimality | None = None
    termination: Termination | None = None
    findings: Findings | None = None
    prior_scale: float = 1.0

    @property
    def chi2(self) -> float:
        return 2 * float(self.cost)

    @property
    def covariance(self) -> Floats:
        assert self.errors is not None
        return self.errors.covariance

    @property
    def stderr(self) -> Floats:
        return np.sqrt(self.covariance.diagonal())

    @property
    def dof(self) -> int:
        assert self.errors is not None
        return self.errors.dof

    @property
    def is_doubtful(self) -> bool:
        """Whether this may not be the fit that the user is looking for."""
        findings = self.findings
        return findings is not None and (findings.is_poor_fit or bool(findings.alias))
