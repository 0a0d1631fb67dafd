"""Constrained problems written out here: Hock and Schittkowski's, and others to tune on.

Solved means no violation above 1e-6, and a cost within 1e-4 max(1, |least|) of the least.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import asin, cos, exp, inf, log, sin, sqrt

from bench.work.problem import Design, within

FREE, POSITIVE = (-inf, inf), (0, inf)
ROOT2 = 2**0.5


def design(
    name: str,
    formula: Callable[..., Any],
    bounds: Any,
    start: Any,
    least: float,
    linear: Any = None,
) -> Design:
    """`formula(*x)` gives the cost, values to keep >= 0 and values to keep at 0.

    With a start, one pair of bounds may stand for all.
    """

    def function(x: np.ndarray) -> tuple[float, list[float], Any]:
        cost, above, zero = formula(*x)
        return cost, [-value for value in above], zero

    x0 = None if start is None else np.array(start, dtype=float)
    bounds = np.full((len(bounds if x0 is None else x0), 2), bounds, dtype=float)
    return Design(name, function, bounds, least, within(1e-4, least), x0, linear=linear)


# The formula, bounds, start and least cost, by their numbers in Hock and Schittkowski,
# "Test examples for nonlinear programming codes" (1981). None is also in CEC 2006.
# fmt: off
_HOCK_SCHITTKOWSKI = {
    6: (lambda a, b: ((1 - a) ** 2, [], [10 * (b - a * a)]), FREE, (-1.2, 1), 0),
    7: (lambda a, b: (log(1 + a * a) - b, [], [(1 + a * a) ** 2 + b * b - 4]),
        FREE, (2, 2), -sqrt(3)),
    10: (lambda a, b: (a - b, [1 - 3 * a * a + 2 * a * b - b * b], []),
        FREE, (-10, 10), -1),
    11: (lambda a, b: ((a - 5) ** 2 + b * b - 25, [b - a * a], []),
        FREE, (4.9, 0.1), -8.498464223),
    14: (lambda a, b: (
        (a - 2) ** 2 + (b - 1) ** 2, [1 - a * a / 4 - b * b], [a - 2 * b + 1]),
        FREE, (2, 2), 9 - 2.875 * sqrt(7)),
    15: (lambda a, b: (100 * (b - a * a) ** 2 + (1 - a) ** 2, [a * b - 1, a + b * b], []),
        [(-inf, 0.5), FREE], (-2, 1), 306.5),
    18: (lambda a, b: (0.01 * a * a + b * b, [a * b - 25, a * a + b * b - 25], []),
        [(2, 50), (0, 50)], (2, 2), 5),
    23: (lambda a, b: (a * a + b * b, [
        a + b - 1, a * a + b * b - 1, 9 * a * a + b * b - 9, a * a - b, b * b - a], []),
        (-50, 50), (3, 1), 2),
    26: (lambda a, b, c: ((a - b) ** 2 + (b - c) ** 4, [], [(1 + b * b) * a + c**4 - 3]),
        FREE, (-2.6, 2, 2), 0),
    27: (lambda a, b, c: (0.01 * (a - 1) ** 2 + (b - a * a) ** 2, [], [a + c * c + 1]),
        FREE, (2, 2, 2), 0.04),
    29: (lambda a, b, c: (-a * b * c, [48 - a * a - 2 * b * b - 4 * c * c], []),
        FREE, (1, 1, 1), -16 * ROOT2),
    32: (lambda a, b, c: (
        (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2, [6 * b + 4 * c - a**3 - 3],
        [1 - a - b - c]), POSITIVE, (0.1, 0.7, 0.2), 1),
    34: (lambda a, b, c: (-a, [b - exp(a), c - exp(b)], []),
        [(0, 100), (0, 100), (0, 10)], (0, 1.05, 2.9), -log(log(10))),
    39: (lambda a, b, c, d: (-a, [], [b - a**3 - c * c, a * a - b - d * d]),
        FREE, [2] * 4, -1),
    40: (lambda a, b, c, d: (
        -a * b * c * d, [], [a**3 + b * b - 1, a * a * d - c, d * d - b]),
        FREE, [0.8] * 4, -0.25),
    43: (lambda a, b, c, d: (
        a * a + b * b + 2 * c * c + d * d - 5 * a - 5 * b - 21 * c + 7 * d, [
            8 - a * a - b * b - c * c - d * d - a + b - c + d,
            10 - a * a - 2 * b * b - c * c - 2 * d * d + a + d,
            5 - 2 * a * a - b * b - c * c - 2 * a + b + d], []),
        FREE, [0] * 4, -44),
    46: (lambda a, b, c, d, e: (
        (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6, [],
        [a * a * d + sin(d - e) - 1, b + c**4 * d * d - 2]),
        FREE, (ROOT2 / 2, 1.75, 0.5, 2, 2), 0),
    56: (lambda a, b, c, d, e, f, g: (-a * b * c, [], [
        a - 4.2 * sin(d) ** 2, b - 4.2 * sin(e) ** 2, c - 4.2 * sin(f) ** 2,
        a + 2 * b + 2 * c - 7.2 * sin(g) ** 2]),
        FREE, [1] * 3 + [asin(sqrt(1 / 4.2))] * 3 + [asin(sqrt(5 / 7.2))], -3.456),
    60: (lambda a, b, c: (
        (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 4, [],
        [a * (1 + b * b) + c**4 - 4 - 3 * ROOT2]), (-10, 10), (2, 2, 2), 0.03256820025),
    64: (lambda a, b, c: (
        5 * a + 5e4 / a + 20 * b + 72000 / b + 10 * c + 144000 / c,
        [1 - 4 / a - 32 / b - 120 / c], []), (1e-5, inf), (1, 1, 1), 6299.842428),
    65: (lambda a, b, c: (
        (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, [48 - a * a - b * b - c * c],
        []), [(-4.5, 4.5), (-4.5, 4.5), (-5, 5)], (-4.5, 4.5, 0), 0.9535288567),
    71: (lambda a, b, c, d: (
        a * d * (a + b + c) + c, [a * b * c * d - 25],
        [a * a + b * b + c * c + d * d - 40]), (1, 5), (1, 5, 5, 1), 17.0140173),
    73: (lambda a, b, c, d: (24.55 * a + 26.75 * b + 39 * c + 40.5 * d, [
        2.3 * a + 5.6 * b + 11.1 * c + 1.3 * d - 5,
        12 * a + 11.9 * b + 41.8 * c + 52.1 * d - 21
        - 1.645 * sqrt(0.28 * a * a + 0.19 * b * b + 20.5 * c * c + 0.62 * d * d)],
        [a + b + c + d - 1]), POSITIVE, [1] * 4, 29.894378),
    77: (lambda a, b, c, d, e: (
        (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6, [],
        [a * a * d + sin(d - e) - 2 * ROOT2, b + c**4 * d * d - 8 - ROOT2]),
        FREE, [2] * 5, 0.24150513),
    79: (lambda a, b, c, d, e: (
        (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 4, [],
        [a + b * b + c**3 - 2 - 3 * ROOT2, b - c * c + d + 2 - 2 * ROOT2, a * e - 2]),
        FREE, [2] * 5, 0.0787768209),
    93: (lambda a, b, c, d, e, f: (
        (p := a * d * (a + b + c)) * (0.0204 + 0.0607 * e * e)
        + (q := b * c * (a + 1.57 * b + d)) * (0.0187 + 0.0437 * f * f), [
            0.001 * a * b * c * d * e * f - 2.07,
            1 - 0.00062 * p * e * e - 0.00058 * q * f * f], []),
        POSITIVE, (5.54, 4.4, 12.02, 11.82, 0.702, 0.852), 135.075961),
    104: (lambda a, b, c, d, e, f, g, h: (
        cost := 0.4 * (a / g) ** 0.67 + 0.4 * (b / h) ** 0.67 + 10 - a - b, [
            1 - 0.0588 * e * g - 0.1 * a, 1 - 0.0588 * f * h - 0.1 * (a + b),
            1 - (4 * c + 2 * c**-0.71) / e - 0.0588 * c**-1.3 * g,
            1 - (4 * d + 2 * d**-0.71) / f - 0.0588 * d**-1.3 * h,
            cost - 1, 4.2 - cost], []),
        (0.1, 10), (6, 3, 0.4, 0.2, 6, 6, 1, 0.5), 3.9511634396),
}
# fmt: on


def hock_schittkowski() -> list[Design]:
    return [design(f"HS{number}", *entry) for number, entry in _HOCK_SCHITTKOWSKI.items()]


def _welded_beam(weld: float, length: float, depth: float, width: float) -> Any:
    radius = np.hypot(length, weld + depth) / 2
    area = ROOT2 * weld * length
    inertia = 2 * area * (length**2 / 12 + (weld + depth) ** 2 / 4)
    direct, twist = 6000 / area, 6000 * (14 + length / 2) * radius / inertia
    shear = sqrt(direct**2 + direct * twist * length / radius + twist**2)
    buckling = 102372.449 * depth * width**3 * (1 - 0.0282346 * depth)
    cost = 1.10471 * weld**2 * length + 0.04811 * depth * width * (14 + length)
    stress, sag = 504000 / (width * depth**2), 2.1952 / (width * depth**3)
    margins = [13600 - shear, 30000 - stress, width - weld, 0.25 - sag, buckling - 6000]
    return cost, margins, []


def _speed_reducer(*x: float) -> Any:
    face, module, teeth, length1, length2, shaft1, shaft2 = x
    pitch = module * teeth
    cost = (
        0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
        - 1.508 * face * (shaft1**2 + shaft2**2)
        + 7.4777 * (shaft1**3 + shaft2**3)
        + 0.7854 * (length1 * shaft1**2 + length2 * shaft2**2)
    )
    loads = [
        27 / (face * module * pitch),
        397.5 / (face * pitch**2),
        1.93 * length1**3 / (pitch * shaft1**4),
        1.93 * length2**3 / (pitch * shaft2**4),
        sqrt((745 * length1 / pitch) ** 2 + 16.9e6) / (110 * shaft1**3),
        sqrt((745 * length2 / pitch) ** 2 + 157.5e6) / (85 * shaft2**3),
        pitch / 40,
        5 * module / face,
        face / (12 * module),
        (1.5 * shaft1 + 1.9) / length1,
        (1.1 * shaft2 + 1.9) / length2,
    ]
    return cost, [1 - load for load in loads], []


def _circles(*x: float) -> Any:
    """Five points in the unit square, as far apart as they can be."""
    points, gap = np.reshape(x[1:], (5, 2)), x[0]
    first, second = np.triu_indices(5, 1)
    return -gap, np.square(points[first] - points[second]).sum(axis=1) - gap**2, []


def _catenary(*angles: float) -> Any:
    """Eight rigid links between two hooks."""
    rises = sin(angles)
    return (rises.cumsum() - rises / 2).sum(), [], [cos(angles).sum() - 5, rises.sum()]


# fmt: off
_ENGINEERING = {
    "welded beam": (_welded_beam, [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)], None,
        1.724852),
    "speed reducer": (_speed_reducer, [
        (2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)],
        None, 2994.471066),
    "spring": (lambda w, d, n: (1000 * (n + 2) * d * w * w, [
        d**3 * n / (71785 * w**4) - 1, 140.45 * w / (d * d * n) - 1, 1.5 - w - d,
        1 - (4 * d - w) * d / (12566 * (d - w) * w**3) - 1 / (5108 * w * w)], []),
        [(0.05, 2), (0.25, 1.3), (2, 15)], None, 12.665233),
    "pressure vessel": (lambda s, h, r, z: (
        0.6224 * s * r * z + 1.7781 * h * r * r + s * s * (3.1661 * z + 19.84 * r), [
            s - 0.0193 * r, h - 0.00954 * r, np.pi * r * r * (z + 4 * r / 3) - 1296000],
        []), [(0, 99), (0, 99), (10, 200), (10, 200)], None, 5885.3328),
    "three-bar truss": (lambda a, b: (100 * (2 * ROOT2 * a + b), [
        1 - (ROOT2 * a + b) / (ROOT2 * a * a + 2 * a * b), 1 - 1 / (a + ROOT2 * b)], []),
        (0, 1), (0.1, 0.1), 263.895843),
    "cantilever": (lambda *x: (
        0.0624 * sum(x), [1 - np.power(x, -3) @ (61, 37, 19, 7, 1)], []),
        [(0.01, 100)] * 5, None, 1.339956),
    "can in metres": (lambda r, h: (
        2e4 * np.pi * r * (r + h), [], [1e3 * np.pi * r * r * h - 0.33]),
        (0, 1e3), (1, 1), 3 * (2 * np.pi * 330**2) ** (1 / 3)),
    "filter in ohms and farads": (lambda r, c: (
        r / 1e4 + 4e8 * c, [], [1e4 * r * c - 1]), POSITIVE, (1e3, 1e-6), 4),
    "catenary": (_catenary, FREE, np.linspace(-0.3, 0.5, 8), -13.34641),
    "spread points": (_circles, [(0, 1)] * 11, None, -ROOT2 / 2),
    "ripples in a disc": (lambda a, b: (
        sin(b) * exp((1 - cos(a)) ** 2) + cos(a) * exp((1 - sin(b)) ** 2) + (a - b) ** 2,
        [25 - (a + 5) ** 2 - (b + 5) ** 2], []), [(-10, 0), (-6.5, 0)], None,
        -106.764537),
    "islands": (lambda a, b: (
        (4 - 2.1 * a * a + a**4 / 3) * a * a + a * b + 4 * (b * b - 1) * b * b,
        [sin(4 * np.pi * a) - 2 * sin(2 * np.pi * b) ** 2], []),
        [(-1, 1)] * 2, None, -0.971104),
    "pooling": (lambda a, b, c, d, x, y, q: (
        6 * a + 16 * b + 10 * (c + d) - 9 * (x + c) - 15 * (y + d), [
            100 - x - c, 200 - y - d, (2.5 - q) * x + 0.5 * c, (1.5 - q) * y - 0.5 * d],
        [a + b - x - y, q * (x + y) - 3 * a - b]), [(0, 300)] * 6 + [(1, 3)], None, -400),
}
# fmt: on


def _quadratic_programme(dim: int, count: int, decades: float, least: float) -> Any:
    """Convex, from an infeasible start, with units spread over so many decades."""
    rng = np.random.default_rng([dim, count])
    shapes = rng.normal(size=(count + 1, dim, dim)) / sqrt(dim)
    centres = rng.normal(size=(count + 1, dim))
    centres[0] *= 5
    radii = np.square(centres[1:]).sum(axis=1) + 1
    units, scales = (10 ** rng.uniform(-decades, decades, k) for k in (dim, count))

    def formula(*x: float) -> Any:
        squares = np.square(shapes @ (x / units) - centres).sum(axis=1)
        return squares[0], scales * (radii - squares[1:]), []

    return formula, np.outer(units, (-100, 100)), 4 * units * rng.normal(size=dim), least


def _geometric_programme(dim: int, count: int, least: float) -> Any:
    rng = np.random.default_rng([dim, count])
    powers = rng.uniform(-1.5, 1.5, (count, 3, dim)) * (rng.random((count, 3, dim)) < 0.6)
    weights = rng.uniform(0.1, 0.33, (count, 3))
    prices = 10 ** rng.uniform(-2, 2, dim)

    def formula(*x: float) -> Any:
        loads = (weights * exp(powers @ log(x))).sum(axis=1)
        return (prices * x + 1 / (prices * x)).sum(), 1 - loads, []

    return formula, (1e-3, 1e3), np.full(dim, 5.0), least


def _on_a_sphere(dim: int) -> Any:
    matrix = np.random.default_rng(dim).normal(size=(dim, dim))
    matrix += matrix.T

    def formula(*x: float) -> Any:
        return x @ matrix @ x, [], [np.dot(x, x) - 1]

    return formula, FREE, np.ones(dim), np.linalg.eigvalsh(matrix)[0]


def _with_linear_constraints() -> dict[str, Any]:
    from scipy.optimize import LinearConstraint
    from scipy.special import xlogy

    rng = np.random.default_rng(0)
    factors, gains = rng.normal(size=(14, 12)), rng.uniform(0, 10, 12)
    prices, faces = rng.uniform(1, 5, 12), np.arange(1, 7)
    routes = np.vstack([np.kron(np.eye(3), np.ones(4)), np.tile(np.eye(4), 3)])
    loads, walls = (300, 500, 200, 250, 150, 400, 200), rng.normal(size=(20, 7))

    def risk(x: Any) -> float:
        return np.square(factors[:, : len(x)] @ x).sum()

    # fmt: off
    return {
        "portfolio": (lambda *x: (risk(x), [], []), [(0, 1)] * 12, None, 0.3656295,
            LinearConstraint([np.ones(12), gains], (1, 7), (1, inf))),
        "capped risk": (lambda *x: (-gains[:8] @ x, [3 - risk(x)], []), POSITIVE,
            [1] * 8, -9.620117, LinearConstraint(np.ones(8), 1, 1)),
        "loaded die": (lambda *x: (xlogy(x, x).sum(), [], []), [(0, 1)] * 6, None,
            -1.613581, LinearConstraint([np.ones(6), faces], (1, 4.5), (1, 4.5))),
        "budget of a million": (lambda *x: (-prices[:5] @ np.log1p(np.divide(x, 1e5)), [],
            []), [(0, 1e6)] * 5, None, -18.936,
            LinearConstraint(np.ones(5), 1e6, 1e6)),
        "transport": (lambda *x: (prices @ x + np.dot(x, x) / 200, [], []), POSITIVE,
            [0] * 12, 3259.188, LinearConstraint(routes, loads, loads)),
        "polytope": (lambda *x: (np.hypot(1, x - gains[:7]).sum(), [], []), FREE,
            [-3] * 7, 42.39624, LinearConstraint(walls, -inf, 1)),
    }
    # fmt: on


def others() -> list[Design]:
    """Where no least cost is published or exact, it is the best that SciPy found."""
    made = {
        "QCQP 4": _quadratic_programme(4, 3, 0, 4.211799),
        "QCQP 8": _quadratic_programme(8, 12, 0, 186.6653),
        "QCQP 15": _quadratic_programme(15, 6, 0, 509.4744),
        "QCQP 5 in odd units": _quadratic_programme(5, 5, 4, 190.9089),
        "QCQP 9 in odd units": _quadratic_programme(9, 4, 3, 21.21815),
        "geometric 4": _geometric_programme(4, 3, 43.13438),
        "geometric 9": _geometric_programme(9, 7, 175.5954),
        "least eigenvalue": _on_a_sphere(7),
    }
    entries = _ENGINEERING | made | _with_linear_constraints()
    return [design(name, *entry) for name, entry in entries.items()]
