"""Textbook constrained designs, with their best known costs."""

import numpy as np
from scipy.optimize import NonlinearConstraint


def _at_most_zero(function):
    return NonlinearConstraint(function, -np.inf, 0)


def _vessel_cost(x):
    shell, head, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]
    return (
        0.6224 * shell * radius * length
        + 1.7781 * head * radius**2
        + 3.1661 * shell**2 * length
        + 19.84 * shell**2 * radius
    )


def _vessel_limits(x):
    volume = np.pi * x[2] ** 2 * (x[3] + 4 / 3 * x[2])
    return [0.0193 * x[2] - x[0] / 16, 0.00954 * x[2] - x[1] / 16, 1296000 - volume]


def _beam_cost(x):
    return 1.10471 * x[0] ** 2 * x[1] + 0.04811 * x[2] * x[3] * (14 + x[1])


def _beam_limits(x):
    weld, length, height, width = x
    load, span, young, rigidity = 6000, 14, 30e6, 12e6
    radius = np.sqrt(length**2 + (weld + height) ** 2) / 2
    inertia = 2**1.5 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct = load / (2**0.5 * weld * length)
    twisting = load * (span + length / 2) * radius / inertia
    shear = np.sqrt(direct**2 + direct * twisting * length / radius + twisting**2)
    buckling = 4.013 * young * height * width**3 / 6 / span**2
    buckling *= 1 - height / (2 * span) * np.sqrt(young / (4 * rigidity))
    return [
        shear - 13600,
        6 * load * span / (width * height**2) - 30000,
        weld - width,
        0.10471 * weld**2 + 0.04811 * height * width * (14 + length) - 5,
        0.125 - weld,
        4 * load * span**3 / (young * height**3 * width) - 0.25,
        load - buckling,
    ]


def _spring_cost(x):
    return (x[2] + 2) * x[1] * x[0] ** 2


def _spring_limits(x):
    wire, coil, turns = x
    with np.errstate(divide="ignore"):
        shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    return [
        1 - coil**3 * turns / (71785 * wire**4),
        shear + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]


DESIGNS = {
    "pressure vessel": (
        6059.714335,
        {
            "fun": _vessel_cost,
            "bounds": [(1, 99), (1, 99), (10, 200), (10, 200)],
            "constraints": _at_most_zero(_vessel_limits),
            "integrality": [True, True, False, False],
        },
    ),
    "welded beam": (
        1.724852,
        {
            "fun": _beam_cost,
            "bounds": [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)],
            "constraints": _at_most_zero(_beam_limits),
        },
    ),
    "tension spring": (
        0.012665233,
        {
            "fun": _spring_cost,
            "bounds": [(0.05, 2), (0.25, 1.3), (2, 15)],
            "constraints": _at_most_zero(_spring_limits),
        },
    ),
}
