"""Calibrations, and designs with penalties, to report."""

import math

import numpy as np
from scipy.signal import lfilter
from scipy.special import exp1, wrightomega

from bench.simulations.problem import generator
from bench.simulations.problems.building import (
    Problems,
    integrate,
    mean_absolute,
    reflectance,
    root_mean_square,
    violation,
)
from bench.simulations.problems.reported.structures import ten_bar_truss

PROBLEMS = Problems()
calibration, design = PROBLEMS.calibration, PROBLEMS.design


@calibration(
    (0.2, 0.55, 1.2),
    (0.01, 0.028, 0.06),
    (0.3, 0.85, 1.2),
    (0.01, 0.024, 0.06),
    (15, 33, 40),
    (2, 5, 12),
    noise=0.12,
)
def predator_and_prey(
    birth: float, predation: float, death: float, growth: float, *start: float
) -> np.ndarray:
    """The logarithms of two populations that follow Lotka and Volterra's equations."""

    def slopes(prey: float, predators: float) -> tuple[float, float]:
        return birth - predation * math.exp(predators), growth * math.exp(prey) - death

    return integrate(slopes, [math.log(size) for size in start], 0.25, 64)[1::2]


_SAMPLES = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24, 36, 48])


@calibration(
    (0.3, 1.9, 3), (1, 3.4, 12), (5, 17, 60), (1, 7, 15), (10, 75, 120), noise=0.08
)
def oral_dose(
    absorption: float, clearance: float, central: float, exchange: float, tissue: float
) -> np.ndarray:
    """The log concentration in a pharmacokinetic model with two compartments."""
    out, back, removal = exchange / central, exchange / tissue, clearance / central
    total = out + back + removal
    fast = (total + math.sqrt(total**2 - 4 * back * removal)) / 2
    rates = np.array([fast, total - fast, absorption + 1e-9])
    gaps = (np.roll(rates, 1) - rates) * (np.roll(rates, 2) - rates)
    level = np.exp(-np.outer(_SAMPLES, rates)) @ ((back - rates) / gaps)
    return np.log(100 * absorption / central * level + 0.01)


@calibration(
    (0.1, 0.42, 0.7),
    (1, 2.2, 8),
    (0.2, 0.48, 0.8),
    (0, 0.02, 0.1),
    (0.02, 0.1, 0.4),
    noise=0.15,
    misfit=root_mean_square,
)
def fermentation(
    rate: float, saturation: float, conversion: float, decay: float, inoculum: float
) -> np.ndarray:
    """Biomass and substrate under Monod's kinetics."""

    def slopes(cells: float, sugar: float) -> tuple[float, float]:
        growth = rate * cells * max(sugar, 0) / (saturation + abs(sugar))
        return growth - decay * cells, -growth / conversion

    return integrate(slopes, (inoculum, 10), 0.3, 66)[2::3]


_VOLTS = np.linspace(-0.1, 0.6, 26)


@calibration(
    (0.6, 0.76, 1),
    (-8, -6.5, -5.5),
    (1.2, 1.48, 2),
    (0.01, 0.036, 0.1),
    (5, 54, 100),
    noise=0.003,
    misfit=root_mean_square,
)
def solar_cell(
    light: float, log_dark: float, ideality: float, series: float, shunt: float
) -> np.ndarray:
    """The single-diode model. Wright's omega function solves its implicit equation."""
    thermal, dark, divider = 0.0264 * ideality, 10**log_dark, 1 + series / shunt
    exponent = (series * (light + dark) + _VOLTS) / (thermal * divider)
    omega = wrightomega(exponent + math.log(series * dark / (thermal * divider)))
    return (light + dark - _VOLTS / shunt) / divider - thermal / series * omega


_NANOMETRES = np.linspace(400, 900, 50)


@calibration(
    (100, 415, 600), (1.4, 1.95, 2.3), (0, 0.015, 0.05), (0, 0, 0.05), noise=0.004
)
def film_thickness(
    thickness: float, index: float, dispersion: float, extinction: float
) -> np.ndarray:
    """The reflectance of a film on silicon. Each order of its fringes is a minimum."""
    film = index + dispersion * (1000 / _NANOMETRES) ** 2 - 1j * extinction
    return reflectance([film], [thickness], 3.9, _NANOMETRES)


_DAYS = np.arange(150)
_AIR = -6 + 0.11 * _DAYS + lfilter([1], [1, -0.7], generator("air").normal(0, 2.5, 150))
_STORMS = (generator("storms").exponential(14, 150) - 10).clip(0)
_CLIMATE = list(zip(_AIR.tolist(), _STORMS.tolist(), strict=True))


