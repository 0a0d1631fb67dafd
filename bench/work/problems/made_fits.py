"""Fits to tune on, made from common models and seeded noise."""

from dataclasses import replace

import numpy as np
from numpy import cos, exp, geomspace, linspace, log, sin, sqrt, tanh
from scipy.optimize import least_squares

from bench.work.problems.fits import Dataset


def _lorentz(x: np.ndarray, height: float, centre: float, width: float) -> np.ndarray:
    return height / (1 + ((x - centre) / width) ** 2)


def _epidemic(t: np.ndarray, contact: float, cure: float, ill: float) -> np.ndarray:
    """The SIR model among 10,000 people, by one Euler step a day."""
    contact, cure, ill, well, curve = float(contact), float(cure), float(ill), 1e4, []
    for _ in range(len(t)):
        curve.append(ill)
        caught = contact * well * ill
        well, ill = well - caught, ill + caught - cure * ill
    return np.array(curve)


def _predation(t: np.ndarray, *parameters: float) -> np.ndarray:
    """Lotka and Volterra's prey and predators, by semi-implicit Euler steps."""
    birth, eaten, fed, death = map(float, parameters)
    prey, predators, curve = 30.0, 4.0, []
    for _ in range(len(t)):
        prey += 0.4 * prey * (birth - eaten * predators)
        predators += 0.4 * predators * (fed * prey - death)
        curve += [prey, predators]
    return np.array(curve)


