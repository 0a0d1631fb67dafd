"""Derivatives that the user supplies: `jac`, and the constraints' own.

They are part of an evaluation. A point for which the method wants them travels to the
evaluator as a `Request`, and they return in its `Outcome`. So workers, time-outs and
checkpoints treat them as they treat a cost. The driver then applies the chain rule.
"""

import math
import pickle
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._base.functions import pickled_with_code
from cqdds._problem.constraint_function import Function
from cqdds._problem.costs import Derivatives, Outcome, as_jacobian, shown_point
from cqdds._problem.reduction import Reduction

# SciPy's names for its difference schemes. The descents choose their own.
_DIFFERENCES = ("2-point", "3-point", "cs")


class Request(NamedTuple):
    """A point to be evaluated with its derivatives."""

    point: Floats


def point_of(item: Floats | Request) -> Floats:
    return item.point if isinstance(item, Request) else item


def checked_jac(jac: Any) -> Callable[..., Any] | Literal[True] | None:
    """Return a function, True, or None if `jac` asks for finite differences."""
    if jac is None or callable(jac):
        return jac  # type: ignore[no-any-return]
    if isinstance(jac, bool | np.bool_):
        return True if jac else None
    if not isinstance(jac, str):
        raise TypeError(
            "jac must be a function that returns the gradient, or True if fun returns "
            f"(cost, gradient); got {type(jac).__name__}"
        )
    checks.choice("jac, unless it is a function or True,", jac, _DIFFERENCES)
    return None


class Jac(NamedTuple):
    """The objective's `jac`, and what to do when it or a constraint's fails."""

    # jac(x, *args), or True if the objective returns (value, gradient).
    function: Callable[..., Any] | Literal[True] | None = None
    args: tuple[Any, ...] = ()
    # After an exception that this accepts, the cost is kept and differences are used.
    is_tolerated: Callable[[BaseException], bool] | None = None
    # Tolerate every exception, and even a malformed result. This is for calls that once
    # ignored their `jac`, and so must not begin to fail because of it.
    is_lenient: bool = False
    # It belongs to another library, so the user is not warned of faults in it.
    is_quiet: bool = False
    sparsity: Any = None  # a fit's `jac_sparsity`


NO_JAC = Jac()


