"""Calibrations, designs with penalties and BBOB functions, to tune on."""

import math

import ioh
import numpy as np
from scipy.signal import lfilter

from bench.simulations.problem import Problem, generator
from bench.simulations.problems.building import (
    Problems,
    integrate,
    mean_absolute,
    reflectance,
    root_mean_square,
    violation,
)

PROBLEMS = Problems()
calibration, design = PROBLEMS.calibration, PROBLEMS.design


@calibration(
    (0.2, 0.55, 1.5), (0.1, 0.4, 0.8), (0.05, 0.16, 0.5), (-5, -2.6, -2), noise=0.004
)
def epidemic(contact: float, onset: float, cure: float, log_seed: float) -> np.ndarray:
    """The infectious share in an SEIR model."""

    def slopes(well: float, exposed: float, ill: float) -> tuple[float, ...]:
        new = contact * well * ill
        return -new, new - onset * exposed, onset * exposed - cure * ill

    return integrate(slopes, (1, 0, 10**log_seed), 1.0, 60)[:, 2]


_RAIN = (generator("rain").exponential(30, 120) - 28).clip(0).tolist()


@calibration(
    (20, 85, 400),
    (0.5, 3.8, 5),
    (0.5, 2.6, 6),
    (0, 0.7, 1),
    (0.1, 0.55, 0.9),
    (0.005, 0.03, 0.1),
    noise=0.6,
    misfit=root_mean_square,
)
def rainfall_runoff(
    capacity: float, shape: float, loss: float, split: float, quick: float, slow: float
) -> np.ndarray:
    """A soil store that spills into a quick and a slow linear reservoir."""
    soil, spills = 0.5 * capacity, []
    for rain in _RAIN:
        spill = rain * (soil / capacity) ** shape
        soil += rain - spill
        spills.append(spill + max(soil - capacity, 0))
        soil = min(soil, capacity) * (1 - loss / capacity)
    fast_flow = lfilter([split * quick], [1, quick - 1], spills)
    return fast_flow + lfilter([(1 - split) * slow], [1, slow - 1], spills)


_KELVINS, _MINUTES = np.array([[320.0], [340], [360]]), np.linspace(1, 30, 12)


@calibration((4, 6.7, 9), (35, 50, 60), (4, 5.1, 9), (35, 43, 60), noise=0.015)
def consecutive_reactions(
    log_a1: float, energy1: float, log_a2: float, energy2: float
) -> np.ndarray:
    """A → B → C with Arrhenius rates, whose factors and energies are correlated."""
    first = 10**log_a1 * np.exp(-energy1 / (8.314e-3 * _KELVINS))
    second = 10**log_a2 * np.exp(-energy2 / (8.314e-3 * _KELVINS))
    a = np.exp(-first * _MINUTES)
    return np.array(
        [a, first * (a - np.exp(-second * _MINUTES)) / (second - first + 1e-13)]
    )


_S = 2j * np.pi * np.logspace(-1, 5, 36)


@calibration(
    (1, 12, 60), (1, 2.4, 3.5), (-7, -4.6, -3), (0.5, 0.88, 1), (0, 1.5, 3), noise=0.02
)
def cell_impedance(
    series: float, log_transfer: float, log_q: float, power: float, log_warburg: float
) -> np.ndarray:
    """A Randles circuit with a constant-phase element: log modulus and phase."""
    branch = 10**log_transfer + 10**log_warburg / np.sqrt(_S)
    return np.log(series + 1 / (1 / branch + 10**log_q * _S**power)).view(float)


_HOURS = np.arange(96)
_WEATHER = list(
    zip(
        (5 - 5 * np.cos(_HOURS * np.pi / 12) + 0.05 * _HOURS).tolist(),
        (-np.cos(_HOURS * np.pi / 12) * (1 + np.sin(_HOURS / 9))).clip(0).tolist(),
        (4.0 * (_HOURS % 17 < 8)).tolist(),
        strict=True,
    )
)


@calibration(
    (2, 3.2, 10),
    (5, 28, 40),
    (0.1, 0.7, 1),
    (0.02, 0.12, 0.5),
    (0, 0, 0.3),
    (0, 1.1, 4),
    (10, 17, 20),
    noise=0.15,
)
def building_heat(
    air_mass: float,
    wall_mass: float,
    inner: float,
    outer: float,
    leak: float,
    aperture: float,
    wall: float,
) -> np.ndarray:
    """Indoor temperatures from a network of two capacities and three conductances."""
    air, readings = 19.0, []
    for outside, sun, heating in _WEATHER:
        to_wall = inner * (air - wall)
        air += (heating + aperture * sun - to_wall - leak * (air - outside)) / air_mass
        wall += (to_wall - outer * (wall - outside)) / wall_mass
        readings.append(air)
    return np.array(readings)


_SECONDS = np.linspace(0, 6, 80)


