"""Problems with real, integer and categorical variables, to tune on."""

import math

import numpy as np
from scipy.spatial.distance import cdist
from sklearn import datasets

from bench.simulations.problem import generator
from bench.simulations.problems.building import (
    Problems,
    reflectance,
    root_mean_square,
    scalings,
    violation,
)

PROBLEMS = Problems()
design = PROBLEMS.design

_rng = generator("regression")
_raw = _rng.random((140, 9))
_FRIEDMAN = 10 * np.sin(np.pi * _raw[:, 0] * _raw[:, 1]) + 20 * (_raw[:, 2] - 0.5) ** 2
_FRIEDMAN += 10 * _raw[:, 3] + 5 * _raw[:, 4] + _rng.normal(-14, 0.5, 140)
_FEATURES = scalings(np.exp(2 * _raw) * 10 ** _rng.uniform(-1, 1, 9))


@design((-7, 1), (-3.5, 1), (1, 9), (0, 3), (0, 3), kinds="rricc")
def kernel_ridge(
    log_ridge: float, log_gamma: float, features: int, kernel: int, scaling: int
) -> float:
    """The validation error on Friedman's first function."""
    data = _FEATURES[scaling][:, :features]
    metric = ["cityblock", "sqeuclidean", "euclidean", "sqeuclidean"][kernel]
    distances = 10**log_gamma * cdist(data, data[:70], metric)
    gram = 1 / (1 + distances) if kernel == 3 else np.exp(-distances)
    weights = np.linalg.solve(gram[:70] + 10**log_ridge * np.eye(70), _FRIEDMAN[:70])
    return root_mean_square(gram[70:] @ weights - _FRIEDMAN[70:])


_wine, _CULTIVARS = datasets.load_wine(return_X_y=True)
_WINE_COMPONENTS = [
    data @ np.linalg.svd(data, full_matrices=False)[2].T for data in scalings(_wine)
]
_WINE_LABELS = np.eye(3)[_CULTIVARS]


@design((1, 30), (1, 13), (0, 6), (-4, 0), (0, 2), (0, 3), kinds="iirrcc")
def nearest_neighbours(
    count: int, components: int, power: float, log_prior: float, metric: int, scaling: int
) -> float:
    """The log loss on the wine data, with votes weighted by a power of the distance."""
    data = _WINE_COMPONENTS[scaling][:, :components]
    name = ["chebyshev", "euclidean", "cityblock"][metric]
    distances = cdist(data[1::2], data[::2], name) + 1e-9
    nearest = distances.argsort(axis=1)[:, :count]
    near = np.take_along_axis(distances, nearest, 1)
    weights = (near[:, :1] / near) ** power
    votes = np.einsum("ij,ijk->ik", weights, _WINE_LABELS[::2][nearest]) + 10**log_prior
    return -np.log((votes * _WINE_LABELS[1::2]).sum(1) / votes.sum(1)).mean()


_PROJECTIONS, _OFFSETS = _rng.normal(size=(9, 60)), _rng.normal(size=60)
_ACTIVATIONS = (np.tanh, lambda z: z.clip(0), np.sin, lambda z: np.exp(-z * z))


@design((5, 60), (2, 9), (-2, 1), (0, 3), (-6, 1), (0, 3), (0, 3), kinds="iirrrcc")
def random_features(
    units: int,
    features: int,
    log_scale: float,
    bias: float,
    log_ridge: float,
    activation: int,
    scaling: int,
) -> float:
    """The validation error of a network whose hidden layer is random."""
    inputs = _FEATURES[scaling][:, :features] @ _PROJECTIONS[:features, :units]
    hidden = _ACTIVATIONS[activation](10**log_scale * inputs + bias * _OFFSETS[:units])
    normal = hidden[:90].T @ hidden[:90] + 10**log_ridge * np.eye(units)
    weights = np.linalg.solve(normal, hidden[:90].T @ _FRIEDMAN[:90])
    return root_mean_square(hidden[90:] @ weights - _FRIEDMAN[90:])


_FREQUENCIES = np.linspace(np.pi / 2, np.pi, 24)


