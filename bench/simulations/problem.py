"""A problem, the three forms of its cost, and the meter that every solver is given."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bench.quality.meter import Finished

FORMS = ("exact", "printed", "jitter")
# The relative size of the repeatable error in a jittery cost.
JITTER = 1e-3
# A design is feasible if no constraint, each scaled to order 1, is broken by more.
TOLERANCE = 1e-6


@dataclass(frozen=True)
class Problem:
    """A cost in a box, with no start.

    Attributes:
        model: Takes the variables as separate arguments, and returns the cost. If there
            are constraints it returns a list: the cost, then values that must not be
            positive. A failed evaluation gives NaN for all of them.
        kinds: For each variable "r" (real), "i" (integer) or "c" (categorical).
    """

    name: str
    model: Callable[..., Any]
    bounds: np.ndarray
    kinds: str
    constraints: int = 0

    @property
    def dim(self) -> int:
        return len(self.bounds)

    @property
    def integrality(self) -> np.ndarray:
        return np.array([kind != "r" for kind in self.kinds])

    @property
    def categorical(self) -> np.ndarray:
        return np.array([kind == "c" for kind in self.kinds])

    def outputs(self, x: Sequence[float]) -> np.ndarray:
        """The exact cost, followed by the constraints' values."""
        arguments = [
            float(value) if kind == "r" else round(value)
            for value, kind in zip(x, self.kinds, strict=True)
        ]
        return np.array(self.model(*arguments), dtype=float, ndmin=1)

    def true_cost(self, x: Sequence[float]) -> float:
        """The exact cost, or infinity at a point that fails or is infeasible."""
        return feasible_cost(self.outputs(x))

    def random_points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        low, high = self.bounds.T
        points = rng.uniform(low, high + self.integrality, (count, self.dim))
        return np.where(self.integrality, np.floor(points), points)


def feasible_cost(outputs: np.ndarray) -> float:
    is_usable = math.isfinite(outputs[0]) and (outputs[1:] <= TOLERANCE).all()
    return float(outputs[0]) if is_usable else math.inf


def generator(name: str, *words: int) -> np.random.Generator:
    return np.random.default_rng([zlib.crc32(name.encode()), *words])


class Meter:
    """Gives a solver the cost in one form, and ends its run when the budget is spent.

    A printed cost is rounded to six digits. A jittery one is multiplied by
    1 + 0.001 sin(1e9 a·x), where the seed chooses a. Constraints stay exact, so that
    feasibility has one meaning.
    """

    def __init__(self, problem: Problem, form: str, budget: int, seed: int) -> None:
        self.problem, self.form, self.budget = problem, form, budget
        self._direction = generator(problem.name, seed, 1).uniform(1, 2, problem.dim)
        self._direction /= np.ptp(problem.bounds, axis=1)
        # For each evaluation, the cost that the solver saw and the true one.
        self._seen: list[float] = []
        self._true: list[float] = []
        # How many batches the solver asked for, if it works in batches.
        self.rounds = 0

    def outputs(self, x: Sequence[float]) -> np.ndarray:
        if len(self._seen) == self.budget:
            raise Finished
        outputs = self.problem.outputs(x)
        self._true.append(feasible_cost(outputs))
        if self.form == "printed":
            outputs[0] = float(f"{outputs[0]:.6g}")
        elif self.form == "jitter":
            outputs[0] *= 1 + JITTER * math.sin(1e9 * (self._direction @ x))
        self._seen.append(feasible_cost(outputs))
        return outputs

    def cost(self, x: Sequence[float]) -> float:
        return float(self.outputs(x)[0])

    def true_cost_of_best_seen(self, evaluations: int) -> float:
        """The true cost of the feasible point that looked best, among the first ones."""
        return self._true[int(np.argmin(self._seen[:evaluations]))]