@calibration(
    (0, 1.4, 2),
    (1, 2.1, 6),
    (0.1, 0.35, 2),
    (0, 0.6, 2),
    (5, 10.3, 12),
    (0.1, 0.5, 2),
    noise=0.05,
)
def ring_down(*modes: float) -> np.ndarray:
    """Two damped modes. The misfit has local minima in both frequencies."""
    height, frequency, decay = np.reshape(modes, (2, 3, 1)).transpose(1, 0, 2)
    return (height * np.exp(-decay * _SECONDS) * np.cos(frequency * _SECONDS)).sum(0)


_SHIFTS = np.linspace(0, 10, 90)


@calibration(
    *((0, 2.3, 3), (1, 3.1, 4), (0.2, 0.5, 1.5)),
    *((0, 0.9, 3), (3.5, 4.4, 6.5), (0.2, 0.7, 1.5)),
    *((0, 1.8, 3), (6, 8.2, 9), (0.2, 0.4, 1.5)),
    noise=0.04,
    misfit=mean_absolute,
)
def overlapping_lines(*lines: float) -> np.ndarray:
    height, centre, width = np.reshape(lines, (3, 3, 1)).transpose(1, 0, 2)
    return (height / (1 + ((_SHIFTS - centre) / width) ** 2)).sum(0)


@design((0.05, 0.12), (0.25, 1.3), (2, 15))
def coil_spring(wire: float, coil: float, turns: float) -> float:
    """The weight, with exact penalties on deflection, shear stress and surge."""
    shear = (4 * coil - wire) * coil / (12566 * wire**3 * (coil - wire))
    return 100 * (turns + 2) * coil * wire**2 + 8 * violation(
        1 - coil**3 * turns / (71785 * wire**4),
        shear + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
    )


_VISIBLE = np.linspace(420, 700, 25)


@design(*[(5, 70), (5, 160)] * 3)
def antireflection_coating(*thicknesses: float) -> float:
    """The mean reflectance of six layers on glass, in per cent."""
    return 100 * reflectance([2.3, 1.38] * 3, thicknesses, 1.52, _VISIBLE).mean()


@design((0.05, 4), (0.01, 1.5), (0, 4))
def pid_controller(proportional: float, integral: float, derivative: float) -> float:
    """Time-weighted error and valve travel, for two lags with a delay and saturation."""
    step, valve = 0.2, [0.0] * 5
    first = output = previous = total = cost = 0.0
    for count in range(120):
        error = 1 - output
        total += step * error
        rate = (output - previous) / step
        demand = proportional * error + integral * total - derivative * rate
        valve.append(min(max(demand, -2.0), 2.0))
        first += step * (valve[-6] - first) / 2
        previous, output = output, output + step * (first - output)
        cost += step * step * count * abs(error) + 0.1 * abs(valve[-1] - valve[-2])
    return cost


_SIDE_DIRECTIONS = np.linspace(0.26, 1, 70)


@design(*[(0.3, 0.9)] * 4, *[(0.1, 1)] * 4)
def antenna_array(*x: float) -> float:
    """The highest side lobe of a symmetric array, by its spacings and amplitudes."""
    positions, amplitudes = np.cumsum(x[:4]) - x[0] / 2, np.array(x[4:])
    pattern = np.cos(2 * np.pi * np.outer(_SIDE_DIRECTIONS, positions)) @ amplitudes
    return np.abs(pattern).max() / amplitudes.sum()


@design(*[(1.5, 5)] * 5, *[(30, 65)] * 5)
def stepped_cantilever(*x: float) -> float:
    """The volume, with quadratic penalties on stress, slenderness and deflection."""
    widths, depths, arms = np.array(x[:5]), np.array(x[5:]), np.arange(5, 0, -1)
    stresses = 3e7 * arms / (widths * depths**2) / 14000
    deflection = 1e4 * (arms**3 - (arms - 1) ** 3) @ (1 / (widths * depths**3)) / 2.7
    limits = np.concatenate([stresses, depths / widths / 20, [deflection]])
    return widths @ depths / 100 + 20 * math.fsum((limits - 1).clip(0) ** 2)


class _RaisedBbob:
    """A BBOB function whose least value is 1."""

    def __init__(self, number: int, instance: int, dim: int) -> None:
        self._function = ioh.get_problem(number, instance, dim)
        self._least = self._function.optimum.y
        self.minimiser = np.array(self._function.optimum.x)

    def __call__(self, *x: float) -> float:
        return self._function(x) - self._least + 1


# The function, its instance and the number of variables.
_BBOB = [(6, 1, 6), (7, 2, 4), (8, 3, 5), (10, 4, 4), (13, 5, 8), (14, 1, 10)]
_BBOB += [(17, 2, 3), (21, 3, 5)]
PROBLEMS += [
    Problem(f"BBOB f{f}", _RaisedBbob(f, i, n), np.tile([-5.0, 5.0], (n, 1)), "r" * n)
    for f, i, n in _BBOB
]
