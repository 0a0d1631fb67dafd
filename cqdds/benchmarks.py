"""The paper's 23 test functions, compiled, in three suites."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cqdds import _checks, _seeding
from cqdds._benchmark_table import CLASSIC, PAPER
from cqdds._checks import Floats, Seed
from cqdds._core.functions import Function
from cqdds._core.stream import Stream

__all__ = ["Benchmark", "get", "suite"]

_SUITES = {"classic": CLASSIC, "paper": PAPER, "shifted": CLASSIC}
_NAMES = {name.lower(): name for name in CLASSIC} | {
    entry.title: name for name, entry in CLASSIC.items()
}
_DEFAULT_DIM = 30


class Benchmark:
    """A test function, from `get` or `suite`.

    Attributes:
        name: "F1" to "F23".
        title: Its usual name, such as "rastrigin".
        dim: The number of variables.
        bounds: Shape (dim, 2).
        minimum: The least value in the box (for F7, without its noise).
        argmin: A point that has it.
    """

    def __init__(self, name: str, dim: int, shift: int | None, suite: str) -> None:
        entry = _SUITES[suite][name]
        self.name, self.title, self.dim = name, entry.title, dim
        self._arguments = (name, dim, shift, suite)
        self._formula, self._table = entry.formula, entry.table
        if name == "F11":
            self._table = 0.5 / np.pi / np.sqrt(np.arange(1, dim + 1))[None]
        self.minimum = float(entry.minimum * (dim if _is_scalable(name) else 1))
        self.bounds: Floats = np.broadcast_to(entry.box, (dim, 2)).astype(float)
        self.argmin: Floats = np.broadcast_to(entry.argmin, dim).astype(float)
        self._offset = np.zeros(dim)
        if shift is not None:
            self._move(np.random.default_rng([shift, int(name[1:])]))
        self.bounds.flags.writeable = self.argmin.flags.writeable = False

    def _move(self, rng: np.random.Generator) -> None:
        low, high = self.bounds.T
        spread = 0.4 * (high - low) * (2 * rng.random(self.dim) - 1)
        if _is_scalable(self.name) and self.name != "F8":
            self._offset = (low + high) / 2 + spread - self.argmin
        else:
            # These are off centre already, and some fall lower outside their box.
            self._offset = spread
            self.bounds = self.bounds + spread[:, None]
        self.argmin = self.argmin + self._offset

    def __call__(self, x: ArrayLike, *, rng: Seed = None) -> Any:
        """Return the cost of one point, or of each row. `rng` seeds F7's noise."""
        points = _checks.floats("x", x)
        if points.ndim not in (1, 2) or points.shape[-1] != self.dim:
            raise ValueError(
                f"{self} takes shape ({self.dim},) or (points, {self.dim}), "
                f"got {points.shape}"
            )
        if points.ndim == 1 and rng is None:
            return self._shared.cost_of(points)
        function = self._seeded(rng)
        return function.cost_of(points) if points.ndim == 1 else function.costs(points)

    @cached_property
    def _shared(self) -> Function:
        return self._seeded(None)

    def _seeded(self, rng: Seed) -> Function:
        is_noisy = self.name == "F7"
        return self._compile(
            _seeding.noise_stream(_seeding.words(rng)) if is_noisy else None
        )

    def _compile(self, noise: Stream | None) -> Function:
        noise = noise if self.name == "F7" else None
        return Function(self._formula, self._offset, self._table, noise)

    def __reduce__(self) -> tuple[Any, ...]:
        return Benchmark, self._arguments

    def __repr__(self) -> str:
        name, dim, shift, suite = self._arguments
        return f"benchmarks.get({name!r}, dim={dim}, shift={shift}, suite={suite!r})"


def get(
    name: str, dim: int | None = None, shift: int | None = None, suite: str = "classic"
) -> Benchmark:
    """Return one function, by number ("F9") or by title ("rastrigin").

    Args:
        name: Letter case does not matter.
        dim: The number of variables of F1-F13; 30 unless given. The rest are fixed.
        shift: A seed that moves the minimum. The shifted suite's is 0 unless given.
        suite: "classic", "paper" (F6 and F20 as the paper computed them) or "shifted".
    """
    _checks.choice("suite", suite, _SUITES)
    key = str(name).lower().replace("_", "-")
    if key not in _NAMES:
        titles = ", ".join(entry.title for entry in CLASSIC.values())
        raise ValueError(f"unknown benchmark {name!r}; use F1 to F23 or one of: {titles}")
    name = _NAMES[key]
    usual = _DEFAULT_DIM if _is_scalable(name) else int(np.size(CLASSIC[name].argmin))
    least = 2 if name == "F5" else 1
    dim = (
        usual if dim is None else _checks.count("dim", dim, least, _checks.MAX_VARIABLES)
    )
    if dim != usual and not _is_scalable(name):
        raise ValueError(f"{name} always has {usual} variables, but dim is {dim}")
    if shift is not None:
        shift = _checks.count("shift", shift, 0)
    elif suite == "shifted":
        shift = 0
    return Benchmark(name, dim, shift, suite)


def suite(name: str = "classic", dim: int | None = None) -> list[Benchmark]:
    """Return F1 to F23 of one suite. `dim` applies to F1-F13."""
    return [get(key, dim if _is_scalable(key) else None, suite=name) for key in CLASSIC]


def _is_scalable(name: str) -> bool:
    return isinstance(CLASSIC[name].argmin, float)
