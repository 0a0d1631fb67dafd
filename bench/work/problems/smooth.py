"""Smooth problems from a start, in a box of ±1e4, or ±1e7 where the answer needs it.

Solved means within 1e-6 max(1, |least|) of the global minimum.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import arange, cos, exp, log, pi, sin, sqrt

from bench.work.problem import Fit, Problem, box, within

_T = arange(1.0, 34)
_BARD = np.array([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
_BELL = np.array([9, 44, 175, 540, 1295, 2420, 3521, 3989]) / 1e4
_BELL = np.concatenate([_BELL, _BELL[-2::-1]])
_GULF = 25 + (-50 * log(_T[:10] / 100)) ** (2 / 3)
_WATSON = (_T[:29, None] / 29) ** arange(6)
_GRID = _T[:10] / 11


def _each(function: Callable[..., Any]) -> Callable[[np.ndarray], np.ndarray]:
    """Make a function of a vector from one of its elements."""
    return lambda x: np.ravel(function(*x))


def _neighbours(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    padded = np.concatenate([[0], x, [0]])
    return padded[:-2], padded[2:]


def _rosenbrock(x: np.ndarray) -> np.ndarray:
    return np.concatenate([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def _powell(x: np.ndarray) -> np.ndarray:
    a, b, c, d = x.reshape(-1, 4).T
    return np.ravel(
        [a + 10 * b, sqrt(5) * (c - d), (b - 2 * c) ** 2, sqrt(10) * (a - d) ** 2]
    )


def _helix(a: float, b: float, c: float) -> list[float]:
    turn = np.arctan(b / a) / (2 * pi) + 0.5 * (a < 0)
    return [10 * (c - 10 * turn), 10 * (np.hypot(a, b) - 1), c]


def _biggs(x: np.ndarray) -> np.ndarray:
    t = _T[:13] / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


def _watson(x: np.ndarray) -> np.ndarray:
    slopes = _WATSON[:, :-1] @ (_T[:5] * x[1:])
    return np.append(slopes - (_WATSON @ x) ** 2 - 1, [x[0], x[1] - x[0] ** 2 - 1])


def _second_penalty(x: np.ndarray) -> np.ndarray:
    e, y = exp(x / 10), exp(_T[:4] / 10)
    small = np.append(e[1:] + e[:-1] - y[1:] - y[:-1], e[1:] - exp(-0.1))
    return np.append(sqrt(1e-5) * small, [x[0] - 0.2, _T[3::-1] @ x**2 - 1])


def _integral_equation(x: np.ndarray) -> np.ndarray:
    kernel = np.minimum.outer(_GRID, _GRID) * (1 - np.maximum.outer(_GRID, _GRID))
    return x + kernel @ (x + _GRID + 1) ** 3 / 22


def _banded(x: np.ndarray) -> np.ndarray:
    band = np.tri(10, k=1) - np.tri(10, k=-6) - np.eye(10)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


def _chebyquad(x: np.ndarray) -> np.ndarray:
    means = np.polynomial.chebyshev.chebvander(2 * x - 1, 8).mean(axis=0)[1:]
    means[1::2] += 1 / (_T[1:8:2] ** 2 - 1)
    return means


# Residuals, start and least sum of squares, from Moré, Garbow and Hillstrom, "Testing
# unconstrained optimization software" (1981), without the three that NIST also has.
# fmt: off
_CLASSICS = {
    "Rosenbrock": (_rosenbrock, (-1.2, 1), 0),
    "Freudenstein-Roth": (_each(lambda a, b: [
        a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]), (0.5, -2), 0),
    "Powell badly scaled": (_each(lambda a, b: [
        1e4 * a * b - 1, exp(-a) + exp(-b) - 1.0001]), (0, 1), 0),
    "Brown badly scaled": (_each(lambda a, b: [a - 1e6, b - 2e-6, a * b - 2]), (1, 1), 0),
    "Beale": (_each(lambda a, b: (1.5, 2.25, 2.625) - a * (1 - b ** _T[:3])), (1, 1), 0),
    "Jennrich-Sampson": (_each(lambda a, b, t=_T[:10]: (
        2 + 2 * t - exp(t * a) - exp(t * b))), (0.3, 0.4), 124.362182),
    "helical valley": (_each(_helix), (-1, 0, 0), 0),
    "Bard": (_each(lambda a, b, c, t=_T[:15]: (
        _BARD - a - t / ((16 - t) * b + np.minimum(t, 16 - t) * c))),
        (1, 1, 1), 8.21487e-3),
    "Gaussian": (_each(lambda a, b, c, t=(8 - _T[:15]) / 2: (
        a * exp(-b * (t - c) ** 2 / 2) - _BELL)), (0.4, 1, 0), 1.12793e-8),
    "Gulf": (_each(lambda a, b, c: exp(-abs(_GULF - b) ** c / a) - _T[:10] / 100),
        (5, 2.5, 0.15), 0),
    "Box": (_each(lambda a, b, c, t=_T[:10] / 10: (
        exp(-t * a) - exp(-t * b) - c * (exp(-t) - exp(-10 * t)))), (0, 10, 20), 0),
    "Powell singular": (_powell, (3, -1, 0, 1), 0),
    "Wood": (_each(lambda a, b, c, d: [
        10 * (b - a * a), 1 - a, sqrt(90) * (d - c * c), 1 - c,
        sqrt(10) * (b + d - 2), (b - d) / sqrt(10)]), (-3, -1, -3, -1), 0),
    "Brown-Dennis": (_each(lambda a, b, c, d, t=_T[:20] / 5: (
        (a + t * b - exp(t)) ** 2 + (c + d * sin(t) - cos(t)) ** 2)),
        (25, 5, -5, -1), 85822.2016),
    "Biggs EXP6": (_biggs, (1, 2, 1, 1, 1, 1), 0),
    "Watson": (_watson, [0] * 6, 2.28767e-3),
    "extended Rosenbrock": (_rosenbrock, (-1.2, 1) * 5, 0),
    "extended Powell": (_powell, (3, -1, 0, 1) * 3, 0),
    "penalty I": (lambda x: np.append(sqrt(1e-5) * (x - 1), x @ x - 0.25),
        _T[:10], 7.08765e-5),
    "penalty II": (_second_penalty, [0.5] * 4, 9.37629e-6),
    "variably dimensioned": (lambda x: np.append(x - 1, (_T[:10] @ (x - 1)) ** _T[:2]),
        1 - _T[:10] / 10, 0),
    "trigonometric": (lambda x: 10 - cos(x).sum() + _T[:10] * (1 - cos(x)) - sin(x),
        [0.1] * 10, 0),
    "Brown almost linear": (lambda x: np.append(x[:-1] + x.sum() - 11, x.prod() - 1),
        [0.5] * 10, 0),
    "boundary value": (lambda x: 2 * x - sum(_neighbours(x)) + (x + _GRID + 1) ** 3 / 242,
        _GRID * (_GRID - 1), 0),
    "integral equation": (_integral_equation, _GRID * (_GRID - 1), 0),
    "Broyden tridiagonal": (
        lambda x: (3 - 2 * x) * x + 1 - np.dot((1, 2), _neighbours(x)), [-1] * 10, 0),
    "Broyden banded": (_banded, [-1] * 10, 0),
    "Chebyquad": (_chebyquad, _T[:8] / 9, 3.51687e-3),
}
# fmt: on


def _posed(
    kind: type[Problem], name: str, function: Any, start: Any, least: float
) -> Problem:
    bounds = box(1e7 if "badly scaled" in name else 1e4, len(start))
    x0 = np.array(start, dtype=float)
    return kind(name, function, bounds, least, within(1e-6, least), x0)


def more_garbow_hillstrom() -> list[Problem]:
    return [_posed(Fit, name, *entry) for name, entry in _CLASSICS.items()]


def _quadratic(dim: int, condition: float, offset: float) -> Callable[..., float]:
    """Rotated, with a least cost of 0 about `offset` from the origin in each variable."""
    rng = np.random.default_rng(dim)
    rotation = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    matrix = np.geomspace(1, sqrt(condition), dim)[:, None] * rotation
    centre = offset * rng.normal(size=dim)
    return lambda x: np.square(matrix @ (x - centre)).sum()


def _likelihoods() -> dict[str, tuple[Any, Any, float | None]]:
    """Each has one minimum. SciPy finds it from the start, unless it is given."""
    rng = np.random.default_rng(0)
    table = rng.normal(size=(80, 8))
    units = table[:, :5] * (1, 30, 0.02, 400, 1) + (0, 50, 0, 1000, 0)
    signs = np.sign(table @ rng.normal(size=8) + rng.logistic(size=80))
    counts = rng.poisson(exp(1 + table[:, :4] @ (0.5, -0.4, 0, 0.2)))
    lives = 730 * rng.weibull(1.8, 60)
    readings = table[:, :3] @ (120, -0.3, 8) + rng.standard_t(2, 80)

    def poisson(x: np.ndarray) -> float:
        rates = x[0] + table[:, :4] @ x[1:]
        return exp(rates).sum() - counts @ rates

    def weibull(x: np.ndarray) -> float:
        ages = (lives / x[0]) ** x[1]
        return (ages - log(x[1] * ages / lives)).sum()

    # fmt: off
    return {
        "logistic": (lambda x: np.logaddexp(0, -signs * (table @ x)).sum(),
            [0] * 8, None),
        "logistic in raw units": (lambda x: np.logaddexp(0, -signs * (units @ x)).sum(),
            [0] * 5, None),
        "Poisson": (poisson, [0] * 5, None),
        "Weibull": (weibull, (100, 1), 428.385742),
        "soft absolute loss": (lambda x: np.hypot(1, table[:, :3] @ x - readings).sum(),
            (1, 1, 1), None),
        "log-sum-exp": (lambda x: np.logaddexp.reduce(3 * (table @ x) + readings / 50),
            [2] * 8, None),
        "Fermat point": (lambda x: np.linalg.norm(table[:, :6] - x, axis=1).sum(),
            [40] * 6, None),
    }
    # fmt: on


def _chain(x: np.ndarray) -> float:
    """The energy of five weights, hung on springs between two hooks."""
    across, up = np.diff([0, *x[:5], 6]), np.diff([0, *x[5:], 1])
    return 50 * np.square(np.hypot(across, up) - 1.2).sum() + 9.8 * x[5:].sum()


def others() -> list[Problem]:
    """To tune on. Answers lie at zero, far away, or across zero from the start."""
    from scipy.optimize import minimize

    # fmt: off
    entries = _likelihoods() | {
        "Dixon-Price": (
            lambda x: (x[0] - 1) ** 2 + _T[1:5] @ (2 * x[1:] ** 2 - x[:-1]) ** 2,
            [3] * 5, 0),
        "Zakharov": (lambda x: x @ x + (s := (_T[:8] @ x / 2) ** 2) + s * s, [2] * 8, 0),
        "Trid": (lambda x: np.square(x - 1).sum() - x[1:] @ x[:-1], [0] * 10, -210),
        "Himmelblau": (
            lambda x: (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2,
            (0, 0), 0),
        "cube": (lambda x: 100 * (x[1] - x[0] ** 3) ** 2 + (1 - x[0]) ** 2,
            (-1.2, -1), 0),
        "cliff": (
            lambda x: (0.01 * x[0] - 0.03) ** 2 - x[0] + x[1] + exp(20 * (x[0] - x[1])),
            (0, -1), (1 + log(20)) / 20),
        "ring valley": (lambda x: x[0] + 100 * (x @ x - 1) ** 2, (1.1, 0.1), None),
        "arrowhead": (lambda x: ((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3).sum(),
            [1] * 12, 0),
        "exponentials": (lambda x: _T[:15] @ (exp(x) - x) / 10, [1] * 15, 12),
        "quartic": (lambda x: ((x - _T[:6]) ** 4).sum(), [-2] * 6, 0),
        "hanging chain": (_chain, [1, 2, 3, 4, 5, 0, 0, 0, 0, 0], None),
        "mild quadratic": (_quadratic(20, 100, 1), [0] * 20, 0),
        "narrow quadratic": (_quadratic(8, 1e6, 3), [1] * 8, 0),
        "distant quadratic": (_quadratic(4, 1e3, 800), [0.01] * 4, 0),
        "quadratic near zero": (_quadratic(6, 1e4, 1e-3), [50, -20] * 3, 0),
        "badly scaled bowl": (
            lambda x: np.hypot(1, np.cumsum(x / (2e5, -3e-4, 7, 0.02) - 1)).sum(),
            (5e4, 1e-4, 1, 0.1), 4),
    }
    # fmt: on
    problems = []
    for name, (cost, start, least) in entries.items():
        if least is None:
            with np.errstate(all="ignore"):
                least = minimize(cost, start, jac="3-point", tol=1e-7).fun
        problems.append(_posed(Problem, name, cost, start, least))
    return problems
