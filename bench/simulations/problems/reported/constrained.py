"""Designs with nonlinear constraints, to report. The last three fail in places."""

import math

import numpy as np

from bench.simulations.problems.building import Problems
from bench.simulations.problems.reported.structures import ten_bar_truss

PROBLEMS = Problems()
design = PROBLEMS.design


@design((0.125, 1), (1, 10), (4, 10), (0.125, 1), constraints=5)
def welded_bracket(weld: float, length: float, depth: float, width: float) -> list:
    direct = 6000 / (math.sqrt(2) * weld * length)
    radius = math.hypot(length, weld + depth) / 2
    polar = math.sqrt(8) * weld * length * (length**2 / 12 + (weld + depth) ** 2 / 4)
    torsion = 6000 * (14 + length / 2) * radius / polar
    shear = math.sqrt(direct**2 + direct * torsion * length / radius + torsion**2)
    buckling = 102372 * (1 - 0.0282346 * depth) * depth * width**3
    return [
        1.10471 * weld**2 * length + 0.04811 * depth * width * (14 + length),
        shear / 13600 - 1,
        16.8 / (width * depth**2) - 1,
        8.78 / (width * depth**3) - 1,
        weld / width - 1,
        6000 / buckling - 1,
    ]


@design(*[(0.1, 35)] * 10, constraints=12)
def stiff_truss(*areas: float) -> list:
    """The weight, with limits on each bar's stress and on two deflections."""
    weight, stresses, deflections = ten_bar_truss(areas)
    return [weight, *(np.abs(stresses) / 25 - 1), *(np.abs(deflections) / 3 - 1)]


@design((0.3, 3), (1, 8), (10, 60), (0.5, 6), (2, 12), constraints=3)
def heat_sink(fin: float, gap: float, height: float, speed: float, base: float) -> list:
    """The mass, with limits on thermal resistance, fan power and slenderness."""
    fins = 100 / (fin + gap)
    transfer = math.hypot(100 / gap, 12 * math.sqrt(speed))
    reach = height * math.sqrt(1e-5 * transfer / fin)
    conductance = 2e-4 * fins * height * transfer * math.tanh(reach) / reach
    capacity = 1.2e-3 * speed * fins * gap * height
    resistance = -1 / (capacity * math.expm1(-conductance / capacity)) + 0.4 / base
    power = capacity / 1200 * (22 * speed / gap**2 + 0.6 * speed**2)
    mass = 0.27 * (fins * fin * height + 100 * base)
    return [mass, resistance / 0.4 - 1, power / 0.15 - 1, height / fin / 60 - 1]


@design((0.3, 1.6), (0.8, 2.5), (0.8, 2.5), (1, 8), constraints=3)
def cam_follower(offset: float, base: float, roller: float, spring: float) -> list:
    """The size, with limits on pressure angle, contact stress and loss of contact."""
    phase = np.linspace(0, 2 * np.pi, 41)
    lift, speed = (phase - np.sin(phase)) / (2 * np.pi), (1 - np.cos(phase)) / 1.2
    acceleration, prime = 4.36 * np.sin(phase), base + roller
    reach = math.sqrt(prime**2 - (offset - 0.3) ** 2) + lift
    angle = np.arctan((speed - offset + 0.3) / reach)
    force = (spring * (1 + lift) + acceleration) / np.cos(angle)
    stress = math.sqrt(force.max() * (1 / roller + 1 / base))
    size = base + 2 * roller + 0.1 * spring
    return [size, np.abs(angle).max() / 0.3 - 1, stress / 3 - 1, 0.5 - force.min()]


@design((5, 25), (5, 30), (15, 70), (0.2, 1.2), (2, 24), constraints=3)
def solenoid(core: float, build: float, length: float, wire: float, volts: float) -> list:
    """The mass, with limits on force, heat and current. Thermal runaway fails."""
    turns = 0.7 * build * length / wire**2
    cold = 2.2e-5 * turns * math.pi * (2 * core + build) / wire**2
    cooling = 1.2e-4 * (core + build) * (length + core + build)
    # The rise r solves r (1 + 0.004 r) = V² / (R h).
    rise = 125 * (math.sqrt(1 + 0.016 * volts**2 / (cold * cooling)) - 1)
    if rise > 180:
        return [math.nan] * 4
    current = volts / (cold * (1 + 0.004 * rise))
    flux = 1.6 * math.tanh(1.257e-3 * turns * current / 3 / 1.6)
    force = 1.25 * (flux * core) ** 2
    mass = math.pi * length * (0.016 * core**2 + 0.006 * build * (2 * core + build))
    return [mass, 1 - force / 25, rise / 70 - 1, current / 1.5 - 1]


_CRANK = np.linspace(0, 2 * np.pi, 36, endpoint=False)


@design((0.4, 2), (2, 7), (1.5, 6), (3, 7), constraints=3)
def crank_and_rocker(crank: float, coupler: float, rocker: float, frame: float) -> list:
    """The miss of a wanted motion. A linkage that cannot turn fully fails."""
    diagonal = frame - crank * np.exp(1j * _CRANK)
    reach = np.abs(diagonal)
    transmission = (coupler**2 + rocker**2 - reach**2) / (2 * coupler * rocker)
    if np.abs(transmission).max() >= 1:
        return [math.nan] * 4
    swing = np.arccos((rocker**2 + reach**2 - coupler**2) / (2 * rocker * reach))
    swing -= np.angle(diagonal)
    miss = swing - swing.mean() - 0.5 * np.sin(_CRANK + 1.0)
    return [
        math.sqrt(np.mean(miss**2)),
        transmission.max() - 0.6,
        -transmission.min() - 0.6,
        (crank + coupler + rocker + frame) / 14 - 1,
    ]


@design((1, 8), (1, 9), (1.1, 2.5), (0.6, 2), (0.3, 1.5), (40, 200), constraints=3)
def launch_vehicle(*x: float) -> list:
    """The mass of three stages for each unit of payload. A stage may not close."""
    gains, thrusts, pressure = [x[0], x[1], 0.0], x[2:5], x[5]
    losses = 1.5 / thrusts[0] + 0.12 * x[1] / thrusts[1]
    gains[2] = max(8.2 + losses - x[0] - x[1], 0.0) * (1 + 0.03 / thrusts[2])
    exhausts = [3.1 - 25 / pressure, 3.5 - 8 / pressure, 4.4]
    mass, accelerations = 1.0, []
    for stage in (2, 1, 0):
        burnt = -math.expm1(-gains[stage] / exhausts[stage])
        engine = thrusts[stage] * (0.01 + 6e-5 * pressure)
        payload = 1 - burnt * (1.06 + 0.03 * stage) - engine
        if payload <= 0.02:
            return [math.nan] * 4
        mass /= payload
        accelerations.append(thrusts[stage] / (1 - burnt))
    return [mass, *(value / 4 - 1 for value in accelerations)]
