"""Six small design problems that are standard tests of constrained optimisation.

Each has a cost, and constraints g(x) <= 0. Several variants of each are in print, with
different minima, so a result is comparable only with those for the same variant. The
docstrings say which is used here.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cqdds._base import checks
from cqdds._base.checks import Floats
from cqdds._problem.problem import Problem

# The pressure vessel's plates come in multiples of this thickness, in inches.
_PLATE = 0.0625


def _vessel_cost(shell: Any, head: Any, radius: Any, length: Any) -> Any:
    """The cost of material, forming and welding for a cylinder with hemispherical heads.

    `shell` and `head` are the thicknesses, as whole numbers of sixteenths of an inch.
    With continuous thicknesses, the minimum would be 5885.33.
    """
    shell, head = _PLATE * shell, _PLATE * head
    return (
        0.6224 * shell * radius * length
        + 1.7781 * head * radius**2
        + 3.1661 * shell**2 * length
        + 19.84 * shell**2 * radius
    )


def _vessel_limits(shell: Any, head: Any, radius: Any, length: Any) -> list[Any]:
    volume = math.pi * radius**2 * length + 4 / 3 * math.pi * radius**3
    return [
        0.0193 * radius - _PLATE * shell,  # hoop stress in the shell
        0.00954 * radius - _PLATE * head,  # stress in the heads
        1_296_000 - volume,  # 750 cubic feet
        length - 240,
    ]


def _beam_cost(weld: Any, weld_length: Any, height: Any, width: Any) -> Any:
    """The cost of a cantilever bar and of its welds, in the form with seven constraints.

    Forms with another polar moment or buckling load have minima of 1.6952 and 2.3810.
    """
    return 1.10471 * weld**2 * weld_length + 0.04811 * height * width * (14 + weld_length)


def _beam_limits(weld: Any, weld_length: Any, height: Any, width: Any) -> list[Any]:
    load, span = 6000, 14  # pounds, inches
    young, shear_modulus = 30e6, 12e6  # psi
    half_depth = (weld + height) / 2
    throat_area = math.sqrt(2) * weld * weld_length
    radius = np.sqrt(weld_length**2 / 4 + half_depth**2)
    polar_moment = 2 * throat_area * (weld_length**2 / 12 + half_depth**2)
    direct = load / throat_area
    torsional = load * (span + weld_length / 2) * radius / polar_moment
    shear = np.sqrt(direct**2 + direct * torsional * weld_length / radius + torsional**2)
    bending = 6 * load * span / (width * height**2)
    deflection = 4 * load * span**3 / (young * height**3 * width)
    correction = 1 - height / (2 * span) * math.sqrt(young / (4 * shear_modulus))
    buckling_load = 4.013 * young * height * width**3 / (6 * span**2) * correction
    return [
        shear - 13_600,
        bending - 30_000,
        weld - width,
        0.10471 * weld**2 + 0.04811 * height * width * (14 + weld_length) - 5,
        0.125 - weld,
        deflection - 0.25,
        load - buckling_load,
    ]


def _spring_cost(wire: Any, coil: Any, turns: Any) -> Any:
    """The weight of a coil spring, from its two diameters and its active turns."""
    return (turns + 2) * coil * wire**2


def _spring_limits(wire: Any, coil: Any, turns: Any) -> list[Any]:
    shear = (4 * coil**2 - wire * coil) / (12_566 * (coil * wire**3 - wire**4))
    return [
        1 - coil**3 * turns / (71_785 * wire**4),  # deflection
        shear + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),  # surge frequency
        (wire + coil) / 1.5 - 1,  # outer diameter
    ]


def _reducer_cost(face: Any, module: Any, teeth: Any, *shafts: Any) -> Any:
    """The weight of a gearbox, from the sizes of its gears and of its two shafts.

    The second shaft may be as short as 7.3. If its bound is 7.8, the minimum is 2996.35.
    """
    length_1, length_2, diameter_1, diameter_2 = shafts
    return (
        0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
        - 1.508 * face * (diameter_1**2 + diameter_2**2)
        + 7.4777 * (diameter_1**3 + diameter_2**3)
        + 0.7854 * (length_1 * diameter_1**2 + length_2 * diameter_2**2)
    )


def _reducer_limits(face: Any, module: Any, teeth: Any, *shafts: Any) -> list[Any]:
    length_1, length_2, diameter_1, diameter_2 = shafts
    pitch = module * teeth
    # Each is a quantity over its limit.
    ratios = [
        27 / (face * module**2 * teeth),  # bending stress of the teeth
        397.5 / (face * pitch**2),  # their surface stress
        1.93 * length_1**3 / (pitch * diameter_1**4),  # deflections of the shafts
        1.93 * length_2**3 / (pitch * diameter_2**4),
        np.sqrt((745 * length_1 / pitch) ** 2 + 16.9e6) / (110 * diameter_1**3),  # stress
        np.sqrt((745 * length_2 / pitch) ** 2 + 157.5e6) / (85 * diameter_2**3),
        pitch / 40,
        5 * module / face,
        face / (12 * module),
        (1.5 * diameter_1 + 1.9) / length_1,
        (1.1 * diameter_2 + 1.9) / length_2,
    ]
    return [ratio - 1 for ratio in ratios]


def _truss_cost(outer: Any, middle: Any) -> Any:
    """The volume of a symmetric truss of three bars, from their cross-sections."""
    return 100 * (2 * math.sqrt(2) * outer + middle)


def _truss_limits(outer: Any, middle: Any) -> list[Any]:
    load, greatest_stress = 2, 2
    stiffness = math.sqrt(2) * outer**2 + 2 * outer * middle
    stresses = [
        load * (math.sqrt(2) * outer + middle) / stiffness,
        load * middle / stiffness,
        load / (math.sqrt(2) * middle + outer),
    ]
    return [stress - greatest_stress for stress in stresses]


def _gears_cost(a: Any, b: Any, c: Any, d: Any) -> Any:
    """The squared error of a gear train's ratio, from its four numbers of teeth."""
    return (1 / 6.931 - b * c / (a * d)) ** 2


