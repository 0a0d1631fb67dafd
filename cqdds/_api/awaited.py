"""Matching the points that a user tells to the points that await results.

A told point is matched by the first of these rules that applies:

1. It equals a pending point.
2. It is plausibly the rounding of a pending point: it has the same categories, and each
   other variable is within `Space.rounding_margins`. It replaces the nearest such point.
3. It was told before as an extra point, and the user has since been given the nearest
   pending point again. This shows a rounding too coarse for rule 2, so it replaces that
   point. Without this rule, `ask` would return the same point for ever.
4. Otherwise it is an extra evaluation, and every pending point stays pending. It is
   remembered as the "lookalike" of the nearest one, for rule 3.
"""

from collections import OrderedDict
from collections.abc import Iterable, Iterator

import numpy as np

from cqdds._base.checks import Floats
from cqdds._engine.run import Run

# A point that replaces no pending one may pass a bound by this fraction of the bound's
# magnitude. That allows for printing to six digits, and for single precision.
_BOUND_TOLERANCE = 1e-5


class Awaited:
    """Finds the keys of the points that await results, from their coordinates.

    Attributes:
        lost: The keys of the points that were pending when the run was saved. `ask`
            returns these again, since their evaluations may have been lost.
        asked_again: The keys of the points that `ask` has returned since they got their
            lookalikes. Loading a run counts as returning them.
    """

    def __init__(self, run: Run, lost: Iterable[int] | None = None) -> None:
        self._run = run
        self.lost = OrderedDict.fromkeys(self.keys() if lost is None else lost)
        self.asked_again = set(run.lookalikes)
        self._by_point: dict[bytes, OrderedDict[int, None]] = {}
        self._next_key = 0  # the first that `_by_point` has not seen

    def keys(self) -> list[int]:
        """Return the keys of all the points that await results, oldest first."""
        return [key for key in self._run.pending if key not in self._run.early]

    def points(self, keys: Iterable[int]) -> Floats:
        """Return a copy of these pending points, one row each."""
        rows = [self._run.pending[key][0] for key in keys]
        return np.array(rows, float).reshape(-1, self._run.space.dim)

    def match(self, points: Floats) -> list[int | None]:
        """Return the key that each point answers, or None for an extra point.

        Nothing is recorded. Raises ValueError if a point is not an allowed one.
        """
        found = self._equal_keys(points)
        if None not in found:
            return found
        run, taken = self._run, set(found)
        _check_numbers(points, run.space.is_integer)
        keys = [key for key in self.keys() if key not in taken]
        pending = self.points(keys)
        is_open = np.ones(len(keys), bool)
        for row in [row for row, key in enumerate(found) if key is None]:
            x = points[row]
            gaps = self._gaps(x, pending)
            is_candidate = is_open & (gaps.max(axis=1) <= 1)
            self._check_bounds(row, x, is_rounding=is_candidate.any())
            if not is_candidate.any():
                is_candidate = is_open & np.array(
                    [
                        key in self.asked_again and (run.lookalikes[key] == x).all()
                        for key in keys
                    ],
                    bool,
                )
            if is_candidate.any():
                nearest = _nearest(gaps, is_candidate)
                found[row], is_open[nearest] = keys[nearest], False
        return found

    def remove(self, key: int) -> None:
        """Forget a key. Call this before `Run.tell`, while its point is still pending."""
        self.lost.pop(key, None)
        self.asked_again.discard(key)
        if key < self._next_key:
            identity = _bytes_of(self._run.pending[key][0])
            del self._by_point[identity][key]
            if not self._by_point[identity]:
                del self._by_point[identity]

    def note_extra(self, x: Floats) -> None:
        """Make x the lookalike of the nearest pending point that has no recent one."""
        lookalikes, keys = self._run.lookalikes, self.keys()
        is_free = np.array(
            [key not in lookalikes or key in self.asked_again for key in keys], bool
        )
        if is_free.any():
            key = keys[_nearest(self._gaps(x, self.points(keys)), is_free)]
            lookalikes[key] = x.copy()
            self.asked_again.discard(key)

    def _equal_keys(self, points: Floats) -> list[int | None]:
        """Among equal points the oldest is chosen, but those in `lost` come last."""
        run = self._run
        for key in range(self._next_key, run.next_key):
            if key in run.pending and key not in run.early:
                identity = _bytes_of(run.pending[key][0])
                self._by_point.setdefault(identity, OrderedDict())[key] = None
        self._next_key = run.next_key
        found, choices = [], {}
        for x in points:
            if (identity := _bytes_of(x)) not in choices:
                choices[identity] = self._in_order(self._by_point.get(identity, ()))
            found.append(next(choices[identity], None))
        return found

    def _in_order(self, keys: Iterable[int]) -> Iterator[int]:
        yield from (key for key in keys if key not in self.lost)
        yield from (key for key in keys if key in self.lost)

    def _gaps(self, x: Floats, pending: Floats) -> Floats:
        """Return |x - pending|, in units of the margins. Another category counts as 2."""
        space = self._run.space
        with np.errstate(over="ignore"):
            gaps = abs(x - pending) / space.rounding_margins(pending)
        return np.where(space.is_categorical, 2.0 * (x != pending), gaps)

    def _check_bounds(self, row: int, x: Floats, is_rounding: bool | np.bool_) -> None:
        space = self._run.space
        inside = x.clip(space.low, space.high)
        allowed = np.inf if is_rounding else _BOUND_TOLERANCE * abs(inside)
        allowed = np.minimum(allowed, 2 * space.rounding_margins(inside))
        allowed[space.is_categorical] = 0
        for j in (abs(x - inside) > allowed).nonzero()[0]:
            raise ValueError(
                f"points[{row}, {j}] is {x[j]}, outside its bounds ({space.low[j]}, "
                f"{space.high[j]}). Nothing was recorded: tell the other points again"
            )


def _check_numbers(points: Floats, is_integer: np.ndarray) -> None:
    for is_faulty, fault in (
        (~np.isfinite(points), "which is not finite"),
        (is_integer & (points != np.rint(points)), "but must be an integer"),
    ):
        for row, j in np.argwhere(is_faulty):
            raise ValueError(f"points[{row}, {j}] is {points[row, j]}, {fault}")


def _nearest(gaps: Floats, is_candidate: np.ndarray) -> int:
    """Return the candidate with the least sum of gaps, and the oldest of any ties."""
    candidates = is_candidate.nonzero()[0]
    return int(candidates[gaps[candidates].sum(axis=1).argmin()])


def _bytes_of(x: Floats) -> bytes:
    return (x + 0.0).tobytes()  # adding zero turns -0.0 into 0.0