class Differentiator:
    """Calls the user's derivatives at a point. Even lambdas can be pickled."""

    def __init__(
        self, jac: Jac, constraints: Sequence[Function] = (), has_residuals: bool = False
    ) -> None:
        self._jac, self._constraints = jac._replace(sparsity=None), tuple(constraints)
        self._has_residuals = has_residuals
        self._is_lenient = jac.is_lenient or jac.function is None
        self._constraint_count = sum(part.size or 0 for part in constraints)

    @cached_property
    def pickled(self) -> bytes:
        return pickled_with_code(vars(self))

    def __getstate__(self) -> bytes:
        return self.pickled

    def __setstate__(self, pickled: bytes) -> None:
        vars(self).update(pickle.loads(pickled))

    def without_calls(self) -> "Differentiator":
        """Return one that only reads a returned gradient, and so always pickles."""
        function: Literal[True] | None = True if self._jac.function is True else None
        return Differentiator(Jac(function, is_lenient=self._is_lenient))

    def signature(self) -> list[bool]:
        """Whether the objective, and then each constraint function, has a `jac`."""
        functions = (self._jac.function, *(part.jac for part in self._constraints))
        return [function is not None for function in functions]

    def supplied_rows(self, output_count: int) -> NDArray[np.uint8]:
        """Return 1 for each row of `Derivatives` that the user supplies."""
        has_jac, *flags = self.signature()
        is_of_cost = has_jac and not self._has_residuals
        counts = [1, output_count, *(part.size or 0 for part in self._constraints)]
        flags = [is_of_cost, has_jac and self._has_residuals, *flags]
        return np.repeat(flags, counts).astype(np.uint8)

    def name_of(self, row: int, output_count: int) -> str:
        """Return the user's name for the function that supplies a row."""
        end = 1 + output_count
        name = "jac"
        for part in self._constraints:
            if row >= end:
                name = f"{part.name}'s jac"
            end += part.size or 0
        return name

    def returned(self, gradient: Any, x: Floats) -> Derivatives:
        """Read the gradient that the objective returned with its cost."""
        try:
            return Derivatives(*as_jacobian("the gradient", gradient, x, 1))
        except (TypeError, ValueError) as error:
            if not self._is_lenient:
                raise
            return _failed(np.full((1, len(x)), np.nan), "the gradient", error, x)

    def at(
        self, x: Floats, output_count: int, returned: Derivatives | None = None
    ) -> Derivatives | None:
        """Call each `jac` at x, and add the results to any gradient that was returned."""
        function, args = self._jac.function, self._jac.args
        if not self._constraints:  # the commonest cases need no copy
            if not callable(function):
                return returned
            if not self._has_residuals:
                return self._called("jac", function, args, x, 1)
        blocks = [] if returned is None else [(0, returned)]
        if callable(function):
            first, size = (1, output_count) if self._has_residuals else (0, 1)
            blocks.append((first, self._called("jac", function, args, x, size)))
        end = 1 + output_count
        for part in self._constraints:
            if part.jac is not None and part.size:
                name = f"{part.name}'s jac"
                blocks.append(
                    (end, self._called(name, part.jac, part.args, x, part.size))
                )
            end += part.size or 0
        rows, epsilon, failure = np.full((end, len(x)), np.nan), 0.0, ""
        for first, block in blocks:
            rows[first : first + len(block.rows)] = block.rows
            epsilon, failure = max(epsilon, block.epsilon), failure or block.failure
        return Derivatives(rows, epsilon, failure) if blocks else None

    def completed(self, outcome: Outcome, x: Floats) -> Outcome:
        """Add all the derivatives at x to its outcome, unless that has no finite cost."""
        if outcome.values is None or not math.isfinite(outcome.cost):
            return outcome
        output_count = len(outcome.values) - self._constraint_count
        return outcome._replace(derivatives=self.at(x, output_count, outcome.derivatives))

    def _called(
        self,
        name: str,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        x: Floats,
        size: int,
    ) -> Derivatives:
        is_tolerated, has_returned = self._jac.is_tolerated, False
        try:
            value = function(x.copy(), *args)
            has_returned = True
            return Derivatives(*as_jacobian(name, value, x, size))
        except Exception as error:
            is_accepted = not has_returned and is_tolerated and is_tolerated(error)
            if not (is_accepted or self._is_lenient):
                raise
            return _failed(np.full((size, len(x)), np.nan), name, error, x)


def _failed(rows: Floats, name: str, error: Exception, x: Floats) -> Derivatives:
    text = f"{type(error).__name__}: {error}"
    if shown_point(x) not in text:
        text += f", at {shown_point(x)}"
    return Derivatives(rows, failure=f"{name} failed ({text})")


def free_sparsity(given: Any, dim: int, reduction: Reduction) -> NDArray[np.bool_] | None:
    """Return `jac_sparsity` as a mask, with a column for each free variable."""
    if given is None:
        return None
    dense = given.toarray() if hasattr(given, "toarray") else given
    pattern = np.atleast_2d(checks.floats("jac_sparsity", dense)) != 0
    if pattern.ndim != 2 or pattern.shape[1] != dim:
        raise ValueError(
            f"jac_sparsity has shape {pattern.shape}, but it must have a row for each "
            f"residual and a column for each of the {dim} variables"
        )
    free: NDArray[np.bool_] = np.ascontiguousarray(pattern[:, reduction.free])
    if len(reduction.dependent):
        free |= pattern[:, reduction.dependent] @ (reduction.slopes != 0)
    return free
