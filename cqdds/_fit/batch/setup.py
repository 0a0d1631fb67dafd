"""What all the blocks of one call share. It is what workers are sent."""

from typing import Any

import numpy as np

from cqdds._api.fitting import options as scipy_options
from cqdds._api.fitting.data import Data, predictors
from cqdds._base.checks import MAX_COUNT
from cqdds._fit.batch.stack import Block, curve_of
from cqdds._fit.data import as_real
from cqdds._fit.likelihood import Likelihood
from cqdds._fit.model import NamedModel
from cqdds._fit.parameters import Parameters, limits_from
from cqdds._fit.problem import CurveProblem, problem_for
from cqdds._problem.losses import RobustLoss

_HINTS = ("x_scale", "diff_step", "ftol", "xtol", "gtol")
# With any other keyword, each curve is fitted on its own.
_LOCKSTEP_OPTIONS = {"loss", "f_scale", "method", "maxfev", "max_nfev", *_HINTS}


class Setup:
    """
    Attributes:
        function, real: The model and the shared data, without complex numbers.
        is_lockstep: Whether the curves can advance together.
        is_local: One descent is all that each gets.
        most_steps: Those that the budget allows a descent.
    """

    def __init__(
        self,
        model: NamedModel,
        shared: Data,
        parameters: Parameters,
        likelihood: Likelihood,
        options: dict[str, Any],
        seed: int,
    ) -> None:
        self.model, self.shared, self.likelihood = model, shared, likelihood
        self.options, self.seed = options, seed
        self.low, self.high = parameters.low, parameters.high
        self._is_fixed, self.free = (
            parameters.is_fixed,
            np.flatnonzero(~parameters.is_fixed),
        )
        self.function, self.real = as_real(model, shared)
        self.places = predictors(self.real.x)[1]

        loss, method = options.get("loss", "linear"), options.get("method", "adaptive")
        scale = options.get("f_scale", 1.0)
        self.loss = None if loss == "linear" else RobustLoss(loss, scale)
        self.is_local = method == "local"
        self.is_lockstep = (
            options.keys() <= _LOCKSTEP_OPTIONS
            and method in ("adaptive", "local", *scipy_options.SCIPY_METHODS)
            and (shared.weights is None or shared.weights.ndim == 1)
            and len(self.free) > 0
        )
        hints = {name: options.get(name) for name in _HINTS}
        scipy_options.check_hints(len(self.low), jac=None, tr_solver=None, **hints)
        budget = scipy_options.budget_of(options.get("maxfev"), options.get("max_nfev"))
        self.most_steps = (budget or MAX_COUNT) // (len(self.free) + 1)

    def problem(self, block: Block, row: int) -> CurveProblem:
        limits = limits_from(block.starts[row], self.low, self.high, self._is_fixed)
        with np.errstate(divide="ignore"):
            data = curve_of(self.shared, block, row)
        return problem_for(self.model, data, limits, self.likelihood, self.options)
