import pickle

import numpy as np
import pytest
from numpy import cos, exp, pi, sin, sqrt
from scipy import optimize

from cqdds import benchmarks
from cqdds._problem.benchmark_table import CLASSIC

SUITES = ("classic", "paper", "shifted")


def u(x, a):
    return np.sum(100 * np.where(x > a, x - a, np.where(x < -a, -x - a, 0)) ** 4)


def penalized_1(x):
    y = 1 + (x + 1) / 4
    middle = np.sum((y[:-1] - 1) ** 2 * (1 + 10 * sin(pi * y[1:]) ** 2))
    return pi / len(x) * (10 * sin(pi * y[0]) ** 2 + middle + (y[-1] - 1) ** 2) + u(x, 10)


def penalized_2(x):
    middle = np.sum((x[:-1] - 1) ** 2 * (1 + sin(3 * pi * x[1:]) ** 2))
    last = (x[-1] - 1) ** 2 * (1 + sin(2 * pi * x[-1]) ** 2)
    return 0.1 * (sin(3 * pi * x[0]) ** 2 + middle + last) + u(x, 5)


def foxholes(x):
    holes = [(a, b) for b in range(-32, 33, 16) for a in range(-32, 33, 16)]
    return 1 / (1 / 500 + np.sum(1 / (np.arange(1, 26) + np.sum((x - holes) ** 6, 1))))


def kowalik(x):
    a, b = CLASSIC["F15"].table
    return np.sum((a - x[0] * (b**2 + b * x[1]) / (b**2 + b * x[2] + x[3])) ** 2)


def goldstein_price(x, y):
    first = 19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2
    second = 18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2
    return (1 + (x + y + 1) ** 2 * first) * (30 + (2 * x - 3 * y) ** 2 * second)


def branin(x, y):
    valley = y - 5.1 / (4 * pi**2) * x**2 + 5 / pi * x - 6
    return valley**2 + 10 * (1 - 1 / (8 * pi)) * cos(x) + 10


def camel(x, y):
    return 4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4


def ackley(x):
    return (
        20 + np.e - 20 * exp(-0.2 * sqrt(np.mean(x**2))) - exp(np.mean(cos(2 * pi * x)))
    )


def hartman(name, x):
    c, a, p = np.split(CLASSIC[name].table.T, [1, 1 + len(x)], axis=1)
    return -c[:, 0] @ exp(-np.sum(a * (x - p) ** 2, axis=1))


def shekel(name, x):
    return -sum(
        1 / (np.sum((x - row[:4]) ** 2) + row[4]) for row in CLASSIC[name].table.T
    )


FORMULAS = {
    "F1": lambda x: x @ x,
    "F2": lambda x: abs(x).sum() + abs(x).prod(),
    "F3": lambda x: np.sum(x.cumsum() ** 2),
    "F4": lambda x: abs(x).max(),
    "F5": optimize.rosen,
    "F6": lambda x: np.sum(np.floor(x + 0.5) ** 2),
    "F8": lambda x: -x @ sin(sqrt(abs(x))),
    "F9": lambda x: np.sum(x**2 - 10 * cos(2 * pi * x) + 10),
    "F10": ackley,
    "F11": lambda x: 1 + x @ x / 4000 - cos(x / sqrt(np.arange(len(x)) + 1)).prod(),
    "F12": penalized_1,
    "F13": penalized_2,
    "F14": foxholes,
    "F15": kowalik,
    "F16": lambda x: camel(*x),
    "F17": lambda x: branin(*x),
    "F18": lambda x: goldstein_price(*x),
    **{name: lambda x, name=name: hartman(name, x) for name in ("F19", "F20")},
    **{name: lambda x, name=name: shekel(name, x) for name in ("F21", "F22", "F23")},
}
# As published; they also check the tables of coefficients.
MINIMA = {
    "F8": -418.98288727243 * 30,
    "F14": 0.998003837794,
    "F15": 3.07485987806e-4,
    "F16": -1.03162845349,
    "F17": 0.39788735773,
    "F18": 3,
    "F19": -3.86278214782,
    "F20": -3.32236801142,
    "F21": -10.1531996791,
    "F22": -10.4029405668,
    "F23": -10.5364098167,
}


def uniform_points(function, count):
    return np.random.default_rng(0).uniform(*function.bounds.T, (count, function.dim))


@pytest.mark.parametrize("dim", [2, 13, 30])
def test_formulas(dim):
    for function in benchmarks.suite(dim=dim):
        if function.name != "F7":
            points = uniform_points(function, 30) * np.geomspace(1, 0.01, 30)[:, None]
            expected = [FORMULAS[function.name](x) for x in points]
            np.testing.assert_allclose(
                function(points), expected, rtol=1e-11, err_msg=function.name
            )
            assert function(points).tolist() == [function(x) for x in points]


def test_quartic_has_uniform_noise_from_its_seed():
    function, points = benchmarks.get("F7", dim=4), np.full((2000, 4), 0.5)
    noise = function(points, rng=0) - 10 / 16
    assert 0 <= noise.min() < 0.01 < 0.99 < noise.max() < 1
    assert (function(points, rng=0) == function(points, rng=0)).all()
    assert function(points[0]) != function(points[0])


def test_published_minima():
    for function in benchmarks.suite():
        assert function.minimum == pytest.approx(MINIMA.get(function.name, 0), rel=1e-11)
    assert benchmarks.get("F20", suite="paper").minimum == pytest.approx(
        -3.3220, abs=5e-5
    )
    assert benchmarks.get("F6", suite="paper")(np.zeros(30)) == 7.5


@pytest.mark.parametrize("suite", SUITES)
def test_argmin_has_the_minimum(suite):
    for function in benchmarks.suite(suite):
        low, high = function.bounds.T
        assert ((low <= function.argmin) & (function.argmin <= high)).all()
        slack = 1 if function.name == "F7" else 1e-9
        assert function(function.argmin) == pytest.approx(function.minimum, abs=slack)
        assert function(uniform_points(function, 500)).min() > function.minimum


def test_shift_is_seeded_and_central():
    first, again, other = (benchmarks.get("rastrigin", shift=seed) for seed in (1, 1, 2))
    assert (first.argmin == again.argmin).all()
    assert len({*first.argmin, *other.argmin}) == 60
    assert abs(first.argmin).max() <= 0.8 * 5.12
    assert pickle.loads(pickle.dumps(first))(other.argmin) == first(other.argmin)
    moved, usual = benchmarks.get("F17", shift=1), benchmarks.get("F17")
    np.testing.assert_allclose(
        moved.argmin - moved.bounds.T, usual.argmin - usual.bounds.T
    )


def test_nan_gives_nan():
    for function in benchmarks.suite():
        assert np.isnan(function(np.append(function.argmin[1:], np.nan)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: benchmarks.get("F24"), "unknown benchmark 'F24'"),
        (lambda: benchmarks.get("F16", dim=3), "always has 2"),
        (lambda: benchmarks.get("F1", dim=0), "dim must be at least 1"),
        (lambda: benchmarks.get("F1", dim=10**9), "past the limit"),
        (lambda: benchmarks.suite("cec"), "suite must be one of"),
        (lambda: benchmarks.get("F1")(np.zeros((30, 5))), r"\(points, 30\)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
