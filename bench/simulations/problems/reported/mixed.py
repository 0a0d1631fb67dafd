"""Problems with real, integer and categorical variables, to report."""

import math

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist
from scipy.special import expit
from sklearn import datasets

from bench.simulations.problem import generator
from bench.simulations.problems.building import (
    Problems,
    root_mean_square,
    scalings,
    violation,
)
from bench.simulations.problems.reported.structures import ten_bar_truss

PROBLEMS = Problems()
design = PROBLEMS.design


def _by_relevance(data: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The columns in order of their correlation with the target."""
    correlations = np.corrcoef(data.T, target)[-1, :-1]
    return data[:, np.argsort(-np.abs(correlations))]


_patients, _progress = datasets.load_diabetes(return_X_y=True, scaled=False)
_PATIENTS = scalings(_by_relevance(_patients, _progress)[:200])
_PROGRESS = (_progress[:200] - _progress.mean()) / _progress.std()


@design((-4, 2), (-1, 1.5), (4, 40), (1, 10), (0, 2), (0, 3), kinds="rriicc")
def radial_basis_network(
    log_ridge: float,
    log_width: float,
    centres: int,
    features: int,
    basis: int,
    scale: int,
) -> float:
    """The validation error on the diabetes data."""
    data = _PATIENTS[scale][:, :features]
    r = cdist(data, data[:centres]) / 10**log_width
    hidden = np.hypot(1, r) if basis == 0 else np.exp(-(r**basis))
    hidden -= hidden[:100].mean(axis=0)
    normal = hidden[:100].T @ hidden[:100] + 10**log_ridge * np.eye(centres)
    weights = np.linalg.solve(normal, hidden[:100].T @ _PROGRESS[:100])
    return root_mean_square(hidden[100:] @ weights - _PROGRESS[100:])


_tumours, _benign = datasets.load_breast_cancer(return_X_y=True)
_TUMOURS, _BENIGN = scalings(_by_relevance(_tumours, _benign)[::2]), _benign[::2]
# Some labels are wrong. Otherwise a lucky run separates the classes, with no loss at all.
_BENIGN = _BENIGN ^ (generator("labels").random(len(_BENIGN)) < 0.04)


@design((-2.5, 1), (0, 0.95), (-5, 0), (3, 25), (1, 30), (0, 2), (0, 3), kinds="rrriicc")
def logistic_training(
    log_rate: float,
    momentum: float,
    log_decay: float,
    epochs: int,
    features: int,
    rule: int,
    scaling: int,
) -> float:
    """The log of the validation loss on the breast cancer data, by three rules."""
    data = _TUMOURS[scaling][:, :features]
    train, labels = data[::2], _BENIGN[::2]
    weights, velocity, squares = np.zeros((3, features))
    for _ in range(epochs):
        slope = (expit(train @ weights) - labels) @ train / len(train)
        slope += 10**log_decay * weights
        squares += slope**2
        if rule:
            slope /= np.sqrt(squares if rule == 1 else squares.mean()) + 1e-9
        velocity = momentum * velocity - 10**log_rate * slope
        weights += velocity
    margins = (2 * _BENIGN[1::2] - 1) * (data[1::2] @ weights)
    return math.log(np.logaddexp(0, -margins).mean())


_pixels, _digits = datasets.load_digits(return_X_y=True)
_DIGITS, _IS_DIGIT = _digits[:200], np.eye(10)[_digits[:100]]
_centred = [p - p.mean(axis=0) for p in (_pixels[:200] / 16, (_pixels[:200] > 7) * 1.0)]
_COMPONENTS = [np.linalg.svd(p, full_matrices=False)[:2] for p in _centred]


@design((2, 40), (0, 1), (-1, 2), (0, 1), (0, 2), (0, 1), kinds="irrrcc")
def digit_classifier(
    count: int, whitening: float, log_gain: float, shrink: float, metric: int, binary: int
) -> float:
    """The log of the loss of a kernel vote, with examples shrunk to their class mean."""
    vectors, sizes = _COMPONENTS[binary]
    data = vectors[:, :count] * sizes[:count] ** (1 - whitening)
    means = _IS_DIGIT @ (_IS_DIGIT.T @ data[:100] / _IS_DIGIT.sum(0)[:, None])
    examples = data[:100] + shrink * (means - data[:100])
    distances = cdist(data[100:], examples, ["euclidean", "cosine", "cityblock"][metric])
    logits = -(10**log_gain) * distances / distances.mean()
    votes = np.exp(logits - logits.max(axis=1, keepdims=True)) @ _IS_DIGIT + 1e-9
    return math.log(-np.log(votes[np.arange(100), _DIGITS[100:]] / votes.sum(1)).mean())


_rng = generator("boosting")
_inputs = _rng.uniform(-1, 1, (240, 8))
_RESPONSE = np.sin(3 * _inputs[:, 0]) + np.abs(2 * _inputs[:, 1]) + _inputs[:, 2] ** 3 - 1
_RESPONSE[:140] += 0.25 * _rng.standard_t(1.5, 140)
_RESPONSE[140:] += 0.1 * _rng.normal(size=100)
_UNIT_INPUTS = (_inputs + 1) / 2


@design((-1.5, 0.2), (1, 12), (2, 24), (1, 8), (-1, 2), (0, 2), kinds="riiirc")
def boosted_histograms(
    log_rate: float, rounds: int, bins: int, features: int, log_ridge: float, loss: int
) -> float:
    """The error of an additive model, boosted on data with outliers by three losses."""
    cells = (_UNIT_INPUTS[:, :features] * bins).astype(int) + bins * np.arange(features)
    train, size = cells[:140].ravel(), bins * features
    steps = 10**log_rate / (np.bincount(train, minlength=size) + 10**log_ridge)
    influence = (np.positive, np.sign, np.tanh)[loss]
    table = np.zeros(size)
    for _ in range(rounds):
        pulls = influence(_RESPONSE[:140] - table[cells[:140]].sum(1))
        table += steps * np.bincount(train, pulls.repeat(features), size)
    return math.log(root_mean_square(table[cells[140:]].sum(1) - _RESPONSE[140:]))


_AXIS = np.linspace(0, 1, 256)
_SIGNAL = (
    np.sin(9 * _AXIS**2) + (_AXIS > 0.35) + 2 * np.exp(-(((_AXIS - 0.7) / 0.02) ** 2))
)
_RECORDING = _SIGNAL + 0.15 * generator("recording").standard_t(2, 256)
_WINDOWS = (np.ones_like, lambda u: 1 - np.abs(u), lambda u: np.exp(-5 * u * u))


@design((0, 7), (0, 1.5), (1, 20), (0, 4), (0, 1), (0, 2), kinds="iriirc")
def denoising_chain(
    reach: int, threshold: float, half: int, degree: int, blend: float, window: int
) -> float:
    """The error after replacing spikes by a median, and local polynomial smoothing."""
    median = ndimage.median_filter(_RECORDING, 2 * reach + 1)
    cleaned = median + (_RECORDING - median).clip(-threshold, threshold)
    offsets = np.arange(-half, half + 1) / (half + 1)
    roots = np.sqrt(_WINDOWS[window](offsets))
    basis = roots[:, None] * np.vander(offsets, degree + 1)
    smooth = ndimage.correlate1d(cleaned, np.linalg.pinv(basis)[-1] * roots)
    return root_mean_square(smooth + blend * (median - smooth) - _SIGNAL)


# Modulus and allowed stress in ksi, density in lb/in³, and price for each pound.
_ALLOYS = [(1e4, 25, 0.1, 1), (2.9e4, 22, 0.283, 0.42), (1.65e4, 70, 0.16, 3)]
_ALLOYS += [(6.5e3, 14, 0.065, 1.3)]
# A bar's second moment of area over the square of its area: a rod, an angle and a tube.
_SHAPES = [(0.08, 1.0), (0.45, 1.1), (1.3, 1.35)]
_SPANS = 360 * np.sqrt([1] * 6 + [2] * 4)


@design((1, 40), (1, 40), (1, 40), (1, 20), (0, 3), (0, 2), kinds="rrricc")
def truss_material(
    root: float, tip: float, diagonal: float, gauge: int, alloy: int, shape: int
) -> float:
    """The log of the price, with penalties on stress, buckling and deflection."""
    modulus, strength, density, price = _ALLOYS[alloy]
    areas = np.array([root, tip, root, tip, gauge, gauge, *[diagonal] * 4])
    weight, stresses, deflections = ten_bar_truss(areas, modulus, density)
    buckling = np.pi**2 * modulus * _SHAPES[shape][0] * areas / _SPANS**2
    ratios = np.abs(stresses).max() / strength, (-stresses / buckling).max()
    excess = violation(*np.log([*ratios, np.abs(deflections).max() / 3]))
    return math.log(weight * price * _SHAPES[shape][1]) + 1.5 * excess


# Conductivity in W/(m K), price for each m³, and the highest temperature in °C.
_LININGS = [(0.28, 900, 1400), (0.045, 500, 350), (1.3, 500, 1700), (0.12, 2200, 1100)]
_LININGS += [(0.08, 1100, 750)]


@design(*[(0.02, 0.3)] * 3, (0, 4), *[(0, 4)] * 3, kinds="rrriccc")
def furnace_wall(*x: float) -> float:
    """The log of the cost of three layers, of radiation shields and of the lost heat."""
    thicknesses, shields = x[:3], x[3]
    linings = [_LININGS[int(choice)] for choice in x[4:]]
    layers = list(zip(thicknesses, linings, strict=True))
    outside = 0.08 + 0.1 * math.sqrt(shields)
    flux = 1180 / (outside + sum(depth / lining[0] for depth, lining in layers))
    cost, hot, excess = 0.5 * flux + 14 * shields, 1200.0, 0.0
    for depth, (conductivity, price, limit) in layers:
        cost += price * depth
        excess += violation(hot / limit - 1)
        hot -= flux * depth / conductivity
    return math.log(cost) + 2 * (excess + violation(sum(thicknesses) / 0.5 - 1))