@dataclass(frozen=True)
class _Formula:
    """A formula of separate variables, as a function of one point."""

    formula: Callable[..., Any]
    dim: int

    def __call__(self, x: ArrayLike) -> Any:
        point = checks.floats("x", x)
        if point.shape != (self.dim,):
            raise ValueError(f"x must have shape ({self.dim},), got {point.shape}")
        with np.errstate(all="ignore"):  # a bar with no cross-section has infinite stress
            values = self.formula(*point)
        # An undefined constraint, such as 0 / 0, is a violated one.
        return np.fmin(values, np.inf) if isinstance(values, list) else float(values)


@dataclass(frozen=True)
class _Definition:
    cost: Callable[..., Any]
    limits: Callable[..., Any] | None
    bounds: list[tuple[float, float]]
    minimum: float
    argmin: tuple[float, ...]
    source: str
    integers: tuple[int, ...] = ()  # the indices of the integer variables


DESIGNS = {
    "pressure-vessel": _Definition(
        _vessel_cost,
        _vessel_limits,
        [(1, 99), (1, 99), (10, 200), (10, 200)],
        6059.7143350484,
        (13, 7, 42.09844559573, 176.6365958455),
        "Sandgren (1990), in the form of Kannan and Kramer (1994)",
        integers=(0, 1),
    ),
    "welded-beam": _Definition(
        _beam_cost,
        _beam_limits,
        [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)],
        1.7248523085973,
        (0.205729639786, 3.470488665637, 9.036623910372, 0.2057296397866),
        "Ragsdell and Phillips (1976), in the form of Coello (2000)",
    ),
    "spring": _Definition(
        _spring_cost,
        _spring_limits,
        [(0.05, 2), (0.25, 1.3), (2, 15)],
        0.012665232788319,
        (0.05168906108352, 0.3567177398139, 11.28896575103),
        "Arora (1989)",
    ),
    "speed-reducer": _Definition(
        _reducer_cost,
        _reducer_limits,
        [(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)],
        2994.4710661468,
        (3.50000000001, 0.7, 17, 7.3, 7.715319911518, 3.350214666106, 5.286654464996),
        "Golinski (1973)",
        integers=(2,),
    ),
    "three-bar-truss": _Definition(
        _truss_cost,
        _truss_limits,
        [(0, 1), (0, 1)],
        263.895843376468,
        (0.7886751345949, 0.4082482904639),
        "Ray and Saini (2001)",
    ),
    "gear-train": _Definition(
        _gears_cost,
        None,
        [(12, 60)] * 4,
        2.7008571488865134e-12,
        (43, 16, 19, 49),
        "Sandgren (1990)",
        integers=(0, 1, 2, 3),
    ),
}


class Design(Problem):
    """One problem of the engineering suite.

    Attributes:
        title: The same as its name.
        argmin: A feasible point whose cost is the best known minimum, to ten digits.
        source: The publication that it is from.
    """

    def __init__(self, name: str) -> None:
        from scipy.optimize import NonlinearConstraint

        own = DESIGNS[name]
        dim = len(own.bounds)
        constraints = []
        if own.limits is not None:
            constraints = [NonlinearConstraint(_Formula(own.limits, dim), -np.inf, 0)]
        super().__init__(
            _Formula(own.cost, dim),
            own.bounds,
            name=name,
            minimum=own.minimum,
            constraints=constraints,
            integrality=np.isin(range(dim), own.integers) if own.integers else None,
        )
        self.title, self.source = name, own.source
        self.argmin: Floats = np.array(own.argmin, float)