@design((0.2, 1.6), (0.6, 1.6), (1, 6), (2, 8), (0, 2), (0, 2), kinds="rriicc")
def multigrid_settings(
    relaxation: float, boost: float, sweeps: int, levels: int, smoother: int, cycle: int
) -> float:
    """The log of the work for each digit, by a model built on smoothing analysis."""
    wave = np.exp(1j * _FREQUENCIES)
    symbol = [1 - wave.real, 1 - wave / (2 - wave.conj()), 1 - 1 / (5 - 4 * wave.real)]
    smoothing = np.abs(1 - relaxation * symbol[smoother]).max() ** sweeps
    coarse = abs(1 - boost * (1 - 0.05 * levels / [1, 3, 2][cycle])) + 0.02
    rate = math.hypot(smoothing, coarse)
    visits = sum(([1, 2, 1.5][cycle] / 2.5) ** level for level in range(levels))
    work = visits * (1 + sweeps * [0.6, 1, 2.4][smoother]) + 4000 / 4**levels
    return math.log(work / -math.log10(min(rate, 0.98))) + max(rate - 0.98, 0) ** 0.5


# Young's modulus in GPa, allowed stress in MPa, density in t/m³ and price for each kg.
_METALS = [(70, 140, 2.7, 3.2), (210, 160, 7.85, 1), (110, 500, 4.5, 14)]
_METALS += [(205, 420, 7.85, 1.7), (45, 90, 1.8, 5)]
# Area / (depth × wall), and second moment / (depth³ × wall): a tube, a box and an I.
_SECTIONS = [(math.pi, math.pi / 8), (4, 2 / 3), (2.2, 0.38)]


@design((40, 300), (1, 12), (2, 9), (0, 6), (0, 4), (0, 2), kinds="rriicc")
def floor_beams(
    depth: float, wall: float, beams: int, stiffeners: int, metal: int, section: int
) -> float:
    """The log of the price, with penalties on stress, deflection and local buckling."""
    modulus, strength, density, price = _METALS[metal]
    area = _SECTIONS[section][0] * depth * wall
    moment = _SECTIONS[section][1] * depth**3 * wall
    span, load = 4000, 9e4 / beams
    stress = load * span * depth / (16 * moment)
    deflection = 5 * load * span**3 / (384e3 * modulus * moment)
    buckling = [900, 700, 350][section] * modulus * (wall / depth) ** 2
    ratios = stress / strength, deflection / 14, stress / buckling / (1 + stiffeners / 2)
    total = beams * (area * span * density * 1e-6 * (price + 1) + 12 + 3 * stiffeners)
    return math.log(total + 600 / beams) + 2 * violation(*map(math.log, ratios))


_INDICES = (1.63, 2.35, 1.38, 2.05, 1.46)
_BAND = np.linspace(450, 900, 20)


@design(*[(10, 180)] * 4, *[(0, 4)] * 4, kinds="rrrrcccc")
def coating_materials(*x: float) -> float:
    """The mean reflectance of four layers on silicon, in per cent."""
    indices = [_INDICES[int(material)] for material in x[4:]]
    return 100 * reflectance(indices, x[:4], 3.8, _BAND).mean()


_TIMES = np.arange(168)
_SERIES = (30 + 0.12 * _TIMES) * (1 + 0.25 * np.sin(2 * np.pi * _TIMES / 7) ** 3)
_SERIES = (_SERIES + _rng.normal(0, 0.6, 168).cumsum() + _rng.normal(0, 1, 168)).tolist()


@design((0.01, 1), (0, 0.6), (0, 1), (0.6, 1), (2, 16), (0, 2), kinds="rrrric")
def seasonal_forecast(
    alpha: float, beta: float, gamma: float, damping: float, period: int, season: int
) -> float:
    """The mean error of Holt-Winters smoothing: no season, additive or multiplicative."""
    level, trend, error = _SERIES[0], 0.0, 0.0
    effects = [0.0] * period
    for count, value in enumerate(_SERIES):
        trend *= damping
        level += trend
        unit = [0.0, 1.0, max(level, 1.0)][season]
        miss = value - level - unit * effects[count % period]
        level += alpha * miss
        trend += alpha * beta * miss
        effects[count % period] += gamma * (1 - alpha) * miss / max(unit, 1.0)
        error += abs(miss)
    return math.log(error / len(_SERIES))
