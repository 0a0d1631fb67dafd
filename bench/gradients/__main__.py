"""`python -m bench.gradients [smooth] [rugged] [jax]`: `jac`, beside SciPy."""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import optimize

import cqdds
from bench.gradients import rugged, smooth
from bench.quality.meter import Finished
from cqdds._analysis.table import Table


class Counted:
    """A function that records its costs, and may end the run that calls it."""

    def __init__(
        self, function: smooth.Joint, budget: float = math.inf, target: float = -math.inf
    ) -> None:
        self._function, self._budget, self._target = function, budget, target
        self.costs: list[float] = []

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        cost, gradient = self._function(x)
        self.costs.append(float(cost))
        if cost <= self._target or len(self.costs) >= self._budget:
            raise Finished
        return cost, gradient

    def calls_to(self, target: float) -> float:
        is_reached = np.array(self.costs) <= target
        return is_reached.argmax() + 1.0 if is_reached.any() else math.inf


def _timed(
    solve: Callable[..., Any], problem: smooth.Smooth, repeats: int, **options: Any
) -> tuple[Any, Counted, float]:
    """The result, the calls and the least CPU time of some identical runs."""
    seconds = math.inf
    for _ in range(repeats):
        counted, start = Counted(problem.function), time.process_time()
        result = solve(counted, x0=problem.x0, bounds=problem.bounds, jac=True, **options)
        seconds = min(seconds, time.process_time() - start)
    return result, counted, seconds


def smooth_table(problems: list[smooth.Smooth], options: argparse.Namespace) -> Table:
    """Our calls and time are multiples of L-BFGS-B's, at its default tolerances."""
    rows = []
    for problem in problems:
        repeats = options.repeats
        peer, calls, seconds = _timed(
            optimize.minimize, problem, repeats, method="L-BFGS-B"
        )
        _, local, our_seconds = _timed(
            cqdds.minimize, problem, repeats, method="local", rng=0
        )
        result, default, _ = _timed(cqdds.minimize, problem, 1, rng=0)
        count = len(calls.costs)
        ratios = (
            local.calls_to(peer.fun) / count,
            len(local.costs) / count,
            our_seconds / seconds,
            len(default.costs) / count if result.status == 0 else math.inf,
        )
        rows.append((problem.name, len(problem.x0), count, *np.round(ratios, 2).tolist()))
    ours = ["local: calls to its cost", "calls in all", "time", "default: calls"]
    return Table(["problem", "n", "L-BFGS-B's calls", *ours], rows)


def _ours(function: Counted, problem: rugged.Rugged, rng: np.random.Generator) -> None:
    cqdds.minimize(function, problem.bounds, jac=True, maxfev=problem.budget, rng=rng)


def _local_options(problem: rugged.Rugged) -> dict[str, Any]:
    bounds = None if problem.is_cluster else problem.bounds
    return {"method": "L-BFGS-B", "jac": True, "bounds": bounds}


def _restarts(
    function: Counted, problem: rugged.Rugged, rng: np.random.Generator
) -> None:
    while True:
        start = rng.uniform(*problem.bounds.T)
        optimize.minimize(function, start, **_local_options(problem))


def _hopping(function: Counted, problem: rugged.Rugged, rng: np.random.Generator) -> None:
    start, local = rng.uniform(*problem.bounds.T), _local_options(problem)
    optimize.basinhopping(function, start, 10**9, minimizer_kwargs=local, rng=rng)


SOLVERS = {"cqdds": _ours, "basinhopping": _hopping, "restarted L-BFGS-B": _restarts}


def rugged_table(options: argparse.Namespace) -> Table:
    """The share of runs that find the least cost, and the calls spent per success."""
    names, rows = ["cqdds"] if options.ours_only else list(SOLVERS), []
    for problem in rugged.problems(options.tuning):
        target, cells = problem.least + 1e-3, []
        for name in names:
            runs = [
                Counted(problem.function, problem.budget, target)
                for _ in range(options.seeds)
            ]
            for seed, function in enumerate(runs):
                with suppress(Finished):
                    SOLVERS[name](function, problem, np.random.default_rng(seed))
            found = sum(run.calls_to(target) < math.inf for run in runs)
            calls = sum(len(run.costs) for run in runs) / found if found else math.inf
            cells.append(f"{found / len(runs):.2f} ({calls:,.0f})")
        rows.append((problem.name, len(problem.bounds), problem.budget, *cells))
    return Table(["problem", "n", "budget", *names], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help="smooth, rugged or jax")
    add("--tuning", action="store_true", help="other problems than those reported")
    add("--seeds", type=int, default=20, help="runs on each rugged problem")
    add("--repeats", type=int, default=3, help="timings of each smooth problem")
    add("--ours-only", action="store_true", help="no peers on the rugged problems")
    options = parser.parse_args()
    parts = options.parts or ["smooth", "rugged"]
    if unknown := set(parts) - {"smooth", "rugged", "jax"}:
        parser.error(f"no part {', '.join(unknown)}; choose from smooth, rugged, jax")
    warnings.simplefilter("ignore", RuntimeWarning)  # costs overflow far from a minimum
    if "smooth" in parts:
        problems = list(smooth.problems(options.tuning))
        print(smooth_table(problems, options).to_markdown(), flush=True)
    if "rugged" in parts:
        print(rugged_table(options).to_markdown(), flush=True)
    if "jax" in parts:
        from bench.gradients import with_jax

        print(smooth_table(list(with_jax.problems()), options).to_markdown())


if __name__ == "__main__":
    main()
