"""What the problems are built from: decorators, misfits, an integrator and some data."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bench.simulations.problem import Problem, generator

Model = Callable[..., Any]


def mean_square(residuals: np.ndarray) -> float:
    return float(np.vdot(residuals, residuals).real) / residuals.size


def root_mean_square(residuals: np.ndarray) -> float:
    return mean_square(residuals) ** 0.5


def mean_absolute(residuals: np.ndarray) -> float:
    return float(np.abs(residuals).mean())


def violation(*limits: float) -> float:
    """The sum of the positive values."""
    return sum(max(limit, 0.0) for limit in limits)


class Problems(list[Problem]):
    """A list whose decorators add a problem that is named after the function."""

    def design(
        self, *bounds: tuple[float, float], kinds: str = "", constraints: int = 0
    ) -> Callable[[Model], Model]:
        def add(model: Model) -> Model:
            name, box = model.__name__.replace("_", " "), np.array(bounds, dtype=float)
            self.append(Problem(name, model, box, kinds or "r" * len(box), constraints))
            return model

        return add

    def calibration(
        self,
        *parameters: tuple[float, float, float],
        noise: float,
        misfit: Callable[[np.ndarray], float] = mean_square,
    ) -> Callable[[Model], Model]:
        """Each parameter is (low, true value, high), and `noise` is a deviation."""

        def add(model: Model) -> Model:
            low, truth, high = zip(*parameters, strict=True)
            clean = np.asarray(model(*truth))
            data = clean + generator(model.__name__).normal(0, noise, clean.shape)

            def cost(*x: float) -> float:
                return misfit(model(*x) - data)

            cost.__name__ = model.__name__
            self.design(*zip(low, high, strict=True))(cost)
            return model

        return add


def integrate(
    slopes: Callable[..., Sequence[float]],
    state: Sequence[float],
    step: float,
    count: int,
) -> np.ndarray:
    """The states after each of `count` steps of the midpoint rule, one row each."""
    states = []
    for _ in range(count):
        pairs = zip(state, slopes(*state), strict=True)
        middle = [value + 0.5 * step * slope for value, slope in pairs]
        pairs = zip(state, slopes(*middle), strict=True)
        state = [value + step * slope for value, slope in pairs]
        states.append(state)
    return np.array(states)


def reflectance(
    indices: Sequence[Any],
    thicknesses: Sequence[float],
    substrate: complex,
    wavelengths: np.ndarray,
) -> np.ndarray:
    """Of thin films in air at normal incidence. The first lies on the substrate."""
    admittance: Any = substrate
    for index, thickness in zip(indices, thicknesses, strict=True):
        tangent = 1j * np.tan(2 * np.pi * index * thickness / wavelengths)
        admittance = (admittance + index * tangent) / (1 + admittance * tangent / index)
    return np.abs((1 - admittance) / (1 + admittance)) ** 2


def scalings(data: np.ndarray) -> list[np.ndarray]:
    """The features scaled by one common factor, by deviation, by range and by rank."""
    centred = data - data.mean(axis=0)
    ranks = data.argsort(axis=0, kind="stable").argsort(axis=0) / len(data)
    return [
        centred / centred.std(),
        centred / centred.std(axis=0),
        centred / np.ptp(data, axis=0),
        2 * ranks - 1,
    ]
