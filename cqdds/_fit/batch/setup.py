"""What all the blocks of one call share. It is what workers are sent."""

import contextlib
import copy
import threading
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from cqdds._base.checks import MAX_COUNT, Floats
from cqdds._fit import arguments
from cqdds._fit.batch.compiled import given_values
from cqdds._fit.batch.stack import Block, Stack, curve_of
from cqdds._fit.containers import predictors
from cqdds._fit.flat import FlatModel, flat_data, in_shape, is_flat
from cqdds._fit.likelihood import Likelihood
from cqdds._fit.parameters import NamedModel, Parameters, default_start, limits_from
from cqdds._fit.problems import NamedProblem
from cqdds._fit.solution import Solution
from cqdds._fit.solve import solve
from cqdds._fit.stage import Budget
from cqdds._fit.trace import jit
from cqdds._fit.trace.graph import NotCompilable
from cqdds._fit.trace.model import CompiledModel
from cqdds._problem.losses import RobustLoss

# With any other keyword, each curve is fitted on its own.
_LOCKSTEP_KEYWORDS = {
    *("loss", "f_scale", "method", "maxfev", "max_nfev", "ftol", "xtol"),
    *arguments.HINTS,
}


class Setup:
    """The model and settings of a call of `fit_many`.

    Attributes:
        shared: The `x` and any weights that all curves have, with zeros for `y`.
        function, flat: The model and `shared`, as one row of real numbers.
        places: The abscissae of that row, or None if the curves share none.
        free: The indices of the parameters that are not fixed.
        is_lockstep: The curves' descents can advance together.
        is_local: Each curve gets one descent and no wider search.
        most_steps: The number of steps that `maxfev` allows a descent.
        compiled: The model's graph, if it has been compiled.
    """

    def __init__(
        self,
        model: NamedModel,
        stack: Stack,
        parameters: Parameters,
        likelihood: Likelihood,
        keywords: dict[str, Any],
        seed: int,
    ) -> None:
        shared = stack.shared
        self.model, self.shared, self.likelihood = model, shared, likelihood
        self.seed = seed
        self.low, self.high = parameters.low, parameters.high
        self._is_fixed = parameters.is_fixed
        self.free = np.flatnonzero(~parameters.is_fixed)
        self.function: Callable[..., Any] = model
        self.flat = shared
        if stack.x is not None:
            self.function = partial(_at_known_points, model)
        if not is_flat(shared) or shared.y.ndim > 1:
            self.function, self.flat = FlatModel(self.function, shared), flat_data(shared)
        self.places = predictors(self.flat.x)[1]

        parsed = arguments.parse_for_model(keywords, len(self.low))
        self.objective, self._rules, self.options, self._jac = parsed
        loss, scale = self.objective.loss, self.objective.f_scale
        self.loss = None if loss == "linear" else RobustLoss(loss, scale)
        self.is_local = self.options.method == "local"
        self.is_lockstep = (
            keywords.keys() <= _LOCKSTEP_KEYWORDS
            and self.options.method in ("adaptive", "local")
            and (shared.weights is None or shared.weights.ndim == 1)
            and len(self.free) > 0
        )
        self.most_steps = (self._rules.maxfev or MAX_COUNT) // (len(self.free) + 1)

        self._single_function: Callable[..., Any] = model  # for single-curve searches
        self.compiled: CompiledModel | None = None

    @cached_property
    def given_values(self) -> CompiledModel:
        """It keeps the programs of the likelihood for all blocks."""
        return given_values(self.flat.y.size)

    def with_compiled_model(self, first: Block, is_threaded: bool) -> "Setup":
        """A copy with the model traced at the start of this block's first curve.

        If the copy `is_threaded` on our own initiative, the user's function may not be
        ready for that, and so is called by one thread at a time.
        """
        setup = self._traced_at(first.starts[0], first)
        if is_threaded:
            lock = threading.Lock()
            setup.function = partial(_locked, lock, self.function)
            setup._single_function = partial(_locked, lock, self.model)
        return setup

    def following(self, answers: Floats, block: Block) -> "Setup":
        """A copy that is traced at one of these answers, if most take other branches."""
        if self.compiled is None or not len(answers):
            return self
        if (holds := self.compiled.holds_at(answers)).mean() >= 0.5:
            return self
        with contextlib.suppress(NotCompilable):
            other = self._traced_at(answers[holds.argmin()], block)
            if other.compiled and other.compiled.holds_at(answers).sum() > holds.sum():
                return other
        return self

    def _traced_at(self, point: Floats, block: Block) -> "Setup":
        point, data = point.copy(), self.shared
        for j in np.flatnonzero(np.isnan(point)):
            point[j] = default_start(self.low[j], self.high[j])
        limits = limits_from(point, self.low, self.high, self._is_fixed)
        if block.x is not None:
            data = data._replace(x=block.x[..., 0, :])
        setup = copy.copy(self)
        setup.compiled = jit.compile_for(self.model, data, limits, block.x is not None)
        return setup

    def problem(self, block: Block, row: int) -> NamedProblem:
        limits = limits_from(block.starts[row], self.low, self.high, self._is_fixed)
        with np.errstate(divide="ignore"):
            data = curve_of(self.shared, block, row)
        return NamedProblem(self.model, data, limits, self.likelihood, self.objective)

    def solve_curve(self, block: Block, row: int, seed: int) -> Solution:
        """Fit one curve as `fit` would, with a budget of its own."""
        problem, options = self.problem(block, row), self.options._replace(rng=seed)
        if self.compiled is None:
            return solve(problem.for_solver(self._jac), Budget(self._rules), options)
        model = self._single_function
        if block.x is None and self.shared.kept is None:
            function = self.compiled.function(model)
        else:
            function = jit.compile_function(model, problem.data, problem.limits)
        solution = solve(
            problem.for_solver(self._jac, function), Budget(self._rules), options
        )
        jit.confirm(function, problem.data.x, solution)
        return solution


def _locked(lock: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    """The result is copied, since the function may use its array again."""
    with lock:
        return copy.copy(function(*arguments))


def _at_known_points(model: NamedModel, x: np.ndarray, *values: Any) -> Any:
    """The model for an `x` that is NaN where it is unknown.

    A plain call leaves those points out, as `fit` does. A call for many curves cannot, so
    it is the check against plain calls that shows whether that matters.
    """
    is_known = ~np.isnan(np.atleast_2d(x)).any(axis=0) if not np.ndim(values[0]) else None
    if is_known is None or is_known.all():
        return model(x, *values)
    known = in_shape(np.asarray(model(x[..., is_known], *values)), (is_known.sum(),))
    curve = np.full(len(is_known), np.nan, np.result_type(known, np.float32))
    curve[is_known] = known
    return curve
