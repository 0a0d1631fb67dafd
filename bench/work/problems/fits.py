"""How a fit is posed, and NIST's 27 reference fits."""

import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import arctan, cos, exp, pi, sin

from bench.work.problem import Fit, box

Model = Callable[..., np.ndarray]


@dataclass(frozen=True)
class Dataset:
    """Solved means a sum of squares within 1e-4, relatively, of `squares`."""

    name: str
    model: Model
    x: np.ndarray
    y: np.ndarray
    start: np.ndarray
    values: np.ndarray
    squares: float

    def residuals(self, parameters: np.ndarray) -> np.ndarray:
        return self.model(self.x, *parameters) - self.y

    def in_a_box(self) -> Fit:
        """No start, and each parameter between 0 and ten times its best value."""
        return self._posed(np.sort(np.outer(self.values, [0, 10])) + 0.0, None)

    def from_afar(self) -> Fit:
        return self._posed(box(1e6, len(self.start)), self.start)

    def _posed(self, bounds: np.ndarray, x0: np.ndarray | None) -> Fit:
        targets = [1e-4 * self.squares]
        return Fit(self.name, self.residuals, bounds, self.squares, targets, x0)


def _wave(x: np.ndarray, period: float, a: float, b: float) -> np.ndarray:
    angle = 2 * pi / period * x
    return a * cos(angle) + b * sin(angle)


_NIST_MODELS: dict[str, Model] = {
    "Bennett5": lambda x, a, b, c: a * (b + x) ** (-1 / c),
    "BoxBOD Misra1a": lambda x, a, b: a * (1 - exp(-b * x)),
    "Chwirut1 Chwirut2": lambda x, a, b, c: exp(-a * x) / (b + c * x),
    "DanWood": lambda x, a, b: a * x**b,
    "ENSO": lambda x, a, *b: (
        a + _wave(x, 12, *b[:2]) + _wave(x, *b[2:5]) + _wave(x, *b[5:])
    ),
    "Eckerle4": lambda x, a, b, c: a / b * exp(-0.5 * ((x - c) / b) ** 2),
    "Gauss1 Gauss2 Gauss3": lambda x, a, b, c, d, e, f, g, h: (
        a * exp(-b * x) + c * exp(-(((x - d) / e) ** 2)) + f * exp(-(((x - g) / h) ** 2))
    ),
    "Hahn1 Thurber": lambda x, a, b, c, d, e, f, g: (
        (a + x * (b + x * (c + x * d))) / (1 + x * (e + x * (f + x * g)))
    ),
    "Kirby2": lambda x, a, b, c, d, e: (a + x * (b + x * c)) / (1 + x * (d + x * e)),
    "Lanczos1 Lanczos2 Lanczos3": lambda x, a, b, c, d, e, f: (
        a * exp(-b * x) + c * exp(-d * x) + e * exp(-f * x)
    ),
    "MGH09": lambda x, a, b, c, d: a * x * (x + b) / (x * (x + c) + d),
    "MGH10": lambda x, a, b, c: a * exp(b / (x + c)),
    "MGH17": lambda x, a, b, c, d, e: a + b * exp(-d * x) + c * exp(-e * x),
    "Misra1b": lambda x, a, b: a * (1 - (1 + b * x / 2) ** -2),
    "Misra1c": lambda x, a, b: a * (1 - (1 + 2 * b * x) ** -0.5),
    "Misra1d": lambda x, a, b: a * b * x / (1 + b * x),
    "Nelson": lambda x, a, b, c: a - b * x[0] * exp(-c * x[1]),
    "Rat42": lambda x, a, b, c: a / (1 + exp(b - c * x)),
    "Rat43": lambda x, a, b, c, d: a / (1 + exp(b - c * x)) ** (1 / d),
    "Roszman1": lambda x, a, b, c, d: a - b * x - arctan(c / (x - d)) / pi,
}


def nist() -> list[Dataset]:
    models = {name: f for names, f in _NIST_MODELS.items() for name in names.split()}
    datasets = []
    for name, entry in tomllib.loads(
        Path(__file__).with_name("nist.toml").read_text()
    ).items():
        x, y, start, values = (
            np.array(entry[key], dtype=float) for key in ("x", "y", "start", "values")
        )
        y = np.log(y) if name == "Nelson" else y
        data = Dataset(name, models[name], x, y, start, values, entry["squares"])
        # Rounding the values to their 11 digits adds 4e-21 to Lanczos1's 1e-25.
        if not np.isclose(np.sum(data.residuals(values) ** 2), data.squares, 1e-9, 1e-20):
            raise ValueError(f"{name} does not give its certified sum of squares")
        datasets.append(data)
    return datasets
