"""Optuna's distributions as the variables of a box.

| Distribution | Variable |
|---|---|
| Categorical | The index of the choice, as a categorical variable |
| With a step, or integer | The number of steps above the lower limit, as an integer |
| Logarithmic | The logarithm of the value |
| Any other | The value |

A study has no fixed search space: each trial declares its parameters as it runs. The box
has a variable for every parameter that any trial has declared.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

Numeric = FloatDistribution | IntDistribution

# A narrower range is adopted after this many trials in a row have declared it.
FIRST_PATIENCE = 3


class Variable:
    """Converts between a parameter's values and one coordinate.

    Attributes:
        bounds: The coordinate's lower and upper limits.
    """

    def __init__(self, distribution: BaseDistribution) -> None:
        self.distribution: Any = distribution
        self.is_categorical = isinstance(distribution, CategoricalDistribution)
        self.is_integer = self.is_categorical
        self.bounds: tuple[float, float]
        if isinstance(distribution, CategoricalDistribution):
            self.bounds = 0, len(distribution.choices) - 1
        elif not isinstance(distribution, Numeric):
            raise TypeError(f"OptunaSampler cannot sample from {distribution!r}")
        elif distribution.log:
            # The integers at the ends get the whole interval that rounds to them.
            margin = 0.5 if isinstance(distribution, IntDistribution) else 0.0
            low, high = distribution.low - margin, distribution.high + margin
            self.bounds = math.log(low), math.log(high)
        elif distribution.step is not None:
            self.is_integer = True
            self.bounds = 0, self.coordinate(distribution.high)
        else:
            self.bounds = distribution.low, distribution.high

    def contains(self, value: Any) -> bool:
        distribution = self.distribution
        return self.is_categorical or bool(distribution.low <= value <= distribution.high)

    def coordinate(self, value: Any) -> float:
        """Return the coordinate of a value in range, rounded to the nearest step."""
        distribution = self.distribution
        if self.is_categorical:
            return float(distribution.to_internal_repr(value))
        if distribution.log:
            return math.log(value)
        if self.is_integer:
            return float(round((value - distribution.low) / distribution.step))
        return float(value)

    def value(self, coordinate: float) -> Any:
        distribution = self.distribution
        if self.is_categorical:
            return distribution.choices[round(coordinate)]
        if distribution.log:
            value = math.exp(coordinate)
            if isinstance(distribution, IntDistribution):
                value = round(value)
        elif self.is_integer:
            value = distribution.low + round(coordinate) * distribution.step
        else:
            value = float(coordinate)
        return min(max(value, distribution.low), distribution.high)

    def nearest(self, value: Any) -> Any:
        """Return the allowed value that is nearest to one from another range."""
        if self.is_categorical:
            return value
        clipped = min(max(value, self.distribution.low), self.distribution.high)
        return self.value(self.coordinate(clipped)) if self.is_integer else clipped

    def quantile(self, fraction: float) -> float:
        """Return this quantile, in [0, 1), of a uniformly distributed coordinate."""
        low, high = self.bounds
        if self.is_integer:
            return float(math.floor(fraction * (high + 1)))
        return (1 - fraction) * low + fraction * high


@dataclass
class _Range:
    """A parameter's modelled distribution, and the evidence for replacing it.

    Attributes:
        latest: The distribution that the latest trial declared.
        repeats: How many trials in a row have declared `latest`.
        patience: The repeats after which `latest` replaces `modelled`. It doubles each
            time, so that a range that depends on another parameter soon stays wide.
    """

    modelled: BaseDistribution
    latest: BaseDistribution
    repeats: int = 0
    patience: int = FIRST_PATIENCE


class Ranges:
    """The distribution to model for each parameter, as the trials' ranges change."""

    def __init__(self) -> None:
        self._ranges: dict[str, _Range] = {}

    def distributions(self) -> dict[str, BaseDistribution]:
        """Return those with more than one value, in order of name."""
        pairs = ((name, self._ranges[name].modelled) for name in sorted(self._ranges))
        return {name: modelled for name, modelled in pairs if not modelled.single()}

    def widen(self, declared: Mapping[str, BaseDistribution]) -> None:
        """Cover the parameters and ranges of a trial, which may still be running."""
        for name, distribution in declared.items():
            known = self._ranges.setdefault(name, _Range(distribution, distribution))
            known.modelled = _hull(known.modelled, distribution)

    def count(self, declared: Mapping[str, BaseDistribution]) -> None:
        """Adopt a range that finished trials keep declaring. Call `widen` first."""
        for name, distribution in declared.items():
            known = self._ranges[name]
            known.repeats = known.repeats + 1 if distribution == known.latest else 1
            known.latest = distribution
            if known.repeats >= known.patience and distribution != known.modelled:
                known.modelled = distribution
                known.patience *= 2


def _hull(old: Any, new: Any) -> Any:
    """Return a distribution whose range covers both. Choices can never change."""
    if not isinstance(old, Numeric) or (old.low <= new.low and new.high <= old.high):
        return old
    low, high = min(old.low, new.low), max(old.high, new.high)
    if (low, high) == (new.low, new.high):
        return new
    # The two grids may not line up. Each trial rounds to its own.
    kind: Any = type(old)
    return kind(low, high, log=old.log)