@calibration(
    (-2, 0.8, 3),
    (-2, -0.4, 3),
    (1, 3.1, 8),
    (0.7, 1.25, 1.5),
    (0, 0.6, 3),
    (0.1, 0.5, 0.9),
    (0.005, 0.04, 0.1),
    (0, 0.3, 1),
    noise=0.7,
    misfit=mean_absolute,
)
def snowmelt(*x: float) -> np.ndarray:
    """A degree-day snowpack above a cascade of two reservoirs and an aquifer."""
    snow_below, melt_above, factor, catch, loss, quick, slow, recharge = x
    pack, water = 0.0, []
    for air, fall in _CLIMATE:
        frozen = min(max(0.5 + (snow_below - air) / 2, 0.0), 1.0)
        pack += catch * frozen * fall
        melt = min(pack, factor * max(air - melt_above, 0.0))
        pack -= melt
        water.append(max(melt + (1 - frozen) * fall - loss, 0.0))
    surface = lfilter([quick**2], [1, 2 * (quick - 1), (quick - 1) ** 2], water)
    return (1 - recharge) * surface + recharge * lfilter([slow], [1, slow - 1], water)


_ELAPSED, _WELLS = np.logspace(-2.5, 0.5, 16), np.array([[30.0], [90.0]])


@calibration((1.5, 2.65, 3.5), (-5, -3.7, -2.5), (150, 420, 2000), noise=0.02)
def pumping_test(log_flow: float, log_storage: float, barrier: float) -> np.ndarray:
    """Theis's drawdown in two wells, with an image well for an impermeable boundary."""
    scale = 10 ** (log_storage - log_flow) / (4 * _ELAPSED)
    wells = exp1(scale * _WELLS**2) + exp1(scale * (2 * barrier - _WELLS) ** 2)
    return 800 / (4 * np.pi * 10**log_flow) * wells


_SUCTIONS = np.logspace(0, 4.2, 18)


@calibration(
    (0, 0.07, 0.2), (0.3, 0.43, 0.6), (-3, -1.45, -0.5), (1.05, 1.55, 4), noise=0.006
)
def soil_retention(dry: float, wet: float, log_alpha: float, shape: float) -> np.ndarray:
    """Van Genuchten's curve."""
    saturation = (1 + (10**log_alpha * _SUCTIONS) ** shape) ** (1 / shape - 1)
    return dry + (wet - dry) * saturation


_RADIANS = 1j * np.logspace(-2, 4, 30)[:, None]


@calibration(
    (0.1, 0.6, 3),
    *((0, 1.5, 10), (0, 3, 10), (0, 8, 10)),
    *((-1, 0.9, 2), (-2.5, -0.8, 0), (-4, -2.7, -1.5)),
    noise=0.015,
)
def viscoelastic_modulus(relaxed: float, *terms: float) -> np.ndarray:
    """A Prony series of three terms: log modulus and loss angle."""
    scaled = _RADIANS * 10 ** np.array(terms[3:])
    return np.log(relaxed + scaled / (1 + scaled) @ terms[:3]).view(float)


_DEPTHS = np.array([[0.0], [0.4], [1.0]])
_MODES, _INSTANTS = np.arange(1, 16)[:, None], np.linspace(2, 120, 24)


@calibration((-3.5, -2.7, -1.5), (0, 0.004, 0.03), (1, 3.6, 6), (-1, 0.3, 1), noise=0.05)
def heat_pulse(log_diffusion: float, loss: float, rise: float, bias: float) -> np.ndarray:
    """Temperatures at three depths of a slab after a flash on its face."""
    decays = np.exp(-((np.pi * _MODES) ** 2) * 10**log_diffusion * _INSTANTS)
    profile = 1 + 2 * np.cos(np.pi * _DEPTHS * _MODES.T) @ decays
    return bias + rise * profile * np.exp(-loss * _INSTANTS)


@calibration((0, 0.2, 0.8), (0, 0.2, 1), (1, 3, 4), noise=0.2)
def spiking_neuron(offset: float, damping: float, speed: float) -> np.ndarray:
    """The voltage in FitzHugh and Nagumo's model."""

    def slopes(voltage: float, recovery: float) -> tuple[float, float]:
        drive = speed * (voltage - voltage**3 / 3 + recovery)
        return drive, (offset - voltage - damping * recovery) / speed

    return integrate(slopes, (-1, 1), 0.125, 112)[1::2, 0]


@design(*[(0.1, 35)] * 10)
def truss_weight(*areas: float) -> float:
    """The weight, with exact penalties on stress and deflection."""
    weight, stresses, deflections = ten_bar_truss(areas)
    limits = [*(np.abs(stresses) / 25 - 1), np.abs(deflections).max() / 2 - 1]
    return weight + 6000 * violation(*limits)


_PASS_AND_STOP = 1j * np.concatenate([np.linspace(0.05, 1, 24), [1.6, 2, 3]])


