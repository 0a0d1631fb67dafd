"""Checks of single arguments. Each error names the argument and shows its value."""

import math
import reprlib
import sys
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None

# The limits below turn a mistaken size into an error, before memory is exhausted.
MAX_VARIABLES = 100_000
# The most points in a population, in a batch or in x0.
MAX_AGENTS = 100_000
# Agents times variables, and the length of any other table that a method keeps.
MAX_CELLS = 20_000_000
# The largest budget, which also stands for no limit. It can be doubled without overflow.
MAX_COUNT = 2**61


def count(name: str, value: object, least: int = 1, most: int = MAX_COUNT) -> int:
    """Return a whole number in range. A float such as 1e5 passes."""
    if type(value) is int and least <= value <= most:
        return value
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a whole number, got {reprlib.repr(value)}")
    if not isinstance(value, Integral) and not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, got {value}")
    whole = int(value) if isinstance(value, Integral) else int(float(value))
    if whole < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    if whole > most:
        raise ValueError(f"{name} is {value}, past the limit of {most:,}")
    return whole


def number(
    name: str, value: object, least: float = -math.inf, most: float = math.inf
) -> float:
    """Return a finite float in range."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {reprlib.repr(value)}")
    exact = value if isinstance(value, int) else float(value)
    if not abs(exact) <= sys.float_info.max:
        raise ValueError(f"{name} must be finite, got {value}")
    if not least <= float(value) <= most:
        raise ValueError(f"{name} must be between {least:g} and {most:g}, got {value}")
    return float(value)


def positive(name: str, value: object) -> float:
    result = number(name, value)
    if result <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return result


def flag(name: str, value: object) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be true or false, got {reprlib.repr(value)}")
    return bool(value)


def choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        options = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {options}; got {reprlib.repr(value)}")
    return value


def floats(name: str, value: Any) -> Floats:
    """Return a new array of floats. Text and complex numbers are refused."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biufO":
            return np.array(array, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{name} must be an array of real numbers: {reprlib.repr(value)}")


def generator(name: str, seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"{name} must be a non-negative integer, a SeedSequence or a Generator, "
            f"got {reprlib.repr(seed)}"
        ) from None
