"""From a family of curves to one fit: its truth, its data and its guesses."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import optimize, signal

POINTS, FEW_POINTS = 200, 16
NOISE = 0.03  # of the curve's range
CORRELATION = 0.6  # between neighbours, in data with drift
OUTLIERS = 0.05
# How far a guess may be off: the factor for a size, and the share for the rest.
GUESSES = {"good": (1.1, 0.015), "rough": (4.5, 0.15), "none": None}


class Parameter(NamedTuple):
    """A guess misses it by a share of `scale`, or by a factor if there is none."""

    value: float
    scale: float | None = None


class Draw:
    """Random parameters for a curve that begins at `first`, in the data's units."""

    def __init__(
        self, rng: np.random.Generator, first: float, span: float, unit: float
    ) -> None:
        self._rng, self._first, self.span, self.unit = rng, first, span, unit

    def number(self, low: float, high: float, unit: float = 1.0) -> Parameter:
        return Parameter(unit * low * (high / low) ** self._rng.random())

    def height(self, low: float = 1.0, high: float = 3.0) -> Parameter:
        return self.number(low, high, self.unit)

    def level(self) -> Parameter:
        return self.height(0.2, 2.0)

    def slope(self) -> Parameter:
        return self.number(0.2, 1.0, self._rng.choice([-1, 1]) * self.unit / self.span)

    def width(self, low: float, high: float) -> Parameter:
        return self.number(low, high, self.span)

    def rate(self, low: float, high: float) -> Parameter:
        return self.number(low, high, 1 / self.span)

    def place(self, low: float, high: float) -> Parameter:
        return Parameter(
            self._first + self.span * self._rng.uniform(low, high), self.span
        )

    def frequency(self, low: float, high: float, turn: float = 1.0) -> Parameter:
        value = turn * self.rate(low, high).value
        return Parameter(value, value)

    def period(self, low: float, high: float) -> Parameter:
        value = 1 / self.rate(low, high).value
        return Parameter(value, value)

    def phase(self) -> Parameter:
        return Parameter(self._rng.uniform(-3, 3), 2 * np.pi)


class Family(NamedTuple):
    model: Callable[..., np.ndarray]
    truth: Callable[[Draw], list[Parameter]]
    x: Literal["even", "uneven", "unsorted", "log", "few", "grid", "scatter"] = "even"
    is_offset: bool = False  # x lies away from zero
    errors: Literal["equal", "weighted", "outliers"] = "equal"


@dataclass(frozen=True)
class Case:
    model: Callable[..., np.ndarray]
    x: np.ndarray
    y: np.ndarray
    options: dict[str, Any]
    truth: np.ndarray
    guesses: dict[str, np.ndarray | None]

    def residuals(self, parameters: np.ndarray) -> np.ndarray:
        return (self.model(self.x, *parameters) - self.y) / self.options.get("sigma", 1)

    def cost(self, parameters: np.ndarray) -> float:
        squares = self.residuals(parameters) ** 2
        if scale := self.options.get("f_scale"):
            squares = 2 * scale**2 * (np.sqrt(1 + squares / scale**2) - 1)
        return float(squares.sum())

    def highest_right_cost(self) -> float:
        """One in chi-square above the minimum beside the truth."""
        robust = {k: v for k, v in self.options.items() if k in ("loss", "f_scale")}
        shares = optimize.least_squares(
            lambda shares: self.residuals(shares * self.truth),
            np.ones(len(self.truth)),
            gtol=None,
            **robust,
        ).x
        return self.cost(shares * self.truth) * (1 + 1 / (len(self.y) - len(shares)))


def make(name: str, family: Family, instance: int, has_drift: bool) -> Case:
    """Odd instances have units from 1e-3 to 1e3."""
    rng = np.random.default_rng([zlib.crc32(name.encode()), instance])
    span, unit = (10, 1) * 10 ** (rng.uniform(-3, 3, 2) * (instance % 2))
    first = span * rng.uniform(0.5, 5) * family.is_offset
    parameters = family.truth(Draw(rng, first, span, unit))
    truth = np.array([p.value for p in parameters])
    guesses = {
        kind: miss and np.array([_guess(rng, p, *miss) for p in parameters])
        for kind, miss in GUESSES.items()
    }
    x = first + span * _abscissae(rng, family.x)
    curve = family.model(x, *truth)
    sigma, options = NOISE * np.ptp(curve), {}
    noise = _noise(rng, len(curve), has_drift)
    if family.errors == "weighted":
        sigma = sigma * np.sqrt(0.1 + 2 * (curve - curve.min()) / np.ptp(curve))
        options = {"sigma": sigma}
    elif family.errors == "outliers":
        noise += (rng.random(len(curve)) < OUTLIERS) * rng.normal(0, 25, len(curve))
        options = {"loss": "soft_l1", "f_scale": sigma, "method": "trf"}
    y = curve + sigma * noise
    if family.x == "unsorted":
        order = rng.permutation(len(y))
        x, y = x[order], y[order]
    return Case(family.model, x, y, options, truth, guesses)


def _guess(rng: np.random.Generator, p: Parameter, factor: float, share: float) -> float:
    miss = rng.uniform(-1, 1)
    return p.value * factor**miss if p.scale is None else p.value + p.scale * share * miss


def _abscissae(rng: np.random.Generator, kind: str) -> np.ndarray:
    if kind in ("uneven", "unsorted"):
        return np.sort(rng.random(POINTS))
    if kind == "log":
        return np.geomspace(1e-4, 1, POINTS)
    if kind == "grid":
        return np.mgrid[0:1:15j, 0:1:15j].reshape(2, -1)
    if kind == "scatter":
        return rng.random((2, POINTS))
    return np.linspace(0, 1, FEW_POINTS if kind == "few" else POINTS)


def _noise(rng: np.random.Generator, count: int, has_drift: bool) -> np.ndarray:
    """Of deviation 1. With drift it is correlated, and the drift is as large again."""
    white = rng.normal(size=count)
    if not has_drift:
        return white
    drift = np.sin(np.linspace(0, rng.uniform(4, 12), count) + rng.uniform(0, 7))
    gain = np.sqrt(1 - CORRELATION**2)
    return signal.lfilter([gain], [1, -CORRELATION], white) + drift / drift.std()