# The model, its abscissae, the true values, the far start, and the noise's deviation as
# a share of the curve's. Starts are off by factors of up to 100; those of positions and
# frequencies are nearer, as a user reads them off a plot.
# fmt: off
_RECIPES = {
    "decay": (
        lambda t, a, tau, c: a * exp(-t / tau) + c,
        linspace(0, 0.02, 40), (4200, 0.0031, -35), (100, 0.1, -1), 0.02),
    "two decays": (
        lambda t, a, s, b, u: a * exp(-t / s) + b * exp(-t / u),
        linspace(0, 900, 60), (0.8, 35, 0.25, 310), (10, 5, 5, 2000), 0.005),
    "close decays": (
        lambda t, a, s, b, u: a * exp(-t / s) + b * exp(-t / u),
        linspace(0, 6, 30), (310, 1.0, 540, 1.6), (50, 0.2, 100, 8), 1e-5),
    "three lifetimes": (
        lambda t, a, s, b, u, c, v, d: (
            a * exp(-t / s) + b * exp(-t / u) + c * exp(-t / v) + d),
        geomspace(0.05, 60, 70), (9000, 0.4, 3000, 2.1, 700, 9, 12),
        (1000, 0.1, 1000, 1, 100, 40, 1), 3e-4),
    "stretched decay": (
        lambda t, a, tau, beta: a * exp(-((t / tau) ** beta)),
        geomspace(1, 5e4, 35), (0.93, 2400, 0.58), (10, 50, 2), 0.01),
    "oral dose": (
        lambda t, v, fast, slow: (
            500 * fast / (v * (fast - slow)) * (exp(-slow * t) - exp(-fast * t))),
        geomspace(0.25, 36, 14), (32, 1.4, 0.085), (1, 10, 0.01), 0.04),
    "peak on a slope": (
        lambda x, h, c, w, a, b: _lorentz(x, h, c, w) + a + b * x,
        linspace(1500, 1700, 90), (850, 1582, 7.5, 410, -0.17),
        (50, 1620, 60, 10, -0.01), 0.04),
    "doublet": (
        lambda x, a, *p: a + _lorentz(x, *p[:3]) + _lorentz(x, *p[3:]),
        linspace(20, 30, 120), (40, 900, 24.3, 0.35, 420, 25.2, 0.5),
        (5, 200, 23.5, 1, 100, 26.5, 2), 0.02),
    "three dips": (
        lambda x, top, width, *p: top + sum(
            _lorentz(x, h, c, width) for h, c in zip(p[::2], p[1::2], strict=True)),
        linspace(-8, 8, 128), (52000, 0.4, -4100, -4.9, -2600, 0.6, -3300, 3.7),
        (10000, 1.5, -500, -4, -500, 0.2, -500, 5), 0.05),
    "log-normal peak": (
        lambda x, a, m, s: a / x * exp(-(log(x / m) ** 2) / (2 * s * s)),
        geomspace(10, 3000, 45), (66000, 180, 0.42), (1000, 900, 2), 0.03),
    "pseudo-Voigt": (
        lambda x, h, c, w, mix, a: (
            a + _lorentz(x, h * mix, c, w) + h * (1 - mix) * 2 ** -(((x - c) / w) ** 2)),
        linspace(-0.05, 0.05, 80), (2.4e4, -0.008, 0.006, 0.35, 300),
        (1000, -0.02, 0.03, 0.9, 10), 0.01),
    "ring-down": (
        lambda t, a, k, w, phase, c: a * exp(-k * t) * cos(w * t + phase) + c,
        linspace(0, 0.05, 100), (0.012, 55, 410, -0.7, 0.002),
        (0.1, 10, 200, -0.1, 0.05), 0.05),
    "two tones": (
        lambda t, a, u, p, b, v, q: a * sin(u * t + p) + b * sin(v * t + q),
        linspace(0, 20, 110), (3.1, 0.9, 0.5, 1.2, 2.3, -1.1),
        (1, 0.8, 0.1, 0.3, 2.5, -0.2), 0.1),
    "chirp": (
        lambda t, a, w, rate, c: a * sin(t * (w + rate * t)) + c,
        linspace(0, 100, 90), (17, 0.08, 0.0009, -240), (2, 0.16, 0.0002, -10), 0.08),
    "Arrhenius": (
        lambda t, a, e: a * exp(-e / (8.314 * t)),
        linspace(300, 360, 12), (4.5e5, 52000), (1e4, 1e4), 0.01),
    "modified Arrhenius": (
        lambda t, a, n, e: a * t**n * exp(-e / t),
        linspace(500, 1400, 25), (0.03, 1.7, 3100), (2, 0.5, 500), 5e-4),
    "Antoine": (
        lambda t, a, b, c: 10 ** (a - b / (t + c)),
        linspace(290, 370, 17), (5.2, 1730, -39.7), (2, 300, -5), 2e-4),
    "Hill": (
        lambda x, low, top, half, n: low + (top - low) / (1 + (half / x) ** n),
        geomspace(1e-9, 1e-4, 22), (4, 97, 3.2e-7, 1.4), (1, 20, 2e-5, 0.5), 0.03),
    "two-site Langmuir": (
        lambda p, a, k, b, m: a * k * p / (1 + k * p) + b * m * p / (1 + m * p),
        geomspace(10, 1e5, 28), (1.3, 4e-3, 3.8, 6e-5), (10, 0.1, 20, 1e-3), 0.004),
    "substrate inhibition": (
        lambda s, v, k, i: v / (1 + k / s + s / i),
        geomspace(0.5, 400, 16), (0.0062, 28, 41), (0.2, 1, 1000), 0.02),
    "Gompertz": (
        lambda t, a, b, k: a * exp(-b * exp(-k * t)),
        linspace(0, 120, 21), (3600, 7.5, 0.041), (200, 1, 0.5), 0.02),
    "two steps": (
        lambda t, c, a, s, u, b, r, v: c + a * tanh((t - s) / u) + b * tanh((t - r) / v),
        linspace(300, 900, 100), (62, -14, 480, 25, -21, 690, 48),
        (10, -2, 400, 100, -5, 800, 100), 0.01),
    "power law": (
        lambda n, a, p, c: a * n**p + c,
        geomspace(1e3, 1e7, 18), (410, -0.34, 1.7), (10, -1, 0.1), 0.004),
    "critical point": (
        lambda t, a, edge, p, c: a * (t - edge) ** p + c,
        linspace(160, 260, 40), (-950, 131, -0.45, 75), (-100, 50, -1, 10), 3e-4),
    "Carreau-Yasuda": (
        lambda g, top, low, tau, a, n: (
            log(low + (top - low) * (1 + (tau * g) ** a) ** ((n - 1) / a))),
        geomspace(0.01, 1e5, 36), (5600, 2.2, 3.3, 1.25, 0.28),
        (100, 0.1, 0.1, 3, 0.6), 0.005),
    "Sellmeier": (
        lambda w, a, b, c, d: sqrt(1 + a / (1 - b / w**2) + c / (1 - d / w**2)),
        linspace(0.35, 2.3, 30), (1.27, 0.0087, 0.95, 104), (0.3, 0.001, 5, 500), 3e-4),
    "rational": (
        lambda x, a, b, c, d, e, f: (
            (a + x * (b + x * c)) / (1 + x * (d + x * (e + x * f)))),
        linspace(0, 50, 60), (-12, 3.4, 0.21, -0.06, 0.004, 5e-5),
        (-1, 0.5, 2, -0.01, 0.02, 1e-3), 0.005),
    "resonance": (
        lambda f, a, peak, q: a / sqrt((1 - (f / peak) ** 2) ** 2 + (f / peak / q) ** 2),
        linspace(2e4, 5e4, 70), (2e-4, 32768, 24), (0.01, 15000, 2), 0.02),
    "Fano": (
        lambda e, a, q, c, w, b: a * (q * w + e - c) ** 2 / (w * w + (e - c) ** 2) + b,
        linspace(58, 62, 80), (1.4, -2.7, 60.15, 0.12, 0.6), (10, -1, 59.5, 1, 3), 0.03),
    "Morse": (
        lambda r, depth, a, rest, c: depth * (1 - exp(-a * (r - rest))) ** 2 + c,
        linspace(0.8, 4, 26), (0.17, 1.9, 1.27, -460.2), (2, 0.5, 3, -100), 0.002),
    "epidemic": (
        _epidemic, np.arange(40), (6e-5, 0.18, 12), (1e-5, 0.02, 200), 0.03),
    "predation": (
        _predation, np.arange(30), (0.55, 0.028, 0.026, 0.84), (0.2, 0.01, 0.01, 0.3),
        0.08),
}
# fmt: on
_TIGHT = {"x_scale": "jac", "diff_step": 1e-8, "ftol": 1e-13, "xtol": 1e-13, "gtol": None}


def load() -> list[Dataset]:
    """The best values are those that SciPy reaches from the true ones."""
    datasets = []
    for name, (model, x, true, start, noise) in _RECIPES.items():
        curve = model(x, *true)
        y = np.random.default_rng(list(name.encode())).normal(curve, noise * curve.std())
        data = Dataset(name, model, x, y, np.array(start, float), np.array(true), np.nan)
        best = least_squares(data.residuals, true, **_TIGHT)
        datasets.append(replace(data, values=best.x, squares=2 * best.cost))
    return datasets
