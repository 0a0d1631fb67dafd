"""Made fits that are hard in the ways that real measurements are."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bench.everyday.cases import Case

_X = np.linspace(0, 10, 200)


def _powder(x: np.ndarray, *p: float) -> np.ndarray:
    """Pseudo-Voigt lines with one mixing fraction, on a level."""
    heights, centres, widths = np.reshape(p[2:], (-1, 3)).T[:, :, None]
    z = ((x - centres) / widths) ** 2
    return p[1] + (heights * (p[0] / (1 + z) + (1 - p[0]) * np.exp2(-z))).sum(axis=0)


def _circuit(hertz: np.ndarray, *p: float) -> np.ndarray:
    """An impedance with two arcs and three constant-phase elements."""
    henry, r0, r1, q1, n1, r2, q2, n2, q3, n3 = p
    s = 2j * np.pi * hertz
    arcs = r1 / (1 + r1 * q1 * s**n1) + r2 / (1 + r2 * q2 * s**n2)
    z = s * henry + r0 + arcs + 1 / (q3 * s**n3)
    return np.append(z.real, z.imag)


def _pair(x: np.ndarray, *p: float) -> np.ndarray:
    peaks = (h * np.exp(-0.5 * ((x - c) / w) ** 2) for h, c, w in (p[:3], p[3:6]))
    return p[6] + sum(peaks)


def _chain(t: np.ndarray, *logs: float) -> np.ndarray:
    """The last two species of A → B → C →, in the decimal logarithms of the dose and
    the rates. B may also leak, but the data does not show that."""
    dose, first, second, third, leak = 10 ** np.array(logs)
    rates = np.array([first, second + leak, third])
    fading = np.exp(-np.outer(rates, t))
    gaps = rates - rates[:, None] + np.eye(3)
    b = first * (fading[0] - fading[1]) / gaps[0, 1]
    c = first * second * (fading / gaps.prod(axis=1)[:, None]).sum(axis=0)
    return dose * (0.3 * b + c)


def _case(
    model: Callable[..., np.ndarray],
    x: np.ndarray,
    rows: list[tuple[float, float, float, float]],
    seed: int,
    sigma: Any = 0.03,
) -> Case:
    """Each row is a parameter's truth, rough guess and bounds. The noise has a ripple."""
    truth, rough, low, high = np.array(rows, float).T
    rng, curve = np.random.default_rng(seed), model(x, *truth)
    ripple = np.sin(np.linspace(0, 30, len(curve)) + rng.uniform(0, 7))
    y = curve + sigma * (rng.normal(size=len(curve)) + ripple)
    good = np.clip(truth * rng.uniform(0.998, 1.002, len(truth)), low, high)
    options = {"sigma": sigma * np.ones(len(y)), "bounds": (low, high)}
    return Case(model, x, y, options, truth, {"good": good, "rough": rough, "none": None})


def cases(seed: int) -> Iterator[Case]:
    lines = [(1, 1.5), (0.4, 2), (1, 3.4), (6, 4.8), (0.6, 5.6), (5, 8)]
    rows = [(0.3, 0.5, 0, 1), (0.5, 0.1, 0, 2)]
    for i, (height, centre) in enumerate(lines):
        rows += [(height, 1, 0, 20), (centre, 1.4 * (i + 1), 0, 10), (0.15, 0.4, 0.02, 2)]
    yield _case(_powder, _X, rows, seed)

    rows = [(1.7e-7, 1e-6, 0, 1e-3), (0.015, 0.01, 0, 1)]
    rows += [(0.0056, 0.1, 0, 1), (0.48, 0.01, 0, 1e4), (0.79, 0.9, 0.3, 1)]
    rows += [(0.012, 0.1, 0, 1), (5.4, 1, 0, 1e4), (0.77, 0.9, 0.3, 1)]
    rows += [(320, 10, 1e-3, 1e4), (0.55, 0.9, 0.3, 1)]
    circuit = _case(_circuit, np.geomspace(3e-3, 1e4, 40), rows, seed, 1e-4)
    yield circuit
    unbounded = {"sigma": circuit.options["sigma"]}
    guesses = {"rough": circuit.guesses["rough"]}
    yield Case(_circuit, circuit.x, circuit.y, unbounded, circuit.truth, guesses)

    # Both peaks are drawn to the large one.
    rows = [(6, 2, 0.2, 7), (3, 2.5, 0, 10), (0.5, 0.4, 0, 5)]
    rows += [(0.3, 2, 0.2, 7), (8, 3.5, 0, 10), (0.1, 0.4, 0, 5), (1, 0.5, 0.2, 4)]
    yield _case(_pair, _X, rows, seed)

    rows = [(0.7, 0.1, -5, 5), (0.6, -1, -5, 5), (-0.1, 1, -5, 5), (-0.7, 0.5, -5, 5)]
    yield _case(_chain, _X[::4], [*rows, (-3, -0.5, -5, 5)], seed)
