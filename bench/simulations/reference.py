"""Each problem's best known cost and lower quartile.

`python -m bench.simulations.reference` computes the missing rows, and with the names of
problems it searches those again. A stored best point is kept unless it is beaten. The
search is SciPy's differential evolution and runs of cqdds, each from several seeds.
SLSQP and Nelder-Mead then move the real variables of their answers, and of the best
random points.
"""

import argparse
import csv
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import optimize

from bench.quality.rows import read_rows
from bench.simulations import ours, problems
from bench.simulations.parts import quietly
from bench.simulations.problem import Meter, Problem, generator
from bench.simulations.scoring import REFERENCE

RANDOM_POINTS = 2000
# Stands for a failed evaluation, where a solver needs a finite number.
HUGE = 1e12


def _evolve(problem: Problem, rng: np.random.Generator, effort: int) -> np.ndarray:
    def merit(x: np.ndarray) -> float:
        """Every feasible point is better than every infeasible one."""
        outputs = np.nan_to_num(problem.outputs(x), nan=HUGE)
        violation = np.maximum(outputs[1:], 0).sum()
        return HUGE * (1 + violation) if violation else outputs[0]

    return optimize.differential_evolution(
        merit,
        problem.bounds,
        strategy="randtobest1bin",
        popsize=8,
        maxiter=60 * effort,
        tol=1e-7,
        recombination=0.9,
        polish=False,
        integrality=problem.integrality,
        seed=rng,
    ).x


def _descend(problem: Problem, start: np.ndarray, method: str) -> np.ndarray:
    """A local search in the real variables, scaled to the unit cube."""
    real = ~problem.integrality
    low, high = problem.bounds[real].T

    def point(u: np.ndarray) -> np.ndarray:
        x = start.copy()
        x[real] = low + np.clip(u, 0, 1) * (high - low)
        return x

    @lru_cache(maxsize=32)
    def outputs(u: tuple[float, ...]) -> np.ndarray:
        return np.nan_to_num(problem.outputs(point(np.array(u))), nan=HUGE)

    first, cube = (start[real] - low) / (high - low), [(0, 1)] * len(low)
    if method == "Nelder-Mead":
        options = {"maxfev": 300 * len(low), "adaptive": True, "xatol": 1e-9}
        result = optimize.minimize(
            lambda u: problem.true_cost(point(u)),
            first,
            method=method,
            bounds=cube,
            options=options,
        )
        return point(result.x)
    scale = abs(outputs(tuple(first))[0])
    limits = {"type": "ineq", "fun": lambda u: -outputs(tuple(u))[1:]}
    result = optimize.minimize(
        lambda u: outputs(tuple(u))[0] / scale,
        first,
        method=method,
        bounds=cube,
        constraints=[limits] if problem.constraints else [],
        options={"maxiter": 100, "ftol": 1e-12},
    )
    return point(result.x)


def _candidates(
    problem: Problem, ranked: np.ndarray, effort: int
) -> Iterator[np.ndarray]:
    rng = generator(problem.name, effort)
    answers = [_evolve(problem, rng, effort) for _ in range(1 + effort)]
    # Many short runs try more combinations of integers and categories than a few long.
    for budget in [100 * effort] * effort + [25] * (10 * effort):
        meter = Meter(problem, "exact", budget * problem.dim, 0)
        answers.append(ours.serial(meter, rng, "adaptive"))
    yield from answers
    for start in [*answers, *ranked[: 8 * effort]]:
        yield _descend(problem, start, "SLSQP")


def search(problem: Problem, known: list[np.ndarray], effort: int) -> dict[str, str]:
    # Under constraints, as few as 2% of the points may be feasible.
    count = RANDOM_POINTS * (5 if problem.constraints else 1)
    points = problem.random_points(generator(problem.name), count)
    costs = np.array([problem.true_cost(x) for x in points])
    found = [*known, *_candidates(problem, points[costs.argsort()], effort)]
    best = min(found, key=problem.true_cost)
    # Nelder-Mead stalls on kinks, and a fresh simplex gets it moving again.
    for _ in range(2 * effort):
        best = min(best, _descend(problem, best, "Nelder-Mead"), key=problem.true_cost)
    return {
        "problem": problem.name,
        "best": f"{problem.true_cost(best):.10g}",
        "quartile": f"{np.quantile(costs[np.isfinite(costs)], 0.25):.6g}",
        "x": " ".join(map(repr, best.tolist())),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PROBLEM", help="or 'all'")
    parser.add_argument("--effort", type=int, default=3, help="the length of the search")
    options = parser.parse_args()
    rows = {row["problem"]: row for row in read_rows(REFERENCE)}
    for problem in problems.everything():
        row = rows.get(problem.name)
        if row and not {problem.name, "all"} & set(options.names):
            continue
        known = [np.array(row["x"].split(), dtype=float)] if row else []
        # BBOB's functions state their minimisers.
        known += [problem.model.minimiser] if hasattr(problem.model, "minimiser") else []
        with quietly():
            new = rows[problem.name] = search(problem, known, options.effort)
        was = f" (was {row['best']})" if row else ""
        print(f"{problem.name}: {new['best']}{was}, {new['quartile']}", flush=True)
        with REFERENCE.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(new), lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows.values())


if __name__ == "__main__":
    main()
