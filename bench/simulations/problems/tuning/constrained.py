"""Designs with nonlinear constraints, to tune on. The last four fail in places."""

import math

import numpy as np

from bench.simulations.problems.building import Problems

PROBLEMS = Problems()
design = PROBLEMS.design


@design((0.3, 3), (0.2, 2), (30, 80), (20, 200), constraints=3)
def pressure_vessel(shell: float, head: float, radius: float, length: float) -> list:
    price = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    price += shell**2 * (3.1661 * length + 19.84 * radius)
    volume = math.pi * radius**2 * (length + 4 * radius / 3)
    walls = [0.0193 * radius / shell - 1, 0.00954 * radius / head - 1]
    return [price, *walls, 1 - volume / 1.296e6]


@design((10, 80), (10, 50), (0.9, 5), (0.9, 5), constraints=2)
def girder_section(depth: float, width: float, web: float, flange: float) -> list:
    """The deflection of an I-beam, with limits on its area and on biaxial stress."""
    inner = depth - 2 * flange
    strong = (width * depth**3 - (width - web) * inner**3) / 12
    weak = (2 * flange * width**3 + inner * web**3) / 12
    stress = 15000 * depth / strong + 1250 * width / weak
    return [5000 / strong, (2 * width * flange + web * inner) / 300 - 1, stress / 16 - 1]


@design(*[(0.5, 6)] * 8, constraints=9)
def drive_shaft(*diameters: float) -> list:
    """The volume of a shaft in eight steps, with limits on each stress and on twist."""
    d = np.array(diameters)
    torques, moments = np.linspace(9, 2, 8), 7 * np.sin(np.linspace(0.3, 2.9, 8))
    return [d @ d, *(np.hypot(torques, moments) / d**3 - 1), torques @ d**-4 / 1.9 - 1]


@design((3, 20), (8, 40), (25, 70), (0.08, 0.18), constraints=2)
def light_aircraft(aspect: float, area: float, speed: float, thickness: float) -> list:
    """The drag. The iteration for the wing's weight fails if it does not converge."""
    weight = 5000.0
    for _ in range(12):
        spar = 3.3e-4 * aspect**1.5 * math.sqrt(4940 * weight * area) / thickness
        previous, weight = weight, 4940 + 45.24 * area + spar
    if weight - previous > 3e-4:
        return [math.nan] * 3
    pressure, reynolds = 0.615 * speed**2, 6.9e4 * speed * math.sqrt(area / aspect)
    friction = 0.152 * (1 + 2 * thickness + 60 * thickness**4) / reynolds**0.2
    induced = (weight / pressure) ** 2 / (math.pi * 0.95 * aspect * area)
    drag = pressure * (0.031 + friction * area + induced)
    return [drag, weight / (446 * area) - 1, math.sqrt(aspect * area) / 11.5 - 1]


@design(*[(310, 370)] * 3, *[(1, 20)] * 3, constraints=2)
def reactor_train(*x: float) -> list:
    """The yield lost in three stirred tanks. A tank that makes too much heat fails."""
    feed, product = 1.0, 0.0
    for kelvins, minutes in zip(x[:3], x[3:], strict=True):
        wanted = 0.2 * math.exp(5000 * (1 / 340 - 1 / kelvins))
        unwanted = 0.02 * math.exp(9000 * (1 / 340 - 1 / kelvins))
        feed /= 1 + wanted * minutes
        product = (product + wanted * minutes * feed) / (1 + unwanted * minutes)
        if wanted * feed > 0.11:
            return [math.nan] * 3
    return [1 - product, sum(x[3:]) / 30 - 1, feed / 0.06 - 1]


@design((110, 290), (200, 390), (0.5, 4), (0.5, 4), (0.5, 4), constraints=2)
def exchanger_network(first: float, second: float, *flows: float) -> list:
    """The area of three exchangers in series. It fails where temperatures cross."""
    cold, area, outlets = [100, first, second, 450], 0.0, []
    for stage, (hot, flow) in enumerate(zip((300, 400, 600), flows, strict=True)):
        duty = cold[stage + 1] - cold[stage]
        outlets.append(hot - duty / flow)
        inlet_gap, outlet_gap = hot - cold[stage + 1], outlets[-1] - cold[stage]
        if duty <= 0 or outlet_gap <= 0:
            return [math.nan] * 3
        mean_gap = (inlet_gap * outlet_gap * (inlet_gap + outlet_gap) / 2) ** (1 / 3)
        area += duty / mean_gap * (1 + 0.5 * stage) * (1 + flow**-0.8)
    return [area, np.dot(flows, [0.5, 1, 1.5]) / 6 - 1, outlets[1] / 340 - 1]


_S = 1j * np.logspace(-1.5, 1.5, 120)
_PLANT = np.poly([-1, -1, -2, -4]) / 8


@design((0.1, 7), (0.05, 3), (0, 4), (0.02, 0.5), constraints=2)
def robust_controller(gain: float, reset: float, rate: float, lag: float) -> list:
    """1 / integral gain, with limits on sensitivity and noise. Unstable loops fail."""
    top, bottom = [gain * lag + rate, gain + reset * lag, reset], [lag, 1, 0]
    closed = np.polyadd(np.convolve(bottom, _PLANT), top)
    if np.roots(closed).real.max() >= 0:
        return [math.nan] * 3
    sensitivity = np.polyval(np.convolve(bottom, _PLANT), _S) / np.polyval(closed, _S)
    return [1 / reset, np.abs(sensitivity).max() / 1.6 - 1, (gain + rate / lag) / 20 - 1]
