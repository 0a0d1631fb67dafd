"""The cost of one root or one evaluation, on one core."""

import math
from collections.abc import Callable, Iterator

import numba
import numpy as np
import pygmo
from scipy import optimize

import cqdds
from bench.speed.timing import Job, Ratio, ours, paired_times, ratio

_BOX = [(-5.0, 5.0)] * 30


@numba.njit
def _scalar_newton(deltas: np.ndarray, k: float) -> np.ndarray:
    """Compiled, on libm, from a logarithmic start, with one expm1 for each step."""
    roots = np.empty_like(deltas)
    for i, delta in enumerate(deltas):
        s = math.log1p(delta) if delta > 0 else -math.log1p(-delta / 5)
        for _ in range(50):
            grown = math.expm1(abs(s))
            shrunk = -grown / (1 + grown)
            up, down = (grown, shrunk) if s > 0 else (shrunk, grown)
            step = (up - 5 * down + 2 * s - delta) / (up + 5 * down + 8)
            s -= step
            if abs(step) <= 1e-8 * min(1.0, abs(s)):
                break
        roots[i] = s / (2 * k)
    return roots


def solve() -> Iterator[Ratio]:
    for reach in (1, 5.12):
        positions = np.random.default_rng(0).uniform(-reach, reach, 30_000)
        deltas = cqdds.well.delta(positions)
        np.testing.assert_allclose(_scalar_newton(deltas, 5), positions, rtol=1e-14)
        times = paired_times(
            {
                "ours": lambda d=deltas: len(cqdds.well.solve(d)),
                "peer": lambda d=deltas: len(_scalar_newton(d, 5)),
            },
            rounds=100,
        )
        yield ratio(f"Solve, roots in ±{reach}", *times.values(), "scalar Newton")


