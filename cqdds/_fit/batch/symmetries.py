"""The symmetries of a model, which are used to give all curves comparable parameters.

Two like terms, such as a fast and a slow decay, fit equally well in either order, and an
angle fits equally well after a whole turn. A map of such a parameter is useless unless
every curve makes the same choice. So like terms are put in the order of the start, and
angles are brought to within half a period of theirs. Without a start, terms are put in
ascending order and angles near 0.

No model is known by name. Its symmetries are found from its values about one good fit:

- A *term* is a linear parameter, such as a height, with the parameters that interact with
  it. Two terms are alike if their exchange leaves the curve unchanged.
- Two nonlinear parameters are alike if the linear ones can make up for their exchange, as
  the fraction f does in f exp(-a t) + (1 - f) exp(-b t).
- A parameter is an angle if the curve repeats after a half or a whole turn.

These only propose points. The caller descends from each, and keeps it if it fits as well.
"""

from collections.abc import Callable
from itertools import combinations
from math import pi
from typing import NamedTuple

import numpy as np

from cqdds._base.checks import Floats

# Two curves are the same if they differ by less than this share of the fit's variation,
_TOLERANCE = 1e-6
# or by less than this many roundings of its values.
_ROUNDINGS = 30
# In the tests for linearity and interaction, a parameter moves by this share of itself.
_MOVE = 0.1
# The periods that are tried, in radians and in degrees.
_PERIODS = (pi, 2 * pi, 180.0, 360.0)

# The pairs of parameters that change places. Their order is judged by the first pair for
# which the start gives one.
Exchange = list[tuple[int, int]]


class Angle(NamedTuple):
    parameter: int
    period: float
    amplitude: int | None  # a linear parameter whose sign half a period changes


class Symmetries(NamedTuple):
    exchanges: list[Exchange]
    angles: list[Angle]

    def nearest(
        self, values: Floats, starts: Floats, low: Floats, high: Floats
    ) -> Floats:
        """For each row of `values`, the equivalent point that agrees with its start."""

        def keep(moved: Floats, is_wanted: np.ndarray) -> Floats:
            is_inside = ((low <= moved) & (moved <= high)).all(axis=1)
            return np.where((is_wanted & is_inside)[:, None], moved, values)

        # Each pass is one of a bubble sort.
        for _ in range(len(self.exchanges)):
            earlier = values
            for pairs in self.exchanges:
                is_wanted = _is_out_of_order(values, starts, pairs)
                values = keep(_exchanged(values, pairs), is_wanted)
            if (values == earlier).all():
                break
        for j, period, amplitude in self.angles:
            centres = np.nan_to_num(starts[:, j], nan=np.clip(0, low[j], high[j]))
            moved = values.copy()
            if amplitude is not None:
                # With no start for either, the amplitude is made positive.
                signs = starts[:, amplitude].copy()
                signs[np.isnan(signs) & np.isnan(starts[:, j])] = 1
                has_lost_sign = values[:, amplitude] * signs < 0
                moved[has_lost_sign, amplitude] *= -1
                moved[has_lost_sign, j] += period / 2
            moved[:, j] -= period * np.round((moved[:, j] - centres) / period)
            moved[:, j] += period * (moved[:, j] < low[j])
            moved[:, j] -= period * (moved[:, j] > high[j])
            values = keep(moved, np.ones(len(values), bool))
        return values


def _exchanged(values: Floats, pairs: Exchange) -> Floats:
    first, second = np.transpose(pairs)
    moved = values.copy()
    moved[..., first], moved[..., second] = values[..., second], values[..., first]
    return moved


def _is_out_of_order(values: Floats, starts: Floats, pairs: Exchange) -> np.ndarray:
    i, j = pairs[0]
    is_wrong = values[:, i] > values[:, j]
    for i, j in reversed(pairs):
        # If only one of the two has a start, it gets the nearer value.
        for own, other in (i, j), (j, i):
            gaps = abs(values[:, [own, other]] - starts[:, [own]])
            is_only = ~np.isnan(starts[:, own]) & np.isnan(starts[:, other])
            is_wrong = np.where(is_only, gaps[:, 1] < gaps[:, 0], is_wrong)
        order = starts[:, i] - starts[:, j]
        is_reversed = order * (values[:, i] - values[:, j]) < 0
        is_wrong = np.where(abs(order) > 0, is_reversed, is_wrong)
    return is_wrong


