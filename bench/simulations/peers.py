"""The peers. Each runs until the meter stops it, and answers with the best point seen."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize

from bench.simulations.problem import Meter

# COBYQA's first trust radius, in the unit cube.
RADIUS = 0.2


def random_search(meter: Meter, rng: np.random.Generator) -> None:
    for x in meter.problem.random_points(rng, meter.budget):
        meter.outputs(x)


def cobyqa(meter: Meter, rng: np.random.Generator) -> None:
    """SciPy's COBYQA in the unit cube, from the centre and then from random points."""
    problem = meter.problem
    low, high = problem.bounds.T

    # COBYQA asks again for the constraints at earlier points. Each is paid for once.
    @cache
    def outputs(u: tuple[float, ...]) -> np.ndarray:
        return meter.outputs(low + np.clip(u, 0, 1) * (high - low))

    limits = optimize.NonlinearConstraint(lambda u: outputs(tuple(u))[1:], -np.inf, 0)
    start = np.full(problem.dim, 0.5)
    while True:
        optimize.minimize(
            lambda u: outputs(tuple(u))[0],
            start,
            method="COBYQA",
            bounds=[(0, 1)] * problem.dim,
            constraints=[limits] if problem.constraints else [],
            options={"initial_tr_radius": RADIUS},
        )
        start = rng.random(problem.dim)


def optuna_study(meter: Meter, sampler: Any) -> Any:
    """Spend the budget in an Optuna study, and return the study."""
    import optuna

    problem = meter.problem

    def suggest(trial: optuna.Trial, index: int) -> float:
        name, (low, high) = f"x{index}", problem.bounds[index]
        if problem.kinds[index] == "c":
            return trial.suggest_categorical(name, range(int(low), int(high) + 1))
        if problem.kinds[index] == "i":
            return trial.suggest_int(name, int(low), int(high))
        return trial.suggest_float(name, low, high)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=sampler)
    study.optimize(
        lambda trial: meter.cost([suggest(trial, i) for i in range(problem.dim)]),
        n_trials=meter.budget,
    )
    return study


def tpe(meter: Meter, rng: np.random.Generator) -> None:
    import optuna

    optuna_study(meter, optuna.samplers.TPESampler(seed=int(rng.integers(2**31))))


PEERS: dict[str, Callable[[Meter, np.random.Generator], None]] = {
    "random search": random_search,
    "COBYQA": cobyqa,
    "TPE": tpe,
}