@design(*[(0.4, 3)] * 5)
def ladder_filter(*elements: float) -> float:
    """A lossy LC low-pass filter: its worst loss in dB, and any lack of rejection."""
    voltage = current = np.ones_like(_PASS_AND_STOP)
    for index, element in enumerate(elements):
        if index % 2:
            voltage = voltage + current * element * (_PASS_AND_STOP + 0.02)
        else:
            current = current + voltage * element * _PASS_AND_STOP
    loss = 20 * np.log10(np.abs(voltage + current) / 2)
    return loss[:24].max() + 0.3 * violation(28 - loss[24:].min())


_FORCING = np.linspace(0.6, 1.4, 100)


@design((0.7, 1.3), (0.7, 1.3), (0.01, 0.4), (0.01, 0.4), (0.1, 0.9))
def tuned_dampers(*x: float) -> float:
    """The peak response of a structure whose two dampers share 5% of its mass."""
    stiffness = 1 - _FORCING**2 + 0.02j * _FORCING
    for tuning, damping, share in zip(x[:2], x[2:4], (x[4], 1 - x[4]), strict=True):
        link = tuning**2 + 2j * damping * tuning * _FORCING
        stiffness -= 0.05 * share * _FORCING**2 * link / (link - _FORCING**2)
    return 1 / np.abs(stiffness).min()


_ROAD = 2j * np.pi * np.linspace(0.3, 20, 120)


@design((8, 60), (0.3, 5), (150, 300), (2, 30), (0.05, 1.5))
def car_suspension(
    spring: float, damper: float, tyre: float, seat_spring: float, seat_damper: float
) -> float:
    """The driver's acceleration, with penalties on three travels and on grip."""
    strut, seat = spring + damper * _ROAD, seat_spring + seat_damper * _ROAD
    driver = seat / (seat + 0.08 * _ROAD**2)
    body = strut / (strut + (0.3 + 0.08 * driver) * _ROAD**2)
    wheel = tyre / (tyre + 0.04 * _ROAD**2 + strut * (1 - body))

    def size(response: np.ndarray) -> float:
        return root_mean_square(response / _ROAD)

    limits = [
        size(wheel * (1 - body)) / 0.02 - 1,
        size(wheel * body * (1 - driver)) / 0.012 - 1,
        tyre * size(1 - wheel) / 2.4 - 1,
    ]
    comfort = size(wheel * body * driver * _ROAD**2)
    return comfort + 5 * sum(max(limit, 0) ** 2 for limit in limits)


_BANDS = np.concatenate([np.linspace(0, 0.3, 25), np.linspace(0.48, 1, 40)])
_COSINES = np.cos(np.pi * np.outer(_BANDS, np.arange(8)))


@design(*[(-0.4, 0.8)] * 8)
def equiripple_filter(*coefficients: float) -> float:
    """The largest error of a linear-phase low-pass filter with 15 taps."""
    return np.abs(_COSINES @ coefficients - (_BANDS < 0.4)).max()


@design((0, 0.03), (-0.04, 0), (-0.04, 0), (-0.02, 0.02))
def doublet_lens(*curvatures: float) -> float:
    """The spot radius of rays in three colours, 100 mm behind an air-spaced doublet."""
    crown, flint = np.array([[[1.5224], [1.5168], [1.5143]], [[1.632], [1.62], [1.615]]])
    height, angle = np.tile([2.0, 4, 6, 8], (3, 1)), np.zeros((3, 4))
    ratios, gaps = (1 / crown, crown, 1 / flint, flint), (4, 1, 2, 100)
    for curvature, ratio, gap in zip(curvatures, ratios, gaps, strict=True):
        # The height is the ray's in the plane of the surface's vertex.
        incidence = np.arcsin(curvature * height * np.cos(angle) + np.sin(angle))
        refracted = angle - incidence + np.arcsin(ratio * np.sin(incidence))
        half = (incidence - angle) / 2
        sag = height * np.cos(angle) * np.sin(half) / np.cos(half + angle)
        height = height + sag * np.tan(angle) + (gap - sag) * np.tan(refracted)
        angle = refracted
    return math.hypot(root_mean_square(height), 0.005)


@design(*[(0.02, 1.2)] * 3, *[(0.3, 3)] * 3, *[(0.7, 1.3)] * 3)
def uniform_field_coils(*x: float) -> float:
    """The unevenness of the axial field of three pairs of loops, with their power."""
    places, currents, radii = np.reshape(x, (3, 3, 1))
    axis = np.linspace(0, 0.8, 17)
    near, far = radii**2 + (axis - places) ** 2, radii**2 + (axis + places) ** 2
    field = (currents * radii**2 * (near**-1.5 + far**-1.5)).sum(0)
    return root_mean_square(field / 5 - 1) + 1e-3 * (currents**2 * radii).sum()
