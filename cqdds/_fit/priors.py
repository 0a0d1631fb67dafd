"""Gaussian priors. Each is one more residual, (parameter - mean) / deviation."""

import reprlib
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._fit.curve import Curve
from cqdds._fit.parameters import Limits, by_name
from cqdds._fit.residuals import Function, ModelResiduals, dense


class Priors(NamedTuple):
    """Each array has an entry for each prior.

    Attributes:
        indices: Those of the parameters.
        scale: The standard deviation of the data's residuals. The priors' residuals are
            multiplied by it, so that both kinds have the same variance.
    """

    indices: NDArray[np.intp]
    means: Floats
    deviations: Floats
    scale: float = 1.0

    @classmethod
    def of(cls, triples: Sequence[tuple[int, float, float]]) -> "Priors | None":
        """From an (index, mean, deviation) for each, or None if there are none."""
        if not triples:
            return None
        indices, means, deviations = np.transpose(triples)
        return cls(indices.astype(np.intp), means, deviations)

    def residuals(self, values: Floats) -> Floats:
        """`values` is one point, or has a column for each of several."""
        misses = values[self.indices].T - self.means
        return np.asarray((misses * (self.scale / self.deviations)).T)

    def jacobian(self, size: int) -> Floats:
        rows = np.zeros((len(self.indices), size))
        rows[np.arange(len(rows)), self.indices] = self.scale / self.deviations
        return rows

    def among(self, chosen: NDArray[np.intp]) -> "Priors | None":
        """Those on the chosen parameters, which are numbered anew in that order."""
        places = {j: k for k, j in enumerate(chosen.tolist())}
        triples = zip(self.indices.tolist(), self.means, self.deviations, strict=True)
        own = Priors.of([(places[j], m, d) for j, m, d in triples if j in places])
        return own and own._replace(scale=self.scale)

    def as_starts(self, limits: Limits) -> Limits:
        """The limits, with a prior's mean as the start of a parameter that has none."""
        means = np.full(len(limits.start), np.nan)
        means[self.indices] = self.means
        means = np.clip(means, limits.low, limits.high)
        return limits._replace(
            start=np.where(np.isnan(limits.start), means, limits.start)
        )


def checked_priors(
    priors: Any, names: list[str], loss: Any, shape: tuple[int, ...] = ()
) -> dict[str, tuple[Floats, Floats]]:
    """The argument `priors`. Its values are numbers, or arrays that have this shape."""
    checked = {}
    for name, pair in by_name("priors", priors, names).items():
        what = f"priors[{name!r}]"
        sides = [checks.floats(what, side) for side in pair] if np.iterable(pair) else []
        if len(sides) != 2 or any(side.shape not in ((), shape) for side in sides):
            raise ValueError(
                f"{what} must be (mean, deviation), got {reprlib.repr(pair)}"
            )
        mean, deviation = sides
        if not (np.isfinite(mean) & (deviation > 0) & (deviation < np.inf)).all():
            raise ValueError(
                f"{what} needs a finite mean and a positive, finite deviation, got "
                f"{reprlib.repr(pair)}"
            )
        checked[name] = mean, deviation
    if checked and loss != "linear":
        raise ValueError(
            "priors cannot go with a robust loss, which would weaken them too"
        )
    return checked


def priors_of(priors: Any, names: list[str], limits: Limits, loss: Any) -> Priors | None:
    """From the argument of `fit`."""
    pairs = checked_priors(priors, names, loss).items()
    checked = Priors.of([(names.index(k), float(m), float(d)) for k, (m, d) in pairs])
    if checked is not None:
        check_free(checked, limits, names)
    return checked


def check_free(priors: Priors, limits: Limits, names: list[str]) -> None:
    for j in priors.indices[(limits.low == limits.high)[priors.indices]]:
        raise ValueError(f"{names[j]} is fixed, so it cannot have a prior")


class WithPriors:
    """The residuals of a model followed by those of priors, with the same interface."""

    def __init__(self, residuals: ModelResiduals, priors: Priors) -> None:
        self._residuals, self._priors = residuals, priors
        self.jac, self.weightless = residuals.jac, residuals.weightless

    def objective(self) -> tuple[Function, tuple[Any, ...]]:
        return partial(_joined, self._residuals.objective()[0], self._priors), ()

    def curve(self, unguessed: Sequence[int]) -> Curve:
        curve = self._residuals.curve(unguessed)
        curve.append(len(self._priors.indices))
        return curve

    def jacobian(self, values: Floats, size: int | None = None) -> Floats:
        rows = self._priors.jacobian(len(values))
        return np.vstack([self._residuals.jacobian(values), rows])

    def supplied_jacobian(self) -> Function:
        return self.jacobian

    def pattern(self, sparsity: Any) -> Any:
        """The data's `jac_sparsity`, with the priors' rows."""
        sparsity = dense(sparsity)
        return np.vstack([sparsity, self._priors.jacobian(sparsity.shape[1]) != 0])


def _joined(residuals: Function, priors: Priors, values: Floats) -> Floats:
    return np.concatenate([residuals(values), priors.residuals(values)])
