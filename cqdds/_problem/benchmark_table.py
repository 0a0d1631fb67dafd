"""The boxes, minima and coefficients of the paper's 23 functions (its Tables 2-8)."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cqdds._base.checks import Floats


@dataclass(frozen=True)
class Entry:
    """The definition of one function.

    If `argmin` is a single number, the function takes any number of variables, each has
    that value at the minimum, and `minimum` is the least cost per variable.
    """

    title: str
    formula: str  # the name of its compiled kernel
    box: Any
    argmin: float | tuple[float, ...] = 0.0
    minimum: float = 0.0
    table: Floats = field(default_factory=lambda: np.empty((1, 1)))  # its coefficients


def _within(half_width: float) -> tuple[float, float]:
    return -half_width, half_width


_HOLES = np.array([-32.0, -16, 0, 16, 32])
_FOXHOLES = np.array([np.tile(_HOLES, 5), _HOLES.repeat(5)])

# fmt: off
_KOWALIK = np.array([
    [.1957, .1947, .1735, .16, .0844, .0627, .0456, .0342, .0323, .0235, .0246],
    1 / np.array([.25, .5, 1, 2, 4, 6, 8, 10, 12, 14, 16]),
])
# One row for each term of the sum: c, then a, then p.
_HARTMAN_3 = np.array([
    [1.0, 3, 10, 30, .3689, .1170, .2673],
    [1.2, .1, 10, 35, .4699, .4387, .7470],
    [3.0, 3, 10, 30, .1091, .8732, .5547],
    [3.2, .1, 10, 35, .03815, .5743, .8828],
]).T.copy()
_HARTMAN_6 = np.array([
    [1.0, 10, 3, 17, 3.5, 1.7, 8, .1312, .1696, .5569, .0124, .8283, .5886],
    [1.2, .05, 10, 17, .1, 8, 14, .2329, .4135, .8307, .3736, .1004, .9991],
    [3.0, 3, 3.5, 1.7, 10, 17, 8, .2348, .1451, .3522, .2883, .3047, .6650],
    [3.2, 17, 8, .05, 10, .1, 14, .4047, .8828, .8732, .5743, .1091, .0381],
]).T.copy()
# One row for each term of the sum: its centre a, then c.
_SHEKEL = np.array([
    [4, 4, 4, 4, .1], [1, 1, 1, 1, .2], [8, 8, 8, 8, .2], [6, 6, 6, 6, .4],
    [3, 7, 3, 7, .4], [2, 9, 2, 9, .6], [5, 5, 3, 3, .3], [8, 1, 8, 1, .7],
    [6, 2, 6, 2, .5], [7, 3.6, 7, 3.6, .5],
])

CLASSIC = {
    "F1": Entry("sphere", "sphere", _within(100)),
    "F2": Entry("schwefel-2.22", "schwefel_2_22", _within(10)),
    "F3": Entry("schwefel-1.2", "schwefel_1_2", _within(100)),
    "F4": Entry("schwefel-2.21", "schwefel_2_21", _within(100)),
    "F5": Entry("rosenbrock", "rosenbrock", _within(30), 1.0),
    "F6": Entry("step", "step", _within(100)),
    "F7": Entry("quartic", "quartic", _within(1.28)),
    "F8": Entry(
        "schwefel-2.26", "schwefel_2_26", _within(500), 420.9687463599821,
        -418.98288727243374,
    ),
    "F9": Entry("rastrigin", "rastrigin", _within(5.12)),
    "F10": Entry("ackley", "ackley", _within(32.768)),
    "F11": Entry("griewank", "griewank", _within(600)),
    "F12": Entry("penalized-1", "penalized_1", _within(50), -1.0),
    "F13": Entry("penalized-2", "penalized_2", _within(50), 1.0),
    "F14": Entry(
        "foxholes", "foxholes", _within(65.536),
        (-31.9783348357, -31.9783348373),
        0.9980038377944502, _FOXHOLES,
    ),
    "F15": Entry(
        "kowalik", "kowalik", _within(5),
        (0.192833453, 0.1908362388, 0.1231172963, 0.13576599),
        0.00030748598780560644, _KOWALIK,
    ),
    "F16": Entry(
        "six-hump-camel", "six_hump_camel", _within(5),
        (0.0898420131, -0.712656403),
        -1.0316284534898774,
    ),
    "F17": Entry("branin", "branin", [(-5, 10), (0, 15)], (np.pi, 2.275), 1.25 / np.pi),
    "F18": Entry("goldstein-price", "goldstein_price", _within(2), (0, -1), 3),
    "F19": Entry(
        "hartman-3", "hartman", (0, 1),
        (0.1146143386, 0.55564885, 0.8525469535),
        -3.862782147820755, _HARTMAN_3,
    ),
    "F20": Entry(
        "hartman-6", "hartman", (0, 1),
        (.201689511, .1500106918, .4768739742, .2753324305, .3116516166, .6573005341),
        -3.3223680114155147, _HARTMAN_6,
    ),
    "F21": Entry(
        "shekel-5", "shekel", (0, 10),
        (4.0000371528, 4.0001332766, 4.0000371528, 4.0001332766),
        -10.153199679058227, _SHEKEL[:5].T.copy(),
    ),
    "F22": Entry(
        "shekel-7", "shekel", (0, 10),
        (4.0005729162, 4.0006893662, 3.9994897089, 3.9996061589),
        -10.40294056681866, _SHEKEL[:7].T.copy(),
    ),
    "F23": Entry(
        "shekel-10", "shekel", (0, 10),
        (4.0007465316, 4.0005929341, 3.999663398, 3.9995098006),
        -10.536409816692043, _SHEKEL.T.copy(),
    ),
}

# The forms that the paper's tables were computed on.
PAPER = CLASSIC | {
    "F6": replace(CLASSIC["F6"], formula="step_without_floor", argmin=-0.5),
    "F20": Entry(
        "hartman-6", "hartman", (0, 1),
        (.2017076179, .1467809457, .4767448512, .275342391, .3116518753, .6572751642),
        -3.321995171584242, np.where(_HARTMAN_6 == .1451, .1415, _HARTMAN_6),
    ),
}
# fmt: on
