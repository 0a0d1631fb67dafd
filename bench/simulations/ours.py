"""How cqdds is called: once, with its defaults. Each solver returns its answer."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import cqdds
from bench.simulations.peers import optuna_study
from bench.simulations.problem import Meter
from cqdds._methods.catalogue import resolve
from cqdds._methods.tuning import Tuning

BATCH = 8


def method_with(name: str, assignments: Sequence[str]) -> Any:
    """The named method, with fields of `Tuning` set by texts such as "hit_share=0.3"."""
    if not assignments:
        return name
    values = {}
    for field, _, text in (assignment.partition("=") for assignment in assignments):
        if field not in Tuning._fields:
            raise ValueError(f"Tuning has no field {field!r}")
        is_flag = isinstance(Tuning._field_defaults[field], bool)
        values[field] = text.lower() in ("true", "1") if is_flag else float(text)
    tables = {"_TUNING": Tuning(**values)._asdict()}
    return type("Variant", (type(resolve(name)),), tables)()


def _options(meter: Meter) -> dict[str, Any]:
    problem = meter.problem
    options: dict[str, Any] = {"bounds": problem.bounds, "maxfev": meter.budget}
    if problem.integrality.any():
        options["integrality"] = problem.integrality
    if problem.categorical.any():
        options["categorical"] = problem.categorical
    return options


def serial(meter: Meter, rng: np.random.Generator, method: Any) -> np.ndarray:
    if not meter.problem.constraints:
        return cqdds.minimize(meter.cost, method=method, rng=rng, **_options(meter)).x

    def simulate(x: np.ndarray) -> tuple[float, np.ndarray]:
        outputs = meter.outputs(x)
        return outputs[0], outputs[1:]

    limits = cqdds.ReturnedConstraint(-np.inf, np.zeros(meter.problem.constraints))
    return cqdds.minimize(
        simulate, method=method, rng=rng, constraints=limits, **_options(meter)
    ).x


def in_batches(meter: Meter, rng: np.random.Generator, method: Any) -> np.ndarray:
    """A batch that is not full still takes one of the budget / 8 rounds."""
    optimizer = cqdds.Optimizer(method=method, rng=rng, batch=BATCH, **_options(meter))
    while not optimizer.done and meter.rounds < meter.budget // BATCH:
        optimizer.tell([meter.cost(x) for x in optimizer.ask()])
        meter.rounds += 1
    return optimizer.result.x


def in_optuna(meter: Meter, rng: np.random.Generator, method: Any) -> np.ndarray:
    """The sampler has no choice of method."""
    best = optuna_study(meter, cqdds.OptunaSampler(rng)).best_params
    return np.array([best[f"x{index}"] for index in range(meter.problem.dim)])
