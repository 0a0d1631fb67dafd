"""One of the paper's test functions, as an objective."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cqdds._base import checks
from cqdds._base.checks import Floats, Seed
from cqdds._core.base import Stream
from cqdds._core.paper import Function
from cqdds._problem import seeding
from cqdds._problem.benchmark_table import CLASSIC, PAPER

SUITES = {"classic": CLASSIC, "paper": PAPER, "shifted": CLASSIC}


class Benchmark:
    """One of the paper's test functions, from `get` or `suite`.

    It is compiled, so `minimize` and `study` evaluate it without calling Python, and they
    take its bounds from it.

    Attributes:
        name: "F1" to "F23".
        title: Its usual name, such as "rastrigin".
        dim: The number of variables.
        bounds: The (low, high) of each variable, of shape (dim, 2).
        minimum: The least cost within the bounds; for F7, without its noise.
        argmin: A point that has that cost.

    Example:
        >>> import cqdds
        >>> sphere = cqdds.benchmarks.get("F1", dim=2)
        >>> sphere([3, 4]), sphere.minimum
        (25.0, 0.0)
        >>> sphere([[3, 4], [0, 1]])
        array([25.,  1.])
    """

    def __init__(self, name: str, dim: int, shift: int | None, suite: str) -> None:
        entry = SUITES[suite][name]
        self.name, self.title, self.dim = name, entry.title, dim
        self._arguments = (name, dim, shift, suite)
        self._formula, self._table = entry.formula, entry.table
        if name == "F11":  # Griewank's cos(x_i / sqrt(i)), with the angle in turns
            self._table = 0.5 / np.pi / np.sqrt(np.arange(1, dim + 1))[None]
        self.minimum = float(entry.minimum * (dim if is_scalable(name) else 1))
        self.bounds: Floats = np.broadcast_to(entry.box, (dim, 2)).astype(float)
        self.argmin: Floats = np.broadcast_to(entry.argmin, dim).astype(float)
        self._offset = np.zeros(dim)
        if shift is not None:
            self._move(np.random.default_rng([shift, int(name[1:])]))
        self.bounds.flags.writeable = self.argmin.flags.writeable = False

    def _move(self, rng: np.random.Generator) -> None:
        """Shift the function, so that its minimum lies at a random point."""
        low, high = self.bounds.T
        spread = 0.4 * (high - low) * (2 * rng.random(self.dim) - 1)
        if is_scalable(self.name) and self.name != "F8":
            self._offset = (low + high) / 2 + spread - self.argmin
        else:
            # These are off centre already, and some fall lower outside their box.
            self._offset = spread
            self.bounds = self.bounds + spread[:, None]
        self.argmin = self.argmin + self._offset

    def __call__(self, x: ArrayLike, *, rng: Seed = None) -> Any:
        """Return the cost of one point, or an array with the cost of each row.

        Args:
            x: Of shape (dim,) or (points, dim).
            rng: The seed of F7's uniform noise. In a run, it comes from the run's seed.
        """
        points = checks.floats("x", x)
        if points.ndim not in (1, 2) or points.shape[-1] != self.dim:
            raise ValueError(
                f"{self} takes shape ({self.dim},) or (points, {self.dim}), "
                f"got {points.shape}"
            )
        if points.ndim == 1 and rng is None:
            return self._shared.cost_of(points)
        function = self._seeded(rng)
        return function.cost_of(points) if points.ndim == 1 else function.costs(points)

    def _minimum_within(self, bounds: Floats) -> float | None:
        """The least value in another box, if that is still known."""
        low, high = bounds.T
        holds_it = ((low <= self.argmin) & (self.argmin <= high)).all()
        is_inside = ((self.bounds[:, 0] <= low) & (high <= self.bounds[:, 1])).all()
        # Those whose minimum is 0 are nowhere negative. Others may fall lower outside.
        return self.minimum if holds_it and (is_inside or self.minimum == 0) else None

    @cached_property
    def _shared(self) -> Function:
        return self._seeded(None)

    def _seeded(self, rng: Seed) -> Function:
        is_noisy = self.name == "F7"
        return self._compile(
            seeding.noise_stream(seeding.words(rng)) if is_noisy else None
        )

    def _compile(self, noise: Stream | None) -> Function:
        noise = noise if self.name == "F7" else None
        return Function(self._formula, self._offset, self._table, noise)

    def __reduce__(self) -> tuple[Any, ...]:
        return Benchmark, self._arguments

    def __repr__(self) -> str:
        name, dim, shift, suite = self._arguments
        return f"benchmarks.get({name!r}, dim={dim}, shift={shift}, suite={suite!r})"


class Placed(Benchmark):
    """A function whose minimum is moved from the box's centre, for the centre-bias test.

    `direction` seeds the shift. Each coordinate moves by `reach` times 20 to 40% of the
    box's side length, with a random sign.
    """

    def __init__(self, name: str, dim: int, direction: int, reach: float) -> None:
        super().__init__(name, dim, None, "classic")
        self._placing = (name, dim, direction, reach)
        rng = np.random.default_rng([direction, int(name[1:])])
        shares = reach * rng.choice([-1, 1], dim) * rng.uniform(0.2, 0.4, dim)
        self._offset = shares * np.ptp(self.bounds, axis=1)
        self.argmin = self.argmin + self._offset

    def __reduce__(self) -> tuple[Any, ...]:
        return Placed, self._placing


def is_scalable(name: str) -> bool:
    """Whether the function takes any number of variables."""
    return isinstance(CLASSIC[name].argmin, float)
