"""Other libraries' versions of the baselines, set up with the papers' settings."""

import math
from collections.abc import Callable
from functools import partial

import cma
import minionpy
import numpy as np
import pygmo
from scipy import optimize

from bench.centre_bias import grey_wolf

Objective = Callable[[np.ndarray], float]
# Takes the objective, its bounds, the budget and a seed.
Solver = Callable[[Objective, np.ndarray, int, int], object]


class _PygmoProblem:
    def __init__(self, objective: Objective, bounds: np.ndarray) -> None:
        # pygmo makes deep copies of a problem, but those share a function.
        self.fitness = lambda x: (objective(x),)
        self.get_bounds = lambda: tuple(bounds.T)


def _evolve(
    algorithm: object, objective: Objective, bounds: np.ndarray, size: int, seed: int
) -> None:
    population = pygmo.population(_PygmoProblem(objective, bounds), size, seed=seed)
    pygmo.algorithm(algorithm).evolve(population)


def pygmo_de(objective: Objective, bounds: np.ndarray, budget: int, seed: int) -> None:
    size = 10 * len(bounds)
    rand_1_bin = 7
    # The population and the algorithm need different seeds, or their draws coincide.
    algorithm = pygmo.de(budget // size - 1, 0.5, 0.9, rand_1_bin, 0, 0, seed + 10**6)
    _evolve(algorithm, objective, bounds, size, seed)


def pygmo_gwo(objective: Objective, bounds: np.ndarray, budget: int, seed: int) -> None:
    _evolve(pygmo.gwo(budget // 30 - 1, seed + 10**6), objective, bounds, 30, seed)


def pygmo_cmaes(objective: Objective, bounds: np.ndarray, budget: int, seed: int) -> None:
    """It has no restarts and no negative weights, so it serves only for timing."""
    size = 4 + int(3 * math.log(len(bounds)))
    algorithm = pygmo.cmaes(budget // size - 1, sigma0=0.3, force_bounds=True, seed=seed)
    _evolve(algorithm, objective, bounds, size, seed + 10**6)


def scipy_de(objective: Objective, bounds: np.ndarray, budget: int, seed: int) -> None:
    optimize.differential_evolution(
        lambda columns: [objective(x) for x in columns.T],
        bounds,
        strategy="rand1bin",
        maxiter=budget // (10 * len(bounds)) - 1,
        popsize=10,
        tol=0,
        mutation=0.5,
        recombination=0.9,
        rng=seed,
        polish=False,
        init="random",
        updating="deferred",
        vectorized=True,
    )


def minion(
    algorithm: str, objective: Objective, bounds: np.ndarray, budget: int, seed: int
) -> None:
    options = {"x_tol": 0.0}
    if algorithm == "LSHADE":
        options |= {"population_size": 18 * len(bounds), "archive_size_ratio": 2.6}
    minionpy.Minimizer(
        lambda points: [objective(x) for x in np.array(points)],
        [(low, high) for low, high in bounds.tolist()],
        x0=[np.random.default_rng(seed).uniform(*bounds.T).tolist()],
        algo=algorithm,
        maxevals=budget,
        seed=seed + 1,
        options=options,
    ).optimize()


def pycma_ipop(objective: Objective, bounds: np.ndarray, budget: int, seed: int) -> None:
    """It works in the unit cube, as ours does."""
    low, high = bounds.T
    rng = np.random.default_rng(seed)
    options = {
        "bounds": [0, 1],
        "eval_final_mean": False,
        "maxfevals": budget,
        "seed": 100 * seed + 1,  # each restart adds one
        "tolfun": 1e-12,
        "tolx": 0.3e-12,
        "verbose": -9,
    }
    cma.fmin2(
        lambda u: objective(low + u * (high - low)),
        lambda: rng.random(len(bounds)),
        0.3,
        options,
        restarts=9,
    )


def numpy_gwo(objective: Objective, bounds: np.ndarray, budget: int, seed: int) -> None:
    grey_wolf(objective, bounds, budget, np.random.default_rng(seed))


FOR_SCORES: dict[str, dict[str, Solver]] = {
    "de": {"pygmo": pygmo_de, "SciPy": scipy_de},
    "lshade": {"minionpy": partial(minion, "LSHADE")},
    "jso": {"minionpy": partial(minion, "jSO")},
    "cmaes": {"pycma": pycma_ipop},
    "gwo": {"pygmo": pygmo_gwo, "NumPy": numpy_gwo},
}
FOR_TIME: dict[str, dict[str, Solver]] = {
    "de": {"pygmo": pygmo_de},
    "lshade": FOR_SCORES["lshade"],
    "jso": FOR_SCORES["jso"],
    "cmaes": {"pygmo": pygmo_cmaes, "minionpy": partial(minion, "BIPOP_aCMAES")},
    "gwo": {"pygmo": pygmo_gwo},
}
