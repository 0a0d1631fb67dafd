"""What is to be fitted. How it is searched, and for how long, is no part of it."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple, Protocol

import numpy as np

from cqdds._base.checks import Floats
from cqdds._fit import pickling
from cqdds._fit.data import Data
from cqdds._fit.flat import in_shape
from cqdds._fit.likelihood import NORMAL, Likelihood, deviance_residuals
from cqdds._fit.parameters import Limits
from cqdds._fit.priors import Priors
from cqdds._fit.residuals import (
    Function,
    FunctionResiduals,
    ModelResiduals,
    dense,
    residuals_of,
)
from cqdds._fit.solution import Solution
from cqdds._problem.costs import as_array
from cqdds._problem.losses import RobustLoss


class Model(Protocol):
    """A `NamedModel`, or the `JointModel` of several data sets."""

    names: list[str]
    title: str

    @property
    def function(self) -> Any: ...

    def __call__(self, x: Any, *values: Any) -> Any: ...

    def sparsity(self) -> np.ndarray | None: ...

    def state(self) -> pickling.State: ...


class Supplied(NamedTuple):
    """What the user supplies of the Jacobian: `jac` and `jac_sparsity`."""

    jac: Function | None = None
    sparsity: Any = None


_NOTHING_SUPPLIED = Supplied()


class Objective(NamedTuple):
    """The keywords that define the cost and the feasible set, as the user gave them."""

    loss: Any = "linear"
    f_scale: float = 1.0
    constraints: Any = ()
    integrality: Any = None


class Problem(NamedTuple):
    """A function of residuals, with all that the solver needs to know of it.

    Attributes:
        residuals: Under the Poisson likelihood, a model with the counts as its data.
        starts: A row for each starting point, or None.
        bounds: A (low, high) row for each parameter. Equal bounds fix it.
        unguessed: The indices of the parameters whose start is not the user's.
        priors: Their residuals follow the others.
        sparsity: Which of the others each parameter affects, if that is known.
    """

    residuals: FunctionResiduals | ModelResiduals
    starts: Floats | None
    bounds: Floats
    objective: Objective
    likelihood: Likelihood = NORMAL[False]
    unguessed: Sequence[int] = ()
    priors: Priors | None = None
    sparsity: Any = None

    def started_at(self, start: Floats) -> "Problem":
        return self._replace(starts=start[None].copy(), unguessed=())


class NamedProblem(NamedTuple):
    """The problem of `fit`: one curve, which may be complex, and named parameters."""

    model: Model
    data: Data
    limits: Limits
    likelihood: Likelihood
    objective: Objective
    priors: Priors | None = None

    def for_solver(
        self, supplied: Supplied = _NOTHING_SUPPLIED, stand_in: Function | None = None
    ) -> Problem:
        """A `stand_in` is called in the model's place."""
        start, low, high = self.limits
        return Problem(
            residuals_of(stand_in or self.model, self.data, supplied.jac),
            self.limits.filled_start()[None],
            np.column_stack([low, high]),
            self.objective,
            self.likelihood,
            np.flatnonzero(np.isnan(start)).tolist(),
            self.priors,
            self._sparsity(supplied.sparsity),
        )

    def _sparsity(self, given: Any) -> Any:
        """The user's pattern has a row for each of the model's values."""
        if given is None:
            return self.model.sparsity()
        pattern, kept = dense(given), self.data.kept
        if kept is not None and len(pattern) == kept.size:
            pattern = pattern[kept.ravel()]
        is_complex = np.iscomplexobj(self.data.y)
        return np.vstack([pattern, pattern]) if is_complex else pattern

    def solved_by(self, solution: Solution) -> "NamedProblem":
        """With the priors weighted as they are in the solution."""
        if self.priors is None:
            return self
        return self._replace(priors=self.priors._replace(scale=solution.prior_scale))

    def count_residuals(self) -> int:
        """Those that have any weight, and one for each prior."""
        _, y, weights, _ = self.data
        count = y.size
        if weights is not None and weights.ndim == 1:
            count = int(np.count_nonzero(weights))
        count *= 2 if np.iscomplexobj(y) else 1
        return count + (0 if self.priors is None else len(self.priors.indices))

    def chi2_of(self, residuals: Floats, values: Floats) -> float:
        """For these residuals of the data, which are those at `values`."""
        loss, f_scale, _, _ = self.objective
        if loss != "linear":
            return 2 * RobustLoss(loss, f_scale).cost(residuals)
        if self.priors is not None:
            residuals = np.append(residuals, self.priors.residuals(values))
        return float(residuals @ residuals)

    def settings_state(self) -> pickling.State:
        """All but the model and the data."""
        return {
            "limits": self.limits._asdict(),
            "likelihood": asdict(self.likelihood),
            "objective": pickling.pack_each(self.objective._asdict()),
            "priors": self.priors and self.priors._asdict(),
        }

    @classmethod
    def from_state(
        cls, model: Model, data: Data, state: pickling.State
    ) -> "NamedProblem":
        return cls(
            model,
            data,
            Limits(**state["limits"]),
            Likelihood(**state["likelihood"]),
            Objective(**pickling.unpack_each(state["objective"])),
            state["priors"] and Priors(**state["priors"]),
        )

    def residuals_at(self, values: Floats) -> Floats:
        """Those that a `Solution` with these values would hold."""
        residuals = residuals_of(self.model, self.data)
        if self.likelihood.is_poisson:
            expected = expected_counts(residuals.f, residuals.data, values)
            return deviance_residuals(expected, self.data.y).ravel()
        return residuals(values)


def expected_counts(model: Function, data: Data, values: Any) -> Floats:
    """The model in the shape of the counts, unless the values are `vectorized`."""
    with np.errstate(all="ignore"):
        expected = as_array("model", model(data.x, *values))
    if np.ndim(values[0]):
        return expected
    return in_shape(expected, data.y.shape)