def _pygmo(name: str, problem: object, evaluations: int, agents: int = 50) -> Job:
    """Its loop alone: the first population is made beforehand."""
    tolerances = {} if name == "pso" else {"ftol": 0, "xtol": 0}
    method = getattr(pygmo, name)(gen=evaluations // agents, seed=0, **tolerances)
    algorithm = pygmo.algorithm(method)
    population = pygmo.population(problem, agents, seed=0)
    return lambda: algorithm.evolve(population).problem.get_fevals() - agents


def paper_method() -> Iterator[Ratio]:
    for dim in (2, 30, 1000):
        rastrigin, long = cqdds.benchmarks.get("F9", dim), min(100_000, 10**7 // dim)
        peers = {
            name: _pygmo(name, pygmo.rastrigin(dim), long // 5)
            for name in ("sade", "de", "pso")
        }
        own = {
            "1,098": ours(rastrigin, repeats=long // 5000, method="cqdds"),
            f"{long:,}": ours(rastrigin, method="cqdds", maxfev=long),
        }
        times = paired_times(own | peers)
        fastest = min(peers, key=times.__getitem__)
        for length in own:
            measure = f"C-QDDS, {dim:,} variables, {length} evaluations"
            yield ratio(measure, times[length], times[fastest], f"pygmo {fastest}")


def adaptive() -> Iterator[Ratio]:
    rastrigin, theirs = cqdds.benchmarks.get("F9", shift=0), pygmo.rastrigin(30)
    times = paired_times(
        {
            "ours": ours(rastrigin, maxfev=300_000),
            "no swarm": ours(
                rastrigin, maxfev=100_000, method=cqdds.Adaptive(without="swarm")
            ),
            "cmaes 14": _pygmo("cmaes", theirs, 3000, agents=14),
            "cmaes 50": _pygmo("cmaes", theirs, 5000),
        },
        rounds=5,
    )
    cmaes = min(times["cmaes 14"], times["cmaes 50"])
    yield ratio("Adaptive, 30 variables", times["ours"], cmaes, "pygmo cmaes")
    yield ratio("The same, without its swarm", times["no swarm"], cmaes, "pygmo cmaes")
    # A budget this small turns the surrogate search on.
    small = cqdds.benchmarks.get("F9", 10, shift=0)
    times = paired_times(
        {
            "ours": ours(small, repeats=1, maxfev=2000),
            "cmaes": _pygmo("cmaes", pygmo.rastrigin(10), 2000),
        },
        rounds=5,
    )
    measure = "Adaptive, 10 variables, 2,000 evaluations"
    yield ratio(measure, *times.values(), "pygmo cmaes")


def rivals() -> Iterator[Ratio]:
    rastrigin = cqdds.benchmarks.get("F9")
    names = ("sca", "dfa", "alo", "woa", "fa", "qpso", "pso-damped", "pso")
    jobs = {name: ours(rastrigin, method=name) for name in names}
    jobs["peer"] = _pygmo("pso", pygmo.rastrigin(30), 20_000)
    times = paired_times(jobs, rounds=7)
    for name in names:
        measure = f"{name}, 30 variables"
        yield ratio(measure, times[name], times["peer"], "pygmo pso")


def _cheap(x: np.ndarray) -> float:
    return float(x @ x)


class _CheapProblem:
    def fitness(self, x: np.ndarray) -> tuple[float]:
        return (float(x @ x),)

    def get_bounds(self) -> np.ndarray:
        return np.transpose(_BOX)


def _bare_calls(function: Callable[[np.ndarray], float] = _cheap) -> int:
    x = np.ones(30)
    for _ in range(20_000):
        function(x)
    return 20_000


def _scipy_de() -> int:
    options = {"maxiter": 4, "polish": False, "seed": 0}
    return optimize.differential_evolution(_cheap, _BOX, **options).nfev


def python_objective() -> Iterator[Ratio]:
    times = paired_times(
        {
            "bare": _bare_calls,
            "1,098": ours(_cheap, _BOX, repeats=20, method="cqdds"),
            "20,000": ours(_cheap, _BOX, method="cqdds", maxfev=20_000),
            "pso": _pygmo("pso", _CheapProblem(), 10_000),
        },
        rounds=60,
    )
    bare = times["bare"]
    for length in ("1,098", "20,000"):
        measure, added = (
            f"Added to a Python call by C-QDDS, {length} evaluations",
            times[length] - bare,
        )
        yield ratio(measure, added, bare, "bare call")
        yield ratio("The same", added, times["pso"] - bare, "added by pygmo pso")
    times = paired_times({"ours": ours(_cheap, _BOX, maxfev=30_000), "scipy": _scipy_de})
    yield ratio("Adaptive on that function", *times.values(), "SciPy DE")


def constraints() -> Iterator[Ratio]:
    """Both cut off the free minimum, so both are active at the answer."""
    limits = [
        optimize.LinearConstraint(np.ones(10), lb=1),
        optimize.NonlinearConstraint(lambda x: x[0] * x[1], 0.5, np.inf),
    ]
    options = {"bounds": _BOX[:10], "maxfev": 10_000}
    times = paired_times(
        {
            "with": ours(_cheap, constraints=limits, **options),
            "without": ours(_cheap, **options),
        },
        rounds=7,
    )
    measure = "Adaptive, 10 variables, a linear and a Python constraint"
    yield ratio(measure, *times.values(), "with neither")


def native_objective() -> Iterator[Ratio]:
    @numba.cfunc("float64(intc, CPointer(float64), voidptr)")
    def sphere(n: int, x: np.ndarray, data: object) -> float:
        total = 0.0
        for i in range(n):
            total += x[i] * x[i]
        return total

    built_in = cqdds.benchmarks.get("F1")
    for method in ("cqdds", "adaptive"):
        options = {"bounds": built_in.bounds, "method": method, "maxfev": 100_000}
        times = paired_times(
            {"native": ours(sphere, **options), "own": ours(built_in, **options)}
        )
        yield ratio(f"Native sphere, {method}", *times.values(), "built-in")


def growth() -> Iterator[Ratio]:
    for method in ("cqdds", "adaptive"):
        jobs = {
            f"{dim:,}": ours(
                cqdds.benchmarks.get("F10", dim, shift=0),
                method=method,
                maxfev=20_000 if dim > 100 else 100_000,
            )
            for dim in (2, 10, 30, 100, 300, 1000, 10_000)
        }
        times = paired_times(jobs, rounds=3)
        for dim, seconds in times.items():
            yield ratio(
                f"{method} on Ackley, {dim} variables", seconds, times["100"], "at 100"
            )