class SymmetryFinder:
    """Examines a model about one point.

    Args:
        model: Gives the curve for a point. It is never called outside the bounds.
        point: The parameters of a good fit.
        free: The indices of those that are not fixed.
        precision: The relative error of the model's values.
    """

    def __init__(
        self,
        model: Callable[[Floats], Floats],
        point: Floats,
        free: list[int],
        low: Floats,
        high: Floats,
        precision: float,
    ) -> None:
        self._model, self._point, self._free = model, point, free
        self._low, self._high = low, high
        self._curve = curve = model(point)
        self._tolerance = _TOLERANCE * np.linalg.norm(curve - curve.mean())
        self._tolerance += _ROUNDINGS * precision * np.linalg.norm(curve)
        self._effects = {j: model(self._moved(point, j)) - curve for j in free}
        self._linear = [j for j in free if self._is_linear(j)]
        self._nonlinear = [j for j in free if j not in self._linear]

    def find(self, start: Floats) -> Symmetries:
        """`start` is NaN where the user gave none."""
        exchanges = []
        partners = {j: self._partners_of(j) for j in self._linear if self._nonlinear}
        for a, b in combinations(partners, 2):
            first = sorted(partners[a] - partners[b] - {b})
            second = sorted(partners[b] - partners[a] - {a})
            if first and len(first) == len(second):
                pairs = [*zip(first, second, strict=True), (a, b)]
                if self._can_exchange(pairs):
                    exchanges.append(self._ranked(pairs, start))
        taken = {j for pairs in exchanges for pair in pairs for j in pair}
        for i, j in combinations([j for j in self._nonlinear if j not in taken], 2):
            if self._can_exchange([(i, j)]):
                exchanges.append([(i, j)])
        angles = [angle for j in self._nonlinear if (angle := self._as_angle(j))]
        return Symmetries(exchanges, angles)

    def _moved(self, point: Floats, j: int, share: float = 1.0) -> Floats:
        """With parameter j moved, in the direction in which the bounds allow more."""
        step = _MOVE * (point[j] or 1.0)
        ends = np.clip([point[j] + step, point[j] - step], self._low[j], self._high[j])
        moved = point.copy()
        moved[j] += share * (ends[abs(ends - point[j]).argmax()] - point[j])
        return np.clip(moved, self._low, self._high)

    def _is_inside(self, point: Floats) -> bool:
        return bool(((self._low <= point) & (point <= self._high)).all())

    def _is_zero(self, difference: Floats) -> bool:
        return bool(np.linalg.norm(difference) <= self._tolerance)

    def _is_linear(self, j: int) -> bool:
        half = self._model(self._moved(self._point, j, 0.5)) - self._curve
        return self._is_zero(2 * half - self._effects[j])

    def _partners_of(self, linear: int) -> set[int]:
        """The parameters whose effect depends on this one."""
        moved = self._moved(self._point, linear)
        curve = self._curve + self._effects[linear]
        return {
            j
            for j in self._free
            if j != linear
            and not self._is_zero(
                self._model(self._moved(moved, j)) - curve - self._effects[j]
            )
        }

    def _can_exchange(self, pairs: Exchange) -> bool:
        """Whether the curve can be restored by the linear parameters and a factor."""
        point = _exchanged(self._point, pairs)
        if not self._is_inside(point):
            return False
        curve = self._model(point)
        if self._is_zero(curve - self._curve):
            return True
        effects = [self._model(self._moved(point, j)) - curve for j in self._linear]
        basis = np.transpose([curve, *effects])
        if not np.isfinite(basis).all():
            return False
        return self._is_zero(
            basis @ np.linalg.lstsq(basis, self._curve, None)[0] - self._curve
        )

    def _ranked(self, pairs: Exchange, start: Floats) -> Exchange:
        """The pairs by how much they tell the terms apart, with linear ones last.

        That is the change in the curve if one of the pair takes the other's value. For
        two separate peaks it is greatest for their centres.
        """
        point = np.where(np.isnan(start), self._point, start)
        curve = self._model(point)

        def rank(pair: tuple[int, int]) -> tuple[bool, float]:
            moved = point.copy()
            moved[pair[0]] = point[pair[1]]
            change = self._model(np.clip(moved, self._low, self._high)) - curve
            return pair[0] in self._linear, -float(np.nan_to_num(np.linalg.norm(change)))

        return sorted(pairs, key=rank)

    def _as_angle(self, j: int) -> Angle | None:
        for period in _PERIODS:
            if self._is_repeated(j, period, None):
                amplitudes = (
                    k for k in self._linear if self._is_repeated(j, period / 2, k)
                )
                return Angle(j, period, next(amplitudes, None))
        return None

    def _is_repeated(self, j: int, shift: float, negated: int | None) -> bool:
        point = self._point.copy()
        point[j] += shift if point[j] + shift <= self._high[j] else -shift
        if negated is not None:
            point[negated] *= -1
        return self._is_inside(point) and self._is_zero(self._model(point) - self._curve)
